"""How a raster's pixels lie in the window's CRS."""

from dataclasses import dataclass

import numpy as np
from affine import Affine

from ppql._base.types import Array
from ppql._data import crs as crs_
from ppql._data import placing
from ppql._data.raster import Raster, apply
from ppql._data.window_data import WindowData

# A map that is off by less than this share of a pixel, anywhere in the window, counts as exact.
SLACK = 1e-3


@dataclass(frozen=True, eq=False)
class Registration:
    """``affine`` takes map coordinates to (column, row), exactly or as a local approximation."""

    raster: Raster
    window: WindowData
    affine: Affine
    is_exact: bool

    def to_pixels(self, xy: Array) -> tuple[Array, Array]:
        if self.is_exact:
            return apply(self.affine, xy[:, 0], xy[:, 1])
        return _reprojected(self.raster, self.window, xy)

    @property
    def is_north_up(self) -> bool:
        minx, miny, maxx, maxy = self.window.bounds
        skew = max(abs(self.affine.b) * (maxy - miny), abs(self.affine.d) * (maxx - minx))
        return self.is_exact and skew <= SLACK

    @property
    def corner(self) -> tuple[float, float]:
        """A corner of a pixel near the window."""
        column, row = apply(self.affine, *self.window.bounds[:2])
        if crs_.same(self.raster.crs, self.window.crs):
            x, y = apply(self.raster.transform, np.round(column), np.round(row))
        else:
            x, y = apply(~self.affine, np.round(column), np.round(row))
        return float(x), float(y)

    @property
    def pixel_size(self) -> tuple[float, float]:
        """A pixel's sides in the window's units, the one nearer to east–west first."""
        inverse = ~self.affine
        sides = np.hypot(inverse.a, inverse.d), np.hypot(inverse.b, inverse.e)
        dx, dy = (_rounded(side, 1e-8 if self.is_north_up else 1e-3) for side in sides)
        return (dx, dy) if abs(inverse.a) >= abs(inverse.d) else (dy, dx)


def _rounded(side: float, slack: float) -> float:
    """A round size, if the side is one but for errors of arithmetic or projection."""
    short = float(f"{side:.4g}")
    return short if abs(short / side - 1) <= slack else float(side)


def register(raster: Raster, window: WindowData) -> Registration:
    """Place a raster, which must meet the window.

    A change of datum or unit is affine to within rounding, so such a raster keeps its own grid.
    """
    minx, miny, maxx, maxy = window.bounds
    lattice = np.array([(u, v) for u in (-1, 0, 1) for v in (-1, 0, 1)])
    middle, half = (
        np.array([minx + maxx, miny + maxy]) / 2,
        np.array([maxx - minx, maxy - miny]) / 2,
    )
    pixels = np.column_stack(_reprojected(raster, window, middle + lattice * half))
    rows, columns = raster.shape
    reached = crs_.bounds_of(pixels)
    if not np.isfinite(pixels).all() or not crs_.overlap(reached, (0, 0, columns, rows)):
        raise placing.miss(raster.subject, raster.bounds, raster.crs, window)
    if crs_.same(raster.crs, window.crs):
        return Registration(raster, window, ~raster.transform, True)
    slopes = lattice.T @ pixels / 6
    error = np.abs(pixels - pixels.mean(axis=0) - lattice @ slopes).max()
    (a, d), (b, e) = slopes / half[:, None]
    c, f = pixels.mean(axis=0) - middle @ [[a, d], [b, e]]
    return Registration(raster, window, Affine(a, b, c, d, e, f), bool(error <= SLACK))


def _reprojected(raster: Raster, window: WindowData, xy: Array) -> tuple[Array, Array]:
    x, y = crs_.move(xy, window.crs, raster.crs).T
    with np.errstate(invalid="ignore"):
        if raster.crs is not None and raster.crs.is_geographic:
            middle = (raster.bounds[0] + raster.bounds[2]) / 2
            x = x - 360 * np.round((x - middle) / 360)
        return apply(~raster.transform, x, y)
