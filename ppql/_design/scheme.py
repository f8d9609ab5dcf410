"""A quadrature scheme, which is a pattern on a mesh: as plain data, and as the public class."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ppql._base.notes import Notes, announce
from ppql._base.types import Array, CellSize
from ppql._base.wrapping import Wrapper, unwrap, wrap
from ppql._covariates.sources import Covariates, named
from ppql._design.mesh import Mesh
from ppql._design.overlay import build_mesh
from ppql._geo import proj
from ppql._geo.occurrences import precise
from ppql._geo.pattern import PatternData, PointPattern, require_pattern
from ppql._geo.privacy import Withheld
from ppql._geo.window import Window, WindowData
from ppql._io import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class SchemeData:
    """``cell`` is each point's row of the mesh."""

    pattern: PatternData
    mesh: Mesh
    cell: Array

    @property
    def counts(self) -> Array:
        return np.bincount(self.cell, minlength=len(self.mesh.cells))

    @property
    def notes(self) -> Notes:
        return self.pattern.notes + self.mesh.notes

    def take(self, kept: Array) -> "SchemeData":
        return SchemeData(self.pattern.take(kept), self.mesh, self.cell[kept])

    def on(self, mesh: Mesh) -> "SchemeData":
        """The same points on another mesh of their window."""
        if self.mesh.has_rows_of(mesh):
            return replace(self, mesh=mesh)
        return count_points(self.pattern, mesh)

    def whereabouts(self, cell: int) -> str:
        """Where a user can find a point of one cell, which must hold one."""
        return self.pattern.whereabouts(int(np.flatnonzero(self.cell == cell)[0]))


def in_window(pattern: PatternData, window: WindowData) -> PatternData:
    """The pattern in a window that took its CRS from a covariate, and may have moved with it."""
    if pattern.window is window:
        return pattern
    return replace(pattern, xy=proj.move(pattern.xy, window.given_crs, window.crs), window=window)


def count_points(pattern: PatternData, mesh: Mesh) -> SchemeData:
    pattern = in_window(pattern, mesh.window)
    xy = _centres(pattern.xy, mesh) if isinstance(pattern.xy, Withheld) else pattern.xy
    return SchemeData(pattern, mesh, mesh.locate(xy))


def _centres(places: Withheld, mesh: Mesh) -> Array:
    """A cell's centre can stand for its points only if all the cell lies in one row of the mesh."""
    reach = (0.5 - 1e-6) * np.array(places.cell_size)
    low, high = (np.floor(mesh.grid.to_cells(places.centres + shift)) for shift in (-reach, reach))
    if mesh.grouping.is_cut or (low != high).any():
        places.stop()
    return places.centres


def share_out(pattern: PatternData, meshes: Sequence[Mesh]) -> list[SchemeData]:
    """A scheme on each of the meshes of a window's distant parts, or on its only one."""
    if not meshes[0].window.is_part:
        return [count_points(pattern, meshes[0])]
    schemes = []
    for mesh in meshes:
        # The parts lie many cells apart.
        low, high = np.reshape(mesh.grid.bounds, (2, 2)) + np.array([[-1], [1]]) * mesh.grid.dx
        rows = ((pattern.xy >= low) & (pattern.xy <= high)).all(axis=1)
        schemes.append(count_points(replace(pattern.take(rows), window=mesh.window), mesh))
    return schemes


class QuadratureScheme(Wrapper[SchemeData]):
    """Grid cells clipped to a window, with their counts and covariates.

    Made by `build_quadrature`. Cells run from the north-west, row by row. A cell in which a
    polygon or a class changes is cut into `pieces`.
    """

    @property
    def pattern(self) -> PointPattern:
        """The points."""
        return wrap(PointPattern, self._data.pattern)

    @property
    def window(self) -> Window:
        """The window."""
        return wrap(Window, self._data.mesh.window)

    @property
    def weights(self) -> Array:
        """The exact area of each cell within the window."""
        return self._data.mesh.whole.area

    @property
    def counts(self) -> Array:
        """The number of points in each cell."""
        return self._data.mesh.grouping.total(self._data.counts)

    @property
    def centroids(self) -> Array:
        """The centroid of each clipped cell, as a row of x and y."""
        return self._data.mesh.whole.centroids

    @property
    def covariates(self) -> pd.DataFrame:
        """A copy of the covariates, x and y among them, with a row for each cell.

        A cut cell shows the polygon at its centroid, and its commonest class. Fits use `pieces`.
        """
        return pd.DataFrame(self._data.mesh.whole.columns, copy=True)

    @property
    def pieces(self) -> pd.DataFrame:
        """What a fit uses: a row for each piece of a cell, in which no polygon or class changes.

        Each has its ``cell``, as a place in the other arrays; its area, as ``weights``; its
        ``counts``; and its covariates, with its centroid as x and y. A cell that is not cut is one
        piece. A covariate with the name of one of the first three gains ``_covariate``.
        """
        mesh = self._data.mesh
        cell = np.arange(len(self))[mesh.grouping.place]
        columns = {"cell": cell, "weights": mesh.area, "counts": self._data.counts}
        return pd.DataFrame(_beside(columns, mesh.columns), copy=True)

    @property
    def cell_size(self) -> tuple[float, float]:
        """(dx, dy)."""
        return self._data.mesh.grid.dx, self._data.mesh.grid.dy

    @property
    def notes(self) -> Notes:
        """What was left out or assumed, the pattern's notes included."""
        return self._data.notes

    def __len__(self) -> int:
        return len(self._data.mesh.grouping.cells)

    def to_xarray(self) -> xr.Dataset:
        """The cells as rasters.

        Returns
        -------
        Dataset
            Rasters of each cell's area, as ``weights``, its ``counts`` and each covariate, NaN
            outside the window.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.PointPattern([[0.2, 0.7]], ppql.Window.from_bounds(0, 0, 1, 1))
        >>> ppql.build_quadrature(trees, cell_size=0.5).to_xarray()["weights"].values.tolist()
        [[0.25, 0.25], [0.25, 0.25]]
        """
        mesh, columns = self._data.mesh.whole, {"weights": self.weights, "counts": self.counts}
        return xr.Dataset({n: mesh.image(v, n) for n, v in _beside(columns, mesh.values).items()})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each cell's share in the window, with the points, and return the axes.

        Parameters
        ----------
        ax
            The axes to draw on. By default, new ones.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.PointPattern([[0.2, 0.7]], ppql.Window.from_bounds(0, 0, 1, 1))
        >>> ax = ppql.build_quadrature(trees, cell_size=0.3).plot()
        """
        mesh, grid = self._data.mesh.whole, self._data.mesh.grid
        ax = drawing.window(ax, mesh.window.geometry, mesh.window.unit)
        drawing.cells(ax, grid.image(mesh.cells, mesh.area / (grid.dx * grid.dy)), grid.bounds)
        return drawing.points(ax, self._data.pattern.xy)

    def _facts(self) -> dict[str, str]:
        mesh = self._data.mesh
        pieces = f", in {len(mesh.cells):,} pieces" if mesh.grouping.is_cut else ""
        return {
            "Cells": f"{len(self):,} in the window{pieces}",
            "Grid": mesh.describe(),
            "Covariates": ", ".join(mesh.columns),
            "Points": f"{len(self._data.pattern):,}",
            "CRS": proj.label(self.window.crs),
        }

    def __repr__(self) -> str:
        pattern, mesh = self._data.pattern, self._data.mesh
        return f"<QuadratureScheme: {len(pattern):,} points on {mesh.describe()}>"

    def _repr_html_(self) -> str:
        return drawing.card("QuadratureScheme", self._facts(), self.notes, self.plot)


def _beside(columns: dict[str, Any], covariates: Mapping[str, Any]) -> dict[str, Any]:
    return columns | {f"{n}_covariate" if n in columns else n: v for n, v in covariates.items()}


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

    Returns
    -------
    QuadratureScheme
        The cells, which `fit` takes in place of a pattern and covariates.

    Examples
    --------
    >>> import ppql
    >>> pattern = ppql.PointPattern([[1, 1], [1.5, 0.5]], ppql.Window.from_bounds(0, 0, 3, 2))
    >>> scheme = ppql.build_quadrature(pattern, cell_size=2)
    >>> scheme.weights, scheme.counts
    (array([4., 2.]), array([2, 0]))
    """
    for name, given in named(covariates).items():
        made_of = getattr(given, "attrs", {}).get("neighbours")
        if source := getattr(made_of, "source", None):
            source.require_apart(unwrap(require_pattern(pattern)), name)
    mesh = build_mesh(require_pattern(pattern).window, named(covariates), cell_size, "plain")
    points = precise(in_window(unwrap(pattern), mesh.window), max(mesh.grid.dx, mesh.grid.dy))
    scheme = wrap(QuadratureScheme, count_points(points, mesh))
    announce(scheme.notes, pattern.notes)
    return scheme
