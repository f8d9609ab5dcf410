"""Building a mesh: each covariate's value in each cell, or in each piece of one."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ppql._base.checks import DEFAULT_CELLS
from ppql._base.notes import Notes, PpqlError
from ppql._base.types import Array, CellSize
from ppql._base.wrapping import unwrap
from ppql._covariates.polygons import Polygons
from ppql._covariates.sources import Function, Roles, Source, Surface, gather, origin
from ppql._design import layers
from ppql._design.cutting import Pieces, cut, without_hairlines
from ppql._design.grid_choice import are_few, choose_grid, distant_parts, spread_thin
from ppql._design.layers import Column, Faces, Layer
from ppql._design.mesh import Cuts, Mesh
from ppql._geo import proj
from ppql._geo.common_crs import no_overlap
from ppql._geo.grid import Grid, clip
from ppql._geo.raster import Raster
from ppql._geo.resample import Registration, block_side, nearest, register, resample, samples_in
from ppql._geo.window import Window, WindowData
from ppql._io.codes import HUGE, are_codes
from ppql._io.values import Role

# A kriged surface is averaged over at most so many parts along the side of a cell.
_MOST_SURFACE_SPLITS = 4
# A covariate with detail within a cut cell is averaged over so many parts along a side, and in all.
_MOST_SPLITS, _MOST_PARTS = 16, 1_000_000


def overlay(
    source: Source, window: WindowData, grid: Grid, cells: Array, centroids: Array
) -> tuple[Column, Notes]:
    """The values of one covariate."""
    if isinstance(source, Function):
        return layers.function_values(source, centroids), ()
    if isinstance(source, Surface):
        return _averaged(source, grid, cells, centroids), ()
    if isinstance(source, Polygons):
        codes, levels = layers.codes_at(source, window, centroids), layers.coded(source)[2]
        return layers.values_of(codes, levels, source.is_mask), ()
    values, notes = resample(register(source, window), grid, cells, centroids)
    return (values if source.classes is None else layers.factor(values, source.classes)), notes


def at_points(
    source: Source, window: WindowData, grid: Grid, cells: Array, xy: Array
) -> tuple[Column, Notes]:
    """The values of one covariate exactly at some points, which lie in these ``cells``."""
    if isinstance(source, Surface):
        return source.evaluate(xy), ()
    if not isinstance(source, Raster):
        return overlay(source, window, grid, cells, xy)
    pixels = nearest(register(source, window), xy)
    return pixels if source.classes is None else layers.factor(pixels, source.classes), ()


def _averaged(source: Surface, grid: Grid, cells: Array, centroids: Array) -> Array:
    """Over each cell, if the surface has detail within one, as a finer raster would be."""
    grains = np.ceil(np.array([grid.dx, grid.dy]) / source.grain)
    splits = grains.clip(1, _MOST_SURFACE_SPLITS).astype(int)
    if splits.prod() == 1:
        return source.evaluate(centroids)
    return source.evaluate(samples_in(grid, cells, splits)).reshape(len(cells), -1).mean(axis=1)


def overlay_all(
    window: WindowData,
    geometry: Any,
    grid: Grid,
    sources: Mapping[str, Source],
    offset: str | None = None,
) -> Mesh:
    """Clip a grid to the part of the window that it covers, and sample the sources."""
    whole = clip(geometry, grid)
    cutters: dict[Hashable, Layer] = {}
    values: dict[str, Column] = {}
    notes: Notes = ()
    for name, source in sources.items():
        layer = layers.layer_of(source, window, geometry, grid, name == offset)
        notes += source.notes
        if layer:
            cutters[name] = layer
        if not isinstance(layer, Faces):
            values[name], more = overlay(source, window, grid, whole.cells, whole.centroids)
            notes += more
    if not cutters:
        return Mesh(window, grid, *whole, values, notes=notes)
    pieces = without_hairlines(cut(geometry, grid, cutters, whole))
    valuer, grouping = _PieceValues(pieces, window), pieces.grouping
    of_pieces = {
        name: valuer.values(name, source, values.get(name)) for name, source in sources.items()
    }
    if not (grouping.is_cut or pieces.means):
        return Mesh(window, grid, *whole, of_pieces, notes=notes)
    return Mesh(window, grid, *pieces.rows, of_pieces, notes=notes, cuts=Cuts(pieces, values))


class _PieceValues:
    """Gives each piece its own value of a covariate."""

    def __init__(self, pieces: Pieces, window: WindowData) -> None:
        self._pieces, self._window = pieces, window
        self._shared = np.flatnonzero(pieces.grouping.is_shared())
        self._cut = np.unique(pieces.cells[self._shared])
        self._parts = cache(self._parts_of)

    def values(self, name: str, source: Source, of_cells: Column | None) -> Column:
        pieces, shared = self._pieces, self._shared
        if name in pieces.means:
            return pieces.means[name]
        if name in pieces.layers:
            return pieces.layers[name].values(pieces.codes_of(name))
        if isinstance(source, Function):
            return layers.function_values(source, pieces.centroids)
        assert of_cells is not None
        values = of_cells[pieces.grouping.place]
        if isinstance(values, pd.Categorical) or not len(shared):
            return values
        if (means := self._of_shared(source)) is None:
            return values
        # A piece has a value if and only if its cell has.
        values[shared] = np.where(np.isnan(means + values[shared]), values[shared], means)
        return values

    def _of_shared(self, source: Source) -> Array | None:
        """The mean over each piece of a cut cell, or if the source is smooth, its central value.

        Pixels as large as the cells tell nothing of their pieces.
        """
        pieces, shared, grid = self._pieces, self._shared, self._pieces.grid
        grain = source.grain if isinstance(source, Surface) else np.inf
        if isinstance(source, Raster):
            grain = min(register(source, self._window).pixel_size)
        span = max(grid.dx, grid.dy) / grain
        if isinstance(source, Raster) and abs(span - 1) <= 0.05:
            return None
        most = np.clip(np.sqrt(_MOST_PARTS / len(self._cut)), 2, _MOST_SPLITS)
        if (splits := int(min(np.ceil(span - 0.05), most))) <= 1:
            where = grid, pieces.cells[shared], pieces.centroids[shared]
            return np.asarray(overlay(source, self._window, *where)[0])
        fine, parts, part, piece = self._parts(splits)
        of_parts, _ = overlay(source, self._window, fine, parts, fine.centres(parts))
        samples = np.asarray(of_parts)[part]
        circle = source.circle if isinstance(source, Raster) else None
        samples = circle.directions(samples) if circle else samples
        sums, counts = np.zeros(len(pieces.cells), samples.dtype), np.zeros(len(pieces.cells))
        np.add.at(sums, piece, np.nan_to_num(samples))
        np.add.at(counts, piece, ~np.isnan(samples))
        means = sums[shared] / np.maximum(counts[shared], 1)
        return np.where(counts[shared], circle.angles(means) if circle else means, np.nan)

    def _parts_of(self, splits: int) -> tuple[Grid, Array, Array, Array]:
        """A finer grid, its cells within cut ones, and pairs of those with the pieces they are in.

        A piece too small to hold any of their centres is paired with the one under its centroid.
        """
        pieces, shared, grid = self._pieces, self._shared, self._pieces.grid
        fine = grid.refined(splits, splits)
        down, across = np.indices((splits, splits)).reshape(2, -1)
        row, column = np.divmod(self._cut[:, None], grid.columns)
        parts = np.sort((row * splits + down) * fine.columns + column * splits + across, axis=None)
        centres = fine.centres(parts)
        inside = np.flatnonzero(self._window.covers(centres))
        piece = pieces.locate(centres[inside])
        small = np.setdiff1d(shared, piece)
        under = np.floor(fine.to_cells(pieces.centroids[small]))[::-1].astype(int)
        flat = np.ravel_multi_index(tuple(under), fine.shape, "clip")
        nearest = np.minimum(np.searchsorted(parts, flat), len(parts) - 1)
        return fine, parts, np.append(inside, nearest), np.append(piece, small)


def build_mesh(
    plot: Window, given: Mapping[str, Any], cell_size: CellSize | None, role: Role = "literal"
) -> Mesh:
    """Sample all the covariates on the grid that they call for."""
    roles = Roles(uses=dict.fromkeys(given, role))
    return build_meshes(plot, given, cell_size, given, roles, False, DEFAULT_CELLS)[1][0]


def build_meshes(
    plot: Window,
    given: Mapping[str, Any],
    cell_size: CellSize | None,
    wanted: Collection[str],
    roles: Roles,
    may_split: bool,
    cap: int,
) -> tuple[WindowData, list[Mesh]]:
    """The window, which may have taken a covariate's CRS, and its mesh or those of its parts."""
    chosen = {name: given[name] for name in given if name in wanted}
    sources, window = gather(chosen, unwrap(plot), roles)
    parts, reason = distant_parts(window, sources, cell_size)
    if not (may_split and are_few(parts)):
        grid, reason = choose_grid(window, sources, cell_size, cap)
        if parts and any(isinstance(source, Raster | Surface) for source in sources.values()):
            raise spread_thin(grid, parts)
        parts = [(window, grid)]
    meshes = []
    for part, grid in parts:
        mesh = overlay_all(window, part.geometry, grid, sources, roles.offset)
        meshes.append(replace(mesh, reason=reason, sources={**given, **sources}))
    require_values(meshes, sources)
    origins = {name: origin(value) for name, value in chosen.items()}
    return window, [
        replace(_inspected(mesh, sources), window=part, origins=origins)
        for mesh, (part, _) in zip(meshes, parts, strict=True)
    ]


def in_roles(mesh: Mesh, roles: Roles, has_offset: bool = False) -> Mesh:
    """A mesh that was laid before its model was known: again, if that reads a covariate anew."""
    before = {name: mesh.sources.get(name) for name in mesh.values}
    sources = {name: roles.applied(name, source) for name, source in before.items()}
    is_new = (
        _reading(source) != _reading(before[name])
        or (isinstance(source, Raster | Function) and name == roles.offset and not has_offset)
        for name, source in sources.items()
    )
    if not any(is_new) or any(source is None for source in sources.values()):
        return mesh
    laid = overlay_all(mesh.window, mesh.window.geometry, mesh.grid, sources, roles.offset)
    known, notes = {**mesh.sources, **sources}, tuple(dict.fromkeys(mesh.notes + laid.notes))
    laid = replace(laid, reason=mesh.reason, notes=notes, sources=known, origins=mesh.origins)
    return _inspected(laid, sources)


def _reading(source: Source | None) -> object:
    if isinstance(source, Polygons):
        return source.values.dtype.kind, source.is_mask
    return isinstance(source, Raster) and source.classes is None


def _inspected(mesh: Mesh, sources: Mapping[str, Source]) -> Mesh:
    """With what the numeric rasters' own pixels show, since resampling blends them."""
    codes, sides = {}, {}
    for name, source in sources.items():
        known = mesh.centroids[~pd.isna(mesh.values[name])]
        if not isinstance(source, Raster) or source.classes is not None or not len(known):
            continue
        placed = register(source, mesh.window)
        image = _pixels_at(placed, known)
        if not (source.is_quantity or source.area_of) and are_codes(image) is not False:
            codes[name] = image
        elif side := block_side(image):
            sides[name] = side * max(placed.pixel_size)
    return replace(mesh, codes=codes, block_sides=sides)


def _pixels_at(placed: Registration, known: Array) -> Array:
    """Those amid some locations, or the middle ones of very many."""
    sample = known[:: 1 + len(known) // 1000]
    column, row = placed.to_pixels(sample)
    reaches = []
    for places in row, column:
        middle = places[np.isfinite(places)][len(places) // 2 :][:1].sum()
        low, high = np.clip([np.nanmin(places), np.nanmax(places)], middle - 200, middle + 200)
        reaches.append(slice(max(0, int(low)), max(0, int(high)) + 1))
    return placed.raster.read(*reaches)[0]


def require_values(meshes: Sequence[Mesh], sources: Mapping[str, Source]) -> None:
    window = meshes[0].window
    for name, source in sources.items():
        if isinstance(source, Surface) or not all(pd.isna(m.values[name]).all() for m in meshes):
            continue
        if isinstance(source, Function):
            raise PpqlError(
                f"The function of {source.subject} has no finite value in the window, "
                f"{proj.extent(window.bounds)}. Check that it takes those coordinates."
            )
        if source.crs == window.given_crs and proj.overlap(source.bounds, window.given.bounds):
            cause = (
                "Its extent meets the window, but it is empty there, or has only no-data codes, "
                f"such as numbers beyond {HUGE:g}. Check it in a GIS, and rescale any true values."
            )
        else:
            cause = str(no_overlap(source.subject, source.bounds, source.crs, window))
        raise PpqlError(f"There is no value of {source.subject} in any cell. {cause}")
