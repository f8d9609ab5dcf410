"""The cells that a fit uses, and finer lattices over them. Arrays and an outline only."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ppql._base.types import Array
from ppql._quadrature.clip import clip, locate
from ppql._quadrature.grid import Grid


class Fine(NamedTuple):
    """Cells split into parts, each with its parent's place and its share of the parent's area."""

    grid: Grid
    cells: Array
    parent: Array | slice
    share: Array | float

    def spread(self, totals: Array) -> Array:
        """Totals over cells, shared among their parts."""
        return totals[..., self.parent] * self.share

    def counts(self, survey: "Survey") -> Array:
        """The points in each part."""
        if self.grid is survey.region.grid:
            return survey.counts
        cell = locate(survey.xy, self.grid, self.cells)
        return np.bincount(cell, minlength=len(self.cells)).astype(float)


@dataclass(frozen=True, eq=False)
class Region:
    """Some of the cells of a grid, clipped to an outline."""

    grid: Grid
    geometry: Any
    cells: Array
    area: Array
    _splits: dict[tuple[int, int], Fine] = field(default_factory=dict, repr=False)

    def density(self, totals: Array, width: float) -> Array:
        """Totals per unit area, blurred within the region by a Gaussian of this width."""
        grid = self.grid
        sigma = min(width / grid.dy, grid.rows), min(width / grid.dx, grid.columns)
        images = np.array([grid.image(self.cells, values, 0) for values in (totals, self.area)])
        blurred = ndimage.gaussian_filter(images, sigma, mode="constant", axes=(1, 2))
        return np.divide(*blurred.reshape(2, -1)[:, self.cells])

    def split(self, side: float, most: int) -> Fine:
        """Cells split until they are no longer than ``side``, or the grid has ``most`` of them."""
        grid = self.grid
        side = max(side, np.sqrt(grid.size * grid.dx * grid.dy / most))
        down, across = (max(1, int(np.ceil(step / side - 1e-6))) for step in (grid.dy, grid.dx))
        if (down, across) == (1, 1):
            return Fine(grid, self.cells, slice(None), 1.0)
        if (down, across) not in self._splits:
            self._splits[down, across] = self._split(down, across)
        return self._splits[down, across]

    def _split(self, down: int, across: int) -> Fine:
        fine = self.grid.refined(down, across)
        cells, area, _ = clip(self.geometry, fine)
        row, column = np.divmod(cells, fine.columns)
        places = np.full(self.grid.size, -1)
        places[self.cells] = np.arange(len(self.cells))
        parent = places[row // down * self.grid.columns + column // across]
        kept = parent >= 0
        return Fine(fine, cells[kept], parent[kept], area[kept] / self.area[parent[kept]])


class Survey(NamedTuple):
    """Points in a region: where, in which cell, and how many share each one's location."""

    region: Region
    xy: Array
    cell: Array
    multiplicity: Array

    @property
    def counts(self) -> Array:
        return np.bincount(self.cell, minlength=len(self.region.cells)).astype(float)
