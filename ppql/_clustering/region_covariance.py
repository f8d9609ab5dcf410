"""The covariance of the counts in some regions, under a pair correlation."""

from collections.abc import Sequence

from ppql._lattice.correlation import Correlation, Nonstationary, Stationary
from ppql._lattice.count_covariance import CountCovariance
from ppql._lattice.lattice import lattice_of
from ppql._quadrature.region import Region
from ppql.pcf import PairCorrelation
from ppql.pcf._choice import Held


def count_covariance(
    regions: Sequence[Region], pcf: Held, cell_pcf: str, dispersion: float
) -> CountCovariance:
    return CountCovariance([_block(region, pcf, cell_pcf) for region in regions], dispersion)


def _block(region: Region, pcf: Held, cell_pcf: str) -> Correlation:
    lattice = lattice_of(region.grid, region.cells)
    if isinstance(pcf, PairCorrelation):
        return Stationary(pcf, lattice, cell_pcf)
    return Nonstationary(pcf, lattice, region.grid.centres(region.cells), region.area)
