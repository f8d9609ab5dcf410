"""Axes, colours and pictures."""

import base64
import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ppql._draw.fonts import drawable, legible

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which holds up under colour blindness.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"


def axes(ax: "Axes | None") -> "Axes":
    """The axes given, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(text: object, most: int = 48) -> str:
    """A user's text as a label: never mathematics, drawable, and short enough to fit."""
    shown = drawable(str(text))
    return (shown if len(shown) <= most else shown[: most - 1] + "…").replace("$", r"\$")


def picture(draw: Callable[["Axes"], Any], size: tuple[float, float] = (6.0, 4.2)) -> str:
    """A drawing as a data URL, made without pyplot and so without a display."""
    from matplotlib.figure import Figure

    figure = Figure(size, dpi=110, layout="constrained")
    ax = figure.subplots()
    draw(ax)
    legible(ax)
    stream = io.BytesIO()
    figure.savefig(stream, format="png", bbox_inches="tight", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
