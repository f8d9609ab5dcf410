"""The topographic wetness index: fill the hollows, share the flow downhill, and add it up."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve_triangular

from ppql._base.types import Array
from ppql._derived.relief import NEIGHBOURS, shifted

# Freeman's exponent, with which flow spreads evenly off a cone.
_CONVERGENCE = 1.1
_LEAST_SLOPE = 1e-3


def wetness(heights: Array, steps: Array, gradient: Array) -> Array:
    """ln(a / tan β), where a is the area that drains through each metre of contour."""
    (a, b), (c, d) = steps
    area = np.broadcast_to(np.abs(a * d - b * c), heights.shape)
    slope = np.hypot(*gradient)
    width = np.where(slope > 0, area / _stride(steps, gradient), np.sqrt(area))
    return np.log(drained_area(heights, steps, area) / width / np.maximum(slope, _LEAST_SLOPE))


def _stride(steps: Array, gradient: Array) -> Array:
    """How far downhill flow goes from pixel to pixel, on average, on a plane of this gradient."""
    direction = np.where(gradient.any(axis=0), gradient, 1.0)
    direction /= np.hypot(*direction)
    total = shares = np.zeros(())
    for i, j in NEIGHBOURS[:4]:
        step = steps[:, 0] * j + steps[:, 1] * i
        advance = np.abs((step * direction).sum(axis=0))
        share = _pull(advance, steps, i, j)
        total, shares = total + share * advance, shares + share
    return total / shares


def _pull(fall: Array, steps: Array, down: int, across: int) -> Array:
    """A neighbour's claim on the flow.

    In oblong pixels, as in degrees, the two nearest claim more, so that flow keeps its direction.
    """
    length = np.hypot(*(steps[:, 0] * across + steps[:, 1] * down))
    short, long = np.sort(np.hypot(*steps), axis=0)
    bonus = long / short + 2 * (long**2 - short**2) / (short * np.hypot(short, long))
    return np.where(length <= short, bonus, 1) * (fall / length) ** _CONVERGENCE


def drained_area(heights: Array, steps: Array, area: Array) -> Array:
    """Of each pixel and all that drain through it. Water leaves at edges and at nodata."""
    level = filled(heights)
    shares, to_outlet = _shares(level, steps)
    # From the top down, no pixel gives to an earlier one.
    order = np.lexsort((-to_outlet.ravel(), -level.ravel()))
    place: Array = np.empty(level.shape, np.int32)
    place.flat[order] = np.arange(level.size)
    takers = np.array([shifted(place, i, j, -1) for i, j in NEIGHBOURS])
    flows = (shares > 0) & (takers >= 0)
    givers = np.broadcast_to(place, takers.shape)[flows]
    matrix = sparse.csc_array((-shares[flows], (takers[flows], givers)), (level.size,) * 2)
    matrix += sparse.eye_array(level.size, format="csc")
    own = np.where(np.isnan(level), 0, area).ravel()[order]
    total = spsolve_triangular(matrix, own, overwrite_A=True, unit_diagonal=True)
    return np.where(np.isnan(level), np.nan, total[place])


def filled(heights: Array) -> Array:
    """Each hollow raised to where it spills.

    That is the highest pixel on the lowest way out, and those ways form a minimum spanning tree.
    """
    levels, rank = np.unique(heights, return_inverse=True)
    rank, outside = np.append(rank.ravel() + 1, 0), heights.size
    rim = np.flatnonzero(_is_rim(heights))
    first, second = np.hstack([_pairs(heights), [rim, np.full_like(rim, outside)]]).astype(np.int32)
    passes = np.maximum(rank[first], rank[second]).astype(float)
    tree = csgraph.minimum_spanning_tree(
        sparse.csr_array((passes, (first, second)), (outside + 1,) * 2)
    )
    onward = csgraph.breadth_first_order(tree, outside, directed=False)[1]
    onward[onward < 0] = outside
    while (onward != outside).any():
        rank, onward = np.maximum(rank, rank[onward]), onward[onward]
    return levels[rank[:-1] - 1].reshape(heights.shape)


def _is_rim(heights: Array) -> Array:
    gaps = [np.isnan(shifted(heights, i, j)) for i, j in NEIGHBOURS]
    return np.any(gaps, axis=0) & ~np.isnan(heights)


def _pairs(heights: Array, most: float = np.inf) -> Array:
    """Two rows: neighbouring pixels whose heights differ by no more than ``most``."""
    pairs = []
    for i, j in NEIGHBOURS[4:]:
        first = np.flatnonzero(np.abs(shifted(heights, i, j) - heights) <= most).astype(np.int32)
        pairs.append([first, first + i * heights.shape[1] + j])
    return np.hstack(pairs)


def _shares(level: Array, steps: Array) -> tuple[Array, Array]:
    """Each neighbour's share of a pixel's flow, and the way across a flat to its outlet."""
    drops = _drops(level)
    is_flat = ~(drops > 0).any(axis=0) & ~_is_rim(level) & ~np.isnan(level)
    to_outlet = _across_flats(level, is_flat)
    for drop, (i, j) in zip(drops, NEIGHBOURS, strict=True):
        nearer = np.where(shifted(level, i, j) == level, to_outlet - shifted(to_outlet, i, j), 0)
        fall = np.fmax(np.where(is_flat, nearer, drop), 0)
        drop[:] = _pull(fall, steps, i, j)
    total = drops.sum(axis=0)
    drops /= np.where(total > 0, total, 1)
    return drops, to_outlet


def _drops(level: Array) -> Array:
    """To each neighbour. Where the ground falls towards a gap, it is taken to go on falling."""
    drops = np.array([level - shifted(level, i, j) for i, j in NEIGHBOURS])
    gaps, at = np.isnan(drops), NEIGHBOURS.index
    for side in map(at, [(-1, 0), (0, -1), (0, 1), (1, 0)]):
        drops[side] = np.where(gaps[side], -drops[7 - side], drops[side])
    for i, j in (-1, -1), (-1, 1), (1, -1), (1, 1):
        sides, corner = [at((i, 0)), at((0, j))], at((i, j))
        is_outward = (gaps[sides] & (drops[sides] > 0)).any(axis=0) & gaps[corner]
        drops[corner] = np.where(is_outward, drops[sides].sum(axis=0), drops[corner])
    return drops


def _across_flats(level: Array, is_flat: Array) -> Array:
    """The distance, in pixels, to the nearest pixel of the same level from which water leaves."""
    if not is_flat.any():
        return np.zeros(level.shape)
    first, second = _pairs(level, 0)
    columns = level.shape[1]
    lengths = np.hypot(first // columns - second // columns, first % columns - second % columns)
    graph = sparse.csr_array((lengths, (first, second)), (level.size,) * 2)
    ways = csgraph.dijkstra(graph, False, np.flatnonzero(~is_flat), min_only=True)
    return ways.reshape(level.shape)
