from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import ppql
from ppql import pcf
from tests import cases


@dataclass(frozen=True)
class Exponential(pcf.PairCorrelation):
    variance: float
    scale: float

    def excess(self, r):
        return self.variance * np.exp(-r / self.scale)


@pytest.mark.parametrize(
    ("member", "distance"),
    [
        (pcf.Matern(1, 15.5, 0.5), 71.3),
        (pcf.Matern(1, 30.2, 0.25), 112.2),
        (pcf.Cauchy(1, 4.6), 20.9),
    ],
)
def test_the_papers_taper_distances(member, distance):
    assert member.taper_distance(0.01) == pytest.approx(distance, rel=0.01)


@given(st.sampled_from(cases.FAMILIES), st.floats(1e-4, 0.9))
def test_c_has_fallen_by_epsilon_at_the_taper_distance(member, epsilon):
    assert (member(member.taper_distance(epsilon)) - 1) / (member(0) - 1) == pytest.approx(
        epsilon, rel=1e-6
    )


@pytest.mark.parametrize("member", cases.FAMILIES, ids=str)
def test_k_is_the_integral_of_g(member):
    expected, _ = integrate.quad(lambda r: 2 * np.pi * r * member(r), 0, 0.2, points=[0.15, 0.16])
    assert member.k(0.2) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("member", cases.FAMILIES, ids=str)
def test_c_is_non_negative_definite(member):
    xy = np.random.default_rng(0).random((150, 2)) / 3
    assert np.linalg.eigvalsh(member(np.hypot(*(xy[:, None] - xy).T)) - 1).min() > -1e-9


@given(st.floats(0.05, 25), st.floats(1e-6, 40))
def test_matern_is_its_bessel_formula(nu, x):
    expected = x**nu * special.kv(nu, x) / (2 ** (nu - 1) * special.gamma(nu))
    assert pcf.Matern(1, 1, nu).excess(np.array([x, 0])) == pytest.approx([expected, 1], rel=1e-8)


def test_a_users_family_is_estimated_like_its_built_in_twin():
    scheme = cases.small()
    assert (
        cases.gap(ppql.fit("z", scheme, pcf=Exponential), ppql.fit("z", scheme, pcf="matern"))
        < 1e-5
    )


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "3", None])
def test_parameters_must_be_above_zero(value):
    with pytest.raises(ppql.PpqlError, match="Thomas's scale must be a number above zero"):
        pcf.Thomas(1, value)


def test_a_member_that_overflows_is_refused():
    with pytest.raises(ppql.PpqlError, match="not finite at every distance"):
        ppql.fit("z", cases.small(), pcf=pcf.LogGaussian(800, 0.1))


def test_an_unknown_family_lists_the_known():
    with pytest.raises(ppql.PpqlError, match="'tomas' is not known.*'thomas'"):
        ppql.fit("z", cases.small(), pcf="tomas")
