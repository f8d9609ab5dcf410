"""Charts of estimates and their bands. Each fits a journal's column, 3.5 inches wide."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppql._base.types import Array
from ppql._draw.canvas import BLUE, GREY, LINE, ORANGE, axes, literal
from ppql._draw.fonts import font_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAME = 16
# The letters of a legend that fit on one line.
_LEGEND = 36


def _finish(ax: "Axes", x: object, y: object, numeric: str) -> "Axes":
    """Labels, ticks and a legend, which may run on to the left above the labels of the rows."""
    from ppql._draw.ticks import spaced

    for axis, text in (ax.xaxis, literal(x)), (ax.yaxis, literal(y)):
        axis.set_label_text(text, **font_for(text))
    spaced(ax, numeric)
    names = ax.get_legend_handles_labels()[1]
    columns = len(names) if len("    ".join(names)) <= _LEGEND else (len(names) + 1) // 2
    gaps: Any = {"handlelength": 1.3, "handletextpad": 0.4, "columnspacing": 1, "labelspacing": 0.2}
    place: Any = {
        "loc": "lower right",
        "bbox_to_anchor": (1, 1),
        "borderaxespad": 0,
        "borderpad": 0.3,
    }
    style: dict[str, Any] = {"ncols": columns, "frameon": False, "fontsize": "small"}
    ax.legend(**style, **gaps, **place)
    return ax


def _rows(ax: "Axes", names: Sequence[Any]) -> None:
    """Name the rows, from the top."""
    is_few = len(names) <= 8
    labels = [literal(name, _NAME, 2) if is_few else literal(name, _NAME + 6, 1) for name in names]
    size: dict[str, Any] = {} if len(names) <= 12 else {"fontsize": "x-small"}
    ax.set_yticks(range(len(names)), labels, **size, **font_for("".join(labels)))
    ax.set_ylim(len(names) - 0.5, -0.5)


def intervals(
    ax: "Axes | None",
    names: Sequence[Any],
    series: Mapping[str, Array],
    labels: tuple[str, str],
    colour: Any = None,
    zero: bool = True,
    line: tuple[str, float] | None = None,
) -> "Axes":
    """A row for each name. Each series is three rows: estimates, lower ends and upper ends."""
    ax = axes(ax)
    styles = ((BLUE, "o"), (ORANGE, "s")) if colour is None else ((colour, "o"), ("0.6", "s"))
    for place, (name, (middle, lower, upper)) in enumerate(series.items()):
        y = np.arange(len(names)) + 0.3 * (place - (len(series) - 1) / 2)
        own, marker = styles[place]
        spread = np.abs([middle - lower, upper - middle])
        # An end that the data do not bound runs past all the others.
        spread[np.isinf(spread)] = 3 * spread[np.isfinite(spread)].max(initial=1e-9)
        ax.errorbar(middle, y, xerr=spread, fmt=marker, color=own, markersize=3.5, label=name)
    if zero:
        ax.axvline(0, color=GREY, linewidth=0.8)
    if line:
        ax.axvline(line[1], color=styles[1][0], linestyle="--", label=line[0])
    _rows(ax, names)
    return _finish(ax, *labels, "x")


def band(
    ax: "Axes | None",
    x: Array,
    curves: Mapping[str, Array],
    limits: tuple[str, Array, Array],
    labels: tuple[str, str],
    colour: Any = None,
    marker: str = "",
    peak: tuple[float, float, float, float] | None = None,
) -> "Axes":
    """Curves over a named band. A ``peak`` is its x, the ends of that, and its y."""
    ax = axes(ax)
    first, second = (BLUE, ORANGE) if colour is None else (colour, GREY)
    for (name, y), own, dashes in zip(curves.items(), (first, second), ("-", "--"), strict=False):
        ax.plot(x, y, color=own, linestyle=dashes, marker=marker, markersize=4, label=name)
    ax.fill_between(x, *limits[1:], color=GREY, alpha=0.2, linewidth=0, label=limits[0])
    if peak:
        spread = np.abs(np.clip(peak[1:3], x.min(), x.max()) - peak[0])[:, None]
        ax.errorbar(peak[0], peak[3], xerr=spread, fmt="o", color=second, label="Optimum")
    return _finish(ax, *labels, "xy")


def classes_in_band(
    ax: "Axes | None",
    names: Sequence[Any],
    values: Array,
    limits: tuple[str, Array, Array],
    labels: tuple[str, str],
    colour: Any = None,
) -> "Axes":
    """A value for each class, over its band."""
    ax = axes(ax)
    y, (name, lower, upper) = np.arange(len(names)), limits
    ax.barh(y, upper - lower, 0.6, lower, color=GREY, alpha=0.2, label=name)
    ax.plot(values, y, "o", color=BLUE if colour is None else colour, label="Residual")
    ax.use_sticky_edges = False
    _rows(ax, names)
    return _finish(ax, *labels, "x")


def matrix(
    ax: "Axes | None",
    values: pd.DataFrame,
    marked: Array,
    rows: tuple[Array, Sequence[str], str],
    label: str,
    cmap: Any = None,
) -> "Axes":
    """A table of signed values as colours, with a dot on the marked ones.

    ``rows`` says which are clear, and has a remark on each and their heading. The others are
    pale, and do not set the scale.
    """
    ax, (is_clear, remarks, heading) = axes(ax), rows
    sizes = np.abs(values.to_numpy()[is_clear | ~is_clear.any()])
    reach = 1.2 * max(np.percentile(np.nan_to_num(sizes), 98), 1e-12)
    palette = "RdBu_r" if cmap is None else cmap
    shown = ax.imshow(
        values, palette, aspect="auto", interpolation="nearest", vmin=-reach, vmax=reach
    )
    pale = np.flatnonzero(~is_clear)
    veil = {"facecolor": (1, 1, 1, 0.8), "edgecolor": "0.7", "hatch": "////", "linewidth": 0}
    if len(pale):
        ax.barh(pale, values.shape[1], 1, -0.5, label="Joint p ≥ 0.05", **veil)  # type: ignore[arg-type]
    row, column = np.nonzero(marked)
    ax.scatter(column, row, 18, "black", edgecolors="white", linewidths=0.6, label="Adj. p < 0.05")
    names = [literal(name, _NAME + 6, 1) for name in values.columns]
    slant = 90 * (len(names) * max(map(len, names)) > LINE / 3)
    ax.set_xticks(range(len(names)), names, rotation=slant, **font_for("".join(names)))
    _rows(ax, list(values.index))
    beside = ax.secondary_yaxis("right")
    beside.set_ticks(range(len(remarks)), remarks, fontsize="x-small")
    beside.tick_params(length=0)
    beside.set_ylabel(heading, fontsize="small")
    place = {"location": "bottom", "aspect": 25, "fraction": 0.04, "extend": "both"}
    ax.figure.colorbar(shown, ax=ax, label=literal(label), **place)  # type: ignore[arg-type]
    return _finish(ax, "", values.index.name, "")
