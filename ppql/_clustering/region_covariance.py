"""The covariance of the counts in some regions, under a pair correlation."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from ppql._lattice.correlation import Correlation, Nonstationary, Stationary
from ppql._lattice.count_covariance import CountCovariance
from ppql._lattice.lattice import lattice_of
from ppql._lattice.pieces import InPieces, Layout
from ppql._quadrature.region import Region
from ppql.pcf import PairCorrelation
from ppql.pcf._choice import Held

_LAYOUTS: WeakKeyDictionary[Region, Layout] = WeakKeyDictionary()


def count_covariance(
    regions: Sequence[Region], pcf: Held, cell_pcf: str, dispersion: float
) -> CountCovariance:
    return CountCovariance([_block(region, pcf, cell_pcf) for region in regions], dispersion)


def _block(region: Region, pcf: Held, cell_pcf: str) -> Correlation:
    grid, grouping = region.grid, region.grouping
    lattice = lattice_of(grid, grouping.cells)
    cells: Correlation
    if isinstance(pcf, PairCorrelation):
        cells = Stationary(pcf, lattice, cell_pcf)
    else:
        cells = Nonstationary(
            pcf, lattice, grid.centres(lattice.index), grouping.total(region.area)
        )
    if not (region.pieces and grouping.is_cut):
        return cells
    if region not in _LAYOUTS:
        places = np.array(grid.to_cells(region.pieces.centroids[region.rows]))[::-1]
        share, offsets = region.area / (grid.dx * grid.dy), places - grouping.evened(places)
        _LAYOUTS[region] = Layout(lattice, np.asarray(grouping.place), share, offsets)
    return InPieces(cells, _LAYOUTS[region])
