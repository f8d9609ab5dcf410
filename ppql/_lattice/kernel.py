"""c(r) between two cells: at their centres, or averaged over both."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from ppql._base.types import Array
from ppql._lattice.fourier import lag_distances, reach_of
from ppql._lattice.lattice import Lattice
from ppql.pcf import PairCorrelation

# Lags at which c has fallen below this share of c(0) need no padding.
NEGLIGIBLE = 1e-10
_BLOCK = 1_000_000


def reach_of_kernel(pcf: PairCorrelation, lattice: Lattice) -> tuple[int, int]:
    """The lags that hold all of the kernel that matters."""
    return reach_of(lattice, pcf.taper_distance(NEGLIGIBLE) + max(lattice.dx, lattice.dy))


def cell_kernel(
    pcf: PairCorrelation, lattice: Lattice, reach: tuple[int, int], cell_pcf: str
) -> Array:
    """Cᵢⱼ at each lag from 0 to ``reach``."""
    if cell_pcf == "centre":
        return pcf.excess(lag_distances(reach, lattice.dx, lattice.dy))
    y, over_y = separation_rule(reach[0])
    x, over_x = separation_rule(reach[1])
    return integrate(pcf, (x * lattice.dx, over_x), (y * lattice.dy, over_y))


def integrate(
    pcf: PairCorrelation, x_rule: tuple[Array, sparse.csr_array], y_rule: tuple[Array, Array]
) -> Array:
    """Integrals of c by a product of two rules, each some nodes and a matrix of weights."""
    (x, over_x), (y, over_y) = x_rule, y_rule
    blocks = np.array_split(y, 1 + len(x) * len(y) // _BLOCK)
    along_x = np.hstack([over_x @ pcf.excess(np.sqrt(x[:, None] ** 2 + b**2)) for b in blocks])
    return over_y @ along_x.T


@lru_cache(maxsize=64)
def separation_rule(reach: int) -> tuple[Array, sparse.csr_array]:
    """Nodes, and weights for each lag, that average over the gap between points of two cells.

    Along one axis, in cells, that gap has a triangular density about the lag.
    """
    nodes, weights = graded_rule(reach + 1)
    below = nodes.astype(int)
    above = nodes - below
    values = np.append(weights * (1 - above) * np.where(below == 0, 2, 1), weights * above)
    where = np.append(below, below + 1), np.tile(np.arange(len(nodes)), 2)
    return nodes, sparse.csr_array((values, where))[: reach + 1]


def graded_rule(length: int) -> tuple[Array, Array]:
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
