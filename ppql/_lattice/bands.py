"""The mean of a periodogram in bands of frequency, from sums over lags.

A band is a rectangle of frequencies along rows and columns, about half an octave wide in each.
Each comes twice: the two frequencies of one sign, and of opposite signs.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from ppql._base.types import Array
from ppql._lattice.fourier import Torus
from ppql._lattice.lattice import Lattice

_SIGNS = np.array([[1.0, -1.0], [1.0, 1.0]])


class Bands:
    """The bands of a lattice; or, on a coarser lattice, the same bands of the one it is ``of``."""

    def __init__(self, lattice: Lattice, of: Lattice | None = None) -> None:
        own = of or lattice
        self.lattice = lattice
        self.torus = Torus(lattice, (lattice.shape[0] - 1, lattice.shape[1] - 1))
        blocks = round(lattice.dy / own.dy), round(lattice.dx / own.dx)
        axes = list(zip(own.shape, lattice.shape, blocks, strict=True))
        self.waves = _waves(*axes[0]), _waves(*axes[1])
        rows, columns = self.torus.shape
        self._windows = _windows(*axes[0], rows, False), _windows(*axes[1], columns, True)
        down, across = (_edges(size) for size in own.shape)
        south, east = (
            (down[1:] + down[:-1]) / (2 * own.dy),
            (across[1:] + across[:-1]) / (2 * own.dx),
        )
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
