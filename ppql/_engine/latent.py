"""A log-Gaussian field under the counts of one plot, by a variational approximation.

A cell expects base·exp(F − σ²/2) points, where F has the covariance K and the variance σ². Given
the counts, F is taken as normal with mean f = K a and variance v. The cell then expects
μ = base·exp(f + v/2 − σ²/2), and the best a is (counts − μ)/dispersion.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppql._base.types import Array
from ppql._engine.posterior_variance import posterior_variance
from ppql._lattice import pyramid
from ppql._lattice.count_covariance import CountCovariance
from ppql._lattice.gaussians import Gaussians
from ppql._lattice.lattice import Lattice

# The tolerance of each solve, and the typical change in log μ that ends the search.
_LOOSE, _SETTLED, _MOST_ROUNDS = 0.05, 0.02, 60
# A shift is carried beyond the cells as if it were seen with this share of the field's variance.
_NUGGET = 0.02


class Patches(NamedTuple):
    """At some places: the base's log ``shift``, the field's mean ``factor``, and v."""

    shift: Array
    factor: Array
    variance: Array

    @property
    def cluster(self) -> Array:
        return np.exp(self.shift) * self.factor


class LatentField:
    """``shift`` is the log of the base over some other mean. Beyond the cells it fades to zero."""

    def __init__(
        self, prior: Gaussians, counts: Array, base: Array, shift: Array, dispersion: float
    ) -> None:
        self.prior, self.lattice, self.variance = prior, prior.lattice, float(prior.in_cell.sum())
        self._counts, self._shift, self._dispersion = counts, shift, dispersion
        self._covariance = CountCovariance([prior.on(prior.lattice)], dispersion)
        self._levels: dict[int, Array] = {}
        self._settle(np.log(np.maximum(base, 1e-300)) - self.variance / 2)

    def _settle(self, level: Array) -> None:
        """Newton's steps in a, each after v has followed the last μ."""
        self._weights, self._field = np.zeros((2, len(level)))
        guess = np.exp(level + self.variance / 2)
        variance, last = self._variance_at((guess + self._counts) / 2), level
        for _ in range(_MOST_ROUNDS):
            self._step(level + variance / 2)
            variance = self._variance_at(np.exp(level + variance / 2 + self._field))
            now = level + variance / 2 + self._field
            self.mean, squares, last = np.exp(now), (now - last) ** 2, now
            if max(squares.mean(), squares @ self.mean / self.mean.sum()) < _SETTLED**2:
                break
        factor = np.exp(self._field + (variance - self.variance) / 2)
        self.in_cells = Patches(self._shift, factor, variance)

    def _variance_at(self, mean: Array) -> Array:
        self._variances = posterior_variance(self.prior, self._image(mean / self._dispersion))
        return self.lattice.gather(_inner(self._variances[0])).astype(float)

    def _step(self, offset: Array) -> None:
        counts, dispersion = self._counts, self._dispersion
        mean = np.exp(offset + self._field)
        # A point where next to none is expected would otherwise take up all of a loose solve.
        curvature = np.maximum(mean, 1e-2 * counts + 1e-12)
        root = np.sqrt(curvature)
        gap = (counts - mean - dispersion * self._weights) / root
        step = root * self._covariance.solver(curvature)(gap[None], _LOOSE).solution[0]
        change = self._covariance.correlate(step[None].astype(np.float32))[0].astype(float)

        def merit(length: float) -> float:
            weights, field = self._weights + length * step, self._field + length * change
            with np.errstate(over="ignore"):
                fit = counts @ field - np.exp(offset + field).sum()
            return float(fit / dispersion - weights @ field / 2)

        length, best = 1.0, merit(1.0)
        while length > 1e-9 and ((shorter := merit(length / 2)) > best or not np.isfinite(best)):
            length, best = length / 2, shorter
        self._weights += length * step
        self._field += length * change

    def _image(self, values: Array) -> Array:
        return np.pad(self.lattice.scatter(values), pyramid.MARGIN)

    def at(self, row: Array, column: Array) -> Patches:
        """At fractional rows and columns, anywhere."""
        far = np.array([0, 1, self.variance])
        return Patches(*pyramid.sample(self._level, self.lattice.shape, row, column, far))

    def _level(self, level: int) -> Array:
        if level not in self._levels:
            images = [self._image(weights) for weights in (self._shift_weights, self._weights)]
            for _ in range(level):
                images = list(map(pyramid.coarser, images))
            shape, steps = images[0].shape, (2**level * self.lattice.dx, 2**level * self.lattice.dy)
            whole = self.prior.on(Lattice(shape, *steps, np.arange(images[0].size)))
            shift, field = whole.apply(np.reshape(images, (2, -1))).reshape(2, *shape)
            variance = self._variances[level]
            found = np.array([shift, np.exp(field + (variance - self.variance) / 2), variance])
            if not level:
                _inner(found)[:, *np.divmod(self.lattice.index, self.lattice.shape[1])] = (
                    self.in_cells
                )
            self._levels[level] = found
        return self._levels[level]

    @cached_property
    def _shift_weights(self) -> Array:
        """Those that krige it."""
        precision = np.full(self.lattice.size, self._dispersion / (_NUGGET * self.variance))
        return self.kriging_weights(self._shift, precision)

    def kriging_weights(self, values: Array, mean: Array | None = None) -> Array:
        """(K + dispersion/μ)⁻¹ times some values over the cells."""
        mean = np.maximum(self.mean, 1e-12) if mean is None else mean
        root = np.sqrt(mean)
        return root * self._covariance.solver(mean)((root * values)[None], 1e-3).solution[0]


def _inner(images: Array) -> Array:
    return images[..., pyramid.MARGIN : -pyramid.MARGIN, pyramid.MARGIN : -pyramid.MARGIN]
