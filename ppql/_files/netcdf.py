"""NetCDF by xarray, which goes by the axes' names where GDAL needs CF's attributes or guesses."""

import re
from pathlib import Path

import xarray as xr


def is_netcdf(path: Path) -> bool:
    if path.suffix.lower() in (".nc", ".nc4", ".cdf") or not path.is_file():
        return path.is_file()
    with path.open("rb") as stream:
        return stream.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05") and path.suffix != ".grd"


def open_netcdf(path: Path) -> xr.Dataset:
    """The file, with its grids as they are stored."""
    raw = xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
    grids = {name: raw[name].ndim < 2 for name in raw.variables}
    dataset = xr.decode_cf(raw, mask_and_scale=grids, decode_times=False, decode_timedelta=False)  # type: ignore[arg-type]
    dataset.set_close(raw.close)
    return dataset


def grid_names(dataset: xr.Dataset) -> list[str]:
    edges = {other.attrs.get("bounds") for other in dataset.variables.values()}
    names = [str(name) for name in dataset if dataset[name].ndim > 1 and name not in edges]
    return [name for name in names if not name.endswith(("bnds", "bounds"))]


def mapping_name(array: xr.DataArray) -> str | None:
    """The variable that holds the CRS of the array's own axes.

    >>> attrs = {"grid_mapping": "a: lon lat b: x y"}
    >>> mapping_name(xr.DataArray([[0]], dims=("y", "x"), attrs=attrs))
    'b'
    """
    stated = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")
    listed = re.findall(r"([^\s:]+):((?:\s+[^\s:]+(?![^\s]*:))+)", stated)
    own = [name for name, axes in listed if set(axes.split()) <= set(array.dims)]
    return next(iter(own), None) if listed else stated.strip() or None


def variable(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """A grid with its one mapping as a coordinate, and netCDF's default for unwritten cells."""
    import netCDF4

    mapping = mapping_name(dataset[name])
    scalars = [n for n in dataset.variables if dataset[n].ndim == 0]
    if mapping in dataset.variables:
        holder = xr.Variable((), 0, dataset[mapping].attrs)
        array = dataset.drop_vars([*scalars, mapping])[name].assign_coords({mapping: holder})
        array.encoding["grid_mapping"] = mapping
    else:
        array = dataset.set_coords(scalars)[name]
    array.attrs = {key: value for key, value in array.attrs.items() if key != "grid_mapping"}
    if array.dtype.kind in "iuf" and array.dtype.itemsize > 1:
        array.attrs.setdefault("_FillValue", netCDF4.default_fillvals[array.dtype.str[1:]])
    return array
