"""What maps need of a fit, whatever its kind.

The ground, be it the fitted cells, a new window, a template's pixels or some sites, gives columns
and places. A `Mapper` says which variables a fit makes of those, and how they are averaged onto a
pixel. A new kind of fit needs only its own subclass, and its line in `predicting.mapper_of`.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import shapely
from pandas.api.types import union_categoricals

from ppql._base.caching import once_for_each
from ppql._base.checks import DEFAULT_CELLS
from ppql._base.notes import Notes, PpqlError, listing
from ppql._base.types import Array
from ppql._covariates.sources import COORDINATES, named
from ppql._design.columns import Design
from ppql._design.formula import expressions
from ppql._design.grid_choice import coarsened
from ppql._design.layers import Column
from ppql._design.mesh import Mesh
from ppql._design.model_frame import ModelFrame
from ppql._design.overlay import overlay_all
from ppql._design.reach import at_fitted_reach
from ppql._fitting.regression import Regression
from ppql._geo import proj
from ppql._geo.grid import Grid, Grouping, locate
from ppql._geo.window import WindowData
from ppql._io.codes import class_key

# Each variable's values along the last axis. Any axis before that runs over a mark's classes.
Surfaces: TypeAlias = dict[str, Array]


class Ground(NamedTuple):
    """The rows of a mesh, with the formula's ``columns``. They are cells, unless they are sites.

    ``unit_area`` is the mesh's unit of area in the fit's. Under a blur, the design does not follow
    from the columns alone, and is given as ``blurred``.
    """

    mesh: Mesh
    columns: Mapping[str, Column]
    unit_area: float = 1.0
    are_sites: bool = False
    blurred: Array | None = None

    def design(self, design: Design, rows: slice = slice(None)) -> Array:
        if self.blurred is not None:
            return self.blurred[:, rows]
        columns = {name: self.columns[name][rows] for name in design.data}
        return design.at(columns, len(self.mesh.cells[rows]))


@dataclass(frozen=True, eq=False)
class Mapper(ABC):
    """``plot`` is the one that maps are of, where there are several.

    The first of the ``variables`` is the estimate. ``held`` has the value of each of the formula's
    variables that belongs to a point or a period, and not to the ground. In time, ``period`` is the
    number of the one that maps are of, and ``plot`` is the nearest that was watched.
    """

    fitted: Regression
    model: ModelFrame
    plot: int | None
    variables: Sequence[str]
    held: Mapping[str, Any] = field(default_factory=dict)
    period: int | None = None

    # The variable that is written unless another is asked for, and those that are per unit area.
    default: ClassVar[str]
    densities: ClassVar[Collection[str]] = ()
    # Whether the fit took each covariate at its points, rather than as the means of cells.
    is_pointwise: ClassVar[bool] = False
    choice_of_plot: ClassVar[str] = "Choose one with plot=, counting from 0."

    @abstractmethod
    def on_plot(self, plot: int, alpha: float, wanted: Collection[str]) -> Surfaces:
        """Over the rows of a fitted mesh."""

    @abstractmethod
    def on_ground(self, ground: Ground, alpha: float, wanted: Collection[str]) -> Surfaces:
        """The estimate, and those other variables that are wanted or come with them."""

    def from_means(self, means: Surfaces) -> Surfaces:
        """A pixel's variables, from their means over it. It is extrapolated if any part is."""
        return means | {name: np.sign(means[name]) for name in means.keys() & {"extrapolation"}}

    def in_area(self, area: float | None) -> Self:
        """With the chance of presence in so much ground among its variables."""
        if area is not None:
            raise PpqlError("area= is for a fit of where points are, not of marks. Leave it out.")
        return self

    def units(self, variable: str, window: WindowData) -> str:
        return ""

    def notes_on(self, mesh: Mesh, wanted: Collection[str]) -> Notes:
        """What to tell of these variables on a mesh."""
        return ()

    def named(self, covariates: Any) -> dict[str, Any]:
        """Those that were given, of which the fit must know at least one. A mark's case matters."""
        given, known = (
            at_fitted_reach(self.model.design, named(covariates)),
            [*self.covariates, *self.held],
        )
        if given and known and not given.keys() & known:
            raise PpqlError(
                f"The fit uses {listing(known)}, but these are {listing(given)}. Rename them."
            )
        marks = {class_key(name): name for name in self.held if name not in given}
        for name in given:
            if name not in known and (meant := marks.get(class_key(name))):
                raise PpqlError(
                    f"The fit uses {meant!r}, not {name!r}. Rename it, or leave it out."
                )
        return given

    def holding(self, given: Mapping[str, Any], measured: Collection[str] = ()) -> Self:
        """With marks held at any values that are given, but for those ``measured`` at sites."""
        held = {n: given.get(n, value) for n, value in self.held.items() if n not in measured}
        return replace(self, held=held)

    @property
    def covariates(self) -> list[str]:
        """Those that the ground must give, other than x and y."""
        names = *self.model.design.data, self.model.offset
        return [name for name in names if name and name not in (*COORDINATES, *self.held)]

    def lack_of_values(self, lacking: Collection[str]) -> str:
        """Why some ground gets no prediction, given the covariates that it is ``lacking``."""
        design, names = self.model.design, [name for name in self.covariates if name in lacking]
        transforms = [
            e.label for e in expressions(design.parsed.terms) if e.label not in design.data
        ]
        unseen = " (a class that the fit did not see is no value)"
        unseen = unseen if set(names) & set(self.model.roles.factors) else ""
        return (
            f"a value of {listing(names or transforms or self.covariates or COORDINATES)}{unseen}"
        )

    def estimate(self, surfaces: Surfaces) -> Array:
        """That of each row, or of its first class. It is NaN where there is no prediction."""
        return np.atleast_2d(surfaces[self.variables[0]])[0]

    @property
    def is_forecast(self) -> bool:
        """Whether the period is one that was not watched."""
        return self.period is not None and self.period not in self.model.numbers

    @property
    def held_marks(self) -> dict[str, Any]:
        """What is held, but for the variables of the period."""
        even = self.model.periods.even if self.model.periods else ()
        return {name: value for name, value in self.held.items() if name not in even}

    def at_period(self, period: int, values: Mapping[str, Any]) -> Self:
        """``values`` are those of the variables in the nearest watched period."""
        periods = self.model.periods
        assert periods
        clock = periods.variables(period) if period not in periods.numbers else {}
        even = {name: clock.get(name, values[name]) for name in periods.even if name in values}
        return replace(
            self, plot=periods.nearest(period), held={**self.held, **even}, period=period
        )

    @property
    def is_mosaic(self) -> bool:
        """Whether maps are of a whole window, whose distant parts have grids of their own."""
        return self.plot is None and self.model.is_split

    def require_plot(self) -> None:
        if self.plot is None and len(self.model.meshes) > 1 and not self.is_mosaic:
            raise PpqlError(f"This fit has {len(self.model.meshes)} plots. {self.choice_of_plot}")

    @property
    def shown_plots(self) -> Sequence[int]:
        """Those that maps are of."""
        self.require_plot()
        return range(len(self.model.meshes)) if self.is_mosaic else [self.plot or 0]

    @property
    def home(self) -> Mesh:
        """The mesh of a window's parts together, or of the chosen plot, or else of the first."""
        return _whole_mesh(self.model) if self.is_mosaic else self.model.meshes[self.plot or 0]

    def pixels(self, mesh: Mesh, surfaces: Surfaces) -> Surfaces:
        """Over whole cells, from the pieces that have a value."""
        if not mesh.grouping.is_cut:
            return surfaces
        return self.from_means({n: mesh.grouping.known_mean(v) for n, v in surfaces.items()})

    def on_fitted_cells(self, alpha: float, wanted: Collection[str]) -> tuple[Mesh, Surfaces]:
        plots = [self.on_plot(plot, alpha, wanted) for plot in self.shown_plots]
        if self.is_mosaic:
            return self.home, self.from_means(self.pooled(plots))
        return self.home.whole, self.pixels(self.home, plots[0])

    def pooled(self, plots: Sequence[Surfaces], are_totals: bool = False) -> Surfaces:
        """From the rows of the plots that are shown to the whole cells of `home`: means or sums."""
        home, grouping, rows = self.home, self.home.grouping, plots[0]
        if self.is_mosaic:
            cell = home.locate(np.vstack([mesh.centroids for mesh in self.model.meshes]))
            area = np.concatenate([mesh.area for mesh in self.model.meshes])
            order = np.argsort(cell, kind="stable")
            grouping = Grouping.of(home.cells[cell[order]], area[order])
            rows = {name: np.hstack([plot[name] for plot in plots])[..., order] for name in rows}
        pool = grouping.known_total if are_totals else grouping.known_mean
        places, pooled = np.searchsorted(home.grouping.cells, grouping.cells), {}
        for name, values in rows.items():
            pooled[name] = np.full((*values.shape[:-1], len(home.grouping.cells)), np.nan)
            pooled[name][..., places] = pool(values)
        return pooled


def plots_on_one_map(model: ModelFrame, plot: int | None) -> list[int]:
    """Those whose points tell of the ground around them. Replicates that overlap tell nothing."""
    windows = [mesh.window for mesh in model.meshes]
    if model.is_split or len(windows) == 1:
        return list(range(len(windows)))
    if plot is not None:
        return [plot]
    shapes = [window.geometry for window in windows]
    is_apart = shapely.union_all(shapes).area > 0.999 * shapely.area(shapes).sum()
    is_one_map = is_apart and all(proj.same(window.crs, windows[0].crs) for window in windows)
    return list(range(len(windows))) if is_one_map else []


def by_nearest_plot(model: ModelFrame, plots: Sequence[int], xy: Array) -> dict[int, Array | slice]:
    """Those of some locations that are nearest to each of some plots."""
    if len(plots) <= 1:
        return dict.fromkeys(plots, slice(None))
    shapes = [model.meshes[plot].window.geometry for plot in plots]
    nearest = shapely.STRtree(shapes).nearest(shapely.points(xy))
    return {plots[n]: rows for n, rows in pd.Series(nearest).groupby(nearest).indices.items()}


def whole_grid(model: ModelFrame, cap: float) -> Grid:
    """The parts' grid, run on over the whole window and coarsened to ``cap`` cells."""
    first = model.meshes[0].grid
    bounds = tuple(shapely.total_bounds([mesh.window.geometry for mesh in model.meshes]))
    return coarsened([bounds], (first.left, first.top), first.dx, first.dy, cap)[0][0]


@once_for_each
def _whole_mesh(model: ModelFrame) -> Mesh:
    """Coarse cells over all the parts, with the covariates that all of them have."""
    first = model.meshes[0]
    parts = shapely.get_parts([mesh.window.geometry for mesh in model.meshes])
    window = replace(first.window, geometry=shapely.multipolygons(parts))
    mesh = overlay_all(window, window.geometry, whole_grid(model, DEFAULT_CELLS), {})
    cell = locate(np.vstack([part.centroids for part in model.meshes]), mesh.grid, mesh.cells)
    area = np.concatenate([part.area for part in model.meshes])
    values = {
        name: _coarser([part.values[name] for part in model.meshes], cell, area, len(mesh.cells))
        for name in first.values
    }
    return replace(mesh, values=values, reason="one over all the parts", sources=first.sources)


def _coarser(parts: Sequence[Column], cell: Array, area: Array, count: int) -> Column:
    """In each coarse cell, the mean of the known values, or the class with the most area."""
    values = union_categoricals(parts) if isinstance(parts[0], pd.Categorical) else np.hstack(parts)
    frame = pd.DataFrame({"cell": cell, "value": values, "area": area}).dropna()
    if isinstance(values, pd.Categorical):
        areas = frame.groupby(["cell", "value"], observed=True)["area"].sum().sort_values()
        largest = areas.reset_index().drop_duplicates("cell", keep="last").set_index("cell")
        return largest["value"].reindex(range(count)).array
    sums = frame.assign(value=frame["value"] * frame["area"]).groupby("cell").sum()
    return (sums["value"] / sums["area"]).reindex(range(count)).to_numpy()
