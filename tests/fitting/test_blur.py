"""Slopes from imperfect maps and places, on simulated points with a planted truth."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special

import ppql
from ppql._base.wrapping import unwrap
from ppql._design.blur import Surroundings
from ppql._design.columns import Blur
from ppql._geo.grid import Grid
from tests.api.saved.test_saved_fits import reopened

SIDE, PLOT = 48, ppql.Window.from_bounds(0, 0, 480, 480)


def raster(image, pixel=10):
    y, x = (pixel * (np.arange(size) + 0.5) for size in image.shape)
    return xr.DataArray(image, {"y": y[::-1], "x": x}, ("y", "x"))


def mean_around(image, cells):
    sums, weights = (ndimage.gaussian_filter(a, cells, mode="constant") for a in (image, image**0))
    return sums / weights


def field(seed, cells=0.8, side=SIDE):
    z = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), cells)
    return z / z.std()


def trees(predictor, seed=0, count=6000):
    rate = np.exp(predictor) * count / PLOT.area / np.exp(predictor).mean()
    return ppql.simulate_pattern(PLOT, raster(rate), ppql.pcf.Thomas(0.004, 15), rng=seed)


def jittered(xy, error, seed=0):
    return 480 - abs(480 - abs(xy + np.random.default_rng(seed).normal(0, error, xy.shape)))


Z, W = field(1), field(2, 3)
MAPS = {"z": raster(Z), "w": raster(W)}


@pytest.fixture(scope="module")
def around():
    """The trees follow z over 20 around them, and w where they stand."""
    return trees(1.2 * mean_around(Z, 2) + 0.3 * W)


@pytest.fixture(scope="module")
def blurred(around):
    return ppql.fit("z + w", around, MAPS)


def holds(fit, term, truth):
    lower, upper = fit.conf_int().loc[term]
    return lower < truth < upper


@given(st.floats(0.05, 12), st.integers(-2, 2))
def test_a_blur_keeps_the_total_and_has_its_length_as_standard_deviation(length, east):
    grid = Grid.covering((0, 0, 201, 1), (0, 1), 1, 1)
    cells = np.arange(201)
    ground = Surroundings(grid, cells, np.ones(201), grid.centres(cells))
    ((spread,),) = ground.means(1.0 * (cells == 100)[None], [Blur(length, east)])
    assert (spread.sum(), spread @ cells) == pytest.approx((1, 100 + east), rel=1e-6)
    assert np.sqrt(spread @ (cells - 100 - east) ** 2) == pytest.approx(length, rel=0.01)


def test_a_held_blur_is_the_fit_to_the_blurred_map(around):
    held = ppql.fit("z + w", around, MAPS, blur={"z": 20, "w": 0})
    by_hand = ppql.fit("z + w", around, MAPS | {"z": raster(mean_around(Z, 2))}, blur=0)
    pd.testing.assert_frame_equal(held.tidy(), by_hand.tidy(), rtol=0.02, atol=1e-3)
    assert held.blur["estimate"].tolist() == [20, 0]
    assert held.blur["lower"].isna().all()


def test_the_scale_of_effect_and_its_slope_are_found(around, blurred):
    lower, upper = blurred.blur.loc["z", ["lower", "upper"]]
    assert 0 < lower < 20 < upper < 40
    assert holds(blurred, "z", 1.2)
    assert holds(blurred, "w", 0.3)
    assert ppql.fit("z + w", around, MAPS, blur=0).conf_int().loc["z", "upper"] < 0.4
    assert f"z by {blurred.blur.loc['z', 'estimate']:.0f} (" in " ".join(blurred.summary().split())
    assert "We blurred z by" in blurred.methods()


def test_an_exact_map_keeps_its_estimate_and_test():
    pattern = trees(0.4 * Z, 3)
    default, sharp = (ppql.fit("z", pattern, MAPS, blur=blur).tidy() for blur in (None, 0))
    columns = ["estimate", "std_error", "z", "lower"]
    np.testing.assert_allclose(default.loc[1, columns].tolist(), sharp.loc[1, columns].tolist())


def test_the_linear_profile_is_near_that_of_refits(around, blurred):
    """Each end of the interval is nearly a refit's, at a blur within the blur's own interval."""
    lengths = np.linspace(*blurred.blur.loc["z", ["lower", "upper"]], 4)
    slopes = [ppql.fit("z + w", around, MAPS, blur={"z": h}).params["z"] for h in lengths]
    lower, upper = blurred.conf_int().loc["z"]
    assert (lower, upper) == pytest.approx((min(slopes), max(slopes)), rel=0.25)


@pytest.mark.parametrize("seed", range(4))
def test_an_interval_leaves_out_zero_just_when_its_p_value_says(seed):
    maps = {"z": raster(Z), "w": raster((Z + field(5)) / 2), "v": raster(W)}
    fit = ppql.fit("z + w + v", trees(0.8 * mean_around(Z, 1), seed, 700), maps)
    for term, p in fit.pvalues.items():
        assert fit.test(term).p_value == pytest.approx(p)
        for alpha in filter(lambda alpha: 1e-12 < alpha < 1, (0.98 * p, 1.02 * p)):
            lower, upper = fit.conf_int(alpha).loc[term]
            assert (lower > 0 or upper < 0) == (p < alpha)


def test_errors_in_the_places_leave_slopes_curves_and_classes():
    is_wet = W > 0
    maps = MAPS | {"soil": raster(np.where(is_wet, "wet", "dry"))}
    pattern = ppql.PointPattern(jittered(trees(0.5 * Z + 0.7 * is_wet).xy, 8), PLOT)
    fit = ppql.fit("z + soil", pattern, maps)
    assert holds(fit, "z", 0.5)
    assert holds(fit, "soil[T.wet]", 0.7)
    curve = ppql.fit("s(z) + soil", pattern, maps).effect("z", at=[-1, 1])["estimate"]
    assert np.log(curve[1] / curve[0]) == pytest.approx(1, abs=0.25)


def test_a_correlated_covariate_does_not_take_a_noisy_ones_effect():
    z, claims = field(6, 1.5), 0
    for seed in range(6):
        noise = np.random.default_rng(seed).normal(0, 0.4, z.shape)
        maps = {"z": raster(z + noise), "w": raster(0.7 * z + 0.7 * field(20 + seed, 1.5))}
        pattern = trees(0.6 * z, seed)
        assert ppql.fit("z + w", pattern, maps, blur=0).pvalues["w"] < 0.05
        claims += ppql.fit("z + w", pattern, maps).pvalues["w"] < 0.05
    assert claims <= 1


def test_a_fence_is_blurred_within_the_cells_that_it_cuts():
    fence = shapely.affinity.rotate(shapely.box(140, 140, 340, 340), 25)
    fit = ppql.fit("fence", trees(0 * Z), {"fence": fence}, cell_size=10, blur=6)
    xy = np.random.default_rng(0).uniform([200, 100], [280, 180], (60, 2))
    low, high = np.exp(np.cumsum(fit.params))
    share = np.log(fit.predict_at(xy)["intensity"] / low) / np.log(high / low)
    depth = shapely.distance(fence.boundary, shapely.points(xy))
    exact = special.ndtr(np.where(shapely.contains_xy(fence, *xy.T), depth, -depth) / 6)
    assert np.abs(share - exact).max() < 0.12


def test_a_map_that_is_out_of_register_is_moved():
    pattern, moved = trees(0.5 * Z), np.pad(Z, ((1, 0), (0, 1)), "edge")[:-1, 1:]
    fit = ppql.fit("z", pattern, {"z": raster(moved)})
    assert "moved 10 east and 10 north" in next(n for n in fit.warnings if n.kind == "map_moved")
    assert fit.params["z"] == pytest.approx(ppql.fit("z", pattern, MAPS).params["z"], rel=0.1)


@pytest.mark.parametrize("flaw", ["enlarged", "rounded"])
def test_a_grain_that_the_data_show_is_the_starting_blur(flaw):
    z = field(4, 3)
    pattern, image = trees(0.5 * z, count=2000), z
    if flaw == "enlarged":
        image = np.kron(z.reshape(12, 4, 12, 4).mean(axis=(1, 3)), np.ones((4, 4)))
    else:
        pattern = ppql.PointPattern(pattern.xy // 40 * 40 + 20, PLOT)
    fit = ppql.fit("z", pattern, {"z": raster(image)})
    assert fit.blur.loc["z", "estimate"] > 0
    assert holds(fit, "z", 0.5)


def test_no_unit_or_origin_changes_the_blur(around, blurred):
    plot = ppql.Window.from_bounds(0, 0, 48, 48)
    maps = {"z": raster(100 - 5 * Z, 1), "w": raster(W, 1)}
    other = ppql.fit("w + z", ppql.PointPattern(around.xy / 10, plot), maps)
    np.testing.assert_allclose(10 * other.blur.loc[["z", "w"]], blurred.blur, rtol=1e-6)
    np.testing.assert_allclose(
        -5 * other.conf_int().loc["z"][::-1], blurred.conf_int().loc["z"], 0.01
    )


def test_an_interaction_leaves_each_covariate_its_own_blur(around, tmp_path):
    fit = ppql.fit("z * w", around, MAPS)
    assert list(fit.blur.index) == ["z", "w", "z:w"]
    assert fit.blur["estimate"].tolist() == pytest.approx([20, 0, 0], abs=5)
    assert all(map(holds, [fit] * 3, ["z", "w", "z:w"], [1.2, 0.3, 0]))
    moved = {"z": raster(Z + 50), "w": raster(W - 9)}
    other = ppql.fit("z * w", around, moved, blur=fit.blur["estimate"])
    xr.testing.assert_allclose(other.intensity, fit.intensity, rtol=1e-3)
    xr.testing.assert_allclose(reopened(fit, tmp_path).predict(MAPS)["intensity"], fit.intensity)


def test_opposite_slopes_in_two_classes_are_blurred():
    is_wet = W > 0
    pattern = trees(mean_around(np.where(is_wet, Z, -Z), 1.5))
    maps = MAPS | {"soil": raster(np.where(is_wet, "wet", "dry"))}
    fit = ppql.fit("z * soil", pattern, maps)
    assert holds(fit, "z:soil[T.wet]", 2)
    assert fit.blur.loc["z:soil", "estimate"] == pytest.approx(15, abs=4)


def test_curves_and_sizes_are_those_of_the_blurred_map(around, tmp_path):
    fit, seen = ppql.fit("z", around, MAPS, blur=20), mean_around(Z, 2)
    curve = fit.effect("z", relative=True)
    assert curve["value"].iloc[[0, -1]].tolist() == pytest.approx([seen.min(), seen.max()], 0.01)
    slope = fit.params["z"]
    np.testing.assert_allclose(np.log(curve["estimate"]), slope * (curve["value"] - Z.mean()), 1e-4)
    fit.report(page := tmp_path / "report.html", diagnostics=False)
    size = re.search(r"standard deviation more z \((.*?)\)", page.read_text("utf-8"))[1]
    assert float(size) == pytest.approx(seen.std(), 0.01)
    with pytest.warns(ppql.PpqlWarning, match="'z' is outside .* once blurred"):
        assert fit.count(covariates={"z": 0.9 * Z.max()})["extrapolation"].item() == 1
    assert fit.predict(MAPS)["extrapolation"].max() == 0


def test_a_comparison_keeps_the_blurs_that_were_held(around):
    fits = {length: ppql.fit("z + w", around, MAPS, blur={"z": length}) for length in (0, 20)}
    table = ppql.compare(fits)
    assert table["model"].tolist() == [20, 0]
    assert table["p_value"][1] < 1e-6 < table["p_value"][0]


class TestPredictions:
    def test_the_fitted_maps_give_the_fitted_intensity_in_any_part(self, blurred):
        xr.testing.assert_allclose(blurred.predict(MAPS)["intensity"], blurred.intensity)
        part = blurred.predict(window=ppql.Window.from_bounds(0, 100, 90, 200))["intensity"]
        np.testing.assert_allclose(part, blurred.intensity.sel(x=part.x, y=part.y), rtol=1e-6)
        sites = blurred.predict_at([[5, 5], [245, 305]])["intensity"]
        assert sites.tolist() == pytest.approx(blurred.intensity.values[[-1, -31], [0, 24]])

    def test_other_ground_and_cells_are_blurred_by_the_same_length(self, around):
        fit = ppql.fit("z", around, MAPS, blur=20)
        z, window = field(7, 1.6, 120), ppql.Window.from_bounds(1200, 1200, 1400, 1400)
        far = raster(z, 5).assign_coords(x=lambda a: a.x + 1000, y=lambda a: a.y + 1000)
        found = fit.predict({"z": far}, window=window)["intensity"]
        exact = fit.params["Intercept"] + fit.params["z"] * mean_around(z, 4)[40:80, 40:80]
        np.testing.assert_allclose(np.log(found), exact, atol=2e-3)

    def test_blocks_of_a_geotiff_have_no_seams(self, blurred, tmp_path, monkeypatch):
        monkeypatch.setattr("ppql._prediction.targets._BLOCK_SIDE", 16)
        blurred.to_geotiff(tmp_path / "map.tif", covariates=MAPS)
        np.testing.assert_allclose(ppql.read_raster(tmp_path / "map.tif"), blurred.intensity, 1e-5)

    def test_a_scenario_has_the_slopes_ratio(self, blurred):
        table = blurred.count(shapely.box(100, 100, 150, 130), covariates={"z": raster(Z + 1)})
        assert table["ratio"].item() == pytest.approx(np.exp(blurred.params["z"]))

    def test_a_value_for_each_site_stands_for_its_surroundings(self, blurred):
        table = blurred.predict_at([[55, 55], [305, 55]], {"z": [0.0, 1.0], "w": 0})
        assert np.diff(np.log(table["intensity"])) == pytest.approx(blurred.params["z"])

    def test_a_saved_fit_keeps_it_all(self, blurred, tmp_path):
        loaded = reopened(blurred, tmp_path)
        assert loaded.summary() == blurred.summary()
        pd.testing.assert_frame_equal(loaded.blur, blurred.blur)
        pd.testing.assert_frame_equal(loaded.conf_int(0.2), blurred.conf_int(0.2))
        new = {"z": raster(field(9))}
        xr.testing.assert_allclose(loaded.predict(new)["upper"], blurred.predict(new)["upper"])


def test_a_mark_is_blurred_too_and_its_saved_fit_tells_no_place(tmp_path):
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 480, (4000, 2))
    height = Z[47 - (xy[:, 1] // 10).astype(int), (xy[:, 0] // 10).astype(int)]
    marks = {"height": height + rng.normal(size=4000), "size": rng.normal(size=4000)}
    pattern = ppql.PointPattern(jittered(xy, 8), PLOT, marks)
    fit = ppql.fit_marks("height ~ z + size", pattern, MAPS)
    assert holds(fit, "z", 1)
    assert ppql.fit_marks("height ~ z + size", pattern, MAPS, blur=0).params["z"] < 0.75
    loaded = reopened(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy())
    xr.testing.assert_allclose(loaded.predict()["upper"], fit.predict()["upper"])
    saved = loaded._data
    assert (
        pd.Series(saved.model.design.columns[1]).groupby(saved.schemes[0].cell).std().max() < 1e-9
    )


class TestInteractionsWithMarks:
    """The risk follows z over 20 around each tree, the more so the larger it is."""

    rng = np.random.default_rng(0)
    row, column = rng.integers(SIDE, size=(2, 2500))
    xy = np.column_stack([10.0 * column + 5, 475.0 - 10 * row])
    size, z = rng.normal(size=2500), mean_around(Z, 2)[row, column]
    is_dead = rng.random(2500) < special.expit(-0.5 + 2 * z + 0.3 * size + 1.5 * size * z)
    marks = pd.DataFrame({"dead": is_dead, "size": size, "sp": rng.choice(list("abc"), 2500)})
    stand = ppql.PointPattern(xy, PLOT, marks)
    sites = marks.assign(x=xy[:, 0], y=xy[:, 1])[:9]

    def test_the_slope_and_its_blur_are_found(self):
        fit = ppql.fit_marks("dead ~ z * size", self.stand, MAPS)
        assert list(fit.blur.index) == ["z"]
        assert fit.blur.loc["z", "estimate"] == pytest.approx(20, abs=5)
        assert holds(fit, "z:size", 1.5)

    def test_the_noise_in_many_species_slopes_does_not_hide_the_blur(self):
        names = np.random.default_rng(1).integers(40, size=2500).astype(str)
        stand = ppql.PointPattern(self.xy, PLOT, self.marks.assign(sp=np.char.add("sp", names)))
        fit, common = (ppql.fit_marks(f"dead ~ sp {sign} z", stand, MAPS) for sign in "*+")
        assert fit.blur.loc["z", "estimate"] == pytest.approx(common.blur.loc["z", "estimate"], 0.2)

    @pytest.mark.parametrize("terms", ["z * size", "sp + sp:z", "size * z * sp + sp:w", "z:size"])
    def test_a_held_blur_is_the_fit_to_the_blurred_map(self, terms):
        smooth = {name: raster(mean_around(image.values, 2)) for name, image in MAPS.items()}
        held, by_hand = (
            ppql.fit_marks(f"dead ~ {terms}", self.stand, maps, method="cl", blur=blur)
            for maps, blur in [(MAPS, 20), (smooth, 0)]
        )
        for result in (
            lambda fit: fit.params,
            lambda fit: fit.predict({"size": 2, "sp": "c"})["relative_risk"],
            lambda fit: fit.predict_at(self.sites)[["estimate", "upper", "relative_risk"]],
        ):
            np.testing.assert_allclose(result(held), result(by_hand), 0.02, 0.005)

    def test_a_class_is_its_share_of_the_surroundings(self):
        soil, share = raster(np.where(Z > 0, "wet", "dry")), raster(mean_around(1.0 * (Z > 0), 2))
        held, by_hand = (
            ppql.fit_marks("dead ~ soil * sp", self.stand, {"soil": map_}, method="cl", blur=blur)
            for map_, blur in [(soil, 20), (share, 0)]
        )
        np.testing.assert_allclose(held.params, by_hand.params, 0.01, 0.005)

    def test_sites_have_the_fitted_values_whatever_the_origins(self):
        options = {"method": "cl", "blur": {"z": 20, "w": 0, "w:z": 8}}
        fit = ppql.fit_marks("dead ~ z * w * size", self.stand, MAPS, **options)
        fitted = special.expit(fit.params.to_numpy() @ fit._data.model.design.columns[:, :9])
        np.testing.assert_allclose(fit.predict_at(self.sites)["estimate"], fitted, 1e-6)
        stand = ppql.PointPattern(self.xy, PLOT, self.marks.assign(size=self.size + 7))
        sites = self.sites.assign(size=self.size[:9] + 7)
        maps = {"z": raster(Z + 50), "w": raster(W - 9)}
        moved = ppql.fit_marks("dead ~ z * w * size", stand, maps, **options)
        np.testing.assert_allclose(moved.predict_at(sites)["estimate"], fitted, 1e-4)

    @pytest.mark.parametrize("points", [False, True])
    def test_a_saved_fit_has_the_same_risks_at_other_marks(self, points, tmp_path):
        plots = [
            ppql.PointPattern(jittered(self.xy, 2)[n::2], PLOT, self.marks[n::2]) for n in (0, 1)
        ]
        fit = ppql.fit_marks("dead ~ z * size", plots, MAPS, blur=20)
        first, second = (
            one.predict({"size": 2}, plot=1)["relative_risk"]
            for one in (fit, reopened(fit, tmp_path, points=points))
        )
        np.testing.assert_allclose(second, first, 1e-9 if points else 0.003)

    def test_a_map_within_a_function_of_a_mark_has_none(self):
        formula = "dead ~ size + I(z * size)"
        assert ppql.fit_marks(formula, self.stand, MAPS).blur.loc["z", "estimate"] == 0
        with pytest.raises(ppql.PpqlError, match="'z' cannot be blurred"):
            ppql.fit_marks(formula, self.stand, MAPS, blur=20)


def test_another_fits_blur_serves_a_smaller_or_reordered_formula(around):
    lengths = ppql.fit("z * w", around, MAPS, method="cl", blur={"z": 20, "w": 5, "z:w": 9}).blur
    for formula, expected in ("z", [20]), ("w * z", [5, 20, 9]):
        fit = ppql.fit(formula, around, MAPS, method="cl", blur=lengths["estimate"])
        assert fit.blur["estimate"].tolist() == expected


def test_a_marks_spline_is_blurred_though_the_ground_goes_beyond_its_knots():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 480, (600, 2))
    height = mean_around(Z, 1)[47 - (xy[:, 1] // 10).astype(int), (xy[:, 0] // 10).astype(int)]
    pattern = ppql.PointPattern(xy, PLOT, {"height": height + rng.normal(0, 0.2, 600)})
    fit = ppql.fit_marks("height ~ bs(z, 4)", pattern, MAPS)
    assert fit.blur.loc["z", "estimate"] == pytest.approx(10, abs=2)


def test_each_species_has_its_own_blur_through_pooling_and_saving(around, tmp_path):
    parts = [around.xy, *(trees(0.5 * Z, seed, 1500).xy for seed in range(1, 5))]
    names = np.repeat(list("abcde"), list(map(len, parts)))
    fits = ppql.fit_each(
        "z + w", ppql.PointPattern(np.vstack(parts), PLOT, {"sp": names}), MAPS, by="sp"
    )
    alone = ppql.fit("z + w", around, MAPS)
    pd.testing.assert_frame_equal(fits["a"].tidy(), alone.tidy())
    xr.testing.assert_allclose(fits["a"].intensity, alone.intensity)
    pooled = fits.pool().tidy().query("term == 'z'")["estimate"]
    assert pooled.iloc[0] > 0.7 > pooled.iloc[1:].max()
    pd.testing.assert_frame_equal(reopened(fits, tmp_path).pool().tidy(), fits.pool().tidy())


def test_a_species_too_rare_to_show_its_blur_takes_the_communitys():
    counts = [4000, 3000, 2000, 300, 200, 100, 50, 12]
    parts = [trees(1.2 * mean_around(Z, 2), seed, count).xy for seed, count in enumerate(counts)]
    names = np.repeat(list("abcdefgh"), list(map(len, parts)))
    forest = ppql.PointPattern(np.vstack(parts), PLOT, {"sp": names})
    with pytest.warns(ppql.PpqlWarning):
        fits = ppql.fit_each("z", forest, MAPS, by="sp")
    assert fits.blur["estimate"].iloc[0] > 15 > 0 == fits.blur["estimate"].iloc[-1]
    mean = fits.pool().community().iloc[0]
    assert mean["lower"] < 1.2 < mean["upper"]
    assert mean["spread_p_value"] > 0.05


def test_the_papers_recipe_and_a_glm_estimate_none(around):
    for options in {"pcf": "thomas"}, {"method": "cl"}:
        assert ppql.fit("z", around, MAPS, **options).blur.loc["z", "estimate"] == 0


@pytest.mark.parametrize(
    ("formula", "blur", "message"),
    [
        ("z", -1, "blur must be"),
        ("z", "wide", "blur must be"),
        ("z", {"w": 5}, "blur= names 'w'"),
        ("z", pd.Series({"z": 5, "w": 5}), "blur= names 'w'"),
        ("z", True, "blur must be"),
        ("z", pd.DataFrame({"estimate": [5]}), r'blur\["estimate"\]'),
        ("z", 1000, "only 680 across"),
        ("z:w", {"z": 5, "w": 0}, "share a term"),
    ],
)
def test_a_blur_that_cannot_be_held_stops(around, formula, blur, message):
    with pytest.raises(ppql.PpqlError, match=message):
        ppql.fit(formula, around, MAPS, blur=blur)


def test_a_sliver_at_the_edge_keeps_its_value_when_the_map_is_moved():
    window = ppql.Window.from_bounds(0, 0, 1 + 1e-7, 1)
    trees = ppql.simulate_pattern(window, 300, rng=0)
    model = unwrap(ppql.fit("x", trees, cell_size=0.1, blur=0)).model
    assert model.area.min() < 1e-7
    moved = model.maps().means(np.eye(2), [Blur(0, east, 0) for east in (-0.1, 0.1)])
    assert np.isfinite(moved).all()
