"""The exact area and centroid of each cell ∩ polygon, and the cell of each point.

Outlines are cut at the grid's lines. By Green's theorem each segment adds to its own cell the
strip between itself and the cell's eastern edge, and to every cell further east a strip of full
width. The work is in proportion to the outlines' length, and no polygon is built.
"""

from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import ndimage, spatial

from ppql._base.types import Array, Bounds
from ppql._quadrature.grid import Grid, rounding

# Shares of a cell below this are rounding errors of the sums.
_NOISE = 1e-13


class Clipped(NamedTuple):
    """The cells of positive area, by rising flat index."""

    cells: Array
    area: Array
    centroids: Array


class Edges(NamedTuple):
    """Ends as (column, row), with each one's ``zone`` to its east as it goes south."""

    start: Array
    end: Array
    zone: Array

    def take(self, indices: Array) -> "Edges":
        return Edges(self.start[:, indices], self.end[:, indices], self.zone[indices])


class Cover(NamedTuple):
    """Each zone's part of each cell: its share, and its centroid from the north-west corner."""

    zone: Array
    cells: Array
    share: Array
    across: Array
    down: Array


def clip(geometry: Any, grid: Grid) -> Clipped:
    """Clip a grid to a polygon that lies within its bounds."""
    if geometry.covers(shapely.box(*grid.bounds)):
        return Clipped(np.arange(grid.size), np.full(grid.size, grid.dx * grid.dy), grid.centres())
    lines = np.arange(grid.columns + 1.0), np.arange(grid.rows + 1.0)
    found = cover(cut_at(edges_of([geometry], grid, geometry.bounds), lines), lines)
    row, column = np.divmod(found.cells, grid.columns)
    centroids = grid.to_map(column + found.across, row + found.down)
    return Clipped(found.cells, found.share * (grid.dx * grid.dy), centroids)


def edges_of(geometries: Any, grid: Grid, bounds: Bounds) -> Edges:
    """Those of some polygons within these bounds. Each polygon's number is its zone."""
    parts, owner = shapely.get_parts(shapely.orient_polygons(geometries), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    vertices = np.array(grid.to_cells(xy))
    noise = rounding(bounds) / np.array([[grid.dx], [grid.dy]])
    vertices = np.where(np.abs(vertices - vertices.round()) <= noise, vertices.round(), vertices)
    first = np.flatnonzero(ring[1:] == ring[:-1])
    return Edges(vertices[:, first], vertices[:, first + 1], owner[part[ring[first]]])


def cut_at(edges: Edges, lines: tuple[Array, Array]) -> Edges:
    """The edges, cut wherever they cross the line of a column or of a row."""
    for axis, own in enumerate(lines):
        (start, end, _), a, b = edges, edges.start[axis], edges.end[axis]
        low = np.searchsorted(own, np.minimum(a, b), "right") - 1
        high = np.searchsorted(own, np.maximum(a, b))
        edge, step = runs(np.maximum(high - low, 1))
        edges, at = edges.take(edge), np.flatnonzero(step)
        cut, step = edge[at], step[at]
        line = own[np.where((b > a)[cut], low[cut] + step, high[cut] - step)]
        edges.start[:, at] += (end - start)[:, cut] * ((line - a[cut]) / (b - a)[cut])
        edges.start[axis, at] = line
        edges.end[:, at - 1] = edges.start[:, at]
    return edges


def runs(lengths: Array) -> tuple[Array, Array]:
    """For runs of these lengths, laid end to end: each entry's run, and its place in that."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]


def cover(segments: Edges, lines: tuple[Array, Array]) -> Cover:
    """Of the cells between some lines, at which the segments have been cut."""
    columns, rows = (len(own) - 1 for own in lines)
    middles, spans = (segments.start + segments.end) / 2, segments.end - segments.start
    (column, u, du), (row, v, dv) = map(_within, lines, middles, spans)
    touched, place = np.unique((segments.zone * rows + row) * columns + column, return_inverse=True)
    first = np.searchsorted(touched, touched - touched % columns)

    def total(values: Array) -> Array:
        return np.bincount(place, values * dv, len(touched))

    def from_west(values: Array) -> Array:
        sums = np.append(0, np.cumsum(values))
        return sums[:-1] - sums[first]

    crossing = total(np.ones_like(u))
    west = from_west(crossing)
    share = west + total(1 - u)
    across = west / 2 + total((1 - u**2 - du**2 / 12) / 2)
    down = from_west(total(v)) + total(v * (1 - u) - du * dv / 12)
    kept = share > _NOISE * min(1, share.max(initial=0))

    # Between touched cells, a row is wholly inside or wholly outside.
    filled = (np.diff(touched, append=touched[-1:] + 1) - 1) * (west + crossing > 0.5)
    run, step = runs(filled + kept)
    found, own = np.full((3, len(run)), [[1], [0.5], [0.5]]), (step == 0) & kept[run]
    found[:, own] = np.clip([share[kept], *np.array([across, down])[:, kept] / share[kept]], 0, 1)
    return Cover(*np.divmod(touched[run] + step + ~kept[run], rows * columns), *found)


def _within(lines: Array, middle: Array, span: Array) -> tuple[Array, Array, Array]:
    """Along one axis: each segment's cell, and its middle and span as shares of that."""
    index = np.clip(np.searchsorted(lines, middle, "right") - 1, 0, len(lines) - 2)
    width = np.diff(lines)[index]
    return index, (middle - lines[index]) / width, span / width


def locate(xy: Array, grid: Grid, cells: Array) -> Array:
    """Each point's place among the cells. One on the outline goes to a cell that it touches."""
    column, row = grid.to_cells(xy)
    noise = rounding(grid.bounds)
    across = np.clip(np.floor(column + noise / grid.dx), 0, grid.columns - 1)
    down = np.clip(np.ceil(row - noise / grid.dy) - 1, 0, grid.rows - 1)
    flat = (down * grid.columns + across).astype(np.intp)
    if len(cells) == grid.size:
        return flat
    # Counted from one, since zeros that are never written take no memory.
    places = np.zeros(grid.size, np.intp)
    places[cells] = np.arange(1, len(cells) + 1)
    place = places[flat] - 1
    stray = place < 0
    if stray.any():
        inside = (places > 0).reshape(grid.shape)
        rim = np.argwhere(inside & ~ndimage.binary_erosion(inside, np.ones((3, 3))))
        _, nearest = spatial.KDTree(rim + 0.5).query(np.c_[row[stray], column[stray]], p=np.inf)
        place[stray] = places[rim[nearest] @ [grid.columns, 1]] - 1
    return place
