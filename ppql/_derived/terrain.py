"""Covariates from an elevation model."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr
from pyproj import CRS

from ppql._base.checks import one_of
from ppql._base.errors import PpqlError
from ppql._base.limits import Limit
from ppql._base.notes import Caution, Notes, announce, listing
from ppql._base.types import Array, PathLike
from ppql._data import crs as crs_
from ppql._data.raster import history
from ppql._derived import relief
from ppql._derived.pixels import Pixels, read_pixels
from ppql._derived.wetness import wetness

USUAL = "slope", "northness", "eastness", "convexity", "twi"
_ALL = *USUAL, "aspect"
_ROUTED = Limit(9_000_000, "pixels")
_MOST_ROUNDING = 0.25
_METRES = {"m": 1.0, "ft": 0.3048, "cm": 0.01}
_SPELLINGS = {"metre": "m", "meter": "m", "foot": "ft", "feet": "ft", "centimet": "cm"}


def terrain(
    elevation: xr.DataArray | PathLike,
    variables: str | Sequence[str] | None = None,
    *,
    height_unit: str | None = None,
) -> xr.Dataset:
    """Slope, northness, eastness, convexity and wetness, on an elevation model's own grid.

    Pixels at an edge or beside nodata get values too. Give the whole catchment if you can: the
    wetness index knows nothing of water from beyond the raster.

    Parameters
    ----------
    elevation
        A raster or its path, in any CRS, degrees included.
    variables
        Some of ``"slope"`` (degrees), ``"northness"`` and ``"eastness"`` (the cosine and sine of
        the aspect, 0 on flat ground), ``"convexity"`` (the height above the eight neighbours'
        mean), ``"twi"`` (the topographic wetness index) and ``"aspect"`` (degrees clockwise from
        north). By default, all but the last.
    height_unit
        ``"m"``, ``"ft"`` or ``"cm"``. By default, what the raster states; or else the unit of its
        coordinates, and metres if those are degrees.

    Examples
    --------
    >>> y, x = np.arange(40.0, 0, -10), np.arange(0.0, 50, 10)
    >>> rising_east = xr.DataArray(np.tile(x, (4, 1)), {"y": y, "x": x}, ("y", "x"))
    >>> ground = terrain(rising_east)
    >>> float(ground["slope"].min()), float(ground["eastness"].max())
    (45.0, -1.0)
    """
    if variables is not None and not len(variables):
        raise PpqlError(f"variables must name one or more of {listing(_ALL)}.")
    layers, notes = derive(read_pixels(elevation, "the elevation model"), variables, height_unit)
    announce(notes)
    return xr.Dataset(layers)


def derive(
    pixels: Pixels, variables: str | Sequence[str] | None, height_unit: str | None
) -> tuple[dict[str, xr.DataArray], Notes]:
    given = USUAL if variables is None else [variables] if isinstance(variables, str) else variables
    names = [one_of("variables", name, _ALL) for name in given]
    _require_usable(pixels, "twi" in names)
    unit, notes = _height_unit(pixels, height_unit)
    ground = _Ground(pixels, _METRES.get(unit, pixels.unit))
    units = {"slope": "degrees", "aspect": "degrees"} | ({"convexity": unit} if unit else {})
    layers = {
        name: pixels.like(getattr(ground, name), name, history(pixels.notes)) for name in names
    }
    for name in units.keys() & layers.keys():
        layers[name].attrs["units"] = units[name]
    if "convexity" in layers:
        notes += _rounding(pixels, layers["convexity"].to_numpy())
    return layers, pixels.notes + notes


def _rounding(pixels: Pixels, convexity: Array) -> Notes:
    """Rounding to whole numbers adds a variance of 1/12 to each height."""
    noise, total = (1 + 1 / 8) / 12, np.nanvar(convexity)
    if np.nanmax(pixels.values % 1) or not 0 < total * _MOST_ROUNDING < noise:
        return ()
    side = float(f"{np.nanmean(np.hypot(*pixels.steps())) / pixels.unit:.2g}")
    text = (
        f"The elevation model's heights are whole numbers, and their rounding makes about "
        f"{min(noise / total, 1):.0%} of the convexity's variance, which would flatten its effect. "
        f"Blur the heights first, with ppql.smooth(elevation, {side:g}) or --smooth-dem {side:g}; "
        "or leave convexity out."
    )
    return (Caution(text, "rounded_heights"),)


def _require_usable(pixels: Pixels, is_routed: bool) -> None:
    raster = pixels.raster
    if min(raster.shape) < 2:
        raise PpqlError("The elevation model is one pixel wide, and has no slope. Give more of it.")
    if not (raster.crs and raster.crs.is_geographic) and crs_.looks_like_degrees(raster.bounds):
        raise PpqlError(
            f"The elevation model spans {crs_.extent(raster.bounds)}, which looks like degrees "
            'read as lengths. Read it with crs="EPSG:4326".'
        )
    if is_routed:
        remedy = "Cut it down to the catchment with .rio.clip_box, or leave out twi."
        _ROUTED.check(pixels.values.size, "The wetness index of this elevation model", remedy)


def _height_unit(pixels: Pixels, given: str | None) -> tuple[str, Notes]:
    """Empty where heights are in the same unit as coordinates that have no CRS."""
    if given is not None:
        return one_of("height_unit", given, list(_METRES)), ()
    crs = pixels.raster.crs
    axes = CRS.from_user_input(pixels.stated).axis_info[2:] if pixels.stated else []
    for stated in (*(axis.unit_name for axis in axes), pixels.template.attrs.get("units")):
        word = str(stated).strip().lower()
        spelt = [unit for start, unit in _SPELLINGS.items() if start in word]
        if crs and (word in _METRES or spelt):
            return word if word in _METRES else spelt[-1], ()
    if crs is None or crs_.unit(crs) != "ft":
        return "m" if crs else "", ()
    text = (
        "The elevation model's coordinates are in feet, and it does not state the unit of its "
        'heights, so feet were assumed. Confirm or correct this with height_unit="ft" or "m".'
    )
    return "ft", (Caution(text, "heights_assumed"),)


class _Ground:
    """Each variable is a property of its name."""

    def __init__(self, pixels: Pixels, metres: float) -> None:
        self._pixels, self._heights, self._steps = pixels, pixels.values * metres, pixels.steps()

    @cached_property
    def _gradient(self) -> Array:
        return relief.gradient(self._heights, self._steps)

    @cached_property
    def _downhill(self) -> Array:
        steepness = np.hypot(*self._gradient)
        return 0 - self._gradient / np.where(steepness == 0, 1, steepness)

    @property
    def slope(self) -> Array:
        return np.degrees(np.arctan(np.hypot(*self._gradient)))

    @property
    def eastness(self) -> Array:
        return self._downhill[0]

    @property
    def northness(self) -> Array:
        return self._downhill[1]

    @property
    def aspect(self) -> Array:
        bearing = np.degrees(np.arctan2(*self._downhill)) % 360
        return np.where(self._downhill.any(axis=0), bearing, np.nan)

    @property
    def convexity(self) -> Array:
        return relief.convexity(self._pixels.values)

    @property
    def twi(self) -> Array:
        return wetness(self._heights, self._steps, self._gradient)
