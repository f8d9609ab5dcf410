"""Fits to counts in polygons, to presence at sites, and to several sources."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import optimize, spatial
from sklearn import metrics

import ppql
from ppql import pcf
from tests import cases

PLOT = ppql.Window.from_bounds(0, 0, 40, 40)
Z = ppql.simulate_field(PLOT, 4, cell_size=1, rng=1)
MAPS = {"z": Z}


def trees(seed=0, count=2000):
    relative = np.exp(0.8 * Z)
    return ppql.simulate_pattern(
        PLOT, relative * count / relative.sum(), pcf.Thomas(0.1, 1), rng=seed
    )


def counted(points, shapes):
    counts = [shapely.contains_xy(shape, *points.xy.T).sum() for shape in shapes]
    return gpd.GeoDataFrame({"n": counts}, geometry=shapes)


def districts(points, count=120, seed=0):
    seeds = shapely.multipoints(np.random.default_rng(seed).uniform(0, 40, (count, 2)))
    shapes = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=PLOT.geometry))
    return counted(points, shapes & PLOT.geometry)


def squares(side):
    x, y = np.mgrid[0:40:side, 0:40:side].reshape(2, -1)
    return shapely.box(x, y, x + side, y + side)


def sites(points, count=500, seed=0):
    """Whole cells, by their centres."""
    frame = counted(points, np.random.default_rng(seed).choice(squares(1), count, False))
    return pd.DataFrame({"x": frame.centroid.x, "y": frame.centroid.y, "n": frame["n"]})


def of_presence(table):
    return ppql.Survey(table, "n > 0", area=1, window=PLOT)


TREES = trees()
FRAME = districts(TREES)


@pytest.fixture(scope="module")
def fit():
    return ppql.fit("z", ppql.Survey(FRAME, "n"), MAPS)


def test_without_clustering_it_is_the_glm_of_the_districts():
    frame = FRAME.assign(poor=np.random.default_rng(1).normal(size=len(FRAME)))
    found = ppql.fit("poor", ppql.Survey(frame, "n"), pcf="poisson")
    design, area, beta = np.c_[np.ones(len(frame)), frame["poor"]], frame.area.to_numpy(), 0
    for _ in range(30):
        mean = area * np.exp(design @ (beta + np.zeros(2)))
        covariance = np.linalg.inv(design.T * mean @ design)
        beta += covariance @ design.T @ (frame["n"] - mean)
    np.testing.assert_allclose(found.params, beta, atol=1e-6)
    np.testing.assert_allclose(found.bse, np.sqrt(np.diag(covariance)), rtol=1e-6)


def test_for_yes_and_no_it_is_the_complementary_log_log_glm():
    table = sites(TREES)
    z = Z.sel(x=table["x"].to_xarray(), y=table["y"].to_xarray()).to_numpy()

    def score(beta):
        mean = np.exp(beta[0] + beta[1] * z)
        return [1 + 0 * z, z] @ (mean * ((table["n"] > 0) / -np.expm1(-mean) - 1)).to_numpy()

    found = ppql.fit("z", of_presence(table), MAPS, pcf="poisson")
    np.testing.assert_allclose(found.params, optimize.fsolve(score, [0, 1]), atol=1e-5)


def test_under_a_held_clustering_it_solves_the_dense_equation():
    held, shapes = pcf.Gaussian(0.8, 3), np.delete(squares(4), [3, 50])
    frame, (x, y) = counted(TREES, shapes), (v.ravel() for v in np.meshgrid(Z.x, Z.y))
    survey = ppql.Survey(frame, "n", window=PLOT)
    found = ppql.fit("z", survey, MAPS, pcf=held)
    sums = np.array([shapely.contains_xy(shape, x, y) for shape in shapes])
    design = np.c_[np.ones(Z.size), Z.to_numpy().ravel()]
    means = sums * np.exp(design @ found.params.to_numpy())
    # Between the means of two cells, a Gaussian's square scale is greater by about a third.
    excess = pcf.Gaussian(0.8 / (1 + 1 / 27), (9 + 1 / 3) ** 0.5).excess(
        spatial.distance.cdist(np.c_[x, y], np.c_[x, y])
    )
    covariance = np.diag(means.sum(axis=1)) + means @ excess @ means.T
    weights = np.linalg.solve(covariance, means @ design)
    information = (means @ design).T @ weights
    step = np.linalg.solve(information, weights.T @ (frame["n"] - means.sum(axis=1)))
    # The level keeps a GLM's weights, so only the slope is the optimal one.
    assert abs(step[1]) < 0.1 * found.bse["z"]
    assert found.bse["z"] == pytest.approx(np.linalg.inv(information)[1, 1] ** 0.5, rel=0.02)


def test_the_cells_as_districts_give_the_fit_of_the_points():
    points = ppql.fit("z", TREES, MAPS)
    sums = ppql.fit("z", ppql.Survey(counted(TREES, squares(1)), "n"), MAPS)
    np.testing.assert_allclose(sums.params, points.params, atol=0.02 * points.bse.min())
    np.testing.assert_allclose(sums.bse, points.bse, rtol=0.02)


@pytest.mark.parametrize("kind", ["counts", "presence"])
def test_a_planted_slope_is_not_flattened(kind):
    rows = []
    for seed in range(6):
        data = trees(seed)
        survey = ppql.Survey(districts(data), "n") if kind == "counts" else of_presence(sites(data))
        rows.append(ppql.fit("z", survey, MAPS).tidy().iloc[1])
    table = pd.DataFrame(rows)
    assert table["estimate"].mean() == pytest.approx(0.8, abs=0.12)
    assert ((table["lower"] < 0.8) & (table["upper"] > 0.8)).sum() >= 5


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_the_origin_and_the_unit_change_no_conclusion(fit, seed):
    rng = np.random.default_rng(seed)
    factor, shift = 10 ** rng.uniform(-1, 3), rng.uniform(0, 1e5)
    frame = FRAME.sample(frac=1, random_state=seed)
    frame = frame.set_geometry(shapely.transform(frame.geometry, lambda xy: xy * factor + shift))
    z = Z.assign_coords(x=Z.x * factor + shift, y=Z.y * factor + shift)
    moved = ppql.fit(
        "z", ppql.Survey(frame, "n"), {"z": cases.raster(z, shift, shift + 40 * factor, factor)}
    )
    assert moved.params["z"] == pytest.approx(fit.params["z"], abs=0.05 * fit.bse["z"])
    assert moved.bse["z"] == pytest.approx(fit.bse["z"], rel=0.05)


def test_the_local_map_shares_out_each_count(fit):
    assert fit.predict()["local_intensity"].sum() == pytest.approx(len(TREES), rel=1e-6)
    own = fit.count(FRAME.geometry[:5], local=True)
    np.testing.assert_allclose(
        own[["estimate", "count_lower", "count_upper"]].T, [FRAME["n"][:5]] * 3, atol=1e-3
    )
    new = counted(TREES, squares(8))
    found = fit.count(new.geometry, local=True)
    assert new["n"].between(found["count_lower"], found["count_upper"]).mean() >= 0.9


def test_a_suppressed_count_is_neither_zero_nor_left_out():
    frame = districts(trees(count=900), 200)
    hidden = frame.assign(n=frame["n"].astype(object).mask(frame["n"].between(1, 4), "<5"))
    whole, found = (ppql.fit("z", ppql.Survey(each, "n"), MAPS) for each in (frame, hidden))
    assert (hidden["n"] == "<5").mean() > 0.3
    assert (abs(found.params - whole.params) < 0.6 * whole.bse).all()
    assert "suppressed_counts" in [note.kind for note in found.notes]


def test_a_blank_is_ground_that_was_not_surveyed():
    frame = districts(trees(count=500))
    blank = ppql.Survey(frame.assign(n=frame["n"].mask(frame.index < 9)), "n")
    dropped = ppql.Survey(frame[9:], "n", window=PLOT)
    np.testing.assert_allclose(*(ppql.fit("z", s, MAPS).params for s in (blank, dropped)), 1e-3)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (FRAME.assign(n=FRAME["n"] / 7), "needs the counts themselves"),
        (FRAME.assign(n=FRAME["n"].where(FRAME["n"] >= 5)), "may be '<5'"),
        (FRAME.assign(n=FRAME["n"].astype(object).where(FRAME["n"] >= 5, "few")), "its range"),
        (FRAME.set_geometry(FRAME.buffer(0.5)), "overlap"),
        (FRAME.assign(n=0), "never above zero"),
        (FRAME.assign(n=1 + FRAME.index % 2), "never 0"),
        (FRAME.assign(n=[*FRAME["n"][:-1], FRAME["n"][:-1].sum()]), "the total"),
        (FRAME.assign(name=[f"d{n // 2}" for n in FRAME.index], n=FRAME.index // 2), "dissolve"),
    ],
)
def test_what_is_in_doubt_is_a_stop(frame, words):
    with pytest.raises(ppql.PpqlError, match=words):
        ppql.fit("z", ppql.Survey(frame, "n"), MAPS)


def biased_records(seed=0):
    """Effort falls with z, and hides its effect."""
    effort = np.exp(
        -0.8
        * Z.sel(
            x=pd.Series(TREES.xy[:, 0]).to_xarray(),
            y=pd.Series(TREES.xy[:, 1]).to_xarray(),
            method="nearest",
        )
    )
    kept = np.random.default_rng(seed).random(len(TREES)) < 0.15 * effort.to_numpy()
    return ppql.PointPattern(TREES.xy[kept], PLOT)


def test_a_survey_parts_effort_from_habitat_and_shows_where_it_is_missing():
    sources = [ppql.Survey(sites(TREES), "n", area=1, window=PLOT), biased_records()]
    joint = ppql.fit("z", sources, MAPS | {"access": Z.copy()}, effort="access")
    table = joint.tidy().set_index("term")
    for term, truth in {"z": 0.8, "access": -0.8, "source[1]": np.log(0.15)}.items():
        assert abs(table["estimate"][term] - truth) < 3 * table["std_error"][term] < 0.35
    assert not joint.warnings
    assert "sources_disagree" in [note.kind for note in ppql.fit("z", sources, MAPS).notes]


def test_evaluate_scores_the_maps_own_chances():
    table = sites(TREES, 900)
    found, new = ppql.fit("z", of_presence(table[:500]), MAPS), table[500:]
    scores, is_there = found.evaluate(of_presence(new)), new["n"] > 0
    chance = found.predict_at(new[["x", "y"]], area=1)["local_presence"]
    assert scores["auc"] == pytest.approx(metrics.roc_auc_score(is_there, chance), abs=1e-3)
    assert scores["log_score"] == pytest.approx(-metrics.log_loss(is_there, chance), abs=1e-3)
    assert scores["sensitivity"] == pytest.approx(
        (chance >= scores["threshold"])[is_there].mean(), abs=0.02
    )
    assert scores["calibration"] == pytest.approx(1, abs=0.1)
    assert scores["boyce"] > 0.7


def test_a_survey_in_time_finds_a_trend():
    years = [districts(trees(n, 500 * 1.2**n), 40).assign(year=2000 + n) for n in range(8)]
    row = ppql.fit("z + time", ppql.Survey(pd.concat(years), "n", time="year"), MAPS).tidy().iloc[2]
    assert 0 < row["lower"] < np.log(1.2) < row["upper"]


def test_fit_each_gives_each_species_its_own_fit(fit):
    table = pd.concat([FRAME.assign(sp="ash"), districts(trees(1)).assign(sp="elm")])
    fits = ppql.fit_each("z", ppql.Survey(table, "n"), MAPS, by="sp")
    pd.testing.assert_frame_equal(fits["ash"].tidy(), fit.tidy(), rtol=1e-4)


@pytest.mark.parametrize("time", [None, "year"])
def test_visits_that_find_the_same_plants_count_as_one(time):
    table = sites(TREES, 250)
    again = pd.concat([table.assign(year=year) for year in range(2020, 2024)])
    once = ppql.fit("z", of_presence(table), MAPS)
    often = ppql.fit("z", ppql.Survey(again, "n > 0", area=1, window=PLOT, time=time), MAPS)
    assert (abs(often.params - once.params) < (1.5 if time else 0.5) * once.bse).all()
    assert often.bse["z"] == pytest.approx(once.bse["z"], rel=0.25)


def test_each_row_has_its_own_population():
    people = np.random.default_rng(0).integers(1000, 9000, len(FRAME))
    few, many = (FRAME.assign(pop=k * people, n=k * (people // 100)) for k in (1, 3))
    both = ppql.fit("1", [ppql.Survey(few, "n"), ppql.Survey(many, "n")], offset="pop")
    np.testing.assert_allclose(both.params, [np.log(0.01), 0], atol=0.02)
    half = ppql.fit("1", ppql.Survey(few[:60], "n"), offset="pop")
    assert half.evaluate(ppql.Survey(many[60:], "n"))["calibration"] == pytest.approx(1, abs=0.02)


def test_sparse_records_do_not_bend_the_link_of_presence():
    for seed in range(3):
        rng, wide = np.random.default_rng(seed), ppql.Window.from_bounds(0, 0, 1000, 1000)
        table = pd.DataFrame(rng.uniform(0, 1000, (400, 2)), columns=["x", "y"])
        survey = ppql.Survey(table.assign(n=rng.poisson(1, 400) > 0), "n", area=1, window=wide)
        joint = ppql.fit("1", [survey, ppql.simulate_pattern(wide, 5e-4, rng=rng)], cell_size=4)
        assert abs(joint.params["Intercept"]) < 0.25


def test_each_group_is_mapped_with_its_own_population():
    people = np.random.default_rng(0).integers(1000, 9000, len(FRAME))
    parts = [FRAME.assign(pop=k * people, n=k * (people // 100), group=f"g{k}") for k in (1, 3)]
    fits = ppql.fit_each("x", ppql.Survey(pd.concat(parts), "n"), by="group", offset="pop")
    for found, part in zip(fits.values(), parts, strict=True):
        assert found.count()["estimate"].item() == pytest.approx(part["n"].sum(), rel=0.01)
    both = ppql.fit("x", [ppql.Survey(part, "n") for part in parts], offset="pop")
    for part, given in zip(parts, [None, {"pop": ppql.per_area(parts[1], "pop")}], strict=True):
        found = both.count(covariates=given)["estimate"].item()
        assert found == pytest.approx(part["n"].sum(), rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_stray_finds_outside_a_niche_are_no_patches(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 1, (1500, 2)), columns=["x", "y"])
    table["found"] = rng.random(len(table)) < -np.expm1(-np.exp(1 - 100 * (table["x"] - 0.5) ** 2))
    table.loc[table["x"].nsmallest(3).index, "found"] = True
    survey = ppql.Survey(table, "found", window=cases.UNIT)
    fit = ppql.fit("x + I(x**2)", survey)
    assert fit.pcf.excess(np.zeros(1)) < 3
    assert -120 < fit.params.iloc[2] < -35


def test_the_cods_niche_in_depth_is_much_the_same_by_year_as_over_all_years(data):
    window, tows = ppql.Window.from_file(data / "pcod/sound.gpkg"), data / "pcod/tows.csv"
    tows, depth = pd.read_csv(tows).drop(columns="depth"), {"depth": data / "pcod/depth.nc"}
    by_year, as_one = (
        ppql.fit(
            "log(depth) + I(log(depth)**2)",
            ppql.Survey(tows, "present", window=window, crs=window.crs, time=time),
            depth,
        )
        for time in ("year", None)
    )
    assert (abs(by_year.params - as_one.params) < 1.5 * as_one.bse).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_species_that_fills_some_patches_and_no_other_ground_is_fitted(seed):
    table = pd.DataFrame(np.random.default_rng(seed).uniform(0, 40, (400, 2)), columns=["x", "y"])
    field = ppql.simulate_field(PLOT, 8, covariance="gaussian", cell_size=1, rng=seed).to_numpy()
    table["n"] = field[*table.to_numpy(int).T] > np.quantile(field, 0.7)
    fit = ppql.fit("z", of_presence(table), MAPS)
    assert 3 < fit.pcf.excess(np.zeros(1)) < 6.01
    assert fit.pvalues["z"] > 0.01
