"""Images of one lattice at cells of 1, 2, 4 and more times its own, each with a margin.

The margin is the same in cells at every level, so the coarse levels reach far beyond the lattice.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ppql._base.types import Array

MARGIN = 8


def depth(shape: tuple[int, int]) -> int:
    """The levels up to that at which one cell holds the lattice."""
    return 1 + int(np.ceil(np.log2(max(shape))))


def inner(images: Array) -> Array:
    """Without the margin."""
    return images[..., MARGIN:-MARGIN, MARGIN:-MARGIN]


def coarser(image: Array) -> Array:
    """The sums at the next level."""
    padded = np.pad(image, [(MARGIN, MARGIN + size % 2) for size in image.shape])
    rows = padded[::2] + padded[1::2]
    return rows[:, ::2] + rows[:, 1::2]


def finer(image: Array, shape: tuple[int, ...]) -> Array:
    """The values at the level before, which has this shape, by bilinear interpolation."""
    for axis, size in enumerate(shape):
        doubled = np.repeat(image, 2, axis).swapaxes(0, axis)[MARGIN - 1 : MARGIN + size + 1]
        image = ((doubled[:-2] + doubled[2:] + 2 * doubled[1:-1]) / 4).swapaxes(0, axis)
    return image


def sample(
    images: Callable[[int], Array], shape: tuple[int, int], row: Array, column: Array, far: Array
) -> Array:
    """At fractional rows and columns, from the finest level that reaches each; or else ``far``.

    A level's ``images`` are stacked along the first axis, and are asked for only if needed.
    """
    found = np.repeat(far[:, None], len(row), axis=1)
    beyond = np.maximum(np.maximum(-row, row - shape[0]), np.maximum(-column, column - shape[1]))
    with np.errstate(invalid="ignore"):
        levels = np.ceil(np.log2(np.maximum(beyond / (MARGIN - 1), 1)))
    for level in range(depth(shape)):
        if (is_own := levels == level).any():
            where = np.array([row[is_own], column[is_own]]) / 2**level + MARGIN - 0.5
            for values, image in zip(found, images(level), strict=True):
                values[is_own] = ndimage.map_coordinates(image, where.round(9), order=1)
    return found
