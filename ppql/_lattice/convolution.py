"""The quickest exact way to convolve with a given kernel."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from ppql._base.types import Array
from ppql._lattice.fourier import Lags, Torus
from ppql._lattice.kernel import NEGLIGIBLE
from ppql._lattice.lattice import Lattice

# Beyond this many rows and columns, summed over a kernel's separable terms, the FFT is quicker.
_SMALL = 750


def convolution(lattice: Lattice, lags: Lags) -> Callable[[Array], Array]:
    """A function of rows of cell values, which keeps their precision."""
    kernel = lags.even
    if not kernel.any():
        return np.zeros_like
    if lags.odd is None and (terms := _terms(kernel, _SMALL // sum(lattice.shape))):
        down, across = map(_toeplitz, terms, lattice.shape)
        # Laid side by side like this, all the terms take two matrix products.
        down, across = down.reshape(len(down), -1), across.swapaxes(1, 2).reshape(len(across), -1)
        return partial(_separable, lattice, _in_both_precisions(down), _in_both_precisions(across))
    torus = Torus(lattice, (kernel.shape[0] - 1, kernel.shape[1] - 1))
    return partial(_by_fft, torus, _in_both_precisions(torus.spectrum(lags)))


def _in_both_precisions(values: Array) -> dict[int, Array]:
    return {8: values, 4: values.astype(np.float32)}


def _by_fft(torus: Torus, spectra: dict[int, Array], values: Array) -> Array:
    return torus.convolve(spectra[values.itemsize], values)


def _terms(kernel: Array, most: int) -> tuple[Array, Array] | None:
    """Columns whose outer products add up to the kernel: one pair for each round Gaussian."""
    rest, peak, down, across = kernel, np.abs(kernel).max(), [], []
    for _ in range(most):
        row, column = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        down.append(rest[:, column] / rest[row, column])
        across.append(rest[row])
        rest = rest - np.outer(down[-1], across[-1])
        if np.abs(rest).max() < NEGLIGIBLE * peak:
            return np.transpose(down), np.transpose(across)
    return None


def _toeplitz(lags: Array, size: int) -> Array:
    """A matrix for each column of ``lags``, along the last axis."""
    padded = np.zeros((size, lags.shape[1]))
    padded[: len(lags)] = lags
    return padded.take(_gaps(size), axis=0)


@lru_cache(maxsize=16)
def _gaps(size: int) -> Array:
    return np.abs(np.arange(size)[:, None] - np.arange(size))


def _separable(
    lattice: Lattice, down: dict[int, Array], across: dict[int, Array], values: Array
) -> Array:
    """Each term acts along rows and columns in turn."""
    left, right = down[values.itemsize], across[values.itemsize]
    halfway = lattice.scatter(values) @ right
    return lattice.gather(left @ halfway.reshape(*values.shape[:-1], left.shape[1], len(right)))
