"""Maps of any fit, as a dataset or a GeoTIFF: on its own cells, new ones, or a raster's pixels."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ppql._base.checks import one_of, whole
from ppql._base.notes import Notes, PpqlError, with_new_kinds
from ppql._base.types import Array, CellSize, PathLike
from ppql._covariates.sources import named
from ppql._design.mesh import Mesh
from ppql._fitting.estimate import Estimate
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._fitting.regression import Regression
from ppql._fitting.survey_estimate import SurveyEstimate
from ppql._geo.grid import Grid
from ppql._geo.raster import Raster
from ppql._geo.window import Window, WindowData
from ppql._io.geotiff import require_unread, write_geotiff
from ppql._prediction.effects import place_of
from ppql._prediction.intensity_maps import IntensityMapper
from ppql._prediction.mapper import Mapper, Surfaces, whole_grid
from ppql._prediction.mark_maps import MarkMapper
from ppql._prediction.simulation import require_intensity
from ppql._prediction.survey_maps import SurveyMapper
from ppql._prediction.targets import Target, images, in_fitted_unit, target
from ppql._prediction.templates import Template

# A GeoTIFF lists even its empty tiles, at 16 bytes for every 65,536 cells.
_MOST_SPARSE_CELLS = 10**11


def mapper_of(fitted: Regression, plot: int | None = None, period: int | None = None) -> Mapper:
    """In time, the usual one is of the last period that was watched."""
    if plot is not None and whole("plot", plot, 0) >= len(fitted.schemes):
        raise PpqlError(f"The plots are numbered 0 to {len(fitted.schemes) - 1}.")
    if fitted.model.periods and period is None:
        plot = getattr(fitted, "plot", None) if plot is None else plot
        period = fitted.model.numbers[-1 if plot is None else plot]
    if isinstance(fitted, MarkEstimate):
        return MarkMapper.of(fitted, plot) if period is None else MarkMapper.in_time(fitted, period)
    assert isinstance(fitted, Estimate)
    kind = SurveyMapper if isinstance(fitted, SurveyEstimate) else IntensityMapper
    if period is not None:
        return kind.in_time(fitted, period)
    return kind.of(fitted if plot is None else replace(fitted, plot=int(plot)))


class MapRequest(NamedTuple):
    """What a map is to be on, and from. By default, the fit's own cells and covariates."""

    covariates: Any = None
    window: Window | None = None
    cell_size: CellSize | None = None
    like: Any = None
    alpha: float = 0.05

    def is_as_fitted(self, mapper: Mapper) -> bool:
        is_moved = any(given is not None for given in (self.window, self.cell_size, self.like))
        return not (is_moved or mapper.is_forecast or named(self.covariates))

    def template(self, mapper: Mapper) -> Template:
        if self.cell_size is not None:
            raise PpqlError("like= sets the grid, so cell_size= has no use. Leave one of them out.")
        return Template(mapper, self.like, self.covariates, self.window)


class Maps(NamedTuple):
    """Over the whole cells of a mesh."""

    mesh: Mesh
    surfaces: Surfaces
    notes: Notes


def on_cells(mapper: Mapper, request: MapRequest, wanted: Collection[str] = ()) -> Maps:
    """The variables that are wanted, by default all, and any that come with them."""
    mapper, wanted = mapper.holding(named(request.covariates)), wanted or mapper.variables
    if request.is_as_fitted(mapper):
        return Maps(*mapper.on_fitted_cells(request.alpha, wanted), ())
    place = target(mapper, request.covariates, request.window, request.cell_size)
    mesh, surfaces = place.whole(request.alpha, wanted)
    return Maps(mesh.whole, mapper.pixels(mesh, surfaces), place.notes())


def predict(mapper: Mapper, request: MapRequest) -> tuple[xr.Dataset, Notes]:
    mapper = mapper.holding(named(request.covariates))
    place: Mesh | Template
    if request.like is None:
        place, surfaces, notes = on_cells(mapper, request)
    else:
        place = request.template(mapper)
        surfaces, notes = place.whole(request.alpha), place.notes()
    surfaces.pop("unexplained", None)
    names = [name for name in dict.fromkeys([*mapper.variables, *surfaces]) if name in surfaces]
    maps = dataset(mapper, place, {name: surfaces[name] for name in names})
    for name in names:
        if units := mapper.units(name, place.window):
            maps[name].attrs["units"] = units
    return maps.assign_attrs(
        {f"held_{name}": str(v) for name, v in mapper.held_marks.items()}
    ), notes


def dataset(mapper: Mapper, place: Mesh | Template, surfaces: Surfaces) -> xr.Dataset:
    """A raster of each variable, with the dimension ``class`` if there are several."""
    classes, layers = pd.Index(mapper.fitted.shown_classes, name="class"), {}
    for name, values in surfaces.items():
        each = [place.image(of_class, name) for of_class in np.atleast_2d(values)]
        layers[name] = xr.concat(each, classes) if len(classes) else each[0]
    return xr.Dataset(layers)


def write(
    moments: Iterable[tuple[Mapper, Any]],
    request: MapRequest,
    path: PathLike,
    variable: str | None = None,
    of: Any = None,
    bands: Sequence[str] = (),
) -> Notes:
    """One variable, ``of`` one class if there are several, block by block.

    Each of the ``moments`` is a mapper and its covariates. In time each has one of the ``bands``.
    """
    first = next(pairs := iter(moments))
    mapper, notes = first[0], Notes()
    name = one_of("variable", mapper.default if variable is None else variable, mapper.variables)
    fitted_to = [source for mesh in mapper.model.meshes for source in mesh.sources.values()]
    require_unread(path, [*fitted_to, *named(request.covariates).values(), request.like])
    shown, every = place_of(mapper.fitted, of), chain([first], pairs)
    layers = (_layer(each, request._replace(covariates=given), name) for each, given in every)
    top = next(layers)

    def blocks() -> Iterator[tuple[int, int, int, Array]]:
        nonlocal notes
        for band, layer in enumerate(chain([top], layers), 1):
            for row, column, classes in layer.blocks:
                yield band, row, column, classes[shown]
            notes = with_new_kinds(notes, layer.place.notes() if layer.place else ())

    write_geotiff(
        path,
        blocks(),
        shape=top.grid.shape,
        transform=top.grid.transform,
        crs=top.grid.crs if isinstance(top.grid, Raster) else top.outline.crs,
        names=bands or [name],
        units=mapper.units(name, top.outline),
        sparse=top.is_sparse,
    )
    return notes


class _Layer(NamedTuple):
    """Images of one variable, each with its first row and column. The place has notes on them."""

    grid: Grid | Raster
    outline: WindowData
    blocks: Iterable[tuple[int, int, Array]]
    is_sparse: bool = False
    place: Template | Target | None = None


def _layer(mapper: Mapper, request: MapRequest, variable: str) -> _Layer:
    covariates, window, cell_size, like, alpha = request
    mapper = mapper.holding(named(covariates))
    if like is not None:
        pixels = request.template(mapper)
        return _Layer(pixels.raster, pixels.window, pixels.blocks(variable, alpha), True, pixels)
    if not request.is_as_fitted(mapper):
        place = target(mapper, covariates, window, cell_size, streamed=True)
        return _Layer(place.grid, place.window, place.blocks(variable, alpha), False, place)
    if mapper.is_mosaic and (fine := whole_grid(mapper.model, np.inf)).size <= _MOST_SPARSE_CELLS:
        parts = _parts(mapper, fine, variable, alpha)
        return _Layer(fine, mapper.model.meshes[0].window, parts, True)
    mesh, surfaces = mapper.on_fitted_cells(alpha, [variable])
    return _Layer(mesh.grid, mesh.window, [(0, 0, images(mesh, surfaces[variable]))])


def _parts(
    mapper: Mapper, grid: Grid, variable: str, alpha: float
) -> Iterator[tuple[int, int, Array]]:
    """Each distant part's images, with its first row and column on a grid of the same cells."""
    for plot, mesh in enumerate(mapper.model.meshes):
        column, row = np.ravel(grid.to_cells(np.array([[mesh.grid.left, mesh.grid.top]])))
        pixels = mapper.pixels(mesh, mapper.on_plot(plot, alpha, [variable]))
        yield round(row), round(column), images(mesh, pixels[variable])


def intensity_in_pieces(fitted: Estimate, window: Window | None) -> tuple[Mesh, Array, Notes]:
    """Where a simulation needs it: in the unit of length of the fitted clustering."""
    mapper, wanted = IntensityMapper.of(fitted), ["intensity"]
    if window is not None:
        place = target(mapper, None, in_fitted_unit(mapper.home.window, window), None)
        mesh, surfaces = place.whole(0.05, wanted)
        require_intensity(mesh, surfaces["intensity"], "Fit with covariates that reach there")
        return mesh, surfaces["intensity"], place.notes()
    if mapper.is_mosaic:
        return mapper.home, mapper.on_fitted_cells(0.05, wanted)[1]["intensity"], ()
    return mapper.home, mapper.on_plot(fitted.the_plot, 0.05, wanted)["intensity"], ()
