"""From the species' estimates and their errors: their spread, their mean, and each one shrunk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

from ppql._base.types import Array
from ppql._fitting.regression import Coefficients

# The spreads that are tried, as multiples of the least error and of the estimates' range.
_LEAST, _MOST, _STEPS = 0.02, 30, 60
# Of groups with frames of their own, at least this share have much the same weight in the mean.
_EVEN = 1 / 3
_DRAWS = 24


class Spread(NamedTuple):
    """For each ``tried`` standard deviation, the chance of estimates that differ so much.

    Estimates that happen to agree better than their errors foretell would rule out every spread,
    even none. ``floored`` takes them to differ at least as much as errors alone do on average.
    """

    tried: Array
    chances: Array
    floored: Array

    @property
    def p_value(self) -> float:
        return float(self.chances[0])

    def with_ends(self, alpha: float) -> Array:
        """The median of the spreads that the data allow, and the ends of their interval."""
        upper = np.interp(1 - alpha / 2, self.floored, self.tried)
        return np.append(np.interp([0.5, alpha / 2], self.chances, self.tried), upper)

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
        of_errors = mean - spread**2 * (weights.sum() - np.vdot(weighted.T, taken))
        statistics = np.array([statistic, max(statistic, of_errors)])
        chances.append(special.chdtrc(df, df * statistics / mean))
    return Spread(tried, *np.maximum.accumulate(chances).T)


class _Posterior(NamedTuple):
    species: Coefficients
    community: Coefficients


def transformed(slopes: Coefficients, matrix: Array) -> Coefficients:
    return Coefficients(slopes.values @ matrix.T, matrix @ slopes.covariance @ matrix.T)


def spreads_of(estimates: Array, errors: Array, traits: Array) -> list[Spread]:
    return [spread_of(slope, errors[:, at], traits) for at, slope in enumerate(estimates.T)]


def averaged(estimates: Array, covariances: Array, errors: Array, traits: Array) -> _Posterior:
    """Over a Latin hypercube of the spreads that the data allow."""
    rng, spreads = np.random.default_rng(0), spreads_of(estimates, errors, traits)
    draws = [spread.plausible((rng.permutation(_DRAWS) + 0.5) / _DRAWS) for spread in spreads]
    given = [
        shrunk_by(draw, estimates, covariances, errors, traits) for draw in np.transpose(draws)
    ]
    return _Posterior(*map(_mixed, zip(*given, strict=True)))


def _regression(spread: Array, covariances: Array, traits: Array) -> tuple[Array, Array, Array]:
    """The community's covariance; and for each species, its design and its influence on that."""
    count, size = covariances.shape[:2]
    design = np.einsum("sk,ij->sikj", traits, np.eye(size)).reshape(count, size, -1)
    weighted = np.linalg.solve(covariances + np.diag(spread**2), design)
    covariance = np.linalg.inv((design.mT @ weighted).sum(axis=0))
    return covariance, design, covariance @ weighted.mT


def _with_shared(
    covariance: Array, influence: Array, covariances: Array, errors: Array, least: float = 0
) -> Array:
    """With what the species' errors have in common, which is at ``least`` some share of it."""
    together = (influence @ errors).sum(axis=0)
    added = together @ together.T / together.shape[1]
    added -= (influence @ covariances @ influence.mT).sum(axis=0)
    root = np.linalg.cholesky(covariance)
    values, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, added).T))
    return covariance + (root @ axes * values.clip(least)) @ (root @ axes).T


def by_scatter(
    estimates: Array, covariances: Array, errors: Array, traits: Array, to_formula: Array
) -> tuple[Coefficients, Array]:
    """The community with a sandwich of the species' own scatter, and Satterthwaite's df.

    With frames of their own, their errors may differ a thousandfold, and the spread is then barely
    known. This holds at any spread, after Tipton (2015), so long as no few have all the weight.
    """
    least = np.quantile(np.sqrt(np.diagonal(covariances, 0, 1, 2)), _EVEN, axis=0)
    found = np.hstack(
        [one.plausible(np.array([0.5])) for one in spreads_of(estimates, errors, traits)]
    )
    spread = np.maximum(found, least)
    covariance, design, influence = _regression(spread, covariances, traits)
    means = np.einsum("sij,sj->i", influence, estimates)
    leverage = np.diagonal(design @ influence, 0, 1, 2)
    parts = np.einsum(
        "sij,sj->si", influence, (estimates - design @ means) / np.sqrt((1 - leverage).clip(1e-6))
    )
    # What blocks of ground show of shared errors is noisy, and would only add if it could not take.
    scatter = _with_shared(
        parts.T @ parts + 1e-6 * covariance, influence, covariances, errors, -0.5
    )
    influence = to_formula @ influence
    shares = np.vecdot(influence @ (covariances + np.diag(spread**2)), influence)
    df = np.minimum(shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0), -np.diff(traits.shape))
    return transformed(Coefficients(means, scatter), to_formula), df


def shrunk_by(
    spread: Array, estimates: Array, covariances: Array, errors: Array | None, traits: Array
) -> _Posterior:
    """By generalised least squares."""
    covariance, design, influence = _regression(spread, covariances, traits)
    community, prior = np.einsum("sij,sj->i", influence, estimates), np.diag(spread**2)
    if errors is not None:
        covariance = _with_shared(covariance, influence, covariances, errors)
    kept = prior @ np.linalg.inv(covariances + prior)
    borrowed = design - kept @ design
    slopes = borrowed @ community + (kept @ estimates[..., None])[..., 0]
    variances = prior - kept @ prior + borrowed @ covariance @ borrowed.mT
    return _Posterior(Coefficients(slopes, variances), Coefficients(community, covariance))


def _mixed(parts: Sequence[Coefficients]) -> Coefficients:
    values, covariances = (np.array(part) for part in zip(*parts, strict=True))
    gaps = values - values.mean(axis=0)
    between = gaps[..., None] * gaps[..., None, :]
    return Coefficients(values.mean(axis=0), (covariances + between).mean(axis=0))
