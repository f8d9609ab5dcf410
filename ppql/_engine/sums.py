"""Observations that are sums of the process: over a district, a site's area, or a cell.

With P holding each observation's shares of its mean in the rows of the ground, its design is P·z
and its clustering P C Pᵀ. So at any β the sums are cells like any others, and have the same
weight functions. A yes or no, or a count such as "<5", is known only to lie within a class.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ppql._base.blocks import blocks, products
from ppql._base.types import Array
from ppql._engine.cells import Cells, Link, Mean
from ppql._engine.correlation import Operator
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.scoring import Composite, Equation, Levelled

_NIL = 1e-9
# Normal deviates, with their chances, over which a log-normal mean is averaged.
_DEVIATES = np.arange(-6, 8, 0.25)[:, None]
_CHANCES = special.softmax(-(_DEVIATES[:, 0] ** 2) / 2)


class Tallies(NamedTuple):
    """A count from ``low`` to ``high`` is known only to lie there. Yes is from one to infinity."""

    values: Array
    low: Array
    high: Array

    @property
    def is_yes_or_no(self) -> Array:
        return np.isinf(self.high)

    @property
    def is_hidden(self) -> Array:
        return (self.values >= self.low) & (self.values <= self.high)

    def take(self, kept: Array) -> "Tallies":
        return Tallies(*(part[kept] for part in self))


class AsCounts(NamedTuple):
    """Observations on the scale on which their covariance is M + M C M, for M the ``weight``.

    The ``residual`` follows the log of the expected count by weight × ``slope``.
    """

    residual: Array
    weight: Array
    slope: Array


def _loads(mean: Array, variance: Array | float) -> Array:
    """The mean count at each deviate of its log."""
    return np.minimum(mean * np.exp(np.sqrt(variance) * _DEVIATES - variance / 2), 200)


def chance_of_presence(mean: Array, excess: Array | float, is_log_normal: Any) -> Array:
    """That of any point, where the mean varies by the relative variance ``excess``.

    Counts show patches with bare ground between them, so their mean is a gamma variable. Yes and
    no cannot show that, and take it as log-normal.

    >>> chance_of_presence(np.array([1.0, 1.0]), np.array([0.0, 1.0]), False).round(3)
    array([0.632, 0.5  ])
    """
    excess = np.broadcast_to(np.maximum(excess, _NIL), mean.shape)
    chance = -np.expm1(-np.log1p(excess * mean) / excess)
    chosen = np.flatnonzero(np.broadcast_to(is_log_normal, mean.shape))
    for rows in (chosen[part] for part in blocks(len(chosen), len(_DEVIATES))):
        chance[rows] = _CHANCES @ -np.expm1(-_loads(mean[rows], np.log1p(excess[rows])))
    return chance


def log_chance(counts: Array, mean: Array, excess: Array) -> Array:
    """The negative binomial's."""
    size = 1 / np.maximum(excess, 1e-7)
    ways = -special.betaln(size, counts + 1) - np.log(size + counts)
    return ways + special.xlogy(counts, mean / (mean + size)) - size * np.log1p(mean / size)


def within_class(tallies: Tallies, mean: Array, excess: Array) -> tuple[Array, Array, Array]:
    """The log of the chance of each finite class, and the mean and variance of a count in it."""
    counts = np.arange(tallies.high.max(initial=0) + 1)[:, None]
    is_in = (counts >= tallies.low) & (counts <= tallies.high)
    logs = np.where(is_in, log_chance(counts, mean, excess), -np.inf)
    shares = special.softmax(logs, axis=0)
    middle = (shares * counts).sum(axis=0)
    return special.logsumexp(logs, axis=0), middle, (shares * (counts - middle) ** 2).sum(axis=0)


def relative(tallies: Tallies, variance: Array) -> Array:
    """From a mixture's variance to the relative one. For yes and no alone, it is of the log."""
    return np.expm1(np.minimum(variance, 30)) if tallies.is_yes_or_no.all() else variance


def as_counts(tallies: Tallies, mean: Array, variance: Array) -> AsCounts:
    """``variance`` is that which the mixture gives each one's mean."""
    parts, variance = (
        np.array([tallies.values - mean, mean, np.ones(len(mean))]),
        variance.clip(_NIL),
    )
    if (rows := tallies.is_yes_or_no).any():
        of_log = np.log1p(relative(tallies, variance))
        parts[:, rows] = _of_presence(
            tallies.values[rows], mean[rows], variance[rows], of_log[rows]
        )
    if (rows := (tallies.high >= tallies.low) & ~rows).any():
        parts[:, rows] = _of_suppressed(tallies.take(rows), mean[rows], variance[rows])
    return AsCounts(*parts)


def _of_presence(values: Array, mean: Array, variance: Array, of_log: Array) -> AsCounts:
    """Patches make the link flatter than the complementary log-log, which is undone here.

    Two visits to one site share the covariance ``shared``·variance, and the rest is ``noise``.
    """
    loads = _loads(np.minimum(mean, 30 * np.exp(of_log / 2 + 4 * np.sqrt(of_log))), of_log)
    absent, present = np.exp(-loads), -np.expm1(-loads)
    no, yes, slope = _CHANCES @ absent, _CHANCES @ present, _CHANCES @ (loads * absent)
    departures = np.where(yes < 0.5, present - yes, absent - no)
    shared = np.maximum(_CHANCES @ departures**2 / variance, 1e-250)
    noise, root = _CHANCES @ (absent * present), np.sqrt(shared)
    return AsCounts(np.where(values > 0, no, -yes) * root / noise, shared / noise, slope / root)


def _of_suppressed(tallies: Tallies, mean: Array, excess: Array) -> AsCounts:
    """A hidden count stands at its expectation, and all lose the information within the class."""
    chance, middle, spread = within_class(tallies, mean, excess)
    inflation = 1 + excess * mean
    left = np.maximum(1 - np.exp(chance) * spread / (mean * inflation), 1e-6)
    weight = mean * left / (inflation - excess * mean * left)
    gap = np.where(tallies.is_hidden, middle, tallies.values) - mean
    return AsCounts(gap * weight / (mean * left), weight, np.ones(len(mean)))


class Summed:
    """The matrix P C Pᵀ, plus the variance that each site has of its ``own`` within its cell."""

    def __init__(self, ground: CountCovariance, shares: sparse.csr_array, own: Array) -> None:
        self._ground, self._own, self.size = ground, own, len(own)
        self._shares = {8: shares, 4: shares.astype(np.float32)}
        self.lattice = ground.blocks[0].lattice

    def spread(self, values: Array) -> Array:
        return np.ascontiguousarray(values @ self._shares[values.itemsize])

    def gathered(self, values: Array) -> Array:
        return np.array([self._shares[values.itemsize] @ row for row in values])

    def apply(self, values: Array) -> Array:
        result = self.gathered(self._ground.correlate(self.spread(values)))
        return result + self._own.astype(values.dtype) * values

    def preconditioner(self, mean: Array, dispersion: float, is_uneven: bool) -> Operator:
        """The ground's own, as if each sum's mean had been seen wherever it lies."""
        scale = 1 / np.sqrt(dispersion + mean * self._own)
        root = np.sqrt(mean) * scale
        total = np.maximum(self.spread(root[None] ** 2)[0], 1e-30)
        inverse, size = self._ground.preconditioner(total, is_uneven), np.sqrt(total)

        def solve(values: Array) -> Array:
            kind, values = values.dtype, values * scale
            spread = self.spread(values * root) / size
            change = root * self.gathered((inverse(spread) - spread) / size)
            return (scale * (values + change)).astype(kind)

        return solve

    def local_mass(self, taper: float | None) -> Array | float:
        raise NotImplementedError

    def tapered_inverse(self, mean: Array, dispersion: float, taper: float) -> Operator:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Linear(Cells):
    """The sums at one β, as cells. ``exposure`` is the weight, and ``expected`` each count's mean.

    ``ground`` is the design in the rows of the ground, of which each has its ``shares``.
    """

    slope: Array = field(kw_only=True)
    expected: Array = field(kw_only=True)
    shares: sparse.csr_array = field(kw_only=True)
    ground: Array = field(kw_only=True)
    direction: Array | None = field(kw_only=True)

    @property
    def residual(self) -> Array:
        return self.counts - self.exposure

    def mean(self, coefficients: Array) -> Mean:
        return Mean(self.exposure, self.slope, 0.0)

    def level(self, coefficients: Array) -> Array | None:
        return self.direction

    def bending(self, scores: Array) -> Array:
        """The sum of the design's covariances within the sums, each times its score."""
        size, whole = len(self.ground), np.zeros((len(self.design),) * 2)
        means = self.design[:size]
        whole[:size, :size] = products(self.ground, scores @ self.shares, self.ground)
        whole[:size, :size] -= products(means, scores, means)
        return whole


@dataclass(frozen=True, eq=False)
class Sums:
    """``exposure`` has a row for each observation, and a column for each row of the ``ground``.

    β runs through the ground's design, and then the ``further`` one, of the observations
    themselves. ``dispersion`` multiplies the noise of each.
    """

    tallies: Tallies
    exposure: sparse.csr_array
    ground: Cells
    further: Array
    dispersion: Array

    @cached_property
    def direction(self) -> Array | None:
        """That in β which scales every mean alike."""
        level = self.ground.level(self.ground.flattest)
        return None if level is None else np.pad(level, (0, len(self.further)))

    @cached_property
    def for_strides(self) -> Cells:
        """Some of the rows and observations, by which the length of a step is judged."""
        ground, further = (
            rows[:, :: 1 + rows.shape[1] // 20_000] for rows in (self.ground.design, self.further)
        )
        design = sparse.block_diag([ground, further]).toarray() if len(further) else ground
        return Cells(np.empty(0), np.empty(0), design, Link())

    def expected(self, coefficients: Array, field: Array | float = 0.0) -> tuple[Array, Array]:
        """Each count's mean, and the shares of that; with any ``field`` in the log intensity."""
        size, exposure = len(self.ground.design), self.exposure
        intensity = np.exp(np.clip(coefficients[:size] @ self.ground.design + field, -230, 230))
        totals, lengths = exposure @ intensity, np.diff(exposure.indptr)
        entries = exposure.data * intensity[exposure.indices] / totals.repeat(lengths)
        shares = sparse.csr_array((entries, exposure.indices, exposure.indptr), exposure.shape)
        return totals * np.exp(np.clip(coefficients[size:] @ self.further, -99, 99)), shares

    def at(self, coefficients: Array, excess: Array, field: Array | float = 0.0) -> Linear:
        expected, shares = self.expected(coefficients, field)
        residual, weight, slope = as_counts(self.tallies, expected, excess)
        return Linear(
            (weight + residual) / self.dispersion,
            weight / self.dispersion,
            np.vstack([*(shares @ row for row in self.ground.design), self.further]),
            Link(),
            slope=slope,
            expected=expected,
            shares=shares,
            ground=self.ground.design,
            direction=self.direction,
        )


class SummedWeights:
    """QL's weight function, with the ``covariance`` of the sums at each β; or without, CL's."""

    def __init__(
        self, sums: Sums, excess: Array, covariance: Callable[[Linear], CountCovariance] | None
    ) -> None:
        self._sums, self._excess, self._covariance = sums, excess, covariance
        self._levelled: Levelled | None = None

    def __call__(self, cells: Cells, coefficients: Array, tolerance: float) -> Equation:
        linear = self._sums.at(coefficients, self._excess)
        if self._covariance is None:
            equation, scores = Composite()(linear, coefficients, tolerance), linear.residual
        else:
            covariance = self._covariance(linear)
            self._levelled = self._levelled or Levelled(covariance)
            self._levelled.covariance = covariance
            equation = self._levelled(linear, coefficients, tolerance)
            scores = linear.exposure * self._levelled.solved_residual
        bending = linear.bending(scores * linear.slope)
        return equation._replace(curvature=equation.curvature - bending)
