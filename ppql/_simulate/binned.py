"""A mixture's clusters, drawn straight into cells, for checks that need only the counts.

Parents fall in cells, and each spreads its children by the kernel whose autocorrelation is the
cells' own c. So the cost does not grow with the points, or with the peak of the intensity.
"""

import numpy as np
from scipy import fft

from ppql._base.types import Array
from ppql._lattice.fourier import Torus
from ppql._lattice.kernel import component_lags
from ppql._lattice.lattice import Lattice, lattice_of
from ppql._quadrature.region import Fine, Region, Survey
from ppql.pcf import Mixture
from ppql.pcf._mixture import Component
from ppql.pcf._offspring import clusters_of

# In scales: where a Gaussian has fallen to a thousandth.
_REACH = 2.6
# The costs of drawing points, in entries of an FFT: of each kind of cluster, and of each trial.
_OVERHEAD, _TRIAL = 60_000, 25


def _torus(part: Component, lattice: Lattice) -> Torus:
    reach = _REACH * part.scale * np.sqrt(max(part.stretch, 1 / part.stretch))
    return Torus(lattice, (int(reach / lattice.dy) + 2, int(reach / lattice.dx) + 2))


def is_quicker(fine: Fine, pcf: Mixture, trials: float) -> bool:
    """Than thinning so many points."""
    lattice = lattice_of(fine.grid, fine.cells)
    entries = sum(np.prod(_torus(part, lattice).shape, dtype=float) for part in pcf.components)
    return entries < _OVERHEAD * len(pcf.components) + _TRIAL * trials


class _Kind:
    """One Gaussian's part of the random intensity, whose mean is its share of the points."""

    def __init__(self, part: Component, share: float, mass: float, lattice: Lattice) -> None:
        self._torus = torus = _torus(part, lattice)
        self._parents = lattice.dx * lattice.dy / mass
        spectrum = torus.spectrum(component_lags(part, lattice, torus.reach, "average"))
        kernel = np.maximum(fft.irfft2(np.sqrt(np.maximum(spectrum, 0)), torus.shape), 0)
        kernel *= share / self._parents / kernel.sum()
        self._spread = fft.rfft2(kernel).real.astype(np.float32)

    def draw(self, rng: np.random.Generator) -> Array:
        shape = self._torus.shape
        if self._parents > 1:
            parents = rng.poisson(self._parents, shape)
        else:
            size = shape[0] * shape[1]
            places = rng.integers(size, size=rng.poisson(self._parents * size))
            parents = np.bincount(places, minlength=size).reshape(shape)
        return self._torus.back(self._spread * fft.rfft2(parents.astype(np.float32)))


class Binned:
    """Patterns with a region's ``mean`` counts, whose points lie at the centres of fine cells."""

    def __init__(
        self, region: Region, fine: Fine, mean: Array, pcf: Mixture, dispersion: float
    ) -> None:
        lattice, self._region = lattice_of(fine.grid, fine.cells), region
        pairs = zip(pcf.components, clusters_of(pcf), strict=True)
        self._kinds = [_Kind(part, kind.share, kind.mass, lattice) for part, kind in pairs]
        # Geometric multiplicities of this mean give the counts that dispersion.
        self._copies = (dispersion + 1) / 2
        self._mean, self._cell = mean[fine.parent] * fine.share / self._copies, fine.grouping.place
        self._centres = fine.grid.centres(fine.cells[self._cell])
        self._parent = np.arange(len(mean))[fine.parent]

    def draw(self, rng: np.random.Generator) -> Survey:
        level = np.maximum(sum(kind.draw(rng) for kind in self._kinds), 0)[self._cell]
        places = np.repeat(np.arange(len(self._mean)), rng.poisson(self._mean * level))
        copies = rng.geometric(1 / self._copies, len(places))
        places, copies = np.repeat(places, copies), np.repeat(copies, copies)
        return Survey(self._region, self._centres.take(places, 0), self._parent[places], copies)
