"""Whittle's likelihood for a spectrum that is a non-negative sum of known shapes."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ppql._base.types import Array

_MOST_STEPS = 50
# The weights have settled when a step is this many standard errors long.
_SETTLED = 0.01


class Periodogram(NamedTuple):
    """In each band: what was seen, and its degrees of freedom.

    Its expectation is ``poisson`` + weights @ ``shapes``. ``frequency`` is east + i·north,
    and ``place`` is the band's number among all, of which some are left out.
    """

    observed: Array
    freedom: Array
    poisson: Array
    shapes: Array
    frequency: Array
    place: Array

    def expected(self, weights: Array) -> Array:
        return self.poisson + weights @ self.shapes

    def deviance(self, weights: Array) -> float:
        """On the scale of a χ²."""
        ratio = np.maximum(self.observed / self.expected(weights), 1e-12)
        return float(self.freedom @ (ratio - 1 - np.log(ratio)))

    def uncertainty(self, weights: Array, gradients: Array) -> Array:
        """The variance of each row of ``gradients`` @ weights, from the weights above zero."""
        active = weights > 0
        whitened = self.shapes[active] * np.sqrt(self.freedom / 2) / self.expected(weights)
        size = np.linalg.norm(whitened, axis=1)
        spread = np.linalg.lstsq(whitened / size[:, None], (gradients[:, active] / size).T)[0]
        return (spread**2).sum(axis=0)

    def shape_error(self, weights: Array, use: Array) -> float:
        """The variance of the spectrum's relative error about its mean, over the bands in use."""
        use = np.maximum(use[self.place], 0)
        use, relative = use / max(use.sum(), 1e-300), self.shapes / self.expected(weights)
        return float(use @ self.uncertainty(weights, relative.T - relative @ use))


def best_weights(bands: Periodogram, start: Array | None = None) -> Array:
    """Fisher scoring, in which each step is a non-negative least-squares fit."""
    if not len(bands.observed):
        return np.zeros(len(bands.shapes))
    weights = _least_squares(bands, bands.poisson + bands.observed) if start is None else start
    loss = bands.deviance(weights)
    for _ in range(_MOST_STEPS):
        expected = bands.expected(weights)
        step = _least_squares(bands, expected) - weights
        if bands.freedom @ (step @ bands.shapes / expected) ** 2 < 2 * _SETTLED**2:
            break
        for length in 0.5 ** np.arange(12):
            if (trial := bands.deviance(weights + length * step)) < loss:
                break
        weights, loss = weights + length * step, trial
    # A whole step leaves the weights that are not needed at exactly zero.
    return weights + step


def _least_squares(bands: Periodogram, expected: Array) -> Array:
    precision = np.sqrt(bands.freedom) / expected
    columns = bands.shapes * precision
    size = np.maximum(np.linalg.norm(columns, axis=1), 1e-300)
    target = (bands.observed - bands.poisson) * precision
    return optimize.nnls(columns.T / size, target, maxiter=100 * len(size))[0] / size
