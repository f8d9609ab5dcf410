"""Estimating equations with a penalty on the bends of smooths: F·(Y − μ) = Qβ.

Near any β, the estimating equation is a linear model for the coefficients, whose covariance allows
for the clustering. A smooth's bends are taken as normal, with mean zero and one variance.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ppql._base.types import Array
from ppql._engine.cells import Cells
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.scoring import EXACT, Composite, Equation, WeightFunction, find_root, sandwich

# The variances tried, as logs of their ratio to the error variance of the best known bend.
_STEP = 0.25
_TRIED = np.arange(-12, 24, _STEP)
_MOST_SWEEPS, _SETTLED = 20, 0.01
# No bend is held more than this many times as firmly as the data hold it, which is straight enough
# and keeps S + Q well conditioned.
_FIRMEST = 1e6
# How near its root, in standard errors, a fit is from which the smoothness is chosen again.
_ROUGH = 0.5
_LOOSE = 5e-2
# The condition number from which an inverse is worth the cost of singular values.
_SINGULAR = 1e12


class Evidence(NamedTuple):
    """What the data say of the bends, once the other coefficients have been fitted.

    ``score`` is normal, with mean ``information`` @ bends and covariance ``information``.
    ``excess`` is how many times its sensitivity each bend's own equation has as variance.
    """

    score: Array
    information: Array
    excess: Array


def evidence_of(
    score: Array, sensitivity: Array, variance: Array | None, rows: Array, penalised: Array
) -> Evidence:
    """From an equation at a β whose ``penalised`` coefficients are ``rows`` @ β.

    ``variance`` is that of the score, or None where it is the sensitivity, as for QL.
    """
    axes = np.linalg.qr(rows.T, mode="complete")[0].T
    free, bends = axes[len(rows) :], np.linalg.solve(axes[: len(rows)] @ rows.T, np.eye(len(rows)))
    bends = bends @ axes[: len(rows)]
    taken = bends @ sensitivity @ free.T @ np.linalg.pinv(free @ sensitivity @ free.T)
    profile = bends - taken @ free
    slope = profile @ sensitivity @ bends.T
    straight = profile @ score + slope @ penalised
    if variance is None:
        return Evidence(straight, (slope + slope.T) / 2, np.ones(len(rows)))
    noise = profile @ variance @ profile.T
    size = np.sqrt(np.abs(np.diag(noise)))
    weights = (slope.T / size) @ np.linalg.pinv(noise / np.outer(size, size), 1e-11, True) / size
    return Evidence(weights @ straight, weights @ slope, size**2 / np.abs(np.diag(slope)))


def best_variances(evidence: Evidence, groups: Sequence[Array]) -> Array:
    """Each bend's variance. Each smooth in turn gets its best, given those of the others."""
    variances = np.zeros(len(evidence.score))
    for _ in range(_MOST_SWEEPS if len(groups) > 1 else 1):
        moved = 0.0
        for group in groups:
            before, variances[group] = variances[group[0]], 0
            score, information = _given_others(evidence, variances, group)
            sizes, axes = np.linalg.eigh(information)
            sizes = np.maximum(sizes, 1e-14 * abs(sizes[-1]) + 1e-300)
            variances[group] = after = _best_variance(sizes, (score @ axes) ** 2)
            moved += np.abs(1 / (1 + after * sizes) - 1 / (1 + before * sizes)).sum()
        if moved < _SETTLED:
            break
    return variances


def _given_others(evidence: Evidence, variances: Array, group: Array) -> tuple[Array, Array]:
    spread = np.sqrt(variances)
    shared = evidence.information[group] * spread
    inner = np.eye(len(spread)) + evidence.information * np.outer(spread, spread)
    taken = np.linalg.solve(inner, shared.T).T * spread
    information = evidence.information[group] - taken @ evidence.information
    return evidence.score[group] - taken @ evidence.score, information[:, group]


def _best_variance(sizes: Array, squares: Array) -> float:
    """For independent scores with this information. The likelihood may have several peaks."""
    tried = np.exp(_TRIED)[:, None] / sizes[-1]
    loss = (np.log1p(tried * sizes) - tried * squares / (1 + tried * sizes)).sum(axis=1)
    best = int(loss.argmin())
    if best in (0, len(loss) - 1):
        return float(tried[best, 0]) if best else 0.0
    before, here, after = loss[best - 1 : best + 2]
    shift = (before - after) / (2 * (before - 2 * here + after))
    return float(tried[best, 0] * np.exp(_STEP * shift))


@dataclass(frozen=True, eq=False)
class Penalty:
    """Row j of ``rows`` @ β has the weight ``ridge[j]`` in Q, and the prior ``variance[j]``.

    Both are zero but for the bends of smooths.
    """

    rows: Array
    ridge: Array
    variance: Array

    @classmethod
    def none(cls, rows: Array) -> "Penalty":
        return cls(rows, np.zeros(len(rows)), np.zeros(len(rows)))

    @cached_property
    def matrix(self) -> Array:
        """Q."""
        return self.rows.T * self.ridge @ self.rows

    def without(self, indices: Sequence[int]) -> "Penalty":
        """The same, with some rows left free."""
        kept = ~np.isin(np.arange(len(self.rows)), indices)
        return Penalty(self.rows, self.ridge * kept, self.variance * kept)

    def added_to(self, plain: Equation, coefficients: Array) -> Equation:
        return plain._replace(
            score=plain.score - self.matrix @ coefficients,
            sensitivity=plain.sensitivity + self.matrix,
            curvature=plain.curvature + self.matrix,
        )

    def cautious(self, groups: Iterable[list[int]], df: Array) -> "Penalty":
        """The same, with each smooth's prior variance τ raised to √(τ² + 2 Var τ).

        Else the band of a curve that was shrunk straight would rule out any bend.
        """
        variance = self.variance.copy()
        for penalised in groups:
            information = (np.maximum(df[penalised], 1 / _FIRMEST) / variance[penalised]) ** 2
            raised = np.sqrt(variance[penalised].min() ** 2 + 4 / information.sum())
            variance[penalised] = np.maximum(variance[penalised], raised)
        return Penalty(self.rows, self.ridge, variance)

    def inverse(self, sensitivity: Array) -> Array:
        """The bread of the sandwich, (S + Q)⁻¹."""
        matrix = sensitivity + self.matrix
        with suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(matrix)
            if np.abs(inverse).max() < _SINGULAR / np.abs(matrix).max():
                return inverse
        return np.linalg.pinv(matrix)

    def influence(self, weights: Array, gradient: Array) -> Array:
        """H = (S + Q)⁻¹F, by which β̂ follows the counts."""
        return self.inverse(weights @ gradient.T) @ weights

    def bias(self, bread: Array) -> Array:
        """The mean square of the bias ``bread`` @ Qβ, over the prior."""
        root = bread @ self.rows.T * (self.ridge * np.sqrt(self.variance))
        return root @ root.T

    def df(self, bread: Array) -> Array:
        """Each row's effective degrees of freedom."""
        spread = np.einsum("ij,ij->i", self.rows @ bread, self.rows)
        return np.clip(1 - self.ridge * spread, 0, 1)


class Solution(NamedTuple):
    """A root of a penalised equation, whose score and sensitivity hold the penalty."""

    coefficients: Array
    equation: Equation
    converged: bool
    penalty: Penalty


class _Penalised:
    """A weight function less Qβ. Its last value is kept, so that a new Q needs no new solve."""

    def __init__(self, weights: WeightFunction, penalty: Penalty) -> None:
        self._weights, self.penalty = weights, penalty
        self._last: tuple[Array, float, Equation] | None = None

    def plain(self, cells: Cells, coefficients: Array, tolerance: float) -> Equation:
        if not (self._last and self._last[0] is coefficients and self._last[1] <= tolerance):
            self._last = coefficients, tolerance, self._weights(cells, coefficients, tolerance)
        return self._last[2]

    def __call__(self, cells: Cells, coefficients: Array, tolerance: float) -> Equation:
        return self.penalty.added_to(self.plain(cells, coefficients, tolerance), coefficients)


class Smoother:
    """Finds roots, and with them the smoothness. Each group is one smooth's bends in ``rows``."""

    def __init__(self, rows: Array, groups: Sequence[Sequence[int]]) -> None:
        self._rows, self._indices = rows, [index for group in groups for index in group]
        self._groups = [np.flatnonzero(np.isin(self._indices, group)) for group in groups]

    def __bool__(self) -> bool:
        return bool(self._groups)

    def pilot(self, cells: Cells, start: Array, plain: WeightFunction | None = None) -> Solution:
        """CL before the clustering is known. Each smooth may take about a hump and a half."""
        weights = _Penalised(plain or Composite(), Penalty.none(self._rows))
        if self:
            evidence = self._evidence(cells, weights.plain(cells, start, _LOOSE), start, None)
            known = np.abs(np.diag(evidence.information))
            second = [np.full(len(group), known[group[:2]].min()) for group in self._groups]
            weights.penalty = self._penalty(evidence, 1 / np.concatenate(second))
        return Solution(*find_root(cells, weights, start), weights.penalty)

    def root(
        self,
        cells: Cells,
        function: WeightFunction,
        start: Array,
        covariance: CountCovariance | None,
        max_drift: float = np.inf,
        precision: float = EXACT,
        rounds: int = 2,
    ) -> Solution:
        """Choose the smoothness and solve, in turn.

        More rounds gain nothing, and in a patchy forest they may cycle or run away.
        """
        weights, coefficients = _Penalised(function, Penalty.none(self._rows)), start
        noise = covariance if isinstance(function, Composite) else None
        for turn in range(rounds if self else 0):
            if turn:
                root = find_root(cells, weights, coefficients, max_drift, _ROUGH)
                if not root.converged:
                    return Solution(*root, weights.penalty)
                coefficients = root.coefficients
            plain = weights.plain(cells, coefficients, _LOOSE)
            evidence = self._evidence(cells, plain, coefficients, noise)
            weights.penalty = self._penalty(evidence, best_variances(evidence, self._groups))
        root = find_root(cells, weights, coefficients, max_drift, precision)
        return Solution(*root, weights.penalty)

    def _evidence(
        self, cells: Cells, equation: Equation, coefficients: Array, noise: CountCovariance | None
    ) -> Evidence:
        rows, variance = self._rows[self._indices], None
        if noise is not None:
            variance = sandwich(equation.weights, cells.mean(coefficients).value, noise)
        return evidence_of(
            equation.score, equation.sensitivity, variance, rows, rows @ coefficients
        )

    def _penalty(self, evidence: Evidence, variances: Array) -> Penalty:
        """An equation that is noisier than its sensitivity says needs as much more penalty."""
        ridge, variance = np.zeros((2, len(self._rows)))
        least = 1 / (_FIRMEST * np.abs(np.diag(evidence.information)))
        variance[self._indices] = np.maximum(variances, least)
        ridge[self._indices] = evidence.excess / variance[self._indices]
        return Penalty(self._rows, ridge, variance)


_PENALTIES, _LEAST_PENALTY = 200, 0.1
# In standard errors.
_MOST_STEPS, _LASSO_SETTLED = 20_000, 1e-6


def adaptive_path(
    estimate: Array, covariance: Array, groups: Sequence[Array], df: Array
) -> tuple[Array, Array]:
    """Falling penalties λ, and for each the b with the least χ²(b)/2 + λ Σ df ‖b‖/‖estimate‖.

    The groups share out the coefficients in order, and each is measured by its own information.
    One that is independent of the rest enters when λ falls to its χ² per degree of freedom.
    """
    information = np.linalg.inv(covariance)
    root = linalg.block_diag(*(linalg.cholesky(information[np.ix_(g, g)]) for g in groups))
    information, target = np.linalg.inv(root @ covariance @ root.T), root @ estimate
    member = linalg.block_diag(*(np.ones((len(group), 1)) for group in groups))
    weights = df / np.maximum(np.sqrt(target**2 @ member), 1e-12)
    first = 1.05 * max((np.sqrt((information @ target) ** 2 @ member) / weights).max(), 1)
    penalties = np.geomspace(first, min(_LEAST_PENALTY, first / 100), _PENALTIES)
    path = _minimised(target, information, member, np.outer(penalties, weights))
    return np.append(penalties, 0), np.vstack([np.linalg.solve(root, path.T).T, estimate])


def _minimised(target: Array, information: Array, member: Array, weights: Array) -> Array:
    """For each row of weights at once, by the alternating direction method of multipliers."""
    sizes = np.linalg.eigvalsh(information)
    tie = np.sqrt(abs(sizes[0]) * sizes[-1])
    inverse = np.linalg.inv(information + tie * np.eye(len(target)))
    anchored = target @ information @ inverse
    sparse, dual = np.zeros((2, len(weights), len(target)))
    moving = np.arange(len(weights))
    for _ in range(_MOST_STEPS):
        before, gap = sparse[moving], dual[moving]
        dense = anchored + tie * (before - gap) @ inverse + gap
        norms = np.maximum(np.sqrt(dense**2 @ member), 1e-300)
        after = dense * (np.maximum(norms - weights[moving] / tie, 0) / norms @ member.T)
        sparse[moving], dual[moving] = after, dense - after
        change = np.abs(after - before) + np.abs(dense - after - gap)
        if not len(moving := moving[change.max(axis=1) > _LASSO_SETTLED]):
            break
    return sparse
