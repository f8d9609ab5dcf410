"""The weight functions: CL, WCL, and QL in the paper's form and in the default one.

Plain scoring steps by S⁻¹·score, and cycles or diverges when the model fits badly, because the
score's Jacobian is then far from −S. This loop takes Newton steps with the true Jacobian, and
blends them toward short scoring steps wherever Newton's cannot be trusted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ppql._base.blocks import blocks, by_rows, products
from ppql._base.notes import PpqlError, advice
from ppql._base.types import Array
from ppql._engine.cells import Cells
from ppql._engine.count_covariance import CountCovariance, Solver

# Two means that differ by this share of the points give their count much the same variance.
_SAME_MAP = 0.1


class Equation(NamedTuple):
    """An estimating function at one β: F, F·(Y − μ), F·Dᵀ, and minus the score's Jacobian."""

    weights: Array
    score: Array
    sensitivity: Array
    curvature: Array
    is_accurate: bool = True


class WeightFunction(Protocol):
    def __call__(self, cells: Cells, coefficients: Array, tolerance: float) -> Equation: ...


@dataclass(frozen=True, eq=False)
class Composite:
    """f = damping · λ′/λ. CL has no damping; WCL damps by 1/(1 + λ̃A)."""

    damping: Array | float = 1.0

    def __call__(self, cells: Cells, coefficients: Array, tolerance: float) -> Equation:
        mean = cells.mean(coefficients)
        residual = cells.counts - mean.value
        factor = self.damping * mean.slope
        weights = cells.design if np.all(factor == 1) else cells.design * factor
        curvature = sensitivity = cells.sensitivity(weights, mean)
        if np.any(mean.second_derivative):
            curved = self.damping * mean.second_derivative * residual
            curvature = sensitivity - products(cells.design, curved, cells.design)
        score = weights @ residual + cells.point_score(coefficients, mean, self.damping)
        return Equation(weights, score, sensitivity, curvature)


@dataclass(frozen=True, eq=False)
class Optimal:
    """F = V⁻¹D, with G fixed inside ``solve`` while M and D follow β."""

    solve: Solver

    def __call__(self, cells: Cells, coefficients: Array, tolerance: float) -> Equation:
        mean = cells.mean(coefficients)
        root, design = np.sqrt(np.maximum(mean.value, 1e-300)), cells.design
        expected = mean.value * (1 + (cells.points.crowding if cells.points else 0))
        targets = np.vstack([design * (root * mean.slope), (cells.counts - expected) / root])
        solved = self.solve(targets, tolerance)
        gradient, whitened, residual = targets[:-1], solved.solution[:-1], solved.solution[-1]
        # The second term makes the score's error the product of the errors of two solves.
        score = gradient @ residual + whitened @ solved.residual[-1]
        score += cells.point_score(coefficients, mean, 1.0)
        jacobian = whitened * (mean.slope * (cells.counts + expected) / (2 * root))
        jacobian -= design * (residual * root * (mean.slope**2 / 2 + mean.second_derivative))
        return Equation(
            whitened / root, score, whitened @ gradient.T, jacobian @ design.T, solved.converged
        )


def orthogonal_to(rows: Sequence[Array] | Array, size: int) -> Array:
    """Orthonormal rows that span all that some independent ones leave."""
    return np.linalg.svd(np.asarray(rows))[2][len(rows) :] if len(rows) else np.eye(size)


class Levelled:
    """QL with all of V following β, in which the count sets the level.

    The slopes solve QL's equations with the level's direction projected out, so they keep QL's
    variance. In place of the level's own equation, Σμ equals the number of points.
    """

    def __init__(self, covariance: CountCovariance) -> None:
        self.covariance = covariance
        self._last: tuple[Array, Array, Array] | None = None
        self._is_uneven = False
        self._total: tuple[Array, float] | None = None

    @property
    def solved_residual(self) -> Array:
        """V⁻¹(Y − μ) at the last β, apart from the level."""
        assert self._last
        return self._last[2]

    def _of_total(self, mean: Array) -> float:
        """About the count's variance."""
        if self._total is None or np.abs(mean - self._total[0]).sum() > _SAME_MAP * mean.sum():
            self._total = mean, self.covariance.of_total(mean)
        return self._total[1]

    def _guess(self, axes: Array, rows: slice, root: Array) -> Array | None:
        """Some rows of the last solution, from the weights that were made of it."""
        if self._last is None:
            return None
        weights, counting, residual = self._last
        guess = axes[rows] @ weights - (axes[rows] @ counting)[:, None]
        if rows.stop >= len(axes):
            guess[-1] = residual
        return guess * root

    def __call__(self, cells: Cells, coefficients: Array, tolerance: float) -> Equation:
        mean, design, level = cells.mean(coefficients), cells.design, cells.level(coefficients)
        positive, change = np.maximum(mean.value, 1e-300), mean.value * mean.slope
        root, total = np.sqrt(positive), design @ change
        expected = mean.value * (1 + (cells.points.crowding if cells.points else 0))
        slopes = orthogonal_to([] if level is None else [level], len(design)).T
        solve = self.covariance.iterative(positive, level is not None, self._is_uneven)
        # A row for each slope, and the last for the residuals.
        axes, is_accurate = np.vstack([slopes.T, np.zeros(len(design))]), True
        whitened = np.empty((len(axes), len(root)))
        for rows in blocks(*whitened.shape):
            targets = axes[rows] @ design * (change / root)
            if rows.stop >= len(axes):
                targets[-1] = (cells.counts - expected) / root
            solved = solve(targets, tolerance, self._guess(axes, rows, root))
            np.divide(solved.solution, root, out=whitened[rows])
            is_accurate &= solved.converged
        weights, residual = whitened[: len(design)], whitened[-1].copy()
        for part in blocks(len(root), len(axes)):
            weights[:, part] = slopes @ whitened[:-1, part]
        # The second term makes the score's error the product of the errors of two solves.
        score = slopes @ (slopes.T @ (design @ (change * residual)))
        score += weights @ (root * solved.residual[-1]) + cells.point_score(coefficients, mean, 1.0)
        counting = np.zeros_like(score)
        if level is not None:
            # Any weight gives the same root. This one puts the count's gap in its own errors.
            counting = total / self._of_total(mean.value)
        # Y − φμV⁻¹(Y − μ) is the local intensity, which stands for μ in the true Jacobian.
        local = cells.counts - self.covariance.dispersion * mean.value * residual
        jacobian = products(weights, mean.slope * local, design)
        if np.any(mean.second_derivative):
            jacobian -= products(design, mean.second_derivative * mean.value * residual, design)
        weights += counting[:, None]
        self._last, self._is_uneven = (weights, counting, residual), solve.is_uneven
        return Equation(
            weights,
            score + counting * (cells.counts - mean.value).sum(),
            cells.sensitivity(weights, mean),
            jacobian + np.outer(counting, total),
            is_accurate,
        )


MOST_STEPS = 100
EXACT = 1e-6
# The most that one step may change log λ in any cell.
_LONGEST_STRIDE = 3.0
_LOOSEST_SOLVE = 5e-2
# A step damped this much follows the score's flow, and is taken even if the score grows.
_FLOWING = 4.0
# Newton's step cuts the distance to the root over so many times, once it is under so many errors.
_CUT, _LINEAR = 10, 1e-2
# A search has run away once it is this many times further from a root than at its start.
_ASTRAY = 1e6


class Root(NamedTuple):
    coefficients: Array
    equation: Equation
    converged: bool


def constant_start(cells: Cells) -> Array:
    """The coefficients nearest to a constant intensity."""
    return cells.link.predictor(cells.counts.sum() / cells.exposure.sum()) * cells.flattest


def find_root(
    cells: Cells,
    weights: WeightFunction,
    start: Array,
    max_drift: float = np.inf,
    precision: float = EXACT,
) -> Root:
    """Solve F·(Y − μ) = 0, giving up if log λ moves by over ``max_drift`` in root mean square.

    A root is found when it is within ``precision`` standard errors, and λ has stopped moving.
    """
    _require_positive(cells, start)
    # The score's error is the product of the errors of two solves.
    tightest = min(0.2 * np.sqrt(precision), _LOOSEST_SOLVE)
    coefficients, tolerance = start, _LOOSEST_SOLVE
    equation = weights(cells, coefficients, tolerance)
    for step in range(MOST_STEPS):
        try:
            distance = _distance(equation.score, equation)
            if not step:
                furthest = _ASTRAY * max(distance, 1)
            if not (equation.is_accurate and distance < furthest):
                break
            if tolerance == tightest:
                root = _settled(cells, coefficients, equation, distance, precision)
                if root is not None:
                    return Root(root, equation, True)
            tolerance = min(max(2e-2 * distance, tightest), _LOOSEST_SOLVE)
            if distance < 5e-2:
                tolerance = tightest
            coefficients, equation = _step(
                cells, weights, coefficients, equation, tolerance, precision
            )
        except np.linalg.LinAlgError:
            break
        _require_positive(cells, coefficients)
        if np.isfinite(max_drift) and _wandered(cells, start, coefficients) > max_drift:
            break
    return Root(coefficients, equation, False)


def _step(
    cells: Cells,
    weights: WeightFunction,
    coefficients: Array,
    here: Equation,
    tolerance: float,
    precision: float,
) -> tuple[Array, Equation]:
    predictor, distance = coefficients @ cells.design, _distance(here.score, here)
    flattest = 1.0
    if not np.array_equal(here.sensitivity, here.curvature):
        flattest = np.linalg.eigvals(np.linalg.solve(here.sensitivity, here.curvature)).real.min()
    damping = 0.0 if flattest > 0 else 0.5 - 2 * flattest
    while np.isfinite(damping):
        step = np.linalg.solve(here.curvature + damping * here.sensitivity, here.score)
        if cells.link.stride(predictor, step @ cells.design) <= _LONGEST_STRIDE:
            there = weights(cells, coefficients + step, tolerance)
            is_nearer = _distance(there.score, here) < max(distance, precision)
            if is_nearer or flattest <= 0 or damping >= _FLOWING or not there.is_accurate:
                return coefficients + step, there
        damping = max(0.25, 4 * damping)
    raise np.linalg.LinAlgError("no finite step")


def _wandered(cells: Cells, start: Array, coefficients: Array) -> float:
    before, after = (np.maximum(cells.mean(b).value, 1e-300) for b in (start, coefficients))
    return float(np.sqrt(before @ np.log(after / before) ** 2 / before.sum()))


def _distance(score: Array, equation: Equation) -> float:
    """The size of a score, about in standard errors."""
    return float(np.sqrt(abs(score @ np.linalg.solve(equation.sensitivity, score))))


def _settled(
    cells: Cells, coefficients: Array, equation: Equation, distance: float, precision: float
) -> Array | None:
    """The root, if it is here, or so short a step away that the equation there is the same."""
    short = min(_CUT * precision, _LINEAR)
    if not distance < max(precision, short):
        return None
    # A coefficient on its way to infinity has a vanishing score too, but steps that stay long.
    change = np.linalg.solve(equation.sensitivity, equation.score) @ cells.design
    if not cells.link.stride(coefficients @ cells.design, change) < np.sqrt(precision):
        return None
    if distance < precision:
        return coefficients
    last = np.linalg.solve(equation.curvature, equation.score)
    return coefficients + last if abs(last @ equation.sensitivity @ last) < short**2 else None


def _require_positive(cells: Cells, coefficients: Array) -> None:
    if cells.link.has_vanished(coefficients @ cells.design):
        link = advice('link="log"', 'fit(..., link="log")')
        raise PpqlError(
            "With the identity link, the data push the intensity to zero or below in part of the "
            f"window. Use {link}, or transform the covariates so that a straight line can stay "
            "above zero."
        )


def sandwich(
    influence: Array, mean: Array, covariance: CountCovariance, kind: type = np.float64
) -> Array:
    """H V Hᵀ = S⁻¹ Σ S⁻ᵀ. The products with C are in the precision ``kind``."""
    product = by_rows(lambda rows: covariance.apply(mean, rows, kind) @ influence.T, influence)
    return (product + product.T) / 2
