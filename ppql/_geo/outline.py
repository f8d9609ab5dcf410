"""From whatever geometry a user has to valid polygons, across the antimeridian too."""

from typing import Any

import numpy as np
import shapely
from pyproj import CRS
from shapely import GeometryType
from shapely.affinity import translate

from ppql._base.notes import Caution, Notes, PpqlError, advice, listing
from ppql._base.types import Array, Bounds
from ppql._geo import proj

# Gaps between touching polygons that are below this share of the whole come from rounding.
_SLIVER = 1e-8
# Two readings of an outline agree if they differ by less than this share of its area.
_SAME_AREA = 0.01
_SPOTS_PER_SIDE, _SPOTS_ON_EDGE, _SEGMENTS_PER_PIECE = 40, 200, 32
POINTS_AT_ONCE = 250_000

# Shorter edges are taken as they stand, even where the other way round is shorter still.
_LEAST_JUMP = 300
_LEAST_POLAR_LATITUDE = 50
# A box is not meant to run round the globe but for a gap of this many degrees or fewer.
_SLIT = 10


def parts_with_owners(geometries: Any) -> tuple[Array, Array]:
    """All the simple geometries within, without nulls and empties; and which each is from."""
    parts, owner = shapely.get_parts(geometries, return_index=True)
    while (shapely.get_type_id(parts) >= GeometryType.MULTIPOINT).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owner = owner[index]
    kept = ~shapely.is_empty(parts)
    return parts[kept], owner[kept]


def single_parts(geometries: Any) -> Array:
    return shapely.force_2d(parts_with_owners(geometries)[0])


def mended(polygons: Any) -> Any:
    """Valid, flat polygons. Ground that two parts or two loops of a ring cover is no hole."""
    return shapely.make_valid(shapely.force_2d(polygons), method="structure", keep_collapsed=False)


def union_of_tiles(shapes: Array) -> Any:
    """A quick union; or None, unless the shapes do not overlap and neighbours share vertices."""
    area = shapely.area(shapes).sum()
    if not area or area > (1 + 1e-9) * shapely.box(*shapely.total_bounds(shapes)).area:
        return None
    try:
        union = shapely.coverage_union_all(shapes)
    except shapely.errors.GEOSException:
        return None
    return union if union and union.is_valid and np.isclose(union.area, area, 1e-11, 0) else None


def outline(geometries: Any, subject: str) -> tuple[Any, Notes]:
    """The union of the polygons, or else the area within the closed lines."""
    parts = single_parts(geometries)
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise PpqlError(f"{subject} has coordinates that are not finite. Remove those vertices.")
    dimensions = shapely.get_dimensions(parts)
    lines = shapely.GeometryCollection(list(parts[dimensions == 1]))
    enclosed = shapely.build_area(shapely.node(lines))
    polygons = parts[dimensions == 2] if (dimensions == 2).any() else single_parts(enclosed)
    is_invalid = ~shapely.is_valid(polygons)
    notes = _crossings(polygons[is_invalid], subject)
    polygons[is_invalid] = mended(polygons[is_invalid])
    if len(polygons) == 1:
        whole = polygons[0]
    else:
        whole = _without_slivers(union_of_tiles(polygons) or shapely.union_all(polygons))
    if not whole.area > 0:
        kinds = listing(sorted({part.geom_type for part in parts}))
        raise PpqlError(
            f"{subject} encloses no area (its geometry: {kinds}). Give a polygon or a closed line."
        )
    if enclosed and (enclosed - whole).area > _SAME_AREA * whole.area:
        raise PpqlError(
            f"{subject} has polygons, and closed lines round other ground. Either could be the "
            "outline. " + advice("Choose it with where=.", "Give only that.")
        )
    return whole, notes


def _crossings(invalid: Array, subject: str) -> Notes:
    """A warning where mending changes an area, as it does if corners are out of order."""
    areas = shapely.area(mended(invalid))
    changed = invalid[np.abs(areas - shapely.area(invalid)) > _SAME_AREA * areas]
    if not len(changed):
        return ()
    reason = shapely.is_valid_reason(changed[0])
    text = f"{subject} had an invalid ring ({reason}) and was mended. Plot it to check."
    return (Caution(text, "window_mended"),)


def spots(geometry: Any) -> Array:
    """Some locations all over a polygon and along its edge."""
    minx, miny, maxx, maxy = geometry.bounds
    steps = (np.arange(_SPOTS_PER_SIDE) + 0.5) / _SPOTS_PER_SIDE
    lattice = np.stack(np.meshgrid(minx + steps * (maxx - minx), miny + steps * (maxy - miny)), -1)
    lattice = lattice.reshape(-1, 2)
    shapely.prepare(geometry)
    edge = shapely.get_coordinates(shapely.segmentize(geometry, geometry.length / _SPOTS_ON_EDGE))
    inner = lattice[shapely.intersects_xy(geometry, *lattice.T)]
    return np.vstack([inner, edge[:: max(1, len(edge) // _SPOTS_ON_EDGE)]])


def edge_distances(geometry: Any, xy: Array, most: float | None = None) -> Array:
    """From each location to the outline; infinite beyond ``most``. The outline may be detailed."""
    return distances_to(short_lines(shapely.get_rings(shapely.get_parts(geometry))), xy, most)


def short_lines(lines: Array, longest: float = np.inf) -> Array:
    """Lines in short runs, which a tree can tell apart, less any edge of over ``longest``."""
    vertices, line = shapely.get_coordinates(lines, return_index=True)
    with np.errstate(invalid="ignore"):
        is_edge = (line[1:] == line[:-1]) & (np.hypot(*np.diff(vertices, axis=0).T) < longest)
    first = np.flatnonzero(is_edge)
    if not len(first):
        return np.empty(0, object)
    run = np.cumsum(~is_edge)[first]
    piece = np.unique(first // _SEGMENTS_PER_PIECE + run, return_inverse=True)[1]
    return shapely.linestrings(vertices[np.c_[first, first + 1].ravel()], indices=piece.repeat(2))


def distances_to(shapes: Array, xy: Array, most: float | None = None) -> Array:
    """From each location to the nearest of the shapes; infinite beyond ``most``."""
    tree, distances = shapely.STRtree(shapes), np.full(len(xy), np.inf)
    for start in range(0, len(xy), POINTS_AT_ONCE):
        points = shapely.points(xy[start : start + POINTS_AT_ONCE])
        (rows, _), lengths = tree.query_nearest(points, most, True, all_matches=False)
        distances[start + rows] = lengths
    return distances


def _without_slivers(union: Any) -> Any:
    least = _SLIVER * union.area
    parts = [
        shapely.Polygon(p.exterior, [r for r in p.interiors if shapely.Polygon(r).area > least])
        for p in single_parts(union)
    ]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)


def nearest_turn(values: Array, middle: float, period: float = 360) -> Array:
    """The values, each moved by whole periods to lie nearest to ``middle``."""
    with np.errstate(invalid="ignore"):
        return values - period * np.round((values - middle) / period)


def turns(crs: CRS | None) -> Array:
    """The shifts of x and y that lead to the same place: in degrees, whole turns of longitude."""
    return np.array([[0, 0], [-360, 0], [360, 0]] if crs and crs.is_geographic else [[0, 0]])


def boxes_meet(first: Bounds, second: Bounds, crs: CRS | None) -> bool:
    """Whether two boxes overlap; in degrees, under either convention of longitude."""
    shifts = np.tile(turns(crs if proj.could_be_degrees(first) else None), 2)
    return any(proj.overlap(box, second) for box in shifts + first)


def on_layer(xy: Array, bounds: Bounds, crs: CRS | None) -> tuple[Array, Array]:
    """The locations within a layer's bounds, by any convention of longitude, and their rows."""
    copies = np.vstack([xy + shift for shift in turns(crs)])
    kept = np.flatnonzero(((copies >= bounds[:2]) & (copies <= bounds[2:])).all(axis=1))
    return copies[kept], kept % len(xy)


def polygon_over(xy: Array, polygons: Array, crs: CRS | None) -> Array:
    """The place of the last of the polygons that covers each location, or −1."""
    last, bounds = np.full(len(xy), -1), shapely.total_bounds(polygons)
    for start in range(0, len(xy), POINTS_AT_ONCE):
        copies, owner = on_layer(xy[start : start + POINTS_AT_ONCE], bounds, crs)
        polygon, point = shapely.STRtree(shapely.points(copies)).query(polygons, "intersects")
        np.maximum.at(last, start + owner[point], polygon)
    return last


def as_drawn(geometries: Any, crs: CRS | None) -> Any:
    """The geometries with a vertex in every long edge, so that none is taken for a jump."""
    return shapely.segmentize(geometries, 180) if crs and crs.is_geographic else geometries


def across_antimeridian(geometries: Any, crs: CRS | None, subject: str) -> tuple[Any, Notes]:
    """The geometries, with rings that jump from one edge of the map to the other made whole."""
    if not (crs and crs.is_geographic):
        return geometries, ()
    shapes = np.array(geometries, object, ndmin=1)
    west, _, east, _ = shapely.bounds(shapes).T
    changed = []
    for place in np.flatnonzero(east - west > _LEAST_JUMP):
        parts = list(single_parts(shapes[place]))
        joined = [_joined(part, subject) for part in parts]
        if made_whole := [new for new, old in zip(joined, parts, strict=True) if new is not old]:
            shapes[place] = shapely.GeometryCollection(joined)
            changed += made_whole
    if not changed:
        return geometries, ()
    note = Caution(
        f"{subject} has an edge of over {_LEAST_JUMP}° of longitude, which was taken the short "
        f"way, as across the antimeridian: {proj.extent(changed[0].bounds)}. To confirm this, let "
        "the longitudes run on, as 183 for -177; for the long way, add a vertex in mid-edge.",
        "crosses_antimeridian",
    )
    return shapes, (note,)


def _joined(shape: Any, subject: str) -> Any:
    """A polygon or line without its jumps, if it is more compact so."""
    is_polygon = isinstance(shape, shapely.Polygon)
    lon, lat = shapely.get_coordinates(shape.exterior if is_polygon else shape).T
    whole = np.unwrap(lon, _LEAST_JUMP, period=360)
    if np.allclose(whole, lon):
        return shape
    if abs(whole[-1] - whole[0]) > 180 and lon[0] == lon[-1]:
        is_planar = np.abs(lat).min() < _LEAST_POLAR_LATITUDE or np.abs(lat).max() >= 90
        pole = np.copysign(90, lat[0])
        rim = [*zip(whole, lat, strict=True), (whole[-1], pole), (whole[0], pole)]
        return shape if is_planar else _with_holes(shapely.Polygon(rim), shape)
    only_touches = whole.min() % 180 == 0 or whole.max() % 180 == 0
    if only_touches or np.ptp(whole) * np.ptp(lon) <= np.ptp(lat) ** 2:
        return shape
    if is_polygon and len(set(lon)) == 2 and np.ptp(whole) > _SLIT and np.abs(lon).max() <= 180:
        raise PpqlError(
            f"{subject} has a box between the longitudes {lon.min():g} and {lon.max():g}, which "
            f"may run either way round the globe. Across the antimeridian, write {lon.min():g} as "
            f"{lon.min() + 360:g}; for the long way, add vertices with .segmentize(90)."
        )
    xy = np.column_stack([whole - 360 * np.floor((whole.min() + 180) / 360), lat])
    return _with_holes(shapely.Polygon(xy), shape) if is_polygon else shapely.LineString(xy)


def _with_holes(shell: Any, shape: Any) -> Any:
    middle = (shell.bounds[0] + shell.bounds[2]) / 2
    rings = map(shapely.get_coordinates, getattr(shape, "interiors", ()))
    holes = [np.c_[nearest_turn(ring[:, 0], middle), ring[:, 1]] for ring in rings]
    return shapely.Polygon(shell.exterior, holes)


def rolled_up(geometry: Any, period: float) -> Array:
    """The pieces of finely drawn polygons on a map whose x repeats, cut at ±period / 2."""

    def pieces(ring: Any) -> Any:
        x, y = shapely.get_coordinates(ring).T
        flat = mended(shapely.Polygon(np.c_[np.unwrap(x, period=period), y]))
        strip = shapely.box(-period / 2, -period, period / 2, period)
        first, last = (round(edge / period) for edge in flat.bounds[::2])
        turns = range(first, last + 1)
        return shapely.union_all([translate(flat, -turn * period) & strip for turn in turns])

    def rolled(polygon: Any) -> Any:
        return pieces(polygon.exterior) - shapely.union_all(list(map(pieces, polygon.interiors)))

    parts = single_parts(list(map(rolled, single_parts(geometry))))
    return parts[shapely.area(parts) > 0]
