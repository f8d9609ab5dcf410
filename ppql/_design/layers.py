"""The covariates that change abruptly within a cell, in the two forms by which cells are cut.

`Tiles` are the pixels of classes or of an offset. `Faces` are polygons that do not overlap. Both
are in the window's CRS, and give a code at each location.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import CRS

from ppql._base.caching import PicklesFields
from ppql._base.notes import PpqlError, percent
from ppql._base.types import Array, Bounds
from ppql._covariates.polygons import Polygons
from ppql._covariates.sources import Function, Source
from ppql._geo import outline, proj
from ppql._geo.grid import Grid, clip
from ppql._geo.raster import Raster, apply
from ppql._geo.resample import EDGE, SLACK, Registration, nearest, register
from ppql._geo.window import WindowData

Column: TypeAlias = Array | pd.Categorical

MASK = "outside", "inside"

# The most pixels that are taken as they are.
_MOST_PIXELS = 50_000_000
# Whatever is not north-up pixels is sampled this often along a cell, as far as the total allows.
_SAMPLES_PER_SIDE, _MOST_SAMPLES, _MOST_OF_FUNCTION = 16, 16_000_000, 250_000
_AT_ONCE = 1_000_000
# An overlap of under this share of a polygon comes of how the lines were drawn.
_SLIVER = 0.05
# The polygons of one value are crowded if their boxes meet in more pairs than this for each.
_CROWDED = 1
# Moved polygons have folded if they give other values than the layer at this share of locations.
_FOLDED = 0.002
# The first is many times quicker where most shapes stand alone, as islands do.
_union = shapely.disjoint_subset_union_all if shapely.geos_version >= (3, 12) else shapely.union_all


def factor(values: Array, names: Mapping[Any, Any] | None = None) -> pd.Categorical:
    """Codes as classes, in the codes' order, under their names if they have any."""
    position, codes = pd.factorize(values, sort=True)
    plain = [int(code) if float(code).is_integer() else float(code) for code in codes]
    labels = [names.get(code, str(code)) for code in plain] if names else plain
    merged, levels = pd.factorize(pd.Index(labels))
    return pd.Categorical.from_codes(np.append(merged, -1)[position], levels)


def as_pixels(values: Column) -> tuple[Array, dict[int, Any] | None]:
    """Numbers as they are; or the codes of classes, and the name of each code."""
    if not isinstance(values, pd.Categorical):
        return values, None
    return np.where(values.codes < 0, np.nan, values.codes), dict(enumerate(values.categories))


def function_values(source: Function, centroids: Array) -> Column:
    remedy = "It must take arrays x and y, and give an array with one value for each location."
    try:
        result = source.evaluate(centroids[:, 0].copy(), centroids[:, 1].copy())
        if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
            return pd.Categorical(result)[np.arange(len(centroids))]
        result = np.ma.filled(result.astype(float), np.nan) if np.ma.isMA(result) else result
        values = np.broadcast_to(result, len(centroids))
        if values.dtype.kind in "OUST":
            return pd.Categorical(values)
        return np.where(np.isfinite(values), values, np.nan).astype(float)
    except Exception as error:
        raise PpqlError(f"The function of {source.subject} failed: {error}. {remedy}") from error


def coded(source: Polygons) -> tuple[Array, Array, Column]:
    """The polygons from the largest down, the code of each, and the value of each code."""
    order = np.argsort(-shapely.area(source.geometries), kind="stable")
    shapes, values = source.geometries[order], source.values.iloc[order]
    if source.is_mask:
        return shapes, np.zeros(len(order), int), pd.Categorical(["inside"], MASK)
    if pd.api.types.is_float_dtype(values):
        codes, numbers = pd.factorize(values.to_numpy(float, na_value=np.nan))
        return shapes, codes, numbers
    classes = pd.Categorical(values)
    levels = pd.Categorical.from_codes(np.arange(len(classes.categories)), dtype=classes.dtype)
    return shapes, classes.codes.astype(int), levels


def values_of(codes: Array, levels: Column, is_mask: bool = False) -> Column:
    """The value of each code. That of −1 is missing, or for a mask, outside."""
    if is_mask:
        return pd.Categorical.from_codes((codes >= 0).astype(int), MASK)
    if isinstance(levels, pd.Categorical):
        return levels.take(codes, allow_fill=True).remove_unused_categories()
    return np.append(levels, np.nan)[codes]


def codes_at(source: Polygons, window: WindowData, xy: Array) -> Array:
    """That of the smallest polygon over each location, found in the polygons' own CRS."""
    shapes, codes, _ = coded(source)
    smallest = outline.polygon_over(proj.move(xy, window.crs, source.crs), shapes, source.crs)
    return np.append(codes, -1)[smallest]


@dataclass(frozen=True, eq=False)
class Tiles:
    """An ``image`` of codes whose values are ``levels``, or without those, of an offset.

    An offset's codes part the ground where it is zero from the rest.
    """

    grid: Grid
    image: Array
    levels: Column | None = None
    is_mask: bool = False

    @property
    def sizes(self) -> Array:
        """The area of each code."""
        return np.bincount(self.codes_of(self.image).ravel() + 1)[1:] * self.grid.dx * self.grid.dy

    def lines(self, grid: Grid) -> tuple[Array, Array]:
        """The tiles' edges within another grid, in its columns and rows."""
        tiles, by_axis = self.grid, []
        corner = np.ravel(grid.to_cells(np.array([[tiles.left, tiles.top]])))
        steps, counts = (tiles.dx / grid.dx, tiles.dy / grid.dy), tiles.shape[::-1]
        for first, step, count, last in zip(corner, steps, counts, grid.shape[::-1], strict=True):
            lines = first + step * np.arange(count + 1)
            is_new = np.abs(lines - lines.round()) > SLACK * min(step, 1)
            by_axis.append(lines[is_new & (lines > 0) & (lines < last)])
        return by_axis[0], by_axis[1]

    def under(self, x: Array, y: Array) -> Array:
        """The image at locations, which broadcast. It is −1 or NaN beyond the tiles."""
        grid = self.grid
        column, row = np.floor((x - grid.left) / grid.dx), np.floor((grid.top - y) / grid.dy)
        j, i = column.clip(0, grid.columns - 1), row.clip(0, grid.rows - 1)
        pixels = self.image[i.astype(int), j.astype(int)]
        return np.where((i == row) & (j == column), pixels, np.nan if self.levels is None else -1)

    def codes_of(self, pixels: Array) -> Array:
        if self.levels is not None:
            return pixels
        return np.select([pixels == 0, pixels > 0, pixels < 0], np.arange(3, dtype=np.int8), -1)

    def at(self, xy: Array) -> Array:
        """The code at each location, or −1."""
        return self.codes_of(self.under(*xy.T))

    def values(self, codes: Array) -> Column:
        assert self.levels is not None
        return values_of(codes, self.levels, self.is_mask)

    def source(self, crs: CRS | None, subject: str) -> Raster:
        """As a covariate again."""
        column = self.image.ravel() if self.levels is None else self.values(self.image.ravel())
        values, classes = as_pixels(column)
        pixels = xr.Variable(("y", "x"), values.reshape(self.grid.shape))
        return Raster(pixels, self.grid.transform, crs, classes, subject)


def _raster_tiles(placed: Registration, geometry: Any, grid: Grid) -> Tiles | None:
    """For classes, or an offset. None if no pixel's edge runs through a cell."""
    classes = placed.raster.classes
    tiles = _own_pixels(placed, geometry) or _sampled(partial(nearest, placed), grid, _MOST_SAMPLES)
    if not any(map(len, tiles.lines(grid))):
        return None
    if classes is None:
        is_finer = np.prod(placed.pixel_size) <= 1.01 * grid.dx * grid.dy
        return tiles if is_finer or placed.raster.is_stepped or (tiles.image == 0).any() else None
    position, present = pd.factorize(tiles.image.ravel())
    # Codes that share a name are one class.
    named = factor(present, classes)
    levels = pd.Categorical.from_codes(np.arange(len(named.categories)), dtype=named.dtype)
    codes = np.insert(named.codes, len(named), -1)[position]
    return Tiles(tiles.grid, codes.reshape(tiles.image.shape), levels)


def _function_tiles(source: Function, geometry: Any, grid: Grid) -> Tiles | None:
    """For an offset. The function is asked only about the window."""
    fine = _refined(grid, _MOST_OF_FUNCTION)
    if fine.shape == grid.shape:
        return None
    cells, _, centroids = clip(geometry, fine)
    values = function_values(source, centroids)
    return Tiles(fine, fine.image(cells, values)) if isinstance(values, np.ndarray) else None


def _polygon_tiles(source: Polygons, window: WindowData, grid: Grid) -> Tiles:
    """For polygons that cannot be moved to the window's CRS."""
    tiles = _sampled(partial(codes_at, source, window), grid, _MOST_SAMPLES // 8)
    return Tiles(tiles.grid, tiles.image, coded(source)[2], source.is_mask)


def _refined(grid: Grid, most: int) -> Grid:
    """Each side split by a power of two, as far as the ``most`` cells allow."""
    splits = 2 ** int(np.log2(np.clip(np.sqrt(most / grid.size), 1, _SAMPLES_PER_SIDE)))
    return grid.refined(splits, splits)


def _sampled(evaluate: Callable[[Array], Array], grid: Grid, most: int) -> Tiles:
    fine = _refined(grid, most)
    parts = np.array_split(np.arange(fine.size), 1 + fine.size // _AT_ONCE)
    values = np.concatenate([evaluate(fine.centres(part)) for part in parts])
    return Tiles(fine, values.reshape(fine.shape))


def _own_pixels(placed: Registration, geometry: Any) -> Tiles | None:
    """Those that the outline's box meets, if they are north-up and not too many."""
    if not placed.is_north_up:
        return None
    minx, miny, maxx, maxy = geometry.bounds
    ends = np.sort(apply(placed.affine, np.array([minx, maxx]), np.array([miny, maxy])))[::-1]
    shape = np.array(placed.raster.shape)[:, None]
    # As in resampling, a window that just overhangs the raster takes the values at its edge.
    pads = (ends < 0) & (ends >= -EDGE) | (ends > shape) & (ends <= shape + EDGE)
    spans = np.clip(np.c_[np.floor(ends[:, 0]), np.ceil(ends[:, 1])], 0, shape).astype(int)
    if not 0 < np.diff(spans).prod(dtype=float) <= _MOST_PIXELS:
        return None
    image = placed.raster.read(*(slice(*span) for span in spans))[0]
    image = np.pad(image, pads.astype(int), "edge") if pads.any() else image
    rows, columns = spans + pads * [-1, 1]
    x, y = apply(~placed.affine, columns, rows)
    image = image[:: 1 if y[0] > y[1] else -1, :: 1 if x[1] > x[0] else -1]
    sides = np.ptp([x, y], axis=1) / image.shape[::-1]
    return Tiles(Grid(float(x.min()), float(y.max()), *sides.tolist(), *image.shape), image)


@dataclass(frozen=True, eq=False)
class Faces(PicklesFields):
    """Simple polygons with a code each, out to ``bounds``. ``levels`` has each code's value."""

    shapes: Array
    codes: Array
    levels: Column
    bounds: Bounds
    is_mask: bool = False

    @cached_property
    def tree(self) -> shapely.STRtree:
        shapely.prepare(self.shapes)
        return shapely.STRtree(self.shapes)

    @property
    def sizes(self) -> Array:
        """The area of each code."""
        return np.bincount(self.codes, shapely.area(self.shapes), len(self.levels))

    def at(self, xy: Array) -> Array:
        """The code at each location, or −1."""
        last = np.full(len(xy), -1)
        for start in range(0, len(xy), outline.POINTS_AT_ONCE):
            some = xy[start : start + outline.POINTS_AT_ONCE]
            point, face = self.tree.query(shapely.points(some))
            is_in = shapely.intersects_xy(self.shapes[face], *some[point].T)
            np.maximum.at(last, start + point[is_in], face[is_in])
        return np.append(self.codes, -1)[last]

    def values(self, codes: Array) -> Column:
        return values_of(codes, self.levels, self.is_mask)

    def source(self, crs: CRS | None, subject: str) -> Polygons:
        """As a covariate again. Beyond its bounds even a mask is unknown."""
        if not self.is_mask:
            return Polygons(self.shapes, pd.Series(self.levels[self.codes]), crs, subject)
        inside = shapely.union_all(self.shapes)
        shapes = np.array([shapely.box(*self.bounds) - inside, inside])
        return Polygons(shapes, pd.Series(pd.Categorical(MASK, MASK)), crs, subject)


def _faces_of(source: Polygons, window: WindowData, grid: Grid) -> Faces | None:
    """Those over a grid; or none if the window's map folds them, as it may round a pole."""
    box = shapely.box(*grid.bounds).buffer(max(grid.dx, grid.dy), join_style="mitre")
    shapes, codes, levels = coded(source)
    is_moved = not proj.same(source.crs, window.crs) and source.crs is not None
    owner = np.arange(len(shapes))
    if is_moved:
        shapes, owner = _moved(shapes, source.crs, window, box)
    shapes, kept = _within(shapes, box)
    shapes, codes, rivals = apart(shapes, codes[owner[kept]])
    faces = Faces(shapes[codes >= 0], codes[codes >= 0], levels, box.bounds, source.is_mask)
    if is_moved:
        # The outline itself may be a polygon's too, where rounding would decide.
        ground = window.geometry.intersection(box)
        tried = outline.spots(ground.buffer(-1e-3 * ground.area / ground.length))
        if (faces.at(tried) != codes_at(source, window, tried)).sum() > _FOLDED * len(tried):
            return None
    _require_nested(rivals, window, source.subject)
    return faces


def polygons_in(geometries: Array) -> tuple[Array, Array]:
    """The simple polygons among some geometries, and which of those each is from."""
    parts, owner = outline.parts_with_owners(geometries)
    kept = shapely.area(parts) > 0
    return parts[kept], owner[kept]


def _within(shapes: Array, box: Any) -> tuple[Array, Array]:
    """The parts in a rectangle, and which shape each is from."""
    (low, high), bounds = np.reshape(box.bounds, (2, 2)), shapely.bounds(shapes)
    near = np.flatnonzero(((bounds[:, :2] < high) & (bounds[:, 2:] > low)).all(axis=1))
    parts, owner = polygons_in(shapes[near])
    bounds = shapely.bounds(parts)
    beyond = ((bounds[:, :2] < low) | (bounds[:, 2:] > high)).any(axis=1)
    parts[beyond] = shapely.intersection(parts[beyond], box)
    parts, index = polygons_in(parts)
    return parts, near[owner[index]]


def _moved(shapes: Array, crs: CRS | None, window: WindowData, box: Any) -> tuple[Array, Array]:
    """Only the parts near the box are moved, since those that reach far would fold."""
    xy = proj.move_finite(outline.spots(box), window.crs, crs)
    if not len(xy):
        return shapes[:0], np.zeros(0, int)
    if crs and crs.is_geographic:
        xy[:, 0] = outline.nearest_turn(xy[:, 0], xy[0, 0])
    margin = 0.02 * np.ptp(xy, axis=0)
    low, high = xy.min(axis=0) - margin, xy.max(axis=0) + margin
    near = [
        _within(shapes, shapely.box(*(low + turn), *(high + turn))) for turn in outline.turns(crs)
    ]
    parts, owner = map(np.concatenate, zip(*near, strict=True))
    moved = proj.move_geometry(parts, crs, window.crs)
    is_whole = np.isfinite(shapely.length(moved))
    order = np.flatnonzero(is_whole)[np.argsort(owner[is_whole], kind="stable")]
    moved = moved[order]
    is_bent = ~shapely.is_valid(moved)
    moved[is_bent] = outline.mended(moved[is_bent])
    return moved, owner[order]


def apart(shapes: Array, codes: Array) -> tuple[Array, Array, Array]:
    """Each shape less the later, smaller ones; and the pairs with different values that met.

    The shapes of a crowded value are merged instead, since their pairs grow with the square.
    """
    if outline.union_of_tiles(shapes):
        return shapes, codes, np.empty((2, 0), object)
    first, second = shapely.STRtree(shapes).query(shapes)
    is_alike, code = (first < second) & (codes[first] == codes[second]), codes + 1
    is_crowded = np.bincount(code[first], is_alike) > _CROWDED * np.bincount(code)
    is_tried = (first < second) & ~(is_alike & is_crowded[code[first]])
    first, second = first[is_tried], second[is_tried]
    meet = shapely.relate_pattern(shapes[first], shapes[second], "2********")
    first, second = first[meet], second[meet]
    rivals = shapes[np.array([first, second])[:, codes[first] != codes[second]]]
    rests, (losers, starts) = shapes.copy(), np.unique(first, return_index=True)
    for loser, winners in zip(losers, np.split(second, starts)[1:], strict=True):
        rests[loser] = shapes[loser] - _union(shapes[winners])
    for crowd in (np.flatnonzero(code == one) for one in np.flatnonzero(is_crowded)):
        rests[crowd[0]], rests[crowd[1:]] = _union(rests[crowd]), None
    parts, owner = polygons_in(rests)
    return parts, codes[owner], rivals


def _require_nested(rivals: Array, window: WindowData, subject: str) -> None:
    """An island in another polygon is meant to win, and a sliver does not matter."""
    shared = shapely.intersection(*rivals)
    parts = shapely.area(shared) / shapely.area(rivals)
    is_island = (parts[1] > 1 - _SLIVER) & (parts[0] < 1 - _SLIVER)
    contested = shapely.intersection(shared[~is_island & (parts[1] > _SLIVER)], window.geometry)
    if (area := shapely.area(contested)).sum() > _SLIVER**2 * window.area:
        x, y = shapely.get_coordinates(shapely.point_on_surface(contested[area.argmax()]))[0]
        raise PpqlError(
            f"Polygons of {subject} with different values partly overlap, in "
            f"{percent(min(area.sum() / window.area, 1))} of the window, as at ({x:.7g}, {y:.7g}), "
            "and nothing says which holds there. Cut one out of the other, with geopandas' "
            "difference or a GIS; or give each as a covariate of its own."
        )


Layer: TypeAlias = Faces | Tiles
Layers: TypeAlias = Mapping[Hashable, Layer]


def layer_of(
    source: Source, window: WindowData, geometry: Any, grid: Grid, is_offset: bool
) -> Layer | None:
    """What a source cuts the cells by, if anything."""
    if isinstance(source, Raster) and (is_offset or source.classes is not None):
        return _raster_tiles(register(source, window), geometry, grid)
    if isinstance(source, Function) and is_offset:
        return _function_tiles(source, geometry, grid)
    if isinstance(source, Polygons):
        return _faces_of(source, window, grid) or _polygon_tiles(source, window, grid)
    return None
