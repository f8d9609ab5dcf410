"""Fits whose cells are cut: against the districts' GLM, a finer lattice, and simulated truths."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from scipy import optimize

import ppql
from ppql._base.wrapping import unwrap
from ppql._cli.commands import main
from ppql._fitting.clustering import count_covariance
from ppql.pcf import Gaussian, Thomas
from tests.cases import raster

PLOT = ppql.Window.from_bounds(0, 0, 100, 100)
FENCE = shapely.affinity.rotate(shapely.box(23, 27, 74, 66), 17)


def wet(x, y):
    return np.sin(x / 9) * np.cos(y / 7)


def fenced(seed=0, pcf=Thomas(0.02, 2), density=0.2, effect=0.7):  # noqa: B008
    xy, rng = ppql.simulate_pattern(PLOT, density, pcf, rng=seed).xy, np.random.default_rng(seed)
    kept = shapely.contains_xy(FENCE, *xy.T) | (rng.random(len(xy)) < np.exp(-effect))
    return ppql.PointPattern(xy[kept], PLOT)


@pytest.fixture(scope="module")
def fit():
    return ppql.fit("fence", fenced(), {"fence": FENCE, "wet": wet}, cell_size=10, blur=0)


@pytest.fixture(scope="module")
def census():
    from edge_study import REGION, cases, districts

    frame = districts(rng := np.random.default_rng(0))
    return frame, ppql.PointPattern(cases(frame, "districts", rng), REGION)


@pytest.mark.parametrize("cell_size", [None, 777])
def test_the_poisson_fit_is_the_glm_of_the_districts(census, cell_size):
    frame, cases = census
    seen = np.array([shapely.contains_xy(own, *cases.xy.T).sum() for own in frame.geometry])
    design = np.c_[np.ones(len(frame)), frame["z"]]

    def mean(beta):
        return frame["people"].to_numpy() * np.exp(design @ beta)

    beta = optimize.root(lambda b: design.T @ (seen - mean(b)), [-5, 0], tol=1e-13).x
    given = {name: (frame, name) for name in ("z", "density")}
    fit = ppql.fit("z", cases, given, offset="density", pcf="poisson", cell_size=cell_size)
    np.testing.assert_allclose(fit.params, beta, atol=1e-7)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T * mean(beta) @ design)))
    np.testing.assert_allclose(fit.bse, errors, rtol=1e-6)
    counts = fit.count(frame[["geometry"]][::10])
    np.testing.assert_allclose(counts["estimate"], mean(beta)[::10], rtol=1e-6)
    assert counts["observed"].tolist() == seen[::10].tolist()
    assert not fit.warnings


@pytest.mark.parametrize("scale", [0.3, 3, 8, 30])
def test_the_covariance_of_pieces_is_near_that_of_a_far_finer_lattice(scale):
    """Of the weights that QL gives to a fence."""
    trees, pcf, fence = fenced(), Gaussian(1 + 10 / scale**2, scale), shapely.box(24, 27, 73, 66)
    fitted = unwrap(ppql.fit("fence", trees, {"fence": fence}, cell_size=10, pcf=pcf))
    mean, covariance = fitted.mean, fitted.covariance
    dense = covariance.correlate(np.eye(len(mean)))
    np.testing.assert_allclose(dense, dense.T, atol=1e-12)
    assert np.linalg.eigvalsh(dense).min() > -1e-9
    gradient = fitted.cells.design * mean
    weights = np.linalg.solve(np.diag(mean) + mean * dense * mean[:, None], gradient.T).T
    influence = (fitted.model.design.basis.T @ np.linalg.solve(weights @ gradient.T, weights))[1]
    fine = unwrap(ppql.build_quadrature(trees, cell_size=1)).mesh
    piece = fitted.schemes[0].mesh.locate(fine.centroids)
    exact = count_covariance([fine.region()], pcf, "average", 1)
    true = (
        influence[piece] @ exact.apply((mean / fitted.model.area)[piece], influence[None, piece])[0]
    )
    assert 0.95 < np.sqrt(influence @ covariance.apply(mean, influence[None])[0] / true) < 1.1


def test_cutting_leaves_the_covariance_of_whole_cells_as_it_was():
    cut, whole = (
        unwrap(ppql.build_quadrature(fenced(), given, cell_size=20)).mesh
        for given in ({"fence": FENCE}, None)
    )
    ours, theirs = (
        count_covariance([m.region()], Thomas(0.01, 6), "average", 1) for m in (cut, whole)
    )
    shares = (cut.grouping.place == np.arange(25)[:, None]) * cut.grouping.share
    np.testing.assert_allclose(
        ours.correlate(shares) @ shares.T, theirs.correlate(np.eye(25)), atol=1e-12
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "cl"},
        {"method": "wcl"},
        {"score": "points"},
        {"pcf": "thomas", "score": "points"},
        {"pcf": "lgcp", "pcf_method": "clik2"},
        {"pcf_method": "mincontrast", "cell_pcf": "centre", "taper": 0.01, "pcf": "thomas"},
        {"pcf": lambda u, v: 1 + np.exp(-(np.hypot(*(u - v).T) ** 2) / 16), "taper": 0.001},
    ],
)
def test_every_estimator_finds_the_fence_on_coarse_cells(options):
    fits = [
        ppql.fit("fence", fenced(n), {"fence": FENCE}, cell_size=20, **options) for n in range(12)
    ]
    estimates, errors = (
        np.array([getattr(f, key).iloc[1] for f in fits]) for key in ("params", "bse")
    )
    assert abs(estimates.mean() - 0.7) < 3 * estimates.std(ddof=1) / np.sqrt(12)
    assert estimates.std(ddof=1) < 1.5 * errors.mean()


def test_the_weight_function_at_the_points_sums_to_its_integral():
    trees = fenced()
    fit = ppql.fit(
        "fence", trees, {"fence": FENCE}, cell_size=10, pcf=Thomas(0.02, 2), score="points"
    )
    xy = np.mgrid[0.25:100:0.5, 0.25:100:0.5].reshape(2, -1).T
    intensity = np.exp(fit.params.iloc[0] + fit.params.iloc[1] * shapely.contains_xy(FENCE, *xy.T))
    integral = 0.25 * intensity @ fit.weight_function(xy)
    np.testing.assert_allclose(fit.weight_function(trees.xy).sum(), integral, rtol=0.01)


def test_a_pixel_is_the_mean_over_its_pieces(fit, tmp_path):
    outside, ratio = np.exp(fit.params)
    for size in None, 7:
        image = fit.predict(cell_size=size)["intensity"]
        (x, y), half = np.meshgrid(image.x, image.y), (size or 10) / 2
        cells = shapely.box(x - half, y - half, x + half, y + half) & PLOT.geometry
        share = shapely.area(cells & FENCE) / shapely.area(cells)
        np.testing.assert_allclose(image, outside * (1 + (ratio - 1) * share))
        fit.to_geotiff(tmp_path / "a.tif", cell_size=size)
        np.testing.assert_allclose(ppql.read_raster(tmp_path / "a.tif"), image, rtol=1e-6)
    counts = fit.scheme.to_xarray()["counts"]
    np.testing.assert_allclose(fit.residuals()["raw"], counts - 100 * fit.intensity, atol=1e-9)


def test_counts_and_scenarios_follow_old_and_new_edges(fit):
    outside, ratio = np.exp(fit.params)
    region, moved = shapely.Point(60, 55).buffer(48), shapely.box(51, 33, 104, 48)
    row = fit.count(region, covariates={"fence": moved}).iloc[0]
    before, now = (
        outside * (region.area + (ratio - 1) * (region & own).area) for own in (FENCE, moved)
    )
    assert row[["estimate", "change"]].tolist() == pytest.approx([now, now - before])


def test_residuals_follow_the_edges_of_a_covariate_outside_the_formula():
    trees = fenced()
    table = ppql.fit("1", trees, {"fence": FENCE}, cell_size=20).residuals_along("fence")
    assert table["observed"]["inside"] == shapely.contains_xy(FENCE, *trees.xy.T).sum()
    assert table["expected"]["inside"] == pytest.approx(len(trees) * FENCE.area / PLOT.area)


@pytest.mark.parametrize("is_saved", [False, True])
def test_simulated_points_respect_the_edge(is_saved, tmp_path):
    trees = fenced(effect=3, pcf=None, density=1)
    fit = ppql.fit("fence", trees, {"fence": FENCE}, cell_size=50, pcf=Thomas(1, 1))
    if is_saved:
        fit.save(tmp_path / "a.ppql")
        fit = ppql.load(tmp_path / "a.ppql")
    xy = np.vstack([own.xy for own in fit.simulate(20, rng=0)])
    outside = 20 * np.exp(fit.params.iloc[0]) * (PLOT.area - FENCE.area)
    assert (~shapely.contains_xy(FENCE, *xy.T)).sum() == pytest.approx(outside, rel=0.05)
    runs = fit.bootstrap(10, rng=0).estimates
    assert runs.iloc[:, 1].mean() == pytest.approx(fit.params.iloc[1], abs=0.1)


def test_checks_and_choices_see_the_fence(fit):
    assert fit.shift_test("fence", 99, rng=0).p_value < 0.1
    assert fit.cross_validate(3, block_size=20, rng=0).attrs["gain"] > 0.02
    assert fit.envelope(19, rng=0).attrs["p_value"] > 0.05
    assert fit.by_scale("fence").attrs["p_value"] > 0.05
    assert f"100 cells used, in {len(fit.scheme.pieces)} pieces" in " ".join(fit.summary().split())
    assert "cut wherever fence changed" in fit.methods()


def test_models_with_different_edges_are_compared_on_the_pieces_of_both():
    trees, given = fenced(), {"fence": FENCE, "other": shapely.Point(30, 70).buffer(22)}
    options = {"cell_size": 20, "pcf": "poisson"}
    fits = {name: ppql.fit(name, trees, given, **options) for name in ("fence", "other", "1")}
    both, table = ppql.fit("fence + other", trees, given, **options), ppql.compare(fits)
    assert table.set_index("model")["statistic"]["other"] == pytest.approx(
        both.test("fence").statistic
    )


@pytest.mark.parametrize("offset", [None, "people"])
def test_a_saved_fit_keeps_its_pieces(offset, tmp_path):
    rng = np.random.default_rng(0)
    given = {"fence": FENCE, "soil": raster(rng.choice(list("abc"), (34, 34)), size=3), "wet": wet}
    given["people"] = raster(rng.integers(0, 40, (50, 50)) * 1.0, size=2)
    fit = ppql.fit("fence + soil + wet", fenced(), given, cell_size=10, offset=offset)
    fit.save(tmp_path / "a.ppql", points=True)
    loaded = ppql.load(tmp_path / "a.ppql")
    assert loaded.summary() == fit.summary()
    for name in "pieces", "covariates":
        pd.testing.assert_frame_equal(
            getattr(loaded.scheme, name), getattr(fit.scheme, name), check_categorical=False
        )
    xr.testing.assert_allclose(loaded.predict(), fit.predict())
    finer = [own.predict({"wet": wet}, cell_size=4)["intensity"] for own in (loaded, fit)]
    xr.testing.assert_allclose(*finer)
    pd.testing.assert_frame_equal(*(own.count(FENCE.buffer(3)) for own in (loaded, fit)))
    assert len(loaded.notes) == len(fit.notes)


def test_an_offset_is_integrated_over_each_piece_and_region():
    people = np.random.default_rng(0).gamma(1, 1, (50, 50)) * (np.arange(50) % 7 > 0)
    x, y = np.meshgrid(np.arange(0, 100, 2), np.arange(98, -1, -2))
    pixels, offset = shapely.box(x, y, x + 2, y + 2), raster(people, size=2)
    trees = ppql.simulate_pattern(PLOT, 0.1 * offset, rng=0)
    given = {"fence": FENCE, "people": offset}
    fit = ppql.fit("fence", trees, given, offset="people", cell_size=25, pcf="poisson")
    inside, exposed = (
        shapely.contains_xy(FENCE, *trees.xy.T).sum(),
        (people * shapely.area(pixels & FENCE)).sum(),
    )
    assert np.exp(fit.params.sum()) == pytest.approx(inside / exposed)
    corner = shapely.box(1, 1, 8, 10)
    expected = np.exp(fit.params.iloc[0]) * (people * shapely.area(pixels & corner)).sum()
    assert fit.count(corner)["estimate"][0] == pytest.approx(expected)
    assert not (fit.simulate(rng=0)[0].xy[:, 0] // 2 % 7 == 0).any()
    assert not fit.notes


def test_a_function_as_offset_is_averaged_over_each_cell():
    effort = {"effort": lambda x, y: np.exp(-x / 10)}
    fit = ppql.fit("1", trees := fenced(), effort, offset="effort", cell_size=25, pcf="poisson")
    assert np.exp(fit.params.item()) == pytest.approx(len(trees) / 1000, rel=2e-3)


@pytest.mark.parametrize("people", [[3, 3], [1, 5], pd.array([0, 2], "Int64"), [False, True]])
def test_whole_numbers_are_an_offset(people):
    frame = gpd.GeoDataFrame({"people": people}, geometry=shapely.box([0, 33], 0, [33, 100], 100))
    trees = ppql.simulate_pattern(PLOT, lambda x, y: 0.05 * (x > 40), rng=0)
    fit = ppql.fit("1", trees, {"people": frame}, offset="people", cell_size=10, pcf="poisson")
    exposure = 3300 * people[0] + 6700 * people[1]
    assert np.exp(fit.params.item()) == pytest.approx(len(trees) / exposure)
    assert not fit.notes


def test_classes_are_no_offset():
    with pytest.raises(ppql.PpqlError, match="has the classes 'outside'.*Give a column of numbers"):
        ppql.fit("1", fenced(), {"fence": FENCE}, offset="fence")


def test_where_the_offset_is_zero_so_are_maps_and_counts():
    def forest(x, y):
        return 1.0 * (x > 35)

    trees, west = fenced(), shapely.box(0, 0, 35, 100)
    given = {"forest": forest, "z": lambda x, y: np.where(x > 10, wet(x, y), np.nan)}
    with pytest.warns(ppql.PpqlWarning, match="lie where the offset 'forest' is zero"):
        fit = ppql.fit("z", trees, given, offset="forest", cell_size=10)
    assert len(fit.warnings) == 1
    for maps in fit.predict(), fit.predict(cell_size=5):
        for name in "intensity", "se", "lower", "upper", "local_intensity":
            assert (maps[name].sel(x=slice(0, 30)) == 0).all(), name
    row = fit.count(west).iloc[0]
    assert row[["area", "observed", "upper"]].tolist() == [3500, (trees.xy[:, 0] < 35).sum(), 0]
    strip, east = shapely.box(10, 0, 35, 100), shapely.box(50, 0, 100, 100)
    swapped = fit.count([strip, east], covariates={"forest": lambda x, y: 1 - forest(x, y)})
    assert swapped["ratio"].tolist() == [np.inf, 0]
    ends = ["change", "change_lower", "change_upper"]
    np.testing.assert_allclose(swapped.loc[0, ends], swapped.loc[0, ["estimate", "lower", "upper"]])
    np.testing.assert_allclose(
        -swapped.loc[1, ends], fit.count(east).loc[0, ["estimate", "upper", "lower"]]
    )


def test_ground_that_no_polygon_covers_is_left_out_to_its_edge():
    frame = gpd.GeoDataFrame({"v": ["a", "b"]}, geometry=shapely.box([0, 33], 0, [33, 96], 100))
    trees = fenced()
    with pytest.warns(
        ppql.PpqlWarning, match=r"All or part of 10 of 100 cells .* with 4(\.0)?% of"
    ):
        fit = ppql.fit("v", trees, {"v": frame}, cell_size=10)
    row = fit.count().iloc[0]
    assert row[["area", "estimate"]].tolist() == pytest.approx([9600, (trees.xy[:, 0] < 96).sum()])


def test_the_command_takes_districts_and_their_offset(census, tmp_path, monkeypatch):
    (frame, cases), _ = census, monkeypatch.chdir(tmp_path)
    frame.to_parquet("districts.parquet")
    pd.DataFrame(cases.xy, columns=["x", "y"]).to_csv("cases.csv", index=False)
    command = (
        "fit cases.csv --window districts.parquet --formula z --offset density --no-report "
        "--covariate z=districts.parquet:z --covariate density=districts.parquet:density --out out"
    )
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    fit = ppql.fit("z", cases, {name: (frame, name) for name in ("z", "density")}, offset="density")
    np.testing.assert_allclose(ppql.load("out/fit.ppql").params, fit.params, rtol=1e-6)


def halves(**columns):
    return gpd.GeoDataFrame(columns, geometry=[FENCE, PLOT.geometry - FENCE])


@pytest.mark.parametrize(
    "values", [("inside", "outside"), ("a", "b"), (True, False), (1.5, 0.0), (1, 2)]
)
def test_a_scenario_with_one_value_everywhere_is_that_value(values):
    points = fenced()
    fit = ppql.fit("z", points, {"z": halves(z=values)}, cell_size=10, pcf="poisson")
    bare = (~shapely.contains_xy(FENCE, *points.xy.T)).sum() / (10_000 - FENCE.area)
    same = int(values[1]) if isinstance(values[1], float) else values[1]
    found = fit.count(covariates={"z": halves(z=[same] * 2)})
    assert found["estimate"][0] == pytest.approx(10_000 * bare)


def test_a_scheme_is_cut_by_what_its_model_takes_as_classes_or_an_offset():
    y, x = np.mgrid[1:100:2, 1:100:2]
    given = {"h": raster(1.0 + (x // 7 + y // 13) % 3, size=2), "effort": raster(x > 24, size=2)}
    points = ppql.PointPattern((xy := fenced().xy)[xy[:, 0] > 24], PLOT)
    scheme, options = ppql.build_quadrature(points, given, cell_size=10), {"offset": "effort"}
    direct = ppql.fit("C(h)", points, given, cell_size=10, **options)
    pd.testing.assert_series_equal(ppql.fit("C(h)", scheme, **options).params, direct.params)
    assert len(scheme.pieces) == 100


def test_ground_far_from_a_fence_is_outside_it(fit):
    far = ppql.Window.from_bounds(300, 0, 400, 100)
    bare = np.exp(fit.params["Intercept"])
    assert fit.predict(window=far)["intensity"].to_numpy() == pytest.approx(bare)
    assert fit.count(far)["estimate"][0] == pytest.approx(10_000 * bare)
    control = ppql.simulate_pattern(far, 0.1, rng=1)
    both = ppql.fit("fence", [fenced(), control], {"fence": FENCE}, cell_size=10, pcf="poisson")
    outside = (~shapely.contains_xy(FENCE, *fenced().xy.T)).sum() + len(control)
    assert np.exp(both.params["Intercept"]) == pytest.approx(outside / (20_000 - FENCE.area))
    with pytest.raises(ppql.PpqlError, match="do not meet"):
        ppql.fit("fence", control, {"fence": FENCE})


@pytest.mark.parametrize("value", [np.nan, 1e25])
def test_a_map_that_is_empty_is_not_blamed_on_its_crs(value):
    empty = raster(value * np.arange(1, 101).reshape(10, 10), size=10)
    with pytest.raises(ppql.PpqlError, match="empty there, or has only no-data"):
        ppql.fit("z", fenced(), {"z": empty})


def test_whole_numbers_are_a_quantity_in_arithmetic_and_where_they_are_rounded_amounts(census):
    frame, cases = census
    whole, options = frame.assign(people=frame["people"] // 150 * 7), {"pcf": "poisson"}
    real = whole.astype({"people": float})
    fits = [ppql.fit("log(people)", cases, {"people": own}, **options) for own in (whole, real)]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
    assert len(ppql.fit("people", cases, {"people": whole}, **options).params) == 2
    assert not ppql.fit("C(people)", cases, {"people": whole}, **options).warnings


@pytest.mark.parametrize("kind", [int, float])
def test_nodata_in_a_column_of_polygons_is_missing(kind):
    strips = [shapely.box(x, 0, x + 25, 100) for x in range(0, 100, 25)]
    frame = gpd.GeoDataFrame({"z": np.array([1, 2, 4, -9999], kind)}, geometry=strips)
    with pytest.warns(ppql.PpqlWarning) as caught:
        fit = ppql.fit("z", fenced(), {"z": frame}, cell_size=10, pcf="poisson")
    assert "looks like nodata" in str(caught[0].message)
    assert fit.count()["area"][0] == pytest.approx(7500)


def test_points_on_a_slanted_edge_are_counted_on_the_side_on_which_they_are_fitted():
    wedge = shapely.Polygon([(0, 0), (100, 60), (100, 100), (0, 50)])
    x = np.arange(5.0, 100, 5)
    points = ppql.PointPattern(np.r_[np.c_[x, 0.6 * x], np.c_[x, 50 + x / 2], fenced().xy], PLOT)
    found = ppql.fit("z", points, {"z": wedge}, cell_size=10, pcf="poisson").count(wedge)
    assert found["estimate"][0] == pytest.approx(found["observed"][0])
