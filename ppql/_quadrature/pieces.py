"""The pieces that cells are cut into, and which of them a location lies in."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ppql._base.types import Array
from ppql._quadrature.clip import locate
from ppql._quadrature.faces import Faces
from ppql._quadrature.grid import NUDGES, Grid, rounding
from ppql._quadrature.grouping import Grouping
from ppql._quadrature.overlay import Column
from ppql._quadrature.tiles import Tiles

Layer: TypeAlias = Faces | Tiles
Layers: TypeAlias = Mapping[Hashable, Layer]


@dataclass(frozen=True, eq=False)
class Pieces:
    """A piece is all the ground in one cell that has the same code in each of the ``layers``.

    ``cells`` are flat indices, in rising order. ``codes`` has a row for each layer, and ``means``
    has each piece's mean of any layer that is an offset.
    """

    grid: Grid
    layers: Layers
    cells: Array
    codes: Array
    area: Array
    centroids: Array
    means: Mapping[Hashable, Array]

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping.of(self.cells, self.area)

    def codes_of(self, key: Hashable) -> Array:
        return self.codes[list(self.layers).index(key)]

    def central(self, key: Hashable, centroids: Array) -> Column:
        """A layer's value at the centroid of each whole cell."""
        grouping, layer = self.grouping, self.layers[key]
        codes = self.codes_of(key)[grouping.largest()]
        is_cut = grouping.most(grouping.is_shared()) > 0
        codes[is_cut] = layer.at(centroids[is_cut])
        return layer.values(codes)

    @cached_property
    def _shared(self) -> tuple[Array, Array, pd.MultiIndex]:
        """Each cell's largest piece, and the pieces of cut cells, with their cells and codes."""
        shared = np.flatnonzero(self.grouping.is_shared())
        keys = pd.MultiIndex.from_arrays([self.cells[shared], *self.codes[:, shared]])
        return self.grouping.largest(), shared, keys

    def _exactly(self, cells: Array, codes: Any) -> Array:
        _, shared, keys = self._shared
        if not (len(shared) and len(cells)):
            return np.full(len(cells), -1)
        return np.append(shared, -1)[keys.get_indexer(pd.MultiIndex.from_arrays([cells, *codes]))]

    def find(self, cells: Array, codes: Array) -> Array:
        """The piece of each cell that has these codes, or else its largest."""
        found, own = self._exactly(cells, codes), self.grouping.cells
        place = np.minimum(np.searchsorted(own, cells), len(own) - 1)
        return np.where(found < 0, self._shared[0][place], found)

    def locate(self, xy: Array) -> Array:
        """Each point's piece. As a cell does, a piece holds its western and southern edges."""
        found = self._shared[0][locate(xy, self.grid, self.grouping.cells)]
        rest = np.flatnonzero(np.isin(found, self._shared[1], kind="table"))
        for shift in rounding(self.grid.bounds) * NUDGES:
            codes = [layer.at(xy[rest] + shift) for layer in self.layers.values()]
            own = self._exactly(self.cells[found[rest]], codes)
            found[rest[own >= 0]], rest = own[own >= 0], rest[own < 0]
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}
