"""An approximate inverse of I + G, for conjugate gradients.

With mirrors at the lattice's edges and one mean in every cell, cosines are the eigenvectors. That
needs no padding, and is nearer the truth at the edges than a torus is.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from ppql._base.types import Array
from ppql._lattice.fourier import workers_for
from ppql._lattice.lattice import Lattice

# Up to this many multiplications a cell, products with some cosines beat the fast transform.
_SHORT = 120
_LONGEST_MATRIX = 2000
_SLIGHT = 0.25
# Over a wider range, single precision could round the least of the inverse to below zero.
_RANGE = 1e5


class Preconditioner:
    """``spectrum`` is from `cosine_spectrum`. Works in single precision."""

    def __init__(self, lattice: Lattice, spectrum: Array, mean: Array, dispersion: float) -> None:
        self._lattice, dispersion, typical = lattice, float(dispersion), float(mean.mean())
        added = np.multiply(spectrum, typical, dtype=np.float32)
        self._inverse = 1 / np.minimum(dispersion + added, _RANGE * dispersion)
        self._plain = float(self._inverse.max())
        # Above these frequencies the clustering adds next to the same to all.
        matters = self._inverse * (1 + _SLIGHT) <= self._plain
        low, slow = (1 + np.flatnonzero(matters.any(axis)).max(initial=0) for axis in (1, 0))
        self._short = None
        if low * (1 + slow / lattice.shape[0]) <= _SHORT and max(lattice.shape) <= _LONGEST_MATRIX:
            down, across = map(_cosines, lattice.shape)
            self._short = down[:low], across[:slow], self._inverse[:low, :slow] - self._plain
        # Fine detail needs no allowance for a cell's own mean, and broad patches a full one.
        fine, broad = (
            (dispersion + typical * c) / (dispersion + mean * c)
            for c in (float(spectrum.min()), float(spectrum.max()))
        )
        # An all but empty cell, such as a sliver, needs only the inverse's diagonal undone.
        most = 2 / (dispersion * self._inverse.mean())
        self._scale = np.sqrt(np.minimum(np.sqrt(fine * broad, dtype=np.float32), most))

    def __call__(self, values: Array) -> Array:
        images = self._lattice.scatter(np.multiply(values, self._scale, dtype=np.float32))
        if self._short:
            down, across, change = self._short
            broad = down.T @ ((down @ images @ across.T) * change) @ across
            images *= self._plain
            images += broad
        else:
            # Threads pay on the lattices where they do for the FFT, which is padded.
            workers = workers_for(4 * self._lattice.size)
            options = {"axes": (-2, -1), "overwrite_x": True, "workers": workers}
            images = fft.dctn(images, **options)
            images *= self._inverse
            images = fft.idctn(images, **options)
        return np.multiply(self._lattice.gather(images), self._scale, dtype=values.dtype)


def cosine_spectrum(lattice: Lattice, kernel: Array) -> Array:
    """The variance of each product of cosines, for a C with this kernel at lags from zero."""
    return np.maximum(along_first(along_first(kernel, lattice.shape[0]), lattice.shape[1]), 0)


def along_first(kernel: Array, size: int) -> Array:
    """The variance of each cosine along the first axis, which then becomes the last.

    The kernel's plain transform would ring wherever it reaches across the whole lattice.
    """
    lags = np.zeros((kernel.shape[1], size + 1))
    lags[:, : len(kernel)] = kernel.T
    steps = np.arange(size + 1) / size
    variance = fft.dct(lags * (1 - steps), type=1)[:, :size]
    if size > 1:
        variance[:, 1:] -= fft.dst(lags[:, 1:size], type=1) / (size * np.sin(np.pi * steps[1:-1]))
    return variance


@lru_cache(maxsize=16)
def _cosines(size: int) -> Array:
    return fft.dct(np.eye(size, dtype=np.float32), axis=0, norm="ortho")
