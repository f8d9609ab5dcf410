"""Round ticks that keep clear of each other at any size."""

import math

from ppql._draw.plans import Colours

# A letter's width, in font sizes.
LETTER = 0.64
_MOST, _STEPS, _LINE = 7, (1, 2, 2.5, 5), 2.0


def round_ticks(low: float, high: float, room: float, is_along: bool) -> list[float]:
    """As many as fit in ``room`` font sizes, with labels that lie along the axis or across it.

    >>> round_ticks(0.3, 9.9, 20, True), round_ticks(747_380, 747_800, 10, True)
    ([2.0, 4.0, 6.0, 8.0], [747500.0, 747750.0])
    """
    low, high = sorted((float(low), float(high)))
    if not 1e-13 * max(abs(low), abs(high), 1e-280) < high - low < math.inf:
        return [low] if math.isfinite(low) else []
    power, ticks = math.floor(math.log10((high - low) / _MOST)), [low]
    for step in (step * 10.0**p for p in (power, power + 1, power + 2) for step in _STEPS):
        places = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        if not places:
            continue
        ticks = [float(f"{place * step:.15g}") for place in places]
        if len(ticks) <= _MOST:
            needed = LETTER * max(map(len, tick_labels(ticks))) + 1 if is_along else _LINE
            if len(ticks) == 1 or room * step / (high - low) >= needed:
                break
    return ticks


def tick_labels(ticks: list[float]) -> list[str]:
    """With like decimals, and an exponent only for the tiny or huge."""
    size = max(map(abs, ticks), default=0)
    if size and not 1e-4 <= size < 1e9:
        labels = [f"{tick:.10g}" for tick in ticks]
    else:
        digits = next((n for n in range(15) if all(round(t, n) == t for t in ticks)), 4)
        labels = [f"{tick + 0:.{digits}f}" for tick in ticks]
    return [label.replace("-", "\N{MINUS SIGN}") for label in labels]


def bar_ticks(colours: Colours, room: float) -> list[float]:
    """Those of a colour bar. The two sides of a ratio have scales of their own."""
    low, *centre, high = colours.anchors
    if not any(centre):
        return round_ticks(low, high, room, False)
    middle = centre[0]
    above = round_ticks(middle, high, room / 2, False)
    clear = [tick for tick in above if (tick - middle) / (high - middle) * room / 2 > 1.2]
    return [low, *[(low + middle) / 2] * (room > 4 * _LINE), middle, *clear]
