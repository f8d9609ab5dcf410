"""The random part of a predictor, given marks or a survey: in its cells, and anywhere else."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ppql._base.blocks import by_rows
from ppql._base.types import Array
from ppql._engine import lattice as pyramid
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.gaussians import Gaussians
from ppql._engine.in_time import InTime, Unknowns
from ppql._engine.latent import posterior_variance
from ppql._fitting.mark_field import Binning, field_variance
from ppql.pcf import Mixture
from ppql.pcf._in_time import MixtureInTime

_LOOSE = 0.01


class Mode(NamedTuple):
    """In each cell: the likeliest field, C times ``weights``; the data's precision, times the
    nugget; and the ``design``'s totals, weighted by that.
    """

    values: Array
    weights: Array
    precision: Array
    design: Array


class Field:
    """``solve`` finds the mode under the ``prior``'s covariance, for a design of some ``width``.

    ``in_cells`` runs over the bins' cells. Its rows are the mode, the variance, and what the field
    makes up for of an error in each coefficient. Far from any point, those are as ``unseen``.
    """

    def __init__(
        self,
        bins: Binning,
        prior: object,
        nugget: float,
        width: int,
        solve: Callable[[CountCovariance], Mode],
        is_evident: bool = True,
    ) -> None:
        self._bins, self.cell, self._nugget, self._is_evident = bins, bins.cell, nugget, is_evident
        self._kriging, self._levels = dict[int, Array](), dict[tuple[int, int], Array]()
        self.unseen = np.zeros(2 + width)
        if not isinstance(prior, Mixture):
            self.in_cells = np.broadcast_to(0.0, (len(self.unseen), bins.size))
            return
        covariance = bins.covariance(prior, nugget)
        mode, weights, precision, design = solve(covariance)
        self.precision = np.maximum(precision, 1e-30)
        # The field is kriged from the working response, and what it absorbs from the design.
        self._totals = np.vstack([precision * mode + nugget * weights * (precision > 0), design])
        kriging = _kriging_weights(covariance, self.precision, self._totals[1:])
        variance = field_variance(bins, prior, covariance, self.precision)
        self.in_cells = self._rows(mode, variance, covariance.correlate(kriging))
        lattices = (pyramid.lattice_of(s.region.grid, s.region.cells) for s in bins.plot_points)
        self._priors = [Gaussians.of(prior, lattice) for lattice in lattices]
        self.unseen[1] = self._priors[0].in_cell.sum()
        if isinstance(block := covariance.blocks[0], InTime) and isinstance(prior, MixtureInTime):
            unknowns = Unknowns(block, block.stack(self.precision) / self._nugget)
            self._in_time = prior, block, unknowns, block.stack(np.vstack([weights, kriging]))

    def in_period(self, number: int, xy: Array) -> Array:
        """In any period, watched or not. Beyond the cells, only its level is known."""
        pcf, block, unknowns, weights = self._in_time
        course, place = pcf.course.with_period(number)
        matrices, levels = [m for m, _ in pcf.terms(course)], course.between(course.levels)
        *rows, level = (m[[place], : weights.shape[1]] for m in (*matrices, levels))
        kriged = block.towards(rows, level, weights)[:, 0]
        left = unknowns.left(matrices, levels, place)
        far = (level @ weights.sum(axis=-1).T)[0]
        values = np.repeat(self._rows(far[0], left.max(), far[1:])[:, None], len(xy), axis=1)
        _, is_in, inside = self._within(0, self._rows(kriged[0], left, kriged[1:]), xy)
        values[:, is_in] = inside
        return values

    def _within(self, plot: int, rows: Array, xy: Array) -> tuple[Array, Array, list[Array]]:
        """Each location's row and column, whether it is among a plot's cells, and those' values."""
        grid = self._bins.plot_points[plot].region.grid
        place = np.array(grid.to_cells(xy))[::-1]
        is_in = ((place > -0.01) & (place < np.array(grid.shape)[:, None] + 0.01)).all(axis=0)
        images, where = rows.reshape(-1, *grid.shape), place[:, is_in] - 0.5
        return place, is_in, [ndimage.map_coordinates(i, where, None, 1, "nearest") for i in images]

    def _rows(self, mode: Array, variance: Array, absorbed: Array) -> Array:
        """If no pattern is evident, none is drawn, and the interval takes in any that there is."""
        if not self._is_evident:
            mode, variance = 0 * mode, variance + mode**2
        return np.concatenate([[mode, variance], absorbed])

    def at(self, plot: int, xy: Array) -> Array:
        """By bilinear interpolation between a plot's cells; and beyond them, by kriging."""
        values = np.zeros((len(self.unseen), len(xy)))
        if not self.unseen.any():
            return values
        grid = self._bins.plot_points[plot].region.grid
        place, is_in, inside = self._within(plot, self.in_cells[:, self._bins.span(plot)], xy)
        values[:, is_in] = inside
        around, (row, column) = partial(self._around, plot), place[:, ~is_in]
        values[:, ~is_in] = pyramid.sample(around, grid.shape, row, column, self.unseen)
        return values

    def _around(self, plot: int, level: int) -> Array:
        """At one level of the pyramid, with its margin. Stretched patches are taken as round."""
        prior, cells = self._priors[plot], self._bins.span(plot)
        lattice, weight = prior.lattice, self.precision[cells]
        if plot not in self._kriging:
            covariance = CountCovariance([prior.on(lattice)], self._nugget)
            self._kriging[plot] = _kriging_weights(covariance, weight, self._totals[:, cells])
        if (plot, level) not in self._levels:
            precision = np.pad(lattice.scatter(weight / self._nugget), pyramid.MARGIN)
            variance = posterior_variance(prior, precision)[level]
            row, column = ((np.arange(n) + 0.5 - pyramid.MARGIN) * 2**level for n in variance.shape)
            kriged = prior.at(lattice.scatter(self._kriging[plot]), row, column, 0)
            self._levels[plot, level] = self._rows(kriged[0], variance, kriged[1:])
        return self._levels[plot, level]


def _kriging_weights(covariance: CountCovariance, weight: Array, totals: Array) -> Array:
    """(C + nugget/weight)⁻¹ times the cells' means, from each row of their weighted ``totals``."""
    root = np.sqrt(weight)
    return by_rows(lambda r: root * covariance.solver(weight)(r / root, _LOOSE).solution, totals)
