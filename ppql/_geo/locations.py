"""From layers and tables to coordinates inside a window, accounting for every row."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from ppql._base.checks import POINTS
from ppql._base.notes import Caution, Note, Notes, PpqlError, advice, listing, share
from ppql._base.types import Array
from ppql._geo import common_crs, proj
from ppql._geo.outline import edge_distances
from ppql._geo.window import WindowData
from ppql._io import tables
from ppql._io.codes import missing_codes
from ppql._io.r_files import is_r_file, r_table, read_r_file, stated_unit
from ppql._io.units import metres_in, unit_of_column
from ppql._io.values import plain
from ppql._io.vector import read_layer
from ppql._io.where import Records

_MOST_ROWS = 5

_MEASURED_STRAYS = 20_000


class GivenPoints(NamedTuple):
    """Coordinates before any move, the names of their ``axes``, and each point's row.

    A ``file``'s rows count from 1, as a spreadsheet or a GIS shows them. Without one, ``rows`` is
    the index of an array or a frame. ``where`` has the conditions by which they were chosen.
    """

    xy: Array
    rows: pd.Index
    file: str | None = None
    axes: tuple[str, str] = ("x", "y")
    where: str = ""

    def take(self, kept: Array) -> "GivenPoints":
        return self._replace(xy=self.xy[kept], rows=self.rows[kept])

    def whereabouts(self, point: int) -> str:
        """One point's coordinates and row.

        >>> GivenPoints([[21.25, 37.75]], pd.Index([12]), "a.csv", ("lon", "lat")).whereabouts(0)
        'lon = 21.25, lat = 37.75 (row 12 of a.csv)'
        """
        return f"{coordinates(self.xy[point], self.axes)} ({self.name_rows([point])})"

    def name_rows(self, points: Array | list[int]) -> str:
        rows = [str(row) for row in self.rows[points[:_MOST_ROWS]]]
        listed = ", ".join(rows) + (" and others" if len(points) > _MOST_ROWS else "")
        noun = "rows" if len(points) > 1 else "row"
        return f"{noun} {listed} of {self.file}" if self.file else f"the {noun} at index {listed}"


def coordinates(xy: Array, axes: tuple[str, str] = ("x", "y")) -> str:
    return ", ".join(f"{axis} = {value:.9g}" for axis, value in zip(axes, xy, strict=True))


@dataclass(frozen=True, eq=False)
class Locations:
    """Coordinates with their marks, on the way to being a pattern. Their index is their rows.

    ``units`` are those that the source states for x and y, until they are converted.
    """

    xy: Array
    marks: pd.DataFrame
    subject: str
    crs: CRS | None = None
    notes: Notes = ()
    file: str | None = None
    axes: tuple[str, str] = ("x", "y")
    units: tuple[str | None, str | None] = (None, None)
    unmoved: Array | None = None
    where: str = ""

    @property
    def given(self) -> GivenPoints:
        xy = self.xy if self.unmoved is None else self.unmoved
        return GivenPoints(xy, self.marks.index, self.file, self.axes, self.where)

    def keep(self, rows: Array, *notes: Note) -> "Locations":
        unmoved = None if self.unmoved is None else self.unmoved[rows]
        xy, marks = self.xy[rows], self.marks[rows]
        return replace(self, xy=xy, marks=marks, unmoved=unmoved, notes=self.notes + notes)

    def moved(self, xy: Array) -> "Locations":
        return self if xy is self.xy else replace(self, xy=xy, unmoved=self.given.xy)

    def in_unit_of(self, window: WindowData) -> "Locations":
        """In the unit of their own CRS, or else in the window's."""
        x, y = self.units
        factors = [window.conversion(unit, self.crs, self.subject) for unit in (x or y, y or x)]
        scaled = self if factors == [1, 1] else self.moved(self.xy * factors)
        bounds = proj.bounds_of(self.xy)
        assumed = common_crs.unit_assumed(window, self.crs, metres_in(x or y), self.subject, bounds)
        return replace(scaled, units=(None, None), notes=self.notes + assumed)


def read_points(
    file: Path,
    layer: str | int | None,
    encoding: str | None,
    decimal: str | None = None,
    any_shape: bool = False,
) -> Records:
    """The rows of a file of points, or of ``any_shape``, numbered as its own program shows them."""
    if is_r_file(file):
        classes = ("psp", "ppp", "data.frame") if any_shape else ("ppp", "data.frame")
        return r_table(read_r_file(file, encoding), layer, classes)
    if tables.is_table(file):
        return tables.read_table(file, sheet=layer, encoding=encoding, decimal=decimal)
    kinds = ("Line", "Point", "Polygon") if any_shape else ("Point",)
    return read_layer(file, layer, kinds, encoding).numbered()


def from_frame(
    frame: pd.DataFrame,
    x: str | None,
    y: str | None,
    crs: Any,
    source: str,
    file: str | None = None,
) -> list[Locations]:
    """A reading for each pair of columns that may be the coordinates."""
    if isinstance(frame, gpd.GeoDataFrame) and x is None and y is None:
        return [from_geometry(frame, crs, f"the points in {source}", file)]
    table = pd.DataFrame(frame).select_dtypes(exclude="geometry")
    if x is not None and y is not None:
        pairs = [(tables.find_column(table, x, source), tables.find_column(table, y, source))]
    elif x is not None or y is not None:
        raise PpqlError("Give both x= and y=, or neither.")
    elif not (pairs := tables.coordinate_columns(table)):
        raise PpqlError(
            f"{source} has no columns with the usual names of coordinates. Its columns are "
            f"{listing(table)}. " + advice("Name the two with x= and y=.", "Rename them x and y.")
        )
    filled = [pair for pair in pairs if table[list(pair)].notna().all(axis=1).any()]
    return [_from_columns(table, pair, crs, source, file) for pair in filled or pairs]


def from_geometry(frame: Any, given_crs: Any, subject: str, file: str | None = None) -> Locations:
    """The points of a GeoDataFrame or GeoSeries, one for each part of a multipoint."""
    geometry = frame.geometry.to_numpy()
    is_blank = shapely.is_missing(geometry) | shapely.is_empty(geometry)
    others = geometry[~is_blank & (shapely.get_dimensions(geometry) > 0)]
    if len(others):
        raise PpqlError(
            f"Expected points, but {subject} include {listing({g.geom_type for g in others})}. "
            f"Choose the points{advice(' with layer= or where=', '')}. Counts or presences in "
            f"polygons are a {advice('--response', 'ppql.Survey')}."
        )
    xy, row = shapely.get_coordinates(geometry, return_index=True)
    row = np.append(row, np.flatnonzero(is_blank))
    xy = np.vstack([xy, np.full((is_blank.sum(), 2), np.nan)])
    columns = [name for name in getattr(frame, "columns", ()) if frame[name].dtype != "geometry"]
    marks = pd.DataFrame(frame[columns] if columns else None, frame.index).iloc[row]
    unit = stated_unit(frame)
    points = located(Locations(xy, marks, subject, file=file, units=(unit, unit)))
    bounds = proj.bounds_of(points.xy)
    crs, notes = proj.declared(frame.crs, given_crs, bounds, "The layer of points")
    return replace(points, crs=crs, notes=points.notes + notes)


def _from_columns(
    table: pd.DataFrame, pair: tuple[str, str], given_crs: Any, source: str, file: str | None
) -> Locations:
    xy = np.column_stack([pd.to_numeric(plain(table[n]), "coerce").astype(float) for n in pair])
    rows = np.flatnonzero(np.isnan(xy[:, 0]) | np.isnan(xy[:, 1]))
    cells = table[list(pair)].iloc[rows].to_numpy(object)
    text = cells[np.isnan(xy[rows]) & pd.notna(cells)]
    subject = f"the points in {source} (columns {pair[0]!r}, {pair[1]!r})"
    marks = table.drop(columns=list(pair))
    units = unit_of_column(pair[0]), unit_of_column(pair[1])
    points = Locations(xy, marks, subject, file=file, axes=pair, units=units)
    points = located(points, pd.unique(text))
    in_degrees = tables.plain_name(pair[0]) in tables.DEGREE_NAMES
    # A mistyped point or two are no reason to doubt the rest.
    some = points.xy[:: 1 + len(points.xy) // 10_000]
    bulk = np.quantile(some, [0.25, 0.75], axis=0, method="nearest")
    if given_crs is None and in_degrees and proj.could_be_degrees(proj.bounds_of(bulk)):
        text = f"By their names, {subject} were taken as WGS 84 degrees"
        text += advice("; crs= overrides this.", ".")
        notes = *points.notes, Note(text, "crs_from_names")
        return replace(points, crs=proj.LON_LAT, notes=notes)
    return replace(points, crs=proj.parse(given_crs))


def require_few_enough(count: int) -> None:
    POINTS.check(count, "This pattern", "Fit one species, or part of the region, at a time.")


def located(points: Locations, text: Any = ()) -> Locations:
    """Those that have coordinates."""
    require_few_enough(len(points.xy))
    known = np.isfinite(points.xy[:, 0]) & np.isfinite(points.xy[:, 1])
    for axis in points.xy.T:
        # A short code, such as 99 or 255, is as likely to be a place.
        is_long = (axis <= -999) | (axis >= 9999)
        if is_long.any():
            known &= ~(is_long & np.isin(axis, missing_codes(axis)[0]))
    unread = f" These are not numbers: {listing(text)}." if len(text) else ""
    if not known.any():
        raise PpqlError(f"None of {points.subject} has a location.{unread} Check the coordinates.")
    if known.all():
        return points
    lost = share(int((~known).sum()), len(known), "rows")
    rows = points.given.name_rows(np.flatnonzero(~known))
    note = f"{lost} have no location, and were left out: {rows}.{unread} Fill them in to keep them."
    if Path(points.file or "").suffix.lower() in tables.WORKBOOKS:
        note += " A merged cell counts only for its first row."
    return points.keep(known, Caution(note, "missing_locations"))


def place(
    points: Locations, window: WindowData, is_layer: bool = True, keeps_outside: bool = False
) -> tuple[Locations, WindowData]:
    """Those inside the window, in its CRS. Bare arrays are not layers, and need no CRS."""
    if not keeps_outside:
        window = common_crs.adopt_unit(window, points.crs, points.units)
    points = points.in_unit_of(window)
    bounds = proj.bounds_of(points.xy)
    is_guessed = any(note.kind in ("crs_assumed", "crs_from_names") for note in points.notes)
    is_stated = points.crs and window.crs and not is_guessed
    window = common_crs.adopt_crs(window, points.crs, bounds, points.subject)
    crs, assumed = common_crs.assume_crs(
        window, points.crs, bounds, points.subject, points.xy, is_layer
    )
    moved = points.moved(proj.move(points.xy, crs, window.crs))
    moved = replace(moved, crs=window.crs, notes=points.notes + assumed)
    inside = window.covers(moved.xy)
    if inside.all():
        return moved, window
    if inside.mean() < 0.9:
        swapped = window.covers(proj.move(points.xy[:, ::-1], crs, window.crs))
        if swapped.mean() > 0.99 and (swapped.sum() - inside.sum() >= 10 or not inside.any()):
            raise PpqlError(
                f"x and y look swapped in {points.subject}: {inside.sum():,} of {len(inside):,} "
                f"lie in the window as they are, and {swapped.sum():,} when swapped. Exchange them"
                + advice(", in a table with x= and y=.", ".")
            )
    finite = moved.xy[np.isfinite(moved.xy).all(axis=1)]
    # A wider survey may have no point in the window, but its extent meets it.
    if keeps_outside and len(finite) and proj.overlap(proj.bounds_of(finite), window.bounds):
        return moved, window
    if not inside.any():
        raise common_crs.no_overlap(points.subject, bounds, points.crs, window)
    if window.crs and not is_stated:
        common_crs.require_unshifted(moved.xy, inside, window, points.subject)
    return moved.keep(inside, _outside(moved.keep(~inside), len(inside), window)), window


def _outside(strays: Locations, total: int, window: WindowData) -> Caution:
    xy = strays.xy
    lost = f"{share(len(xy), total, 'points')} lie outside the window"
    is_measurable = len(xy) <= _MEASURED_STRAYS and np.isfinite(xy).all()
    gaps = edge_distances(window.geometry, xy) if is_measurable else np.zeros(1)
    gap, which = gaps.max(), "The farthest" if is_measurable else "One"
    remedy = "If that is not meant, check their coordinates and the window."
    if 0 < gap < 0.05 * np.sqrt(window.area):
        lost += f", by at most {_rounded_up(gap, 2):g} {window.unit}"
        grown = f"Window(plot.geometry.buffer({_rounded_up(1.01 * gap, 1):g}), plot.crs)"
        remedy = f"To keep them, grow the window: {grown}."
    example = f"{which} is at {strays.given.whereabouts(int(gaps.argmax()))}."
    return Caution(f"{lost}, and were left out. {example} {remedy}", "points_outside")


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
                f"Both {first.subject} and {other.subject} meet the window. "
                + advice("Choose with x= and y=.", "Remove or rename the pair that is not meant.")
            )
    return placed[0]
