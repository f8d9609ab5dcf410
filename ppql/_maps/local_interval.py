"""The interval of a local intensity, or of its sum over a region.

Patches may be log-normal, or be clusters with bare ground between them. One pattern hardly tells
which, so the upper end is the higher of a log-normal's and a gamma variable's, and the lower end
allows for bare ground.
"""

import numpy as np
from scipy import special

from ppql._base.normal import deviate
from ppql._base.types import Array

# Standard deviations of a log intensity, between which the ends are interpolated.
_SPREADS = np.linspace(0, 6, 601)


def barren_excess(excess: Array, cluster: Array) -> Array:
    """The relative variance of a gamma variable whose lower tail is that of a cluster process.

    Among Thomas clusters that is twice the true one. It is more in a void, and less in a patch. A
    sum over many clusters is all but normal, and needs no more than its own.
    """
    return excess * (1 + np.minimum(2 * np.sqrt(excess), 1) / np.maximum(cluster, 1e-9))


def margins(variance: Array, cluster: Array, error: Array, alpha: float) -> Array:
    """The ends over the mean. The log has a ``variance`` from the patches, and ``error`` from β."""
    spreads, level = _SPREADS[1:], deviate(alpha)
    shape = 1 / np.expm1(spreads**2)
    lower = special.gammaincinv(shape, alpha / 2) / shape
    upper = special.gammainccinv(shape, alpha / 2) / shape
    upper = np.maximum.accumulate(np.maximum(upper, np.exp(level * spreads - spreads**2 / 2)))
    table = np.pad(np.abs(np.log([np.maximum(lower, 1e-30), upper])), [(0, 0), (1, 0)])
    variances = np.log1p(barren_excess(np.expm1(variance), cluster)), variance
    below, above = (
        np.sqrt(np.interp(np.sqrt(own), _SPREADS, ends) ** 2 + level**2 * error)
        for own, ends in zip(variances, table, strict=True)
    )
    return np.exp([-np.minimum(below, 300), np.minimum(above, 300)])
