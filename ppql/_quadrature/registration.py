"""How a raster's pixels lie in the window's CRS."""

from dataclasses import dataclass

import numpy as np
from affine import Affine

from ppql._base.types import Array
from ppql._crs import crs as crs_
from ppql._crs import seams
from ppql._crs.outline import spots
from ppql._patterns import placing
from ppql._patterns.window_data import WindowData
from ppql._rasters.raster import Raster, apply

# A map that is off by less than this share of a pixel, anywhere in the window, counts as exact.
SLACK = 1e-3
# One that is off by more than this share of the window says nothing of the pixels' size.
_MOST_BEND = 0.05
_LATTICE = np.mgrid[-1:1:5j, -1:1:5j].reshape(2, -1).T


@dataclass(frozen=True, eq=False)
class Registration:
    """``affine`` takes map coordinates to (column, row), exactly or as a local approximation.

    Where the pixels bend and turn over the window, it has only their typical size.
    """

    raster: Raster
    window: WindowData
    affine: Affine
    is_exact: bool

    def to_pixels(self, xy: Array) -> tuple[Array, Array]:
        if self.is_exact:
            return apply(self.affine, xy[:, 0], xy[:, 1])
        return _pixels(self.raster, crs_.move(xy, self.window.crs, self.raster.crs))

    @property
    def period(self) -> int | None:
        """The number of columns after which a raster of the whole globe repeats."""
        a, b, _, d = self.raster.transform[:4]
        if self.is_exact or b or d or not (self.raster.crs and self.raster.crs.is_geographic):
            return None
        columns = round(360 / abs(a))
        is_global = abs(columns - 360 / abs(a)) < 0.01 and columns <= self.raster.shape[1]
        return columns if is_global else None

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
    middle = np.array([minx + maxx, miny + maxy]) / 2
    half = np.array([maxx - minx, maxy - miny]) / 2
    located = crs_.move(middle + _LATTICE * half, window.crs, raster.crs)
    centre = located[len(located) // 2, 0]
    pixels = np.column_stack(_pixels(raster, located, centre))
    if crs_.same(raster.crs, window.crs):
        _require_met(raster, window, pixels)
        return Registration(raster, window, ~raster.transform, True)
    if not np.isfinite(pixels).all():
        return _bent(raster, window)
    # The map is fitted at nine of the locations, and tried at all.
    nine = (_LATTICE % 1 == 0).all(axis=1)
    mean, slopes = pixels[nine].mean(axis=0), _LATTICE[nine].T @ pixels[nine] / 6
    errors = np.abs(pixels - mean - _LATTICE @ slopes).max(axis=0)
    is_wide = (
        raster.crs and raster.crs.is_geographic and np.ptp(seams.near(located[:, 0], centre)) > 180
    )
    if is_wide or (errors > _MOST_BEND * np.ptp(pixels, axis=0)).any():
        return _bent(raster, window)
    wrapped = np.column_stack(_pixels(raster, located))
    _require_met(raster, window, pixels, wrapped)
    (a, d), (b, e) = slopes / half[:, None]
    c, f = mean - middle @ [[a, d], [b, e]]
    is_exact = errors.max() <= SLACK and np.allclose(pixels, wrapped, 0, SLACK)
    return Registration(raster, window, Affine(a, b, c, d, e, f), bool(is_exact))


def _bent(raster: Raster, window: WindowData) -> Registration:
    """With square pixels of the median area, taken where the raster and the window meet."""
    xy, step = spots(window.geometry), 1e-5 * np.sqrt(window.area)
    here, east, north = (
        np.array(_pixels(raster, crs_.move(xy + step * shift, window.crs, raster.crs)))
        for shift in np.eye(3, 2, -1)
    )
    with np.errstate(invalid="ignore"):
        (a, d), (b, e) = (east - here) / step, (north - here) / step
        density = np.abs(a * e - b * d)
    known = np.isfinite(density) & (density > 0)
    _require_met(raster, window, here.T[known])
    within = known & ((here.T >= 0) & (raster.shape[::-1] >= here.T)).all(axis=1)
    typical = np.median(density[within if within.any() else known])
    side = float(f"{typical**-0.5:.3g}")
    return Registration(raster, window, Affine.scale(1 / side), False)


def _require_met(raster: Raster, window: WindowData, *reached: Array) -> None:
    whole = 0, 0, raster.shape[1], raster.shape[0]
    if not any(len(pixels) and crs_.overlap(crs_.bounds_of(pixels), whole) for pixels in reached):
        raise placing.miss(raster.subject, raster.bounds, raster.crs, window)


def _pixels(raster: Raster, xy: Array, centre: float | None = None) -> tuple[Array, Array]:
    """Columns and rows. Longitudes are the raster's own, or else run on about ``centre``."""
    x, y = xy.T
    if raster.crs is not None and raster.crs.is_geographic:
        middle = (raster.bounds[0] + raster.bounds[2]) / 2
        x = seams.near(x, middle if centre is None else float(seams.near(np.array(centre), middle)))
    with np.errstate(invalid="ignore"):
        return apply(~raster.transform, x, y)
