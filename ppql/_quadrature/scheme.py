"""Points counted in clipped cells."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ppql._base.notes import Notes, announce
from ppql._base.types import Array, CellSize
from ppql._data import crs as crs_
from ppql._data.covariates import Covariates, named
from ppql._data.pattern import PointPattern, require_pattern
from ppql._data.window import Window
from ppql._draw import maps, notebook
from ppql._quadrature.clip import locate
from ppql._quadrature.mesh import Mesh, build_mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class QuadratureScheme:
    """Grid cells clipped to a window, with their counts and covariates.

    Made by `build_quadrature`. Cells run from the north-west, row by row.
    """

    _pattern: PointPattern
    _mesh: Mesh
    _cell: Array

    @classmethod
    def _of(cls, pattern: PointPattern, mesh: Mesh) -> "QuadratureScheme":
        if pattern.window is not mesh.window:
            # The window took its CRS from a covariate, and may have moved with it.
            xy = crs_.move(pattern.xy, mesh.window._given_crs, mesh.window.crs)
            pattern = PointPattern._quietly(
                xy, mesh.window, pattern._marks, pattern._own_notes, pattern._origin
            )
        scheme = cls()
        scheme._pattern, scheme._mesh = pattern, mesh
        scheme._cell = locate(pattern.xy, mesh.grid, mesh.cells)
        return scheme

    @property
    def pattern(self) -> PointPattern:
        """The points."""
        return self._pattern

    @property
    def window(self) -> Window:
        """The window."""
        return self._mesh.window

    @property
    def weights(self) -> Array:
        """The exact area of each cell within the window."""
        return self._mesh.area

    @property
    def counts(self) -> Array:
        """The number of points in each cell."""
        return np.bincount(self._cell, minlength=len(self))

    @property
    def centroids(self) -> Array:
        """The centroid of each clipped cell, as a row of x and y."""
        return self._mesh.centroids

    @property
    def covariates(self) -> pd.DataFrame:
        """A copy of the covariates, x and y among them, with a row for each cell."""
        return pd.DataFrame(self._mesh.columns, copy=True)

    @property
    def cell_size(self) -> tuple[float, float]:
        """(dx, dy)."""
        return self._mesh.grid.dx, self._mesh.grid.dy

    @property
    def notes(self) -> Notes:
        """What was left out or assumed, the pattern's notes included."""
        return self._pattern.notes + self._mesh.notes

    def __len__(self) -> int:
        return len(self._mesh.cells)

    def to_xarray(self) -> xr.Dataset:
        """Rasters of ``weights``, ``counts`` and each covariate, NaN outside the window."""
        own = {"weights": self.weights, "counts": self.counts}
        theirs = {f"{n}_covariate" if n in own else n: v for n, v in self._mesh.values.items()}
        return xr.Dataset({n: self._mesh.image(v, n) for n, v in (own | theirs).items()})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each cell's share in the window, with the points, and return the axes.

        Parameters
        ----------
        ax
            The axes to draw on. By default, new ones.
        """
        mesh, grid = self._mesh, self._mesh.grid
        ax = maps.window(ax, self.window.geometry, self.window._unit)
        maps.cells(ax, grid.image(mesh.cells, mesh.area / (grid.dx * grid.dy)), grid.bounds)
        return maps.points(ax, self._pattern.xy)

    def _facts(self) -> dict[str, str]:
        return {
            "Cells": f"{len(self):,} in the window",
            "Grid": self._mesh.describe(),
            "Covariates": ", ".join(self._mesh.columns),
            "Points": f"{len(self._pattern):,}",
            "CRS": crs_.label(self.window.crs),
        }

    def __repr__(self) -> str:
        return f"<QuadratureScheme: {len(self._pattern):,} points on {self._mesh.describe()}>"

    def _repr_html_(self) -> str:
        return notebook.card("QuadratureScheme", self._facts(), self.notes, self.plot)


def build_quadrature(
    pattern: PointPattern,
    covariates: Covariates | None = None,
    *,
    cell_size: CellSize | None = None,
) -> QuadratureScheme:
    """Clip a grid to the window, count the points in its cells and overlay the covariates.

    Parameters
    ----------
    pattern
        The points and their window.
    covariates
        A Dataset, or a mapping from names to paths, DataArrays, functions of (x, y) or polygons.
        ``(path, part)`` chooses a band or column.
    cell_size
        A number or (dx, dy). By default, the finest raster's.

    Examples
    --------
    >>> pattern = PointPattern([[1, 1], [1.5, 0.5]], Window.from_bounds(0, 0, 3, 2))
    >>> scheme = build_quadrature(pattern, cell_size=2)
    >>> scheme.weights, scheme.counts
    (array([4., 2.]), array([2, 0]))
    """
    mesh = build_mesh(require_pattern(pattern).window, named(covariates), cell_size)
    scheme = QuadratureScheme._of(pattern, mesh)
    announce(mesh.window.notes + mesh.notes, pattern.window.notes)
    return scheme
