import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppql
from ppql._base.wrapping import unwrap
from ppql._fitting.hypotheses import updated_statistics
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
                lower, upper = default.conf_int(alpha).iloc[place]
                assert (lower > 0 or upper < 0) == (factor > 1)


def test_the_ends_of_an_interval_are_just_rejected(default):
    tests, table = unwrap(default), default.tidy()
    for row, ends in zip(np.eye(len(table)), table[["lower", "upper"]].to_numpy(), strict=True):
        for end, nudge in zip(ends, np.diff(ends) * [-0.01, 0.01], strict=True):
            inside, outside = (tests.test_contrasts(row[None], end + s * nudge) for s in (-1, 1))
            assert outside.p_value < 0.05 < inside.p_value


def test_every_view_of_a_test_agrees(default):
    table = default.tidy().set_index("term")
    tests = {name: default.test(name).p_value for name in table.index}
    assert table["p_value"].to_dict() == pytest.approx(tests, rel=1e-12, abs=0)
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(table["z"].abs()), rtol=1e-6)
    joint = default.test("soil")
    assert (joint.df, joint.p_value) == (2, pytest.approx(stats.chi2.sf(joint.statistic, 2)))


def test_answers_depend_neither_on_the_order_of_asking_nor_on_a_factors_coding(stand, default):
    again = ppql.fit("wet + soil + y", stand.trees, stand.covariates)
    again.conf_int(0.5)
    pd.testing.assert_frame_equal(again.tidy(), default.tidy(), check_exact=True)
    recoded = ppql.fit("y + C(soil, contr.sum) + wet", stand.trees, stand.covariates)
    statistic = recoded.test("C(soil, contr.sum)").statistic
    assert statistic == pytest.approx(default.test("soil").statistic, rel=0.05)


@pytest.mark.parametrize("method", ["ql", "wcl", "cl"])
def test_with_many_clusters_the_intervals_are_walds(method):
    plot, truth = ppql.Window.from_bounds(0, 0, 3, 2), ppql.pcf.Thomas(300, 0.015)
    z = ppql.simulate_field(plot, 0.05, cell_size=0.04, rng=0)
    trees = ppql.simulate_pattern(plot, 1000 * np.exp(0.3 * z), truth, rng=1)
    lower, upper = ppql.fit("z", trees, {"z": z}, method=method, blur=0).conf_int().loc["z"]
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
    assert 3 < row["lower"] < 5 < row["upper"] < 7.5


def test_decoys_on_the_patchiest_real_species_fool_the_plain_errors_more(data):
    plot, path = ppql.Window.from_bounds(0, 0, 400, 640), data / "scbi/trees_plot_coordinates.csv"
    trees, rng = ppql.PointPattern.from_file(path, plot).split("sp"), np.random.default_rng(0)
    found = []
    for name in ["caca", "libe", "ulru", "astr"] * 6:
        z = ppql.simulate_field(plot, 60, covariance="matern", nu=1.5, cell_size=10, rng=rng)
        fit = ppql.fit("z", trees[name], {"z": z})
        held = ppql.fit("z", trees[name], {"z": z}, pcf=fit.pcf)
        found.append([fit.test("z").statistic, held.test("z").statistic])
    allowed, plain = np.mean(found, axis=0)
    assert 0.5 < allowed < min(1.6, plain)


@pytest.fixture(scope="module")
def sharp(stand):
    return ppql.fit("wet + soil + y", stand.trees, stand.covariates, blur=0)


def test_with_no_blur_z_is_the_estimate_over_the_printed_error(default, sharp):
    table = sharp.tidy()
    np.testing.assert_allclose(table["z"], table["estimate"] / table["std_error"])
    np.testing.assert_allclose(table["upper"] - table["lower"], 3.919928 * table["std_error"])
    assert default.test(["soil", "y"]) == default.test(["y", "soil"])


def test_a_class_has_one_interval_in_the_table_and_as_an_effect(stand):
    fit = ppql.fit("soil", stand.trees, stand.covariates)
    ends, clay = np.exp(fit.conf_int().loc["Intercept"]), fit.effect("soil").iloc[0]
    assert [clay["lower"], clay["upper"]] == pytest.approx(ends.tolist())


@pytest.mark.parametrize("alpha", [1e-12, 1e-30, 1e-200])
def test_a_tiny_alpha_has_a_finite_interval(default, sharp, alpha):
    width = np.ptp(sharp.conf_int(alpha).to_numpy(), axis=1)
    np.testing.assert_allclose(width, 2 * stats.norm.isf(alpha / 2) * sharp.bse)
    assert np.isfinite(default.conf_int(alpha)).all(axis=None)


@pytest.mark.parametrize("repeats", [1, 2])
def test_an_updated_chi_square_is_that_of_the_updated_covariance(repeats):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 4))
    gaps, added, removed = rng.uniform(-0.4, 0.4, (3, 6, 4)) @ root
    expected = [
        gap @ np.linalg.solve(root.T @ root + np.outer(more, more) - np.outer(less, less), gap)
        for gap, more, less in zip(gaps, added, removed, strict=True)
    ]
    rows = np.tile(np.diag([1, 1e-6, 1e6, 1]), repeats)
    covariance = (root @ rows).T @ (root @ rows)
    found = updated_statistics(gaps @ rows, covariance, added @ rows, removed @ rows)
    np.testing.assert_allclose(found, expected)
