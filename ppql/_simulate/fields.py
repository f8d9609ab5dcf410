"""Stationary Gaussian fields on a grid, by circulant embedding."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from ppql._base.limits import CELLS
from ppql._base.types import Array

# Negative eigenvalues are set to zero once they hold less than this share of the variance.
_TOLERANCE = 1e-3
_PADDINGS = 1, 2, 4, 8


class GaussianField:
    """``covariance`` gives the covariance at each lag from zero to a reach of (rows, columns)."""

    def __init__(
        self, shape: tuple[int, int], covariance: Callable[[tuple[int, int]], Array]
    ) -> None:
        self._shape = shape
        for padding in _PADDINGS:
            reach = tuple(fft.next_fast_len(padding * size, real=True) for size in shape)
            spectrum = fft.dctn(covariance((reach[0], reach[1])), type=1)
            is_definite = -spectrum[spectrum < 0].sum() <= _TOLERANCE * spectrum.sum()
            if is_definite or 16 * spectrum.size > CELLS.most:
                break
        whole = np.vstack([spectrum, spectrum[-2:0:-1]])
        self._root = np.sqrt(np.maximum(whole, 0))
        self._torus = 2 * reach[0], 2 * reach[1]
        self.variance = float(fft.irfft2(self._root**2, self._torus)[0, 0])

    def draw(self, rng: np.random.Generator) -> Array:
        field = fft.irfft2(self._root * fft.rfft2(rng.normal(size=self._torus)), self._torus)
        return field[: self._shape[0], : self._shape[1]].copy()
