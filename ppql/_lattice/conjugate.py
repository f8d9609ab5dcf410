"""Preconditioned conjugate gradients for several right-hand sides at once.

SciPy's takes one at a time, which would forgo batched FFTs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ppql._base.errors import PpqlError
from ppql._base.types import Array

_MOST_ITERATIONS = 2000
# Single precision does for a solve this loose, if the squares of its numbers cannot overflow.
_LOOSE, _HUGE = 5e-3, 1e8
# A product is carried from one mean to the next until its rounding may have grown so many times.
_MAGNIFIED = 4.0


class Solved(NamedTuple):
    """Rows x with A·x = b − residual, and whether they met the tolerance."""

    solution: Array
    residual: Array
    converged: bool = True


# Solves for each row of some targets, to a tolerance.
Solver = Callable[[Array, float], Solved]


class Answer(NamedTuple):
    """Rows x with A·x = ``product`` at ``root``. Its rounding dates from ``first_root``."""

    solution: Array
    product: Array | None
    root: Array
    first_root: Array

    def moved(self, root: Array, dispersion: float) -> "Answer":
        """A guess at another mean. It keeps R·x, so that C times that is known already.

        Centring has added a constant to the latter, and will take it out again.
        """
        ratio = (root / self.root).astype(self.solution.dtype)
        if self.product is None or (root > _MAGNIFIED * self.first_root).any():
            return Answer(self.solution * ratio, None, root, root)
        product = self.product * ratio
        product += self.solution * (dispersion * (1 / ratio - ratio))
        return Answer(self.solution / ratio, product, root, self.first_root)


class Iterative:
    """Solves with dispersion·I + R C R, where R holds ``root``, each time from the last answer.

    If ``centred``, it does so among the vectors orthogonal to ``root``. The ``last`` answer may be
    that of a solver with the same C at another mean.
    """

    def __init__(
        self,
        correlate: Callable[[Array], Array],
        precondition: Callable[[Array], Array],
        root: Array,
        dispersion: float,
        centred: bool,
        last: Answer | None = None,
    ) -> None:
        self._correlate, self._inverse, self._centred = correlate, precondition, centred
        self._root, self._dispersion = root, float(dispersion)
        self.last = last and last.moved(root, self._dispersion)

    def __call__(self, targets: Array, tolerance: float) -> Solved:
        """Solve for each row of ``targets``."""
        largest = max(targets.max(initial=0), -targets.min(initial=0))
        kind = np.float32 if tolerance >= _LOOSE and largest < _HUGE else np.float64
        start, product, _, first_root = self.last or (None, None, None, self._root)
        if start is not None and start.dtype != kind:
            start, product, first_root = start.astype(kind), None, self._root
        root, targets, precondition = self._root.astype(kind), targets.astype(kind), self._inverse
        multiply: Callable[[Array], Array] = partial(self._multiply, root)
        if self._centred:
            # Guesses and steps lose the level along its own solution, which costs them least.
            plain, least = _without(root, root), _without(root, self._inverse(root[None])[0])
            multiply, precondition = _then(multiply, plain), _then(precondition, least)
            plain(targets)
            if product is not None:
                plain(product)
            elif start is not None:
                least(start)
        if start is not None and product is None:
            product = multiply(start)
        solution, residual, converged = _conjugate_gradients(
            multiply, precondition, targets, start, product, tolerance
        )
        self.last = Answer(solution, targets - residual, self._root, first_root)
        return Solved(solution.astype(float, copy=False), residual, converged)

    def _multiply(self, root: Array, values: Array) -> Array:
        result = self._correlate(root * values)
        result *= root
        result += self._dispersion * values
        return result


def _without(normal: Array, along: Array) -> Callable[[Array], Array]:
    """What moves rows ``along`` a vector until they are orthogonal to ``normal``, in place."""
    along = along / (along @ normal)
    return lambda values: np.subtract(values, (values @ normal)[:, None] * along, out=values)


def _then(
    first: Callable[[Array], Array], second: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    return lambda values: second(first(values))


def _conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    targets: Array,
    start: Array | None,
    product: Array | None,
    tolerance: float,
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
    for _ in range(_MOST_ITERATIONS):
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
