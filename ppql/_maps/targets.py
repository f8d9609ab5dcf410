"""Prediction on new covariates and windows, whole or block by block."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from scipy.linalg import blas

from ppql._base.errors import PpqlError
from ppql._base.limits import CELLS, DEFAULT_CELLS, STREAMED_CELLS
from ppql._base.notes import Caution, Notes, announce, listing, share
from ppql._base.parallel import one_blas_thread
from ppql._base.progress import Progress, waiting
from ppql._base.types import Array, CellSize, PathLike
from ppql._base.wrapping import unwrap
from ppql._covariates.sources import COORDINATES, Function, Source, gather, named
from ppql._crs import crs as crs_
from ppql._crs.outline import spots
from ppql._design.setting import offset_values
from ppql._files.geotiff import write_geotiff
from ppql._fitting.estimate import Estimate
from ppql._maps.extrapolation import Support, Tally, any_cause
from ppql._maps.frames import Frame
from ppql._maps.mosaic import (
    in_cells,
    is_mosaic,
    on_whole_grid,
    shown_plots,
    whole_grid,
    whole_mesh,
)
from ppql._maps.regions import polygonal
from ppql._maps.surfaces import (
    OF_CLUSTERS,
    VARIABLES,
    cluster_field,
    from_design,
    intensity_at,
    on_fitted_cells,
    on_plots,
    units,
    with_clusters,
)
from ppql._patterns.window import Window, require_window
from ppql._patterns.window_data import WindowData, settle
from ppql._quadrature.choice import choose_grid
from ppql._quadrature.grid import Grid
from ppql._quadrature.laying import lay
from ppql._quadrature.mesh import Mesh
from ppql._quadrature.overlay import Column, overlay
from ppql._quadrature.registration import register
from ppql._rasters.raster import Raster, as_raster

_BLOCK_SIDE = 768
# A GeoTIFF lists even its empty tiles, at 16 bytes for every 65,536 cells.
_MOST_SPARSE_CELLS = 10**11


def predict(
    fitted: Estimate,
    covariates: Any,
    window: Window | None,
    cell_size: CellSize | None,
    alpha: float,
    clusters: bool,
) -> tuple[Mesh, dict[str, Array]]:
    if covariates is None and window is None and cell_size is None:
        return on_fitted_cells(fitted, alpha, clusters)
    place = target(fitted, covariates, window, cell_size, clusters=clusters)
    mesh, surfaces = place.whole(alpha)
    announce(place.notes(), fitted.notes)
    return mesh.whole, _pixels(mesh, surfaces)


def intensity_in_pieces(fitted: Estimate, window: Window | None) -> tuple[Mesh, Array]:
    """Where a simulation needs it."""
    if window is not None:
        place = target(fitted, None, window, None)
        mesh, surfaces = place.whole(0.05)
        announce(place.notes(), fitted.notes)
    elif is_mosaic(fitted):
        mesh, surfaces = on_fitted_cells(fitted, 0.05, False)
    else:
        plot = fitted.the_plot
        mesh, surfaces = fitted.setting.meshes[plot], on_plots(fitted, [plot], 0.05, False)[plot]
    return mesh, surfaces["intensity"]


def _pixels(mesh: Mesh, surfaces: Mapping[str, Array]) -> dict[str, Array]:
    """A cell is extrapolated if any of its pieces is."""
    found = in_cells(mesh.grouping, surfaces)
    return found | {
        name: np.ceil(found[name] - 1e-9) + 0 for name in found.keys() & {"extrapolation"}
    }


def write(
    fitted: Estimate,
    path: PathLike,
    variable: str,
    covariates: Any,
    window: Window | None,
    cell_size: CellSize | None,
    alpha: float,
) -> None:
    clusters = variable in OF_CLUSTERS
    blocks: Iterable[tuple[int, int, Array]]
    place = None
    is_as_fitted = covariates is None and window is None and cell_size is None
    setting, is_tiled = fitted.setting, is_as_fitted and is_mosaic(fitted)
    is_tiled = is_tiled and whole_grid(setting, np.inf).size <= _MOST_SPARSE_CELLS
    if is_tiled:
        grid, outline = whole_grid(setting, np.inf), setting.meshes[0].window
        parts = on_plots(fitted, shown_plots(fitted), alpha, clusters).values()
        blocks = (
            on_whole_grid(mesh, _pixels(mesh, own)[variable], grid)
            for mesh, own in zip(setting.meshes, parts, strict=True)
        )
    elif is_as_fitted:
        mesh, surfaces = on_fitted_cells(fitted, alpha, clusters)
        grid, outline = mesh.grid, mesh.window
        blocks = [(0, 0, grid.image(mesh.cells, surfaces[variable]))]
    else:
        place = target(fitted, covariates, window, cell_size, clusters=clusters, streamed=True)
        grid, outline, blocks = place.grid, place.window, place.blocks(variable, alpha)
    write_geotiff(
        path,
        blocks,
        shape=grid.shape,
        transform=grid.transform,
        crs=outline.crs,
        name=variable,
        units=units(variable, outline),
        sparse=is_tiled,
    )
    announce(place.notes() if place else (), fitted.notes)


@dataclass(eq=False)
class Target:
    """Where to predict, and from what. It keeps count of the cells that get no sound value."""

    fitted: Estimate
    window: WindowData
    grid: Grid
    sources: Mapping[str, Source]
    cluster: Raster | None
    remarks: Notes
    frame: Frame
    _cells: int = 0
    _blank: int = 0

    def __post_init__(self) -> None:
        self._support = Support(self.fitted.setting.design)
        self._tally = Tally(self._support)

    @waiting("Predicting")
    def whole(self, alpha: float) -> tuple[Mesh, dict[str, Array]]:
        mesh = self.mesh(self.window.geometry, self.grid)
        return mesh, self._surfaces(mesh, alpha, VARIABLES)

    def parts(self) -> Iterator[tuple[int, int, Any, Grid]]:
        """Each block that meets the window: its first row and column, outline and grid."""
        for row, column, grid in self.grid.blocks(_BLOCK_SIDE):
            part = self.window.geometry.intersection(shapely.box(*grid.bounds))
            if not (outline := polygonal(part, 1e-9 * grid.dx * grid.dy)).is_empty:
                yield row, column, outline, grid

    def blocks(self, variable: str, alpha: float) -> Iterator[tuple[int, int, Array]]:
        """Images of one variable, each with its first row and column."""
        across = -(-self.grid.columns // _BLOCK_SIDE)
        with Progress("Predicting", across * -(-self.grid.rows // _BLOCK_SIDE)) as bar:
            for row, column, outline, grid in self.parts():
                mesh = self.mesh(outline, grid)
                values = _pixels(mesh, self._surfaces(mesh, alpha, [variable]))[variable]
                mesh = mesh.whole
                is_full = len(values) == grid.size
                yield (
                    row,
                    column,
                    values.reshape(grid.shape) if is_full else grid.image(mesh.cells, values),
                )
                bar.done = 1 + (row * across + column) // _BLOCK_SIDE
        self.notes()

    def mesh(self, outline: Any, grid: Grid) -> Mesh:
        return lay(self.window, outline, grid, self.sources, self.fitted.options.offset)

    def columns(self, mesh: Mesh) -> dict[str, Column]:
        """The covariates, with x and y as the fit knows them."""
        columns = mesh.columns
        if set(COORDINATES) & {*self.fitted.setting.design.data, self.fitted.options.offset}:
            columns |= dict(zip(COORDINATES, self.frame.xy(*mesh.centroids.T), strict=True))
        return columns

    def design(self, columns: Mapping[str, Column]) -> tuple[Array, Array | float]:
        """The design, and the offset for each unit of the window's area."""
        return self.fitted.setting.design.at(columns, len(columns["x"])), self._offset(columns)

    def _offset(self, columns: Mapping[str, Column]) -> Array | float:
        name = self.fitted.options.offset
        return self.frame.area * (offset_values(columns, name, len(columns["x"])) if name else 1)

    def _predictor(self, columns: Mapping[str, Column]) -> Array:
        """A plain sum of numbers needs no design, which would take most of the time."""
        design, slopes = self.fitted.setting.design, self.fitted.natural().values
        names = [name for name in design.names if name != "Intercept"]
        is_sum = sorted(names) == sorted(design.parsed.variables) and bool(names)
        if not (is_sum and all(isinstance(columns[name], np.ndarray) for name in names)):
            return self.fitted.coefficients.values @ self.design(columns)[0]
        slope = dict(zip(design.names, slopes, strict=True))
        predictor = np.full(len(columns["x"]), slope.get("Intercept", 0.0))
        for name in names:
            predictor = blas.daxpy(columns[name], predictor, a=slope[name])
        return predictor

    @one_blas_thread()
    def _surfaces(self, mesh: Mesh, alpha: float, wanted: Collection[str]) -> dict[str, Array]:
        """The intensity, and those others that are wanted or come with them."""
        fitted, columns, count = self.fitted, self.columns(mesh), len(mesh.cells)
        if {"se", "lower", "upper"} & set(wanted):
            surfaces = from_design(fitted, *self.design(columns), alpha)
        else:
            predictor = self._predictor(columns)
            surfaces = {"intensity": intensity_at(fitted, predictor, self._offset(columns))}
        is_blank, causes = np.isnan(surfaces["intensity"]), self._support.causes(columns, count)
        self._cells += len(mesh.grouping.cells)
        self._blank += int(np.count_nonzero(mesh.grouping.most(~is_blank) == 0))
        self._tally.add(causes, mesh.area, surfaces["intensity"])
        self.remarks = tuple(dict.fromkeys(self.remarks + mesh.notes))
        if set(OF_CLUSTERS) & set(wanted):
            cluster: Column = np.full(count, np.nan)
            if self.cluster is not None:
                whole = mesh.whole
                cluster = overlay(
                    self.cluster, mesh.window, mesh.grid, whole.cells, whole.centroids
                )[0][mesh.grouping.place]
            surfaces |= with_clusters(surfaces, cluster)
        if "extrapolation" in wanted:
            surfaces["extrapolation"] = np.where(is_blank, np.nan, any_cause(causes))
        return surfaces

    def notes(self) -> Notes:
        """What to tell of the cells so far; an error if none got a value."""
        cause = f"a value of {listing(self.sources)}, or have a class that the fit did not see"
        if self._blank == self._cells:
            raise PpqlError(f"All cells lack {cause}. Check that the covariates cover the window.")
        blank = Caution(
            f"{share(self._blank, self._cells, 'cells')} lack {cause}, and got no prediction. "
            "Fill the gaps to cover them.",
            "cells_not_predicted",
        )
        return self.remarks + (blank,) * (self._blank > 0) + self._tally.notes()


def target(
    fitted: Estimate,
    covariates: Any,
    window: Window | None,
    cell_size: CellSize | None,
    *,
    clusters: bool = False,
    streamed: bool = False,
) -> Target:
    """New covariates take the place of the fit's; the window and grid default to the fit's."""
    given, data = named(covariates), fitted.setting.design.data
    needed = [n for n in (*data, fitted.options.offset) if n and n not in COORDINATES]
    if given and needed and not given.keys() & set(needed):
        raise PpqlError(
            f"The fit uses {listing(needed)}, but these are {listing(given)}. Rename them."
        )
    is_free = window is not None and all(name in given for name in needed)
    is_whole = is_mosaic(fitted)
    plot = (fitted.plot or 0) if is_free or is_whole else fitted.the_plot
    home = whole_mesh(fitted.setting) if is_whole else fitted.setting.meshes[plot]
    place = home.window if window is None else unwrap(require_window(window))
    if place.crs is None and home.window.crs is not None:
        place = settle(place.geometry, home.window.crs)
    is_same_grid = window is None and cell_size is None
    chosen = {n: given[n] if n in given else _own(home, n) for n in needed}
    sources, place = gather(chosen, place, fitted.setting.roles, home.window)
    frame = Frame.between(home.window, place)
    placed = [n for n in needed if n not in given and isinstance(sources[n], Function)]
    placed += [n for n in (*data, fitted.options.offset) if n in COORDINATES]
    if placed and frame.is_far:
        raise PpqlError(
            f"That window is too far from where the fit's CRS, {crs_.label(home.window.crs)}, "
            f"holds, so {listing(placed)} have no meaning there. Use a formula without x, y or "
            "functions of them, or pass those covariates anew."
        )
    sources = {n: frame.function(s) if isinstance(s, Function) else s for n, s in sources.items()}
    stale = [name for name in needed if name not in {*given, *home.sources, *home.layers}]
    note = Caution(
        f"A saved fit holds {listing(stale)} only on its own cells, which were resampled. Pass the "
        "original covariates for full detail, or to reach beyond the plot.",
        "covariates_resampled",
    )
    cap, limit = (STREAMED_CELLS.most, STREAMED_CELLS) if streamed else (DEFAULT_CELLS, CELLS)
    _require_reach({n: sources[n] for n in needed if n not in given}, place)
    grid = home.grid if is_same_grid else choose_grid(place, sources, cell_size, cap, limit)[0]
    cluster = None
    reached = crs_.bounds_of(np.column_stack(frame.xy(*spots(place.geometry).T)))
    is_near = not frame.is_far and bool(place.crs) == bool(home.window.crs)
    is_near = is_near and crs_.overlap(reached, home.window.bounds)
    if clusters and is_near and (fitted.plot is not None or len(fitted.schemes) == 1):
        field = home.grouping.known_mean(fitted.setting.on_mesh(plot, cluster_field(fitted)))
        cluster = as_raster(home.image(field, "cluster"), "the cluster map")
    return Target(
        fitted, place, grid, sources, cluster, (note,) * bool(stale and not is_same_grid), frame
    )


def _require_reach(own: Mapping[str, Source], window: WindowData) -> None:
    for name, source in own.items():
        try:
            if isinstance(source, Raster):
                register(source, window)
        except PpqlError as error:
            raise PpqlError(
                f"The fit's own {name!r} does not reach that window, which spans "
                f"{window.whereabouts}. Pass covariates that cover it."
            ) from error


def _own(home: Mesh, name: str) -> Any:
    if name in home.sources:
        return home.sources[name]
    subject, values = f"the saved covariate {name!r}", home.whole.values[name]
    if name in home.layers:
        return home.layers[name].source(home.window.crs, subject)
    raster, levels = (
        as_raster(home.image(values, name), subject),
        getattr(values, "categories", None),
    )
    return raster if levels is None else replace(raster, classes=dict(enumerate(levels)))
