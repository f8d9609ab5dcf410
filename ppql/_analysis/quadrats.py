"""Images on quadrats that suit a distance, whatever the fit's cells, and sums over their pairs.

A shift joins a plot's opposite edges. It keeps a species' clustering, and breaks all other ties.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from ppql._base.types import Array
from ppql._design.mesh import PlotPoints, Region
from ppql._design.model_frame import ModelFrame

# A weight for pairs that lie so far apart to the east and north.
Profile = Callable[[Array, Array], Array]
# A kernel is averaged over so many places along a cell's side.
_SPLITS = 5
# A shift must leave this share of the overlap that there is without one.
_LEAST_OVERLAP = 0.4


def side_of(model: ModelFrame) -> float:
    """That of a square as large as the largest plot."""
    return float(np.sqrt(max(region.area.sum() for region in model.regions)))


class Quadrats:
    """A region's cells, split or merged to about this ``side``, but to no more than ``most``."""

    def __init__(self, region: Region, side: float, most: int) -> None:
        grid = region.grid
        side = max(side, np.sqrt(grid.size * grid.dx * grid.dy / most))
        self._fine = fine = region.split(side, 4 * max(most, grid.size))
        down, across = (max(1, int(side / step + 1e-6)) for step in (fine.grid.dy, fine.grid.dx))
        self.dx, self.dy = across * fine.grid.dx, down * fine.grid.dy
        self.shape = -(-fine.grid.rows // down), -(-fine.grid.columns // across)
        row, column = np.divmod(fine.cells, fine.grid.columns)
        self._quadrat, self._region = row // down * self.shape[1] + column // across, region

    def _image(self, quadrat: Array, values: Array | None) -> Array:
        return np.bincount(quadrat, values, self.shape[0] * self.shape[1]).reshape(self.shape) * 1.0

    def spread(self, totals: Array) -> Array:
        """The image of totals over the region's rows."""
        return self._image(self._quadrat, self._fine.spread(totals))

    def means(self, image: Array) -> Array:
        """An image's mean in each of the region's rows, which is the transpose of `spread`."""
        fine, rows = self._fine, np.arange(len(self._region.cells))
        parts = image.ravel()[self._quadrat][fine.grouping.place] * fine.share
        return np.bincount(rows[fine.parent], parts, len(rows))

    def of_points(self, points: PlotPoints, *values: Array | None) -> list[Array]:
        """An image for each of some values at the points."""
        quadrat = self._quadrat[self._fine.cell_of(points)]
        return [self._image(quadrat, weights) for weights in values]

    @cached_property
    def area(self) -> Array:
        return self.spread(self._region.area)

    def kernel(self, profile: Profile, reach: float) -> Array:
        """The profile's mean between two quadrats, at each lag about the middle."""
        steps = zip((self.dy, self.dx), self.shape, strict=True)
        lags = [(step, min(int(np.ceil(reach / step)), size - 1) + 1) for step, size in steps]
        north, east = (np.arange(-n * _SPLITS, n * _SPLITS + 1) * d / _SPLITS for d, n in lags)
        fine = np.asarray(profile(east[None], north[:, None]), float)
        fine = ndimage.uniform_filter(ndimage.uniform_filter(fine, _SPLITS), _SPLITS)
        return fine[_SPLITS:-_SPLITS:_SPLITS, _SPLITS:-_SPLITS:_SPLITS].clip(0)

    def convolved(self, images: Array, kernel: Array) -> Array:
        """Nothing wraps round."""
        (down, across), (rows, columns) = np.array(kernel.shape) // 2, self.shape
        sizes = np.maximum((rows + down, columns + across), kernel.shape)
        shape = [fft.next_fast_len(int(size), True) for size in sizes]
        whole = fft.irfft2(fft.rfft2(images, shape) * fft.rfft2(kernel, shape), shape)
        return whole[..., down : down + rows, across : across + columns]

    def transform(self, images: Array) -> Array:
        return fft.rfft2(np.asarray(images, np.float32))

    @cached_property
    def shift_scales(self) -> Array:
        """For each shift, what gives its sum the variance of a whole overlap; or zero."""
        filled = self.transform(self.area / self.area.max())
        overlap = fft.irfft2(np.abs(filled) ** 2, self.shape).ravel()
        share = overlap / overlap[0]
        return np.where(share >= _LEAST_OVERLAP, 1 / np.sqrt(share.clip(_LEAST_OVERLAP)), 0)

    def shifted_sums(self, still: Array, moved: Array) -> Array:
        """Σ still × moved at every shift, from their transforms. The first is no shift."""
        whole = fft.irfft2(still.conj() * moved, self.shape, overwrite_x=True)
        return whole.reshape(*whole.shape[:-2], -1) * self.shift_scales

    def moments(self, sums: Array) -> Array:
        """Two rows: the variance and third moment of sums over the shifts. Those of plots add."""
        count, squares = np.count_nonzero(self.shift_scales), sums * sums
        return np.array([squares.sum(axis=-1), np.vecdot(squares, sums)]) / count


def quadrats_of(model: ModelFrame, side: float, most: int) -> list[Quadrats]:
    return [Quadrats(region, side, most) for region in model.regions]
