"""A model on its cells, before any point is counted. Species and simulations share one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import accumulate
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from ppql._base.checks import DEFAULT_CELLS
from ppql._base.notes import (
    Caution,
    Note,
    Notes,
    PpqlError,
    listing,
    percent,
    prefixed,
    share,
    with_new_kinds,
)
from ppql._base.types import Array, CellSize
from ppql._base.wrapping import unwrap
from ppql._covariates.polygons import PER_AREA, Polygons, require_density
from ppql._covariates.sources import COORDINATES, Covariates, Roles, named
from ppql._design.blur import Maps, Surroundings, by_group
from ppql._design.columns import Blur, Design, build_design
from ppql._design.formula import Parsed, parse
from ppql._design.layers import Column, factor
from ppql._design.mesh import Mesh, PlotPoints, Region
from ppql._design.overlay import build_meshes, in_roles
from ppql._design.periods import Periods
from ppql._design.scheme import QuadratureScheme, SchemeData, count_points, in_window, share_out
from ppql._geo.occurrences import precise
from ppql._geo.pattern import PointPattern, joined
from ppql._geo.raster import Raster
from ppql._io.codes import MOST_CLASSES, taken_as_classes
from ppql._io.units import needs_waves
from ppql._io.values import Role

# Empty parts of cells earn no warning while they are under this share of the window.
_SLIGHT = 1e-3


def left_out(scheme: SchemeData, is_lacking: Array, variables: Sequence[str]) -> Notes:
    """Of the rows that lack a covariate."""
    if not is_lacking.any():
        return ()
    mesh, counts = scheme.mesh, scheme.counts
    lacking = [name for name, values in mesh.columns.items() if pd.isna(values[is_lacking]).any()]
    lacking = [name for name in lacking if name in variables] or lacking
    part, lost = mesh.area[is_lacking].sum() / mesh.area.sum(), int(counts[is_lacking].sum())
    touched, is_whole = (mesh.grouping.most(rows) for rows in (is_lacking, ~is_lacking))
    touched, is_whole = touched > 0, is_whole == 0
    cells = share(int(touched.sum()), len(touched), "cells")
    cells = cells if (touched == is_whole).all() else f"All or part of {cells}"
    loss = (
        f"{cells}, with {percent(part)} of the area and "
        f"{share(lost, len(scheme.pattern), 'points')}, lack a value of {listing(lacking)}, and "
        "were left out."
    )
    if not (lost or is_whole.any()) and part < _SLIGHT:
        return (Note(loss, "cells_left_out"),)
    is_drawn = all(isinstance(mesh.sources.get(name), Polygons) for name in lacking)
    filling = "with polygons that have a value" if is_drawn else "as .rio.interpolate_na() does"
    remedy = (
        "They have far fewer points than the rest. If none can lie there, as in the sea, cut "
        "them out of the window: Window.from_raster gives the part of a raster that has "
        "values. Otherwise, use a covariate that covers the window."
        if (counts.sum() - lost) * part > 4 * (lost + 2) * (1 - part)
        else f"To keep them, fill the gaps, {filling}, or use a covariate that covers the window."
    )
    return (Caution(f"{loss} {remedy}", "cells_left_out"),)


def _on_void_ground(scheme: SchemeData, is_void: Array, offset: str | None) -> Notes:
    """Of the points that lie where the offset is zero."""
    if not len(rows := np.flatnonzero(is_void & (scheme.counts > 0))):
        return ()
    lost = int(scheme.counts[rows].sum())
    text = (
        f"{share(lost, len(scheme.pattern), 'points')} {'lie' if lost > 1 else 'lies'} where the "
        f"offset {offset!r} is zero, so that none should, as at {scheme.whereabouts(rows[0])}. "
        "The fit leaves such points out. Drop any that are misplaced; if they are real, raise the "
        "offset there."
    )
    return (Caution(text, "cells_left_out"),)


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """Each plot's mesh and which of its rows are used; the design runs over all of those.

    A row is a cell or a piece of one. The engine calls either a cell. With ``periods``, the plots
    are one window at different times.
    """

    meshes: tuple[Mesh, ...]
    used: tuple[Array, ...]
    design: Design
    exposure: Array
    offset: str | None = None
    periods: Periods | None = None
    # For each covariate of neighbours whose reach is still to be found: its rows, by bandwidth.
    densities: Mapping[str, Callable[[float], Array]] = field(default_factory=dict)

    @cached_property
    def regions(self) -> list[Region]:
        """Periods that use the same rows share one, and so all that is worked out for it."""
        regions: list[Region] = []
        for plot, (mesh, used) in enumerate(zip(self.meshes, self.used, strict=True)):
            is_same = self.periods and plot and np.array_equal(used, self.used[plot - 1])
            regions.append(regions[-1] if is_same else mesh.region(used))
        return regions

    @property
    def numbers(self) -> tuple[int, ...]:
        """Those of the plots in time, if they are periods."""
        return self.periods.numbers if self.periods else ()

    def require_timeless(self, verb: str) -> None:
        if self.periods:
            raise PpqlError(
                f"ppql cannot {verb} in time. Fit the points without time=, which pools the "
                "periods, or fit those of one period."
            )

    @property
    def cell_count(self) -> int:
        """The whole cells that are used, at least in part."""
        return sum(len(region.grouping.cells) for region in self.regions)

    @property
    def roles(self) -> Roles:
        """How to read the covariates elsewhere."""
        data = self.design.data
        factors = {str(n): v.cat.categories for n, v in data.select_dtypes("category").items()}
        uses: dict[str, Role] = {
            name: "literal" if self.design.parsed.role(name) == "literal" else "number"
            for name in data
        }
        origin = self.meshes[0].origins.get(self.offset or "", "") if self.meshes else ""
        windows = [mesh.window for mesh in self.meshes]
        return Roles(factors, uses, self.offset, windows, has_totals=origin.endswith(PER_AREA))

    def is_void(self, plot: int) -> Array:
        """Which rows of a plot's mesh have an offset of zero, and so can hold no points."""
        mesh = self.meshes[plot]
        return offset_values(mesh.columns, self.offset, len(mesh.cells)) == 0

    @cached_property
    def area(self) -> Array:
        return np.concatenate([region.area for region in self.regions])

    @property
    def is_split(self) -> bool:
        """Whether the plots are the distant parts of one window."""
        return len(self.meshes) > 1 and all(mesh.window.is_part for mesh in self.meshes)

    def span(self, plot: int) -> slice:
        """One plot's part of the cells."""
        return slice(*self._ends[plot : plot + 2])

    @cached_property
    def _ends(self) -> list[int]:
        return [0, *accumulate(len(region.cells) for region in self.regions)]

    def part(self, kept: Array, at_points: bool) -> tuple["ModelFrame", list[int]]:
        """The model on some of the used cells, and the plots that have any of those."""
        plots = [plot for plot in range(len(self.meshes)) if kept[self.span(plot)].any()]
        used = tuple(self.on_mesh(plot, kept) == 1 for plot in plots)
        meshes = tuple(self.meshes[plot] for plot in plots)
        design = self.design.part(kept, at_points)
        periods = self.periods and self.periods.part(plots)
        return ModelFrame(meshes, used, design, self.exposure[kept], self.offset, periods), plots

    def maps(self) -> Maps:
        """Its columns with no blur, ready to be blurred."""
        design, plots = self.design.sharp, []
        for plot, (mesh, used) in enumerate(zip(self.meshes, self.used, strict=True)):
            rows = mesh.cells[used], mesh.area[used], mesh.centroids[used]
            plots.append((self.span(plot), Surroundings(mesh.grid, *rows), None))
        return Maps(design, plots)

    def with_design(self, design: Design) -> Self:
        """On the same rows, whose regions are then not worked out again."""
        if design is self.design:
            return self
        model = replace(self, design=design)
        vars(model).update(regions=self.regions)
        return model

    def blurred(self, blur: Mapping[str, Blur]) -> Self:
        """With these blurs for its covariates, and none for the rest."""
        blurs = by_group(self.design, blur)
        if blurs == by_group(self.design, self.design.blur):
            return self
        return self.with_design(self.maps().blurred(blurs))

    def on_mesh(self, plot: int, values: Array) -> Array:
        """One plot's part of values over the used cells, with NaN in its other cells."""
        full = np.full((*values.shape[:-1], len(self.used[plot])), np.nan)
        full[..., self.used[plot]] = values[..., self.span(plot)]
        return full

    def plot_points(self, schemes: Sequence[SchemeData]) -> list[PlotPoints]:
        """The points in the used cells. Any weights are in multiples of their mean."""
        plots, unit = [], self.mean_weight(schemes)
        for scheme, used, region in zip(schemes, self.used, self.regions, strict=True):
            kept, pattern = used[scheme.cell], scheme.pattern
            cell = (np.cumsum(used) - 1)[scheme.cell[kept]]
            shared, weights = pattern.multiplicity[kept], pattern.amounts
            if weights is not None:
                shared, weights = pattern.at_location(weights)[kept] / unit, weights[kept] / unit
            plots.append(PlotPoints(region, pattern.xy[kept], cell, shared, weights))
        return plots

    def mean_weight(self, schemes: Sequence[SchemeData]) -> float:
        """That of the points in the used cells. The engine counts in such average points."""
        weights = np.empty(0)
        for scheme, used in zip(schemes, self.used, strict=True):
            if (amounts := scheme.pattern.amounts) is not None:
                weights = np.append(weights, amounts[used[scheme.cell]])
        return float(weights.mean()) if len(weights) else 1.0

    def data_notes(self, schemes: Sequence[SchemeData]) -> Notes:
        """The schemes' notes, and what is left out for want of a covariate."""
        if self.periods:
            return self._notes_in_time(schemes)
        notes: Notes = ()
        for number, (scheme, used) in enumerate(zip(schemes, self.used, strict=True)):
            is_void = self.is_void(number)
            of_plot = scheme.notes + left_out(scheme, ~(used | is_void), list(self.design.data))
            of_plot += _on_void_ground(scheme, is_void, self.offset)
            if self.is_split:
                shared = scheme.mesh.window.notes + scheme.pattern.own_notes + scheme.mesh.notes
                notes += tuple(note for note in shared if note not in notes)
                of_plot = tuple(note for note in of_plot if note not in shared)
            notes += prefixed(f"Plot {number}", of_plot) if len(schemes) > 1 else of_plot
        return notes

    def _notes_in_time(self, schemes: Sequence[SchemeData]) -> Notes:
        """Each is given once: of all the periods if they lack the same ground, or else of a few."""
        assert self.periods
        notes, names = notes_of_periods(schemes), list(self.design.data)
        lacks = [(~(u | (void := self.is_void(n))), void) for n, u in enumerate(self.used)]
        if all(np.array_equal(lack, lacks[0]) for lack in lacks):
            whole, (is_lacking, is_void) = pooled(schemes), lacks[0]
            notes += left_out(whole, is_lacking, names)
            return notes + _on_void_ground(whole, is_void, self.offset)
        each = {}
        for number, scheme, (gap, void) in zip(self.numbers, schemes, lacks, strict=True):
            if more := left_out(scheme, gap, names) + _on_void_ground(scheme, void, self.offset):
                each[self.periods.calendar.name(number)] = more
        if not each:
            return notes
        first = max(each, key=lambda name: any(isinstance(note, Caution) for note in each[name]))
        likewise = f" (and likewise {len(each) - 1} more)" if len(each) > 1 else ""
        return notes + prefixed(f"In {first}{likewise}", each[first])


def pooled(schemes: Sequence[SchemeData]) -> SchemeData:
    """The points of all the periods, on the mesh of the first."""
    pattern = joined([scheme.pattern for scheme in schemes], schemes[0].pattern.window)
    return SchemeData(pattern, schemes[0].mesh, np.concatenate([s.cell for s in schemes]))


def in_space(model: ModelFrame, schemes: Sequence[SchemeData]) -> Sequence[SchemeData]:
    """One for each window."""
    return [pooled(schemes)] if model.periods else schemes


def notes_of_periods(schemes: Sequence[SchemeData]) -> Notes:
    """One of each kind about the covariates, which every period may bring."""
    of_points = (note for scheme in schemes for note in scheme.pattern.own_notes)
    of_maps = reduce(with_new_kinds, (scheme.mesh.notes for scheme in schemes))
    return tuple(dict.fromkeys([*schemes[0].mesh.window.notes, *of_points, *of_maps]))


def build_model_frame(
    parsed: Parsed,
    meshes: Sequence[Mesh],
    offset: str | None,
    within: Sequence[Array] | None = None,
    periods: Periods | None = None,
) -> ModelFrame:
    """Evaluate a formula on the cells, of those ``within``, that have all that it needs."""
    if len({mesh.window.unit for mesh in meshes} - {"unit"}) > 1:
        raise PpqlError("The plots have different units of length. Reproject them to share one.")
    offsets = [offset_values(mesh.columns, offset, len(mesh.cells)) for mesh in meshes]
    used, exposures = [], []
    for plot, (mesh, amounts) in enumerate(zip(meshes, offsets, strict=True)):
        if (amounts == 0).all():
            raise PpqlError(
                f"The offset {offset!r} is zero in all the window, so no point can lie there. "
                "Check that it is the right layer."
            )
        known = amounts > 0 if within is None else (amounts > 0) & within[plot]
        for name in parsed.variables:
            known &= ~pd.isna(mesh.columns[name])
        if not known.any():
            needed = [*parsed.variables, *filter(None, [offset])]
            when = f" in {periods.calendar.name(periods.numbers[plot])}" if periods else ""
            raise PpqlError(
                f"No cell has a value of all of {listing(needed)}{when}. "
                "Check that they cover the same part of the window."
            )
        used.append(known)
        length = periods.calendar.length(periods.numbers[plot]) if periods else 1
        exposures.append((mesh.area * amounts * length)[known])
    exposure, columns = np.concatenate(exposures), {}
    for name in parsed.variables:
        parts = [mesh.columns[name][rows] for mesh, rows in zip(meshes, used, strict=True)]
        columns[name] = joined_column(name, parts, parsed)
    data = pd.DataFrame(columns, range(len(exposure)), copy=False)
    design = build_design(parsed, data, tuple(n for n in data if periods and n in periods.even))
    return ModelFrame(tuple(meshes), tuple(used), design, exposure, offset, periods)


def on_same_cells(model: ModelFrame, parsed: Parsed, offset: str | None) -> ModelFrame:
    """Another formula, where that one was, and with its blur."""
    frame = build_model_frame(parsed, model.meshes, offset, model.used, model.periods)
    if reach := {name: h for name, h in model.design.reach.items() if name in frame.design.data}:
        frame = frame.with_design(
            build_design(parsed, frame.design.data, frame.design.marks, reach)
        )
    return frame.blurred(model.design.blur)


def offset_values(columns: Mapping[str, Column], offset: str | None, count: int) -> Array:
    if offset is None:
        return np.ones(count)
    values = columns[offset]
    rule = f"The offset {offset!r} multiplies the intensity, so it must be a number, zero or above"
    if isinstance(values, pd.Categorical):
        raise PpqlError(
            f"{rule}, but it has the classes {listing(values.categories)}. Give a column of "
            "numbers, such as people per unit area."
        )
    if (values < 0).any():
        raise PpqlError(f"{rule}. If it is a logarithm, give its exponential.")
    return values


def joined_column(
    name: str, parts: list[Any], parsed: Parsed, most: float = MOST_CLASSES
) -> Column:
    is_factor = [isinstance(part, pd.Categorical) for part in parts]
    if not any(is_factor):
        values = np.concatenate(parts)
        if name not in parsed.factors:
            return values
        classes = factor(values)
    elif all(is_factor) and len({part.categories.dtype.kind in "if" for part in parts}) == 1:
        classes = union_categoricals(parts, ignore_order=True).remove_unused_categories()
    else:
        raise PpqlError(f"Covariate {name!r} is of different kinds in the plots. Read all alike.")
    if len(classes.categories) > most:
        raise PpqlError(
            f"Covariate {name!r} has {len(classes.categories):,} classes; the limit is "
            f"{most}. Merge some, or, if it is a quantity, put it in I()."
        )
    return classes


def require_points(model: ModelFrame, counts: Array, total: int) -> None:
    """Refuse fewer points than coefficients."""
    design = model.design
    count, free = round(counts.sum()), len(design.names) - len(design.penalised_columns)
    if count < free:
        left = {0: "No points are", 1: "Only 1 point is"}.get(count, f"Only {count} points are")
        wanted = f"{free} coefficients" if free > 1 else "1 coefficient"
        raise PpqlError(
            f"{left} left, of {total:,} in the window, to fit {wanted}. "
            "Check the choice of points, and that the covariates cover them; or drop terms."
        )


def prepare(
    formula: str,
    data: Any,
    covariates: Covariates | None,
    cell_size: CellSize | None,
    offset: str | None,
) -> tuple[ModelFrame, list[SchemeData]]:
    """Only the covariates that the model uses are read, and only they decide the grid."""
    parsed, schemes = lay_out(partial(parse, formula), data, covariates, cell_size, offset)
    return build_model_frame(parsed, [scheme.mesh for scheme in schemes], offset), schemes


def plots_of(data: Any) -> list[Any]:
    """Patterns, or schemes."""
    plots = list(data) if isinstance(data, list | tuple) else [data]
    for kind in PointPattern, QuadratureScheme:
        if plots and all(isinstance(plot, kind) for plot in plots):
            return plots
    raise PpqlError(
        f"The data must be a PointPattern, a QuadratureScheme or a list of either, not a "
        f"{type(data).__name__}. Make a pattern with PointPattern.from_file or from_geopandas."
    )


def lay_out(
    read: Callable[[Sequence[str]], Parsed],
    data: Any,
    covariates: Covariates | None,
    cell_size: CellSize | None,
    offset: str | None,
    cap: int = DEFAULT_CELLS,
) -> tuple[Parsed, list[SchemeData]]:
    """The formula, as ``read`` with the covariates' names, and the schemes that it needs.

    A grid that the user did not set has at most ``cap`` cells.
    """
    given, plots = named(covariates), plots_of(data)
    schemes = [unwrap(plot) for plot in plots if isinstance(plot, QuadratureScheme)]
    names = [*given, *COORDINATES]
    if schemes:
        if given or cell_size is not None:
            raise PpqlError(
                "A scheme has its own covariates and grid. Pass covariates and cell_size to "
                "build_quadrature, or fit the pattern itself."
            )
        names = [n for n in schemes[0].mesh.columns if all(n in s.mesh.columns for s in schemes)]
    if offset is not None and offset not in names:
        raise PpqlError(f"offset={offset!r} is not a covariate. Choose from {listing(names)}.")
    parsed, windows = read(names), [unwrap(plot.window) for plot in plots]
    uses = {name: parsed.role(name) for name in parsed.variables}
    roles = Roles(dict.fromkeys(parsed.factors, ()), uses, offset, windows)
    if schemes:
        return parsed, _as_modelled(schemes, parsed, roles, has_offset=False)
    wanted = [name for name in (*parsed.variables, offset) if name in names and name is not None]
    for plot in plots:
        asked = given, cell_size, wanted, roles
        window, meshes = build_meshes(plot.window, *asked, plot is data, cap)
        side = max(meshes[0].grid.dx, meshes[0].grid.dy)
        pattern = precise(in_window(unwrap(plot), window), side)
        schemes += _covered(share_out(pattern, meshes), wanted)
    return parsed, _as_modelled(schemes, parsed, roles, has_offset=True)


def _as_modelled(
    schemes: list[SchemeData], parsed: Parsed, roles: Roles, has_offset: bool
) -> list[SchemeData]:
    """With each covariate read as the formula uses it. Codes are classes in every plot or none."""
    notes: dict[str, Notes] = {}
    for scheme in schemes:
        mesh = scheme.mesh
        for name, source in mesh.sources.items():
            if name == roles.offset:
                require_density(name, roles.applied(name, source), mesh.window, scheme.pattern.xy)
            elif isinstance(source, Raster) and name in parsed.variables and source.circle:
                _require_waves(name, source, parsed)
            elif name in mesh.codes and name in parsed.variables and roles.of(name) is None:
                notes[name] = notes.get(name) or taken_as_classes(mesh.codes[name], source.subject)
    roles = roles._replace(factors={**roles.factors, **dict.fromkeys(notes, ())})
    if has_offset and not notes:
        return schemes
    meshes = [in_roles(scheme.mesh, roles, has_offset) for scheme in schemes]
    if notes:
        meshes[0] = replace(meshes[0], notes=sum(notes.values(), meshes[0].notes))
    laid = zip(schemes, meshes, strict=True)
    return [old if mesh is old.mesh else count_points(old.pattern, mesh) for old, mesh in laid]


def _require_waves(name: str, angles: Raster, parsed: Parsed) -> None:
    """An angle has no straight slope, and a cosine needs radians."""
    is_degrees = angles.circle is not None and angles.circle.period == 360
    mistaken = ("np.cos", "np.sin") if is_degrees else ("np.radians", "np.deg2rad")
    if name in parsed.lines or name in parsed.alone_in(*mistaken):
        raise needs_waves(angles.subject, name, is_degrees)


def _covered(parts: list[SchemeData], wanted: Sequence[str]) -> list[SchemeData]:
    """The parts of a window, less those in which no cell has all the covariates."""

    def is_covered(mesh: Mesh) -> bool:
        frame = pd.DataFrame({name: mesh.columns[name] for name in wanted}, range(len(mesh.cells)))
        return frame.notna().all(axis=1).any()

    kept = [part for part in parts if len(parts) > 1 and is_covered(part.mesh)]
    if len(kept) in (0, len(parts)):
        return parts
    total, left = (sum(len(part.pattern) for part in group) for group in (parts, kept))
    lost = [part.mesh.columns for part in parts if not is_covered(part.mesh)]
    lacking = [name for name in wanted if any(pd.isna(columns[name]).any() for columns in lost)]
    note = Caution(
        f"{share(len(parts) - len(kept), len(parts), 'distant parts')} of the window, with "
        f"{share(total - left, total, 'points')}, lack a value of {listing(lacking)}, and "
        "were left out. Use covariates that cover them, or cut them out of the window.",
        "cells_left_out",
    )
    return [replace(p, mesh=replace(p.mesh, notes=(*p.mesh.notes, note))) for p in kept]
