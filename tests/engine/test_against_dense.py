import numpy as np
import pytest
from scipy import integrate, linalg

import ppql
from tests import cases, dense

SCHEME = cases.small()
each_family = pytest.mark.parametrize("pcf", cases.FAMILIES, ids=str)


def assert_same(fit, reference, tolerance=2e-5):
    beta, covariance = reference
    assert fit.converged
    assert np.abs((fit.params - beta) / fit.bse).max() < tolerance
    np.testing.assert_allclose(fit.cov_params(), covariance, atol=5 * tolerance * covariance.max())


@each_family
@pytest.mark.parametrize("method", ["cl", "ql"])
def test_a_window_with_a_hole_gives_the_dense_answer(pcf, method):
    fit = ppql.fit("z", SCHEME, method=method, pcf=pcf, cell_pcf="centre")
    assert_same(fit, dense.solve([SCHEME], dense.correlation(SCHEME, pcf), method))


@each_family
def test_averaged_correlations_give_the_dense_answer(pcf):
    c = dense.correlation(SCHEME, pcf, "average")
    assert_same(ppql.fit("z", SCHEME, pcf=pcf), dense.solve([SCHEME], c), 3e-4)


@each_family
def test_wcl_damps_by_the_mass_within_the_taper_distance(pcf):
    mass, _ = integrate.quad(lambda r: 2 * np.pi * r * (pcf(r) - 1), 0, pcf.taper_distance(0.01))
    fit = ppql.fit("z", SCHEME, method="wcl", pcf=pcf, cell_pcf="centre")
    assert_same(fit, dense.solve([SCHEME], dense.correlation(SCHEME, pcf), "wcl", mass=mass))


@each_family
def test_tapering_cuts_the_weights_but_not_the_sandwich(pcf):
    c = dense.correlation(SCHEME, pcf)
    fit = ppql.fit("z", SCHEME, pcf=pcf, cell_pcf="centre", taper=0.05)
    assert_same(fit, dense.solve([SCHEME], c, working=np.where(c >= 0.05 * c.max(), c, 0)))


def test_a_pair_correlation_that_varies_over_the_window():
    def g(u, v):
        return 1 + (0.5 + u[:, 0]) * (0.5 + v[:, 0]) * np.exp(-np.hypot(*(u - v).T) / 0.05)

    at = dense.centres(SCHEME)
    c = g(np.repeat(at, len(at), axis=0), np.tile(at, (len(at), 1))).reshape(len(at), -1) - 1
    working = np.where(c >= 0.01 * np.sqrt(np.outer(np.diag(c), np.diag(c))), c, 0)
    assert_same(ppql.fit("z", SCHEME, pcf=g, taper=0.01), dense.solve([SCHEME], c, working=working))
    with pytest.raises(ppql.PpqlError, match="Add taper=0.01"):
        ppql.fit("z", SCHEME, pcf=g)


def test_replicated_plots_sum_their_scores():
    schemes, pcf = [SCHEME, cases.small(1, cases.UNIT, 0.1)], cases.FAMILIES[0]
    c = linalg.block_diag(*(dense.correlation(scheme, pcf) for scheme in schemes))
    assert_same(ppql.fit("z", schemes, pcf=pcf, cell_pcf="centre"), dense.solve(schemes, c))


def test_an_indefinite_taper_names_the_remedy():
    with pytest.raises(ppql.PpqlError, match="indefinite.*smaller taper"):
        ppql.fit("z", SCHEME, pcf=ppql.pcf.Gaussian(20, 0.3), taper=0.5)


def test_the_information_criterion_penalises_by_the_sandwich():
    pcf, z = cases.FAMILIES[0], dense.design(SCHEME)
    beta, covariance = dense.solve([SCHEME], dense.correlation(SCHEME, pcf), "cl")
    mean = SCHEME.weights * np.exp(z @ beta)
    likelihood = SCHEME.counts @ z @ beta - mean.sum()
    expected = 2 * np.trace(z.T @ (mean[:, None] * z) @ covariance) - 2 * likelihood
    assert ppql.fit("z", SCHEME, pcf=pcf, cell_pcf="centre").cic == pytest.approx(
        expected, abs=1e-5
    )


def test_the_band_of_residuals_allows_for_clustering_and_for_the_fit():
    pcf, z = cases.FAMILIES[0], dense.design(SCHEME)
    fit = ppql.fit("z", SCHEME, pcf=pcf, method="cl", cell_pcf="centre")
    mean = SCHEME.weights * np.exp(z @ fit.params)
    gradient, west = mean[:, None] * z, SCHEME.centroids[:, 0] <= np.median(SCHEME.centroids[:, 0])
    contrast = west - west @ gradient @ np.linalg.solve(z.T @ gradient, z.T)
    error = np.sqrt(contrast @ dense.variance(mean, dense.correlation(SCHEME, pcf)) @ contrast)
    row = fit.residuals_along("x", bins=2).iloc[0]
    assert row["residual"] == pytest.approx(west @ (SCHEME.counts - mean))
    assert row["upper"] == pytest.approx(1.959964 * error)
