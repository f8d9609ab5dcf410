"""The part of each row of a mesh that lies within some shape."""

from typing import Any, NamedTuple

import numpy as np

from ppql._base.types import Array
from ppql._quadrature.clip import clip
from ppql._quadrature.cutting import cut
from ppql._quadrature.grid import Grid
from ppql._quadrature.mesh import Mesh


class Parts(NamedTuple):
    """Each part's row, area and centroid; and its mean of each offset, in the layers' order."""

    rows: Array
    area: Array
    centroids: Array
    means: tuple[Array, ...] = ()

    def exposure(self, mesh: Mesh, offset: str | None) -> Array:
        """The area, times the part's offset over its row's, where that varies within rows."""
        means = mesh.cuts.pieces.means if mesh.cuts else {}
        if offset not in means or not len(self.rows):
            return self.area
        own, whole = self.means[list(means).index(offset)], means[offset][self.rows]
        return self.area * np.divide(own, whole, out=np.ones_like(own), where=whole * own >= 1e-300)


def parts_in(shape: Any, mesh: Mesh) -> Parts:
    if shape.is_empty:
        return Parts(np.zeros(0, int), np.zeros(0), np.zeros((0, 2)))
    grid, cells = mesh.grid, mesh.grouping.cells
    near = Grid.covering(shape.bounds, (grid.left, grid.top), grid.dx, grid.dy)
    pieces = cut(shape, near, mesh.layers) if mesh.cuts else None
    met, area, centroids = (
        (pieces.cells, pieces.area, pieces.centroids) if pieces else clip(shape, near)
    )
    row, column = np.divmod(met, near.columns)
    row += round((grid.top - near.top) / grid.dy)
    column += round((near.left - grid.left) / grid.dx)
    flat = np.ravel_multi_index((row, column), grid.shape, "clip")
    rows = np.minimum(np.searchsorted(cells, flat), len(cells) - 1)
    is_met, means = cells[rows] == flat, {}
    if mesh.cuts and pieces:
        rows, means = mesh.cuts.pieces.find(flat, pieces.codes), dict(pieces.means)
    offsets = tuple(means[key][is_met] for key in mesh.layers if key in means)
    return Parts(rows[is_met], area[is_met], centroids[is_met], offsets)
