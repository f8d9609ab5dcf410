"""The chart of a lasso's path."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppql._base.types import Array
from ppql._draw.canvas import BLUE, GREY, ORANGE, axes, literal
from ppql._draw.fonts import font_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
# At most this many terms are named, each with this share of the chart's height.
_MOST_NAMED, _ROOM = 12, 0.07


def lasso(
    ax: "Axes | None", sizes: pd.DataFrame, kept: Array, chosen: Array, colour: Any = None
) -> "Axes":
    """A curve for each term over falling penalties, of which the ``chosen`` give the model."""
    ax, palette = axes(ax), cycle(_COLOURS if colour is None else [colour])
    colours = [next(palette) if is_kept else "0.6" for is_kept in kept]
    for term, own, is_kept in zip(sizes, colours, kept, strict=True):
        ax.plot(sizes[term], color=own, linewidth=1.6 if is_kept else 0.8, zorder=2 + is_kept)
    if len(chosen):
        ax.axvspan(chosen.min() / 1.02, chosen.max() * 1.02, color=GREY, alpha=0.15, linewidth=0)
    ax.set(xscale="log", xlim=sizes.index[[0, -1]], ylabel="Effect (SD over the window)")
    ax.set_xlabel("Penalty" + " (shaded: the chosen model)" * bool(len(chosen)))
    ax.xaxis.set_major_formatter("{x:g}")
    low, high = ax.get_ylim()
    ends = (sizes.iloc[-1].to_numpy() - low) / (high - low)
    named = np.lexsort((-sizes.iloc[-1].abs(), ~kept))[:_MOST_NAMED]
    named = named[np.argsort(ends[named])]
    for place, height in zip(named, _spread(ends[named]), strict=True):
        name = literal(sizes.columns[place], 16, 1)
        style: dict[str, Any] = {"color": colours[place] if kept[place] else GREY, **font_for(name)}
        line = {"arrowstyle": "-", "color": colours[place], "lw": 0.5, "relpos": (0, 0.5)}
        ax.annotate(
            name,
            (1, ends[place]),
            (1.06, height),
            "axes fraction",
            arrowprops=line | {"shrinkA": 0, "shrinkB": 0},
            fontsize="x-small",
            va="center",
            **style,
        )
    return ax


def _spread(heights: Array) -> Array:
    """Rising heights, moved apart until each has room, and kept between 0 and 1."""
    steps = _ROOM * np.arange(len(heights))
    packed = heights - steps
    middle = (np.maximum.accumulate(packed) + np.minimum.accumulate(packed[::-1])[::-1]) / 2
    return np.clip(middle, 0, 1 - steps[-1]) + steps
