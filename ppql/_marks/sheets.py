"""Square cells over the points, on which the marks' spatial correlation is worked out."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ppql._base.types import Array
from ppql._clustering.region_covariance import count_covariance
from ppql._lattice.count_covariance import CountCovariance
from ppql._quadrature.grid import Grid
from ppql._quadrature.region import Region, Survey
from ppql._quadrature.scheme_data import SchemeData
from ppql.pcf import Mixture, Poisson

# The fewest cells along a side of the largest plot, and of any; and the most cells in one.
_ACROSS, _FEWEST_ACROSS, _MOST_CELLS = 48, 33, 250_000
# Cells shrink until a typical point shares its own with no more other locations than this.
_CROWD = 12


class Sheets:
    """Each plot's bounds in whole cells. Values over points or cells run through all the plots."""

    def __init__(self, schemes: Sequence[SchemeData]) -> None:
        shapes = [scheme.mesh.window.geometry for scheme in schemes]
        lengths = [np.sqrt(shape.envelope.area) for shape in shapes]
        distinct = [np.unique(scheme.pattern.xy @ [1, 1j]) for scheme in schemes]
        side = max(lengths) / _ACROSS
        while (max(lengths) / side) ** 2 * 2 <= _MOST_CELLS and _crowd(distinct, side) > _CROWD:
            side /= np.sqrt(2)
        self.surveys = []
        for scheme, shape, length in zip(schemes, shapes, lengths, strict=True):
            own, xy = min(side, length / _FEWEST_ACROSS), scheme.pattern.xy
            grid = Grid.covering(shape.bounds, shape.bounds[:2], own, own)
            column, row = (np.floor(along).astype(int) for along in grid.to_cells(xy))
            region = Region(grid, shape, np.arange(grid.size), np.full(grid.size, own**2))
            cell = np.ravel_multi_index((row, column), grid.shape, "clip")
            self.surveys.append(Survey(region, xy, cell, np.ones(len(xy))))
        self._firsts = firsts = np.cumsum(
            [0, *(survey.region.grid.size for survey in self.surveys)]
        )
        self.cell = np.concatenate(
            [own.cell + n for own, n in zip(self.surveys, firsts, strict=False)]
        )
        self.size, points = int(firsts[-1]), np.arange(len(self.cell))
        entries = np.ones(len(points)), (points, self.cell)
        self._binning = sparse.csr_array(entries, (len(points), firsts[-1]))

    def totals(self, values: Array) -> Array:
        """The sum in each cell."""
        return np.ascontiguousarray(values @ self._binning)

    def span(self, plot: int) -> slice:
        """One plot's part of the cells."""
        return slice(*self._firsts[plot : plot + 2])

    def by_plot(self, values: Array) -> list[Array]:
        """Each plot's part of values over the points."""
        return np.split(values, np.cumsum([len(own.xy) for own in self.surveys])[:-1], axis=-1)

    def covariance(self, pcf: Mixture | Poisson, nugget: float) -> CountCovariance:
        return count_covariance([own.region for own in self.surveys], pcf, "average", nugget)

    def whitened(
        self, values: Array, weight: Array, covariance: CountCovariance, tolerance: float
    ) -> Array:
        """W⁻¹Σ⁻¹ times each row, where Σ is the nugget over W, plus C between the points' cells.

        Within a cell only the nugget differs, so the solve is between the cells' means.
        """
        total = np.maximum(self.totals(weight), 1e-30)
        root, means = np.sqrt(total), self.totals(values * weight) / total
        solved = covariance.solver(total)(root * means, tolerance).solution / root
        nugget = covariance.dispersion
        return values / nugget + (solved - means / nugget).take(self.cell, axis=1)


def _crowd(locations: Sequence[Array], side: float) -> float:
    counts = [
        np.unique(
            (own.real - own.real.min()) // side * 1e7 + (own.imag - own.imag.min()) // side,
            return_counts=True,
        )[1]
        for own in locations
        if len(own)
    ]
    joined = np.concatenate(counts)
    return float(joined @ joined / joined.sum() - 1)
