"""From layers and tables to coordinates inside a window, accounting for every row."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from ppql._base.errors import PpqlError
from ppql._base.limits import POINTS
from ppql._base.notes import Caution, Note, Notes, listing, share
from ppql._base.types import Array
from ppql._data import crs as crs_
from ppql._data import placing
from ppql._data.outline import edge_distances
from ppql._data.window_data import WindowData
from ppql._files.table import (
    DEGREE_NAMES,
    coordinate_columns,
    find_column,
    is_table,
    plain_name,
    read_table,
)
from ppql._files.vector import read_layer
from ppql._files.where import select

_MEASURED_STRAYS = 20_000


@dataclass(frozen=True, eq=False)
class Locations:
    """Coordinates with their marks, on the way to being a pattern."""

    xy: Array
    marks: pd.DataFrame
    subject: str
    crs: CRS | None = None
    notes: Notes = ()

    def keep(self, rows: Array, *notes: Note) -> "Locations":
        return replace(self, xy=self.xy[rows], marks=self.marks[rows], notes=self.notes + notes)


def from_file(
    file: Path,
    layer: str | int | None,
    where: str | None,
    x: str | None,
    y: str | None,
    crs: Any,
    encoding: str | None,
    decimal: str | None,
) -> tuple[list[Locations], Notes]:
    """Each reading of the points in a table or a vector file, and the notes on the file."""
    if is_table(file):
        records = read_table(file, sheet=layer, encoding=encoding, decimal=decimal)
    else:
        records = read_layer(file, layer, ("Point",), encoding)
    frame, notes = select(records, where, file.name)
    return from_frame(frame, x, y, crs, file.name), notes


def from_frame(
    frame: pd.DataFrame, x: str | None, y: str | None, crs: Any, source: str
) -> list[Locations]:
    if isinstance(frame, gpd.GeoDataFrame) and x is None and y is None:
        return [from_geometry(frame, crs, f"the points in {source}")]
    return from_table(pd.DataFrame(frame).select_dtypes(exclude="geometry"), x, y, crs, source)


def from_geometry(frame: Any, given_crs: Any, subject: str) -> Locations:
    """The points of a GeoDataFrame or GeoSeries, one for each part of a multipoint."""
    geometry = frame.geometry.to_numpy()
    is_blank = shapely.is_missing(geometry) | shapely.is_empty(geometry)
    others = geometry[~is_blank & (shapely.get_dimensions(geometry) > 0)]
    if len(others):
        raise PpqlError(
            f"Expected points, but {subject} include {listing({g.geom_type for g in others})}. "
            "Choose the points with layer= or where=, or take centroids first."
        )
    xy, row = shapely.get_coordinates(geometry, return_index=True)
    row = np.append(row, np.flatnonzero(is_blank))
    xy = np.vstack([xy, np.full((is_blank.sum(), 2), np.nan)])
    columns = [name for name in getattr(frame, "columns", ()) if frame[name].dtype != "geometry"]
    marks = pd.DataFrame(frame[columns]).iloc[row] if columns else pd.DataFrame(index=row)
    return _with_crs(located(Locations(xy, marks, subject)), frame.crs, given_crs)


def from_table(
    table: pd.DataFrame, x: str | None, y: str | None, given_crs: Any, source: str
) -> list[Locations]:
    """The points of a table, once for each pair of columns that may be its coordinates."""
    if (x is None) != (y is None):
        raise PpqlError("Give both x= and y=, or neither.")
    if x is not None and y is not None:
        pairs = [(find_column(table, x, source), find_column(table, y, source))]
    else:
        pairs = coordinate_columns(table)
    if not pairs:
        raise PpqlError(
            f"{source} has no columns with the usual names of coordinates. Its columns are "
            f"{listing(table)}. Name the two with x= and y=."
        )
    filled = [pair for pair in pairs if table[list(pair)].notna().all(axis=1).any()]
    return [_from_columns(table, pair, given_crs, source) for pair in filled or pairs]


def _from_columns(
    table: pd.DataFrame, pair: tuple[str, str], given_crs: Any, source: str
) -> Locations:
    columns = table[list(pair)]
    xy = np.column_stack([pd.to_numeric(table[n], errors="coerce").astype(float) for n in pair])
    text = columns.to_numpy(object)[np.isnan(xy) & columns.notna().to_numpy()]
    subject = f"the points in {source} (columns {pair[0]!r}, {pair[1]!r})"
    found = located(Locations(xy, table.drop(columns=list(pair)), subject), pd.unique(text))
    in_degrees = plain_name(pair[0]) in DEGREE_NAMES
    if given_crs is None and in_degrees and crs_.could_be_degrees(crs_.bounds_of(found.xy)):
        note = Note(
            f"By their names, {subject} were taken as WGS 84 degrees; crs= overrides this.",
            "crs_from_names",
        )
        return replace(found, crs=crs_.parse(crs_.LON_LAT), notes=(*found.notes, note))
    return _with_crs(found, None, given_crs)


def _with_crs(found: Locations, stated: Any, given: Any) -> Locations:
    crs, notes = crs_.declared(stated, given, crs_.bounds_of(found.xy), "The layer of points")
    return replace(found, crs=crs, notes=found.notes + notes)


def require_few_enough(count: int) -> None:
    POINTS.check(count, "This pattern", "Fit one species, or part of the region, at a time.")


def located(found: Locations, text: Any = ()) -> Locations:
    """Those that have coordinates."""
    require_few_enough(len(found.xy))
    known = np.isfinite(found.xy[:, 0]) & np.isfinite(found.xy[:, 1])
    unread = f" These are not numbers: {listing(text)}." if len(text) else ""
    if not known.any():
        raise PpqlError(f"None of {found.subject} has a location.{unread} Check the coordinates.")
    if known.all():
        return found
    lost = share(int((~known).sum()), len(known), "rows")
    note = f"{lost} have no location, and were left out.{unread} Fill them in to keep them."
    return found.keep(known, Caution(note, "missing_locations"))


def place(
    found: Locations, window: WindowData, is_layer: bool = True, keeps_outside: bool = False
) -> tuple[Locations, WindowData]:
    """Those inside the window, in its CRS. Bare arrays are not layers, and need no CRS."""
    bounds = crs_.bounds_of(found.xy)
    window = placing.adopt(window, found.crs, bounds, found.subject)
    crs, assumed = placing.assume(window, found.crs, bounds, found.subject)
    notes = found.notes + (assumed if is_layer else ())
    moved = replace(found, xy=crs_.move(found.xy, crs, window.crs), crs=window.crs, notes=notes)
    inside = window.covers(moved.xy)
    if inside.all():
        return moved, window
    if inside.mean() < 0.9:
        swapped = window.covers(crs_.move(found.xy[:, ::-1], crs, window.crs))
        if swapped.mean() > 0.99 and (swapped.sum() - inside.sum() >= 10 or not inside.any()):
            raise PpqlError(
                f"x and y look swapped in {found.subject}: {inside.sum():,} of {len(inside):,} lie "
                f"in the window as they are, and {swapped.sum():,} when swapped. Exchange them, in "
                "a table with x= and y=."
            )
    if keeps_outside and (inside.any() or _are_near(moved.xy, window)):
        return moved, window
    if not inside.any():
        raise placing.miss(found.subject, bounds, crs, window)
    return moved.keep(inside, _outside(moved.xy[~inside], len(inside), window)), window


def _are_near(xy: Array, window: WindowData) -> bool:
    """Whether the locations' extent meets the window's, as that of a wider survey does."""
    finite = xy[np.isfinite(xy).all(axis=1)]
    return bool(len(finite)) and crs_.overlap(crs_.bounds_of(finite), window.bounds)


def _outside(strays: Array, total: int, window: WindowData) -> Caution:
    lost = f"{share(len(strays), total, 'points')} lie outside the window"
    is_measurable = len(strays) <= _MEASURED_STRAYS and np.isfinite(strays).all()
    gap = edge_distances(window.geometry, strays).max() if is_measurable else 0
    if not 0 < gap < 0.05 * np.sqrt(window.area):
        return Caution(
            f"{lost}, and were left out. If that is not meant, check their coordinates and the "
            "window.",
            "points_outside",
        )
    return Caution(
        f"{lost}, by at most {_rounded_up(gap, 2):g} {window.unit}, and were left out. To keep "
        "them, grow the window: "
        f"Window(plot.geometry.buffer({_rounded_up(1.01 * gap, 1):g}), plot.crs).",
        "points_outside",
    )


def _rounded_up(gap: float, digits: int) -> float:
    step = 10 ** (np.floor(np.log10(gap)) + 1 - digits)
    return float(np.ceil(gap / step - 1e-6) * step)


def place_one(
    readings: list[Locations], window: WindowData, keeps_outside: bool = False
) -> tuple[Locations, WindowData]:
    """The one reading of a table's coordinates that fits the window."""
    placed, errors = [], []
    for reading in readings:
        try:
            placed.append(place(reading, window, keeps_outside=keeps_outside))
        except PpqlError as error:
            errors.append(error)
    if not placed:
        raise errors[0]
    first = placed[0][0]
    slack = 1e-3 * np.sqrt(placed[0][1].area)
    for other, _ in placed[1:]:
        if other.xy.shape != first.xy.shape or np.abs(other.xy - first.xy).max() > slack:
            raise PpqlError(
                f"Both {first.subject} and {other.subject} meet the window. Choose with x= and y=."
            )
    note = Note(
        f"Of several pairs of coordinates, {first.subject} were used.", "coordinates_chosen"
    )
    return replace(first, notes=first.notes + (note,) * (len(readings) > 1)), placed[0][1]
