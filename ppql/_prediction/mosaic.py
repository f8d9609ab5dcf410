"""Maps of a whole window whose distant parts were fitted on grids of their own."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import shapely

from ppql._base.limits import DEFAULT_CELLS
from ppql._base.types import Array
from ppql._design.setting import Setting
from ppql._fitting.estimate import Estimate
from ppql._quadrature.choice import coarsened
from ppql._quadrature.clip import locate
from ppql._quadrature.grid import Grid
from ppql._quadrature.mesh import Mesh, lay


def is_mosaic(fitted: Estimate) -> bool:
    return fitted.plot is None and fitted.setting.is_split


def whole_grid(setting: Setting, cap: float) -> Grid:
    """The parts' grid, run on over the whole window and coarsened to ``cap`` cells."""
    first = setting.meshes[0].grid
    bounds = tuple(shapely.total_bounds([mesh.window.geometry for mesh in setting.meshes]))
    return coarsened([bounds], (first.left, first.top), first.dx, first.dy, cap)[0][0]


def whole_mesh(setting: Setting) -> Mesh:
    """Coarse cells over all the parts, with the sources of the covariates but not their values."""
    first = setting.meshes[0]
    parts = shapely.get_parts([mesh.window.geometry for mesh in setting.meshes])
    window = replace(first.window, geometry=shapely.multipolygons(parts))
    mesh = lay(window, window.geometry, whole_grid(setting, DEFAULT_CELLS), {})
    return replace(mesh, sources=first.sources)


def pooled(setting: Setting, surfaces: Mapping[str, Array]) -> tuple[Mesh, dict[str, Array]]:
    """Values over the used cells, averaged by area onto the whole window's."""
    whole = whole_mesh(setting)
    pairs = zip(setting.meshes, setting.used, strict=True)
    cell = locate(
        np.vstack([mesh.centroids[used] for mesh, used in pairs]), whole.grid, whole.cells
    )
    area = np.bincount(cell, setting.area, len(whole.cells))
    area[area == 0] = np.nan
    totals = {n: np.bincount(cell, v * setting.area, len(area)) for n, v in surfaces.items()}
    return whole, {name: total / area for name, total in totals.items()}


def tiles(setting: Setting, values: Array, grid: Grid) -> Iterator[tuple[int, int, Array]]:
    """Each part's image, with its first row and column on a grid of the same cells."""
    for plot, mesh in enumerate(setting.meshes):
        column, row = np.ravel(grid.to_cells(np.array([[mesh.grid.left, mesh.grid.top]])))
        yield round(row), round(column), mesh.grid.image(mesh.cells, setting.on_mesh(plot, values))
