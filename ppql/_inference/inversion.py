"""Where a costly test statistic reaches a level, in about two evaluations.

The statistic is about in proportion to the distance from the estimate, which a general root
finder cannot use. It may also step, or fall again far out.
"""

from collections.abc import Callable

import numpy as np

# A distance, and the statistic there.
Point = tuple[float, float]

# Near enough, in the statistic and as a share of the distance.
_CLOSE, _NARROW = 0.05, 0.04
# A secant errs with the product of its steps from its two points, as shares of the distance.
_PRODUCT = 0.016
_MOST_STEPS = 14
_LONGEST_STEP = 2.0


def crossings(
    z: Callable[[int], Callable[[float], float]], level: float, margin: float, known: Point
) -> tuple[float, float]:
    """The crossing on the side of the ``known`` point, where z is ``z(1)``, and that on the other.

    Wald's ``margin`` is often off by a like factor all along, so each finding improves the guess.
    """
    distance, found = known
    ratio = np.clip(distance * level / max(found * margin, 1e-300), 0.5, 2)
    # Very near the estimate, or far beyond the end, a point says little of the slope.
    trust = min(distance / (0.4 * margin), 1, 2 * margin / max(distance, 1e-300))
    near = crossing(z(1), level, margin * ratio**trust, known)
    return near, crossing(z(-1), level, margin * np.clip(near / margin, 0.4, 2.5) ** 0.7, None)


def crossing(z: Callable[[float], float], level: float, guess: float, known: Point | None) -> float:
    """The distance at which z, which is 0 at 0, reaches the level; infinite if it never does.

    It is beyond a ``known`` point if z is below the level there, and else short of it.
    """
    seen = [(0.0, 0.0), known] if known else [(0.0, 0.0)]
    inside, outside = _bracket(seen, level)
    distance = guess if inside[0] < guess < outside[0] else _next(seen, level)[0]
    for _ in range(_MOST_STEPS):
        seen.append((distance, z(distance)))
        (distance, is_trusted), (inside, outside) = _next(seen, level), _bracket(seen, level)
        is_close = abs(seen[-1][1] - level) < _CLOSE
        if is_trusted or is_close or outside[0] - inside[0] < _NARROW * distance:
            return distance
    return distance if np.isfinite(outside[0]) else np.inf


def _bracket(seen: list[Point], level: float) -> tuple[Point, Point]:
    outside = min((point for point in seen if not point[1] < level), default=(np.inf, np.inf))
    return max(point for point in seen if point[1] < level), outside


def _next(seen: list[Point], level: float) -> tuple[float, bool]:
    """The secant through the two best points, if it keeps to the bracket; and if it will do."""
    (near, low), (far, high) = _bracket(seen, level)
    (a, at_a), (b, at_b) = sorted(seen, key=lambda point: abs(point[1] - level))[:2]
    if (b - a) * (at_b - at_a) > 0:
        secant = a + (level - at_a) * (b - a) / (at_b - at_a)
        if near < secant < (far if np.isfinite(far) else near * _LONGEST_STEP):
            return secant, abs((secant - a) * (secant - b)) < _PRODUCT * secant**2
    if not np.isfinite(far):
        # The statistic mostly rises ever more slowly, so a step in proportion would fall short.
        return near * min((level / max(low, 1e-9)) ** 1.3, _LONGEST_STEP), False
    return near + (far - near) * (level - low) / (high - low), False
