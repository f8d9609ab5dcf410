"""A north-up grid of equal cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from affine import Affine

from ppql._base.types import Array, Bounds


@dataclass(frozen=True)
class Grid:
    """Rows run from north to south. A cell holds its western and southern edges."""

    left: float
    top: float
    dx: float
    dy: float
    rows: int
    columns: int

    @classmethod
    def covering(cls, bounds: Bounds, corner: tuple[float, float], dx: float, dy: float) -> "Grid":
        """The smallest grid over the bounds whose lines, extended, pass through ``corner``."""
        noise = rounding(bounds)
        (x, y), (minx, miny, maxx, maxy) = corner, bounds
        west, south = np.floor((minx + noise - x) / dx), np.floor((miny + noise - y) / dy)
        east, north = np.ceil((maxx - noise - x) / dx), np.ceil((maxy - noise - y) / dy)
        rows, columns = max(1, int(north - south)), max(1, int(east - west))
        return cls(float(x + west * dx), float(y + north * dy), float(dx), float(dy), rows, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def bounds(self) -> Bounds:
        right, bottom = self.left + self.columns * self.dx, self.top - self.rows * self.dy
        return self.left, bottom, right, self.top

    @property
    def transform(self) -> Affine:
        return Affine(self.dx, 0, self.left, 0, -self.dy, self.top)

    def to_cells(self, xy: Array) -> tuple[Array, Array]:
        """Fractional columns and rows."""
        return (xy[:, 0] - self.left) / self.dx, (self.top - xy[:, 1]) / self.dy

    def to_map(self, column: Array, row: Array) -> Array:
        return np.column_stack([self.left + column * self.dx, self.top - row * self.dy])

    def centres(self, index: Array | None = None) -> Array:
        """Those of some cells, or of all."""
        if index is None:
            x = self.left + (np.arange(self.columns) + 0.5) * self.dx
            y = self.top - (np.arange(self.rows) + 0.5) * self.dy
            return (x + 1j * y[:, None]).view(float).reshape(-1, 2)
        row, column = np.divmod(index, self.columns)
        return self.to_map(column + 0.5, row + 0.5)

    def image(self, index: Array, values: Array, fill: float = np.nan) -> Array:
        image = np.full(self.size, fill, dtype=float)
        image[index] = values
        return image.reshape(self.shape)

    def refined(self, down: int, across: int) -> "Grid":
        """The same rectangle with each cell split."""
        dx, dy = self.dx / across, self.dy / down
        return Grid(self.left, self.top, dx, dy, self.rows * down, self.columns * across)

    def blocks(self, side: int) -> Iterator[tuple[int, int, "Grid"]]:
        """Square parts, each with its first row and column."""
        for row in range(0, self.rows, side):
            for column in range(0, self.columns, side):
                corner = self.left + column * self.dx, self.top - row * self.dy
                shape = min(side, self.rows - row), min(side, self.columns - column)
                yield row, column, Grid(*corner, self.dx, self.dy, *shape)


# A point on an edge is moved by the first of these that keeps it in the window, so that an area
# holds its western and southern edges. No drawn edge is likely to run along them.
NUDGES = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1)]) * (2, np.sqrt(5) - 1)


def rounding(bounds: Bounds) -> float:
    """The distance below which coordinates differ only by rounding or reprojection."""
    size = min(bounds[2] - bounds[0], bounds[3] - bounds[1])
    return float(5e-11 * size + 8 * np.spacing(max(map(abs, bounds))))
