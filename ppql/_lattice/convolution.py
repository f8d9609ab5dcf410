"""The quickest exact way to convolve with a given kernel."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

from ppql._base.types import Array
from ppql._lattice.fourier import Lags, Torus
from ppql._lattice.lattice import Lattice

# Beyond this many rows and columns together, the FFT beats even a separable product.
_SMALL = 700


def convolution(lattice: Lattice, lags: Lags) -> Callable[[Array], Array]:
    """A function of rows of cell values, which keeps their precision."""
    kernel, peak = lags.even, lags.even[0, 0]
    if not kernel.any():
        return np.zeros_like
    gap = np.outer(kernel[:, 0], kernel[0]) - peak * kernel
    is_product = lags.odd is None and np.abs(gap).max() < 1e-13 * peak**2
    if is_product and sum(lattice.shape) <= _SMALL:
        down, across = map(_toeplitz, (kernel[:, 0] / peak, kernel[0]), lattice.shape)
        return partial(_separable, lattice, down, across)
    torus = Torus(lattice, (kernel.shape[0] - 1, kernel.shape[1] - 1))
    spectrum = torus.spectrum(lags)
    return partial(_by_fft, torus, {8: spectrum, 4: spectrum.astype(np.float32)})


def _by_fft(torus: Torus, spectra: dict[int, Array], values: Array) -> Array:
    return torus.convolve(spectra[values.itemsize], values)


def _toeplitz(lags: Array, size: int) -> Array:
    return linalg.toeplitz(np.append(lags, np.zeros(size - len(lags))))


def _separable(lattice: Lattice, down: Array, across: Array, values: Array) -> Array:
    """A Gaussian kernel acts along rows and columns in turn."""
    down, across = (part.astype(values.dtype, copy=False) for part in (down, across))
    return lattice.gather(down @ lattice.scatter(values) @ across)
