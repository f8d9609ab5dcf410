"""Regressions of marks that are hard to solve: steep, parted, wide or crowded."""

import numpy as np
import pytest
from scipy import optimize, special

import ppql
from ppql._base import blocks
from ppql._base.checks import Limit
from ppql._base.wrapping import unwrap
from ppql._engine.gaussians import Gaussians
from ppql._engine.lattice import Lattice
from ppql._fitting import mark_sample
from ppql._fitting.mark_species import ForEachSpecies
from ppql._prediction.mark_maps import fields_of
from tests import cases, dense

pytestmark = pytest.mark.filterwarnings("ignore::ppql.PpqlWarning")


def is_separated(design, labels):
    """By a linear program: whether some β ranks no point's own class below another."""
    classes = np.eye(labels.max() + 1)
    margins = np.array(
        [
            np.kron((classes[label] - other)[1:], row)
            for row, label in zip(design, labels, strict=True)
            for other in classes
        ]
    )
    best = optimize.linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1))
    return best.fun < -1e-6


@pytest.mark.parametrize("seed", range(12))
def test_a_fit_is_refused_just_where_it_has_no_finite_estimate(seed):
    rng, classes = np.random.default_rng(seed), 2 + seed % 2
    z, steepness = rng.normal(size=rng.choice([60, 300])), rng.choice([8, 50, 400])
    z = z if seed % 3 else np.round(2 * z) / 2
    niche = 2 - steepness * (z - 0.8) ** 2
    odds = np.array([0 * z, niche, steepness * (z - 1)])[:classes]
    labels = np.unique((odds + rng.gumbel(size=odds.shape)).argmax(axis=0), return_inverse=True)[1]
    points = ppql.PointPattern(rng.random((len(z), 2)), cases.UNIT, {"kind": labels, "z": z})
    design = np.c_[np.ones_like(z), z, z**2]

    def fitted():
        return ppql.fit_marks("C(kind) ~ z + I(z**2)", points, min_points=1, method="cl")

    if is_separated(design, labels):
        with pytest.raises(ppql.PpqlError, match="no finite estimate"):
            fitted()
        return
    predictor = fitted().params.to_numpy().reshape(-1, 3) @ design.T
    chances = special.softmax(np.vstack([0 * z, predictor]), axis=0)
    np.testing.assert_allclose((np.eye(len(chances))[labels].T - chances) @ design, 0, atol=1e-4)


def test_a_count_with_a_narrow_niche_is_fitted():
    rng = np.random.default_rng(0)
    z = rng.normal(size=600)
    marks = {"seeds": rng.poisson(np.exp(3 - 200 * (z - 1) ** 2)), "z": z}
    points = ppql.PointPattern(rng.random((600, 2)), cases.UNIT, marks)
    lower, upper = ppql.fit_marks("seeds ~ z + I(z**2)", points).conf_int(1e-3).iloc[-1]
    assert -300 < lower < -200 < upper < -100


def test_the_local_map_of_crowded_records_is_the_posterior_mode():
    rng = np.random.default_rng(0)
    sites = (rng.random((8, 2))[rng.integers(8, size=150)] + rng.normal(0, 0.01, (150, 2))) % 1
    site = rng.choice(150, 1000, p=rng.dirichlet(np.ones(150)))
    is_seen = rng.random(1000) < special.expit(rng.normal(-2, 5, 150)[site])
    fit = ppql.contrast("x", ppql.PointPattern(sites[site], cases.UNIT), by=is_seen)
    estimate = unwrap(fit)
    cells, cell = np.unique(estimate.bins.cell, return_inverse=True)
    prior, nugget = estimate.priors[0, 0][:2]
    indicators = np.zeros((len(cells), estimate.bins.size))
    indicators[range(len(cells)), cells] = 1
    covariance = estimate.bins.covariance(prior, 1).correlate(indicators)[:, cells]
    plain = fit.params["Intercept"] + fit.params["x"] * sites[site, 0]

    def gap(field):
        scores = np.bincount(cell, is_seen - special.expit(plain + field[cell]))
        return covariance @ scores / nugget - field

    mode = fields_of(estimate)[0].in_cells[0, cells]
    exact = optimize.root(gap, mode)
    assert exact.success
    assert np.ptp(mode) > 5
    np.testing.assert_allclose(mode, exact.x, atol=0.02)


@pytest.fixture(scope="module")
def species():
    rng = np.random.default_rng(0)
    sp, size = rng.integers(40, size=12_000), rng.normal(size=12_000)
    xy = rng.random((12_000, 2))
    marks = {"sp": sp, "size": size, "growth": size + np.sin(20 * xy[:, 0]) + rng.normal(sp / 40)}
    return ppql.PointPattern(xy, cases.UNIT, marks)


def test_working_in_blocks_changes_no_estimate_or_error(species, monkeypatch):
    whole = ppql.fit_marks("growth ~ size + C(sp) + y", species)
    monkeypatch.setattr(blocks, "_AT_ONCE", 30_000)
    parts = ppql.fit_marks("growth ~ size + C(sp) + y", species)
    assert "allowed for" in whole.summary()
    np.testing.assert_allclose(parts.params, whole.params, atol=1e-5)
    np.testing.assert_allclose(parts.bse, whole.bse, rtol=1e-3)


def test_a_fit_past_the_limit_is_refused_before_its_design_is_built(species, monkeypatch):
    monkeypatch.setattr(mark_sample, "MATRIX_ENTRIES", Limit(12_000 * 100, "matrix entries"))
    monkeypatch.setattr(mark_sample, "build_design", None)
    for formula in "growth ~ size * C(sp)", "C(sp % 5) ~ size":
        with pytest.raises(ppql.PpqlError, match="the limit is 1,200,000"):
            ppql.fit_marks(formula, species)


def test_each_species_patches_are_a_dense_matrix_whether_it_is_rare_or_common():
    rng, lattice = np.random.default_rng(0), Lattice((6, 9), 1.0, 1.0, np.arange(54))
    species = rng.permutation(np.repeat(range(4), [1, 12, 50, 80]))
    cells, values = rng.integers(54, size=len(species)), rng.normal(size=(2, len(species)))
    patches, total = Gaussians(lattice, np.array([1.0, 4]), np.array([2, 0.5])), 0 * values
    ForEachSpecies(patches, np.arange(len(species)), species, cells).add_to(total, values)
    pcf = ppql.pcf.Mixture.from_components([(2, 1), (0.5, 4)])
    between = dense.mixture_between(pcf, *np.divmod(np.arange(54.0), 9), (1, 1), 24)
    expected = values @ (between[np.ix_(cells, cells)] * (species[:, None] == species))
    np.testing.assert_allclose(total, expected, atol=0.01)
