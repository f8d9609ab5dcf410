"""Points with times, as one window in each period. A period is then a plot, with its own mesh."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from ppql._base.checks import CELLS, DEFAULT_CELLS, PERIODS
from ppql._base.notes import Caution, Note, Notes, PpqlError, listing, share
from ppql._base.types import Array, CellSize
from ppql._covariates.sources import COORDINATES, Covariates, Function, Roles, gather, named, origin
from ppql._design.changing import TIME_NAMES, Changing, changing
from ppql._design.formula import Parsed, parse
from ppql._design.layers import Column, layer_of
from ppql._design.mark_columns import as_mark, marks_of
from ppql._design.mesh import Mesh
from ppql._design.model_frame import ModelFrame, build_model_frame, lay_out, plots_of, prepare
from ppql._design.overlay import overlay
from ppql._design.periods import Calendar, Periods, calendar_for, watched
from ppql._design.scheme import SchemeData
from ppql._geo import proj
from ppql._io.tables import find_column, plain_name
from ppql._io.times import read_times

# Neighbours whose surveyed borders cross by less than this share of the smaller one are apart.
_SLIVER = 0.1
# The cells of all the periods together, unless the user sets their size.
_DEFAULT_IN_ALL = 2 * DEFAULT_CELLS
_FEWEST_IN_A_ROUND = 10
# Marks of these names are times, and never the codes of classes.
TIMES = *TIME_NAMES[:-1], "yr"
_POOLING = "If they are one place at different times, give all the points as one, with time=."


class Timing(NamedTuple):
    """What the user said of time."""

    time: Any = None
    period: Any = None
    observed: Any = None

    @property
    def is_given(self) -> bool:
        if self.time is not None and self.time is not False:
            return True
        if self.period is not None or self.observed is not None:
            raise PpqlError("period= and observed= need time=, the mark with each point's time.")
        return False


class Numbers(tuple[int, ...]):
    """Stands for ``observed``, where the periods are known by their numbers already."""

    __slots__ = ()


class InPeriods(NamedTuple):
    """The formula, the points of all the periods on one mesh, and each one's place in those.

    ``even`` has the value in each period of the variables that are the same on all the ground.
    """

    parsed: Parsed
    periods: Periods
    scheme: SchemeData
    place: Array
    meshes: list[Mesh]
    even: Mapping[str, Column]

    def with_even(self) -> list[Mesh]:
        """Each period's mesh, which has the even variables among its covariates."""
        return [
            mesh.with_values({n: v[np.full(len(mesh.cells), period)] for n, v in self.even.items()})
            for period, mesh in enumerate(self.meshes)
        ]

    def with_marks(self) -> list[SchemeData]:
        """Each period's points, which have the even variables among their marks."""
        pattern = self.scheme.pattern
        marks = marks_of(pattern).assign(**{n: v[self.place] for n, v in self.even.items()})
        scheme = replace(self.scheme, pattern=replace(pattern, marks=marks))
        return by_period(scheme, self.place, self.meshes)


def by_period(scheme: SchemeData, place: Array, meshes: Sequence[Mesh]) -> list[SchemeData]:
    order = np.argsort(place, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(place, minlength=len(meshes)))[:-1])
    pairs = zip(parts, meshes, strict=True)
    return [replace(scheme.take(rows), mesh=mesh) for rows, mesh in pairs]


def prepare_in_time(
    formula: str,
    data: Any,
    covariates: Covariates | None,
    cell_size: CellSize | None,
    offset: str | None,
    timing: Timing,
) -> tuple[ModelFrame, list[SchemeData]]:
    """As `prepare`, which it is if the points have no time."""
    if not timing.is_given:
        return prepare(formula, data, covariates, cell_size, offset)
    laid = in_periods(partial(parse, formula), formula, data, covariates, cell_size, offset, timing)
    meshes = laid.with_even()
    model = build_model_frame(laid.parsed, meshes, offset, None, laid.periods)
    return model, by_period(laid.scheme, laid.place, meshes)


def in_periods(
    read: Callable[[Sequence[str]], Parsed],
    formula: str,
    data: Any,
    covariates: Covariates | None,
    cell_size: CellSize | None,
    offset: str | None,
    timing: Timing,
    are_marks: bool = False,
) -> InPeriods:
    """Marks tell of the periods that have any, whereas a period without events may tell too."""
    if len(plots := plots_of(data)) > 1:
        raise PpqlError("time= takes one pattern. Give the plots as the parts of one Window.")
    plot, label = as_mark(plots[0], timing.time, "time", "time")
    marks = getattr(plot, "pattern", plot).marks
    mark = find_column(marks, label, "The pattern")
    subject = f"the mark {mark!r}"
    times = read_times(marks[mark], subject)
    has_seasons = uses_season(formula)
    calendar = calendar_for(times, timing.period, subject, has_seasons)
    known = times.values[~np.isnan(times.values)]
    if are_marks:
        numbers, notes = np.unique(calendar.number_of(known)).tolist(), Notes()
        PERIODS.check(len(numbers), subject.capitalize(), "Give a longer period=.")
    elif isinstance(timing.observed, Numbers):
        numbers, notes = list(timing.observed), Notes()
    else:
        numbers, notes = watched(calendar, known, timing.observed)
    periods, given = Periods(calendar, tuple(numbers), str(mark)), named(covariates)
    if clash := given.keys() & periods.variables(numbers[0]):
        raise PpqlError(f"With time=, {listing(clash)} is the time itself. Rename that covariate.")
    clock = pd.DataFrame(map(periods.variables, numbers))
    if are_marks:
        # A formula of marks may name any of them, and then means that.
        clock = clock.drop(columns=[name for name in clock if name in marks and name != mark])
    if has_seasons and calendar.period == "year" and "season" not in {*given, *marks}:
        raise PpqlError('A year has every season. Give period="month", or drop that term.')
    if has_seasons and "season" not in {*clock, *given, *marks}:
        raise PpqlError(f"season needs dates, but {subject} has numbers. Give time= the dates.")
    names = [*given, *COORDINATES, *clock, *(getattr(plot, "covariates", ()))]
    used = [name for name in (*read(list(dict.fromkeys(names))).variables, offset) if name]
    timed = {n: one for n in used if n in given and (one := changing(n, given[n], calendar))}
    for one in timed.values():
        one.require(numbers, "Extend it, give it one value for each period, or fit fewer.")
    stacks = {name: one for name, one in timed.items() if not one.is_series}
    first = {name: one.layers[next(iter(one.shares(numbers[0])))] for name, one in stacks.items()}
    even = [name for name in dict.fromkeys(used) if name not in stacks and name in {*timed, *clock}]
    maps = {name: value for name, value in (given | first).items() if name not in even}
    parsed, (scheme,) = lay_out(
        lambda names: read(list(dict.fromkeys([*names, *even]))),
        [plot],
        maps,
        cell_size,
        None if offset in even else offset,
        DEFAULT_CELLS if are_marks else min(_DEFAULT_IN_ALL // len(numbers), DEFAULT_CELLS),
    )
    size = f"A fit of {len(numbers):,} periods on {len(scheme.mesh.cells):,} cells"
    remedy = "Raise cell_size, or give a longer period=."
    CELLS.check(len(numbers) * len(scheme.mesh.cells), size, remedy)
    mesh, roles = scheme.mesh, _roles(scheme.mesh, parsed, offset)
    mesh = replace(mesh, origins={**mesh.origins, **{n: origin(given[n]) for n in timed}})
    values = {name: clock[name].to_numpy() for name in even if name in clock}
    for name in even:
        if name in timed:
            values[name] = _column([timed[name].at(number, mesh, roles) for number in numbers])
    periods = replace(periods, even=tuple(even), changing=timed)
    meshes = [_of_period(mesh, stacks, number, roles) for number in numbers]
    scheme, place = _placed(scheme, periods, mark, notes + times.notes)
    return InPeriods(parsed, periods, scheme, place, meshes, values)


def uses_season(formula: str) -> bool:
    return bool(re.search(r"\bseason\b", formula))


def _column(values: list[Any]) -> Column:
    return np.array(values) if isinstance(values[0], float) else pd.Categorical(values)


def _roles(mesh: Mesh, parsed: Parsed, offset: str | None) -> Roles:
    """Every period's map is read as the first was."""
    classes = [name for name, values in mesh.values.items() if isinstance(values, pd.Categorical)]
    uses = {name: parsed.role(name) or "number" for name in parsed.variables}
    return Roles(dict.fromkeys(classes, ()), uses, offset, [mesh.window])


def _of_period(mesh: Mesh, stacks: Mapping[str, Changing], number: int, roles: Roles) -> Mesh:
    """The mesh with a period's own maps."""
    if not stacks:
        return mesh
    maps = {name: one.at(number, mesh, roles) for name, one in stacks.items()}
    sources, whole = gather(maps, mesh.window, roles)[0], mesh.whole
    values, notes = dict[str, Column](), mesh.notes
    for name, source in sources.items():
        layer = layer_of(source, mesh.window, mesh.window.geometry, mesh.grid, name == roles.offset)
        if layer or name in mesh.layers:
            raise PpqlError(
                f"Covariate {name!r} changes with time, and also has edges within the cells. Give "
                "it as rasters whose pixels are the cells: leave out cell_size and any finer map."
            )
        values[name], more = overlay(source, mesh.window, mesh.grid, whole.cells, whole.centroids)
        notes += source.notes + more
    mesh = mesh.with_values({name: column[mesh.grouping.place] for name, column in values.items()})
    return replace(mesh, sources={**mesh.sources, **sources}, notes=tuple(dict.fromkeys(notes)))


def _placed(
    scheme: SchemeData, periods: Periods, mark: Any, notes: Notes
) -> tuple[SchemeData, Array]:
    """The points that are in some period, and the place of that among them all."""
    pattern = scheme.pattern
    place = places_of(marks_of(pattern)[mark], periods)
    if undated := int((place == -2).sum()):
        text = (
            f"{share(undated, len(place), 'points')} have no {mark!r}, and were left out, so "
            "totals are too low by that share. Fill it in."
        )
        notes += (Caution(text, "missing_marks"),)
    noted = replace(scheme, pattern=replace(pattern, own_notes=pattern.own_notes + notes))
    return noted.take(place >= 0), place[place >= 0]


def places_of(times: pd.Series, periods: Periods) -> Array:
    """Each time's place among the periods: −1 if it is in none, and −2 for a blank."""
    values = read_times(times, f"the mark {periods.mark!r}").values
    numbers = periods.calendar.number_of(np.nan_to_num(values))
    return np.where(np.isnan(values), -2, pd.Index(periods.numbers).get_indexer(numbers))


def require_no_survey(marks: pd.DataFrame, schemes: Sequence[SchemeData]) -> None:
    """Stop if a number in the formula is one for each round of a survey, as its year is.

    That shows in its name, or in sites that come once with each of its values.
    """
    starts = np.cumsum([0, *(len(scheme.cell) for scheme in schemes)])
    sites = np.hstack([s.pattern.sites + n for s, n in zip(schemes, starts, strict=False)])
    for name, values in marks.select_dtypes(float).items():
        if not 3 <= (rounds := values.nunique()) <= len(values) / _FEWEST_IN_A_ROUND:
            continue
        visits = pd.DataFrame({"site": sites, "round": values.to_numpy()}).drop_duplicates()
        is_repeated = len(visits) > max(rounds / 2, 2) * visits["site"].nunique()
        if is_repeated or plain_name(name) in (*TIMES, "census", "survey", "visit"):
            raise PpqlError(
                f"The points come in {rounds} rounds that each have one {name!r}. Good and bad "
                f"rounds would then pass for its effect. Give time= the mark with their times; or "
                "if they are all of one time, time=False."
            )


def on_same_ground(meshes: Sequence[Mesh], may_share: bool) -> tuple[Periods | None, Notes]:
    """Plots that are one window are its periods, since they share their patches.

    Any that overlap otherwise are a stop. Those without a CRS may each have an origin of their own,
    unless they share a map.
    """
    shapes, notes = np.array([mesh.window.geometry for mesh in meshes]), Notes()
    for a, b in shapely.STRtree(shapes).query(shapes, "intersects").T if meshes[1:] else ():
        systems = meshes[a].window.crs, meshes[b].window.crs
        if a >= b or (all(systems) and not proj.same(*systems)):
            continue
        if shapes[a].intersection(shapes[b]).area < _SLIVER * shapely.area(shapes[[a, b]]).min():
            continue
        if all(systems) or _share_a_map(meshes[a].whole, meshes[b].whole):
            if may_share and all(mesh.has_rows_of(meshes[0]) for mesh in meshes):
                return _in_their_order(meshes)
            raise PpqlError(
                f"Plots {a} and {b} cover the same ground, but plots must be independent: a patch "
                "that lasts from one to the next would count twice, and make the errors too small. "
                f"{_POOLING} If they are different places, give each window its own coordinates."
            )
        text = f"Plots {a} and {b} overlap in their coordinates, and were taken as different places"
        notes = notes or (Note(f"{text}. {_POOLING}", "plots_may_overlap"),)
    return None, notes


def _in_their_order(meshes: Sequence[Mesh]) -> tuple[Periods, Notes]:
    first = meshes[0].values
    differing = dict.fromkeys(
        name
        for mesh in meshes
        for name in first.keys() & mesh.values.keys()
        if not pd.Series(first[name]).equals(pd.Series(mesh.values[name]))
    )
    text = (
        f"The {len(meshes)} plots cover the same ground, so they were taken as successive periods, "
        "numbered from 0, which share their patches."
    )
    periods = Periods(Calendar("whole", 1.0), tuple(range(len(meshes))), changing=differing)
    return periods, (Note(text, "periods"),)


def _share_a_map(one: Mesh, other: Mesh) -> bool:
    """Whether some map that varies has the same values in the cells that both have.

    A function of the coordinates, such as the distance from a plot's centre, holds in any place.
    """
    ours, theirs = (pd.MultiIndex.from_arrays(mesh.centroids.T) for mesh in (one, other))
    there = theirs.get_indexer(ours)
    for name in set(one.columns) & set(other.columns) - set(COORDINATES):
        if isinstance(one.sources.get(name), Function):
            continue
        first = pd.Series(np.asarray(one.columns[name])[there >= 0])
        second = pd.Series(np.asarray(other.columns[name])[there[there >= 0]])
        if first.nunique() > 1 and first.equals(second):
            return True
    return False
