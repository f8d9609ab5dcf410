"""Work on a large matrix a block at a time, so that it is never copied whole."""

from collections.abc import Callable

import numpy as np

from ppql._base.types import Array

_AT_ONCE = 4_000_000


def blocks(count: int, size: int) -> list[slice]:
    """Runs of so many rows of one ``size``, each small enough to copy."""
    step = max(_AT_ONCE // size, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def by_rows(function: Callable[[Array], Array], matrix: Array) -> Array:
    """A function that acts on each row by itself."""
    if matrix.size <= _AT_ONCE:
        return function(matrix)
    return np.vstack([function(matrix[rows]) for rows in blocks(*matrix.shape)])


def products(first: Array, weight: Array, second: Array) -> Array:
    """``first`` diag(``weight``) ``second``ᵀ."""
    parts = blocks(len(weight), len(second))
    return np.sum([first[:, part] @ (second[:, part] * weight[part]).T for part in parts], axis=0)
