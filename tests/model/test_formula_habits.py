"""A formula means the same on any cells, and R's habits work or get their spelling."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import ppql
from tests import cases
from tests.model.test_formulas import fit
from tests.storage.test_saved_fits import edited, reopened

WEST = ppql.Window.from_bounds(0, 0, 0.3, 1)


def assert_same_model(first, second):
    assert len(first.params) == len(second.params)
    np.testing.assert_allclose(first.intensity, second.intensity, rtol=1e-5)


@pytest.mark.parametrize(
    "formula",
    [
        "I((z - np.mean(z)) / np.std(z))",
        "I((x - x.min()) / (max(x) - min(x)))",
        "I(x > np.median(x)) + z",
        "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
        "I(center(x) * center(x))",
        "ns(x, 3) + cr(y, df=3)",
        "C(np.digitize(x, np.quantile(x, [0.2, 0.6])))",
        "I(z * np.ones(len(z)))",
    ],
)
def test_a_prediction_on_part_of_the_plot_is_the_fit_there(formula, tmp_path):
    whole = fit(formula)
    for each in whole, reopened(whole, tmp_path, trust=True):
        part = each.predict({"z": cases.wave}, window=WEST, cell_size=0.05)["intensity"]
        np.testing.assert_allclose(part, whole.intensity[:, :6], rtol=1e-9)


def test_a_statistic_stays_the_fitted_one_in_a_scenario():
    centred = fit("I(z - np.mean(z))")
    raised = centred.predict({"z": lambda x, y: cases.wave(x, y) + 1})["intensity"]
    np.testing.assert_allclose(raised, centred.intensity * np.exp(centred.params.iloc[1]))


def test_a_computed_class_that_was_not_fitted_gets_no_prediction():
    with pytest.warns(ppql.PpqlWarning, match="200 of 400 cells"):
        fit("C(np.round(w))", w=lambda x, y: x).predict({"w": lambda x, y: x + 1})


@pytest.mark.parametrize(
    ("habit", "python"),
    [
        ("z + I(z^2)", "z + I(z**2)"),
        ("I(2 * z^2 + x)", "I(2 * z**2 + x)"),
        ("I(-z^2)", "I(z**2)"),
        ("I((x > 0.5) ^ (y > 0.5))", "I((x > 0.5) != (y > 0.5))"),
        ("exp10(z)", "I(10**z)"),
        ("cr(z, df=4)", "0 + cr(z, df=4)"),
        ("cc(x, df=4) + z", "cc(x, df=3, constraints='center') + z"),
        ("ns(z)", "z"),
        ("(z + x)^2", "z + x + z:x"),
    ],
)
def test_habits_from_r_give_the_model_that_is_meant(habit, python):
    assert_same_model(fit(habit), fit(python))


def test_ns_spans_the_natural_splines_with_knots_at_quantiles():
    spline = fit("ns(z, df=3)")
    knots = np.quantile(spline.scheme.covariates["z"], [0, 1 / 3, 2 / 3, 1])
    curves = CubicSpline(knots, np.eye(4), bc_type="natural")
    by_hand = {f"b{i}": lambda x, y, i=i: curves(cases.wave(x, y))[:, i] for i in range(3)}
    assert_same_model(spline, fit("b0 + b1 + b2", **by_hand))


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("z + z**2", "write I(z**2)"),
        ("x + exp(z)^3", "write I(exp(z)**3)"),
        ("z + z*z", "write I(z**2)"),
        ("z + z:z", "write I(z**2)"),
        ("sqrt(x)", "Write np.sqrt(x)"),
        ("factor(z)", "Write C(z)"),
        ("as.factor(z)", "write C(z)"),
        ("poly(z, 2, raw=TRUE)", "Write True"),
        ("bs(z, knots=c(0, 1))", "Write a list"),
        ("I(z / sd(z))", "Write np.std(z, ddof=1)"),
        ("z + offset(log(x))", 'pass offset="name"'),
        ("log(x, 10)", "Write log10(z)"),
        ("~ .", "Write z."),
        ("z > 0", "such as I(z > 1)"),
        ("I(z.rank())", "make that raster first"),
        ("np.cumsum(z)", "make that raster first"),
    ],
)
def test_other_habits_get_their_spelling(formula, remedy):
    with pytest.raises(ppql.PpqlError) as raised:
        fit(formula)
    assert remedy in str(raised.value)


def test_a_saved_fit_with_a_lost_power_still_predicts(tmp_path):
    line = fit("z")
    loaded = ppql.load(edited(line, tmp_path, formula="z + z**2"))
    np.testing.assert_allclose(loaded.predict({"z": cases.wave})["intensity"], line.intensity)


@pytest.mark.parametrize("name", ["C", "I", "log", "np", "center", "e"])
def test_a_covariate_may_share_a_functions_name(name):
    model = "center(`{0}`) + I({0}**2) + np.log(x) + log(y) + C(x > 0.5)"
    assert_same_model(fit(model.format(name), **{name: cases.wave}), fit(model.format("z")))
