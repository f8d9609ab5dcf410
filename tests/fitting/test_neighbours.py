"""Neighbours, each species' own patches and levels, and linear hypotheses."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import spatial, special, stats

import ppql
from ppql._base.wrapping import unwrap
from ppql._design.neighbours import Around
from ppql._fitting import mark_sample

PLOT = ppql.Window.from_bounds(0, 0, 100, 100)


def density(xy, among, width, counts):
    """``counts`` is what each of the others counts for, at each place."""
    kernel = np.exp(-spatial.distance.cdist(xy, among, "sqeuclidean") / (2 * width**2))
    inside = special.ndtr((100 - xy) / width) - special.ndtr(-xy / width)
    return (kernel * counts).sum(axis=1) / (2 * np.pi * width**2 * inside.prod(axis=1))


def forest(seed=0, species=8, each=250, reach=3):
    """Growth falls by 30 for a unit density of a tree's own kind."""
    rng, count = np.random.default_rng(seed), species * each
    xy, sp = rng.uniform(0, 100, (count, 2)), np.arange(count) % species
    own = density(xy, xy, reach, (sp == sp[:, None]) & ~np.eye(count, dtype=bool))
    dbh, level = rng.lognormal(3, 0.5, count), rng.normal(0, 0.5, species)[sp]
    marks = {"sp": [f"sp{n:03}" for n in sp], "dbh": dbh, "dead": rng.logistic(size=count) < level}
    marks["growth"] = level + np.log(dbh) - 30 * own + rng.normal(0, 0.5, count)
    return ppql.PointPattern(xy, PLOT, marks)


TREES = forest()


def near(trees=TREES, reach=3):
    return {
        "own": ppql.neighbours(trees, reach, by="sp"),
        "other": ppql.neighbours(trees, 3, by="sp", others=True),
    }


@pytest.mark.parametrize("width", [0.7, 3, 15])
@pytest.mark.parametrize("others", [False, True])
def test_neighbours_are_a_sum_over_the_other_trees(width, others):
    source = ppql.neighbours(TREES, width, weights="dbh**2", by="sp", others=others)
    sp, dbh = (TREES.marks[name].to_numpy() for name in ("sp", "dbh"))
    counts = ((sp == sp[:, None]) != others) * (1 - np.eye(len(sp))) * dbh**2
    expected = density(TREES.xy, TREES.xy, width, counts)
    np.testing.assert_allclose(
        Around(source, unwrap(TREES))(width), expected, 0.02, 0.01 * expected.mean()
    )


def test_of_two_stems_at_one_place_each_counts_only_the_other():
    xy = np.vstack([[[50, 50]] * 2, np.random.default_rng(0).uniform(0, 20, (30, 2))])
    stems = ppql.PointPattern(xy, PLOT, {"dbh": np.arange(1.0, 33)})
    source = ppql.neighbours(stems, 2, weights="dbh").attrs["neighbours"].source
    found = Around(source, unwrap(stems))(2)[:2]
    np.testing.assert_allclose(found, np.array([2, 1]) / (8 * np.pi), rtol=0.02)


def test_a_map_of_the_same_trees_leaves_each_out():
    fit = ppql.fit_marks("dbh ~ crowd", TREES, {"crowd": ppql.neighbours(TREES, 1, weights="dbh")})
    assert fit.pvalues["crowd"] > 0.01


def patchy_growth(seed):
    """It follows a tree's own size, and patches, but no neighbour."""
    rng = np.random.default_rng(seed)
    xy, dbh = rng.uniform(0, 100, (2000, 2)), rng.lognormal(0, 0.8, 2000)
    patches = np.cos(xy @ rng.normal(0, 0.09, (2, 30)) + rng.uniform(0, 7, 30)).sum(axis=1) / 5
    ring, close = ((spatial.distance.cdist(xy, xy) < r) @ dbh**2 - dbh**2 for r in (8, 2))
    marks = {
        "sp": np.arange(2000) % 4,
        "dbh": dbh,
        "ring": ring,
        "close": close,
        "depth": np.sin(xy[:, 0] / 9),
    }
    return ppql.PointPattern(xy, PLOT, marks | {"growth": rng.normal(dbh + patches, 0.7)})


@pytest.mark.parametrize("term, reach", [("crowd", 8), ("crowd", None), ("ring", 8), ("close", 8)])
def test_the_size_that_a_tree_leaves_out_is_no_effect_of_its_neighbours(term, reach):
    slopes = []
    for trees in map(patchy_growth, range(4)):
        crowd = {"crowd": ppql.neighbours(trees, reach, weights="dbh**2")}
        fit = ppql.fit_marks(f"growth ~ log(dbh) + {term}", trees, crowd)
        slopes.append(fit.params[term] / fit.bse[term])
    assert abs(np.mean(slopes)) < 1


def test_nor_is_it_for_each_species():
    trees = patchy_growth(0)
    own = {"own": ppql.neighbours(trees, 10, weights="dbh**2", by="sp")}
    fits = ppql.fit_each("growth ~ log(dbh) + own", trees, own, by="sp")
    assert abs(np.mean([fit.params["own"] / fit.bse["own"] for fit in fits.values()])) < 1.5


def test_a_map_that_is_measured_at_the_trees_keeps_the_optimal_weights():
    assert ppql.fit_marks("growth ~ log(dbh) + depth", patchy_growth(0)).method == "ql"


def test_a_tree_is_not_its_own_neighbour_in_another_census():
    rows = pd.concat(TREES.marks.assign(CensusID=n, dbh=TREES.marks["dbh"] + n) for n in (0, 1))
    both = ppql.PointPattern(np.tile(TREES.xy, (2, 1)), PLOT, rows.reset_index(drop=True))
    first = both.subset("CensusID = 0")
    for trees, among in (both, both), (both, first), (first, both):
        with pytest.raises(ppql.PpqlError, match="one census"):
            ppql.fit_marks("growth ~ crowd", trees, {"crowd": ppql.neighbours(among, 3)})


def test_a_reach_is_not_called_a_blur():
    fit = ppql.fit_marks("growth ~ log(dbh) + own", TREES, near(reach=None))
    assert "Reach" in fit.summary()
    assert "blur" not in (fit.summary() + fit.methods()).lower()


def test_the_marks_of_each_species_are_fitted_in_several_plots():
    east = ppql.PointPattern(
        TREES.xy + 200, ppql.Window.from_bounds(200, 200, 300, 300), TREES.marks
    )
    one, two = (
        ppql.fit_each("growth ~ log(dbh)", data, by="sp") for data in (TREES, [TREES, east])
    )
    np.testing.assert_allclose(two["sp000"].params, one["sp000"].params, 0.02, 0.02)


def test_points_cannot_explain_their_own_intensity():
    rounded = ppql.PointPattern(TREES.xy.round(2), PLOT)
    for points in TREES, rounded, TREES.subset("dbh > 20"):
        with pytest.raises(ppql.PpqlError, match="same points"):
            ppql.fit("crowd", points, {"crowd": ppql.neighbours(TREES, 5)})


def test_the_reach_is_estimated_with_its_slope():
    fit = ppql.fit_marks("growth ~ log(dbh) + sp + own", TREES, near(reach=None))
    reach, slope = fit.blur.loc["own"], fit.conf_int().loc["own"]
    assert 2 < reach["lower"] < 3 < reach["upper"] < 4.5
    assert slope["lower"] < -30 < slope["upper"] < -15


@pytest.mark.parametrize(
    ("parents", "spread", "background"), [(8, 2, 0), (40, 1.3, 0), (20, 5, 200)]
)
def test_recruits_on_adults_give_the_dispersal_distance(parents, spread, background):
    rng = np.random.default_rng(2)
    adults = rng.uniform(10, 90, (parents, 2))
    xy = rng.choice(adults, 600) + rng.normal(0, spread, (600, 2))
    recruits = ppql.PointPattern(np.vstack([xy, rng.uniform(0, 100, (background, 2))]), PLOT)
    maps = {"adults": ppql.neighbours(ppql.PointPattern(adults, PLOT))}
    fit = ppql.fit("adults", recruits, maps, link="identity")
    assert fit.blur["estimate"]["adults"] == pytest.approx(spread, rel=0.15)
    assert fit.params["adults"] == pytest.approx(600 / parents, rel=0.2)


def test_each_species_own_patches_count_in_the_error():
    """The marks and the covariate are unrelated waves for each species."""
    rng, deviates, sp = np.random.default_rng(1), [], np.arange(len(TREES)) % 8

    def waves():
        phases = np.einsum("ij,ijk->ik", TREES.xy, rng.normal(0, 0.12, (8, 2, 30))[sp])
        return np.cos(phases + rng.uniform(0, 7, (8, 30))[sp]).sum(axis=1) / 15**0.5

    for _ in range(16):
        marks = TREES.marks.assign(growth=waves() + rng.normal(size=len(sp)), own=waves())
        fit = ppql.fit_marks("growth ~ sp + own", ppql.PointPattern(TREES.xy, PLOT, marks))
        deviates.append(fit.params["own"] / fit.bse["own"])
    assert 0.5 < np.sqrt(np.mean(np.square(deviates))) < 1.4


@pytest.mark.parametrize("response", ["growth", "dead"])
def test_very_many_species_give_what_their_columns_would(response):
    trees = forest(1, 120, 25)
    given = f"{response} ~ log(dbh) + sp + own", trees, near(trees, 8)
    profiled = ppql.fit_marks(*given)
    with mock.patch.object(mark_sample, "_MOST_COLUMNS", 200):
        whole = ppql.fit_marks(*given)
    for name in "log(dbh)", "own":
        assert profiled.params[name] == pytest.approx(whole.params[name], rel=1e-4)
        assert profiled.bse[name] == pytest.approx(whole.bse[name], rel=0.1)
    sites = trees.marks[:200].assign(x=50.0, y=50.0, own=0.01)
    ours, theirs = (fit.predict_at(sites)[["estimate", "upper"]] for fit in (profiled, whole))
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-3)
    np.testing.assert_allclose(ours["upper"], theirs["upper"], atol=0.15)


@pytest.fixture(scope="module")
def fit():
    return ppql.fit_marks("growth ~ log(dbh) + sp + own + other", TREES, near())


@pytest.mark.parametrize(
    ("text", "rows", "values"),
    [
        ("own = other", [[0, 1, -1]], [0]),
        ("log( dbh ) == 1", [[1, 0, 0]], [1]),
        ("own + 30 = 2 * other", [[0, 1, -2]], [-30]),
        (["own = -30", "other = 0"], [[0, 1, 0], [0, 0, 1]], [-30, 0]),
        ("own = other = 0", [[0, 1, 0], [0, 0, 1]], [0, 0]),
    ],
)
def test_a_linear_hypothesis_is_walds(fit, text, rows, values):
    names, rows = ["log(dbh)", "own", "other"], np.array(rows)
    gap = rows @ fit.params[names] - values
    statistic = gap @ np.linalg.solve(
        rows @ fit.cov_params().loc[names, names].to_numpy() @ rows.T, gap
    )
    assert fit.test(text) == pytest.approx(
        (statistic, len(rows), stats.chi2.sf(statistic, len(rows)))
    )


@pytest.mark.parametrize("text", ["own = height", "own * other = 1", "own = own"])
def test_any_other_equation_is_refused(fit, text):
    with pytest.raises(ppql.PpqlError, match="linear equations"):
        fit.test(text)


@pytest.fixture(scope="module")
def fits():
    return ppql.fit_each("growth ~ log(dbh) + own + other", TREES, near(), by="sp")


def test_each_species_fit_is_that_of_its_trees_among_all_their_neighbours(fits):
    alone = ppql.fit_marks("growth ~ log(dbh) + own + other", TREES.subset("sp = 'sp002'"), near())
    assert (abs(fits["sp002"].params - alone.params) < 0.02 * alone.bse).all()
    np.testing.assert_allclose(fits["sp002"].bse, alone.bse, rtol=0.02)


def test_the_pooled_mean_of_like_species_is_their_t_test(fits):
    slopes = [fit.params["own"] for fit in fits.values()]
    pooled = fits.pool()
    row = pooled.community().set_index("term").loc["own"]
    assert row["estimate"] == pytest.approx(np.mean(slopes), abs=0.5 * stats.sem(slopes))
    assert row["std_error"] == pytest.approx(stats.sem(slopes), rel=0.4)
    assert row["lower"] < -30 < row["upper"]
    assert pooled.test("own").p_value == pytest.approx(row["p_value"])
    assert pooled.test("own = other").p_value < 0.001


def test_each_tree_is_predicted_with_its_own_neighbours(fit, tmp_path):
    expected = unwrap(fit).unit * (unwrap(fit).by_predictor @ unwrap(fit).model.design.matrix)[0]
    np.testing.assert_allclose(fit.predict_at(TREES)["estimate"], expected, atol=1e-6)
    fit.save(tmp_path / "a.ppql")
    again = ppql.load(tmp_path / "a.ppql").predict_at(TREES, near())
    np.testing.assert_allclose(again["estimate"], expected, atol=1e-6)


def test_a_map_of_neighbours_that_is_given_again_has_the_fitted_reach():
    rng = np.random.default_rng(0)
    adults = ppql.PointPattern(rng.uniform(10, 90, (15, 2)), PLOT)
    xy = np.vstack(
        [rng.choice(adults.xy, 400) + rng.normal(0, 2, (400, 2)), rng.uniform(0, 100, (200, 2))]
    )
    maps = {"adults": ppql.neighbours(adults)}
    fit = ppql.fit("adults", ppql.PointPattern(xy, PLOT), maps, link="identity")
    again, first = fit.predict(maps)["intensity"], fit.predict()["intensity"]
    assert abs(again - first).max() < 0.05 * first.max()


def test_a_tree_that_was_mapped_again_is_still_left_out(fit):
    xy = TREES.xy + np.random.default_rng(0).normal(0, 0.08, TREES.xy.shape)
    again = ppql.PointPattern(xy.clip(0, 100), PLOT, TREES.marks)
    moved = ppql.fit_marks(fit.formula, TREES, near(again))
    assert (abs(moved.params - fit.params) < 0.5 * fit.bse).all()


def test_a_species_under_two_names_is_a_stop():
    renamed = ppql.PointPattern(TREES.xy, PLOT, TREES.marks.replace("sp003", "synonym"))
    with pytest.raises(ppql.PpqlError, match="'sp003' are among their neighbours under another"):
        ppql.fit_marks("growth ~ own", TREES, near(renamed))
