"""The slopes under a latent field, with a normal prior whose variance the data choose."""

from typing import NamedTuple

import numpy as np

from ppql._base.types import Array

# The prior variances that are tried, for a slope on a covariate of unit variance.
_VARIANCES = np.geomspace(0.04, 400, 81)


class Slopes(NamedTuple):
    """The level and then the slopes; the ``gradient`` of log μ in them, and any smooths' ridge."""

    values: Array
    gradient: Array
    ridge: Array


def prior_precision(slopes: Slopes, score: Array, information: Array) -> Array:
    """That under which the data are likeliest, where a wider prior needs more evidence."""
    held = information + slopes.ridge
    pull = score + information @ slopes.values
    # The level is free, so it takes what it can of both.
    taken = held[1:, 0] / held[0, 0]
    sizes, axes = np.linalg.eigh(held[1:, 1:] - np.outer(taken, held[0, 1:]))
    along, spread = (pull[1:] - taken * pull[0]) @ axes, 1 + np.outer(_VARIANCES, sizes.clip(0))
    deviance = (np.log(spread) - _VARIANCES[:, None] * along**2 / spread).sum(axis=1)
    variance = _VARIANCES[(deviance + 2 * np.log(_VARIANCES)).argmin()]
    return slopes.ridge + np.diag(np.append(0, np.full(len(sizes), 1 / variance)))
