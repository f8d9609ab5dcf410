"""Which pieces make up each cell."""

from dataclasses import dataclass, field

import numpy as np

from ppql._base.types import Array


@dataclass(frozen=True, eq=False)
class Grouping:
    """``place`` is each piece's cell among ``cells``, and ``share`` its part of that cell's area.

    Values run along the last axis. Where no cell is cut, they are handed back as they are.
    """

    cells: Array
    place: Array | slice = field(default_factory=lambda: slice(None))
    share: Array | float = 1.0
    starts: Array | None = None

    @classmethod
    def of(cls, cells: Array, area: Array) -> "Grouping":
        """From each piece's flat index, in rising order."""
        is_first = np.diff(cells, prepend=-1) > 0
        if is_first.all():
            return cls(cells)
        starts, place = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        return cls(cells[starts], place, area / np.add.reduceat(area, starts)[place], starts)

    @property
    def is_cut(self) -> bool:
        return self.starts is not None

    def total(self, values: Array) -> Array:
        if self.starts is None:
            return values
        rows = [np.bincount(np.asarray(self.place), row) for row in np.atleast_2d(values)]
        totals = np.reshape(rows, (*values.shape[:-1], len(self.cells)))
        return totals.astype(int) if values.dtype.kind in "bi" else totals

    def mean(self, values: Array) -> Array:
        """By area."""
        return self.total(values * self.share) if self.is_cut else values

    def evened(self, values: Array) -> Array:
        """Each piece with its cell's mean."""
        return self.mean(values)[..., self.place]

    def known_mean(self, values: Array) -> Array:
        """That of the pieces that have a value."""
        if not self.is_cut:
            return values
        is_known = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return self.mean(np.where(is_known, values, 0)) / self.mean(is_known)

    def known_total(self, values: Array) -> Array:
        """That of the pieces that have a value, or NaN if none has."""
        is_known = ~np.isnan(values)
        return np.where(self.total(is_known), self.total(np.where(is_known, values, 0)), np.nan)

    def most(self, values: Array) -> Array:
        return values if self.starts is None else np.fmax.reduceat(values, self.starts, axis=-1)

    def largest(self) -> Array:
        """Each cell's largest piece."""
        if self.starts is None:
            return np.arange(len(self.cells))
        best = np.flatnonzero(self.share == self.most(np.asarray(self.share))[self.place])
        return best[np.searchsorted(best, self.starts)]

    def is_shared(self) -> Array:
        """Whether each piece has others in its cell."""
        if self.starts is None:
            return np.zeros(len(self.cells), bool)
        return (np.bincount(np.asarray(self.place)) > 1)[self.place]
