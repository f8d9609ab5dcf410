"""Whittle's likelihood for a spectrum that is a non-negative sum of known shapes."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ppql._base.types import Array

_MOST_STEPS = 50
# The weights have settled when a step is this many standard errors long.
_SETTLED = 0.01
_LENGTHS = (0.5 ** np.arange(12)).tolist()


class Periodogram(NamedTuple):
    """In each band: what was seen, and its degrees of freedom.

    Its expectation is ``poisson`` + weights @ ``shapes``. ``own`` is ``shapes`` without what each
    leaks into higher bands, through the window's edges and the detail of the mean. ``frequency``
    is east + i·north, and ``place`` is the band's number among all, of which some are left out.
    """

    observed: Array
    freedom: Array
    poisson: Array
    shapes: Array
    own: Array
    frequency: Array
    place: Array

    def expected(self, weights: Array) -> Array:
        return self.poisson + weights @ self.shapes

    def deviance(self, weights: Array) -> float:
        """On the scale of a χ²."""
        return self.misfit(self.expected(weights))

    def misfit(self, expected: Array) -> float:
        ratio = np.maximum(self.observed / expected, 1e-12)
        return float(self.freedom @ (ratio - 1 - np.log(ratio)))

    def with_leaks_of(self, weights: Array) -> "Periodogram":
        """The same with each shape's leak held as it is at these weights."""
        leaks = weights @ (self.shapes - self.own)
        return self._replace(poisson=self.poisson + leaks, shapes=self.own)

    def uncertainty(self, weights: Array, gradients: Array) -> Array:
        """The variance of each row of ``gradients`` @ weights, from the weights above zero."""
        return self._variance(weights, gradients, weights > 0)

    def shape_error(self, weights: Array, use: Array) -> float:
        """The variance of the spectrum's relative error about its mean, over the bands in use.

        Weights at zero count too: a scale that was missed distorts the spectrum as much as any.
        """
        use = np.maximum(use[self.place], 0)
        use, relative = use / max(use.sum(), 1e-300), self.shapes / self.expected(weights)
        return float(use @ self._variance(weights, relative.T - relative @ use, slice(None)))

    def _variance(self, weights: Array, gradients: Array, free: Array | slice) -> Array:
        whitened = self.own[free] * np.sqrt(self.freedom / 2) / self.expected(weights)
        size = np.maximum(np.linalg.norm(whitened, axis=1), 1e-300)
        unit, wanted = whitened / size[:, None], gradients[:, free] / size
        information, axes = np.linalg.eigh(unit @ unit.T)
        known = information > 1e-12 * information.max(initial=0)
        return (wanted @ axes[:, known]) ** 2 @ (1 / information[known])


def best_weights(
    bands: Periodogram, start: Array | None = None, settled: float = _SETTLED
) -> Array:
    """Fisher scoring, in which each step is a non-negative least-squares fit.

    Leaks are allowed for, but are no evidence: they are echoes of the same few broad patches. Were
    they counted, patches that are not there could stand in for clusters shaped like the covariate,
    and QL, which broad patches hardly touch, would be far too sure.
    """
    none = np.zeros(len(bands.shapes))
    if not len(bands.observed):
        return none
    if (weights := start) is None:
        weights = _least_squares(bands.with_leaks_of(none), bands.poisson + bands.observed)
    for _ in range(_MOST_STEPS):
        held = bands.with_leaks_of(weights)
        expected = held.expected(weights)
        step = _least_squares(held, expected) - weights
        if bands.freedom @ (step @ bands.shapes / expected) ** 2 < 2 * settled**2:
            break
        change, loss = step @ held.shapes, held.misfit(expected)
        for length in _LENGTHS:
            if held.misfit(expected + length * change) < loss:
                break
        weights = weights + length * step
    # A whole step leaves the weights that are not needed at exactly zero.
    return weights + step


def _least_squares(bands: Periodogram, expected: Array) -> Array:
    precision = np.sqrt(bands.freedom) / expected
    columns = bands.shapes * precision
    size = np.maximum(np.linalg.norm(columns, axis=1), 1e-300)
    target = (bands.observed - bands.poisson) * precision
    return optimize.nnls(columns.T / size, target, maxiter=100 * len(size))[0] / size
