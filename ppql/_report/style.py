"""What a user may set in a picture, and the unit of area that reads best."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ppql._base.checks import one_of, positive
from ppql._base.errors import PpqlError
from ppql._fitting.estimate import Estimate

_SQUARE_METRES = {"m²": 1.0, "ha": 1e4, "km²": 1e6, "ft²": 0.3048**2, "acre": 4046.8564224}
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
_SPELLINGS = {"m2": "m²", "km2": "km²", "ft2": "ft²", "hectare": "ha"}


class AreaUnit(NamedTuple):
    """``size`` is in the square of the fit's unit of length."""

    name: str
    size: float


def area_unit(fitted: Estimate, units: Any = None) -> AreaUnit:
    """The unit asked for; by default the smallest of m², ha and km² that holds half a point."""
    window = fitted.setting.meshes[0].window
    metres = window.crs.axis_info[0].unit_conversion_factor if window.crs else None
    metres = metres or _METRES.get(window.unit)
    if isinstance(units, tuple | list) and len(units) == 2:
        return AreaUnit(str(units[0]), positive("The size of the unit", units[1]))
    if units is None and metres is None:
        return AreaUnit(f"{window.unit}²", 1.0)
    if metres is None:
        raise PpqlError(
            f"The plot has no CRS, so the size of {units!r} is not known. Give it in squared plot "
            'units, as in units=("ha", 10_000).'
        )
    if units is None:
        density = fitted.cells.counts.sum() / fitted.setting.area.sum() / metres**2
        units = next((n for n in ("m²", "ha") if density * _SQUARE_METRES[n] >= 0.5), "km²")
    name = one_of("units", _SPELLINGS.get(str(units), units), _SQUARE_METRES)
    return AreaUnit(name, _SQUARE_METRES[name] / metres**2)


class Style(NamedTuple):
    """None leaves each choice to the picture."""

    points: bool | Mapping[str, Any] | None = None
    cmap: Any = None
    color: Any = None
    units: Any = None
    noun: str = "points"
    window: Any = None

    def checked(self) -> "Style":
        import matplotlib
        from matplotlib.colors import Colormap, is_color_like

        if not isinstance(self.points, bool | Mapping | None):
            raise PpqlError(
                "points must be True, False or arguments of matplotlib's scatter, such as "
                f"{{'s': 2, 'color': 'white'}}, not {self.points!r}."
            )
        if not (isinstance(self.cmap, Colormap | None) or str(self.cmap) in matplotlib.colormaps):
            raise PpqlError(f'cmap={self.cmap!r} is not a colormap of matplotlib, as "viridis" is.')
        if not (self.color is None or is_color_like(self.color)):
            raise PpqlError(f'color={self.color!r} is not a colour of matplotlib, as "black" is.')
        return self
