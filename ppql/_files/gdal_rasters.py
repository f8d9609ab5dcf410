"""Raster files, as DataArrays that read their pixels only when asked."""

import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning

from ppql._base.errors import PpqlError
from ppql._base.notes import listing

SUFFIXES = ".tif", ".tiff", ".asc", ".nc", ".nc4", ".img", ".vrt", ".grd", ".bil", ".sdat", ".rst"

# Smaller rasters are read at once, so that their files may move or change afterwards.
_EAGER_PIXELS = 1_000_000
# In a GDAL attribute table: the type of text fields, and the uses of the code and name fields.
_SIDECAR_STRING, _SIDECAR_VALUE, _SIDECAR_NAME = "2", "5", "2"


def is_raster(path: Path) -> bool:
    """Whether this is a raster file, or the folder of an Arc/Info grid."""
    if path.is_dir():
        return any(entry.name.lower() == "hdr.adf" for entry in path.iterdir())
    return path.suffix.lower() in SUFFIXES


def open_raster(
    path: Path, band: int | str | None, hint: str | None
) -> tuple[xr.DataArray, dict[int, str]]:
    """One band, masked and scaled, and its class names. ``hint`` may name it among several."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            warnings.simplefilter("ignore", PendingDeprecationWarning)
            if path.suffix.lower() in (".nc", ".nc4"):
                return _open_netcdf(path, band, hint), {}
            return _open(path, band, hint)
    except PpqlError:
        raise
    except Exception as error:
        raise unreadable(path.name, error) from error


def unreadable(name: str, error: BaseException) -> PpqlError:
    cause = str(error.__cause__ or error).rstrip(".")
    return PpqlError(
        f"Could not read {name} as a raster: {cause}. Check that it opens in a GIS, or export it "
        "again as a GeoTIFF."
    )


def _open_netcdf(path: Path, band: int | str | None, hint: str | None) -> xr.DataArray:
    """By xarray, which goes by the axes' names where GDAL needs CF's attributes or guesses."""
    dataset = xr.open_dataset(path, engine="netcdf4", decode_times=False, cache=False)
    dataset = dataset.set_coords([name for name in dataset if dataset[name].ndim == 0])
    grids = [
        str(n) for n in dataset if dataset[n].ndim > 1 and not str(n).endswith(("bnds", "bounds"))
    ]
    array = dataset[grids[_pick(list(grids), band, hint, path)]]
    if array.size <= _EAGER_PIXELS:
        array = array.load()
    dataset.close()
    return array


def _open(
    path: Path, band: int | str | None, hint: str | None
) -> tuple[xr.DataArray, dict[int, str]]:
    source = str(path.resolve())
    with rasterio.open(source) as file:
        if file.transform.is_identity:
            raise PpqlError(
                f"{path.name} does not say where it lies. Georeference it in a GIS, or put its "
                "world file beside it."
            )
        names = list(file.descriptions)
        alpha = [kind.name == "alpha" for kind in file.colorinterp]
        place = _pick(names[: -1 if alpha[-1] and len(alpha) > 1 else None], band, hint, path)
        classes = _class_names(file, place) if "int" in file.dtypes[place] else {}
        is_large = file.width * file.height > _EAGER_PIXELS
        is_rotated = bool(file.transform.b or file.transform.d)
        scale, offset = file.scales[place], file.offsets[place]
    opened: Any = rioxarray.open_rasterio(
        source, masked=True, cache=False, parse_coordinates=not (is_large and is_rotated)
    )
    array = opened.isel({opened.dims[0]: place}, drop=True)
    for key in "scale_factor", "add_offset", "scales", "offsets", "long_name":
        array.attrs.pop(key, None)
    if is_large and is_rotated:
        # It has no coordinates, so a slice of it can be told only by its size.
        array.attrs["ppql_pixels"] = array.size
    if not is_large:
        array = array.load()
        opened.close()
    if (scale, offset) != (1, 0):
        array.attrs |= {"scale_factor": scale, "add_offset": offset}
        array = xr.decode_cf(array.to_dataset(name="band"), decode_times=False)["band"]
    return array, classes


def _pick(names: list[str | None], band: int | str | None, hint: str | None, path: Path) -> int:
    if band is None and len(names) == 1:
        return 0
    wanted = hint if band is None else band
    if wanted is not None and names.count(str(wanted)) == 1:
        return names.index(str(wanted))
    if str(band).isdigit() and 1 <= int(str(band)) <= len(names):
        return int(str(band)) - 1
    bands = listing(
        name if names.count(name) == 1 and name else n for n, name in enumerate(names, 1)
    )
    raise PpqlError(
        f"{path.name} has the bands {bands}{'' if band is None else f', not {band!r}'}. Choose one "
        "by name or number with read_raster(path, band=...), or --covariate name=path:band."
    )


def _class_names(file: rasterio.DatasetReader, place: int) -> dict[int, str]:
    """GDAL's category names or attribute table, which rasterio shows only through a VRT."""
    with rasterio.MemoryFile(ext=".vrt") as memory:
        rasterio.shutil.copy(file, memory.name, driver="VRT")
        band = ElementTree.fromstring(memory.read()).findall("VRTRasterBand")[place]
    names = {code: node.text for code, node in enumerate(band.iter("Category")) if node.text}
    fields = list(band.iter("FieldDefn"))
    texts = [i for i, field in enumerate(fields) if field.findtext("Type") == _SIDECAR_STRING]
    if names or not texts:
        return names
    usage = [field.findtext("Usage") for field in fields]
    code = usage.index(_SIDECAR_VALUE) if _SIDECAR_VALUE in usage else 0
    label = usage.index(_SIDECAR_NAME) if _SIDECAR_NAME in usage else texts[0]
    rows = ([cell.text for cell in row] for row in band.iter("Row"))
    return {
        int(np.float64(row[code])): str(row[label]) for row in rows if row[label] and code != label
    }
