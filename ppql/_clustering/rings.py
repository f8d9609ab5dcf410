"""Pairs of points, binned by the lag between their cells. No pair is ever listed."""

from functools import lru_cache

import numpy as np

from ppql._base.types import Array
from ppql._clustering.radii import Radii
from ppql._lattice.fourier import Torus, lag_distances, reach_of
from ppql._lattice.kernel import separation_rule
from ppql._lattice.lattice import lattice_of
from ppql._quadrature.region import Region, Survey

_STEPS_TO_RMAX = 12
_MOST_CELLS = 4_000_000
# Rings are half a cell wide, until that is this share of their radius.
_WIDTH = 0.06


class Rings:
    """Sums over ordered pairs of cells, in rings of lags out to ``rmax``."""

    def __init__(self, region: Region, rmax: float) -> None:
        self.fine = region.split(rmax / _STEPS_TO_RMAX, _MOST_CELLS)
        grid = self.fine.grid
        lattice = lattice_of(grid, self.fine.cells)
        self.step = min(grid.dx, grid.dy)
        self.torus = Torus(lattice, reach_of(lattice, rmax))
        self._layout = self.torus.reach, grid.dx, grid.dy, rmax
        self._ring, self._signs = _rings(*self._layout)

    @property
    def areas(self) -> Array:
        """The area of the lags in each ring."""
        return self._total(self._signs) * self.fine.grid.dx * self.fine.grid.dy

    def mixing(self, radii: Radii) -> Array:
        """The matrix that gives the mean of c over each ring."""
        return _mixing(*self._layout, radii)

    def sums(self, power: Array) -> Array:
        return self._total(self.torus.lag_sums(power)[0])

    def pairs(
        self, survey: Survey, mean: Array, weight: Array, bias: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Weighted pairs at distinct locations in each ring, and those expected without clustering.

        The count is the expectation plus the autocorrelation of the residuals, less ``bias``,
        a spectrum. That is Landy and Szalay's estimator, whose noise at the edges cancels.
        """
        fine_weight, fine_mean = self.fine.mean(weight), self.fine.spread(mean)
        expected = self.sums(self.torus.power(fine_weight * fine_mean))
        residual = fine_weight * (self.fine.counts(survey) - fine_mean)
        pairs = expected + self.sums(self.torus.power(residual) - bias)
        pairs[0] -= fine_weight[self.fine.cell_of(survey)] ** 2 @ survey.multiplicity
        return pairs, expected

    def _total(self, by_lag: Array) -> Array:
        return np.bincount(self._ring.ravel() + 1, by_lag.ravel())[1:]


@lru_cache(maxsize=8)
def _rings(reach: tuple[int, int], dx: float, dy: float, rmax: float) -> tuple[Array, Array]:
    """Each lag's ring, −1 beyond ``rmax``, and the number of signed lags that it stands for."""
    distance = lag_distances(reach, dx, dy)
    halves = 2 * distance / min(dx, dy)
    knee = 1 / _WIDTH
    level = np.where(halves < knee, halves, knee * (1 + np.log(np.maximum(halves, knee) / knee)))
    within = distance <= rmax * (1 + 1e-9)
    ring = np.full(distance.shape, -1)
    ring[within] = np.unique(np.floor(level[within] + 0.499), return_inverse=True)[1]
    return ring, np.outer(*(np.minimum(np.arange(1, size + 1), 2) for size in distance.shape))


@lru_cache(maxsize=8)
def _mixing(reach: tuple[int, int], dx: float, dy: float, rmax: float, radii: Radii) -> Array:
    ring, signs = _rings(reach, dx, dy, rmax)
    count = ring.max() + 1
    (y, over_y), (x, over_x) = (separation_rule(lag) for lag in reach)
    down, across = over_y.tocoo(), over_x.tocoo()
    matrix = np.zeros((count + 1, len(radii.r)))
    for part in np.array_split(np.arange(down.nnz), 1 + down.nnz * across.nnz // 500_000):
        lags = np.ix_(down.row[part], across.row)
        r = np.sqrt((dy * y[down.col[part], None]) ** 2 + (dx * x[across.col]) ** 2)
        weight = signs[lags] * np.outer(down.data[part], across.data)
        matrix += radii.mixing(ring[lags] + 1, r, weight, count + 1)
    return matrix[1:] / matrix[1:].sum(axis=1, keepdims=True)
