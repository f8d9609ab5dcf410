"""Matrices along one axis of a stack of images, in blocks so that their zeros cost nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ppql._base.types import Array

# A band is taken about this many columns at a time.
BLOCK = 24


class Block(NamedTuple):
    """A part of a matrix that is zero above and below it."""

    rows: slice
    columns: slice
    entries: Array


Factor = Sequence[Block]


def band(kernel: Array, size: int) -> Factor:
    """The matrix that convolves a line of this size with a kernel, which is centred on lag zero."""
    reach, blocks = len(kernel) // 2, []
    column = np.concatenate([kernel[::-1], np.zeros(BLOCK - 1, kernel.dtype)])
    entries = linalg.toeplitz(column, np.zeros(BLOCK, kernel.dtype))
    for start in range(0, size, BLOCK):
        stop = min(start + BLOCK, size)
        top, bottom = max(start - reach, 0), min(stop + reach, size)
        block = entries[top - start + reach : bottom - start + reach, : stop - start]
        blocks.append(Block(slice(top, bottom), slice(start, stop), block))
    return blocks


def down(factor: Factor, images: Array) -> Array:
    """Each column of each image, times the matrix."""
    product = np.empty((len(images), factor[-1].columns.stop, images.shape[2]), images.dtype)
    for rows, columns, entries in factor:
        np.matmul(entries.T, images[:, rows], out=product[:, columns])
    return product


def across(factor: Factor, images: Array) -> Array:
    """Each row of each image, times the matrix."""
    lines = images.reshape(-1, images.shape[2])
    result = np.empty((len(lines), factor[-1].columns.stop), images.dtype)
    for rows, columns, entries in factor:
        np.matmul(lines[:, rows], entries, out=result[:, columns])
    return result.reshape(*images.shape[:2], result.shape[1])
