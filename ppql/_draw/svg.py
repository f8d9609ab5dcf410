"""Axes, marks and text in SVG. Lengths are in CSS pixels, and y runs down."""

import re
import unicodedata
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from ppql._base.types import Array
from ppql._draw.canvas import NAME, data_url, wrapped
from ppql._draw.ticks import LETTER, round_ticks, tick_labels

FONT, LEADING, TICK = 13, 16, 4
# What XML cannot hold.
_ILLEGAL = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
# Coordinates are kept this near the picture, since browsers drop a path that runs too far.
_FAR = 1e5


def width_of(text: str) -> float:
    """At most, in any common sans-serif font."""
    if text.isascii():
        return FONT * (LETTER * len(text) + 0.3 * sum(map(str.isupper, text)))
    return FONT * sum(1 if unicodedata.east_asian_width(c) in "WF" else 0.7 for c in text)


def pairs(x: Any, y: Any, form: str = "%.1f %.1f ") -> str:
    """The finite pairs, for a path."""
    xy = np.column_stack(np.broadcast_arrays(x, y))
    xy = xy[np.isfinite(xy).all(axis=1)]
    return form * len(xy) % tuple(xy.ravel().tolist())


class Sheet:
    """A frame, with its corner at the origin. The picture grows to hold whatever is written."""

    def __init__(self, size: tuple[float, float], x: Sequence[float], y: Sequence[float]) -> None:
        """``x`` runs from left to right, and ``y`` from bottom to top."""
        (self.width, self.height), self._x, self._y = size, x, y
        self._marks: list[str] = []
        self._around: list[str] = []
        self.left, self.top, self.right, self.bottom = 0.0, 0.0, *size

    def x(self, values: Any) -> Array:
        return _scaled(values, self._x[0], self._x[1], self.width)

    def y(self, values: Any) -> Array:
        return _scaled(values, self._y[1], self._y[0], self.height)

    def mark(self, element: str) -> None:
        """Add what the frame cuts off."""
        self._marks.append(element)

    def around(self, element: str) -> None:
        self._around.append(element)

    def text(
        self, lines: Sequence[str], x: float, y: float, share: float = 0.5, upright: bool = False
    ) -> None:
        """Lines about a point, with a ``share`` of 0, ½ or 1 of each before it."""
        anchor = {0: "start", 0.5: "middle", 1: "end"}[share]
        turn = " rotate(-90)" * upright
        for number, line in enumerate(lines):
            drop = (number - (len(lines) - 1) / 2) * LEADING + 0.35 * FONT
            self.around(
                f'<text transform="translate({x:.1f} {y:.1f}){turn}" y="{drop:.1f}" '
                f'text-anchor="{anchor}">{escape(_ILLEGAL.sub(" ", line))}</text>'
            )
        length, half = max(map(width_of, lines), default=0), LEADING * len(lines) / 2
        before, after = share * length, (1 - share) * length
        reach = (half, after, half, before) if upright else (before, half, after, half)
        self.left, self.top = min(self.left, x - reach[0]), min(self.top, y - reach[1])
        self.right, self.bottom = max(self.right, x + reach[2]), max(self.bottom, y + reach[3])

    def x_axis(self, label: str) -> None:
        ticks = round_ticks(self._x[0], self._x[1], self.width / FONT, True)
        for x, text in zip(self.x(ticks), tick_labels(ticks), strict=True):
            self.around(f'<path d="M{x:.1f} {self.height:.1f}v{TICK}" stroke="black"/>')
            self.text([text], x, self.height + TICK + 9)
        lines = wrapped(label, max(24, int(self.width / FONT / LETTER)), 2)
        self.text(lines, self.width / 2, self.bottom + 2 + LEADING * len(lines) / 2)

    def y_axis(self, label: str, rows: Sequence[Any] | None = None) -> None:
        """With numbers, or with the names of rows."""
        if rows is None:
            ticks = round_ticks(self._y[0], self._y[1], self.height / FONT, False)
            names = [[text] for text in tick_labels(ticks)]
        else:
            ticks, names = list(range(len(rows))), [wrapped(str(n), NAME + 6, 2) for n in rows]
        for y, lines in zip(self.y(ticks), names, strict=True):
            self.around(f'<path d="M0 {y:.1f}h-{TICK}" stroke="black"/>')
            self.text(lines, -TICK - 3, y, 1)
        self.side_label(label, -1)

    def side_label(self, label: str, side: int) -> None:
        """Upright, beyond all else on the left (−1) or the right (1)."""
        lines = wrapped(label, max(24, int(self.height / FONT / LETTER)), 2)
        edge = self.left if side < 0 else self.right
        self.text(lines, edge + side * (2 + LEADING * len(lines) / 2), self.height / 2, 0.5, True)

    def legend(self, entries: Sequence[tuple[str, str]]) -> None:
        """Above the frame, to the right. Each entry is a name and a key, drawn about the origin."""
        end, y = self.width, -11.0
        for name, key in reversed(entries):
            length = 24 + 0.88 * width_of(name)
            if end - length < self.left and end < self.width:
                end, y = self.width, y - LEADING
            self.around(f'<g transform="translate({end - length + 9:.1f} {y})">{key}</g>')
            self.text([name], end - length + 23, y, 0)
            end -= length + 10
            self.left = min(self.left, end + 10)

    def url(self) -> str:
        box = self.left - 4, self.top - 4, self.right - self.left + 8, self.bottom - self.top + 8
        frame = f'width="{self.width:.1f}" height="{self.height:.1f}"'
        document = (
            '<svg xmlns="http://www.w3.org/2000/svg" viewBox="{:.0f} {:.0f} {:.0f} {:.0f}" '
            'width="{:.0f}" height="{:.0f}" '.format(*box, *box[2:])
            + f'font-family="Helvetica, Arial, sans-serif" font-size="{FONT}" '
            f'style="background:white"><svg {frame}>{"".join(self._marks)}</svg>'
            f'<rect {frame} fill="none" stroke="black"/>{"".join(self._around)}</svg>'
        )
        return data_url("svg+xml", document.encode())


def _scaled(values: Any, start: float, end: float, length: float) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.clip((np.asarray(values, float) - start) / (end - start) * length, -_FAR, _FAR)
