"""The cells that a fit uses, with their covariates; parts of them, and finer grids over them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from ppql._base.caching import PicklesFields
from ppql._base.notes import Notes
from ppql._base.types import Array
from ppql._design.cutting import Pieces, cut
from ppql._design.layers import Column, Layer, Layers, as_pixels
from ppql._geo.grid import Clipped, Grid, Grouping, clip, locate
from ppql._geo.window import WindowData
from ppql._io.raster_classes import with_classes


class Fine(NamedTuple):
    """Whole cells of a grid that may be finer than a region's.

    Each is made of parts of the region's rows. A part has its parent's place, and its share of the
    parent's exposure.
    """

    grid: Grid
    grouping: Grouping
    parent: Array | slice
    share: Array | float

    @property
    def cells(self) -> Array:
        return self.grouping.cells

    def spread(self, totals: Array) -> Array:
        """Totals over the region's rows, as totals over these cells."""
        return self.grouping.total(totals[..., self.parent] * self.share)

    def mean(self, values: Array) -> Array:
        """Values in the region's rows, as means over these cells."""
        return self.grouping.mean(values[..., self.parent])

    def cell_of(self, points: "PlotPoints") -> Array:
        """Each point's place among these cells."""
        if self.grid is not points.region.grid:
            return locate(points.xy, self.grid, self.cells)
        return np.arange(len(self.cells))[self.grouping.place][points.cell]

    def counts(self, points: "PlotPoints") -> Array:
        return np.bincount(self.cell_of(points), points.weights, len(self.cells)).astype(float)


@dataclass(frozen=True, eq=False)
class Region:
    """Some of the cells of a grid, clipped to an outline.

    Where the cells are cut, it is some ``rows`` of their ``pieces``, so ``cells`` may repeat.
    """

    grid: Grid
    geometry: Any
    cells: Array
    area: Array
    pieces: Pieces | None = None
    rows: Array | None = None
    _splits: dict[tuple[int, int], Fine] = field(default_factory=dict, repr=False)

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping.of(self.cells, self.area) if self.pieces else Grouping(self.cells)

    def _place(self, piece: Array) -> Array:
        """The place of each of these pieces, or −1."""
        assert self.pieces
        places = np.full(len(self.pieces.cells), -1)
        places[self.rows] = np.arange(len(self.cells))
        return places[piece]

    def locate(self, xy: Array) -> Array:
        """Each location's place. One in a piece that is not among these gets the first near it."""
        first = np.searchsorted(self.cells, self.grouping.cells)
        near = first[locate(xy, self.grid, self.grouping.cells)]
        exact = self._place(self.pieces.locate(xy)) if self.pieces else near
        return np.where(exact < 0, near, exact)

    def totals(self, values: Array) -> Array:
        """An image of each cell's total, which is zero elsewhere."""
        return self.grid.image(self.grouping.cells, self.grouping.total(values), 0)

    def means(self, values: Array) -> Array:
        """An image of each cell's mean, which is NaN elsewhere."""
        return self.grid.image(self.grouping.cells, self.grouping.mean(values))

    def density(self, totals: Array, width: float) -> Array:
        """Rows of totals, per unit area, blurred within the region by a Gaussian of this width."""
        grid = self.grid
        sigma = min(width / grid.dy, grid.rows), min(width / grid.dx, grid.columns)
        images = np.array([self.totals(values) for values in (self.area, *np.atleast_2d(totals))])
        blurred = ndimage.gaussian_filter(images, sigma, mode="constant", axes=(1, 2))
        at_cells = blurred.reshape(len(images), -1).take(self.cells, axis=1)
        return (at_cells[1:] / at_cells[0]).reshape(totals.shape)

    def split(self, side: float, most: int) -> Fine:
        """Cells split until they are no longer than ``side``, or the grid has ``most`` of them."""
        grid = self.grid
        side = max(side, np.sqrt(grid.size * grid.dx * grid.dy / most))
        down, across = (max(1, int(np.ceil(step / side - 1e-6))) for step in (grid.dy, grid.dx))
        if (down, across) == (1, 1):
            return Fine(grid, self.grouping, slice(None), 1.0)
        if (down, across) not in self._splits:
            self._splits[down, across] = self._split(down, across)
        return self._splits[down, across]

    def _split(self, down: int, across: int) -> Fine:
        fine = self.grid.refined(down, across)
        parts = cut(self.geometry, fine, self.pieces.layers) if self.pieces else None
        cells, area, _ = parts.rows if parts else clip(self.geometry, fine)
        row, column = np.divmod(cells, fine.columns)
        coarse, exposure = row // down * self.grid.columns + column // across, area
        if self.pieces and parts:
            parent = self._place(self.pieces.find(coarse, parts.codes))
            exposure = area * np.prod(list(parts.means.values()), axis=0)
        else:
            places = np.full(self.grid.size, -1)
            places[self.cells] = np.arange(len(self.cells))
            parent = places[coarse]
        kept = (parent >= 0) & (exposure > 0)
        parent, exposure = parent[kept], exposure[kept]
        share = exposure / np.bincount(parent, exposure)[parent]
        return Fine(fine, Grouping.of(cells[kept], area[kept]), parent, share)


def common_ground(regions: Sequence[Region]) -> tuple[Region, Array]:
    """The rows that any of some regions of one mesh has, and which of those each has."""
    first = regions[0]
    keys = [region.cells if region.rows is None else region.rows for region in regions]
    if all(key is keys[0] or np.array_equal(key, keys[0]) for key in keys):
        return first, np.ones((len(keys), len(keys[0])), bool)
    rows, place = np.unique(np.concatenate(keys), return_index=True)
    cells, area = (np.hstack([getattr(r, name) for r in regions]) for name in ("cells", "area"))
    parts = first.grid, first.geometry, cells[place], area[place], first.pieces
    return Region(*parts, rows if first.pieces else None), np.array(
        [np.isin(rows, key) for key in keys]
    )


class PlotPoints(NamedTuple):
    """Points in a region: where, in which of its rows, and how many share each one's location.

    A point may count for its own ``weights``. Where those are the residuals of marks, each has had
    its ``variances`` added, which are also what a point is expected to count for.
    """

    region: Region
    xy: Array
    cell: Array
    multiplicity: Array
    weights: Array | None = None
    variances: Array | None = None

    @property
    def counts(self) -> Array:
        return self.totals(self.weights)

    @property
    def amounts(self) -> Array | float:
        return 1.0 if self.weights is None else self.weights

    def totals(self, values: Array | None) -> Array:
        """The sum in each row of a value at each point."""
        return np.bincount(self.cell, values, len(self.region.cells)).astype(float)


class Cuts(NamedTuple):
    """The pieces of a mesh, and the values in its whole cells of all covariates but polygons."""

    pieces: Pieces
    cell_values: Mapping[str, Column]


@dataclass(frozen=True, eq=False)
class Mesh(PicklesFields):
    """Many patterns can share one. ``sources`` are the covariates, to be sampled elsewhere.

    A row is a cell, or where there are ``cuts``, a piece of one; so ``cells`` may repeat.
    ``codes`` has some pixels of each numeric raster that may hold classes. ``block_sides`` has, for
    each that is made of flat blocks, their side.
    """

    window: WindowData
    grid: Grid
    cells: Array
    area: Array
    centroids: Array
    values: Mapping[str, Column]
    reason: str = ""
    notes: Notes = ()
    sources: Mapping[str, Any] = field(default_factory=dict)
    origins: Mapping[str, str] = field(default_factory=dict)
    codes: Mapping[str, Array] = field(default_factory=dict)
    block_sides: Mapping[str, float] = field(default_factory=dict)
    cuts: Cuts | None = None

    def __post_init__(self) -> None:
        for array in self.cells, self.area, self.centroids:
            array.flags.writeable = False

    @property
    def columns(self) -> dict[str, Column]:
        """The covariates, x and y among them."""
        return {**self.values, "x": self.centroids[:, 0], "y": self.centroids[:, 1]}

    @property
    def layers(self) -> Layers:
        """The covariates that change within cells."""
        return self.cuts.pieces.layers if self.cuts else {}

    @cached_property
    def grouping(self) -> Grouping:
        return self.cuts.pieces.grouping if self.cuts else Grouping(self.cells)

    @property
    def whole(self) -> "Mesh":
        """The same with a row for each cell."""
        return self._whole if self.cuts else self

    @cached_property
    def _whole(self) -> "Mesh":
        assert self.cuts
        grouping, (pieces, known) = self.grouping, self.cuts
        area, centroids = grouping.total(self.area), grouping.mean(self.centroids.T).T
        values = {n: known[n] if n in known else pieces.central(n, centroids) for n in self.values}
        return replace(
            self, cells=grouping.cells, area=area, centroids=centroids, values=values, cuts=None
        )

    def with_values(self, values: Mapping[str, Column]) -> "Mesh":
        """With these covariates in its rows: each the same throughout a cell, or its polygon."""
        cuts = self.cuts
        if cuts:
            first = np.searchsorted(self.cells, self.grouping.cells)
            whole = {name: column[first] for name, column in values.items()}
            pieces = cuts.pieces
            for name in values.keys() & pieces.layers.keys():
                if isinstance((layer := pieces.layers[name]).levels, np.ndarray):
                    levels = np.full(len(layer.levels) + 1, np.nan)
                    levels[pieces.codes_of(name)] = values[name]
                    layers = {**pieces.layers, name: replace(layer, levels=levels[:-1])}
                    pieces = replace(pieces, layers=layers)
            cuts = Cuts(pieces, {**cuts.cell_values, **whole})
        return replace(self, values={**self.values, **values}, cuts=cuts)

    def region(self, used: Array | None = None) -> Region:
        """Some of the rows, by default all."""
        rows = slice(None) if used is None else used
        parts = self.grid, self.window.geometry, self.cells[rows], self.area[rows]
        if not self.cuts:
            return Region(*parts)
        return Region(*parts, self.cuts.pieces, np.arange(len(self.cells))[rows])

    def has_rows_of(self, other: "Mesh") -> bool:
        """Whether another has the same cells, in the same pieces."""
        if other.grid != self.grid or not np.array_equal(other.cells, self.cells):
            return False
        gaps = (other.centroids - self.centroids) / [self.grid.dx, self.grid.dy]
        return np.allclose(gaps, 0, atol=1e-6) and np.allclose(other.area, self.area, 1e-6, 0)

    def locate(self, xy: Array) -> Array:
        """Each point's row."""
        return self.cuts.pieces.locate(xy) if self.cuts else locate(xy, self.grid, self.cells)

    def describe(self) -> str:
        grid = self.grid
        size = f"{grid.dx:.6g} × {grid.dy:.6g} {self.window.unit}"
        return f"{grid.rows:,} rows × {grid.columns:,} columns of {size} ({self.reason})"

    def image(self, values: Column, name: str, units: str | None = None) -> xr.DataArray:
        """A georeferenced raster of one value for each whole cell, NaN outside the window."""
        attrs: dict[str, Any] = {} if units is None else {"units": units}
        pixels, classes = as_pixels(values)
        coords = self._coordinates.copy(deep=True)
        image = self.grid.image(self.grouping.cells, pixels)
        array = xr.DataArray(image, coords, ("y", "x"), name, attrs)
        array.encoding |= {"grid_mapping": "spatial_ref", "_FillValue": np.nan}
        return array if classes is None else with_classes(array, classes, ("x", "y"))

    @cached_property
    def _coordinates(self) -> xr.Coordinates:
        x, y = self.grid.axes
        frame = xr.Dataset(coords={"y": y, "x": x})
        if self.window.crs is not None:
            frame = frame.rio.write_crs(self.window.crs).rio.write_coordinate_system()
        return frame.rio.write_transform(self.grid.transform).coords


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
        part, whole = self.means[list(means).index(offset)], means[offset][self.rows]
        is_some = whole * part >= 1e-300
        return self.area * np.divide(part, whole, out=np.ones_like(part), where=is_some)


def parts_in(shape: Any, mesh: Mesh) -> Parts:
    if shape.is_empty:
        return Parts(np.zeros(0, int), np.zeros(0), np.zeros((0, 2)))
    grid, cells = mesh.grid, mesh.grouping.cells
    near = Grid.covering(shape.bounds, (grid.left, grid.top), grid.dx, grid.dy)
    pieces = cut(shape, near, mesh.layers) if mesh.cuts else None
    met, area, centroids = pieces.rows if pieces else clip(shape, near)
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


def in_common(meshes: Sequence[Mesh], geometry: Any) -> list[tuple[Mesh, Array | slice]]:
    """Meshes of one grid and outline, each cut by the layers of all; and each row's parent."""
    first = meshes[0]
    if all(mesh.layers is first.layers or not (mesh.layers or first.layers) for mesh in meshes):
        return [(mesh, slice(None)) for mesh in meshes]
    layers: dict[Hashable, Layer] = {
        (number, key): layer
        for number, mesh in enumerate(meshes)
        for key, layer in mesh.layers.items()
    }
    whole = first.whole
    pieces = cut(geometry, first.grid, layers, Clipped(whole.cells, whole.area, whole.centroids))
    return [_on_pieces(mesh, number, pieces) for number, mesh in enumerate(meshes)]


def _on_pieces(mesh: Mesh, number: int, pieces: Pieces) -> tuple[Mesh, Array]:
    """The mesh's own layers take back their names."""
    names: dict[Hashable, Hashable] = {(number, key): key for key in mesh.layers}
    parent = np.searchsorted(mesh.cells, pieces.cells)
    if mesh.cuts:
        parent = mesh.cuts.pieces.find(pieces.cells, np.array(list(map(pieces.codes_of, names))))
    pieces = replace(
        pieces,
        layers={names.get(key, key): layer for key, layer in pieces.layers.items()},
        means={names.get(key, key): means for key, means in pieces.means.items()},
    )
    values = {name: column[parent] for name, column in mesh.values.items()}
    for name in values.keys() & pieces.means.keys():
        values[name] = np.where(values[name] > 0, np.nan_to_num(pieces.means[name]), values[name])
    rows = replace(mesh, cells=pieces.cells, area=pieces.area, centroids=pieces.centroids)
    return replace(rows, values=values, cuts=Cuts(pieces, mesh.whole.values)), parent
