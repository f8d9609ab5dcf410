"""The samples' variogram, to be drawn beside the model's. The fit does not use it."""

import numpy as np
from scipy.spatial import distance

from ppql._base.types import Array

_MOST_SAMPLES, _BINS = 2000, 15


def variogram(xy: Array, values: Array) -> Array:
    """Three rows, for bins up to half the span: mean distance, semivariance and pairs."""
    order = np.lexsort((values, *xy.T))
    rows = order[np.random.default_rng(0).permutation(len(xy))[:_MOST_SAMPLES]]
    apart, halves = distance.pdist(xy[rows]), distance.pdist(values[rows, None], "sqeuclidean") / 2
    # The first bins are the narrowest, since the map's detail rests on them.
    edges = np.quantile(apart, 0.98) * 0.6 * np.linspace(0, 1, _BINS + 1) ** 1.5
    pairs, *sums = (np.histogram(apart, edges, weights=w)[0] for w in (None, apart, halves))
    return np.array([*(total[pairs > 0] / pairs[pairs > 0] for total in sums), pairs[pairs > 0]])
