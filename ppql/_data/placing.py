"""Bringing a layer and the window into one CRS, where either may lack its own."""

from dataclasses import replace

import shapely
from pyproj import CRS

from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, Notes
from ppql._base.types import Bounds
from ppql._data import crs as crs_
from ppql._data import seams
from ppql._data.window_data import WindowData, settle

# In a window of more square metres, no pattern lies within the span of degrees from its origin.
_LARGE_AREA = 1e7


def adopt(window: WindowData, crs: CRS | None, bounds: Bounds, subject: str) -> WindowData:
    """The window, with the layer's CRS if it has none of its own."""
    if window.crs is not None or crs is None:
        return window
    if not seams.meet(window.bounds, bounds, crs):
        raise miss(subject, bounds, crs, window)
    note = Caution(
        f"The window has no CRS, and was taken to share that of {subject}, {crs_.label(crs)}. "
        "To confirm or correct this, give the window crs=.",
        "crs_assumed",
    )
    earlier = tuple(note for note in window.notes if note.kind != "looks_like_degrees")
    return replace(
        settle(seams.as_drawn(window.geometry, crs), crs, (*earlier, note)), origin=window.origin
    )


def assume(
    window: WindowData, crs: CRS | None, bounds: Bounds, subject: str
) -> tuple[CRS | None, Notes]:
    """The layer's CRS, or the window's if the layer has none and overlaps it."""
    if crs is not None or window.crs is None:
        return crs, _datum_warning(window, crs, subject)
    readings = [(window.geometry, window.crs), (window.given, window.given_crs)]
    if crs_.could_be_degrees(bounds) and window.area > _LARGE_AREA:
        readings.reverse()
    for geometry, shared in readings:
        if seams.meet(bounds, geometry.bounds, shared):
            return shared, (
                Caution(
                    f"No CRS is stated for {subject}, so the window's was assumed: "
                    f"{crs_.label(shared)}. To confirm or correct this, pass crs= when reading it.",
                    "crs_assumed",
                ),
            )
    raise miss(subject, bounds, None, window)


def _datum_warning(window: WindowData, crs: CRS | None, subject: str) -> Notes:
    corner = shapely.get_coordinates(window.given)[0]
    if not crs_.lacks_datum_shift(corner, window.given_crs, crs):
        return ()
    return (
        Caution(
            f"No shift is known between the datums of {subject}, in {crs_.label(crs)}, and of the "
            f"window, in {crs_.label(window.given_crs)}. None was made, so they may be hundreds of "
            "metres apart. Name each CRS in full with crs=, by its EPSG code or with +towgs84.",
            "datum_shift_unknown",
        ),
    )


def miss(subject: str, bounds: Bounds, crs: CRS | None, window: WindowData) -> PpqlError:
    """The error for a layer that lies elsewhere, with the likeliest cause."""
    swapped = bounds[1], bounds[0], bounds[3], bounds[2]
    is_degrees = crs is not None and crs.is_geographic
    window_is_degrees = window.given_crs is not None and window.given_crs.is_geographic
    if crs_.overlap(swapped, window.given.bounds) and not crs_.overlap(bounds, window.bounds):
        remedy = "Its x and y look swapped; exchange them, in a table with x= and y=."
    elif crs_.looks_like_degrees(bounds) and not is_degrees and not window_is_degrees:
        remedy = 'It looks like degrees read as metres; pass crs="EPSG:4326" when reading it'
        remedy += "." if window.crs else ", and give the window its crs= too."
    elif crs is None and window.crs is not None:
        remedy = "Say what its coordinates are with crs= when reading it."
    elif crs is not None and window.crs is None:
        remedy = "Say what the window's coordinates are with crs=."
    else:
        remedy = "Check that both are of the same site, and correct a wrong CRS with crs=."
    return PpqlError(
        f"The window and {subject} do not meet. The window spans {window.whereabouts}, and "
        f"{subject} {crs_.extent(bounds)} in {crs_.label(crs)}. {remedy}"
    )
