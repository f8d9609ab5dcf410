"""How a mark's mean and variance follow its predictor, as in a GLM.

A predictor has a row for each class but the reference, or just one. The last axis is the points'.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ppql._base.blocks import blocks
from ppql._base.types import Array
from ppql._engine.cells import Link

_TINY = 1e-12
# Beyond so many log units, a chance has little say in the fit.
_FAR = 6.0


class Working(NamedTuple):
    """Each point's score in the predictor. Its information is diag(weight) − coupling couplingᵀ."""

    residual: Array
    weight: Array
    coupling: Array


def _alone(residual: Array, weight: Array) -> Working:
    return Working(residual, weight + 0 * residual, 0 * residual)


class Family(Link):
    """A count, with the log link. ``rate`` is the mean for one unit of exposure."""

    name, link_name, rate_name, scale_name = "poisson", "log", "Mean", "log mean"
    has_dispersion, has_risk = True, False

    def rate(self, predictor: Array) -> Array:
        return np.exp(np.minimum(predictor, 300))

    def inverse(self, rate: Array) -> Array:
        return np.log(rate)

    def start(self, values: Array, exposure: Array) -> Array:
        """Each predictor's value without covariates."""
        return self.inverse(values.sum(axis=1) / exposure.sum())

    def expected(self, predictor: Array, exposure: Array) -> Array:
        """The mean of each row of the values."""
        return exposure * self.rate(predictor)

    def deviance(self, values: Array, mean: Array, exposure: Array) -> Array:
        """That of each point."""
        return 2 * special.kl_div(values, np.maximum(mean, _TINY)).sum(axis=0)

    def working(self, values: Array, predictor: Array, exposure: Array) -> Working:
        mean = exposure * self.rate(predictor)
        return _alone(values - mean, mean)

    def pairs(
        self, values: Array, predictor: Array, exposure: Array
    ) -> Iterator[tuple[tuple[int, int], Working]]:
        """The responses that have a spatial pattern each. But for classes, there is one."""
        yield (0, 0), self.working(values, predictor, exposure)

    def bounds(self, values: Array) -> list[tuple[Array, Array]]:
        """What may be zero throughout a class; and where each predictor would then run."""
        return [(values[0], -np.ones(1))]

    def with_half(self, values: Array, bound: int) -> Array:
        """Points that lack something, with half a one of it among them."""
        return values + 0.5 / values.shape[1]


class Gamma(Family):
    name = "gamma"

    def stride(self, predictor: Array, change: Array) -> float:
        """A small mean weighs as much as a large one."""
        return float(np.abs(change).max())

    def deviance(self, values: Array, mean: Array, exposure: Array) -> Array:
        return 2 * (values / mean - 1 - np.log(np.maximum(values / mean, _TINY)))[0]

    def working(self, values: Array, predictor: Array, exposure: Array) -> Working:
        return _alone(values / (exposure * self.rate(predictor)) - 1, np.ones(1))


class Gaussian(Family):
    name, link_name, scale_name = "gaussian", "identity", "mean"
    is_multiplicative = False

    def rate(self, predictor: Array) -> Array:
        return predictor

    def inverse(self, rate: Array) -> Array:
        return rate

    def deviance(self, values: Array, mean: Array, exposure: Array) -> Array:
        return ((values - mean)[0] / exposure) ** 2

    def working(self, values: Array, predictor: Array, exposure: Array) -> Working:
        return _alone(values / exposure - predictor, np.ones(1))

    def bounds(self, values: Array) -> list[tuple[Array, Array]]:
        return []

    def stride(self, predictor: Array, change: Array) -> float:
        return 0.0


class Binomial(Family):
    name, link_name, rate_name, scale_name = "binomial", "logit", "Probability", "log odds"
    has_dispersion, has_risk = False, True

    def __init__(self, size: int = 1) -> None:
        """``size`` is the number of predictors."""
        self.size = size

    def rate(self, predictor: Array) -> Array:
        return special.expit(predictor)

    def inverse(self, rate: Array) -> Array:
        return special.logit(rate)

    def stride(self, predictor: Array, change: Array) -> float:
        """The largest change in how far each class's log odds lie under the greatest.

        Far under it, only a change of that gap's own order counts. The tail of a narrow niche may
        then fall by hundreds within a few steps.
        """
        moved = np.reshape([predictor, predictor + change], (2, self.size, -1))
        before, after = (odds.max(axis=0) - odds for odds in map(_with_reference, moved))
        return float((abs(after - before) / np.maximum(np.minimum(before, after) / _FAR, 1)).max())

    def deviance(self, values: Array, mean: Array, exposure: Array) -> Array:
        if len(values) == 1:
            values, mean = np.vstack([values, 1 - values]), np.vstack([mean, 1 - mean])
        return super().deviance(values, mean, exposure)

    def working(self, values: Array, predictor: Array, exposure: Array) -> Working:
        against = np.exp(-predictor.clip(-700, 700))
        chance = 1 / (1 + against)
        other = against * chance
        return _alone(values * other - (1 - values) * chance, chance * other)

    def bounds(self, values: Array) -> list[tuple[Array, Array]]:
        return [(values[0], -np.ones(1)), (1 - values[0], np.ones(1))]

    def with_half(self, values: Array, bound: int) -> Array:
        return values + (-1) ** bound * 0.5 / (values.shape[1] + 1)


class Hazard(Binomial):
    """An event that comes at a steady rate, and so within a time t with 1 − exp(−rate·t)."""

    link_name, rate_name, scale_name = "complementary log-log", "Rate", "log rate"
    rate, inverse = Family.rate, Family.inverse

    def expected(self, predictor: Array, exposure: Array) -> Array:
        return -np.expm1(-exposure * self.rate(predictor))

    def working(self, values: Array, predictor: Array, exposure: Array) -> Working:
        hazard = np.maximum(exposure * self.rate(predictor), 1e-300)
        chance = -np.expm1(-hazard)
        weight = hazard / chance * hazard * np.exp(-hazard)
        return _alone((values - chance) * hazard / chance, weight)


class Multinomial(Binomial):
    """``values`` has a row of indicators for each class, the reference first."""

    name = "multinomial"

    def start(self, values: Array, exposure: Array) -> Array:
        return np.log(values[1:].sum(axis=1) / values[0].sum())

    def expected(self, predictor: Array, exposure: Array) -> Array:
        return special.softmax(_with_reference(predictor), axis=0)

    def working(self, values: Array, predictor: Array, exposure: Array) -> Working:
        chances = special.softmax(_with_reference(predictor), axis=0)
        return Working(values - chances, chances, chances)

    def pairs(
        self, values: Array, predictor: Array, exposure: Array
    ) -> Iterator[tuple[tuple[int, int], Working]]:
        """Whatever two classes share cancels from the odds between them."""
        odds = _with_reference(predictor)
        for first, second in combinations(range(len(values)), 2):
            either = values[first] + values[second]
            # Two classes with a third between them may be parted completely in a finite fit.
            chance = self.rate(odds[second] - odds[first]).clip(_TINY, 1 - _TINY)
            residual, weight = values[second] - either * chance, either * chance * (1 - chance)
            yield (first, second), _alone(residual[None], weight[None])

    def shown(self, predictor: Array) -> tuple[Array, Array]:
        """The log odds of each class against all the others."""
        chances = special.softmax(_with_reference(predictor), axis=0).clip(_TINY, 1 - _TINY)
        gradient = (np.eye(len(chances))[..., None] - chances) / (1 - chances[:, None])
        return special.logit(chances), gradient[:, 1:]

    def bounds(self, values: Array) -> list[tuple[Array, Array]]:
        ways = np.vstack([np.ones(len(values) - 1), -np.eye(len(values) - 1)])
        return list(zip(values, ways, strict=True))

    def with_half(self, values: Array, bound: int) -> Array:
        share = 0.5 / (values.shape[1] + 1)
        return (1 - share) * values + share * np.eye(len(values))[bound, :, None]


def _with_reference(predictor: Array) -> Array:
    return np.pad(predictor, [(1, 0), (0, 0)])


FAMILIES: dict[str, Family] = {
    kind.name: kind() for kind in (Binomial, Multinomial, Family, Gaussian, Gamma)
}


class Rows(NamedTuple):
    """Class k has F = ``scales[k]``·design + ``shares`` @ ``changes[k]``, which has few rows."""

    design: Array
    scales: Array
    shares: Array
    changes: Array

    @classmethod
    def plain(cls, design: Array, scales: Array) -> "Rows":
        """A GLM's."""
        width, points = design.shape
        return cls(design, scales, np.zeros((width, 0)), np.zeros((len(scales), 0, points)))

    def of_class(self, number: int) -> "Rows":
        one = slice(number, number + 1)
        return self._replace(scales=self.scales[one], changes=self.changes[one])

    def mapped(self, linear: Callable[[Array, Array], Array], weights: Array) -> Array:
        """A ``linear`` map of each class's rows, given its ``weights``. The classes are stacked."""
        parts = []
        for scale, change, weight in zip(self.scales, self.changes, weights, strict=True):
            parts.append(linear(self.design, scale * weight))
            mapped = linear(change, weight)
            for rows in blocks(len(self.shares), mapped.size) if len(change) else ():
                parts[-1][rows] += self.shares[rows] @ mapped
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def at(self, points: slice) -> Array:
        """Each class's F at some points."""
        rows = self.scales[:, None, None] * self.design[:, points]
        if self.shares.size:
            rows += self.shares @ self.changes[..., points]
        return rows


def between(first: Rows, second: Rows, working: Working) -> Array:
    """The information between two sets of rows, with a block for each two classes."""
    count, (width, points) = len(first.scales), first.design.shape
    total = np.zeros((count * width, count * width))
    for part in blocks(points, count * width):
        ours, theirs = first.at(part), second.at(part)
        total += linalg.block_diag(*(ours * working.weight[:, None, part]) @ theirs.mT)
        if count > 1:
            ours *= working.coupling[:, None, part]
            theirs *= working.coupling[:, None, part]
            total -= ours.reshape(len(total), -1) @ theirs.reshape(len(total), -1).T
    return total
