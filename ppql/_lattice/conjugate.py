"""Preconditioned conjugate gradients for several right-hand sides at once.

SciPy's takes one at a time, which would forgo batched FFTs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppql._base.errors import PpqlError
from ppql._base.types import Array

MOST_ITERATIONS = 2000


class Solved(NamedTuple):
    """Rows x with A·x = b − residual, and whether they met the tolerance."""

    solution: Array
    residual: Array
    converged: bool = True


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    targets: Array,
    start: Array | None,
    product: Array | None,
    tolerance: float,
    most: int = MOST_ITERATIONS,
) -> Solved:
    """Solve for each row of ``targets``, to a relative error in the norm that A defines.

    ``product`` is A·``start``, which the caller has from the solve that gave ``start``.
    """
    if start is None or product is None:
        solution, residual = np.zeros_like(targets), targets.copy()
    else:
        # A guess often has the right shape but the wrong size.
        size = _ratio(_dot(targets, start), _dot(start, product))
        solution, residual = size * start, targets - size * product
    direction = precondition(residual)
    error = _dot(residual, direction)
    for _ in range(most):
        if (error <= tolerance**2 * (np.abs(_dot(targets, solution)) + error)).all():
            return Solved(solution, residual)
        image = multiply(direction)
        curvature = _dot(direction, image)
        if (curvature < 0).any():
            raise PpqlError(
                "The pair correlation gives the counts a negative variance: g − 1 must be a "
                "non-negative definite function. Use a built-in family, or check your own."
            )
        length = _ratio(error, curvature)
        solution += length * direction
        image *= length
        residual -= image
        smoothed = precondition(residual)
        # Polak and Ribière's form bears the rounding of a single-precision preconditioner.
        direction *= _ratio(-_dot(smoothed, image), error)
        direction += smoothed
        error = _dot(residual, smoothed)
    return Solved(solution, residual, converged=False)


def _dot(a: Array, b: Array) -> Array:
    return np.vecdot(a, b)[:, None]


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.inf)
