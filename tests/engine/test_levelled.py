from types import SimpleNamespace

import numpy as np
import pytest

import ppql
from ppql._base.wrapping import unwrap
from ppql._engine.scoring import Levelled
from ppql._fitting import steps
from ppql._fitting.blur_search import _scores
from ppql._fitting.steps import estimate_and_influence
from tests import cases, dense
from tests.engine.test_against_dense import SCHEME, assert_same

PCF = cases.STRETCHED
C = dense.mixture_between(PCF, *dense.centres(SCHEME).T)


def total(fit):
    return (fit.intensity * fit.scheme.to_xarray()["weights"]).sum().item()


def test_a_stretched_mixture_in_a_window_with_a_hole_gives_the_dense_answer():
    assert_same(ppql.fit("z", SCHEME, pcf=PCF, cell_pcf="centre"), dense.solve_levelled(SCHEME, C))
    averaged = dense.mixture_between(PCF, *dense.centres(SCHEME).T, SCHEME.cell_size, 24)
    assert_same(ppql.fit("z", SCHEME, pcf=PCF), dense.solve_levelled(SCHEME, averaged), 5e-4)


def test_a_mixture_is_solved_exactly_whatever_the_taper():
    fit = ppql.fit("z", SCHEME, pcf=PCF, cell_pcf="centre", taper=0.3)
    assert_same(fit, dense.solve_levelled(SCHEME, C))
    assert "tapered" not in fit.summary()


@pytest.mark.parametrize(
    "options", [{}, {"link": "identity"}, {"score": "points"}, {"offset": "y"}, {"pcf": PCF}]
)
def test_the_map_holds_the_count(options):
    fit = ppql.fit("z", SCHEME, **options)
    assert isinstance(fit.pcf, ppql.pcf.Mixture)
    assert (fit.method, total(fit)) == ("ql", pytest.approx(len(SCHEME.pattern), rel=1e-10))
    assert (fit.conf_int()["lower"] < fit.params).all()


def test_without_a_level_the_equation_is_plain_ql():
    fit = ppql.fit("0 + I(z + 6)", SCHEME, pcf=PCF, cell_pcf="centre")
    column = SCHEME.covariates["z"].to_numpy() + 6
    mean = SCHEME.weights * np.exp(fit.params.iloc[0] * column)
    weights = np.linalg.solve(dense.variance(mean, C), mean * column)
    assert weights @ (SCHEME.counts - mean) * fit.bse.iloc[0] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("link", ["log", "identity"])
def test_the_jacobian_at_the_root_matches_finite_differences(link):
    fitted = unwrap(ppql.fit("z + x", SCHEME, pcf=PCF, link=link))
    beta, weights = fitted.coefficients.values, Levelled(fitted.covariance)
    steps = 1e-5 * np.abs(beta).max() * np.eye(3)
    scores = [[weights(fitted.cells, beta + s * h, 1e-11).score for h in steps] for s in (-1, 1)]
    curvature = weights(fitted.cells, beta, 1e-11).curvature
    numerical = np.subtract(*scores).T / (2 * steps[0, 0])
    np.testing.assert_allclose(curvature, numerical, atol=1e-4 * np.abs(curvature).max())


def test_a_loose_solve_gives_the_score_even_where_the_level_is_far_from_qls_own():
    fitted = unwrap(ppql.fit("z + x", SCHEME, pcf=PCF))
    beta, covariance = fitted.coefficients
    far = beta * [0.5, 1, 1]
    loose, exact = (Levelled(fitted.covariance)(fitted.cells, far, t) for t in (0.02, 1e-11))
    gap = np.linalg.solve(exact.sensitivity, loose.score - exact.score)
    assert np.abs(gap / np.sqrt(np.diag(covariance))).max() < 0.02


def test_the_weight_function_solves_fredholms_equation_in_every_direction():
    fit, z = ppql.fit("z", SCHEME, pcf=PCF, cell_pcf="centre"), dense.design(SCHEME)
    mean, at = SCHEME.weights * np.exp(z @ fit.params), dense.centres(SCHEME)
    on_cells = np.linalg.solve(dense.variance(mean, C), mean[:, None] * z)
    xy = SCHEME.pattern.xy[:20]
    c = dense.mixture_at(PCF, *np.moveaxis(xy[:, None] - at, -1, 0))
    expected = np.column_stack([np.ones(20), cases.wave(*xy.T)]) - c @ (mean[:, None] * on_cells)
    np.testing.assert_allclose(fit.weight_function(xy), expected, atol=1e-5)


def test_the_weight_function_with_averaged_cells_has_the_cells_weights_as_its_means():
    scheme = cases.small(window=cases.UNIT, cell_size=0.1)
    fit, z = ppql.fit("1", scheme, pcf=PCF), dense.centres(scheme)
    mean = scheme.weights * np.exp(fit.params.iloc[0])
    c = dense.mixture_between(PCF, *z.T, scheme.cell_size, 24)
    on_cells = np.linalg.solve(dense.variance(mean, c), mean)
    within = np.stack(np.meshgrid(*[np.arange(-5.5, 6) / 120] * 2), -1).reshape(-1, 2)
    for cell in 0, 9, 44:
        means = fit.weight_function(z[cell] + within)["Intercept"].mean()
        assert means == pytest.approx(on_cells[cell], abs=3e-3)


@pytest.mark.parametrize("formula", ["z + x", "s(z)", "0 + I(z + 6)"])
def test_the_score_test_of_an_added_column_matches_the_dense_information(formula, monkeypatch):
    fitted = unwrap(ppql.fit(formula, SCHEME, pcf=PCF, cell_pcf="centre"))
    fitted, influence = estimate_and_influence(fitted.model, fitted.schemes, fitted.options)
    beta, mean, design = fitted.coefficients.values, fitted.mean, fitted.cells.design
    # All but collinear with z, as the fine detail of a noisy map is.
    column = SCHEME.covariates["z"].to_numpy() + 0.1 * np.sin(9 * dense.centres(SCHEME)[:, 1])
    gradient, penalty = np.vstack([design, column]) * mean, np.pad(fitted.penalty.matrix, (0, 1))
    weights = np.linalg.solve(dense.variance(mean, C), gradient.T).T
    variance = np.linalg.inv(weights @ gradient.T + penalty)
    step = variance[-1] @ (weights @ (SCHEME.counts - mean) - penalty @ np.append(beta, 0))
    monkeypatch.setattr(steps, "TOLERANCE", 0.01)
    effect = SimpleNamespace(row=np.zeros(len(beta)))
    at, changes = steps._linearised(fitted, influence), np.float32([column])
    parts = _scores(fitted, at, np.float32(design), [effect], changes)
    score, information, noise = (part.item() for part in parts[:3])
    assert noise == pytest.approx(information, rel=0.005)
    assert 1 / information == pytest.approx(variance[-1, -1], rel=0.005)
    assert score / information == pytest.approx(step, abs=0.03 * np.sqrt(variance[-1, -1]))
