"""A quadrature scheme as plain data: a pattern on a mesh."""

from dataclasses import dataclass, replace

import numpy as np

from ppql._base.notes import Notes
from ppql._base.types import Array
from ppql._data import crs as crs_
from ppql._data.pattern_data import PatternData
from ppql._quadrature.clip import locate
from ppql._quadrature.mesh import Mesh


@dataclass(frozen=True, eq=False)
class SchemeData:
    """``cell`` is each point's place among the mesh's cells."""

    pattern: PatternData
    mesh: Mesh
    cell: Array

    @property
    def counts(self) -> Array:
        return np.bincount(self.cell, minlength=len(self.mesh.cells))

    @property
    def notes(self) -> Notes:
        return self.pattern.notes + self.mesh.notes


def count_points(pattern: PatternData, mesh: Mesh) -> SchemeData:
    if pattern.window is not mesh.window:
        # The window took its CRS from a covariate, and may have moved with it.
        xy = crs_.move(pattern.xy, mesh.window.given_crs, mesh.window.crs)
        pattern = replace(pattern, xy=xy, window=mesh.window)
    return SchemeData(pattern, mesh, locate(pattern.xy, mesh.grid, mesh.cells))
