"""The tail of a weighted sum of squared normal deviates."""

import numpy as np
from scipy import optimize, special

from ppql._base.types import Array


def tail(statistic: float, shares: Array) -> float:
    """P(Σ shares·Z² > statistic), by Barndorff-Nielsen's saddlepoint formula if shares differ.

    That is within a few percent of the p-value, however small.
    """
    if np.ptp(shares) == 0 or not 1e-9 < statistic < np.inf:
        return float(special.chdtrc(len(shares), statistic / shares.max()))

    def slope(t: float) -> float:
        return (shares / (1 - 2 * t * shares)).sum() - statistic

    highest = 0.5 / shares.max() - 0.25 / max(statistic, shares.max())
    t = optimize.brentq(slope, -len(shares) / statistic, highest, xtol=1e-14)
    spread = np.sqrt(2 * ((shares / (1 - 2 * t * shares)) ** 2).sum())
    if abs(t * spread) < 1e-3:
        return float(special.ndtr(-t * spread - 8 * (shares**3).sum() / (6 * spread**3)))
    root = np.sign(t) * np.sqrt(2 * t * statistic + np.log1p(-2 * t * shares).sum())
    return float(special.ndtr(-root - np.log(t * spread / root) / root))
