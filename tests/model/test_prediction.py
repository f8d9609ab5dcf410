import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr

import ppql
from ppql._prediction import targets as prediction
from tests import cases
from tests.cases import CRS, SOUTH, WEST

PART = ppql.Window.from_bounds(WEST + 100, SOUTH + 20, WEST + 160, SOUTH + 70, CRS)


def test_errors_and_intervals_follow_from_the_coefficients(stand):
    fit = ppql.fit("wet", stand.trees, stand.covariates, pcf="thomas")
    at = {"x": WEST + 52.5, "y": SOUTH + 52.5}
    z = np.array([1, stand.covariates["wet"].sel(at).item()])
    middle, spread = np.exp(z @ fit.params), np.sqrt(z @ fit.cov_params() @ z)
    found = fit.predict(alpha=0.1).sel(at)[["intensity", "se", "lower", "upper"]].to_array()
    np.testing.assert_allclose(
        found,
        middle * np.array([1, spread, *np.exp([-1.644854 * spread, 1.644854 * spread])]),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    "formula", ["center(wet) + soil", "bs(wet, df=4) + scale(x)", "poly(wet, 2) + C(soil, Sum)"]
)
def test_transforms_keep_what_they_learnt(stand, formula):
    fit = ppql.fit(formula, stand.trees, stand.covariates, pcf="thomas")
    part = fit.predict(window=PART)
    assert part["intensity"].shape == (10, 12)
    xr.testing.assert_allclose(
        part.reset_coords(drop=True), fit.predict().sel(x=part.x, y=part.y).reset_coords(drop=True)
    )


def test_a_scenario_changes_one_covariate(stand, fitted):
    wetter = fitted.predict({"wet": stand.covariates["wet"] + 1})["intensity"]
    np.testing.assert_allclose(wetter, fitted.intensity * np.exp(fitted.params["wet"]))


def test_an_unseen_class_gets_no_prediction(stand, fitted):
    with pytest.warns(ppql.PpqlWarning, match="class that the fit did not see"):
        surface = fitted.predict(
            {"soil": stand.covariates["soil"].replace({"soil": {"clay": "peat"}})}
        )["intensity"]
    assert surface.sel(x=slice(None, WEST + 60)).isnull().all()
    np.testing.assert_allclose(surface[:, 12:], fitted.intensity[:, 12:])


def test_an_offset_multiplies_predictions(stand):
    fit = ppql.fit("1", stand.trees, stand.covariates, offset="wet", pcf="poisson")
    surface = fit.predict(window=PART)["intensity"]
    np.testing.assert_allclose(
        surface,
        np.exp(fit.params["Intercept"]) * stand.covariates["wet"].sel(x=surface.x, y=surface.y),
    )


def test_the_geotiff_is_the_surface_in_its_place(fitted, tmp_path):
    fitted.to_geotiff(tmp_path / "a.tif")
    fitted.intensity.rio.to_raster(tmp_path / "b.tif")
    for name in "ab":
        with rasterio.open(tmp_path / f"{name}.tif") as file:
            assert (file.count, file.crs.to_epsg(), np.isnan(file.nodata)) == (1, 32617, True)
            assert tuple(file.bounds) == (WEST, SOUTH, WEST + 200, SOUTH + 150)
            np.testing.assert_allclose(file.read(1), fitted.intensity, rtol=1e-6)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.compression.name, file.profile["tiled"], file.units) == (
            "deflate",
            True,
            ("points per m2",),
        )
    assert fitted.intensity[0, -1].isnull()


@pytest.mark.parametrize("variable", ["intensity", "se", "cluster"])
def test_blocks_join_into_the_whole_prediction(fitted, tmp_path, monkeypatch, variable):
    monkeypatch.setattr(prediction, "_BLOCK_SIDE", 13)
    ring = ppql.Window(
        shapely.Point(WEST + 90, SOUTH + 70)
        .buffer(60)
        .difference(shapely.Point(WEST + 90, SOUTH + 70).buffer(40)),
        CRS,
    )
    fitted.to_geotiff(tmp_path / "a.tif", variable, window=ring, cell_size=2)
    np.testing.assert_allclose(
        ppql.read_raster(tmp_path / "a.tif"),
        fitted.predict(window=ring, cell_size=2)[variable],
        rtol=1e-5,
    )


def test_the_cluster_map_tracks_a_simulated_field():
    field = np.exp(
        ppql.simulate_field(
            cases.UNIT, 0.04, variance=0.5, covariance="gaussian", cell_size=0.005, rng=0
        )
        - 0.25
    )
    trees = ppql.simulate_pattern(cases.UNIT, 20_000 * field * np.exp(field.x), rng=1)
    cluster = ppql.fit("x", trees, cell_size=0.005).predict()["cluster"].values.ravel()
    assert np.corrcoef(cluster, field.values.ravel())[0, 1] > 0.95
    assert np.polyfit(cluster, field.values.ravel() / field.values.mean(), 1)[0] == pytest.approx(
        1, abs=0.1
    )


def test_replicated_plots_are_mapped_one_at_a_time():
    schemes = [cases.small(), cases.small(1, cases.UNIT, 0.1)]
    fit = ppql.fit("z", schemes, pcf="thomas")
    with pytest.raises(ppql.PpqlError, match=r"for_plot\(0\)"):
        fit.predict()
    expected = np.exp(fit.params["Intercept"] + fit.params["z"] * schemes[1].covariates["z"])
    np.testing.assert_allclose(fit.for_plot(1).intensity.values.ravel(), expected)
