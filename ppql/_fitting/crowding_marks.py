"""Marks that are densities of neighbours which the user worked out, as told from their values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import spatial

from ppql._base.types import Array
from ppql._design.scheme import SchemeData

# A mark is a map if the nearest points differ in it by under this share of what others do.
_AS_MAP = 0.4
# The normal deviate at which a correlation is clear.
_CLEAR = 2.0


def is_crowding(numbers: pd.DataFrame, schemes: Sequence[SchemeData]) -> bool:
    """Whether a mark tells more of the nearest point's size than of a point's own.

    So does one that leaves each point out. A depth that is measured at the points tells of both
    alike, and a height mostly of a point's own. Any other mark may be the size.
    """
    if numbers.shape[1] < 2:
        return False
    xy = np.vstack([scheme.pattern.xy for scheme in schemes])
    plot = np.repeat(range(len(schemes)), [len(scheme.cell) for scheme in schemes])
    places = pd.DataFrame(np.c_[xy, 2.0 * np.ptp(xy) * plot]).drop_duplicates()
    ranks = numbers.groupby(plot).rank(pct=True).to_numpy()[places.index]
    ranks = (ranks - ranks.mean(axis=0)) / ranks.std(axis=0).clip(1e-9)
    nearest = ranks[spatial.KDTree(places).query(places, [min(2, len(places))])[1][:, 0]]
    gaps, pairs = ranks - nearest, len(ranks) / 2
    squares, across = gaps.T @ gaps / len(gaps), ranks.T @ nearest / len(gaps)
    is_map, spread = np.diag(squares) < 2 * _AS_MAP, np.diag(squares) ** 0.5
    is_unlike = np.abs(squares) * pairs**0.5 > _CLEAR * np.outer(spread, spread)
    follows_nearest = -np.sign(squares) * (across + across.T) / 2 * (2 * pairs) ** 0.5 > _CLEAR
    is_told = np.outer(is_map, ~is_map) | follows_nearest & ~np.eye(len(is_map), dtype=bool)
    return bool((is_unlike & is_told).any())


def is_by_species(numbers: pd.DataFrame, schemes: Sequence[SchemeData], species: Array) -> bool:
    """Whether some mark's ranks are far more alike for the nearest of one species than of two."""
    if numbers.empty:
        return False
    xy = np.vstack([scheme.pattern.xy for scheme in schemes])
    ranks, some = (
        numbers.groupby(species).rank(pct=True).to_numpy(),
        slice(0, None, 1 + len(xy) // 5000),
    )
    apart = np.c_[xy, 2.0 * np.ptp(xy) * species]
    same = spatial.KDTree(apart).query(apart[some], [2])[1][:, 0]
    near = spatial.KDTree(xy).query(xy[some], min(10, len(xy)))[1]
    is_other = species[near] != species[some, None]
    other = near[np.arange(len(near)), is_other.argmax(axis=1)]
    gaps = [(ranks[some] - ranks[one])[is_other.any(axis=1)] ** 2 for one in (same, other)]
    return bool((gaps[0].sum(axis=0) < _AS_MAP * gaps[1].sum(axis=0)).any())
