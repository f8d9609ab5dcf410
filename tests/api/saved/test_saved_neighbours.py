"""By default a saved fit has no tree's own density of neighbours, which would place it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppql
from ppql._base.wrapping import unwrap, wrap
from tests.api.saved.test_saved_fits import reopened
from tests.api.saved.test_saved_marks import arrays_of
from tests.fitting.test_neighbours import PLOT, density, forest, near

TREES = forest(1, 5, 100)
MIDDLES = TREES.xy // 4 * 4 + 2


def saved(fit, folder):
    fit.save(folder / "b.ppql")
    return arrays_of(folder / "b.ppql")


@pytest.mark.parametrize("by", [None, "sp"])
@pytest.mark.parametrize("reach", [3, None])
def test_it_has_the_density_between_the_middles_of_the_cells(by, reach, tmp_path):
    given = {"own": ppql.neighbours(TREES, reach, by=by)}
    fit = ppql.fit_marks("growth ~ own", TREES, given, cell_size=4)
    sp, width = TREES.marks["sp"].to_numpy(), unwrap(fit).model.design.reach["own"]
    counts = ((sp == sp[:, None]) | (by is None)) & ~np.eye(len(sp), dtype=bool)
    expected = np.sort(density(MIDDLES, MIDDLES, np.sqrt(width**2 + 16 / 6), counts))
    found = np.sort(saved(fit, tmp_path)["variable0.npy"])
    np.testing.assert_allclose(found / found.mean(), expected / expected.mean(), 0.02, 0.01)
    pd.testing.assert_frame_equal(ppql.load(tmp_path / "b.ppql").tidy(), fit.tidy())


@pytest.mark.parametrize("is_each", [False, True])
def test_moving_trees_within_their_cells_changes_only_the_densities_scale(is_each, tmp_path):
    """The second fit goes through a file with its points, which has no neighbours."""
    moved = MIDDLES + np.random.default_rng(0).uniform(-2, 2, MIDDLES.shape)
    method, options = (ppql.fit_each, {"by": "sp"}) if is_each else (ppql.fit_marks, {})
    first, second = (
        method("growth ~ np.sqrt(own) + other", trees, near(trees), cell_size=4, **options)
        for trees in (TREES, ppql.PointPattern(moved, PLOT, TREES.marks))
    )
    first, second = saved(first, tmp_path), saved(reopened(second, tmp_path, True), tmp_path)
    names = [name for name in first if "variable" in name]
    assert len(names) == (10 if is_each else 2)
    for name in names:
        shares = (arrays[name] / arrays[name].mean() for arrays in (first, second))
        np.testing.assert_allclose(*shares, atol=1e-5)


def test_no_array_tells_which_tree_has_which_density(tmp_path):
    """Among them are the local maps, and the scores by which groups are pooled."""

    def shuffled(fitted):
        design, order = fitted.model.design, np.random.default_rng(0).permutation(fitted.points)
        data = design.data.iloc[order].reset_index(drop=True)
        design = replace(design, data=data, matrix=design.matrix[:, order])
        model = replace(fitted.model, design=design)
        return replace(fitted, sample=replace(fitted.sample, model=model))

    fits = ppql.fit_each("growth ~ own", TREES, near(TREES), by="sp", cell_size=4)
    estimates = {group: shuffled(one) for group, one in unwrap(fits).estimates.items()}
    other = wrap(ppql.Fits, replace(unwrap(fits), estimates=estimates))
    first, second = saved(fits, tmp_path), saved(other, tmp_path)
    for name, values in first.items():
        np.testing.assert_allclose(second[name], values, 1e-6, 1e-8, err_msg=name)


def test_the_trees_of_a_cell_cannot_be_told_apart_by_their_weights(tmp_path):
    given = {"all": ppql.neighbours(TREES, 3, weights="dbh")}
    arrays = saved(ppql.fit_marks("dead ~ log(all)", TREES, given, cell_size=10), tmp_path)
    by_cell = pd.Series(arrays["variable0.npy"]).groupby(arrays["plot0/point_rows.npy"])
    assert by_cell.nunique().max() == 1


def test_a_spline_of_neighbours_is_saved_only_with_the_points(tmp_path):
    fit = ppql.fit_marks("growth ~ s(own, k=4)", TREES, near(TREES), cell_size=4)
    with pytest.raises(ppql.PpqlError, match="'own' would place the points.*points=True"):
        fit.save(tmp_path / "a.ppql")
    pd.testing.assert_frame_equal(reopened(fit, tmp_path, True).effect("own"), fit.effect("own"))


def test_a_file_with_only_the_exact_densities_is_not_passed_on(tmp_path):
    fit = ppql.load(Path(__file__).with_name("format_8_absorbed.ppql"))
    with pytest.raises(ppql.PpqlError, match="exact 'own'.*Fit again"):
        fit.save(tmp_path / "a.ppql")
