"""Blurring a raster."""

from dataclasses import replace

import numpy as np
import shapely
import xarray as xr
from rasterio import features
from scipy import ndimage

from ppql._base.checks import positive
from ppql._base.notes import Note, announce
from ppql._base.types import Array, PathLike
from ppql._base.wrapping import unwrap
from ppql._data import crs as crs_
from ppql._data import placing, seams
from ppql._data.quadrats import recentred
from ppql._data.raster import Raster, history
from ppql._data.window import Window, require_window
from ppql._data.window_data import WindowData
from ppql._derived.pixels import Pixels, read_pixels


def smooth(
    raster: xr.DataArray | PathLike, bandwidth: float, *, window: Window | None = None
) -> xr.DataArray:
    """A raster blurred by a Gaussian. Missing pixels stay missing, and have no weight.

    Use it on a map whose fine detail is noise. Blurring real detail inflates a slope, so a fit
    notes that its covariate was smoothed.

    Parameters
    ----------
    raster
        A raster of a quantity, or its path.
    bandwidth
        The Gaussian's standard deviation, in the raster's unit of length; in metres if it is in
        degrees.
    window
        If given, the pixels that do not touch it count as missing.

    Examples
    --------
    >>> row = xr.DataArray([[0, 6, np.nan, 6]] * 2, {"y": [1, 0], "x": [0, 1, 2, 3]}, ("y", "x"))
    >>> smooth(row, 100).values[0].round(2)
    array([ 4.,  4., nan,  4.])
    """
    bandwidth = positive("bandwidth", bandwidth)
    pixels = read_pixels(raster, "the raster to smooth")
    if window is not None:
        touched = _touched(pixels.raster, unwrap(require_window(window)))
        pixels = replace(pixels, values=np.where(touched, pixels.values, np.nan))
    pixels = blur(pixels, bandwidth)
    units = {key: value for key, value in pixels.template.attrs.items() if key == "units"}
    announce(pixels.notes)
    return pixels.like(pixels.values, pixels.template.name, units | history(pixels.notes))


def blur(pixels: Pixels, bandwidth: float) -> Pixels:
    """With the note that says so."""
    values, crs, name = pixels.values, pixels.raster.crs, pixels.template.name
    sides = np.nanmean(np.hypot(*pixels.steps()), axis=-1) / pixels.unit
    known = ~np.isnan(values)
    total, weight = (_blurred(image, bandwidth / sides) for image in (np.nan_to_num(values), known))
    blurred = np.divide(total, weight, out=np.full(values.shape, np.nan), where=known)
    unit = "" if crs is None else " m" if crs.is_geographic else f" {crs_.unit(crs)}"
    note = Note(
        f"The map of {repr(name) if name else 'a covariate'} was smoothed with a bandwidth of "
        f"{bandwidth:g}{unit}. If its fine detail was real, its slope comes out too steep.",
        "smoothed",
    )
    return replace(pixels, values=blurred, notes=(*pixels.notes, note))


def _blurred(image: Array, sigmas: Array) -> Array:
    """``sigmas`` are in columns and in rows; for each row, where pixels narrow towards a pole."""
    image = image.astype(float)
    across = np.broadcast_to(sigmas[0], len(image))
    # Rows whose widths agree to a thousandth are blurred together.
    bands = np.round(1000 * np.log(across))
    for rows in (bands == band for band in np.unique(bands)):
        image[rows] = _along(image[rows], across[rows].mean(), 1)
    return _along(image, sigmas[1].mean(), 0)


def _along(image: Array, sigma: float, axis: int) -> Array:
    radius = int(min(np.ceil(4 * sigma), image.shape[axis]))
    return ndimage.gaussian_filter1d(image, sigma, axis, mode="constant", radius=radius)


def _touched(raster: Raster, window: WindowData) -> Array:
    window = placing.adopt(window, raster.crs, raster.bounds, raster.subject)
    crs, _ = placing.assume(window, raster.crs, raster.bounds, raster.subject)
    placed = recentred(replace(raster, crs=crs), window)
    # Shrunk by a hair, so that a pixel that only shares an edge with the window is outside it.
    outline = crs_.move_geometry(window.geometry.buffer(-1e-7 * window.area**0.5), window.crs, crs)
    if crs and crs.is_geographic:
        middle = (raster.bounds[0] + raster.bounds[2]) / 2
        outline = shapely.transform(
            outline, lambda xy: np.c_[seams.near(xy[:, 0], middle), xy[:, 1]]
        )
    touched = features.geometry_mask([outline], raster.shape, placed.transform, True, invert=True)
    if not touched.any():
        raise placing.miss(raster.subject, raster.bounds, crs, window)
    return touched
