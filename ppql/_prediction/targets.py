"""New ground for a map: a window in any CRS, its grid, and each covariate given or as fitted."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.affinity import scale

from ppql._base.checks import CELLS, DEFAULT_CELLS, STREAMED_CELLS
from ppql._base.notes import Caution, Notes, PpqlError, advice, listing, share
from ppql._base.progress import Progress, waiting
from ppql._base.types import Array, Bounds, CellSize
from ppql._base.workers import one_blas_thread
from ppql._base.wrapping import unwrap, wrap
from ppql._covariates.sources import COORDINATES, Function, Roles, Source, Surface, gather, named
from ppql._design.grid_choice import choose_grid
from ppql._design.layers import MASK, Column
from ppql._design.mesh import Mesh
from ppql._design.overlay import overlay_all
from ppql._geo import proj
from ppql._geo.equal_area import keeps_areas
from ppql._geo.grid import Grid
from ppql._geo.outline import single_parts
from ppql._geo.raster import Raster, as_raster
from ppql._geo.resample import register
from ppql._geo.window import Window, WindowData, require_window, settle
from ppql._io.codes import class_key
from ppql._io.units import ratio
from ppql._io.values import plain
from ppql._prediction.extrapolation import Extrapolation, any_cause
from ppql._prediction.mapper import Ground, Mapper, Surfaces
from ppql._prediction.surroundings import blurred

_BLOCK_SIDE = 768
# Kriging and distances are worked out at up to 16 locations in each cell.
_SURFACE_CELLS = DEFAULT_CELLS // 16


@dataclass(frozen=True)
class Reprojection:
    """From a window's CRS to the fit's, which is the one that x, y and the unit of area are in.

    ``area`` is the window's unit of area in the fit's. A far window is beyond the fit's CRS.
    """

    source: CRS | None = None
    fitted: CRS | None = None
    area: float = 1.0
    is_far: bool = False

    @classmethod
    def between(cls, home: WindowData, window: WindowData) -> "Reprojection":
        if window.crs is None or proj.same(home.crs, window.crs):
            return cls()
        if home.crs is None:
            area = ratio(proj.metres(window.crs), home.metres_for(None)) ** 2
            return cls(area=area, is_far=area != 1 or not proj.same(window.crs, window.given_crs))
        new, old = (crs.axis_info[0].unit_conversion_factor for crs in (window.crs, home.crs))
        is_far = not keeps_areas(home.crs, window.geometry, window.crs)
        return cls(window.crs, None if is_far else home.crs, (new / old) ** 2, is_far)

    def xy(self, x: Array, y: Array) -> tuple[Array, Array]:
        moved = proj.move(np.column_stack([x, y]), self.source, self.fitted)
        return moved[:, 0].copy(), moved[:, 1].copy()

    def function(self, source: Function) -> Function:
        """The function, taking the window's coordinates."""
        return replace(source, evaluate=lambda x, y: source.evaluate(*self.xy(x, y)))


def in_fitted_crs(home: WindowData, window: WindowData) -> WindowData:
    """The window in the fit's CRS, unless that would distort or tear it."""
    reprojection = Reprojection.between(home, window)
    if reprojection.fitted is None:
        return window
    moved = proj.move_geometry(window.geometry, window.crs, home.crs)
    is_whole = np.isclose(moved.area, window.area * reprojection.area, 0.03, 0)
    return settle(moved, home.crs) if is_whole else window


def in_fitted_unit(home: WindowData, window: Window) -> Window:
    """The window in the unit of length of the fitted clustering, which a simulation needs."""
    place = unwrap(require_window(window))
    if np.isclose(Reprojection.between(home, place).area, 1):
        return window
    if (moved := in_fitted_crs(home, place)) is place:
        raise PpqlError(f"The clustering was fitted in {home.unit}. Give the window such a CRS.")
    return wrap(Window, moved)


def rectangle(bounds: Bounds, crs: CRS | None, subject: str) -> WindowData:
    """A window over some bounds, as far as those are on the globe."""
    west, south, east, north = bounds
    if crs and crs.is_geographic:
        south, east, north = max(south, -90), min(east, west + 360), min(north, 90)
    outline = shapely.segmentize(shapely.box(west, south, east, north), (east - west) / 16 or 1)
    return settle(outline, crs, (), subject)


def polygonal(shape: Any, least: float = 0.0) -> Any:
    """The parts of a geometry that have more than some area."""
    parts = single_parts(shape)
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > least]))


@dataclass(eq=False)
class Target:
    """Where to predict, and from what. It keeps count of the cells that get no sound value."""

    mapper: Mapper
    window: WindowData
    grid: Grid
    sources: Mapping[str, Source]
    reprojection: Reprojection = Reprojection()
    remarks: Notes = ()
    _cells: int = 0
    _blank: int = 0

    def __post_init__(self) -> None:
        self._extrapolation = Extrapolation(self.mapper.model)
        self._lacking = set[str]()

    @waiting("Predicting")
    def whole(self, alpha: float, wanted: Collection[str]) -> tuple[Mesh, Surfaces]:
        mesh = self.mesh(self.window.geometry, self.grid)
        return mesh, self.surfaces(mesh, alpha, wanted)

    def grids(self, pixel: float = np.inf) -> list[tuple[Any, Grid]]:
        """The window on the fit's cells, so that covariates mean what they did in the fit.

        Far from the points, a wide window has coarser cells, if they still resolve every raster
        and a ``pixel``.
        """
        window, fine, coarse = self.window, fitted_cells(self.mapper, self.window), self.grid
        names = {*self.mapper.model.design.data, *self.sources} - {*self.mapper.held}
        if not all(isinstance(self.sources.get(name), Constant) for name in names):
            is_costly = any(isinstance(source, Surface) for source in self.sources.values())
            cells = _SURFACE_CELLS if is_costly else DEFAULT_CELLS
            side = min(pixel, np.sqrt(window.area / cells))
            coarse = coarse.refined(*[int(np.ceil(max(coarse.dx, coarse.dy) / side - 0.05))] * 2)
        if coarse.dx * coarse.dy < 2 * fine.dx * fine.dy:
            return [(window.geometry, fine)]
        near = shapely.Polygon()
        for mesh in self.mapper.model.meshes:
            box = scale(shapely.box(*mesh.grid.bounds), 2, 2)
            if (box := proj.move_geometry(box, mesh.window.crs, window.crs)).is_valid:
                near |= box
        parts, corner = polygonal(window.geometry & near).geoms, (fine.left, fine.top)
        grids = (Grid.covering(part.bounds, corner, fine.dx, fine.dy) for part in parts)
        return [(window.geometry - near, coarse), *zip(parts, grids, strict=True)]

    def blocks(self, variable: str, alpha: float) -> Iterator[tuple[int, int, Array]]:
        """Images of one variable, each with its first row and column."""
        blocks = list(blocks_in(self.window.geometry, self.grid))
        with Progress("Predicting", len(blocks)) as bar:
            for row, column, outline, grid in blocks:
                mesh = self.mesh(outline, grid)
                pixels = self.mapper.pixels(mesh, self.surfaces(mesh, alpha, [variable]))
                yield row, column, images(mesh, pixels[variable])
                bar.done += 1
        self.notes()  # It stops if no cell got a value, before the file is kept.

    def mesh(self, outline: Any, grid: Grid) -> Mesh:
        return overlay_all(self.window, outline, grid, self.sources, self.mapper.model.offset)

    def ground(self, mesh: Mesh, are_sites: bool = False) -> Ground:
        """With the design too, if the fit has a blur."""
        ground, design = self._sharp(mesh, are_sites), self.mapper.model.design
        if not design.blur:
            return ground
        home, fitted = self.mapper.home.window, shapely.Polygon()
        if not self.reprojection.is_far:
            fitted = proj.move_geometry(home.geometry, home.crs, self.window.crs)
        listed = [name for name, source in self.sources.items() if isinstance(source, Listed)]

        def around(outline: Any, grid: Grid) -> Ground:
            maps = {name: self.sources[name] for name in self.sources if name in design.data}
            for name in maps.keys() & listed:
                known = ground.columns[name][~pd.isna(ground.columns[name])]
                if len(known):
                    maps[name] = held(self.mapper.model.roles, name, known[0])
            return self._sharp(overlay_all(self.window, polygonal(outline), grid, maps))

        return ground._replace(blurred=blurred(design, ground, around, fitted, listed))

    def _sharp(self, mesh: Mesh, are_sites: bool = False) -> Ground:
        """With the marks that are held, and with x and y as the fit knows them."""
        model, columns = self.mapper.model, mesh.columns | held_marks(self.mapper, len(mesh.cells))
        if set(COORDINATES) & {*model.design.data, model.offset}:
            columns |= dict(zip(COORDINATES, self.reprojection.xy(*mesh.centroids.T), strict=True))
        return Ground(mesh, columns, self.reprojection.area, are_sites)

    @one_blas_thread()
    def surfaces(
        self, mesh: Mesh, alpha: float, wanted: Collection[str], are_sites: bool = False
    ) -> Surfaces:
        """The estimate, and those other variables that are wanted or come with them."""
        mapper, ground = self.mapper, self.ground(mesh, are_sites)
        surfaces = mapper.on_ground(ground, alpha, wanted)
        estimate, causes = mapper.estimate(surfaces), self._extrapolation.causes(ground)
        is_blank, is_shown = np.isnan(estimate), mesh.grouping.most(mesh.area) > 0
        if is_blank.any():
            self._lacking |= lacking(mapper, ground.columns, is_blank)
        self._cells += int(is_shown.sum())
        self._blank += int(np.sum(is_shown & (mesh.grouping.most(~is_blank) == 0)))
        self._extrapolation.add(causes, mesh.area, estimate if mapper.densities else 0 * estimate)
        remarks = mesh.notes + mapper.notes_on(mesh, wanted)
        self.remarks = tuple(dict.fromkeys(self.remarks + remarks))
        if "extrapolation" in wanted:
            is_blank = np.isnan(surfaces[mapper.variables[0]])
            surfaces["extrapolation"] = np.where(is_blank, np.nan, any_cause(causes))
        return surfaces

    def notes(self, noun: str = "cells") -> Notes:
        """What to tell of the cells so far; an error if none got a value."""
        cause = self.mapper.lack_of_values(self._lacking)
        numbers = [name for name in self.mapper.held if name not in self.mapper.model.roles.factors]
        if self._blank == self._cells and numbers and not self._lacking:
            raise PpqlError(
                f"All {noun} lack {cause}. Check that the formula is defined at the held "
                f"{listing(numbers)}."
            )
        if self._blank == self._cells:
            raise PpqlError(f"All {noun} lack {cause}. Check that the covariates cover them.")
        blank = Caution(
            f"{share(self._blank, self._cells, noun)} lack {cause}, and got no prediction. "
            "Pass covariates that cover them.",
            "cells_not_predicted",
        )
        beyond = self._extrapolation.notes("area" if noun == "cells" else noun)
        return self.remarks + ((blank,) if self._blank else ()) + beyond


def lacking(mapper: Mapper, columns: Mapping[str, Column], rows: Array) -> set[str]:
    """The covariates that have no value in some of these rows, or a class that the fit lacks."""
    classes, names = mapper.model.roles.factors, set()
    for name in mapper.covariates:
        values = pd.Series(columns[name][rows])
        if pd.isna(as_classes(values, classes[name]) if name in classes else values).any():
            names.add(name)
    return names


def images(mesh: Mesh, values: Array) -> Array:
    """From values over a mesh's whole cells: one for each class, or just one."""
    grid, cells = mesh.grid, mesh.grouping.cells
    if len(cells) < grid.size:
        values = np.array([grid.image(cells, row) for row in np.atleast_2d(values)])
    return values.reshape(-1, *grid.shape)


def blocks_in(
    geometry: Any, grid: Grid, side: int | None = None
) -> Iterator[tuple[int, int, Any, Grid]]:
    """Each block that meets a geometry: its first row and column, its outline and its grid."""
    for row, column, block in grid.blocks(side or _BLOCK_SIDE):
        part = geometry.intersection(shapely.box(*block.bounds))
        if not (outline := polygonal(part, 1e-9 * grid.dx * grid.dy)).is_empty:
            yield row, column, outline, block


def fitted_cells(mapper: Mapper, window: WindowData) -> Grid:
    """The fit's grid, run on over a window. In another CRS only the size of its cells is kept."""
    mesh = mapper.model.meshes[mapper.plot or 0]
    grid, reprojection = mesh.grid, Reprojection.between(mesh.window, window)
    corner = (grid.left, grid.top) if reprojection.source is None else window.bounds[:2]
    dx, dy = np.divide([grid.dx, grid.dy], reprojection.area**0.5)
    return Grid.covering(window.bounds, corner, dx, dy)


def chosen_covariates(mapper: Mapper, covariates: Any) -> dict[str, Any]:
    """Each covariate as it was given, or else as the fit has it."""
    given, roles = mapper.named(covariates), mapper.model.roles
    return {
        name: _constant(roles, name, given[name]) if name in given else _as_fitted(mapper, name)
        for name in mapper.covariates
    }


def target(
    mapper: Mapper,
    covariates: Any,
    window: Window | None,
    cell_size: CellSize | None,
    *,
    streamed: bool = False,
) -> Target:
    """New covariates take the place of the fit's; the window and grid default to the fit's."""
    model, home, chosen = mapper.model, mapper.home, chosen_covariates(mapper, covariates)
    if window is None:
        mapper.require_plot()
    place = home.window if window is None else unwrap(require_window(window))
    if place.crs is None and home.window.crs is not None:
        place = settle(place.geometry, home.window.crs)
    sources, place = gather(chosen, place, model.roles, home.window)
    reprojection, given = Reprojection.between(home.window, place), named(covariates)
    kept = {name: source for name, source in sources.items() if name not in given}
    placed = [name for name, source in kept.items() if isinstance(source, Function)]
    placed += [n for n in (*model.design.data, model.offset) if n in COORDINATES]
    if placed and reprojection.is_far:
        raise PpqlError(
            f"That window is off the map of the fit, which is in {proj.label(home.window.crs)}, "
            f"so {listing(placed)} have no meaning there. Use a formula without x, y or "
            "functions of them, or pass those covariates anew."
        )
    sources |= {n: reprojection.function(s) for n, s in sources.items() if isinstance(s, Function)}
    _require_reach(kept, place)
    if window is None and cell_size is None:
        return Target(mapper, place, home.grid, sources, reprojection)
    cap, limit = (STREAMED_CELLS.most, STREAMED_CELLS) if streamed else (DEFAULT_CELLS, CELLS)
    in_cells_only = [name for name in kept if name not in {*home.sources, *home.layers}]
    if in_cells_only and cell_size is None:
        grid = fitted_cells(mapper, place)
        remedy = advice("Give cell_size=, or the original covariates.", "Give the covariates.")
        limit.check(grid.size, "That window", remedy)
    else:
        grid = choose_grid(place, sources, cell_size, cap, limit)[0]
    if in_cells_only and grid.dx * grid.dy * reprojection.area < 0.99 * home.grid.dx * home.grid.dy:
        raise PpqlError(
            f"This fit has {listing(in_cells_only)} only as means over cells of "
            f"{home.grid.dx:.6g} × {home.grid.dy:.6g} {home.window.unit}, which cannot give finer "
            "ones. Pass the original maps with covariates=."
        )
    return Target(mapper, place, grid, sources, reprojection)


def _require_reach(sources: Mapping[str, Source], window: WindowData) -> None:
    for name, source in sources.items():
        try:
            if isinstance(source, Raster):
                register(source, window)
        except PpqlError as error:
            raise PpqlError(
                f"The fit's own {name!r} does not reach that window, which spans "
                f"{window.whereabouts}. Pass covariates that cover it."
            ) from error


def _as_fitted(mapper: Mapper, name: str) -> Any:
    mapper.require_plot()
    home = mapper.home
    if name in home.sources:
        return home.sources[name]
    subject, values = f"the saved covariate {name!r}", home.whole.values[name]
    if name in home.layers:
        return home.layers[name].source(home.window.crs, subject)
    raster = as_raster(home.image(values, name), subject)
    if name == mapper.model.offset:
        # It is a density by now, though it may be named like totals.
        return replace(raster, names=())
    levels = getattr(values, "categories", None)
    return raster if levels is None else replace(raster, classes=dict(enumerate(levels)))


class Listed(Function):
    """A covariate that has a value for each site, and no map."""


class Constant(Function):
    """A covariate that is held at one number or class."""


def _constant(roles: Roles, name: str, value: Any) -> Any:
    """A source with this value everywhere; but a map, or the path of one, stays as it is."""
    if isinstance(value, str):
        is_class = class_key(value) in map(class_key, roles.factors.get(name, ()))
        is_path = any(mark in value for mark in "./\\") and plain([value]).dtype != float
        if (is_path and not is_class) or (value and Path(value).exists()):
            return value
    elif not isinstance(value, Real | Decimal | np.generic | pd.Timestamp | pd.Interval):
        return value
    return held(roles, name, value)


def held(roles: Roles, name: str, value: Any) -> Function:
    column = _chosen(roles, name, value, ", or give a map")
    return Constant(lambda x, _: column[np.zeros(len(x), int)], f"covariate {name!r}")


def held_marks(mapper: Mapper, count: int) -> dict[str, Column]:
    """Each mark that is held, as a column."""
    columns = {}
    for name, value in mapper.held.items():
        if np.ndim(value) or callable(value) or pd.isna(value):
            raise PpqlError(
                f"{name!r} is a mark of the points, so a map holds it. Give one number or class."
            )
        columns[name] = _chosen(mapper.model.roles, name, value, "")[np.zeros(count, int)]
    return columns


def _chosen(roles: Roles, name: str, value: Any, alternative: str) -> Column:
    """A value that the user chose, as a column of one number, or of one of the fit's classes."""
    if (classes := roles.factors.get(name)) is None:
        column = pd.to_numeric(plain([value]), errors="coerce").to_numpy()
        if np.isfinite(column).all():
            return column
        fault = f"cannot be held at {value!r}. It is a quantity in the fit, so give a finite number"
    else:
        if (column := as_classes(pd.Series([value]), classes)).notna().all():
            return column
        fault = f"has no class {value!r}. Choose from {listing(classes)}"
    raise PpqlError(f"Covariate {name!r} {fault}{alternative}.")


def as_classes(values: pd.Series, classes: Collection[Any]) -> pd.Categorical:
    """Missing where the fit has no such class. Yes and no may be spelt as 1 and 0, or as a mask."""
    keys = {class_key(label): code for code, label in enumerate(classes)}
    for spellings in ("0", "false", MASK[0]), ("1", "true", MASK[1]):
        if len(classes) == 2 and (known := [keys[key] for key in spellings if key in keys]):
            keys = dict.fromkeys(spellings, known[0]) | keys
    position, distinct = pd.factorize(values)
    codes = [
        keys.get(class_key(label), keys.get(class_key(cell), -1))
        for label, cell in zip(distinct, plain(distinct), strict=True)
    ]
    return pd.Categorical.from_codes(np.array([*codes, -1])[position], pd.Index(classes))
