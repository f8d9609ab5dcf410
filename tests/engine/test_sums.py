"""Sums of the process, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from ppql._engine.sums import Tallies, as_counts, chance_of_presence, log_chance, within_class
from ppql._fitting.pcf_sums import Blobs


@pytest.mark.parametrize(("mean", "excess"), [(0.01, 3.0), (0.7, 0.5), (4.0, 8.0)])
def test_the_chance_of_presence_is_that_of_a_mixed_poisson_count(mean, excess):
    spread, given = np.sqrt(np.log1p(excess)), (np.array([mean]), excess)
    log_normal = stats.lognorm(spread, scale=mean * np.exp(-(spread**2) / 2))
    expected = integrate.quad(lambda q: -np.expm1(-log_normal.ppf(q)), 0, 1, limit=200)[0]
    assert chance_of_presence(*given, True) == pytest.approx(expected, rel=1e-4)
    counts = stats.nbinom(1 / excess, 1 / (1 + excess * mean))
    assert chance_of_presence(*given, False) == pytest.approx(counts.sf(0))
    np.testing.assert_allclose(log_chance(np.arange(9), mean, excess), counts.logpmf(range(9)))


def test_a_hidden_count_has_the_mean_of_its_range():
    hidden, counts = Tallies(*np.array([[1.0], [1], [4]])), np.arange(1, 5)
    chances = stats.nbinom(2, 1 / 2.5).pmf(counts)
    chance, middle, _ = within_class(hidden, np.array([3.0]), np.array([0.5]))
    assert np.exp(chance) == pytest.approx(chances.sum())
    assert middle == pytest.approx(np.average(counts, weights=chances))


@pytest.mark.parametrize(("low", "high"), [(0, -1), (1, 4), (1, np.inf)])
def test_as_counts_any_tally_has_no_bias_and_the_variance_that_is_claimed(low, high):
    counts, variance = np.arange(400.0), 0.4
    chances = stats.nbinom(1 / variance, 1 / (1 + 2 * variance)).pmf(counts)
    if np.isinf(high):
        yes = chance_of_presence(np.array([2.0]), np.expm1(variance), True)[0]
        counts, chances = counts[:2], np.array([1 - yes, yes])
    ones = np.ones(len(counts))
    tallies = Tallies(counts, low * ones, high * ones)
    residual, weight, _ = as_counts(tallies, 2 * ones, variance * ones)
    assert chances @ residual == pytest.approx(0, abs=1e-8)
    assert chances @ residual**2 == pytest.approx(weight[0] + variance * weight[0] ** 2)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e6])
def test_a_gaussian_between_two_blobs_is_a_normal_density_of_their_gap(unit):
    rng, scales = np.random.default_rng(1), np.array([0.3, 2.0, 500.0])
    centres, roots = 1e6 + rng.normal(0, 2, (6, 2)), rng.normal(0, 0.5, (6, 2, 2))
    centres[0], spreads = 0, roots @ roots.mT
    blobs = Blobs(unit * centres.T, unit**2 * spreads[:, [0, 1, 0], [0, 1, 1]].T, np.empty((0, 6)))
    expected = np.empty((3, 6, 6))
    for n, i, j in np.ndindex(expected.shape):
        covariance = scales[n] ** 2 / 2 * np.eye(2) + spreads[i] + spreads[j]
        density = stats.multivariate_normal(centres[i], covariance).pdf(centres[j])
        expected[n, i, j] = np.pi * scales[n] ** 2 * density
    np.testing.assert_allclose(blobs.between(unit * scales), expected, atol=1e-6)
    np.testing.assert_allclose(blobs.within(unit * scales), expected.diagonal(0, 1, 2))
