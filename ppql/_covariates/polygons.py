"""Polygons with a value each; and `per_area`, for the totals of polygons or pixels."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from ppql._base.notes import Notes, PpqlError, listing
from ppql._base.types import Array, Bounds
from ppql._geo import proj
from ppql._geo.outline import across_antimeridian, mended, on_layer, spots
from ppql._geo.raster import Raster, apply
from ppql._geo.window import WindowData
from ppql._io.codes import class_key
from ppql._io.files import covariate_part
from ppql._io.tables import find_column
from ppql._io.values import Role, read_values

# How the record of a covariate's origin ends.
PER_AREA = ", per unit area"
_TOTAL = re.compile(r"(?i)total|expected|per[ _]?(pixel|cell)|ppp")
_PEOPLE = re.compile(r"(?i)pop|people|person|resident|inhabitant|household|count(?![ry])")
DENSITY = re.compile(r"(?i)dens|per[ _]?(area|unit|sq|k?m|ha|acre)|/ ?(k?m|ha)|k?m(-?2|²)")
_LOGARITHM = re.compile(r"(?i)(log|ln)([\W\d_]|pop|exp|e?$)")
# Smaller numbers are as likely to be densities, or multipliers such as visits.
_LEAST_TOTAL = 20
# Where areas differ by less, totals and densities give the same slopes.
_EVEN = 0.02
# Among so many polygons, and up to so many points, this gain in log likelihood speaks for totals.
_FEWEST_POLYGONS, _POINTS, _CLEAR = 5, 20_000, 5


@dataclass(frozen=True, eq=False)
class Polygons:
    """Polygons with a value each. Of a mask, only inside and outside differ.

    ``column`` is as it was given, where the ``values`` depend on what a model makes of it.
    """

    geometries: Array
    values: pd.Series
    crs: CRS | None
    subject: str
    notes: Notes = ()
    is_mask: bool = False
    column: pd.Series | None = None

    @property
    def bounds(self) -> Bounds:
        return tuple(shapely.total_bounds(self.geometries))

    def in_role(self, role: Role, levels: Collection[Any] = ()) -> "Polygons":
        """A column with one value is a mask, unless it is a number or among a fit's ``levels``."""
        if self.column is None:
            return self
        if role is None and self.column.dtype.kind in "iu" and self.column.nunique() == 2:
            # Both readings give one fit, but its terms are named for the classes.
            role = "classes"
        values, notes = read_values(self.column, self.subject, role)
        known = set(map(class_key, levels)) - {"inside"}
        is_class = all(class_key(value) in known for value in values.dropna().unique())
        is_one = values.nunique() <= 1 and not any(n.kind == "undeclared_nodata" for n in notes)
        is_mask = is_one and role not in ("number", "literal") and not is_class
        notes = tuple(dict.fromkeys(self.notes + notes))
        return replace(self, values=values, notes=notes, is_mask=is_mask or not values.count())


def polygons_of(frame: Any, column: str | None, name: str, subject: str) -> Polygons:
    geometry = frame.geometry.to_numpy() if hasattr(frame, "total_bounds") else np.array([None])
    is_area = (shapely.get_dimensions(geometry) == 2) & ~shapely.is_empty(geometry)
    if not is_area.any():
        raise PpqlError(f"There are no polygons in {subject}. Give one that has an area.")
    frame = frame[is_area]
    crs, notes = proj.declared(frame.crs, None, frame.total_bounds, f"The layer of {subject}")
    given = _column(frame, column, name, subject)
    shapes, joined = across_antimeridian(geometry[is_area], crs, f"The layer of {subject}")
    shapes = shapely.force_2d(shapes)
    is_bent = ~shapely.is_valid(shapes)
    shapes[is_bent] = mended(shapes[is_bent])
    values = pd.Series(pd.Categorical(frame.index)) if given is None else given
    return Polygons(shapes, values, crs, subject, notes + joined, values.nunique() <= 1, given)


def _column(frame: Any, column: str | None, name: str, subject: str) -> pd.Series | None:
    attributes = pd.DataFrame(frame).select_dtypes(exclude="geometry")
    if column is not None or name in attributes:
        return attributes[find_column(attributes, column or name, f"The layer of {subject}")]
    if attributes.shape[1] == 1:
        return attributes.iloc[:, 0]
    if attributes.shape[1] == 0 or len(frame) == 1:
        return None
    raise PpqlError(
        f"The polygons of {subject} have the columns {listing(attributes)}. Choose one with "
        f"{covariate_part('column')}."
    )


@dataclass(frozen=True)
class Totals:
    """A covariate that is to be divided by its areas, once the window gives their unit."""

    covariate: Any


def per_area(totals: Any, column: str | None = None) -> Totals:
    """Turn the totals of polygons or pixels into the density that an offset needs.

    Each total is spread evenly over its whole polygon or pixel, whatever their CRS, so any part
    that lies outside the window keeps its share. The unit of area is the window's.

    Parameters
    ----------
    totals
        Polygons or a raster, in any form that a covariate may take.
    column
        The column or band, if there are several.

    Returns
    -------
    covariate
        To be given among the covariates of a fit or a prediction.

    Examples
    --------
    >>> import geopandas, ppql, shapely
    >>> halves = [shapely.box(0, 0, 1, 4), shapely.box(1, 0, 4, 4)]
    >>> districts = geopandas.GeoDataFrame({"population": [4000, 1000]}, geometry=halves)
    >>> cases = ppql.PointPattern([[0.5, 1], [0.5, 2], [0.5, 3], [0.7, 1], [3, 2]],
    ...                           ppql.Window.from_bounds(0, 0, 4, 4))
    >>> people = {"people": ppql.per_area(districts, "population")}
    >>> fit = ppql.fit("1", cases, people, offset="people", pcf="poisson")
    >>> round(float(2.71828 ** fit.params["Intercept"]), 4)  # Cases per person.
    0.001
    """
    return Totals(totals if column is None else (totals, column))


def _ground_areas(shapes: Array, crs: CRS | None, work_crs: CRS | None) -> Array:
    """In the unit of the CRS that is worked in."""
    if crs is None or work_crs is None or proj.same(crs, work_crs):
        return shapely.area(shapes)
    # The ellipsoid takes an edge for a geodesic, which a parallel is not.
    dense = shapely.segmentize(shapes, np.maximum(shapely.length(shapes) / 40, 1e-9))
    degrees = shapely.transform(dense, lambda xy: proj.move(xy, crs, proj.LON_LAT))
    rings, owner = shapely.get_rings(parts := shapely.get_parts(degrees), return_index=True)
    areas = np.abs([proj.GLOBE.polygon_area_perimeter(*ring.xy)[0] for ring in rings])
    areas[1:] *= np.where(np.diff(owner), 1, -1)
    shape = np.repeat(np.arange(len(shapes)), shapely.get_num_geometries(degrees))
    by_part = np.bincount(owner, areas, len(parts))
    return np.bincount(shape, by_part, len(shapes)) / proj.metres(work_crs) ** 2


def as_density(layer: Any, window: WindowData, subject: str) -> Raster | Polygons:
    """Of a layer that has been placed."""
    if isinstance(layer, Raster) and layer.classes is None:
        return replace(layer, area_of=partial(_ground_areas, crs=layer.crs, work_crs=window.crs))
    if isinstance(layer, Polygons) and layer.values.dtype.kind == "f":
        areas = _ground_areas(layer.geometries, layer.crs, window.crs)
        return replace(layer, values=layer.values / areas, column=None)
    raise PpqlError(
        f"per_area needs a raster of numbers, or polygons with a column of them, which {subject} "
        'is not. For polygons, name the column: per_area(districts, "population").'
    )


def require_no_logarithm(name: str) -> None:
    if _LOGARITHM.match(name):
        raise PpqlError(
            f"The offset {name!r} is named like a logarithm, but an offset here multiplies the "
            "intensity. Give the amount itself; or, if it is no logarithm, rename it."
        )


def require_density(name: str, layer: Any, window: WindowData, xy: Array | None = None) -> None:
    """Refuse an offset that may be totals, where that would matter.

    ``xy`` are the points to be fitted. Without them, it stands in for a fit's own totals.
    """
    if isinstance(layer, Polygons) and layer.column is not None:
        names, unit = f"{name} {layer.column.name}", "polygon"
    elif isinstance(layer, Raster) and layer.names and not layer.area_of:
        names, unit = " ".join([name, *layer.names, str(layer.pixels.attrs.get("units"))]), "pixel"
    else:
        return
    require_no_logarithm(name)
    if DENSITY.search(names):
        return
    cause = "the fit was given totals"
    if xy is not None:
        values, areas, is_followed = _evidence(layer, window, xy)
        is_count = _PEOPLE.search(names) or not (values % 1).any()
        is_named = _TOTAL.search(names) or (is_count and values.max(initial=0) > _LEAST_TOTAL)
        if not (len(areas) and np.ptp(areas) > _EVEN * areas.max() and (is_named or is_followed)):
            return
        cause = f"the largest has {areas.max() / areas.min():.3g} times the area of the smallest"
    raise PpqlError(
        f"The offset {name!r} may be a total for each {unit}, or an amount per unit area, and "
        f"{cause}. For totals, wrap the covariate in ppql.per_area(...), or use --per-area. If it "
        'is per unit area already, put "density" in its name, or in that of its column or file.'
    )


def _evidence(layer: Polygons | Raster, window: WindowData, xy: Array) -> tuple[Array, Array, bool]:
    """Values and areas from within the window, and whether the points follow them as totals."""
    if isinstance(layer, Raster):
        places = proj.move_finite(spots(window.geometry), window.crs, layer.crs)
        places = on_layer(places, layer.bounds, layer.crs)[0]
        pixels = np.floor(apply(~layer.transform, *places.T)[::-1]).astype(int)
        pixels = pixels.clip(0, np.subtract(layer.shape, 1)[:, None])
        middle = pixels[:, len(places) // 2]
        values = layer.read(*(slice(max(at - 200, 0), at + 200) for at in middle))[0]
        areas = _ground_areas(layer.outlines(*pixels), layer.crs, window.crs)
        return values[~np.isnan(values)], areas, False
    outline = mended(proj.move_geometry(window.geometry, window.crs, layer.crs))
    inside = shapely.area(shapely.intersection(layer.geometries, outline))
    is_used = (inside > 0) & (layer.values > 0).to_numpy()
    shapes, values = layer.geometries[is_used], layer.values.to_numpy()[is_used]
    areas = _ground_areas(shapes, layer.crs, window.crs)
    if len(areas) < _FEWEST_POLYGONS:
        return values, areas, False
    points = shapely.points(proj.move(xy[:: 1 + len(xy) // _POINTS], window.crs, layer.crs))
    owner = shapely.STRtree(points).query(shapes, "intersects")[0]
    totals = values * inside[is_used] / shapely.area(shapes)
    # The log of the likelihood ratio, for points that are shared out by totals or by densities.
    gain = np.log(np.average(areas, weights=totals) / areas[owner]).sum()
    return values, areas, bool(gain > _CLEAR)
