"""Poisson, cluster and log-Gaussian Cox points, for an intensity that is constant in each piece."""

from functools import cached_property

import numpy as np
import shapely

from ppql._base.errors import PpqlError
from ppql._base.limits import POINTS
from ppql._base.types import Array
from ppql._lattice.kernel import cell_kernel
from ppql._lattice.lattice import lattice_of
from ppql._quadrature.grid import Grid
from ppql._quadrature.mesh import Mesh
from ppql._quadrature.region import Fine
from ppql._simulate.fields import GaussianField
from ppql.pcf import PairCorrelation, Poisson
from ppql.pcf._choice import Held
from ppql.pcf._offspring import Clusters, Scatter, clusters_of

_FIELD_CELLS = 250_000
_FIELD_STEPS_PER_SCALE = 8
_BLOCK = 1_000_000


class Process:
    """It has no points where the intensity is missing. With a dispersion above one, they repeat.

    Points are drawn at each cell's highest intensity, and thinned in its other pieces.
    """

    def __init__(self, mesh: Mesh, intensity: Array, pcf: Held, dispersion: float = 1.0) -> None:
        if not isinstance(pcf, PairCorrelation):
            raise PpqlError(
                "A function g(u, v) does not say how to simulate. Use a family from ppql.pcf."
            )
        intensity, grouping = np.nan_to_num(intensity), mesh.grouping
        POINTS.check(
            float(intensity @ mesh.area), "This simulation", "Check the intensity's units."
        )
        highest = grouping.most(intensity)
        self._mesh, self._kept = mesh, intensity / np.maximum(highest[grouping.place], 1e-300)
        # Geometric multiplicities of this mean give the counts that dispersion.
        self._copies = (dispersion + 1) / 2
        self._region, self._intensity, self._pcf = mesh.whole.region(), highest / self._copies, pcf

    def draw(self, rng: np.random.Generator) -> Array:
        """The coordinates of one pattern."""
        region = self._region
        if kinds := clusters_of(self._pcf):
            xy = np.vstack([self._clusters(kind, rng) for kind in kinds])
        elif isinstance(self._pcf, Poisson):
            xy = self._poisson(region.grid, region.cells, self._intensity, rng)
        else:
            fine, field = self._field
            level = np.exp(field.draw(rng).ravel()[fine.cells] - field.variance / 2)
            xy = self._poisson(fine.grid, fine.cells, self._intensity[fine.parent] * level, rng)
        if self._mesh.grouping.is_cut:
            xy = xy[rng.random(len(xy)) < self._kept[self._mesh.locate(xy)]]
        if self._copies > 1:
            xy = np.repeat(xy, rng.geometric(1 / self._copies, len(xy)), axis=0)
        return xy

    def _inside(self, xy: Array) -> Array:
        shapely.prepare(self._region.geometry)
        return shapely.intersects_xy(self._region.geometry, *xy.T)

    def _poisson(
        self, grid: Grid, cells: Array, intensity: Array, rng: np.random.Generator
    ) -> Array:
        means = intensity * grid.dx * grid.dy
        POINTS.check(means.sum(), "This simulation", "Use a pair correlation with less variance.")
        row, column = np.divmod(np.repeat(cells, rng.poisson(means)), grid.columns)
        xy = grid.to_map(column + rng.random(len(row)), row + rng.random(len(row)))
        return xy[self._inside(xy)]

    @cached_property
    def _field(self) -> tuple[Fine, GaussianField]:
        """A log-Gaussian field whose cell means have exactly the covariances that c gives."""
        side = self._pcf.taper_distance(np.exp(-1)) / _FIELD_STEPS_PER_SCALE
        fine = self._region.split(side, _FIELD_CELLS)
        lattice = lattice_of(fine.grid, fine.cells)
        return fine, GaussianField(
            fine.grid.shape,
            lambda reach: np.log1p(cell_kernel(self._pcf, lattice, reach, "average")),
        )

    @cached_property
    def _survival(self) -> Array:
        grid, cells = self._region.grid, self._region.cells
        return np.pad(grid.image(cells, self._intensity / self._intensity.max(), 0), 1)

    def _clusters(self, kind: Clusters, rng: np.random.Generator) -> Array:
        """Clusters, each reached through its first point in the window, so no margin is needed.

        Give every point a uniform birth time. By Palm theory, a cluster's first point is a point
        of a Poisson process with the same intensity that has no elder sibling in the window.
        """
        region, scatter, intensity = self._region, kind.scatter, kind.share * self._intensity
        first = self._poisson(region.grid, region.cells, intensity, rng)
        parents, birth = first - scatter(len(first), rng), rng.random(len(first))
        size = intensity.max() * kind.mass
        elders, is_first, batch = rng.poisson(size * birth), np.ones(len(first), bool), 2
        while len(open_ := np.flatnonzero(is_first & (elders > 0))):
            drawn = np.minimum(elders[open_], min(batch, 1 + _BLOCK // len(open_)))
            parent, _ = self._offspring(parents, np.repeat(open_, drawn), scatter, rng)
            is_first[parent] = False
            elders[open_] -= drawn
            batch = min(2 * batch, _BLOCK)
        ends = np.cumsum(rng.poisson(size * (1 - birth) * is_first))
        total, points = int(ends[-1]) if len(ends) else 0, [first[is_first]]
        POINTS.check(total / 100, "This simulation", "Use smaller clusters or a flatter intensity.")
        for start in range(0, total, _BLOCK):
            parent = np.searchsorted(ends, np.arange(start, min(start + _BLOCK, total)), "right")
            points.append(self._offspring(parents, parent, scatter, rng)[1])
        return np.vstack(points)

    def _offspring(
        self, parents: Array, parent: Array, scatter: Scatter, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """One child for each entry of ``parent``, thinned by the intensity and the window."""
        grid = self._region.grid
        xy = parents[parent] + scatter(len(parent), rng)
        column, row = grid.to_cells(xy)
        i, j = np.clip(row + 1, 0, grid.rows + 1), np.clip(column + 1, 0, grid.columns + 1)
        kept = np.flatnonzero(rng.random(len(xy)) < self._survival[i.astype(int), j.astype(int)])
        kept = kept[self._inside(xy[kept])]
        return parent[kept], xy[kept]
