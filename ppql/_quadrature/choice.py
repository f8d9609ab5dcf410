"""Which grid to use."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppql._base.checks import positive
from ppql._base.errors import PpqlError
from ppql._base.limits import CELLS, DEFAULT_CELLS, Limit
from ppql._base.types import CellSize
from ppql._data.covariates import Source
from ppql._data.raster import Raster
from ppql._data.window_data import WindowData
from ppql._quadrature.grid import Grid
from ppql._quadrature.registration import register

_CELLS_WITHOUT_RASTER = 10_000


def cell_sides(cell_size: Any) -> tuple[float, float]:
    sides = list(cell_size) if np.ndim(cell_size) == 1 else [cell_size, cell_size]
    if len(sides) != 2:
        raise PpqlError(f"cell_size must be a number or (dx, dy), not {cell_size!r}.")
    return positive("cell_size", sides[0]), positive("cell_size", sides[1])


def choose_grid(
    window: WindowData,
    sources: Mapping[str, Source],
    cell_size: CellSize | None,
    cap: int = DEFAULT_CELLS,
    limit: Limit = CELLS,
) -> tuple[Grid, str]:
    """The grid, and the reason for it."""
    minx, miny, maxx, maxy = bounds = window.bounds
    width, height = maxx - minx, maxy - miny
    rasters = {n: register(s, window) for n, s in sources.items() if isinstance(s, Raster)}
    if cell_size is not None:
        dx, dy = cell_sides(cell_size)
        limit.check(
            max(1, width / dx) * max(1, height / dy),
            f"A cell_size of {dx:g} × {dy:g} on a window of {width:g} × {height:g} {window.unit}",
            "Raise cell_size, which is in the units of the window's CRS.",
        )
        for name, raster in rasters.items():
            if raster.is_north_up and np.allclose(raster.pixel_size, (dx, dy), 1e-6, 0):
                return Grid.covering(bounds, raster.corner, *raster.pixel_size), f"that of {name}"
        return Grid.covering(bounds, (minx, miny), dx, dy), "from the window's lower left"
    if rasters:
        finest = min(np.prod(raster.pixel_size) for raster in rasters.values())
        tied = [n for n in sorted(rasters) if np.prod(rasters[n].pixel_size) <= 1.01 * finest]
        name = max(tied, key=lambda n: rasters[n].is_north_up)
        raster = rasters[name]
        (dx, dy), corner = raster.pixel_size, raster.corner if raster.is_north_up else (minx, miny)
        reason = f"that of {name}" if raster.is_north_up else f"the pixel size of {name}"
    else:
        side = np.sqrt(window.area / _CELLS_WITHOUT_RASTER)
        dx, dy = (length / max(1, round(length / side)) for length in (width, height))
        corner, reason = (minx, miny), "the default without rasters"
    factor = max(1, int(np.sqrt(width * height / (dx * dy * cap))))
    while (grid := Grid.covering(bounds, corner, dx * factor, dy * factor)).size > cap:
        factor += 1
    coarsened = f", coarsened {factor} times to stay within {cap:,} cells; cell_size overrides this"
    return grid, reason + coarsened * (factor > 1)
