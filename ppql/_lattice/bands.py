"""The mean of a periodogram in bands of frequency, from sums over lags.

A band is a rectangle of frequencies along rows and columns, about half an octave wide in each.
Each comes twice: the two frequencies of one sign, and of opposite signs.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ppql._base.types import Array
from ppql._lattice.fourier import Lags, Torus
from ppql._lattice.lattice import Lattice


class Bands:
    """The bands of a lattice; or, on a coarser lattice, the same bands of the one it is ``of``."""

    def __init__(self, lattice: Lattice, of: Lattice | None = None) -> None:
        own = of or lattice
        self.lattice = lattice
        self.torus = Torus(lattice, (lattice.shape[0] - 1, lattice.shape[1] - 1))
        blocks = round(lattice.dy / own.dy), round(lattice.dx / own.dx)
        self._down, self._across = map(_waves, own.shape, lattice.shape, blocks)
        down, across = (_edges(size) for size in own.shape)
        south, east = (
            (down[1:] + down[:-1]) / (2 * own.dy),
            (across[1:] + across[:-1]) / (2 * own.dx),
        )
        # Each band's share of all frequencies, and its middle as east + i·north, in radians.
        self.share = np.tile(np.outer(np.diff(down), np.diff(across)).ravel(), 2) / (2 * np.pi**2)
        self.frequency = np.array([east - 1j * south[:, None], east + 1j * south[:, None]]).ravel()

    def periodogram(self, power: Array) -> Array:
        """Band means of a spectrum from `Torus.power`."""
        return self._means(*self.torus.lag_sums(power))

    def expected(self, mean: Array, kernels: list[Lags]) -> Array:
        """For each kernel C, the expected periodogram of a field with the covariance M C M."""
        return np.maximum([self._means(*parts) for parts in self._products(mean, kernels)], 0)

    def quadratic(self, values: Array, kernels: list[Lags]) -> Array:
        """xᵀ C x for each kernel."""
        return np.array([even.sum() for even, _ in self._products(values, kernels)])

    def _products(self, values: Array, kernels: list[Lags]) -> Iterator[tuple[Array, Array]]:
        """The even and odd parts of each kernel times the autocorrelation of a field."""
        sums = self.torus.lag_sums(self.torus.power(values))
        for kernel in kernels:
            rows, columns = kernel.even.shape
            even, odd = (part[:rows, :columns] for part in sums)
            if kernel.odd is None:
                yield kernel.even * even, kernel.even * odd
            else:
                yield kernel.even * even + kernel.odd * odd, kernel.even * odd + kernel.odd * even

    def _means(self, even: Array, odd: Array) -> Array:
        rows, columns = even.shape
        cosines, sines = (
            down[:, :rows] @ part @ across[:, :columns].T
            for down, part, across in zip(self._down, (even, odd), self._across, strict=True)
        )
        return np.concatenate([(cosines - sines).ravel(), (cosines + sines).ravel()])


@lru_cache(maxsize=64)
def _edges(size: int) -> Array:
    """In radians a cell. The lowest band ends at about half a cycle across the lattice."""
    steps = np.pi * 2.0 ** (-np.arange(int(2 * np.log2(max(size / 1.5, 1))) + 1) / 2)
    return np.concatenate([[0, steps[-1] / 2], steps[::-1]]) if size > 1 else np.array([0, np.pi])


@lru_cache(maxsize=64)
def _waves(size: int, lags: int, block: int) -> tuple[Array, Array]:
    """Each band's mean cosine and sine at each lag, in blocks of so many cells.

    The highest band that the blocks can show stands in for all those above it.
    """
    edges = _edges(size) * block
    high = np.minimum(edges[1:], np.pi)[:, None]
    low = np.minimum(edges[:-1], np.pi / np.sqrt(2))[:, None]
    lag = np.arange(lags)
    waves = np.exp(0.5j * (low + high) * lag) * np.sinc((high - low) * lag / (2 * np.pi))
    return waves.real.copy(), waves.imag.copy()
