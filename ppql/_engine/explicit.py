"""The matrix C between a few rows of the ground, entry by entry.

Sites may touch few of the cells, above all in time. A product with their own matrix then costs
less than a convolution of all the ground, and its Cholesky factor leaves a solve a step or two.
"""

import numpy as np
from scipy import linalg

from ppql._base.types import Array
from ppql._engine.correlation import Correlation, Operator, Stationary
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.in_time import InTime
from ppql._engine.kernel import NEGLIGIBLE, cell_lags

# The matrix pays if the cube of its size is under so much for each row of the ground.
_CUBE_PER_ROW, _MOST_ROWS = 150_000, 3000
# A factor serves until a mean changes by this ratio. A mean whose patches add only so slight a
# share to its noise hardly counts.
_STALE, _SLIGHT = 2.0, 0.01
# Single precision can factor a matrix whose trace is up to so many times its least eigenvalue.
_SINGLE_TRACE = 1e5
# The rows that are filled at once, which suits the cache.
_AT_ONCE = 32


def narrowed(ground: CountCovariance, is_used: Array) -> tuple[CountCovariance, Array]:
    """The same C of cells' means, among some rows that hold all the used ones; and those rows."""
    parts, is_kept = list(ground.blocks), np.ones_like(is_used)
    for plot, (used, kept) in enumerate(
        zip(ground.split(is_used), ground.split(is_kept), strict=True)
    ):
        block, count = parts[plot], int(used.sum())
        in_space = block.blocks[0] if isinstance(block, InTime) else block
        is_few = 0 < count <= min(np.cbrt(_CUBE_PER_ROW * block.size), _MOST_ROWS)
        if is_few and isinstance(in_space, Stationary):
            parts[plot], kept[:] = Explicit(block, np.flatnonzero(used)), used
    return CountCovariance(parts), np.flatnonzero(is_kept)


def _at_every_lag(block: Correlation, down: int, across: int) -> Array:
    """c as an image, whose middle is the lag zero."""
    assert isinstance(block, Stationary)
    even, odd = cell_lags(block.pcf, block.lattice, (down, across), "average")
    rows, columns = np.arange(-down, down + 1)[:, None], np.arange(-across, across + 1)
    quadrant = abs(rows), abs(columns)
    return (
        even[quadrant] if odd is None else even[quadrant] + np.sign(rows * columns) * odd[quadrant]
    )


class Explicit:
    """Some ``rows`` of a block that depends on the lag alone, in space or in time too."""

    def __init__(self, block: Correlation, rows: Array) -> None:
        self.lattice, self.size = block.lattice, len(rows)
        self._period, cell = np.zeros_like(rows), rows
        self._levels, terms = np.zeros((1, 1)), [(np.ones((1, 1)), block)]
        if isinstance(block, InTime):
            self._period, cell = np.argwhere(block.stack(np.ones(block.size, bool)))[rows].T
            self._levels = block.levels
            terms = [(m, part) for (m, _), part in zip(block.terms, block.blocks, strict=True)]
        row, column = np.divmod(self.lattice.index[cell], self.lattice.shape[1])
        down, across = int(np.ptp(row)), int(np.ptp(column))
        self._terms = [(matrix, _at_every_lag(part, down, across)) for matrix, part in terms]
        # A lag's place in those images is the difference of two of these, from the middle.
        self._place = row * (2 * across + 1) + column
        self._matrices: dict[np.dtype, Array] = {}
        self._factored: tuple[Array, Array] | None = None

    def _matrix(self, kind: np.dtype) -> Array:
        if kind not in self._matrices:
            period, levels = self._period, self._levels.astype(kind).take(self._period, 1)
            terms = [
                (m.astype(kind).take(period, 1), image.astype(kind)) for m, image in self._terms
            ]
            whole = self._matrices[kind] = levels[period]
            for rows in (slice(start, start + _AT_ONCE) for start in range(0, self.size, _AT_ONCE)):
                lags = self._place[rows, None] + terms[0][1].size // 2 - self._place
                for in_time, image in terms:
                    whole[rows] += in_time[period[rows]] * image.take(lags, mode="clip")
        return self._matrices[kind]

    def apply(self, values: Array) -> Array:
        return values @ self._matrix(values.dtype)

    def preconditioner(self, mean: Array, dispersion: float, is_uneven: bool) -> Operator:
        """Exact for the mean that was last factored, which is near this one."""
        single = self._matrix(np.dtype(np.float32))
        variances = single.diagonal()
        mean = mean / dispersion + _SLIGHT / np.maximum(variances, NEGLIGIBLE)
        if not self._factored or np.abs(np.log(mean / self._factored[0])).max() > np.log(_STALE):
            matrix = (
                single if mean @ variances < _SINGLE_TRACE else self._matrix(mean.dtype)
            ).copy()
            matrix.flat[:: self.size + 1] += 1 / mean
            self._factored = mean, linalg.cho_factor(matrix.T, True, True, False)[0]
        factor, scale = self._factored[1], 1 / np.sqrt(dispersion * mean)

        def inverse(values: Array) -> Array:
            targets = (values * scale).astype(factor.dtype).T
            solved = linalg.cho_solve((factor, True), targets, True, False).T
            return (solved * scale).astype(values.dtype)

        return inverse

    def local_mass(self, taper: float | None) -> Array | float:
        raise NotImplementedError

    def tapered_inverse(self, mean: Array, dispersion: float, taper: float) -> Operator:
        raise NotImplementedError
