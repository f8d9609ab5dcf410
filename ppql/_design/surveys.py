"""A survey as plain data: its polygons or sites, and the ground that they lie on."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import spatial

from ppql._base.notes import Caution, Notes, PpqlError, advice, listing, percent, share
from ppql._base.types import Array
from ppql._design.layers import polygons_in
from ppql._geo import locations, proj
from ppql._geo.common_crs import adopt_crs, assume_crs, no_overlap
from ppql._geo.outline import across_antimeridian, mended
from ppql._geo.window import IN_MEMORY, WindowData, settle
from ppql._io.tables import find_column
from ppql._io.values import aligned, read_values

# A polygon may stray beyond the window, or over another, by this share of its area.
SLIVER = 0.05
# The sites' hull is grown by this share of its length.
_MARGIN = 0.02
_SQUARE_METRES = {"m2": 1.0, "sqm": 1.0, "ha": 1e4, "hectare": 1e4}
_SQUARE_METRES |= {"km2": 1e6, "sqkm": 1e6, "acre": 4046.8564224}


@dataclass(frozen=True, eq=False)
class SurveyData:
    """``shapes`` are in the window's CRS, and ``table`` has their rows under the user's labels.

    A response from ``low`` to ``high`` is known only to lie there. ``area`` is that of each site,
    or None. ``time`` names a column of the table. ``relative`` is each row's own offset, over the
    one that maps have for its polygon and period.
    """

    shapes: Array
    window: WindowData
    table: pd.DataFrame
    label: str = ""
    values: Array = field(default_factory=lambda: np.empty(0))
    low: Array = field(default_factory=lambda: np.empty(0))
    high: Array = field(default_factory=lambda: np.empty(0))
    area: Array | None = None
    time: str | None = None
    notes: Notes = ()
    origin: str = IN_MEMORY
    relative: Array | float = 1.0

    def __len__(self) -> int:
        return len(self.shapes)

    @property
    def are_sites(self) -> bool:
        return bool(shapely.get_dimensions(self.shapes[0]) == 0)

    @property
    def noun(self) -> str:
        return "sites" if self.are_sites else "polygons"

    def take(self, kept: Array, *notes: Caution) -> "SurveyData":
        names = "shapes", "values", "low", "high", "area", "relative"
        parts = {name: getattr(self, name) for name in names}
        parts = {name: part[kept] for name, part in parts.items() if np.size(part) * np.ndim(part)}
        return replace(self, table=self.table.iloc[kept], notes=self.notes + notes, **parts)

    def visits(self) -> Array:
        """For each row, the rows that are of much the same ground."""
        xy = shapely.get_coordinates(shapely.centroid(self.shapes))
        reach = 0 if self.area is None else np.sqrt(self.area) / 2
        return spatial.KDTree(xy).query_ball_point(xy, reach, return_length=True)

    def rows(self, chosen: Array) -> str:
        """Their number, and where the user can find a few."""
        labels = ", ".join(map(str, self.table.index[chosen][:5]))
        return f"{share(int(chosen.sum()), len(self), self.noun)}, as in the rows {labels},"


def placed(
    frame: pd.DataFrame, window: WindowData | None, x: Any, y: Any, crs: Any, file: str | None
) -> SurveyData:
    """Without a window, it is all the polygons, or the sites' hull."""
    source = file or "the survey"
    if isinstance(frame, gpd.GeoDataFrame) and x is None and y is None:
        dimensions = shapely.get_dimensions(frame.geometry.to_numpy())
        if (dimensions > 0).any():
            return _of_polygons(frame, window, crs, f"the polygons in {source}", bool(file))
        if (frame.count_geometries() > 1).any():
            raise PpqlError(f"Some sites in {source} have several points. Give each just one.")
    readings = locations.from_frame(frame, x, y, crs, source, file)
    if window is None:
        if len(readings) > 1:
            raise PpqlError(
                f"Both {readings[0].subject} and {readings[1].subject} may be the sites. Choose "
                "with x= and y=."
            )
        sites = readings[0]
        hull = shapely.multipoints(sites.xy).convex_hull
        if not hull.length:
            raise PpqlError(f"All the sites in {source} are at one place. Check their coordinates.")
        grown = hull.buffer(_MARGIN * hull.length / 4, join_style="mitre", cap_style="square")
        window = _settled(grown, sites.crs, crs)
        readings = [sites if sites.crs else replace(sites, units=(None, None))]
    sites, window = locations.place_one(readings, window)
    return SurveyData(shapely.points(sites.xy), window, sites.marks, notes=sites.notes)


def _settled(shapes: Any, crs: Any, given: Any) -> WindowData:
    window = settle(shapes, crs, (), "The survey")
    bounds = window.given.bounds
    if crs is None and given is None and max(map(abs, bounds[1::2])) > 8:
        window = replace(window, may_be_degrees=proj.looks_like_degrees(bounds))
    return replace(window, plot_unit=proj.plot_unit(given) or "unit")


def _of_polygons(
    frame: gpd.GeoDataFrame, window: WindowData | None, given: Any, subject: str, is_file: bool
) -> SurveyData:
    shapes = shapely.force_2d(frame.geometry.to_numpy())
    is_bent = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    shapes[is_bent] = mended(shapes[is_bent])
    if (is_flat := ~(shapely.area(shapes) > 0)).any():
        raise PpqlError(
            f"Of {subject}, {is_flat.sum():,} enclose no area, as in the rows "
            f"{listing(frame.index[is_flat][:5])}. Give polygons alone, or sites alone; .buffer() "
            "makes a polygon of a transect."
        )
    crs, notes = proj.declared(frame.crs, given, frame.total_bounds, f"The layer of {subject}")
    shapes, joined = across_antimeridian(shapes, crs, f"The layer of {subject}")
    bounds, is_given = tuple(shapely.total_bounds(shapes)), window is not None
    if window is None:
        window = _settled(polygons_in(shapes)[0], crs, given)
    else:
        window = adopt_crs(window, crs, bounds, subject)
        crs, assumed = assume_crs(window, crs, bounds, subject, is_layer=is_file)
        notes += assumed
    table = pd.DataFrame(frame).select_dtypes(exclude="geometry")
    survey = SurveyData(moved(shapes, crs, window.crs), window, table, notes=notes + joined)
    if not is_given:
        return survey
    inside, edge = np.ones(len(shapes)), window.geometry
    shapely.prepare(edge)
    cut = ~shapely.covers(edge, survey.shapes)
    inside[cut] = shapely.area(survey.shapes[cut] & edge) / shapely.area(survey.shapes[cut])
    if (is_out := inside < SLIVER).all():
        raise no_overlap(subject, bounds, crs, window)
    if (is_split := ~is_out & (inside < 1 - SLIVER)).any():
        raise PpqlError(
            f"{survey.rows(is_split)} lie partly outside the window, one by "
            f"{percent(1 - inside[is_split].min())}, and their counts may be of that ground too. "
            f"If so, {advice('leave out window=', 'grow the window')}; if not, clip them to it."
        )
    text = f"{survey.rows(is_out)} lie outside the window, and were left out."
    return survey.take(~is_out, Caution(text, "points_outside")) if is_out.any() else survey


def moved(shapes: Array, source: Any, target: Any) -> Array:
    if source is None or proj.same(source, target):
        return shapes
    shapes = proj.move_geometry(shapes, source, target)
    is_bent = ~shapely.is_valid(shapes)
    shapes[is_bent] = mended(shapes[is_bent])
    return shapes


def with_column(frame: pd.DataFrame, given: Any, name: str) -> tuple[pd.DataFrame, str]:
    """Text names a column. Anything else becomes one, from a value for all or for each."""
    if isinstance(given, str):
        return frame, find_column(frame, given, "The survey")
    while name in frame:
        name += "_"
    values = given if np.ndim(given) == 0 else aligned(given, frame.index, f"{name}=")
    return frame.assign(**{name: values}), name


def with_areas(survey: SurveyData, name: str) -> SurveyData:
    """In the square of the window's unit, unless the column's name ends in another."""
    if not survey.are_sites:
        raise PpqlError(
            "area= is for sites, and a polygon has its own. Leave it out; or, if only a part of "
            "each was searched, give the sites that were."
        )
    area = read_values(survey.table[name], f"the area {name!r}", "literal").series.to_numpy()
    if (is_odd := ~((area > 0) & (area < np.inf))).any():
        raise PpqlError(f"{survey.rows(is_odd)} have no {name!r} above zero. Fill it in.")
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower().replace("²", "2").strip(")] ")
    unit = re.split(r"[\W_]+|area", words)[-1].removesuffix("s")
    if unit in _SQUARE_METRES and (metres := survey.window.metres_for(survey.window.crs)):
        area = area * _SQUARE_METRES[unit] / metres**2
    if area.max() > survey.window.area:
        raise PpqlError(
            f"A site's area is {area.max():.4g}, which is more than the whole window's. Give it "
            f"in {survey.window.unit}²."
        )
    return replace(survey, area=area)
