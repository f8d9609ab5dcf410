"""How the points of a cluster scatter about their parent, in the families that have clusters."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ppql._base.types import Array
from ppql.pcf._base import PairCorrelation
from ppql.pcf._families import Cauchy, Gaussian, Matern, MaternCluster, Thomas

Scatter: TypeAlias = Callable[[int, np.random.Generator], Array]


def _thomas(pcf: Thomas, count: int, rng: np.random.Generator) -> Array:
    return rng.normal(0, pcf.scale, (count, 2))


def _gaussian(pcf: Gaussian, count: int, rng: np.random.Generator) -> Array:
    return rng.normal(0, pcf.scale / 2, (count, 2))


def _matern(pcf: Matern, count: int, rng: np.random.Generator) -> Array:
    spread = pcf.scale * np.sqrt(2 * rng.gamma((pcf.nu + 1) / 2, size=(count, 1)))
    return spread * rng.normal(size=(count, 2))


def _cauchy(pcf: Cauchy, count: int, rng: np.random.Generator) -> Array:
    return pcf.scale / 2 * rng.normal(size=(count, 2)) / rng.normal(size=(count, 1))


def _matern_cluster(pcf: MaternCluster, count: int, rng: np.random.Generator) -> Array:
    radius, angle = pcf.scale * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


_SCATTERS: dict[type, Callable[..., Array]] = {
    Thomas: _thomas,
    Gaussian: _gaussian,
    Matern: _matern,
    Cauchy: _cauchy,
    MaternCluster: _matern_cluster,
}


def scatter_of(pcf: PairCorrelation) -> Scatter | None:
    """What draws so many offsets from a parent, or None if this is no cluster process."""
    known = (partial(_SCATTERS[kind], pcf) for kind in type(pcf).__mro__ if kind in _SCATTERS)
    return next(known, None)
