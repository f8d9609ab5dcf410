"""The three weight functions: CL, WCL and QL."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ppql._base.types import Array
from ppql._engine.cells import Cells
from ppql._lattice.correlation import Solver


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
        weights = cells.design * (self.damping * mean.slope)
        sensitivity = weights @ cells.gradient(mean).T
        bending = (cells.design * (self.damping * mean.bend * residual)) @ cells.design.T
        score = weights @ residual + cells.point_score(coefficients, mean, self.damping)
        return Equation(weights, score, sensitivity, sensitivity - bending)


@dataclass(frozen=True, eq=False)
class Optimal:
    """F = V⁻¹D, with G fixed inside ``solve`` while M and D follow β."""

    solve: Solver

    def __call__(self, cells: Cells, coefficients: Array, tolerance: float) -> Equation:
        mean = cells.mean(coefficients)
        root, design = np.sqrt(mean.value), cells.design
        expected = mean.value * (1 + (cells.points.crowding if cells.points else 0))
        targets = np.vstack([design * (root * mean.slope), (cells.counts - expected) / root])
        solved = self.solve(targets, tolerance)
        gradient, whitened, residual = targets[:-1], solved.solution[:-1], solved.solution[-1]
        # The second term makes the score's error the product of the errors of two solves.
        score = gradient @ residual + whitened @ solved.residual[-1]
        score += cells.point_score(coefficients, mean, 1.0)
        pull = whitened * (mean.slope * (cells.counts + expected) / (2 * root))
        pull -= design * (residual * root * (mean.slope**2 / 2 + mean.bend))
        return Equation(
            whitened / root, score, whitened @ gradient.T, pull @ design.T, solved.converged
        )
