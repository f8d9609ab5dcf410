"""c between two cells, or from any location to a cell: at their centres, or averaged over them."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special

from ppql._base.checks import PAIRS
from ppql._base.types import Array
from ppql._engine.lattice import Lags, Lattice, lag_distances, reach_of
from ppql.pcf import Gaussian, Mixture, PairCorrelation, Poisson, Thomas
from ppql.pcf._mixture import Component, axes_of, component_at, excess_at, has_direction

# Lags at which c has fallen below this share of c(0) need no padding.
NEGLIGIBLE = 1e-10
# The distance at which a Gaussian has fallen so, in its scales.
RADIUS = math.sqrt(-math.log(NEGLIGIBLE))
_BLOCK = 1_000_000
# A Gaussian is smooth if its short axis is this many cells: its mean then errs by under 1e-4.
_SMOOTH = 3.5
# The table of c from a location to a cell has at most so many entries, and steps in half a cell.
_TABLE_ENTRIES = 4_000_000
_FINEST_HALF_STEPS = 8


class _Rule(NamedTuple):
    """Nodes above zero, and the weights that integrate an even function and an odd one."""

    nodes: Array
    even: sparse.csr_array
    odd: sparse.csr_array


def gaussians_of(pcf: PairCorrelation) -> Sequence[Component]:
    """Those that c is the sum of, if any. Their means over cells need no quadrature."""
    if type(pcf) is Thomas:
        return [Component(float(pcf.excess(np.zeros(1))[0]), 2 * pcf.scale)]
    if type(pcf) is Gaussian:
        return [Component(pcf.variance, pcf.scale)]
    return pcf.components if isinstance(pcf, Mixture) else ()


def reach_of_kernel(pcf: PairCorrelation, lattice: Lattice) -> tuple[int, int]:
    """The lags that hold all of the kernel that matters."""
    if parts := gaussians_of(pcf):
        return _widest([reach_of_component(part, lattice) for part in parts])
    return reach_of(lattice, pcf.taper_distance(NEGLIGIBLE) + max(lattice.dx, lattice.dy))


def reach_of_component(
    part: Component, lattice: Lattice, scales: float = RADIUS
) -> tuple[int, int]:
    """A stretched one reaches less far across its bearing."""
    northern, radius = math.cos(math.radians(part.bearing)) ** 2, part.scale * scales
    down, across = (
        radius * math.sqrt(share * part.stretch + (1 - share) / part.stretch) + step
        for share, step in ((northern, lattice.dy), (1 - northern, lattice.dx))
    )
    rows, columns = lattice.shape
    return int(min(rows - 1, down / lattice.dy)), int(min(columns - 1, across / lattice.dx))


def _widest(reaches: Sequence[tuple[int, int]]) -> tuple[int, int]:
    down, across = zip((0, 0), *reaches, strict=True)
    return max(down), max(across)


def cell_lags(
    pcf: PairCorrelation, lattice: Lattice, reach: tuple[int, int], cell_pcf: str
) -> Lags:
    """Cᵢⱼ at each lag from 0 to ``reach``."""
    if parts := gaussians_of(pcf):
        return lags_of_sum(parts, lattice, cell_pcf, reach)
    if cell_pcf == "centre" or isinstance(pcf, Poisson):
        return Lags(pcf.excess(lag_distances(reach, lattice.dx, lattice.dy)))
    rules = _rules(reach, lattice.dx, lattice.dy, cell_pcf)
    return _integrate(partial(excess_at, pcf), *rules, False)


def lags_of_sum(
    parts: Sequence[Component],
    lattice: Lattice,
    cell_pcf: str,
    reach: tuple[int, int] | None = None,
) -> Lags:
    """`cell_lags` of some Gaussians; by default, as far as they reach."""
    reaches = [reach_of_component(part, lattice) for part in parts]
    reach = reach or _widest(reaches)
    even, odd = np.zeros((2, reach[0] + 1, reach[1] + 1))
    for part, (down, across) in zip(parts, reaches, strict=True):
        lags = component_lags(part, lattice, (min(down, reach[0]), min(across, reach[1])), cell_pcf)
        within = np.s_[: down + 1, : across + 1]
        even[within] += lags.even
        if lags.odd is not None:
            odd[within] += lags.odd
    return Lags(even, odd if odd.any() else None)


def component_lags(
    part: Component, lattice: Lattice, reach: tuple[int, int], cell_pcf: str
) -> Lags:
    """One Gaussian's part of `cell_lags`. A round one is a product along rows and columns."""
    if part.stretch == 1:
        down, across = (
            along_axis(part.scale / step, lags, cell_pcf)
            for step, lags in zip((lattice.dy, lattice.dx), reach, strict=True)
        )
        return Lags(part.variance * down[:, None] * across)
    # Rounding lets a mixture find the kernels that its estimation has just made.
    unit = Component(1.0, float(f"{part.scale:.12g}"), part.stretch, part.bearing)
    even, odd = _stretched(unit, reach, lattice.dx, lattice.dy, cell_pcf)
    return Lags(part.variance * even, part.variance * odd)


def in_cells(part: Component, lattice: Lattice) -> list[tuple[float, int]]:
    """Its scale and the length of each axis. Rounding lets one mixture find the last one's work."""
    steps = zip((lattice.dy, lattice.dx), lattice.shape, strict=True)
    return [(float(f"{part.scale / step:.13g}"), size) for step, size in steps]


@lru_cache(maxsize=512)
def along_axis(scale: float, reach: int, cell_pcf: str) -> Array:
    """exp(−(gap/scale)²) along one axis. Its mean is a second difference of its double integral."""
    if cell_pcf == "centre":
        return np.exp(-((np.arange(reach + 1) / scale) ** 2))
    if scale > 100:
        # The difference would be lost to rounding, and the gap's variance, 1/6, is all that counts.
        wider = np.sqrt(scale**2 + 1 / 3)
        return scale / wider * along_axis(wider, reach, "centre")
    t = np.abs(np.arange(-1, reach + 2)) / scale
    means = np.diff(scale**2 / 2 * (np.exp(-(t**2)) - np.sqrt(np.pi) * t * special.erfc(t)), 2)
    means[0] += np.sqrt(np.pi) * scale
    return means


@lru_cache(maxsize=32)
def _stretched(
    part: Component, reach: tuple[int, int], dx: float, dy: float, cell_pcf: str
) -> tuple[Array, Array]:
    axes = axes_of(part)
    if cell_pcf == "average" and np.hypot(*axes.T).min() < _SMOOTH * max(dx, dy):
        rules = _rules(reach, dx, dy, cell_pcf)
        return _integrate(partial(component_at, part), *rules, True)  # type: ignore[return-value]
    # The mean over two cells of a smooth Gaussian is one wider by the variance of their gap.
    square = axes.T @ axes + (cell_pcf == "average") * np.diag([dx**2, dy**2]) / 3
    (a, b), (_, c) = np.linalg.inv(square)
    east, south = dx * np.arange(reach[1] + 1), dy * np.arange(reach[0] + 1)[:, None]
    height, exponent = part.scale**2 / np.sqrt(np.linalg.det(square)), a * east**2 + c * south**2
    same, opposite = (np.exp(sign * 2 * b * east * south - exponent) for sign in (1, -1))
    return height / 2 * (same + opposite), height / 2 * (same - opposite)


def _rules(reach: tuple[int, int], dx: float, dy: float, cell_pcf: str) -> tuple[_Rule, _Rule]:
    return _rule(reach[1], dx, cell_pcf), _rule(reach[0], dy, cell_pcf)


@lru_cache(maxsize=32)
def _rule(reach: int, step: float, cell_pcf: str) -> _Rule:
    centres = np.arange(reach + 1), sparse.eye_array(reach + 1, format="csr")
    nodes, even = centres if cell_pcf == "centre" else separation_rule(reach)
    # At lag zero the gap is as often negative as positive, so an odd function cancels.
    odd = even.copy()
    odd.data[: odd.indptr[1]] = 0
    return _Rule(nodes * step, even, odd)


def _integrate(
    excess: Callable[[Array, Array], Array], x: _Rule, y: _Rule, is_directed: bool
) -> Lags:
    """Integrals of c, a function of the gaps east and north, by a product of two rules."""
    even, odd = [], []
    for south in np.array_split(y.nodes, 1 + len(x.nodes) * len(y.nodes) // _BLOCK):
        values = excess(x.nodes[:, None], -south)
        if is_directed:
            skew = (values - excess(x.nodes[:, None], south)) / 2
            values -= skew
            odd.append(x.odd @ skew)
        even.append(x.even @ values)
    return Lags(y.even @ np.hstack(even).T, y.odd @ np.hstack(odd).T if odd else None)


@lru_cache(maxsize=64)
def separation_rule(reach: int) -> tuple[Array, sparse.csr_array]:
    """Nodes, and weights for each lag, that average over the gap between points of two cells.

    Along one axis, in cells, that gap has a triangular density about the lag.
    """
    nodes, weights = _graded_rule(reach + 1)
    below = nodes.astype(int)
    above = nodes - below
    values = np.append(weights * (1 - above) * np.where(below == 0, 2, 1), weights * above)
    where = np.append(below, below + 1), np.tile(np.arange(len(nodes)), 2)
    return nodes, sparse.csr_array((values, where))[: reach + 1]


def _graded_rule(length: int) -> tuple[Array, Array]:
    """Gauss rules on the unit steps of [0, length], finest near zero, where c may have a cusp."""
    edges = [0.0, *(2.0 ** np.arange(-12, 0.1))]
    panels = [(np.array([low]), high - low, 4) for low, high in pairwise(edges)]
    for first, last, order in (1, 4, 6), (4, 24, 3), (24, length, 2):
        panels.append((np.arange(first, min(last, length)), 1.0, order))
    nodes, weights = [], []
    for starts, width, order in panels:
        points, masses = _gauss(order)
        nodes.append((starts[:, None] + width * (points + 1) / 2).ravel())
        weights.append(np.tile(width * masses / 2, len(starts)))
    return np.concatenate(nodes), np.concatenate(weights)


_gauss = lru_cache(np.polynomial.legendre.leggauss)


def kernel_blocks(
    pcf: PairCorrelation, lattice: Lattice, cell_pcf: str, column: Array, row: Array
) -> Iterator[tuple[Array, Array]]:
    """Some locations at a time, with the matrix of c from each of them to every cell.

    Locations are in cells from the lattice's corner. This is the kernel of Nyström's formula.
    """
    PAIRS.check(
        len(row) * lattice.size,
        "The weight function at these locations",
        'Raise cell_size, or use fewer locations or score="counts".',
    )
    cell_row, cell_column = np.divmod(lattice.index, lattice.shape[1])
    table, steps = _cell_means(pcf, lattice) if cell_pcf == "average" else (None, 0)
    for some in np.array_split(np.arange(len(row)), 1 + len(row) * lattice.size // _BLOCK):
        down, across = row[some, None] - cell_row - 0.5, column[some, None] - cell_column - 0.5
        if table is None:
            yield some, excess_at(pcf, across * lattice.dx, -down * lattice.dy)
            continue
        index = [np.abs(down) * steps, np.abs(across) * steps]
        block = ndimage.map_coordinates(table.even, index, order=1)
        if table.odd is not None:
            block += np.sign(down * across) * ndimage.map_coordinates(table.odd, index, order=1)
        yield some, block


def _cell_means(pcf: PairCorrelation, lattice: Lattice) -> tuple[Lags, int]:
    """The mean of c over a cell, seen from offsets in steps of a fraction of a cell."""
    rows, columns = (reach + 1 for reach in reach_of_kernel(pcf, lattice))
    half = int(np.clip(np.sqrt(_TABLE_ENTRIES / (rows * columns)) / 2, 1, _FINEST_HALF_STEPS))

    def rule(cells: int, size: float) -> _Rule:
        offsets = 2 * half * cells + 1
        nodes, weights = _graded_rule(offsets + half)
        signed = np.append(nodes, -nodes)
        covering = np.floor(signed).astype(int)[:, None] + np.arange(1 - half, half + 1)
        node, which = np.nonzero((covering >= 0) & (covering < offsets))
        where = covering[node, which], node % len(nodes)
        even, odd = (
            sparse.csr_array((sign * weights[where[1]] / (2 * half), where), (offsets, len(nodes)))
            for sign in (1, np.sign(signed[node]))
        )
        return _Rule(nodes * size / (2 * half), even, odd)

    rules = rule(columns, lattice.dx), rule(rows, lattice.dy)
    return _integrate(partial(excess_at, pcf), *rules, has_direction(pcf)), 2 * half
