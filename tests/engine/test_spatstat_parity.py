"""Numbers from spatstat.model 3.2.1 on bei_10m, each beside its call."""

import numpy as np
import pytest

import ppql
from ppql import pcf
from tests.reference import CLUSTERS, DISTANCES, K_INHOM, POISSON

FAMILIES = {
    "Thomas": ("thomas", lambda kappa, scale: pcf.Thomas(kappa, scale)),
    "Cauchy": (
        "cauchy",
        lambda kappa, scale: pcf.Cauchy(1 / (8 * np.pi * scale**2 * kappa), 2 * scale),
    ),
    "VarGamma": (
        "matern",
        lambda kappa, scale: pcf.Matern(1 / (2 * np.pi * scale**2 * kappa), scale, 0.5),
    ),
    "LGCP": ("lgcp", pcf.LogGaussian),
    "MatClust": ("matern_cluster", pcf.MaternCluster),
}
ROWS = {"cl": {"method": "cl"}, "wcl": {"method": "wcl"}, "ql_tapered": {"taper": 0.01}, "ql": {}}


def assert_matches(fit, coefficients, errors):
    assert np.abs((fit.params - coefficients) / errors).max() < 1e-4
    assert np.abs(fit.bse / errors - 1).max() < 1e-4


def test_the_poisson_fit(bei):
    assert_matches(ppql.fit("elev + grad", bei, pcf="poisson"), *POISSON)


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize("name", ["Thomas", "Cauchy", "LGCP"])
def test_estimates_and_errors_with_the_clustering_held(bei, name, row):
    held = FAMILIES[name][1](*CLUSTERS[name]["parameters"])
    assert_matches(
        ppql.fit("elev + grad", bei, pcf=held, cell_pcf="centre", **ROWS[row]), *CLUSTERS[name][row]
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_parameters_convert(name):
    np.testing.assert_allclose(
        FAMILIES[name][1](*CLUSTERS[name]["parameters"])(DISTANCES), CLUSTERS[name]["g"], rtol=1e-7
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_minimum_contrast(bei, name):
    fit = ppql.fit("elev + grad", bei, method="cl", pcf=FAMILIES[name][0], pcf_method="mincontrast")
    np.testing.assert_allclose(fit.pcf(DISTANCES), CLUSTERS[name]["g"], rtol=1e-3)


def test_k_inhom(bei):
    intensity = ppql.fit("elev + grad", bei, pcf="poisson").intensity
    np.testing.assert_allclose(
        ppql.k_inhom(bei.pattern, intensity, K_INHOM[0]), K_INHOM[1], rtol=5e-3
    )
