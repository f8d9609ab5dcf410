"""The spatial correlation of one response's residuals, estimated as a fit's clustering is.

The predictor has a random part, whose covariance C is a mixture of Gaussians. A point's score has
the weight w, so the cells' totals have the covariance nugget·M + M C M, as counts do.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import count

import numpy as np
from scipy import sparse, spatial

from ppql._base.types import Array
from ppql._design.mesh import Mesh, PlotPoints, Region
from ppql._design.scheme import SchemeData
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.families import Rows, Working, between
from ppql._engine.gaussians import Gaussians
from ppql._engine.in_time import InTime, Unknowns
from ppql._engine.latent import in_cells
from ppql._engine.lattice import lattice_of
from ppql._fitting.clustering import Clustering, FirstFit, count_covariance
from ppql._fitting.pcf_course import mixture_search, pooled_points
from ppql._geo.grid import Grid
from ppql.pcf import Mixture, Poisson

# The fewest cells along a side of the largest plot, and of any; and the most cells in one.
_ACROSS, _FEWEST_ACROSS, _MOST_CELLS = 48, 33, 250_000
# Cells shrink until a typical point shares its own with no more other locations than this.
_CROWD = 8
# A correlation that is not evident still counts in the errors, if it gains so much in deviance.
_HINT = 2.0
# The pairs that a scale needs, among each point's nearest. So many points always have them.
_FEWEST_PAIRS, _NEIGHBOURS, _MANY = 40, 10, 2000
_LEAST_NUGGET, _SETTLED, _MOST_ROUNDS, _LOOSE = 0.05, 0.03, 8, 0.05


class Binning:
    """Each plot's bounds in whole cells. Values over points or cells run through all the plots."""

    def __init__(self, schemes: Sequence[SchemeData], periods: Sequence[int] = ()) -> None:
        self.periods = periods
        longest = max(_length(scheme) for scheme in schemes)
        # Points at one location can never be parted, so they count as one.
        shares = [1 / scheme.pattern.multiplicity for scheme in schemes]
        for halvings in count():
            side = longest / _ACROSS / np.sqrt(2) ** halvings
            self.plot_points = [_survey(scheme, side) for scheme in schemes]
            totals = np.concatenate(list(map(PlotPoints.totals, self.plot_points, shares)))
            is_sparse = totals @ totals <= (1 + _CROWD) * totals.sum()
            if is_sparse or 2 * (longest / side) ** 2 > _MOST_CELLS:
                break
        self._number()

    @classmethod
    def on_grids(cls, meshes: Sequence[Mesh], periods: Sequence[int]) -> "Binning":
        """All the cells of the meshes' own grids, with no points."""
        bins, none = cls.__new__(cls), np.zeros(0, int)
        regions = {mesh.grid: _whole(mesh.grid, mesh.window.geometry) for mesh in meshes}
        bins.plot_points = [
            PlotPoints(regions[m.grid], np.empty((0, 2)), none, none) for m in meshes
        ]
        bins.periods = periods
        cls._number(bins)
        return bins

    def _number(self) -> None:
        self._firsts = np.cumsum([0, *(points.region.grid.size for points in self.plot_points)])
        plots = zip(self.plot_points, self._firsts, strict=False)
        self.cell = np.concatenate([points.cell + first for points, first in plots])
        self.size = int(self._firsts[-1])

    def totals(self, values: Array, weight: Array | float = 1.0) -> Array:
        """The weighted sum of each row in each cell."""
        totals = np.empty((*values.shape[:-1], self.size))
        for row in np.ndindex(values.shape[:-1]):
            totals[row] = np.bincount(self.cell, values[row] * weight, self.size)
        return totals

    def loads(self, values: Array, weight: Array) -> Array:
        """How each row's weighted sum follows a field in each cell, with its slope within cells.

        QL contrasts the nearest neighbours, between which a smooth field still differs.
        """
        loads = np.empty((len(values), self.size))
        for load, row in zip(loads, values, strict=True):
            load[:] = (row * weight) @ self._planes
        return loads

    @cached_property
    def _planes(self) -> sparse.csr_array:
        """From a field in the cells to its value at the points, by central differences."""
        cells, shares = [], []
        for points, first in zip(self.plot_points, self._firsts, strict=False):
            grid = points.region.grid
            place = np.array(np.unravel_index(points.cell, grid.shape))
            down, across = (np.array(grid.to_cells(points.xy))[::-1] - 0.5 - place) / 2
            around = place[..., None] + np.array([[[0, 1, -1, 0, 0]], [[0, 0, 0, 1, -1]]])
            cells.append(first + np.ravel_multi_index(tuple(around), grid.shape, "clip"))
            shares.append(np.column_stack([np.ones_like(down), down, -down, across, -across]))
        starts = 5 * np.arange(len(self.cell) + 1)
        entries = np.vstack(shares).ravel(), np.vstack(cells).ravel(), starts
        return sparse.csr_array(entries, (len(self.cell), self.size))

    def span(self, plot: int) -> slice:
        """One plot's part of the cells."""
        return slice(*self._firsts[plot : plot + 2])

    def by_plot(self, values: Array) -> list[Array]:
        """Each plot's part of values over the points."""
        return np.split(
            values, np.cumsum([len(plot.xy) for plot in self.plot_points])[:-1], axis=-1
        )

    def covariance(self, pcf: Mixture | Poisson, nugget: float) -> CountCovariance:
        return count_covariance([plot.region for plot in self.plot_points], pcf, "average", nugget)

    def of_points(self, pcf: Mixture | Poisson, nugget: float) -> CountCovariance:
        """That of the points themselves, to multiply by."""
        return replace(self.covariance(pcf, nugget), to_cells=self._planes)

    def whitened(
        self, values: Array, weight: Array, covariance: CountCovariance, tolerance: float
    ) -> Array:
        """W⁻¹Σ⁻¹ times each row, where Σ is the nugget over W, plus C between the points' cells.

        Within a cell only the nugget differs, so the solve is between the cells' means.
        """
        total = np.maximum(self.totals(weight), 1e-30)
        root, means = np.sqrt(total), self.totals(values, weight) / total
        solved = covariance.solver(total)(root * means, tolerance).solution / root
        nugget = covariance.dispersion
        return values / nugget + (solved - means / nugget).take(self.cell, axis=1)


def _length(scheme: SchemeData) -> float:
    return float(np.sqrt(scheme.mesh.window.geometry.envelope.area))


def _survey(scheme: SchemeData, side: float) -> PlotPoints:
    shape, xy = scheme.mesh.window.geometry, scheme.pattern.xy
    side = min(side, _length(scheme) / _FEWEST_ACROSS)
    grid = Grid.covering(shape.bounds, shape.bounds[:2], side, side)
    column, row = (along.astype(int) for along in grid.to_cells(xy))
    cell = np.ravel_multi_index((row, column), grid.shape, "clip")
    return PlotPoints(_whole(grid, shape), xy, cell, np.ones(len(xy)))


def _whole(grid: Grid, shape: object) -> Region:
    return Region(grid, shape, np.arange(grid.size), np.full(grid.size, grid.dx * grid.dy))


class Correlation:
    """From the residuals of a fit with the ``rows`` F. Without a ``start`` it is only rough.

    ``scale`` is the marks' whole dispersion, and ``df`` that of the fit.
    """

    def __init__(
        self,
        bins: Binning,
        working: Working,
        scale: float,
        rows: Rows,
        df: float,
        start: Clustering | None,
    ) -> None:
        self._bins, self._scale, self._df = bins, scale, df
        residual, weight = self._residual, self._weight = [part[0] / scale for part in working[:2]]
        pairs = zip(bins.plot_points, *map(bins.by_plot, (weight + residual, weight)), strict=True)
        plot_points = [plot._replace(weights=both, variances=alone) for plot, both, alone in pairs]
        total, nothing = bins.totals(weight), np.zeros((0, bins.size))
        self._fit = FirstFit(total, nothing, nothing)
        if start:
            plain = Rows.plain(rows.design, np.ones(1))
            bread = np.linalg.pinv(between(rows, plain, working) / scale)
            influence = bread @ rows.mapped(bins.totals, weight[None])
            influence = np.divide(influence, np.maximum(total, 1e-300)).astype(np.float32)
            gradient = bins.totals(rows.design, weight).astype(np.float32)
            self._fit = FirstFit(total, gradient, influence)
        least = _least_scale([pooled_points(plot_points)[0]] if bins.periods else plot_points)
        self._search = mixture_search(plot_points, bins.periods, "average", None, start, least)
        clustering = self._search.final(self._fit) if start else self._search.rough(self._fit)
        self.clustering: Clustering = clustering
        # Each point's own estimate of the nugget, as a multiple of it.
        self.squares = residual**2 / np.maximum(weight, 1e-300)
        self.squares /= self.squares.mean()
        if self.is_evident:
            nugget, self.squares = self._nugget(clustering.dispersion)
            self.clustering = clustering._replace(dispersion=nugget)

    @property
    def is_evident(self) -> bool:
        return isinstance(self.clustering.pcf, Mixture) and not self.clustering.notes

    @property
    def pcf(self) -> Mixture | Poisson:
        assert isinstance(self.clustering.pcf, Mixture | Poisson)
        return self.clustering.pcf if self.is_evident else Poisson()

    @property
    def nugget(self) -> float:
        """What multiplies the family's variance of one point's mark, given the random part."""
        return self._scale * (self.clustering.dispersion if self.is_evident else 1)

    def cautious(self, change: Array) -> tuple[Mixture | Poisson, Mixture | Poisson]:
        """The mixture for the errors and that for a map, given the change in β to the probe.

        A map's interval is all from the correlation, so it allows for one that was missed.
        """
        whole = self._search.cautious(self._fit.mean + change @ self._fit.gradient, self._fit.mean)
        if self.is_evident:
            return whole, whole
        best, plain = (self.clustering.comparison[row][2] for row in (0, -1))
        return self._search.mixture(self._search.weights * (plain - best > _HINT)), whole

    def _nugget(self, nugget: float) -> tuple[float, Array]:
        """REML's: the squares that the kriged random part leaves, over their degrees of freedom."""
        bins, weight, is_seen = self._bins, self._weight, self._weight > 0
        values = self._residual[None] / np.where(is_seen, weight, 1)
        covariance, spare = bins.covariance(self.pcf, nugget), 1 - self._df / is_seen.sum()
        for _ in range(_MOST_ROUNDS):
            covariance = replace(covariance, dispersion=nugget)
            left = nugget * bins.whitened(values, weight, covariance, _LOOSE)[0]
            variance = field_variance(bins, self.pcf, covariance, self._fit.mean)
            kept = np.maximum(1 - weight * variance[bins.cell] / nugget, 0.05) * spare
            # A ratio of two sums is steadier than Pearson's mean, where some weights are tiny.
            estimate = float(np.sum((left * weight) ** 2) / (weight @ kept))
            last, nugget = nugget, max(estimate, _LEAST_NUGGET)
            if abs(nugget / last - 1) < _SETTLED:
                break
        return nugget, weight * left**2 / (kept * estimate)


def _least_scale(plot_points: Sequence[PlotPoints]) -> float:
    """The distance within which there are enough pairs. Fewer could show any correlation."""
    gaps = [np.zeros(0)]
    for points in plot_points:
        xy = points.xy[np.asarray(points.variances) > 0]
        if len(xy) > _MANY:
            return 0.0
        # So many gaps from anywhere bound those that count, and spare the rest a long search.
        query = partial(spatial.KDTree(xy).query, k=range(2, _NEIGHBOURS + 2))
        some = np.sort(query(xy[: 2 * _FEWEST_PAIRS])[0], None)[: 2 * _FEWEST_PAIRS]
        gaps.append(query(xy, distance_upper_bound=1.01 * some.max(initial=0) + 1e-9)[0].ravel())
    known = np.sort(np.concatenate(gaps))[: 2 * _FEWEST_PAIRS]
    return float(known[np.isfinite(known)].max(initial=0))


def field_variance(
    bins: Binning, pcf: Mixture | Poisson, covariance: CountCovariance, total: Array
) -> Array:
    """That of the random part in each cell, given the marks. A stretch would hardly change it."""
    assert isinstance(pcf, Mixture)
    if isinstance(block := covariance.blocks[0], InTime):
        unknowns = Unknowns(block, block.stack(total) / covariance.dispersion)
        matrices = [matrix for matrix, _ in block.terms]
        return np.hstack(
            [unknowns.left(matrices, block.levels, n) for n in range(len(block.roots))]
        )
    by_plot = []
    for points, in_plot in zip(bins.plot_points, covariance.split(total), strict=True):
        prior = Gaussians.of(pcf, lattice_of(points.region.grid, points.region.cells))
        by_plot.append(in_cells(prior, in_plot / covariance.dispersion))
    return np.concatenate(by_plot)
