"""Where a costly test statistic reaches a level, in two or three evaluations.

The statistic is about in proportion to the distance from the estimate, which a general root
finder cannot use. It may also step, or fall again far out.
"""

from collections.abc import Callable

import numpy as np

# Near enough, in the statistic and as a share of the distance.
_CLOSE, _NARROW = 0.05, 0.04
_MOST_STEPS = 14
_LONGEST_STEP = 2.0


def crossing(
    z: Callable[[float], float], level: float, guess: float, known: tuple[float, float] | None
) -> float:
    """The distance at which z, which is 0 at 0, reaches the level; infinite if it never does.

    It is beyond a ``known`` (distance, z) if that z is below the level, and else short of it.
    """
    inside, outside = (0.0, 0.0), (np.inf, np.inf)
    if known is not None:
        inside, outside = (known, outside) if known[1] < level else (inside, known)
    distance = guess if inside[0] < guess < outside[0] else _next(inside, outside, level)
    for _ in range(_MOST_STEPS):
        found = distance, z(distance)
        inside, outside = (found, outside) if found[1] < level else (inside, found)
        distance = _next(inside, outside, level)
        if abs(found[1] - level) < _CLOSE or outside[0] - inside[0] < _NARROW * distance:
            return distance
    return distance if np.isfinite(outside[0]) else np.inf


def _next(inside: tuple[float, float], outside: tuple[float, float], level: float) -> float:
    (near, low), (far, high) = inside, outside
    if not np.isfinite(far):
        # The statistic mostly rises ever more slowly, so a step in proportion would fall short.
        return near * min((level / max(low, 1e-9)) ** 1.3, _LONGEST_STEP)
    return near + (far - near) * (level - low) / (high - low)
