"""spatstat's patterns, windows and images."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import rasterio.features
import shapely
import xarray as xr
from affine import Affine
from pyproj import CRS

from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, announce, listing
from ppql._base.types import PathLike
from ppql._base.wrapping import unwrap, wrap
from ppql._data import crs as crs_
from ppql._data import locations
from ppql._data.classes import with_classes
from ppql._data.pattern import PointPattern
from ppql._data.pattern_data import PatternData
from ppql._data.window import Window
from ppql._data.window_data import settle
from ppql._files.paths import existing
from ppql._files.rds import Classed, Factor, numbers, read_r_file

R_SUFFIXES = ".rds", ".rda", ".rdata"
Kind = TypeVar("Kind")


def read_spatstat(path: PathLike, *, crs: Any = None) -> Any:
    """Read spatstat's objects from an ``.rds`` or ``.rda`` file, without R.

    A ``ppp`` gives a `PointPattern`, an ``owin`` a `Window`, and an ``im`` a DataArray. A list, or
    an ``.rda`` file, gives a dict of those; entries without names are numbered from ``"1"``.

    Parameters
    ----------
    path
        The file.
    crs
        The CRS of the coordinates, which spatstat does not record.
    """
    file, skipped = existing(path), list[str]()
    result = _convert(read_r_file(file), crs_.parse(crs), str(file), skipped)
    if result is None:
        raise PpqlError(f"{file.name} holds no ppp, owin or im. Save one with saveRDS().")
    if skipped:
        announce(
            [
                Caution(
                    f"In {file.name}, {listing(skipped)} are not ppp, owin or im, and were "
                    "left out.",
                    "objects_skipped",
                )
            ]
        )
    return result


def r_images(path: Path) -> list[str]:
    """The names of the images in an R file."""
    return list(_objects(path, xr.DataArray, None))


def _objects(path: Path, kind: type[Kind], crs: Any) -> dict[str, Kind]:
    """Those of one kind. A pattern's window counts where the file has no other."""
    every = dict(_leaves(_convert(read_r_file(path), crs_.parse(crs), str(path), []), ""))
    if kind is Window and not any(isinstance(value, Window) for value in every.values()):
        every = {name: getattr(value, "window", None) for name, value in every.items()}
    return {name: value for name, value in every.items() if isinstance(value, kind)}


def r_object(
    path: Path, kind: type[Kind], part: Any, hint: str | None = None, crs: Any = None
) -> Kind:
    """The one object of a kind in an R file, or the one that ``part`` or ``hint`` names."""
    found = _objects(path, kind, crs)
    if part is None and len(found) == 1:
        return next(iter(found.values()))
    named = [v for name, v in found.items() if str(part or hint) in (name, name.split("$")[-1])]
    if len(named) != 1:
        noun = {"PointPattern": "ppp", "Window": "owin"}.get(kind.__name__, "im")
        raise PpqlError(
            f"{path.name} has no {noun}. Save one with saveRDS()."
            if not found
            else f"{path.name} has these of class {noun}: {listing(found)}. Choose one with "
            + ("--covariate name=path:part, or (path, part)." if noun == "im" else "layer=.")
        )
    return named[0]


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, dict):
        yield name, value
        return
    for key, part in value.items():
        yield from _leaves(part, f"{name}${key}" if name else key)


def _convert(value: Any, crs: CRS | None, origin: str, skipped: list[str]) -> Any:
    if isinstance(value, Classed):
        reader = {"ppp": _pattern, "owin": _window, "im": _image}.get(value.kind)
        try:
            return reader and reader(value.fields, crs, origin)
        except (KeyError, ValueError, TypeError, IndexError) as error:
            raise PpqlError(
                f"The {value.kind} in {origin} is not as spatstat writes it ({error!r}). "
                "Check it in R."
            ) from error
    if isinstance(value, list):
        value = {str(number): part for number, part in enumerate(value, 1)}
    if not isinstance(value, dict):
        return None
    parts = {str(name): _convert(part, crs, origin, skipped) for name, part in value.items()}
    skipped += [name for name, part in parts.items() if part is None]
    return {name: part for name, part in parts.items() if part is not None} or None


def _unit(fields: dict[str, Any]) -> str:
    """The unit of length, with spatstat's multiplier if it has one."""
    units = fields.get("units")
    if not isinstance(units, dict):
        return "unit"
    name, multiplier = crs_.short_unit(str(units["singular"][0])), float(units["multiplier"][0])
    return name if multiplier == 1 else f"({multiplier:g} {name})"


def _window(fields: dict[str, Any], crs: CRS | None, origin: str) -> Window:
    (minx, maxx), (miny, maxy) = numbers(fields["xrange"]), numbers(fields["yrange"])
    if fields["type"][0] == "rectangle":
        shapes = [shapely.box(minx, miny, maxx, maxy)]
    elif fields["type"][0] == "mask":
        shapes = _mask(fields, (minx, maxx), (miny, maxy))
    else:
        shapes = [_with_holes(fields["bdry"])]
    window = settle(np.array(shapes, dtype=object), crs)
    window = replace(window, origin=origin, plot_unit=_unit(fields))
    announce(window.notes)
    return wrap(Window, window)


def _mask(fields: dict[str, Any], *ranges: tuple[float, float]) -> list[Any]:
    """The pixels meet midway between their centres, and the outer ones end at the frame."""
    inside = np.ascontiguousarray(numbers(fields["m"]) == 1)
    x, y = (
        np.concatenate([[low], np.clip((centres[1:] + centres[:-1]) / 2, low, high), [high]])
        for (low, high), centres in zip(
            ranges, map(numbers, (fields["xcol"], fields["yrow"])), strict=True
        )
    )

    def placed(corners: Any) -> Any:
        column, row = corners.round().astype(int).T
        return np.column_stack([x[column], y[row]])

    found = rasterio.features.shapes(inside.view(np.uint8), inside)
    return [shapely.transform(shapely.geometry.shape(shape), placed) for shape, _ in found]


def _with_holes(boundary: Any) -> Any:
    """Outer rings run anticlockwise and holes clockwise; islands may lie within holes."""
    parts = boundary.values() if isinstance(boundary, dict) else boundary
    rings = [shapely.Polygon(np.column_stack([numbers(p["x"]), numbers(p["y"])])) for p in parts]
    whole = shapely.Polygon()
    for ring in sorted(rings, key=lambda ring: -ring.area):
        combine = shapely.union if ring.exterior.is_ccw else shapely.difference
        whole = combine(whole, shapely.make_valid(ring))
    return whole


def _pattern(fields: dict[str, Any], crs: CRS | None, origin: str) -> PointPattern:
    window = unwrap(_window(fields["window"].fields, crs, origin))
    xy, frame = _points(fields)
    if "rejects" in fields and fields["window"].fields["type"][0] == "mask":
        # On a trimmed mask, spatstat may set aside points that its own pixels cover.
        more, marks = _points(fields["rejects"].fields)
        inside = window.covers(more)
        if inside.any():
            xy, frame = np.vstack([xy, more[inside]]), pd.concat([frame, marks[inside]])
    found = locations.Locations(xy, frame, "the points")
    if len(xy):
        found, _ = locations.place(replace(locations.located(found), crs=crs), window)
    announce(found.notes)
    return wrap(PointPattern, PatternData(found.xy, window, found.marks, found.notes, origin))


def _points(fields: dict[str, Any]) -> tuple[Any, pd.DataFrame]:
    xy, marks = np.column_stack([numbers(fields["x"]), numbers(fields["y"])]), fields.get("marks")
    columns = (
        marks.fields if isinstance(marks, Classed) else {} if marks is None else {"marks": marks}
    )
    pairs = (pair for name, values in columns.items() for pair in _columns(name, values))
    return xy, pd.DataFrame(dict(pairs), range(len(xy)))


def _columns(name: str, values: Any) -> list[tuple[str, Any]]:
    """A mark, or each column of one that is a matrix, as scale() makes."""
    if isinstance(values, Factor):
        return [(name, values.categorical())]
    plain = numbers(values) if np.ma.is_masked(values) else np.asarray(values)
    if plain.ndim < 2 or plain.shape[1] == 1:
        return [(name, plain.ravel())]
    return [(f"{name}.{number}", column) for number, column in enumerate(plain.T, 1)]


def _image(fields: dict[str, Any], crs: CRS | None, origin: str) -> xr.DataArray:
    values, attrs = fields["v"], {"length_unit": _unit(fields)}
    shape = tuple(int(size) for size in fields["dim"])
    classes = None
    if isinstance(values, Factor):
        classes, values = dict(enumerate(values.levels, 1)), values.codes
    pixels = np.asarray(values) if fields["type"][0] == "character" else numbers(values)
    coords = {"y": numbers(fields["yrow"])[::-1], "x": numbers(fields["xcol"])}
    array = xr.DataArray(pixels.reshape(shape, order="F")[::-1], coords, ("y", "x"), attrs=attrs)
    dx, dy = float(fields["xstep"][0]), float(fields["ystep"][0])
    array = array.rio.write_transform(
        Affine(dx, 0, coords["x"][0] - dx / 2, 0, -dy, coords["y"][0] + dy / 2)
    )
    array = array.rio.write_crs(crs) if crs else array
    array.encoding["source"] = origin
    return array if classes is None else with_classes(array, classes, ("x", "y"))
