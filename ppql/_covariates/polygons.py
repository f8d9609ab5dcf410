"""Polygons with a value each, and whether those are numbers, classes or a mask."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, Notes, listing, share
from ppql._base.types import Array, Bounds
from ppql._crs import crs as crs_
from ppql._crs import seams
from ppql._files.table import find_column
from ppql._rasters.raster import SENTINELS

# More distinct whole numbers than this, with gaps between most of them, look like a quantity.
_MOST_CODES = 20


@dataclass(frozen=True, eq=False)
class Polygons:
    """Polygons with a value each. Of a mask, only inside and outside differ."""

    geometries: Array
    values: pd.Series
    crs: CRS | None
    subject: str
    notes: Notes = ()
    is_mask: bool = False

    @property
    def bounds(self) -> Bounds:
        return tuple(shapely.total_bounds(self.geometries))

    def as_numbers(self) -> "Polygons":
        """Where a number is called for, a column is one even if it is whole or the same in all."""
        if self.values.name is None or self.values.dtype.kind not in "biuf":
            return self
        return replace(self, values=self.values.astype(float), is_mask=False)

    def as_in_fit(self, levels: Collection[Any]) -> "Polygons":
        """A column with one value is no mask, if that value is one of a fit's classes."""
        known = {*levels, *map(str, levels)} - {"inside"}
        is_class = self.values.name is not None and self.values.dropna().isin(known).all()
        return replace(self, is_mask=self.is_mask and not is_class)

    def many_classes(self, name: str) -> Notes:
        """A warning for whole numbers that look like a quantity."""
        if self.values.dtype.kind not in "iu" or self.values.name is None:
            return ()
        count = self.values.nunique()
        if count <= _MOST_CODES or self.values.max() - self.values.min() < 2 * count:
            return ()
        text = (
            f"The column {self.values.name!r} of {self.subject} has {count:,} whole numbers, and "
            f"each was taken as a class. For a quantity, write scale({name}) or log({name}) in the "
            f"formula, or give real numbers; for classes, write C({name}), or give text."
        )
        return (Caution(text, "numbers_as_classes", (name,)),)


def polygons_of(frame: Any, column: str | None, name: str, subject: str) -> Polygons:
    geometry = frame.geometry.to_numpy() if hasattr(frame, "total_bounds") else np.array([None])
    is_area = (shapely.get_dimensions(geometry) == 2) & ~shapely.is_empty(geometry)
    if not is_area.any():
        raise PpqlError(f"There are no polygons in {subject}. Give one that has an area.")
    frame = frame[is_area]
    crs, notes = crs_.declared(frame.crs, None, frame.total_bounds, f"The layer of {subject}")
    given = _values(frame, column, name, subject)
    values, blanked = _screened(given, subject)
    shapes, joined = seams.across(geometry[is_area], crs, f"The layer of {subject}")
    shapes, notes = shapely.make_valid(shapely.force_2d(shapes)), notes + blanked + joined
    return Polygons(shapes, values, crs, subject, notes, given.nunique() <= 1)


def _values(frame: Any, column: str | None, name: str, subject: str) -> pd.Series:
    attributes = pd.DataFrame(frame).select_dtypes(exclude="geometry")
    if column is not None or name in attributes:
        return attributes[find_column(attributes, column or name, f"The layer of {subject}")]
    if attributes.shape[1] == 1:
        return attributes.iloc[:, 0]
    if attributes.shape[1] == 0 or len(frame) == 1:
        return frame.index.to_series().rename(None)
    raise PpqlError(
        f"The polygons of {subject} have the columns {listing(attributes)}. Choose one with "
        '(path, "column"), or --covariate name=path:column.'
    )


def _screened(values: pd.Series, subject: str) -> tuple[pd.Series, Notes]:
    """Without a value such as −9999 that lies far below all the others."""
    if values.dtype.kind not in "if" or values.nunique() <= 1:
        return values, ()
    least = values.min()
    if least not in SENTINELS or values[values > least].min() < 0.9 * least:
        return values, ()
    is_blank = (values == least).fillna(False).astype(bool)
    text = (
        f"The value {least:g}, in {share(int(is_blank.sum()), len(values), 'polygons')} of "
        f"{subject}, looks like nodata; it was taken as missing. Replace it with a true value, or "
        "remove those polygons."
    )
    kept = values.astype("Int64") if values.dtype.kind == "i" else values
    return kept.mask(is_blank), (Caution(text, "undeclared_nodata"),)
