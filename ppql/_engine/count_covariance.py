"""The covariance of the counts in all cells of all plots, and solves with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ppql._base.notes import PpqlError
from ppql._base.types import Array
from ppql._engine.correlation import Correlation, Operator

# The quick preconditioner is given up after so many iterations, which cost as much as the other.
_QUICK_ITERATIONS, _MOST_ITERATIONS = 150, 500
# Single precision does for a solve this loose, if the squares of its numbers cannot overflow.
_LOOSE, _HUGE = 5e-3, 1e8
# The quick preconditioner is always in single precision, where the numbers themselves must fit.
_TOO_HUGE = 1e30
# A row whose error is this many roundings has only noise left to follow.
_NOISE = 100
# An error that is foretold and not seen must be this share of the tolerance.
_PROMISE = 0.5


class Solved(NamedTuple):
    """Rows x with A·x = b − residual, and whether they met the tolerance."""

    solution: Array
    residual: Array
    converged: bool = True


# Solves for each row of some targets, to a tolerance.
Solver = Callable[[Array, float], Solved]


@dataclass(frozen=True, eq=False)
class CountCovariance:
    """V = dispersion·M + M C M, with one block of C for each plot. Vectors are rows.

    That is noise plus a field. For counts, M is their mean, and the dispersion is above one only
    where locations repeat. For marks, M is their weight, and the dispersion is the nugget.
    If the observations are not the field's own cells, C is Z C Zᵀ, where ``to_cells`` is Z.
    """

    blocks: Sequence[Correlation]
    dispersion: float = 1.0
    to_cells: sparse.csr_array | None = None

    def split(self, values: Array) -> list[Array]:
        """Each plot's part of the last axis."""
        sizes = [block.size for block in self.blocks]
        return np.split(values, np.cumsum(sizes[:-1]), axis=-1) if len(sizes) > 1 else [values]

    def correlate(self, values: Array) -> Array:
        """C times each row."""
        operators = [block.apply for block in self.blocks]
        if self.to_cells is None:
            return self._by_plot(operators, values)
        return self._by_plot(operators, values @ self.to_cells) @ self.to_cells.T

    def apply(self, mean: Array, values: Array, kind: type | None = None) -> Array:
        """V times each row. C may be applied in another precision than theirs."""
        result = self.dispersion * values
        result += self.correlate(np.multiply(mean, values, dtype=kind))
        result *= mean
        return result

    def of_total(self, mean: Array) -> float:
        """The variance of the number of points, to single precision."""
        total = mean.sum()
        shares = (mean / total).astype(np.float32)
        return total * (self.dispersion + total * float(self.correlate(shares[None])[0] @ shares))

    def local_mass(self, taper: float | None) -> Array:
        """The integral of c within the taper distance of each cell."""
        return _join([np.broadcast_to(b.local_mass(taper), b.size) for b in self.blocks])

    def preconditioner(self, mean: Array, is_uneven: bool) -> Operator:
        parts = zip(self.blocks, self.split(mean), strict=True)
        inverses = [block.preconditioner(part, self.dispersion, is_uneven) for block, part in parts]
        return partial(self._by_plot, inverses)

    def iterative(self, mean: Array, centred: bool, is_uneven: bool = False) -> "Iterative":
        """Solves with M^−½ V M^−½. If ``centred``, for the best weights that ignore the level."""
        return Iterative(self, mean, centred, is_uneven)

    def solver(self, mean: Array, taper: float | None = None) -> Solver:
        """Solves with M^−½ V M^−½, or with its tapered form."""
        if taper is None:
            return self.iterative(mean, centred=False)
        parts = zip(self.blocks, self.split(mean), strict=True)
        factors = [block.tapered_inverse(part, self.dispersion, taper) for block, part in parts]

        def solve(targets: Array, tolerance: float) -> Solved:
            return Solved(self._by_plot(factors, targets), np.zeros_like(targets))

        return solve

    def _by_plot(self, functions: Sequence[Operator], values: Array) -> Array:
        return _join(
            [operator(part) for operator, part in zip(functions, self.split(values), strict=True)]
        )


def _join(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


class Iterative:
    """Solves with M^−½ V M^−½ by conjugate gradients, each time from the last answer.

    If ``centred``, it does so among the vectors orthogonal to √μ. A solve that is slow to converge
    goes on in double precision, with the preconditioner for an uneven mean.
    """

    def __init__(
        self, covariance: CountCovariance, mean: Array, centred: bool, is_uneven: bool
    ) -> None:
        self._covariance, self._mean, self._centred = covariance, mean, centred
        self._inverse, self.is_uneven = covariance.preconditioner(mean, is_uneven), is_uneven
        self._root = np.sqrt(mean)
        # The last solution, and its product with the matrix.
        self._last: tuple[Array, Array] | None = None

    def __call__(self, targets: Array, tolerance: float, start: Array | None = None) -> Solved:
        """Solve for each row of ``targets``. ``start`` is a guess."""
        size = np.abs(targets).max(initial=0)
        if not self.is_uneven and size < _TOO_HUGE:
            kind = np.float32 if tolerance >= _LOOSE and size < _HUGE else np.float64
            if (solved := self._solve(targets, tolerance, start, kind)).converged:
                return solved
            start = solved.solution
        if not self.is_uneven:
            self._inverse, self.is_uneven = self._covariance.preconditioner(self._mean, True), True
        return self._solve(targets, tolerance, start, np.float64)

    def rough(self, targets: Array, tolerance: float) -> Array:
        """The solutions alone, in the targets' precision. The last step needs no product."""
        if not self.is_uneven and np.abs(targets).max(initial=0) < _HUGE:
            multiply, precondition, plain, _ = self._operators(np.float32)
            given = plain(targets.astype(np.float32)), None, tolerance, _QUICK_ITERATIONS
            solved = _conjugate_gradients(multiply, precondition, *given, is_rough=True)
            if solved.converged:
                return solved.solution
        return self(targets, tolerance).solution.astype(targets.dtype)

    def _operators(self, kind: type) -> tuple[Operator, ...]:
        """The matrix and its preconditioner; and what targets and guesses go through first."""
        root: Array = self._root.astype(kind)
        multiply: Operator = partial(self._multiply, root)
        if not self._centred:
            return multiply, self._inverse, np.asarray, np.asarray
        # Guesses and steps lose the level along its own solution, which costs them least.
        plain, least = _without(root, root), _without(root, self._inverse(root[None])[0])
        return _then(multiply, plain), _then(self._inverse, least), plain, least

    def _solve(self, targets: Array, tolerance: float, start: Array | None, kind: type) -> Solved:
        multiply, precondition, plain, least = self._operators(kind)
        if self._last and len(self._last[0]) != len(targets):
            self._last = None
        if start is None and self._last and self._last[0].dtype != kind:
            start = self._last[0]
        targets = plain(targets.astype(kind))
        if start is not None:
            start = least(start.astype(kind))
            self._last = start, multiply(start)
        most = _MOST_ITERATIONS if self.is_uneven else _QUICK_ITERATIONS
        solved = _conjugate_gradients(multiply, precondition, targets, self._last, tolerance, most)
        self._last = solved.solution, targets - solved.residual
        return solved._replace(solution=solved.solution.astype(float, copy=False))

    def _multiply(self, root: Array, values: Array) -> Array:
        result = self._covariance.correlate(root * values)
        result *= root
        result += float(self._covariance.dispersion) * values
        return result


def _without(normal: Array, along: Array) -> Operator:
    """What moves rows ``along`` a vector until they are orthogonal to ``normal``, in place."""
    along = along / (along @ normal)
    return lambda values: np.subtract(values, (values @ normal)[:, None] * along, out=values)


def _then(first: Operator, second: Operator) -> Operator:
    return lambda values: second(first(values))


def _conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    targets: Array,
    guess: tuple[Array, Array] | None,
    tolerance: float,
    most: int,
    is_rough: bool = False,
) -> Solved:
    """Solve for each row of ``targets``, to a relative error in the norm that A defines.

    ``guess`` is a start, and A times that. SciPy's would take one row at a time, and so forgo
    batched FFTs. If it ``is_rough``, it ends a step early where the errors so far promise that the
    preconditioned residual will do for the last. The residual is then that before this step.
    """
    if guess is None:
        solution, residual = np.zeros_like(targets), targets.copy()
    else:
        start, product = guess
        # A guess often has the right shape but the wrong size.
        size = _ratio(_dot(targets, start), _dot(start, product))
        solution, residual = size * start, targets - size * product
    direction = precondition(residual)
    error, noise = _dot(residual, direction), (_NOISE * np.finfo(targets.dtype).eps) ** 2
    for _ in range(most):
        energy = np.abs(_dot(targets, solution)) + error
        if (error <= tolerance**2 * energy).all():
            return Solved(solution, residual)
        image = multiply(direction)
        curvature = _dot(direction, image) * (error > noise * energy)
        if (curvature < 0).any():
            if targets.dtype == np.float32:
                break
            raise PpqlError(
                "The pair correlation gives the counts a negative variance: g − 1 must be a "
                "non-negative definite function. Use a built-in family, or check your own."
            )
        length = _ratio(error, curvature)
        solution += length * direction
        image *= length
        residual -= image
        smoothed = precondition(residual)
        before, error = error, _dot(residual, smoothed)
        if is_rough and (error**2 <= (_PROMISE * tolerance) ** 2 * energy * before).all():
            smoothed *= length
            solution += smoothed
            return Solved(solution, residual)
        # Polak and Ribière's form bears the rounding of a single-precision preconditioner.
        direction *= _ratio(-_dot(smoothed, image), before)
        direction += smoothed
    return Solved(solution, residual, converged=False)


def _dot(a: Array, b: Array) -> Array:
    return np.vecdot(a, b)[:, None]


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.inf)
