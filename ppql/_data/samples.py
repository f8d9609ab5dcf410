"""Measurements at scattered places, as a laboratory or a field sheet gives them."""

import os
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from pyproj import CRS

from ppql._base.errors import PpqlError
from ppql._base.limits import Limit
from ppql._base.notes import Caution, Note, Notes, listing, share
from ppql._base.types import Array
from ppql._data import locations
from ppql._data.locations import Locations
from ppql._data.window_data import WindowData
from ppql._files.numbers import is_blank, typed
from ppql._files.paths import existing
from ppql._files.table import coordinate_columns, find_column, plain_name

SAMPLES = Limit(200_000, "samples")
_NODATA = -999, -9999, -99999, -999999, -32768
_BOUND = r"^([<>≤≥])=?\s*"
_BELOW_UNSTATED = r"(?i)[<≤]\s*(m?dl|lo[dq]|ld|ql|rl)|b\.?d\.?l?\.?|below.*"
_LABELS = re.compile(
    r"(sample|core|site|plot|point|pit|quadrat|station|object|lab)?(id|no|nr|number|code)?|fid|"
    r"index|row|col|column\d*|unnamed\d+|date|year|month|day"
)
_KEY = re.compile(r"(?i:[\W_]id)$|[a-z]I[Dd]$")


class Measured(NamedTuple):
    """One column's numbers, where they were taken, and their rows in the table."""

    xy: Array
    values: Array
    rows: Array
    censored: int
    notes: Notes


@dataclass(frozen=True, eq=False)
class Samples:
    """``readings`` has one entry for each pair of columns that may be the coordinates."""

    readings: list[Locations]
    source: str
    decimal: str | None = None

    @property
    def table(self) -> pd.DataFrame:
        return self.readings[0].marks

    @property
    def notes(self) -> Notes:
        return self.readings[0].notes

    def assuming(self, crs: CRS | None) -> "Samples":
        """With a CRS where they state none."""
        return replace(self, readings=[replace(r, crs=r.crs or crs) for r in self.readings])

    def placed(self, window: WindowData) -> tuple["Samples", WindowData]:
        """In the window's CRS. Those outside it are kept, since they tell of its edge."""
        found, window = locations.place_one(self.readings, window, keeps_outside=True)
        return replace(self, readings=[locations.located(found)]), window

    def count_in(self, window: WindowData) -> int:
        """Of samples that are placed in its CRS."""
        return int(window.covers(self.readings[0].xy).sum())

    def variables(self) -> list[str]:
        """The columns that hold measurements, rather than labels or coordinates."""
        places = {name for pair in coordinate_columns(self.table) for name in pair}
        return [n for n in self.table if n not in places and self._is_measurement(n)]

    def _is_measurement(self, name: str) -> bool:
        column = self.table[name]
        if _LABELS.fullmatch(plain_name(name) or name) or _KEY.search(name):
            return False
        values = _parsed(column, self.decimal).values
        known = values[np.isfinite(values)]
        is_label = len(known) > 2 and set(np.diff(known)) in ({0}, {1})
        return not is_label and 2 * len(known) > (~is_blank(column.astype("string"))).sum()

    def choose(self, column: str | None, hint: str) -> str:
        """The column that is asked for, or else the one named ``hint``, or else the only one."""
        if column is not None or hint.casefold() in map(str.casefold, self.table):
            return find_column(self.table, column or hint, self.source)
        if len(names := self.require_variables()) > 1:
            raise PpqlError(
                f"The samples in {self.source} have the columns {listing(names)}. Choose one with "
                '(path, "column"), or --covariate name=path:column.'
            )
        return names[0]

    def require_variables(self) -> list[str]:
        if not (names := self.variables()):
            raise PpqlError(
                f"The points in {self.source} have no column of measurements to krige, among "
                f"{listing(self.table)}. Name the column; or, for the distance to the points, use "
                "ppql.distance_to or ppql covariates --distance."
            )
        return names

    def measured(self, name: str) -> Measured:
        """The rows of placed samples that have a number in one column."""
        column, subject = self.table[name], f"{name!r} in {self.source}"
        values, below, above, unread = _parsed(column, self.decimal)
        if np.isfinite(values).sum() < unread.sum():
            raise PpqlError(
                f"The values of {subject} are text, such as {listing(column[unread].unique()[:3])}"
                ", and only numbers can be kriged. Give classes as polygons or a raster."
            )
        is_nodata = np.isin(values, _NODATA)
        is_nodata &= values < 2 * values[np.isfinite(values) & ~is_nodata].min(initial=0)
        known = np.isfinite(values) & ~is_nodata
        notes = _nodata(values[is_nodata], subject) + _unread(column, unread, subject)
        notes += _censored(int(below.sum()), int(above.sum()), int(known.sum()), subject)
        xy, rows = self.readings[0].xy[known], column.index.to_numpy()[known]
        return Measured(xy, values[known], rows, int((below | above).sum()), notes)


def read_samples(
    given: Any,
    layer: str | int | None = None,
    where: str | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Samples:
    if isinstance(given, str | os.PathLike):
        file = existing(given)
        readings, notes = locations.from_file(file, layer, where, x, y, crs, encoding, decimal)
        source = file.name
    elif not isinstance(given, pd.DataFrame):
        raise PpqlError(
            f"The samples are a {type(given).__name__}. Give a path, a GeoDataFrame of points, or "
            "a DataFrame with columns of x, y and values."
        )
    elif layer is not None or where is not None:
        raise PpqlError("layer= and where= are for files. Select the frame's rows first.")
    else:
        frame = given if isinstance(given, gpd.GeoDataFrame) else given.rename(columns=str)
        source, notes = "the frame", ()
        readings = locations.from_frame(frame, x, y, crs, source)
    return samples_from(readings, source, notes, decimal)


def samples_from(
    readings: list[Locations], source: str, notes: Notes, decimal: str | None
) -> Samples:
    names = readings[0].marks.columns.map(str)
    if names.has_duplicates:
        twice = listing(names[names.duplicated()].unique())
        raise PpqlError(f"Several columns of {source} are named {twice}. Rename or drop them.")
    SAMPLES.check(len(readings[0].xy), f"Kriging {source}", "Average them on a grid instead.")
    return Samples(
        [replace(r, marks=r.marks.rename(columns=str), notes=notes + r.notes) for r in readings],
        source,
        decimal,
    )


class _Parsed(NamedTuple):
    values: Array
    below: Array
    above: Array
    unread: Array


def _parsed(column: pd.Series, decimal: str | None) -> _Parsed:
    """A value below a limit is half of it, and one above a limit is the limit."""
    none = np.zeros(len(column), bool)
    if column.dtype.kind in "iuf":
        return _Parsed(column.to_numpy(float, na_value=np.nan, copy=True), none, none, none)
    cells = column.astype(object).reset_index(drop=True)
    is_number = cells.map(lambda v: pd.api.types.is_float(v) or pd.api.types.is_integer(v))
    text = cells.mask(is_number).astype("string").str.strip()
    sign = text.str.extract(_BOUND, expand=False)
    bare = text.str.replace(_BOUND, "", regex=True).where(lambda t: t.str.contains(r"\d", na=False))
    numbers = pd.to_numeric(typed(bare.to_frame(), decimal, None).iloc[:, 0], errors="coerce")
    values = numbers.to_numpy(float, na_value=np.nan, copy=True)
    values[is_number] = cells[is_number].astype(float)
    below, above = (
        sign.isin(signs).to_numpy() & ~np.isnan(values) for signs in (["<", "≤"], [">", "≥"])
    )
    unstated = text.str.fullmatch(_BELOW_UNSTATED, na=False).to_numpy(bool) & np.isnan(values)
    if unstated.any() and (values > 0).any():
        values[unstated], below = values[values > 0].min(), below | unstated
    values[below] /= 2
    return _Parsed(values, below, above, np.isnan(values) & ~is_blank(text).to_numpy(bool))


def _nodata(codes: Array, subject: str) -> Notes:
    if not len(codes):
        return ()
    text = (
        f"The value {codes[0]:g} of {subject} looks like nodata, and was taken as missing in "
        f"{len(codes):,} of the rows. Leave those blank."
    )
    return (Caution(text, "undeclared_nodata"),)


def _unread(column: pd.Series, unread: Array, subject: str) -> Notes:
    if not unread.any():
        return ()
    text = (
        f"{share(int(unread.sum()), len(column), 'values')} of {subject} are not numbers, and were "
        f"left out: {listing(column[unread].unique())}. Mend them or leave them blank; write a "
        'detection limit as "<0.05".'
    )
    return (Caution(text, "samples_unread"),)


def _censored(below: int, above: int, total: int, subject: str) -> Notes:
    rules = (below, "below a detection limit", "half of it"), (above, "above a limit", "the limit")
    return tuple(
        Note(
            f"{share(count, total, 'values')} of {subject} are {side}, and were taken as {value}.",
            "detection_limit",
        )
        for count, side, value in rules
        if count
    )
