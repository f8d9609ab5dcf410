"""Integrals of c over discs, on a ladder of distances that suits any scale."""

from typing import TYPE_CHECKING

import numpy as np

from ppql._base.types import Array

if TYPE_CHECKING:
    from ppql.pcf._base import PairCorrelation

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# In units of the scale. Holds 1 and 2, where compactly supported families have a kink.
_LADDER = 2.0 ** np.arange(-24, 40.1, 0.25)


def ladder_of(pcf: "PairCorrelation") -> Array:
    """Distances in geometric steps, from far below the scale to far above it."""
    return getattr(pcf, "scale", 1.0) * _LADDER


def total_mass(pcf: "PairCorrelation") -> float:
    """The integral of c over the plane: one over the density of clusters."""
    return float(mass_within(pcf, ladder_of(pcf)[-1:])[0])


def mass_within(pcf: "PairCorrelation", radii: Array) -> Array:
    """The integral of c over the disc of each radius."""
    ladder = ladder_of(pcf)
    edges = np.union1d(np.append(0.0, ladder[ladder < radii.max(initial=0)]), radii)
    half = np.diff(edges)[:, None] / 2
    r = edges[:-1, None] + half * (1 + _NODES)
    rings = (2 * np.pi * r * pcf.excess(r) * half) @ _WEIGHTS
    return np.append(0.0, np.cumsum(rings))[np.searchsorted(edges, radii)]
