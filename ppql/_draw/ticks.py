"""Ticks that keep clear of each other at any size. Import this only in order to draw."""

from typing import Any

from matplotlib import ticker
from matplotlib.axes import Axes

_MOST = 6
# A digit's width, and the room that matplotlib allows for a label along x, in font sizes.
_DIGIT, _ALLOWED = 0.64, 3


class _Spaced(ticker.MaxNLocator):
    """As many ticks as there is room for when the figure is drawn, given their digits."""

    _last: tuple[Any, Any] = None, None

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        asked = vmin, vmax, axis.get_tick_space()
        if asked != self._last[0]:
            self._last = asked, self._fitting(*asked, is_along=axis.axis_name == "x")
        return self._last[1]

    def _fitting(self, vmin: float, vmax: float, space: int, is_along: bool) -> Any:
        for bins in range(max(1, min(_MOST, space)), 0, -1):
            self.set_params(nbins=bins, min_n_ticks=min(2, bins))
            ticks = super().tick_values(vmin, vmax)
            digits = max(len(f"{round(tick, 12):.10g}") for tick in ticks)
            room = _ALLOWED * (space + 0.5) * abs((ticks[1] - ticks[0]) / (vmax - vmin))
            if not is_along or room > _DIGIT * digits + 1:
                break
        return ticks


def spaced(ax: Axes, which: str) -> None:
    """Give the named axes, x or y or both, round ticks without an offset."""
    for name in which:
        axis = getattr(ax, f"{name}axis")
        axis.set_major_locator(_Spaced(steps=[1, 2, 2.5, 5, 10]))
        axis.get_major_formatter().set_useOffset(False)
        axis.get_major_formatter().set_powerlimits((-4, 9))
