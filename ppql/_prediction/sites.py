"""Prediction at single locations, in any CRS."""

import os
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pandas.api.extensions import ExtensionArray
from pyproj import CRS

from ppql._base.notes import Caution, Notes, PpqlError, advice, listing, share
from ppql._base.types import Array
from ppql._base.wrapping import wrap
from ppql._covariates.polygons import Polygons
from ppql._covariates.sources import Function, Source
from ppql._design.layers import Column
from ppql._design.mesh import Mesh
from ppql._design.model_frame import ModelFrame
from ppql._design.neighbours import neighbours_among
from ppql._design.overlay import at_points, overlay
from ppql._design.reach import at_sites
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._geo import locations, proj
from ppql._geo.common_crs import assume_crs
from ppql._geo.equal_area import keeps_areas
from ppql._geo.grid import Grid
from ppql._geo.pattern import PointPattern, coordinates_of
from ppql._geo.raster import Raster
from ppql._geo.resample import nearest, register
from ppql._geo.window import Window, WindowData, settle
from ppql._io.codes import blanked, class_key, in_doubt, missing_codes
from ppql._io.files import existing
from ppql._io.values import aligned, plain, read_values
from ppql._io.where import select
from ppql._prediction.mapper import Mapper, Surfaces
from ppql._prediction.regions import beside
from ppql._prediction.targets import Listed, Target, as_classes, fitted_cells, rectangle, target

# How far from the fitted window a site is near, at most: in metres, and in the window's sides.
_NEAR_METRES, _NEAR_SIDES = 100_000, 10


class _SiteList(NamedTuple):
    """``rows`` has the place of each of ``xy`` among the ``labels``, some of which have none.

    An array or list of locations has no index, by which a Series could be matched.
    """

    xy: Array
    crs: CRS | None
    rows: Array
    labels: pd.DataFrame
    notes: Notes
    has_index: bool


def predict_at(
    mapper: Mapper, locations: Any, covariates: Any, crs: Any, alpha: float, **reading: Any
) -> tuple[pd.DataFrame, Notes]:
    """The locations' own columns, and then the variables of the maps."""
    home = mapper.home.window
    sites = _read_sites(locations, home, proj.parse(crs), **reading)
    given, columns, notes = mapper.named(covariates), dict[str, Column](), sites.notes
    given = _marks_of(sites.labels, mapper, given) | given
    given |= _neighbours_of(sites, mapper, given)
    _require_maps(mapper, given)
    mapper = mapper.holding(given, [name for name in given if _is_listed(given[name])])
    for name in mapper.covariates:
        if _is_listed(values := given.get(name)):
            values = values if sites.has_index else pd.Series(values).array
            values = aligned(values, sites.labels.index, f"covariate {name!r}")
            columns[name], more = _measured(mapper.model, name, values)
            notes += more
    tables, errors = [], []
    for group in _groups(home, sites.xy, sites.crs):
        xy, rows = sites.xy[group], sites.rows[group]
        listed = {name: _source_of(name, column[rows]) for name, column in columns.items()}
        try:
            window = wrap(Window, _around(mapper, home, xy, sites.crs))
            place = target(mapper, given | listed, window, None, streamed=True)
            mesh = _mesh(place, proj.move(xy, sites.crs, place.window.crs), home)
            surfaces = place.surfaces(mesh, alpha, mapper.variables, are_sites=True)
            notes += place.notes("locations")
            tables.append(_table(mapper, surfaces, rows))
        except PpqlError as error:
            text = str(error).replace("that window, which spans", "the locations, which span")
            text = text.replace("That window is", "The locations are")
            errors.append((text, sites.labels.index[rows]))
    if errors and not tables:
        raise PpqlError(errors[0][0])
    for text, labels in errors:
        lack = f"The rows {listing(labels)} got no prediction."
        notes += (Caution(f"{lack} {text}", "cells_not_predicted"),)
    if not tables:
        tables = [_table(mapper, dict.fromkeys(mapper.variables, np.empty(0)), sites.rows)]
    table = pd.concat(tables).sort_index(kind="stable")
    table = pd.DataFrame(index=range(len(sites.labels))).join(table)
    labels = sites.labels.iloc[table.index]
    table = beside(labels.reset_index(drop=True), table.reset_index(drop=True), "_site")
    table.attrs |= {f"held_{name}": str(value) for name, value in mapper.held_marks.items()}
    return table.set_axis(labels.index), notes


def _marks_of(labels: pd.DataFrame, mapper: Mapper, given: Collection[str]) -> dict[str, pd.Series]:
    """The sites' columns for the marks that are not given, whatever the case of their names."""
    marks, others = {}, [label for label in labels if label not in mapper.model.design.data]
    for name in (name for name in mapper.held_marks if name not in given):
        alike = [name] if name in labels else [n for n in others if class_key(n) == class_key(name)]
        if len(alike) > 1:
            raise PpqlError(f"The columns {listing(alike)} could each be {name!r}. Rename one so.")
        if alike:
            marks[name] = labels[alike[0]]
    return marks


def _neighbours_of(sites: _SiteList, mapper: Mapper, given: dict[str, Any]) -> dict[str, pd.Series]:
    """Those that were marks of the fit, at sites that have their kind."""
    if not isinstance(mapper.fitted, MarkEstimate):
        return {}
    sources = {n: one for n, one in mapper.fitted.sample.neighbours.items() if n not in given}
    sources |= {n: one for n, (one, is_as_made) in neighbours_among(given).items() if is_as_made}
    columns, reach, labels = {}, mapper.model.design.reach, sites.labels
    for name, source in sources.items():
        has_kind = not source.by or class_key(source.by) in map(class_key, labels)
        if name in mapper.held_marks and name in reach and has_kind:
            values = np.full(len(labels), np.nan)
            values[sites.rows] = at_sites(
                source, reach[name], sites.xy, sites.crs, labels.iloc[sites.rows]
            )
            columns[name] = pd.Series(values, labels.index)
    return columns


def _require_maps(mapper: Mapper, given: Collection[str]) -> None:
    """A fit that read a covariate at its points cannot make do with a saved file's cell means."""
    if not mapper.is_pointwise:
        return
    home, schemes, data = mapper.home, mapper.fitted.schemes, mapper.model.design.data
    lost = [
        name
        for name in mapper.covariates
        if name not in {*given, *home.sources, *home.layers}
        and data[name].dtype == float
        and not np.allclose(
            data[name], np.hstack([s.mesh.values[name][s.cell] for s in schemes]), 1e-9, 0
        )
    ]
    if lost:
        raise PpqlError(
            f"This fit has {listing(lost)} only as means over its cells, but it took the value at "
            f"each point. Pass the original maps with {advice('--covariate', 'covariates=')}."
        )


def _table(mapper: Mapper, surfaces: Surfaces, rows: Array) -> pd.DataFrame:
    """A row for each site, or for each class at each site."""
    classes = mapper.fitted.shown_classes
    columns = {name: surfaces[name].T.ravel() for name in mapper.variables}
    if not classes:
        return pd.DataFrame(columns, rows)
    return pd.DataFrame({"class": classes * len(rows)} | columns, rows.repeat(len(classes)))


def _read_sites(
    given: Any,
    home: WindowData,
    crs: CRS | None,
    x: str | None = None,
    y: str | None = None,
    layer: str | int | None = None,
    where: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> _SiteList:
    """They may lie anywhere. Those without a CRS share the fit's."""
    path, layer = given if isinstance(given, tuple) and len(given) == 2 else (given, layer)
    is_file, source, notes = isinstance(path, str | os.PathLike), "the locations", Notes()
    if is_file:
        file = existing(path)
        source, records = file.name, locations.read_points(file, layer, encoding, decimal)
        frame, notes = select(records, where, source)
        # Rows keep the numbers that pandas would give them, by which a Series is matched.
        frame = frame.set_axis(records.frame.index.get_indexer(frame.index))
    elif where or encoding or decimal:
        raise PpqlError("where=, encoding= and decimal= are for a file. Leave them out.")
    else:
        frame = _frame(given)
    labels = pd.DataFrame(frame).select_dtypes(exclude="geometry")
    if not len(frame):
        return _SiteList(np.empty((0, 2)), None, np.empty(0, int), labels, notes, False)
    readings = locations.from_frame(frame.reset_index(drop=True), x, y, crs, source)
    located = readings[0].in_unit_of(home)
    if len(readings) > 1:
        located = locations.place_one(readings, home, keeps_outside=True)[0]
    notes += tuple(note for note in located.notes if note.kind != "missing_locations")
    bounds, rows = proj.bounds_of(located.xy), located.marks.index.to_numpy()
    crs, assumed = assume_crs(home, located.crs, bounds, located.subject, located.xy, is_file)
    if lost := len(frame) - len(set(rows)):
        text = f"{share(lost, len(frame), 'rows')} have no location. Fill it in to predict."
        assumed += (Caution(text, "missing_locations"),)
    if isinstance(frame, gpd.GeoDataFrame) and not {"x", "y"} & set(labels):
        central = frame.geometry.to_numpy()
        central = np.where(shapely.is_empty(central), None, central)
        labels = labels.assign(x=shapely.get_x(central), y=shapely.get_y(central))
    has_index = is_file or isinstance(given, pd.DataFrame | pd.Series | PointPattern)
    return _SiteList(located.xy, crs, rows, labels, notes + assumed, has_index)


def _frame(given: Any) -> pd.DataFrame:
    if isinstance(given, PointPattern):
        return given.to_geopandas()
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, dict):
        return pd.DataFrame(given)
    if isinstance(given, shapely.Geometry):
        given = list(shapely.get_parts(given))
    is_shapes = isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1 and len(given)
    if isinstance(given, gpd.GeoSeries) or (is_shapes and isinstance(given[0], shapely.Geometry)):
        return gpd.GeoDataFrame(geometry=gpd.GeoSeries(given))
    return pd.DataFrame(coordinates_of([given] if is_shapes else given), columns=["x", "y"])


def _groups(home: WindowData, xy: Array, crs: CRS | None) -> list[Array]:
    """Far sites may need another CRS, which must not move the cells under the near ones."""
    moved, (low, high) = proj.move(xy, crs, home.crs), np.reshape(home.bounds, (2, 2))
    reach = np.minimum(_NEAR_METRES / proj.metres(home.crs), _NEAR_SIDES * (high - low))
    is_near = ((moved > low - reach) & (moved < high + reach)).all(axis=1)
    return [group for group in (is_near, ~is_near) if group.any()]


def _is_listed(values: Any) -> bool:
    kinds = list | range | np.ndarray | pd.Series | pd.Index | ExtensionArray
    is_column = isinstance(values, kinds) and np.ndim(values) == 1
    return is_column and getattr(values, "dtype", None) != "geometry"


def _measured(model: ModelFrame, name: str, values: pd.Series) -> tuple[Column, Notes]:
    """Values that were measured. A few show a missing code only beside the fitted ones."""
    subject, roles = f"covariate {name!r} at the sites", model.roles
    if name in roles.factors:
        return as_classes(values, roles.factors[name]), ()
    numbers = plain(values)
    if numbers.dtype != float:
        numbers = read_values(values, subject, "number").series
    seen = [mesh.values[name] for mesh in model.meshes if name in mesh.values]
    fitted = np.concatenate(seen or [model.design.data[name]], dtype=float)
    codes, doubtful = missing_codes(np.append(numbers, fitted))
    # What the fit took for a reading is one.
    codes, doubtful = ([c for c in some if c not in fitted] for some in (codes, doubtful))
    if doubtful and model.design.parsed.role(name) != "literal":
        raise in_doubt(doubtful, subject, "leave those blank")
    is_code = numbers.isin(codes)
    return numbers.mask(is_code).to_numpy(), blanked(codes, subject, is_code.sum(), len(numbers))


def _source_of(name: str, column: Column) -> Function:
    return Listed(lambda *_: column, f"covariate {name!r}")


def _mesh(place: Target, xy: Array, home: WindowData) -> Mesh:
    """A row for each site, with each covariate read as it was in the fit."""
    mapper, grid = place.mapper, fitted_cells(place.mapper, place.window)
    # A cell holds its western and southern edges, but the plot holds all of its own.
    step = 1e-6 * grid.dx
    nudged = xy + np.where(np.abs(xy - home.bounds[2:]) <= step, -2 * step, step)
    if grid.size > np.iinfo(int).max:
        raise PpqlError("The locations are too far apart. Check their coordinates.")
    column, row = grid.to_cells(nudged)
    cells = np.ravel_multi_index((row.astype(int), column.astype(int)), grid.shape, "clip")
    values, notes, offset = dict[str, Column](), Notes(), mapper.model.offset
    for name, source in place.sources.items():
        is_pixels = isinstance(source, Raster) and (source.classes is not None or name == offset)
        is_exact = mapper.is_pointwise or is_pixels or isinstance(source, Function | Polygons)
        read = at_points if is_exact else _cell_means
        where = xy if isinstance(source, Function) else nudged
        values[name], more = read(source, place.window, grid, cells, where)
        notes += source.notes + more
    return Mesh(place.window, grid, cells, np.ones(len(xy)), xy, values, notes=notes)


def _cell_means(
    source: Source, window: WindowData, grid: Grid, cells: Array, xy: Array
) -> tuple[Column, Notes]:
    """Where a raster covers too little of a site's cell, the pixel under the site stands in."""
    distinct, position = np.unique(cells, return_inverse=True)
    means, notes = overlay(source, window, grid, distinct, grid.centres(distinct))
    values = np.asarray(means)[position]
    if isinstance(source, Raster) and (is_blank := np.isnan(values)).any():
        values[is_blank] = nearest(register(source, window), xy[is_blank])
    return values, notes


def _around(mapper: Mapper, home: WindowData, xy: Array, crs: CRS | None) -> WindowData:
    """A box over the locations: in the fit's CRS and over its window too, if that CRS will do."""
    grid = mapper.model.meshes[mapper.plot or 0].grid
    cell = max(grid.dx, grid.dy)
    if home.crs or not crs:
        corners = np.vstack([proj.move(xy, crs, home.crs), np.reshape(home.bounds, (2, 2))])
        if np.isfinite(corners).all():
            box = shapely.box(*proj.bounds_of(corners)).buffer(cell, join_style="mitre")
            if not home.crs or keeps_areas(home.crs, box, home.crs):
                return replace(settle(box, home.crs), plot_unit=home.plot_unit)
    margin = cell * proj.metres(home.crs) / proj.rough_metres(crs)
    bounds = np.add(proj.bounds_of(xy), np.repeat([-margin, margin], 2))
    return rectangle(tuple(bounds), crs, "The extent of the locations")
