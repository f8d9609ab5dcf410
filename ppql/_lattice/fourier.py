"""Convolution and autocorrelation on a lattice, by zero-padded FFT."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import joblib
import numpy as np
from scipy import fft

from ppql._base.types import Array
from ppql._lattice.lattice import Lattice

# Below this many entries, threads cost more than they save.
_THREADED = 200_000
# Images are transformed this many bytes at a time, which bounds memory and suits the cache.
_BATCH = 500_000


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

    def batches(self, images: Array) -> Iterator[slice]:
        step = max(1, _BATCH // (self.shape[0] * self.shape[1] * images.itemsize))
        return (slice(start, start + step) for start in range(0, len(images), step))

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
