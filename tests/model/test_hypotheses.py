import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ppql
from ppql._clustering.whittle import Periodogram
from ppql._inference.hypotheses import Hypotheses
from ppql._inference.inversion import crossing, crossings
from tests import cases


@pytest.fixture(scope="module")
def default(stand):
    return ppql.fit("wet + soil + y", stand.trees, stand.covariates)


def test_an_interval_leaves_out_zero_just_where_the_p_value_says(default):
    for term in "Intercept", "soil[T.loam]", "y":
        place = default.params.index.get_loc(term)
        for factor in 0.9, 1.1:
            alpha = factor * default.pvalues[term]
            if 1e-6 < alpha < 1:
                lower, upper = Hypotheses(default._fitted).ends(place, alpha)
                assert (lower > 0 or upper < 0) == (factor > 1)


def test_the_ends_of_an_interval_are_just_rejected(default):
    tests, table = Hypotheses(default._fitted), default.tidy()
    for row, ends in zip(np.eye(len(table)), table[["lower", "upper"]].to_numpy(), strict=True):
        for end, nudge in zip(ends, np.diff(ends) * [-0.01, 0.01], strict=True):
            inside, outside = (tests.of_contrasts(row[None], end + s * nudge) for s in (-1, 1))
            assert outside.pvalue < 0.05 < inside.pvalue


def test_every_view_of_a_test_agrees(default):
    table = default.tidy().set_index("term")
    assert table["p_value"].to_dict() == {n: default.wald_test(n).pvalue for n in table.index}
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(table["z"].abs()), rtol=1e-6)
    joint = default.wald_test("soil")
    assert (joint.df, joint.pvalue) == (2, pytest.approx(stats.chi2.sf(joint.statistic, 2)))


def test_answers_depend_neither_on_the_order_of_asking_nor_on_a_factors_coding(stand, default):
    again = ppql.fit("wet + soil + y", stand.trees, stand.covariates)
    again.conf_int(0.5)
    pd.testing.assert_frame_equal(again.tidy(), default.tidy(), check_exact=True)
    recoded = ppql.fit("y + C(soil, contr.sum) + wet", stand.trees, stand.covariates)
    statistic = recoded.wald_test("C(soil, contr.sum)").statistic
    assert statistic == pytest.approx(default.wald_test("soil").statistic, rel=0.05)


@pytest.mark.parametrize("method", ["ql", "wcl", "cl"])
def test_with_many_clusters_the_intervals_are_walds(method):
    plot, truth = ppql.Window.from_bounds(0, 0, 3, 2), ppql.pcf.Thomas(300, 0.015)
    z = ppql.simulate_field(plot, 0.05, cell_size=0.04, rng=0)
    trees = ppql.simulate_pattern(plot, 1000 * np.exp(0.3 * z), truth, rng=1)
    lower, upper = ppql.fit("z", trees, {"z": z}, method=method).conf_int().loc["z"]
    held = ppql.fit("z", trees, {"z": z}, method=method, pcf=truth)
    assert [lower, upper] == pytest.approx(held.conf_int().loc["z"], abs=0.4 * held.bse["z"])


def test_the_level_is_not_charged_for_estimated_weights():
    """The count sets it, so with no slope QL is CL, and their intervals must be one."""
    trees = ppql.simulate_pattern(cases.UNIT, 500, ppql.pcf.Thomas(100, 0.02), rng=3)
    ql, cl = (ppql.fit("1", trees, cell_size=0.02, method=m).conf_int() for m in ("ql", "cl"))
    assert np.ptp(ql) == pytest.approx(np.ptp(cl), 0.01)


def test_a_strong_trend_is_not_explained_away_as_one_large_patch():
    truth = ppql.pcf.Thomas(60, 0.03)
    trees = ppql.simulate_pattern(cases.UNIT, lambda x, y: 30 * np.exp(5 * x), truth, rng=1)
    row = ppql.fit("x", trees, cell_size=0.02).tidy().iloc[1]
    assert row["p_value"] < 0.01
    assert 3 < row["lower"] < 5 < row["upper"] < 7


def test_the_freedom_of_one_unknown_variance_is_that_of_the_t_test():
    freedom, ones = np.array([3.0, 4, 5]), np.ones(3)
    bands = Periodogram(2.5 * ones, freedom, 0 * ones, ones[None], ones[None], ones, np.arange(3))
    weights = np.array([2.5])
    assert 2 / bands.uncertainty(weights, 1 / weights[None]) == pytest.approx(12)
    assert bands.shape_error(weights, ones) == pytest.approx(0)


def test_a_scale_estimated_as_absent_still_leaves_the_shape_in_doubt():
    freedom, ones, shapes = np.array([3.0, 5]), np.ones(2), np.eye(2)
    bands = Periodogram(ones, freedom, ones, shapes, shapes, ones, np.arange(2))
    half_the_gap = (2 / freedom).sum() / 4
    assert bands.shape_error(np.array([1.0, 0]), ones) == pytest.approx(half_the_gap)


def test_decoys_on_the_patchiest_real_species_fool_wald_more_than_the_score_test(data):
    plot, path = ppql.Window.from_bounds(0, 0, 400, 640), data / "scbi/trees_plot_coordinates.csv"
    trees, rng = ppql.PointPattern.from_file(path, plot).split("sp"), np.random.default_rng(0)
    found = []
    for name in ["caca", "libe", "ulru", "astr"] * 6:
        z = ppql.simulate_field(plot, 60, covariance="matern", nu=1.5, cell_size=10, rng=rng)
        fit = ppql.fit("z", trees[name], {"z": z})
        found.append([fit.wald_test("z").statistic, (fit.params["z"] / fit.bse["z"]) ** 2])
    score, wald = np.mean(found, axis=0)
    assert 0.5 < score < min(1.6, wald)


@given(st.floats(0.4, 1.5), st.floats(0.3, 3), st.floats(0.01, 10))
def test_the_crossing_of_a_rising_curve_is_found(power, guess, asked):
    def z(distance):
        return 1.96 * distance**power

    found = crossing(z, 1.96, guess, (asked, z(asked)))
    assert z(found) == pytest.approx(1.96, abs=0.05)
    assert found >= asked if z(asked) < 1.96 else found <= asked


@given(st.floats(0.7, 1.4), st.floats(0.7, 1.4), st.floats(0, 10))
def test_both_ends_of_a_straight_statistic_take_two_tries_each_at_most(near, far, asked):
    tries = []

    def z(side):
        return lambda distance: tries.append(side) or 1.96 * distance / (near if side > 0 else far)

    assert crossings(z, 1.96, 1, (asked, 1.96 * asked / near)) == pytest.approx((near, far))
    assert max(tries.count(1), tries.count(-1)) <= 2


def test_a_statistic_that_levels_off_leaves_the_interval_open():
    assert crossing(lambda distance: 1.5 * np.tanh(distance), 1.96, 1, None) == np.inf


def test_a_hypothesis_whose_solve_breaks_down_is_left_to_walds_test(monkeypatch):
    def broken(*_):
        raise ppql.PpqlError("The pair correlation gives the counts a negative variance.")

    fit = ppql.fit("z", cases.small())
    monkeypatch.setattr("ppql._inference.score_test.ScoreTest.__call__", broken)
    row = fit.tidy().iloc[1]
    assert row["z"] == pytest.approx(row["estimate"] / row["std_error"], rel=0.2)
    assert row["lower"] + row["upper"] == pytest.approx(2 * row["estimate"], rel=0.02)
