"""The points that have a response, with their other marks and the covariates where they stand.

They may be too few, or too alike within a class, to give an estimate.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppql._base.checks import MATRIX_ENTRIES
from ppql._base.notes import Caution, Notes, PpqlError, advice, calmed, listing, prefixed, share
from ppql._base.types import Array, CellSize
from ppql._covariates.sources import Source
from ppql._design.blur import Maps, Places, Surroundings, map_factors
from ppql._design.columns import Design, build_design
from ppql._design.formula import Expression, Parsed, expressions, parse, variables_of
from ppql._design.in_time import TIMES, Timing, in_periods, on_same_ground, require_no_survey
from ppql._design.layers import Column
from ppql._design.mark_columns import evaluated, expression_of, marks_of, read_marks, roles_in
from ppql._design.model_frame import ModelFrame, joined_column, lay_out, notes_of_periods, plots_of
from ppql._design.model_spec import is_undefined, learn
from ppql._design.neighbours import Around, Neighbours
from ppql._design.overlay import at_points
from ppql._design.reach import as_marks
from ppql._design.scheme import SchemeData
from ppql._engine.families import FAMILIES
from ppql._fitting.crowding_marks import is_by_species, is_crowding
from ppql._fitting.empty_classes import empty_classes
from ppql._fitting.mark_response import Request, Response, response_of
from ppql._fitting.tables import terms_of
from ppql._geo.occurrences import require_living
from ppql._geo.pattern import joined
from ppql._geo.privacy import Withheld
from ppql._geo.raster import Raster
from ppql._io.codes import MOST_CLASSES, class_key
from ppql._io.tables import find_column, plain_name
from ppql._io.values import Role, plain

# The points that a fit needs beyond one for each coefficient.
_SPARE = 3
_MANY_CLASSES = 20
# The classes of a mark that have patches of their own, that are columns, and that are taken at all.
_FEWEST_SPECIES, _MOST_COLUMNS, _MOST_SPECIES = 4, 100, 20_000
# Where a transform fails for a greater share of the points, the formula is at fault, not a record.
_FAULTY = 0.01
# Rounding leaves a copy of a covariate within this share of its standard deviation.
_ALIKE = 0.2
# The numbers that a fit holds for a point: for each pair of classes, and each class's coefficient.
_PER_PAIR, _PER_CLASS, _TRIED = 12, 3, 10_000
_POINTS_PER_COEFFICIENT = 10
# Classes that hold a smaller share of the points hardly touch the other coefficients.
_SLIGHT, _MOST_NAMED = 0.02, 4


class AtPoints(ModelFrame):
    """A design whose rows are points, which all count alike."""

    @cached_property
    def area(self) -> Array:
        return self.exposure


class Species(NamedTuple):
    """The mark whose classes have patches of their own.

    Very many are left out of the design until the fit is done. The ``formula`` is then the whole.
    """

    name: str
    classes: pd.Categorical
    formula: str = ""


@dataclass(frozen=True, eq=False)
class Sample:
    """``schemes`` hold the points that are used."""

    request: Request
    response: Response
    model: AtPoints
    schemes: tuple[SchemeData, ...]
    notes: Notes
    species: Species | None = None
    neighbours: Mapping[str, Neighbours] = field(default_factory=dict)
    # For a group or a loaded fit, which lacks the neighbours: see `neighbour_cells`.
    cell_densities: Mapping[str, Array] = field(default_factory=dict)
    # Whether some mark is a density of neighbours that the user worked out.
    has_crowding: bool = False

    @property
    def has_neighbours(self) -> bool:
        return bool(self.design.reach) or self.has_crowding

    @property
    def design(self) -> Design:
        return self.model.design

    @property
    def marks(self) -> tuple[str, ...]:
        """Those in the formula's terms."""
        return self.design.marks

    @property
    def size(self) -> int:
        return len(self.response.exposure)

    @property
    def mapped_columns(self) -> list[int]:
        """Those of the terms that have a covariate."""
        names = (name for name in self.design.data if name not in self.marks)
        terms = {term for name in names for term in terms_of(self.design, name)}
        return sorted(index for term in terms for index in self.design.terms[term])

    @cached_property
    def _grounds(self) -> list[Array]:
        return [map_factors(self.design, scheme.mesh.columns) for scheme in self.schemes]

    def places(
        self, points: Array, marks: Mapping[str, Column], chosen: Array, matrix: Array
    ) -> Iterator[tuple[Array, Places]]:
        """Some points, each with a ``chosen`` row of marks, and their sharp design: plot by plot.

        A point whose place is withheld stands in the middle of its cell.
        """
        start = 0
        for scheme, ground in zip(self.schemes, self._grounds, strict=True):
            mesh, xy = scheme.mesh, scheme.pattern.xy
            xy = mesh.centroids[scheme.cell] if isinstance(xy, Withheld) else xy
            rows = np.flatnonzero((points >= start) & (points < start + len(xy)))
            place, distinct = pd.factorize(points[rows] - start)
            pairs, xy, start = (place, chosen[rows]), xy[distinct], start + len(xy)
            if len(rows):
                around = Surroundings(mesh.grid, mesh.cells, mesh.area, mesh.centroids, xy)
                part = matrix if len(rows) == len(points) else matrix[:, rows]
                yield rows, Places(self.design, marks, part, around, ground, pairs)

    def maps(self) -> Maps:
        """Its columns, which have no blur yet, ready to be blurred."""
        marks, every = {n: self.design.data[n].values for n in self.marks}, np.arange(self.size)
        plots = self.places(every, marks, every, self.design.matrix)
        return Maps(self.design, [(rows, points.around, points) for rows, points in plots])

    @property
    def smooths(self) -> list[list[int]]:
        """The indices of the bends of each predictor's smooths."""
        return self.design.bends_of(self.response.size)

    @property
    def wide_marks(self) -> list[str]:
        """Those with very many classes, as the species of a whole plot."""
        data = self.design.data[list(self.marks)].select_dtypes("category")
        return [str(name) for name in data if len(data[name].cat.categories) > _MANY_CLASSES]

    @property
    def formula(self) -> str:
        return (
            self.design.formula
            if self.request.is_contrast
            else f"{self.response.label} ~ {self.design.formula}"
        )


def sample_of(
    request: Request,
    terms: str,
    data: Any,
    covariates: Any,
    cell_size: CellSize | None,
    timing: Timing,
) -> Sample:
    data, covariates, sources = as_marks(terms, data, covariates, timing.is_given)
    tables = [getattr(plot, "pattern", plot).marks.rename(columns=str) for plot in plots_of(data)]
    names = [name for name in tables[0] if all(name in table for table in tables)]
    read, periods, of_time = partial(_parsed, terms, names), None, Notes()
    if timing.is_given:
        laid = in_periods(read, terms, data, covariates, cell_size, None, timing, are_marks=True)
        parsed, schemes, periods = laid.parsed, laid.with_marks(), laid.periods
        names = list(dict.fromkeys([*names, *periods.even]))
    else:
        parsed, schemes = lay_out(read, data, covariates, cell_size, None)
        if timing.time is None:
            periods, of_time = on_same_ground([scheme.mesh for scheme in schemes], True)
    tables = [marks_of(scheme.pattern).rename(columns=str)[names] for scheme in schemes]
    marks = pd.concat(tables, ignore_index=True)
    left, exposure = (
        expression_of(text, marks) for text in (request.text, request.exposure or "1")
    )
    used_marks = tuple(name for name in parsed.variables if name not in schemes[0].mesh.columns)
    if not left.variables:
        raise PpqlError(f"{left.label!r} names no mark. Choose from {listing(names)}.")
    if set(left.variables) <= set(used_marks):
        raise PpqlError(
            f"{left.label!r} stands on both sides of the formula. Drop it from the terms."
        )
    of_clock = [
        *(periods.even if periods else ()),
        *(n for n in used_marks if plain_name(n) in TIMES and marks[n].dtype.kind in "iuf"),
    ]
    roles = (
        roles_in(left, _role_of_response(request, marks[left.variables[0]])),
        roles_in(exposure, "number"),
        {name: parsed.role(name) or ("plain" if name in of_clock else None) for name in used_marks},
    )
    (outcomes, times, frame), of_marks = zip(
        *(read_marks(marks, each) for each in roles), strict=True
    )
    mapped = _covariates(parsed, schemes, marks)
    rows, notes = _complete(pd.concat([outcomes, times, frame], axis=1), mapped)
    frame = pd.concat([frame, mapped], axis=1).loc[rows]
    widest = _absorbable(parsed, frame, used_marks)
    columns = {
        name: joined_column(
            name, [frame[name].values], parsed, _MOST_SPECIES if name == widest else MOST_CLASSES
        )
        for name in parsed.variables
    }
    frame = pd.DataFrame(columns, rows)
    values = evaluated(left, outcomes.loc[rows])
    rows, more = _finite(left.label, values, parsed, frame)
    spans = _times(exposure, times.loc[rows])
    response, is_kept, last = response_of(request, left.label, values[rows], spans)
    frame = frame.loc[rows[is_kept]].reset_index(drop=True)
    sources = {name: source for name, source in sources.items() if name in frame}
    species = None
    if widest and response.size == 1:
        classes = frame.pop(widest).cat.remove_unused_categories().values
        species = Species(widest, classes, parsed.text)
        parsed = parsed.without(*(term for term in parsed.terms if str(term) == widest))
        used_marks = tuple(name for name in used_marks if name != widest)
    reach = {name: source.start for name, source in sources.items()}
    design = _design(parsed, frame, used_marks, len(response.values), reach)
    kinds = [source.by for source in sources.values() if source.by]
    if response.size == 1 and not species:
        species = _species_of(design, marks.loc[rows[is_kept]], kinds)
    ends = np.cumsum([len(scheme.pattern) for scheme in schemes])[:-1]
    parts = zip(schemes, np.split(marks.index.isin(rows[is_kept]), ends), strict=True)
    used = tuple(scheme.take(kept) for scheme, kept in parts)
    numbers = frame[list(used_marks)].select_dtypes("number")
    has_crowding = not sources and (
        is_crowding(numbers, used)
        or bool(species and is_by_species(numbers, used, species.classes.codes))
    )
    if periods:
        plots = [plot for plot, scheme in enumerate(used) if len(scheme.cell)]
        used, periods = tuple(used[plot] for plot in plots), periods.part(plots)
    elif timing.time is None:
        require_no_survey(frame[list(used_marks)], used)
    if periods and len(used) > 1 and response.size > 1:
        raise PpqlError(
            "ppql cannot fit three classes or more in time. Fit each against the rest, as a yes or "
            "no; or leave out time=."
        )
    require_living((scheme.pattern for scheme in used), [*left.variables, *used_marks])
    of_data = notes_of_periods(schemes) if periods else _data_notes(schemes)
    notes = of_data + of_time + tuple(dict.fromkeys(sum(of_marks, ()))) + notes + more + last
    free = {name: source for name, source in sources.items() if source.bandwidth is None}
    points = joined([scheme.pattern for scheme in used], used[0].pattern.window) if free else None
    densities = {
        n: Around(one, points, frame[n].to_numpy(float)) for n, one in free.items() if points
    }
    model = AtPoints((), (), design, np.ones(len(design.data)), None, periods, densities)
    return Sample(
        request, response, model, used, notes, species, sources, has_crowding=has_crowding
    )


def _absorbable(parsed: Parsed, frame: pd.DataFrame, marks: Sequence[str]) -> str | None:
    """The mark with the most classes, if those are very many and it is only a plain term."""
    terms, sizes = [str(term) for term in parsed.terms], {}
    for name in marks:
        is_plain = [str(t) for t in parsed.terms if variables_of(t, [name])] == [name]
        if is_plain and "1" in terms and frame[name].dtype == "category":
            sizes[name] = frame[name].nunique()
    widest = max(sizes, key=sizes.__getitem__, default=None)
    return widest if widest and sizes[widest] > _MOST_COLUMNS else None


def _species_of(design: Design, marks: pd.DataFrame, kinds: Sequence[str]) -> Species | None:
    """What neighbours go by; or else the widest factor, if another mark can differ by it."""
    factors = design.data[list(design.marks)].select_dtypes("category")
    if kinds:
        name = find_column(marks, kinds[0], "The pattern")
        return Species(
            name,
            read_marks(marks, {name: "classes"})[0][name].cat.remove_unused_categories().values,
        )
    if (
        len(design.marks) < 2
        or factors.nunique().max(skipna=False) < _FEWEST_SPECIES
        or factors.empty
    ):
        return None
    return Species(name := str(factors.nunique().idxmax()), factors[name].values)


def part_of(sample: Sample, rows: Array) -> Sample:
    """Some of the points, with a design of their own, and with any reach held."""
    design, response, is_kept = sample.design, sample.response, np.zeros(sample.size, bool)
    is_kept[rows] = True
    response = response._replace(
        values=response.values[:, is_kept], exposure=response.exposure[is_kept], rival=None
    )
    if not np.ptp(response.values):
        raise PpqlError(f"{response.label!r} is the same for all of its {len(rows):,} points.")
    frame = design.data[is_kept].reset_index(drop=True)
    design = _design(design.parsed, frame, design.marks, 1, design.reach)
    ends = np.cumsum([len(scheme.cell) for scheme in sample.schemes])[:-1]
    kept = {plot: some for plot, some in enumerate(np.split(is_kept, ends)) if some.any()}
    periods = sample.model.periods and sample.model.periods.part(list(kept))
    model = AtPoints((), (), design, np.ones(len(rows)), None, periods)
    schemes = tuple(sample.schemes[plot].take(some) for plot, some in kept.items())
    species, numbers = sample.species, frame[list(design.marks)].select_dtypes("number")
    if species:
        species = species._replace(classes=species.classes[is_kept].remove_unused_categories())
    return Sample(
        sample.request,
        response,
        model,
        schemes,
        (),
        species if species and len(species.classes.categories) > 1 else None,
        has_crowding=sample.has_crowding or (not design.reach and is_crowding(numbers, schemes)),
    )


def _role_of_response(request: Request, values: pd.Series) -> Role:
    """Whether numbers are counts or codes is left to the choice of a family."""
    if request.family:
        return "classes" if FAMILIES[request.family].has_risk else "number"
    is_text = plain(values).dtype == object
    return None if is_text or values.dtype == "category" else "plain"


def _parsed(terms: str, marks: Sequence[str], covariates: Sequence[str]) -> Parsed:
    if "offset(" in terms or terms.strip() == ".":
        raise PpqlError(
            "A formula has no offset() and no dot. Name each term"
            + advice(", and give a time as exposure=.", ".")
        )
    return parse(terms, list(dict.fromkeys([*covariates, *marks])))


def _covariates(parsed: Parsed, schemes: Sequence[SchemeData], marks: pd.DataFrame) -> pd.DataFrame:
    """Those of the formula, where the points stand. A mark of the same name must be a copy."""
    columns = {
        name: joined_column(name, [_at_points(scheme, name) for scheme in schemes], parsed)
        for name in parsed.variables
        if name in schemes[0].mesh.columns
    }
    for name in filter(marks.__contains__, columns):
        is_coordinate = name not in schemes[0].mesh.values
        if not _is_copy(plain(marks[name]), plain(columns[name]), is_coordinate):
            other, remedy = "a covariate", "Rename the covariate, or leave it out to use the mark"
            if is_coordinate:
                other, remedy = "a coordinate", "Rename the mark"
            raise PpqlError(f"{name!r} names both a mark and {other}, which differ. {remedy}.")
    return pd.DataFrame(columns, marks.index)


def _is_copy(mark: pd.Series, mapped: pd.Series, is_coordinate: bool) -> bool:
    """A table's own coordinates may be in another CRS, and its covariates rounded."""
    is_known = mark.notna() & mapped.notna()
    mark, mapped = mark[is_known], mapped[is_known]
    if mark.dtype != float or mapped.dtype != float:
        return bool((mark.map(class_key).to_numpy() != mapped.map(class_key)).mean() < _FAULTY)
    if is_coordinate:
        return bool(abs(mark.cov(mapped)) >= mark.std() * mapped.std() / 2)
    differs = ~np.isclose(mark, mapped, 1e-4, max(_last_place(mark), _last_place(mapped)) / 2)
    is_alike = ((mark - mapped) ** 2).mean() <= _ALIKE**2 * mapped.var()
    return bool(is_alike and differs.mean() < _FAULTY)


def _last_place(values: pd.Series) -> float:
    """The power of ten, one at most, to which they are rounded."""
    return next((10.0**-n for n in range(7) if np.allclose(values, values.round(n), 1e-7, 0)), 0)


def _at_points(scheme: SchemeData, name: str) -> Column:
    """Where each point stands; or of a scheme that holds only its cells, the cell's value."""
    mesh, xy = scheme.mesh, scheme.pattern.xy
    source = mesh.sources.get(name)
    if name not in mesh.values:
        return xy[:, "xy".index(name)]
    if not isinstance(source, Source):
        return mesh.values[name][scheme.cell]
    if isinstance(source, Raster):
        # As a cell does, a pixel holds its western and southern edges.
        step, far = 1e-6 * mesh.grid.dx, np.array(mesh.window.bounds[2:])
        xy = xy + np.where(xy + step < far, step, -step)
    return at_points(source, mesh.window, mesh.grid, mesh.cells[scheme.cell], xy)[0]


def _times(exposure: Expression, marks: pd.DataFrame) -> Array:
    values = evaluated(exposure, marks)
    is_sound = (values > 0) & (values < np.inf) if values.dtype.kind in "biuf" else values.isna()
    if not is_sound.all():
        count = share(int((~is_sound).sum()), len(values), "points")
        raise PpqlError(
            f"The exposure {exposure.label!r} must be a number above zero, such as the years "
            f"between two censuses, but is not for {count}: one has {values[~is_sound].iloc[0]}. "
            "Correct or blank those."
        )
    return values.to_numpy(float)


def _design(
    parsed: Parsed,
    frame: pd.DataFrame,
    marks: tuple[str, ...],
    classes: int,
    reach: Mapping[str, float],
) -> Design:
    """The design's own errors speak of cells."""
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    try:
        if len(frame) > _TRIED:
            _require_room(parsed, frame, classes)
        design = build_design(parsed, frame, marks, reach)
    except PpqlError as error:
        text = str(error).replace("Lower cell_size, or drop", "Drop").replace(" cells", " points")
        raise PpqlError(text.replace("over the window", "among the points")) from error
    if len(frame) < len(design.names) - len(design.penalised_columns) + _SPARE:
        raise PpqlError(
            f"Too few points are left for the model: {len(frame)}, where its coefficients number "
            f"{len(design.names)}. Check the choice of points, or drop terms."
        )
    return design


def _require_room(parsed: Parsed, frame: pd.DataFrame, classes: int) -> None:
    """The design of a few points shows its width. A mark of very many classes is held but once."""
    terms = learn(parsed, frame.sample(_TRIED, random_state=0))[0].spec.term_indices
    entries = _PER_PAIR * max(math.comb(classes, 2), 1)
    for term, columns in terms.items():
        is_wide = classes == 1 and len(term.factors) == 1 and len(columns) >= _MANY_CLASSES
        entries += len(columns) * (1 if is_wide else _PER_CLASS * max(classes, 2))
    remedy = "Drop terms, merge classes, or fit fewer points at a time."
    MATRIX_ENTRIES.check(entries * len(frame), f"This model of {len(frame):,} marks", remedy)


def _data_notes(schemes: Sequence[SchemeData]) -> Notes:
    if len(schemes) == 1 or schemes[0].mesh.window.is_part:
        notes = dict.fromkeys(note for scheme in schemes for note in scheme.notes)
        return tuple(note for note in notes if note.kind != "window_split")
    return sum((prefixed(f"Plot {n}", scheme.notes) for n, scheme in enumerate(schemes)), ())


def _finite(
    label: str, values: pd.Series, parsed: Parsed, frame: pd.DataFrame
) -> tuple[pd.Index, Notes]:
    """The points at which the response and every term are finite."""
    is_odd = pd.DataFrame({label: values.isna() | values.isin([-np.inf, np.inf])})
    for term in expressions(parsed.terms):
        # Building the design explains a term that fails.
        with suppress(Exception):
            is_odd[term.label] = is_undefined(term, frame)
    is_out = is_odd.any(axis=1)
    names = " or ".join(map(repr, is_odd.columns[is_odd.any()]))
    cause = f"{names} is not finite for {share(int(is_out.sum()), len(frame), 'points')}"
    remedy = "Correct those marks, or use a transform that is defined for all, such as np.log1p."
    if is_out.sum() > max(_FAULTY * len(frame), 1):
        raise PpqlError(f"{cause}. {remedy}")
    note = Caution(f"{cause}, which were left out. {remedy}", "missing_marks")
    return frame.index[~is_out], (note,) if is_out.any() else ()


def _complete(marks: pd.DataFrame, covariates: pd.DataFrame) -> tuple[pd.Index, Notes]:
    """The points that have all that the model needs."""
    is_blank, is_off = marks.loc[:, ~marks.columns.duplicated()].isna(), covariates.isna()
    if not len(rows := marks.index[~(is_blank.any(axis=1) | is_off.any(axis=1))]):
        raise PpqlError(
            f"No point has a value of all of {listing([*marks, *covariates])}. Check those "
            "columns, and that the covariates cover the points."
        )
    notes: Notes = ()
    if is_blank.any(axis=None):
        remedy = f"Fill it in, or leave them out with {advice('where=', 'pattern.subset')}"
        notes += (Caution(_lacking(is_blank, remedy), "missing_marks"),)
    if is_off.any(axis=None):
        remedy = "Fill the gaps, or use a covariate that covers the window"
        notes += (Caution(_lacking(is_off, remedy), "cells_left_out"),)
    return rows, notes


def _lacking(lacks: pd.DataFrame, remedy: str) -> str:
    names = " or no ".join(map(repr, lacks.columns[lacks.any()]))
    count = share(int(lacks.any(axis=1).sum()), len(lacks), "points")
    return f"{count} have no {names}, and were left out. {remedy}."


class Bounded(NamedTuple):
    """The marks as they are fitted; and whether each coefficient's lower and upper end is open."""

    values: Array
    is_open: Array
    notes: Notes


def bounded(sample: Sample) -> Bounded:
    """A class in which an outcome never occurs is given half a one, as a fit's empty class is."""
    response, design = sample.response, sample.design
    values, is_open = response.values.copy(), np.zeros((response.size, len(design.names), 2), bool)
    labels, about, is_in = dict[str, None](), dict[str, None](), np.zeros(sample.size, bool)
    sizes = np.linalg.norm(np.linalg.inv(design.basis), axis=1)
    # A mark with a unit, such as a mass, has no natural "one" but its least value.
    one = values.min(where=values > 0, initial=np.inf)
    for bound, (counts, ways) in enumerate(response.family.bounds(response.values)):
        for empty in empty_classes(design, counts):
            in_ones = values[:, empty.cells] / one
            values[:, empty.cells] = one * response.family.with_half(in_ones, bound)
            moved = np.outer(ways, empty.direction @ design.basis * sizes)
            is_open |= np.stack([moved < -1e-6, moved > 1e-6], axis=-1)
            labels[empty.label], is_in = None, is_in | empty.cells
            about |= dict.fromkeys(empty.covariates)
    if not labels:
        return Bounded(values, is_open.reshape(-1, 2), ())
    named, rest = list(labels)[:_MOST_NAMED], len(labels) - _MOST_NAMED
    more = f" and {rest} more" if rest > 0 else ""
    lack = "never takes one of its values" if response.classes else "is always zero"
    text = (
        f"{response.label!r} {lack} in {', '.join(named)}{more}, with "
        f"{share(int(is_in.sum()), sample.size, 'points')}. The fit gives each such class half a "
        "case, and the intervals that depend on it have an open end. For finite ones, merge those "
        "classes with others, or leave their points out."
    )
    note = Caution(text, "empty_class", about)
    notes = (note if is_in.mean() > _SLIGHT else calmed(note),)
    return Bounded(values, is_open.reshape(-1, 2), notes)


def few_points(sample: Sample, df: float) -> Notes:
    response, size = sample.response, round(df / sample.response.size)
    counts = {"": float(sample.size)}
    if response.classes:
        others = response.values[-response.size :].sum(axis=1)
        names = [listing(response.reference), *(listing([name]) for name in response.classes)]
        counts = dict(zip(names, [sample.size - others.sum(), *others], strict=True))
    few = [name for name, count in counts.items() if count < _POINTS_PER_COEFFICIENT * size]
    whose = f" whose {response.label!r} is {' or '.join(few)}" if response.classes else ""
    note = Caution(
        f"There are under {_POINTS_PER_COEFFICIENT} points{whose} for each of the {size} "
        "coefficients, so the intervals are rough. Use fewer terms, or merge classes.",
        "few_points",
    )
    return (note,) if few else ()
