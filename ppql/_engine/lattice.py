"""Where cells sit on a regular grid.

A periodogram is averaged in bands. A band is a rectangle of frequencies along rows and columns,
about half an octave wide in each. Each comes twice: the two frequencies of one sign, and of
opposite signs.

The margin is the same in cells at every level, so the coarse levels reach far beyond the lattice.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple, Protocol

import joblib
import numpy as np
from scipy import fft, ndimage

from ppql._base.types import Array


@dataclass(frozen=True, eq=False)
class Lattice:
    """Some of the cells of a rectangle of ``shape`` = (rows, columns), by rising flat index."""

    shape: tuple[int, int]
    dx: float
    dy: float
    index: Array

    @property
    def size(self) -> int:
        return len(self.index)

    @property
    def is_full(self) -> bool:
        return self.size == self.shape[0] * self.shape[1]

    def scatter(self, values: Array) -> Array:
        """Images, zero off the cells, of values whose last axis runs over the cells."""
        stack = values.shape[:-1]
        if self.is_full:
            return values.reshape(*stack, *self.shape)
        padded = np.concatenate([values, np.zeros((*stack, 1), values.dtype)], axis=-1)
        return padded.take(self._source, axis=-1, mode="clip")

    @cached_property
    def _source(self) -> Array:
        """The cell at each place, or one past the last. Taking is far quicker than putting."""
        source = np.full(self.shape, self.size)
        source.flat[self.index] = np.arange(self.size)
        return source

    def batches(self, images: Array) -> Iterator[slice]:
        step = max(1, _BATCH // (self.shape[0] * self.shape[1] * images.itemsize))
        return (slice(start, start + step) for start in range(0, len(images), step))

    def gather(self, images: Array) -> Array:
        """The values at the cells."""
        flat = images.reshape(*images.shape[:-2], self.shape[0] * self.shape[1])
        return flat if self.is_full else flat.take(self.index, axis=-1, mode="clip")


class Spacing(Protocol):
    """What a lattice needs of a grid, which also has a place on the map."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def dx(self) -> float: ...
    @property
    def dy(self) -> float: ...


def lattice_of(grid: Spacing, cells: Array) -> Lattice:
    return Lattice(grid.shape, grid.dx, grid.dy, cells)


# Below this many entries, threads cost more than they save.
_THREADED = 200_000
# Images are transformed this many bytes at a time, which bounds memory and suits the cache.
_BATCH = 500_000
_SIGNS = np.array([[1.0, -1.0], [1.0, 1.0]])


@cache
def _cores() -> int:
    return joblib.cpu_count()


def workers_for(entries: int) -> int:
    return _cores() if entries >= _THREADED else 1


class Lags(NamedTuple):
    """A function of the lag that is the same at h and −h, given at lags from zero.

    It is ``even`` + ``odd`` where the lags in rows and columns have one sign, and ``even`` −
    ``odd`` where they differ. Without ``odd`` it is the same in all four quadrants.
    """

    even: Array
    odd: Array | None = None


class Torus:
    """A lattice padded so that lags up to ``reach`` = (rows, columns) do not wrap around."""

    def __init__(self, lattice: Lattice, reach: tuple[int, int]) -> None:
        self.lattice, self.reach = lattice, reach
        rows, columns = (
            fft.next_fast_len(max(size + lag, 2 * lag + 1), real=True)
            for size, lag in zip(lattice.shape, reach, strict=True)
        )
        self.shape = rows, columns
        self._workers = workers_for(rows * columns)

    def forward(self, values: Array) -> Array:
        """Spectra of cell values."""
        return self._spectra(self.lattice.scatter(values))

    def back(self, spectra: Array) -> Array:
        """Cell values from spectra, which are overwritten."""
        return self.lattice.gather(self._images(spectra))

    def convolve(self, spectrum: Array, images: Array) -> Array:
        """Images of the lattice, convolved with the kernel of that spectrum."""
        product = self._spectra(images)
        product *= spectrum
        return self._images(product)

    def _spectra(self, images: Array) -> Array:
        """The rows of padding are never transformed."""
        along_rows = fft.rfft(images, self.shape[1], axis=-1, workers=self._workers)
        return fft.fft(along_rows, self.shape[0], -2, overwrite_x=True, workers=self._workers)

    def _images(self, spectra: Array) -> Array:
        rows, columns = self.lattice.shape
        kept = fft.ifft(spectra, axis=-2, overwrite_x=True, workers=self._workers)[..., :rows, :]
        return fft.irfft(kept, self.shape[1], axis=-1, workers=self._workers)[..., :columns]

    def spectrum(self, lags: Lags) -> Array:
        """The real spectrum of a kernel given at lags from 0, up to ``reach`` at most."""
        down = lags.even.shape[-2] - 1
        # The lags above mirror those below, so the transforms of the rows are Hermitian.
        half = np.zeros(
            (*lags.even.shape[:-2], self.shape[0] // 2 + 1, self.shape[1] // 2 + 1), complex
        )
        right = fft.rfft(lags.even, self.shape[1], workers=self._workers).real
        half.real[..., : down + 1, :] = 2 * right - lags.even[..., :1]
        if lags.odd is not None:
            half.imag[..., 1 : down + 1, :] = 2 * fft.rfft(lags.odd[..., 1:, :], self.shape[1]).imag
        return fft.hfft(half, self.shape[0], -2, workers=self._workers)

    def power(self, first: Array, second: Array | None = None) -> Array:
        """The spectrum of the correlation of two fields, or of one with itself."""
        a = self.forward(first)
        if second is None:
            return np.abs(a) ** 2
        return np.ascontiguousarray((a * self.forward(second).conj()).real)

    def lag_sums(self, power: Array) -> Array:
        """The correlation with this spectrum, summed over each lag's signs: even part, then odd.

        Their products with those of a kernel add up to the sum of both over all lags.
        """
        down, across = self.reach
        half = fft.ihfft(power, axis=-2, workers=self._workers)[..., : down + 1, :]
        lags = fft.irfft(half, self.shape[1], workers=self._workers)
        lags[..., 1:, :] *= 2
        same, opposite = lags[..., 1 : across + 1], lags[..., : -across - 1 : -1]
        sums = np.zeros((2, *lags.shape[:-1], across + 1), lags.dtype)
        sums[0, ..., 0] = lags[..., 0]
        np.add(same, opposite, out=sums[0, ..., 1:])
        np.subtract(same[..., 1:, :], opposite[..., 1:, :], out=sums[1, ..., 1:, 1:])
        return sums


def reach_of(lattice: Lattice, distance: float) -> tuple[int, int]:
    """The largest lag, in rows and in columns, at which cell centres are within ``distance``."""
    rows, columns = (
        int(min(size - 1, distance / step + 1e-9))
        for size, step in zip(lattice.shape, (lattice.dy, lattice.dx), strict=True)
    )
    return rows, columns


def lag_distances(reach: tuple[int, int], dx: float, dy: float) -> Array:
    """The distance between cell centres at each lag from 0 to ``reach``."""
    return np.hypot(dy * np.arange(reach[0] + 1)[:, None], dx * np.arange(reach[1] + 1))


class Bands:
    """The bands of a lattice; or, on a coarser lattice, the same bands of the one it is ``of``."""

    def __init__(self, lattice: Lattice, of: Lattice | None = None) -> None:
        source = of or lattice
        self.lattice = lattice
        self.torus = Torus(lattice, (lattice.shape[0] - 1, lattice.shape[1] - 1))
        blocks = round(lattice.dy / source.dy), round(lattice.dx / source.dx)
        axes = list(zip(source.shape, lattice.shape, blocks, strict=True))
        self.waves = _waves(*axes[0]), _waves(*axes[1])
        rows, columns = self.torus.shape
        self._windows = _windows(*axes[0], rows, False), _windows(*axes[1], columns, True)
        down, across = (_edges(size) for size in source.shape)
        south = (down[1:] + down[:-1]) / (2 * source.dy)
        east = (across[1:] + across[:-1]) / (2 * source.dx)
        # Each band's share of all frequencies, and its middle as east + i·north, in radians.
        self.share = np.tile(np.outer(np.diff(down), np.diff(across)).ravel(), 2) / (2 * np.pi**2)
        self.frequency = np.array([east - 1j * south[:, None], east + 1j * south[:, None]]).ravel()

    def periodogram(self, power: Array) -> Array:
        """Band means of spectra from `Torus.power`."""
        down, across = (windows.astype(power.dtype, copy=False) for windows in self._windows)
        return both_signs(down @ power[..., None, :, :] @ across.mT)


def both_signs(parts: Array) -> Array:
    """Means in all bands, from the last three axes: even and odd part, row and column."""
    *stack, _, rows, columns = parts.shape
    return (_SIGNS @ parts.reshape(*stack, 2, rows * columns)).reshape(*stack, 2 * rows * columns)


@lru_cache(maxsize=64)
def _edges(size: int) -> Array:
    """In radians a cell. The lowest band ends at about half a cycle across the lattice."""
    steps = np.pi * 2.0 ** (-np.arange(int(2 * np.log2(max(size / 1.5, 1))) + 1) / 2)
    return np.concatenate([[0, steps[-1] / 2], steps[::-1]]) if size > 1 else np.array([0, np.pi])


@lru_cache(maxsize=64)
def _waves(size: int, lags: int, block: int) -> Array:
    """Each band's mean cosine and sine at each lag, in blocks of so many cells.

    The highest band that the blocks can show stands in for all those above it.
    """
    edges = _edges(size) * block
    high = np.minimum(edges[1:], np.pi)[:, None]
    low = np.minimum(edges[:-1], np.pi / np.sqrt(2))[:, None]
    lag = np.arange(lags)
    waves = np.exp(0.5j * (low + high) * lag) * np.sinc((high - low) * lag / (2 * np.pi))
    return np.array([waves.real, waves.imag])


@lru_cache(maxsize=64)
def _windows(size: int, lags: int, block: int, period: int, is_half: bool) -> Array:
    """What `_waves` makes of each frequency of a torus, or of those that a real transform keeps."""
    waves = _waves(size, lags, block) * np.where(np.arange(lags) > 0, 2, 1)
    cosines, sines = fft.ifft(waves, period)
    if not is_half:
        return np.array([cosines.real, sines.imag])
    kept = np.arange(period // 2 + 1)
    return np.array([cosines.real, -sines.imag])[..., kept] * np.where(2 * kept % period, 2, 1)


MARGIN = 8


def depth(shape: tuple[int, int]) -> int:
    """The levels up to that at which one cell holds the lattice."""
    return 1 + int(np.ceil(np.log2(max(shape))))


def inner(images: Array) -> Array:
    """Without the margin."""
    return images[..., MARGIN:-MARGIN, MARGIN:-MARGIN]


def coarser(image: Array) -> Array:
    """The sums at the next level."""
    padded = np.pad(image, [(MARGIN, MARGIN + size % 2) for size in image.shape])
    rows = padded[::2] + padded[1::2]
    return rows[:, ::2] + rows[:, 1::2]


def finer(image: Array, shape: tuple[int, ...]) -> Array:
    """The values at the level before, which has this shape, by bilinear interpolation."""
    for axis, size in enumerate(shape):
        doubled = np.repeat(image, 2, axis).swapaxes(0, axis)[MARGIN - 1 : MARGIN + size + 1]
        image = ((doubled[:-2] + doubled[2:] + 2 * doubled[1:-1]) / 4).swapaxes(0, axis)
    return image


def sample(
    images: Callable[[int], Array], shape: tuple[int, int], row: Array, column: Array, far: Array
) -> Array:
    """At fractional rows and columns, from the finest level that reaches each; or else ``far``.

    A level's ``images`` are stacked along the first axis, and are asked for only if needed.
    """
    result = np.repeat(far[:, None], len(row), axis=1)
    beyond = np.maximum(np.maximum(-row, row - shape[0]), np.maximum(-column, column - shape[1]))
    with np.errstate(invalid="ignore"):
        levels = np.ceil(np.log2(np.maximum(beyond / (MARGIN - 1), 1)))
    for level in range(depth(shape)):
        if (is_own := levels == level).any():
            where = np.array([row[is_own], column[is_own]]) / 2**level + MARGIN - 0.5
            for values, image in zip(result, images(level), strict=True):
                values[is_own] = ndimage.map_coordinates(image, where.round(9), order=1)
    return result
