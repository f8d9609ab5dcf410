"""Convolution and autocorrelation on a lattice, by zero-padded FFT."""

from functools import cache

import joblib
import numpy as np
from scipy import fft

from ppql._base.types import Array
from ppql._lattice.lattice import Lattice

# Below this many entries, threads cost more than they save.
_THREADED = 200_000
# Images are transformed this many entries at a time, which bounds memory and suits the cache.
_BATCH = 250_000


@cache
def _cores() -> int:
    return joblib.cpu_count()


def workers_for(entries: int) -> int:
    return _cores() if entries >= _THREADED else 1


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
        """Spectra of cell values. The rows of padding are never transformed."""
        images = self.lattice.scatter(values)
        along_rows = fft.rfft(images, self.shape[1], axis=-1, workers=self._workers)
        return fft.fft(along_rows, self.shape[0], -2, overwrite_x=True, workers=self._workers)

    def convolve(self, spectrum: Array, values: Array) -> Array:
        """Each row of ``values`` convolved with the kernel of that spectrum."""
        step = max(1, _BATCH // (self.shape[0] * self.shape[1]))
        if len(values) > step:
            parts = (values[start : start + step] for start in range(0, len(values), step))
            return np.concatenate([self.convolve(spectrum, part) for part in parts])
        rows, columns = self.lattice.shape
        product = self.forward(values)
        product *= spectrum
        kept = fft.ifft(product, axis=-2, overwrite_x=True, workers=self._workers)[..., :rows, :]
        images = fft.irfft(kept, self.shape[1], axis=-1, workers=self._workers)
        return self.lattice.gather(images[..., :columns])

    def spectrum(self, quadrant: Array) -> Array:
        """The real spectrum of a kernel, even along both axes, given at lags 0 to ``reach``."""
        rows, columns = self._signed_lags()
        kernel = np.zeros(self.shape)
        kernel[np.ix_(rows, columns)] = quadrant[np.ix_(np.abs(rows), np.abs(columns))]
        return fft.rfft2(kernel, workers=self._workers).real.copy()

    def lag_sums(self, power: Array) -> Array:
        """The correlation with this power spectrum, summed over the signs of each lag."""
        correlation = fft.irfft2(power, self.shape, workers=self._workers)
        for reach in self.reach:
            folded = correlation[: reach + 1].copy()
            folded[1:] += correlation[: -reach - 1 : -1]
            correlation = folded.T
        return correlation

    def _signed_lags(self) -> tuple[Array, Array]:
        rows, columns = (np.arange(-reach, reach + 1) for reach in self.reach)
        return rows, columns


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
