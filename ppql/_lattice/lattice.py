"""Where cells sit on a regular grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ppql._base.types import Array


@dataclass(frozen=True, eq=False)
class Lattice:
    """Some of the cells of a rectangle of ``shape`` = (rows, columns), by rising flat index."""

    shape: tuple[int, int]
    dx: float
    dy: float
    index: Array

    @property
    def size(self) -> int:
        return len(self.index)

    @property
    def is_full(self) -> bool:
        return self.size == self.shape[0] * self.shape[1]

    def scatter(self, values: Array) -> Array:
        """Images, zero off the cells, of values whose last axis runs over the cells."""
        stack = values.shape[:-1]
        if self.is_full:
            return values.reshape(*stack, *self.shape)
        padded = np.concatenate([values, np.zeros((*stack, 1), values.dtype)], axis=-1)
        return padded.take(self._source, axis=-1, mode="clip")

    @cached_property
    def _source(self) -> Array:
        """The cell at each place, or one past the last. Taking is far quicker than putting."""
        source = np.full(self.shape, self.size)
        source.flat[self.index] = np.arange(self.size)
        return source

    def gather(self, images: Array) -> Array:
        """The values at the cells."""
        flat = images.reshape(*images.shape[:-2], self.shape[0] * self.shape[1])
        return flat if self.is_full else flat.take(self.index, axis=-1, mode="clip")


class Spacing(Protocol):
    """What a lattice needs of a grid, which also has a place on the map."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def dx(self) -> float: ...
    @property
    def dy(self) -> float: ...


def lattice_of(grid: Spacing, cells: Array) -> Lattice:
    return Lattice(grid.shape, grid.dx, grid.dy, cells)
