"""How much of each part of the clustering is left in the residuals once β has been fitted.

The residuals have the covariance (I − DᵀH) V (I − DᵀH)ᵀ, not V. The gap matters only at low
frequencies, so it is worked out on blocks of cells, at a cost that does not grow with the grid.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ppql._base.types import Array
from ppql._clustering.pairs import FirstFit
from ppql._lattice.bands import Bands
from ppql._lattice.lattice import Lattice
from ppql._lattice.shapes import Shapes
from ppql.pcf._mixture import Component

_BLOCKS_ACROSS = 16
# Shapes below this share of a block act there as the Poisson part does.
_NARROW = 0.5


def shares_left(
    lattices: Sequence[Lattice],
    fits: Sequence[FirstFit],
    weights: Sequence[Array],
    shapes: Sequence[Component],
) -> list[Array]:
    """For each plot, a row for the Poisson part and for each shape, and a column for each band."""
    block = min(min(np.multiply(_block(own), (own.dy, own.dx))) for own in lattices)
    is_wide = np.array([part.scale > _NARROW * block for part in shapes])
    wide = list(compress(shapes, is_wide))
    plots = [_Blocks(*plot, wide) for plot in zip(lattices, fits, weights, strict=True)]
    variances = np.sum([plot.moved @ plot.influence.T for plot in plots], axis=0)
    rows = np.append(0, np.cumsum(is_wide) * is_wide)
    return [plot.left(variances)[rows] for plot in plots]


def _block(cells: Lattice) -> tuple[int, int]:
    down, across = (-(-size // _BLOCKS_ACROSS) for size in cells.shape)
    return down, across


class _Blocks:
    """One plot on a coarse lattice. ``moved`` is H V for the Poisson part and for each shape."""

    def __init__(
        self, cells: Lattice, fit: FirstFit, weight: Array, shapes: Sequence[Component]
    ) -> None:
        down, across = _block(cells)
        shape = -(-cells.shape[0] // down), -(-cells.shape[1] // across)
        row, column = np.divmod(cells.index, cells.shape[1])
        block = row // down * shape[1] + column // across
        index = np.flatnonzero(np.bincount(block))
        lattice = Lattice(shape, cells.dx * across, cells.dy * down, index)

        def sums(values: Array) -> Array:
            return np.array([np.bincount(block, own)[index] for own in np.atleast_2d(values)])

        self._bands, self._mean = Bands(lattice, cells), sums(fit.mean)[0] + 1e-300
        self._gradient, influence = sums(fit.gradient), sums(fit.influence * fit.mean)
        self._weight, self.influence = (
            sums(weight * fit.mean)[0] / self._mean,
            influence / self._mean,
        )
        self._shapes = Shapes(self._bands, shapes, "average")
        self.moved = np.concatenate(
            [influence[None], self._mean * self._shapes.convolve(influence)]
        )

    def left(self, variances: Array) -> Array:
        """The shares, given each part's H V Hᵀ over all plots."""
        bands, torus, weight = self._bands, self._bands.torus, self._weight
        damped = weight * self._mean[None]
        (clustered,) = self._shapes.expected(torus.lag_sums(torus.power(damped)))
        whole = np.vstack([np.full(len(bands.share), weight**2 @ self._mean), clustered])
        taken = weight * (2 * self.moved - variances @ self._gradient)
        lost = bands.periodogram(torus.power(taken, weight * self._gradient).sum(axis=1))
        return np.maximum(1 - lost / np.maximum(whole, 1e-9 * whole.max(axis=1)[:, None]), 0)
