"""How much species differ in one slope, beyond their errors, which may be correlated."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, special

from ppql._base.types import Array

# The spreads that are tried, as multiples of the least error and of the estimates' range.
_LEAST, _MOST, _STEPS = 0.02, 30, 60


class Spread(NamedTuple):
    """For each ``tried`` standard deviation, the chance of estimates that differ so much."""

    tried: Array
    chances: Array

    @property
    def p_value(self) -> float:
        return float(self.chances[0])

    def quantiles(self, chances: Array) -> Array:
        """Of the spreads that the data allow."""
        return np.interp(chances, self.chances, self.tried)

    def plausible(self, chances: Array) -> Array:
        """Quantiles under a flat prior and Efron's implied likelihood, so that none is zero."""
        squares = special.ndtri(self.chances.clip(1e-15, 1 - 1e-15)) ** 2
        likelihood = np.exp((squares.min() - squares) / 2) * (self.chances < 1 - 1e-15)
        mass = integrate.cumulative_trapezoid(likelihood, self.tried, initial=0)
        return np.interp(chances * mass[-1], mass, self.tried) if mass[-1] else 0 * chances


def spread_of(estimates: Array, errors: Array, traits: Array) -> Spread:
    """Cochran's Q, with the weights 1/(variance + spread²), after Paule and Mandel.

    REML's squared weights have more power, but hang on the few most precise species' errors. Q's
    distribution is taken as a multiple of a χ², after Satterthwaite. ``errors`` has a column for
    each shift, and ``traits`` one for each of the mean's coefficients.
    """
    covariance = errors @ errors.T / errors.shape[1]
    variances = np.diag(covariance)
    least = np.sqrt(variances.min())
    tried = np.append(0, np.geomspace(_LEAST * least, _MOST * (np.ptp(estimates) + least), _STEPS))
    chances = []
    for spread in tried:
        weights = 1 / (variances + spread**2)
        weighted = weights[:, None] * traits
        taken = np.linalg.solve(traits.T @ weighted, weighted.T)
        whole = covariance + spread**2 * np.eye(len(weights))
        left = weights[:, None] * whole - weighted @ (taken @ whole)
        statistic = weights @ (estimates - traits @ (taken @ estimates)) ** 2
        mean = np.trace(left)
        df = mean**2 / np.vdot(left, left.T)
        chances.append(special.chdtrc(df, df * statistic / mean))
    return Spread(tried, np.maximum.accumulate(chances))
