"""The matrix C of one plot, as something to multiply by and to solve with.

A piece feels its cell's random intensity, plus the local gradient over the way to its own centroid.
That is P. What is left differs between the pieces of a cell as noise does, which is W. Without
either, pieces would share their patches exactly, and QL would take their contrast as all but sure.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from ppql._base.checks import MATRIX_ENTRIES, PAIRS
from ppql._base.notes import PpqlError
from ppql._base.types import Array
from ppql._engine.convolution import Convolution
from ppql._engine.kernel import cell_lags
from ppql._engine.lattice import Lattice, lag_distances, reach_of
from ppql._engine.preconditioners import (
    LONGEST_MATRIX,
    LowRank,
    Modes,
    Preconditioner,
    broadest_modes,
    cosine_spectrum,
    cosines_of_sum,
)
from ppql.pcf import Mixture, PairCorrelation
from ppql.pcf._base import ladder_of, mass_within
from ppql.pcf._choice import PairFunction

# The ε of the taper distance in the weights of WCL.
_WCL_TAPER = 0.01
_BLOCK = 1_000_000
# Cells on each side of one, over which an edge is taken to run straight.
_ALONG_EDGE = 2

# A matrix, as a function that multiplies each row by it.
Operator = Callable[[Array], Array]


def narrow_order(lattice: Lattice) -> Array:
    """Each cell's place when cells are counted across the shorter side, which narrows the band."""
    rows, columns = lattice.shape
    if columns <= rows:
        return np.arange(lattice.size)
    row, column = np.divmod(lattice.index, columns)
    return np.argsort(np.lexsort((row, column)))


class Band:
    """The lower band of a symmetric matrix over cells, filled entry by entry."""

    def __init__(self, index: Array, width: int) -> None:
        MATRIX_ENTRIES.check(
            len(index) * (width + 1),
            "The tapered matrix",
            "Drop taper= to use the exact solver, which needs no matrix, or raise cell_size.",
        )
        self._place = index
        self._entries = np.zeros((min(width, len(index) - 1) + 1, len(index)), order="F")

    def set(self, first: Array, second: Array, values: Array) -> None:
        """Set the entries between pairs of cells, given in either order."""
        i, j = self._place[first], self._place[second]
        self._entries[np.abs(i - j), np.minimum(i, j)] = values

    def factor(self, diagonal: float) -> Operator:
        """Add to the diagonal and factor, in place. Gives the exact solve."""
        self._entries[0] += diagonal
        try:
            lower = linalg.cholesky_banded(
                self._entries, overwrite_ab=True, lower=True, check_finite=False
            )
        except linalg.LinAlgError:
            raise PpqlError(
                "Tapering made the covariance matrix indefinite. Use a smaller taper, such as a "
                "tenth of this one, or drop taper= to use the exact solver."
            ) from None

        def solve(targets: Array) -> Array:
            ordered = np.empty_like(targets)
            ordered[:, self._place] = targets
            solution = linalg.cho_solve_banded((lower, True), ordered.T, check_finite=False)
            return solution.T[:, self._place]

        return solve


class Correlation(Protocol):
    """C over the cells of one plot. Vectors are rows."""

    lattice: Lattice
    size: int

    def apply(self, values: Array) -> Array:
        """C times each row."""

    def local_mass(self, taper: float | None) -> Array | float:
        """The integral of c within the taper distance of each cell."""

    def preconditioner(self, mean: Array, dispersion: float, is_uneven: bool) -> Operator:
        """About the inverse of dispersion·I + G, where Gᵢⱼ = √(μᵢμⱼ) Cᵢⱼ."""

    def tapered_inverse(self, mean: Array, dispersion: float, taper: float) -> Operator:
        """That of dispersion·I + G, with G cut at the taper distance."""


class Stationary(Convolution):
    """A C that depends on the lag alone, applied by convolution and never formed."""

    def __init__(self, pcf: PairCorrelation, lattice: Lattice, cell_pcf: str) -> None:
        if not (type(pcf) is Mixture or _is_finite(pcf)):
            raise PpqlError(f"{pcf} is not finite at every distance. Check its parameters.")
        super().__init__(pcf, lattice, cell_pcf)
        self.size = lattice.size

    @cached_property
    def cosines(self) -> Array:
        if not self._parts:
            return cosine_spectrum(self.lattice, self.kernel)
        return cosines_of_sum(self._parts, self.lattice, self._cell_pcf)

    @cached_property
    def _modes(self) -> Modes:
        reach = self.lattice.shape[0] - 1, self.lattice.shape[1] - 1
        lags = cell_lags(self.pcf, self.lattice, reach, self._cell_pcf)
        return broadest_modes(self.lattice, lags)

    def local_mass(self, taper: float | None) -> float:
        distance = self.pcf.taper_distance(taper or _WCL_TAPER)
        return float(mass_within(self.pcf, np.array([distance]))[0])

    @cached_property
    def within(self) -> tuple[float, float]:
        """The variance of half a cell about the whole, and that of its guess from neighbours.

        Each is the mean over both ways of halving. An edge halves the neighbours too, so their
        covariances with this cell are added.
        """
        lattice, reach = self.lattice, (_ALONG_EDGE, _ALONG_EDGE)
        halved = replace(lattice, dx=lattice.dx / 2), replace(lattice, dy=lattice.dy / 2)
        whole, narrow, flat = (
            cell_lags(self.pcf, cells, reach, "average").even for cells in (lattice, *halved)
        )
        along = np.minimum(np.arange(_ALONG_EDGE + 1), 1) + 1
        whole = along @ (whole + whole.T) / 2
        half = along @ (narrow[:, 0] + flat[0]) / 2
        # A half lies a quarter of a cell off centre, and the neighbours are two cells apart.
        return max(float(half - whole[0]), 0.0), float(2 * (whole[0] - whole[2])) / 8**2

    def preconditioner(self, mean: Array, dispersion: float, is_uneven: bool) -> Operator:
        if is_uneven and max(self.lattice.shape) <= LONGEST_MATRIX:
            return LowRank(self.lattice, self._modes, mean, dispersion)
        return Preconditioner(self.lattice, self.cosines, mean, dispersion)

    def tapered_inverse(self, mean: Array, dispersion: float, taper: float) -> Operator:
        lattice, root, distance = self.lattice, np.sqrt(mean), self.pcf.taper_distance(taper)
        rows, columns = lattice.shape
        down, across = reach = reach_of(lattice, distance)
        width = down * columns + across if columns <= rows else across * rows + down
        band = Band(narrow_order(lattice), width)
        kernel = cell_lags(self.pcf, lattice, reach, self._cell_pcf).even
        within = lag_distances(reach, lattice.dx, lattice.dy) <= distance
        number = np.pad(lattice.scatter(np.arange(1, lattice.size + 1)), ((0, down), (across,) * 2))
        row, column = np.divmod(lattice.index, columns)
        for i, j in np.argwhere(within):
            for shift in {j, -j} if i else {j}:
                partner = number[row + i, column + across + shift]
                first = np.flatnonzero(partner)
                second = partner[first] - 1
                band.set(first, second, kernel[i, j] * root[first] * root[second])
        return band.factor(dispersion)


def _is_finite(pcf: PairCorrelation) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isfinite(pcf.excess(np.append(0, ladder_of(pcf)[::8]))).all())


class Nonstationary:
    """A C from a user's g(u, v) between cell centres, computed afresh in blocks."""

    def __init__(self, pcf: PairFunction, lattice: Lattice, centres: Array, area: Array) -> None:
        PAIRS.check(lattice.size**2, "A g(u, v) between all cells", "Raise cell_size.")
        self._pcf, self.lattice, self._centres, self._area = pcf, lattice, centres, area
        self.size = lattice.size

    def apply(self, values: Array) -> Array:
        return np.hstack([values @ block.T for _, block in self._blocks(None)])

    def local_mass(self, taper: float | None) -> Array:
        blocks = self._blocks(taper or _WCL_TAPER)
        return np.concatenate([block @ self._area for _, block in blocks])

    @cached_property
    def within(self) -> tuple[Array, Array]:
        """As in `Stationary`, from c between points that stand for halves and neighbours."""

        def half_variance(reach: float) -> Array:
            steps, middle = reach * np.diag([self.lattice.dx, self.lattice.dy]), self._centres
            apart = [self._excess(middle - step, middle + step) for step in steps]
            return np.maximum(self._excess(middle, middle) - np.mean(apart, axis=0), 0)

        return half_variance(0.25) / 2, half_variance(1) / 32

    def preconditioner(self, mean: Array, dispersion: float, is_uneven: bool) -> Operator:
        raise PpqlError(
            "Quasi-likelihood with a function g(u, v) needs the tapered solver. Add taper=0.01."
        )

    def tapered_inverse(self, mean: Array, dispersion: float, taper: float) -> Operator:
        index, root = narrow_order(self.lattice), np.sqrt(mean)
        gaps = (np.abs(index[i] - index[j]).max(initial=0) for i, j, _ in self._entries(taper))
        band = Band(index, int(max(gaps)))
        for first, second, values in self._entries(taper):
            band.set(first, second, values * root[first] * root[second])
        return band.factor(dispersion)

    def _entries(self, taper: float) -> Iterator[tuple[Array, Array, Array]]:
        for rows, block in self._blocks(taper):
            i, j = np.nonzero(block)
            yield rows[i], j, block[i, j]

    def _blocks(self, taper: float | None) -> Iterator[tuple[Array, Array]]:
        centres, size = self._centres, self.lattice.size
        spread = np.sqrt(np.abs(self._excess(centres, centres)))
        for rows in np.array_split(np.arange(size), min(size, 1 + size**2 // _BLOCK)):
            pairs = np.repeat(centres[rows], size, axis=0), np.tile(centres, (len(rows), 1))
            block = self._excess(*pairs).reshape(len(rows), size)
            if taper is not None:
                block[np.abs(block) < taper * np.outer(spread[rows], spread)] = 0
            yield rows, block

    def _excess(self, u: Array, v: Array) -> Array:
        remedy = "It must take two arrays of shape (n, 2) and give one finite number for each row."
        try:
            g = np.asarray(self._pcf(u, v), dtype=float)
        except TypeError as error:
            raise PpqlError(f"The function g(u, v) failed: {error}. {remedy}") from error
        if g.shape != (len(u),) or not np.isfinite(g).all():
            raise PpqlError(f"The function g(u, v) gave an unusable result. {remedy}")
        return g - 1


class _Sparse:
    """A matrix with a row for each piece and a column for each cell. It keeps rows' precision."""

    def __init__(self, entries: Array, columns: Array, starts: Array, cells: int) -> None:
        layout = columns.astype(np.int32), starts.astype(np.int32)
        self._matrices = {
            size: sparse.csr_array((typed, *layout), (len(starts) - 1, cells))
            for size, typed in ((4, entries.astype(np.float32)), (8, entries))
        }

    def to_pieces(self, values: Array) -> Array:
        return _times(self._matrices[values.itemsize], values)

    def to_cells(self, values: Array) -> Array:
        return _times(self._matrices[values.itemsize].T, values)


def _times(matrix: sparse.sparray, values: Array) -> Array:
    result = np.empty((len(values), matrix.shape[0]), values.dtype)
    for out, row in zip(result, values, strict=True):
        out[:] = matrix @ row
    return result


class Layout:
    """From each piece's cell, its share of a full cell, and its centroid's offset.

    The offsets are in rows and columns, and their mean by area is zero in each cell.
    """

    def __init__(self, lattice: Lattice, place: Array, share: Array, offsets: Array) -> None:
        self.place, self.share, self.filled = place, share, np.bincount(place, share)
        self.is_cut = np.bincount(place) > 1
        self.sums = _Sparse(np.ones(len(place)), place, np.arange(len(place) + 1), lattice.size)
        cut = np.flatnonzero(self.is_cut[place])
        starts = np.append(0, np.cumsum(1 + 4 * self.is_cut[place]))
        entries, columns = np.ones(starts[-1]), np.repeat(place, np.diff(starts))
        for slot, (weight, cell) in enumerate(_gradients(lattice, place[cut], offsets[:, cut]), 1):
            entries[starts[cut] + slot], columns[starts[cut] + slot] = weight, cell
        self.spread = _Sparse(entries, columns, starts, lattice.size)


def _gradients(lattice: Lattice, cells: Array, offsets: Array) -> Iterator[tuple[Array, Array]]:
    """The weight on each neighbour in turn. The cell itself stands in for one that is missing."""
    numbers = np.pad(lattice.scatter(np.arange(1, lattice.size + 1)), 1).ravel() - 1
    middle = np.flatnonzero(numbers >= 0)[cells]
    for offset, step in zip(offsets, (lattice.shape[1] + 2, 1), strict=True):
        ahead, behind = numbers[middle + step], numbers[middle - step]
        slope = np.where((ahead >= 0) & (behind >= 0), offset / 2, offset)
        yield slope, np.where(ahead >= 0, ahead, cells)
        yield -slope, np.where(behind >= 0, behind, cells)


class InPieces:
    """Vectors are rows over the pieces. A cell that is not cut keeps its entries of C."""

    def __init__(self, cells: Stationary | Nonstationary, layout: Layout) -> None:
        self.cells, self.lattice, self.size = cells, cells.lattice, len(layout.place)
        self._layout = layout
        self.to_cells, self.to_pieces = layout.spread.to_cells, layout.spread.to_pieces

    @cached_property
    def _noise(self) -> dict[int, tuple[Array, Array]]:
        """W's diagonal, and what it takes from each pair of a cell's pieces, in both precisions."""
        layout, (whole, by_gradient) = self._layout, self.cells.within
        rest = np.maximum(whole - by_gradient, 0) * layout.is_cut
        alone, shared = rest[layout.place] / layout.share, rest / layout.filled
        return {size: (alone.astype(f"f{size}"), shared.astype(f"f{size}")) for size in (4, 8)}

    def apply(self, values: Array) -> Array:
        sums, (alone, shared) = self._layout.sums, self._noise[values.itemsize]
        result = self.to_pieces(self.cells.apply(self.to_cells(values)))
        result += alone * values
        result -= (shared * sums.to_cells(values)).take(self._layout.place, axis=1)
        return result

    def local_mass(self, taper: float | None) -> Array | float:
        return np.broadcast_to(self.cells.local_mass(taper), self.lattice.size)[self._layout.place]

    def preconditioner(self, mean: Array, dispersion: float, is_uneven: bool) -> Operator:
        between = partial(self.cells.preconditioner, is_uneven=is_uneven)
        return self._lifted(between, mean, dispersion)

    def tapered_inverse(self, mean: Array, dispersion: float, taper: float) -> Operator:
        return self._lifted(partial(self.cells.tapered_inverse, taper=taper), mean, dispersion)

    def _lifted(
        self, make: Callable[[Array, float], Operator], mean: Array, dispersion: float
    ) -> Operator:
        """One between the cells for their totals, and a division for what differs within them."""
        layout, place, mean = self._layout, self._layout.place, np.maximum(mean, 1e-300)
        within = (self.cells.within[0] * layout.is_cut)[place]
        damping = 1 / (dispersion + within * mean / layout.share)
        # By Woodbury's identity a cell acts as a whole one whose mean is its pieces' damped one.
        damped = np.bincount(place, mean * damping)
        even = np.bincount(place, layout.share * damping) / layout.filled
        between = make(damped / even, dispersion)
        parts = np.sqrt(mean / damped[place] / even[place]) * damping, damping, even
        held = {size: [part.astype(f"f{size}") for part in parts] for size in (4, 8)}

        def inverse(values: Array) -> Array:
            axes, alone, shared = held[values.itemsize]
            sums = layout.sums.to_cells(axes * values)
            result = (between(sums) - shared * sums).take(place, axis=1)
            result *= axes
            result += alone * values
            return result

        return inverse
