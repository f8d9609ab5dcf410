"""Charts of estimates and their bands."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppql._base.types import Array
from ppql._draw.canvas import BLUE, GREY, ORANGE, axes, literal
from ppql._draw.fonts import legible

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _legend_above(ax: "Axes") -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")


def name_rows(ax: "Axes", name: object) -> None:
    ax.set_ylabel(literal(name))
    legible(ax)


def intervals(
    ax: "Axes | None",
    names: Sequence[Any],
    series: Mapping[str, Array],
    label: str,
    zero: bool = True,
    line: tuple[str, float] | None = None,
) -> "Axes":
    """A row for each name. Each series is three rows: estimates, lower ends and upper ends."""
    ax = axes(ax)
    styles = (BLUE, "o"), (ORANGE, "s")
    for place, (name, (middle, lower, upper)) in enumerate(series.items()):
        y = np.arange(len(names)) + 0.24 * (place - (len(series) - 1) / 2)
        colour, marker = styles[place]
        spread = np.abs([middle - lower, upper - middle])
        # An end that the data do not bound runs past all the others.
        spread[np.isinf(spread)] = 3 * spread[np.isfinite(spread)].max(initial=1e-9)
        ax.errorbar(middle, y, xerr=spread, fmt=marker, color=colour, markersize=4, label=name)
    if zero:
        ax.axvline(0, color=GREY, linewidth=0.8)
    if line:
        ax.axvline(line[1], color=ORANGE, linestyle="--", label=line[0])
    ax.set_yticks(range(len(names)), [literal(name, 32) for name in names])
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=label)
    ax.locator_params(axis="x", nbins=5)
    _legend_above(ax)
    return legible(ax)


def band(
    ax: "Axes | None",
    x: Array,
    curves: Mapping[str, Array],
    limits: tuple[str, Array, Array],
    labels: tuple[str, str],
) -> "Axes":
    """Curves over a named band."""
    ax = axes(ax)
    styles = (BLUE, "-"), (ORANGE, "--"), (GREY, ":")
    for (name, y), (colour, dashes) in zip(curves.items(), styles, strict=False):
        ax.plot(x, y, color=colour, linestyle=dashes, label=name)
    ax.fill_between(x, *limits[1:], color=GREY, alpha=0.2, linewidth=0, label=limits[0])
    ax.set(xlabel=literal(labels[0], 70), ylabel=labels[1])
    ax.locator_params(axis="x", nbins=6)
    ax.ticklabel_format(style="plain", useOffset=False)
    _legend_above(ax)
    return legible(ax)


def classes_in_band(
    ax: "Axes | None",
    names: Sequence[Any],
    values: Array,
    limits: tuple[str, Array, Array],
    label: str,
) -> "Axes":
    """A value for each class, over its band."""
    ax = axes(ax)
    y, (name, lower, upper) = np.arange(len(names)), limits
    ax.barh(y, upper - lower, 0.6, lower, color=GREY, alpha=0.2, label=name)
    ax.plot(values, y, "o", color=BLUE, label="Residual")
    ax.set_yticks(y, [literal(name, 32) for name in names])
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=label)
    _legend_above(ax)
    return legible(ax)


def matrix(ax: "Axes | None", values: pd.DataFrame, marked: pd.DataFrame, label: str) -> "Axes":
    """A table of signed values as colours, with a dot on the marked ones."""
    ax = axes(ax)
    reach = max(np.nanpercentile(np.abs(values), 98), 1e-12)
    shown = ax.imshow(values, cmap="RdBu_r", vmin=-1.3 * reach, vmax=1.3 * reach, aspect="auto")
    row, column = np.nonzero(marked.to_numpy())
    ax.scatter(column, row, 24, "black", edgecolors="white", label="Adjusted p below 0.05")
    size = "small" if len(values) <= 20 else "x-small"
    names = [literal(name, 32) for name in values.columns]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if len("".join(names)) > 30 else {}
    ax.set_xticks(range(len(names)), names, **slant)
    ax.set_yticks(range(len(values)), [literal(name, 32) for name in values.index], fontsize=size)
    ax.set(xlabel="Term", ylabel=literal(values.index.name))
    ax.figure.colorbar(shown, ax=ax, label=label)
    _legend_above(ax)
    return legible(ax)
