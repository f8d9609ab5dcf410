"""The weighted, bias-corrected pair likelihood: ``pcf_method="pairs"``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppql._base.types import Array
from ppql._clustering.radii import Radii
from ppql._clustering.region_covariance import count_covariance
from ppql._clustering.rings import Rings
from ppql._clustering.search import Objective, pair_likelihood
from ppql._quadrature.region import Survey
from ppql.pcf import PairCorrelation
from ppql.pcf._integrals import mass_within

SMALLEST_SCALE = 0.05  # of a cell of the pair lattice
# Ground below this share of a typical point's intensity weighs no more than at that level.
# Otherwise one pair of misplaced records in empty ground could outweigh all the others.
_FLOOR = 0.2


class FirstFit(NamedTuple):
    """The fit that clustering is measured against: μ, D and H, over all plots' cells."""

    mean: Array
    gradient: Array
    influence: Array


class PairLikelihood:
    """Objectives for ψ, each weighted and corrected under the last estimate of it."""

    def __init__(
        self, surveys: Sequence[Survey], first: FirstFit, rmax: float, dispersion: float
    ) -> None:
        self._surveys, self._first, self._dispersion = surveys, first, dispersion
        self._rings = [Rings(survey.region, rmax) for survey in surveys]
        step = min(rings.step for rings in self._rings)
        widest = max(np.hypot(rings.fine.grid.dx, rings.fine.grid.dy) for rings in self._rings)
        self.scales = min(SMALLEST_SCALE * step, rmax / 100), rmax
        intensity = first.mean / np.concatenate([survey.region.area for survey in surveys])
        self._floor = _FLOOR * np.exp(np.average(np.log(intensity + 1e-300), weights=first.mean))
        self._radii = Radii(step / 10, rmax + widest)
        self._mixing = np.vstack([rings.mixing(self._radii) for rings in self._rings])

    def objective(self, pcf: PairCorrelation) -> Objective:
        """Locations weigh 1/(1 + λ̃∫c), so that dense clusters do not drown the rest.

        Fitting β takes up some of the clustering: the residuals have the covariance
        (I − DᵀH) V (I − DᵀH)ᵀ, not V. The difference is added back.
        """
        mean, gradient, influence = self._first
        regions = [survey.region for survey in self._surveys]
        covariance = count_covariance(regions, pcf, "average", self._dispersion)
        moved = covariance.apply(mean, influence)
        absorbed = (influence @ moved.T) @ gradient - 2 * moved
        mass = float(mass_within(pcf, np.array([self.scales[1]]))[0])
        parts = (covariance.split(values) for values in (mean, gradient, absorbed))
        counted, noise, size = [], 0.0, 0.0
        for survey, rings, own_mean, *fields in zip(
            self._surveys, self._rings, *parts, strict=True
        ):
            evened = survey.region.grouping.evened(own_mean / survey.region.area)
            intensity = np.maximum(evened, self._floor)
            weight = self._dispersion / (self._dispersion + mass * intensity)
            noise += (weight**2 * evened) ** 2 @ survey.region.area
            size += (weight * evened) ** 2 @ survey.region.area
            first, second = (rings.fine.spread(weight * field) for field in fields)
            bias = sum(map(rings.torus.power, first, second))
            counted.append(rings.pairs(survey, own_mean, weight, bias))
        # On this scale the loss is about a χ², whatever the weights.
        pairs, expected = np.hstack(counted) * size / (noise * self._dispersion**2)
        return pair_likelihood(self._radii, self._mixing, pairs, expected, self.scales)
