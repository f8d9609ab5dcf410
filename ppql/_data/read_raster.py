"""Reading a raster from any file that holds one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ppql._base.limits import CELLS
from ppql._base.notes import announce
from ppql._base.types import PathLike
from ppql._data import crs as crs_
from ppql._data.raster import as_raster, spatial_dims
from ppql._files.gdal_rasters import open_raster
from ppql._files.paths import existing
from ppql._files.table import is_table, read_table
from ppql._files.xyz import grid_of_table

_SCREENED_PIXELS = 25_000_000
_ASCII_GRID_WORDS = b"ncols", b"nrows"


def read_raster(
    path: PathLike,
    *,
    band: int | str | None = None,
    crs: Any = None,
    categorical: bool | Mapping[int, str] | None = None,
    nodata: float | None = None,
    decimal: str | None = None,
) -> xr.DataArray:
    """Read one band, scaled, with NaN for nodata. A large file is read only where it is needed.

    Parameters
    ----------
    path
        A raster that GDAL reads (GeoTIFF, ASCII or Arc/Info grid, NetCDF), or a table of x, y and
        values on a regular grid.
    band
        The band's number from 1, or the name of a band, variable or column, if there are several.
    crs
        The CRS, in place of the one that the file states. ``"none"`` means plot coordinates.
    categorical
        Whether the values are codes of classes, or a mapping from codes to names. By default they
        are if the file names its classes.
    nodata
        A value that means missing, beside any that the file declares.
    decimal
        A table's decimal mark, ``"."`` or ``","``, where its numbers leave that in doubt.
    """
    array = load_raster(existing(path), band, None, decimal)
    if crs is not None:
        array = with_crs(array, crs)
    if nodata is not None:
        array.attrs["nodata"] = nodata
    if isinstance(categorical, Mapping):
        array.attrs |= class_attributes(categorical)
    elif categorical is not None:
        array.attrs["categorical"] = int(categorical)
    return _screened(array, Path(path).name)


def _screened(array: xr.DataArray, name: str) -> xr.DataArray:
    """With undeclared nodata blanked now, since arithmetic would disguise it. Large ones wait."""
    if array.size > _SCREENED_PIXELS or array.dtype.kind != "f" or array.squeeze().ndim > 2:
        return array
    raster = as_raster(array, name)
    values, notes = raster.read(slice(None), slice(None))
    if not notes and "nodata" not in array.attrs:
        return array
    announce(notes)
    blank = xr.Variable(raster.pixels.dims, np.isnan(values))
    screened = array.copy(data=array.variable.where(~blank).transpose(*array.dims).data)
    return screened.assign_attrs(ppql_warnings="\n".join(notes))


def load_raster(
    file: Path, band: int | str | None, hint: str | None, decimal: str | None = None
) -> xr.DataArray:
    """The band that is asked for, or else the only one, or else the one named ``hint``."""
    if is_table(file) and not _is_ascii_grid(file):
        array = grid_of_table(
            read_table(file, decimal=decimal, limit=CELLS).frame, band, hint, file
        )
    else:
        array, classes = open_raster(file, band, hint)
        array.attrs |= class_attributes(classes) if classes else {}
    array.name = band if isinstance(band, str) else file.stem
    array.encoding["source"] = str(file)
    return array


def with_crs(array: xr.DataArray, crs: Any) -> xr.DataArray:
    """The raster with another CRS stated, or with none."""
    parsed = crs_.parse(crs)
    x, y = spatial_dims(array, "the raster")
    if (x, y) != ("x", "y"):
        array = array.rename({x: "x", y: "y"})
    if parsed is not None:
        # Not in place, this would load every pixel.
        return array.copy(deep=False).rio.write_crs(parsed, inplace=True)
    for coordinate in array.coords.values():
        kept = {key: value for key, value in coordinate.attrs.items() if key == "GeoTransform"}
        coordinate.attrs = kept
    return array


def class_attributes(classes: Mapping[int, str]) -> dict[str, Any]:
    """CF's attributes for classes, and the names as they are, since CF's cannot hold spaces."""
    names = [str(name) for name in classes.values()]
    return {
        "flag_values": np.array(list(classes)),
        "flag_meanings": " ".join("_".join(name.split()) for name in names),
        "class_names": names,
    }


def _is_ascii_grid(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(64).lstrip().lower().startswith(_ASCII_GRID_WORDS)
