"""From whatever geometry a user has to one valid polygon or multipolygon."""

from typing import Any

import numpy as np
import shapely
from shapely import GeometryType

from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, Note, Notes, listing
from ppql._base.types import Array

# Gaps between touching polygons that are below this share of the whole come from rounding.
_SLIVER = 1e-8


def single_parts(geometries: Any) -> Array:
    """All the simple geometries within, without nulls and empties."""
    parts = shapely.get_parts(geometries)
    while (shapely.get_type_id(parts) >= GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return shapely.force_2d(parts[~shapely.is_empty(parts)])


def outline(geometries: Any, subject: str) -> tuple[Any, Notes]:
    """The union of the polygons, or else the area within the closed lines."""
    parts = single_parts(geometries)
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise PpqlError(f"{subject} has coordinates that are not finite. Remove those vertices.")
    kinds = shapely.get_type_id(parts)
    polygons, notes = parts[kinds == GeometryType.POLYGON], list[Note]()
    if not len(polygons):
        lines = shapely.node(shapely.GeometryCollection(list(parts[kinds > GeometryType.POINT])))
        polygons = single_parts(shapely.build_area(lines))
        notes.append(
            Note(f"{subject} is a closed line; the area within it was used.", "window_from_line")
        )
    elif len(polygons) < len(parts):
        notes.append(
            Caution(
                f"{subject} has points or lines too; only its polygons were used.",
                "non_polygons_ignored",
            )
        )
    invalid = ~shapely.is_valid(polygons)
    if invalid.any():
        reason = shapely.is_valid_reason(polygons[invalid][0])
        polygons = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
        notes.append(
            Caution(
                f"{subject} had an invalid ring ({reason}) and was mended. Plot it to check.",
                "window_mended",
            )
        )
    whole = polygons[0] if len(polygons) == 1 else _without_slivers(shapely.union_all(polygons))
    if not whole.area > 0:
        found = listing(sorted({part.geom_type for part in parts}))
        raise PpqlError(
            f"{subject} encloses no area (its geometry: {found}). Give a polygon or a closed line."
        )
    return whole, tuple(notes)


def _without_slivers(union: Any) -> Any:
    least = _SLIVER * union.area
    parts = [
        shapely.Polygon(p.exterior, [r for r in p.interiors if shapely.Polygon(r).area > least])
        for p in single_parts(union)
    ]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)
