"""The covariance of the counts in all cells of all plots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppql._base.types import Array
from ppql._lattice.conjugate import MOST_ITERATIONS, Solved
from ppql._lattice.correlation import Correlation, Solver


@dataclass(frozen=True, eq=False)
class CountCovariance:
    """V = dispersion·M + M C M, with one block of C for each plot. Vectors are rows.

    The dispersion is above one only where locations repeat.
    """

    blocks: Sequence[Correlation]
    dispersion: float = 1.0

    def split(self, values: Array) -> list[Array]:
        """Each plot's part of the last axis."""
        sizes = [block.lattice.size for block in self.blocks]
        return np.split(values, np.cumsum(sizes[:-1]), axis=-1) if len(sizes) > 1 else [values]

    def correlate(self, values: Array) -> Array:
        """C times each row."""
        parts = zip(self.blocks, self.split(values), strict=True)
        return _join([block.apply(part) for block, part in parts])

    def apply(self, mean: Array, values: Array) -> Array:
        """V times each row."""
        return mean * (self.dispersion * values + self.correlate(mean * values))

    def local_mass(self, taper: float | None) -> Array:
        """The integral of c within the taper distance of each cell."""
        return _join([np.broadcast_to(b.local_mass(taper), b.lattice.size) for b in self.blocks])

    def solver(self, mean: Array, taper: float | None = None) -> Solver:
        """Solves with M^−½ V M^−½."""
        parts = zip(self.blocks, self.split(mean), strict=True)
        solvers = [block.solver(part, self.dispersion, taper) for block, part in parts]

        def solve(
            targets: Array,
            tolerance: float,
            start: Array | None = None,
            most: int = MOST_ITERATIONS,
        ) -> Solved:
            starts = [None] * len(solvers) if start is None else self.split(start)
            jobs = zip(solvers, self.split(targets), starts, strict=True)
            solved = (solver(part, tolerance, guess, most) for solver, part, guess in jobs)
            solutions, residuals, met = zip(*solved, strict=True)
            return Solved(_join(solutions), _join(residuals), all(met))

        return solve


def _join(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
