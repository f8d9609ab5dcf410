"""Slope and convexity from each pixel's neighbours. Both are exact on a plane, up to any edge."""

import numpy as np

from ppql._base.types import Array

# Rows down and columns across. Opposite neighbours are at opposite ends.
NEIGHBOURS = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]


def shifted(image: Array, down: int, across: int, fill: float = np.nan) -> Array:
    """Each pixel's neighbour."""
    rows, columns = image.shape
    padded = np.pad(image, 1, constant_values=fill)
    return padded[1 + down : 1 + down + rows, 1 + across : 1 + across + columns]


def gradient(heights: Array, steps: Array) -> Array:
    """The rise eastward and northward, by Horn's method."""
    across, down = _rise(heights), _rise(heights.T).T
    (a, b), (c, d) = steps
    return np.array([d * across - c * down, a * down - b * across]) / (a * d - b * c)


def _rise(heights: Array) -> Array:
    """For each column: in three rows weighted 1, 2, 1, and one-sided beside a gap."""
    left, right = shifted(heights, 0, -1), shifted(heights, 0, 1)
    rise = (right - left) / 2
    for one_sided in right - heights, heights - left:
        rise = np.where(np.isnan(rise), one_sided, rise)
    mean = _mean([shifted(rise, -1, 0), rise, rise, shifted(rise, 1, 0)])
    return np.where(np.isnan(heights), np.nan, mean)


def convexity(heights: Array) -> Array:
    """The height above the eight neighbours' mean. One counts only if its opposite does."""
    middles = [(shifted(heights, i, j) + shifted(heights, -i, -j)) / 2 for i, j in NEIGHBOURS[:4]]
    around = _mean(middles)
    return heights - np.where(np.isnan(around), heights, around)


def _mean(images: list[Array]) -> Array:
    """Of those that have a value."""
    total = sum(np.nan_to_num(image) for image in images)
    count = np.sum([~np.isnan(image) for image in images], axis=0)
    return total / np.where(count, count, np.nan)
