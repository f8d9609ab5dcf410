"""Maps, with equal aspect and units."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from ppql._base.types import Array, Bounds
from ppql._draw.canvas import BLUE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GRID_LINES = 150
# The points cover at most this share of a map.
_COVER = 0.05


def window(ax: "Axes | None", geometry: Any, unit: str, filled: bool = False) -> "Axes":
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    from ppql._draw.ticks import spaced

    ax = axes(ax)
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(geometry)))
    path = Path.make_compound_path(*(Path(shapely.get_coordinates(r), closed=True) for r in rings))
    face = "#eef2f0" if filled else "none"
    ax.add_patch(PathPatch(path, facecolor=face, linewidth=0.8, zorder=0 if filled else 2))
    minx, miny, maxx, maxy = geometry.bounds
    width, height = maxx - minx, maxy - miny
    margin = 0.02 * max(width, height)
    units = "plot units" if unit == "unit" else unit
    ax.set(xlim=(minx - margin, maxx + margin), ylim=(miny - margin, maxy + margin), aspect="equal")
    ax.set(xlabel=f"x ({units})", ylabel=f"y ({units})")
    spaced(ax, "xy")
    return ax


def points(ax: "Axes", xy: Array, style: Mapping[str, Any] | None = None) -> "Axes":
    """Dots that leave the map in view. ``style`` has arguments of matplotlib's scatter."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import PathCollection

    area = ax.bbox.width * ax.bbox.height * (72 / ax.figure.dpi) ** 2
    given = normalize_kwargs(dict(style or {}), PathCollection)
    usual: dict[str, Any] = {"s": min(_COVER * area / max(len(xy), 1), 12), "zorder": 3}
    usual |= {"rasterized": len(xy) > 5000}
    usual |= {} if given.keys() & {"c", "color", "facecolor"} else {"color": "black"}
    usual |= {} if given.keys() & {"marker", "edgecolor"} else {"linewidth": 0}
    ax.scatter(xy[:, 0], xy[:, 1], **(usual | given))
    return ax


def surface(
    ax: "Axes",
    image: Array,
    bounds: Bounds,
    label: str,
    centre: float | None = None,
    cmap: Any = None,
) -> None:
    """A raster with its colour bar; one with a ``centre`` diverges from it."""
    from matplotlib import colormaps, colors

    low, high = np.nanpercentile(image, [0.2, 99.8])
    if centre is None:
        # The darkest end is left out so that black points show on it.
        palette = colors.ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.72, 256)))
        norm = colors.Normalize(low, max(high, low + 1e-3 * abs(low) + 1e-300))
    else:
        palette = colors.ListedColormap(colormaps["RdBu_r"](np.linspace(0.08, 0.92, 256)))
        reach = max(centre - low, high - centre, 1e-9)
        lowest = 0 if centre > 0 else -reach
        norm = colors.TwoSlopeNorm(centre, lowest, centre + max(reach, centre))
    beyond = bool(np.nanmin(image) < norm.vmin), bool(np.nanmax(image) > norm.vmax)
    extend = ("neither", "min", "max", "both")[beyond[0] + 2 * beyond[1]]
    bar = _show(ax, image, bounds, label, extend, cmap=palette if cmap is None else cmap, norm=norm)
    if centre:
        above = [tick for tick in bar.get_ticks() if 1.2 * centre < tick <= norm.vmax]
        bar.set_ticks([0, centre / 2, centre, *above])


def cells(ax: "Axes", shares: Array, bounds: Bounds) -> None:
    """Each cell's share within the window, with the grid's lines if they can be seen."""
    from matplotlib.colors import LinearSegmentedColormap

    palette = LinearSegmentedColormap.from_list("share", [BLUE, "#eef2f0"])
    _show(
        ax,
        shares,
        bounds,
        "Share of the cell in the window",
        "neither",
        cmap=palette,
        vmin=0,
        vmax=1,
    )
    if max(shares.shape) <= _MOST_GRID_LINES:
        left, bottom, right, top = bounds
        style: dict[str, Any] = {"colors": "#b5bdb9", "linewidths": 0.3, "zorder": 1.5}
        ax.hlines(np.linspace(bottom, top, shares.shape[0] + 1), left, right, **style)
        ax.vlines(np.linspace(left, right, shares.shape[1] + 1), bottom, top, **style)


def _show(ax: "Axes", image: Array, bounds: Bounds, label: str, extend: str, **style: Any) -> Any:
    left, bottom, right, top = bounds
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    shown = ax.imshow(image, extent=(left, right, bottom, top), interpolation="nearest", **style)
    ax.set(**limits)
    shape = (top - bottom) / (right - left)
    # Beside a long, low map there is no room for the label.
    width, height = 0.04 * max(1, shape), max(1, 0.7 / shape)
    cax = ax.inset_axes((1 + width, (1 - height) / 2, width, height))
    return ax.figure.colorbar(shown, cax=cax, label=literal(label, 24), extend=extend)
