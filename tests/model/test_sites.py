"""Prediction at sites, with covariates held, and on a given raster's grid."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from rasterio.enums import Resampling

import ppql
from ppql._maps import templates
from ppql._maps.surfaces import VARIABLES
from tests import cases
from tests.cases import CRS, SOUTH, WEST

CORNER = np.array([WEST, SOUTH])
XY = np.array([(12.5, 47.5), (152.5, 7.5), (97.5, 142.5), (12.5, 47.5)]) + CORNER
SITES = gpd.GeoDataFrame({"name": list("abcd")}, geometry=shapely.points(XY), crs=CRS)
NAMES = list(VARIABLES)


def on_map(maps, xy=XY):
    x, y = (xr.DataArray(along) for along in xy.T)
    return maps.sel(x=x, y=y, method="nearest")[NAMES].to_array().to_numpy().T


@pytest.mark.parametrize("form", ["array", "frame", "degrees", "pattern", "points", "gpkg", "csv"])
def test_sites_in_any_form_get_the_maps_values(fitted, stand, tmp_path, form):
    degrees = SITES.to_crs(4326)
    degrees.to_file(tmp_path / "a.gpkg")
    pd.DataFrame({"lon": degrees.geometry.x, "lat": degrees.geometry.y}).to_csv(tmp_path / "a.csv")
    given = {
        "array": XY,
        "frame": pd.DataFrame(XY, columns=["easting", "northing"]),
        "degrees": degrees,
        "pattern": ppql.PointPattern(XY, stand.plot),
        "points": list(SITES.geometry),
        "gpkg": tmp_path / "a.gpkg",
        "csv": str(tmp_path / "a.csv"),
    }
    found = fitted.predict_at(given[form], alpha=0.2)
    np.testing.assert_allclose(found[NAMES], on_map(fitted.predict(alpha=0.2)), rtol=1e-5)


def test_a_finer_raster_is_averaged_as_in_the_fit_even_after_saving(stand, tmp_path):
    fit = ppql.fit("wet", stand.trees, stand.covariates, cell_size=25)
    fit.save(tmp_path / "a.ppql")
    xy = np.array([(12.5, 37.5), (137.5, 62.5)]) + CORNER
    for own in fit, ppql.load(tmp_path / "a.ppql"):
        np.testing.assert_allclose(own.predict_at(xy)[NAMES], on_map(fit.predict(), xy), rtol=1e-6)


def test_a_site_has_its_own_side_of_an_edge_and_the_plot_holds_its_corners(stand):
    fit = ppql.fit("soil + x", stand.trees, stand.covariates, cell_size=25, pcf="thomas")
    xy = np.array([(59.9, 3), (60.1, 3), (200, 0), (0, 150)]) + CORNER
    classes = [0, fit.params["soil[T.loam]"], fit.params["soil[T.sand]"], 0]
    expected = np.exp(fit.params["Intercept"] + fit.params["x"] * xy[:, 0] + classes)
    with pytest.warns(ppql.PpqlWarning, match="extrapolates"):
        np.testing.assert_allclose(fit.predict_at(xy)["intensity"], expected, rtol=1e-6)


def test_every_row_is_kept_in_order_with_its_index_and_columns(fitted):
    frame = SITES.assign(se=1).set_axis([7, 7, 2, "z"])
    frame.geometry = [None, shapely.Point(WEST - 500, SOUTH), *SITES.geometry[2:]]
    with pytest.warns(ppql.PpqlWarning) as caught:
        found = fitted.predict_at(frame)
    kinds = {warning.message.args[0].kind for warning in caught}
    assert kinds == {"missing_locations", "cells_not_predicted"}
    assert found.index.equals(frame.index)
    assert list(found) == ["name", "se_site", "x", "y", *NAMES]
    assert found["intensity"].isna().tolist() == [True, True, False, False]
    np.testing.assert_allclose(found[NAMES][2:], on_map(fitted.predict())[2:])
    assert list(fitted.predict_at(np.empty((0, 2)))) == ["x", "y", *NAMES]


def test_covariates_are_held_at_a_number_or_class_or_given_by_site(fitted):
    beta = fitted.params
    expected = np.exp(beta["Intercept"] + 2 * beta["wet"] + beta["soil[T.sand]"])
    held = {"wet": 2, "soil": "sand"}
    np.testing.assert_allclose(fitted.predict(held)["intensity"].max(), expected)
    row = fitted.count(covariates=held).iloc[0]
    assert row["estimate"] == pytest.approx(expected * row["area"])
    wet = pd.Series([2, 2.5, 1.5, 2], list("wxyz"))
    found = fitted.predict_at(XY, {"wet": wet, "soil": ["sand"] * 4})["intensity"]
    np.testing.assert_allclose(found, expected * np.exp(beta["wet"] * (wet - 2)))


@pytest.mark.parametrize(("fence", "code"), [(True, 2), (1, 2.0), ("inside", "2")])
def test_masks_and_codes_take_their_usual_spellings(stand, fence, code):
    covariates = {
        "fence": gpd.GeoSeries([shapely.box(WEST, SOUTH, WEST + 80, SOUTH + 90)], crs=CRS),
        "code": lambda x, y: 1 + (y > SOUTH + 50),
    }
    fit = ppql.fit("fence + C(code)", stand.trees, covariates, cell_size=10, pcf="thomas")
    found = fit.predict_at(XY, {"fence": fence, "code": code})["intensity"]
    np.testing.assert_allclose(found, np.exp(fit.params.sum()))


@pytest.mark.parametrize(
    ("covariates", "words"),
    [
        ({"soil": "peat"}, "no class 'peat'.*'clay', 'loam'"),
        ({"wet": "high"}, "quantity in the fit"),
        ({"wet": np.nan}, "cannot be held"),
        ({"wet": "wet.tif"}, "wet.tif"),
        ({"wet": [1, 2]}, "2 values for 4 locations"),
    ],
)
def test_a_bad_value_names_the_way_out(fitted, covariates, words):
    with pytest.raises(ppql.PpqlError, match=words):
        fitted.predict_at(XY, covariates)


def test_sites_across_the_globe_leave_those_in_the_plot_their_patches(fitted):
    far = gpd.GeoSeries(shapely.points([(120, -30), (-179, 60)]), crs=4326)
    sites, held = pd.concat([SITES.geometry.to_crs(4326), far]), {"wet": 2, "soil": "clay"}
    found = fitted.predict_at(sites, held)
    np.testing.assert_allclose(found["cluster"][:4], fitted.predict_at(XY)["cluster"], rtol=1e-4)
    assert found["cluster"][4:].tolist() == [1, 1]
    np.testing.assert_allclose(found["intensity"], fitted.predict(held)["intensity"].max())


def test_a_mistyped_site_leaves_the_others_as_they_were(fitted):
    xy = np.vstack([XY + 1.3, XY[0] * [10, 1]])
    with pytest.warns(ppql.PpqlWarning, match="'4' got no prediction"):
        found = fitted.predict_at(xy)
    pd.testing.assert_frame_equal(found[:4], fitted.predict_at(xy[:4]))


def test_degrees_are_not_taken_for_metres(fitted):
    degrees, held = shapely.get_coordinates(SITES.to_crs(4326).geometry), {"wet": 2, "soil": "clay"}
    with pytest.raises(ppql.PpqlError, match="longitude and latitude"):
        fitted.predict_at(degrees, held)
    found = fitted.predict_at(degrees, held, crs=4326)
    np.testing.assert_allclose(found[NAMES], fitted.predict_at(XY, held)[NAMES], rtol=1e-5)


def test_like_the_fits_own_grid_it_is_the_fits_map(fitted, stand):
    maps = fitted.predict()
    found = fitted.predict(like=maps).where(maps["intensity"].notnull())
    np.testing.assert_allclose(found.to_array(), maps.to_array(), rtol=1e-6, atol=1e-12)
    assert (found.rio.crs, found.rio.transform()) == (maps.rio.crs, maps.rio.transform())
    upturned = stand.covariates["wet"][::-1]
    found = fitted.predict(like=upturned)["local_intensity"]
    assert found.notnull().all()
    assert found["y"].equals(upturned["y"])
    assert abs(found / maps["local_intensity"] - 1).max() < 1e-6


@pytest.mark.parametrize("crs", [4326, 3857, 32616])
def test_like_a_raster_in_another_crs_it_is_the_map_warped(fitted, stand, tmp_path, crs):
    maps = fitted.predict(cell_size=1)["local_intensity"]
    like = maps.rio.reproject(crs, shape=(12, 15), resampling=Resampling.average)
    like.rio.to_raster(tmp_path / "like.tif")
    fitted.to_geotiff(
        tmp_path / "a.tif", "local_intensity", like=tmp_path / "like.tif", window=stand.plot
    )
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.crs.to_epsg(), file.shape) == (crs, like.shape)
        assert file.transform.almost_equals(like.rio.transform())
        assert file.units == ("points per m2",)
        errors = np.log(file.read(1) / like.values)[1:-1, 1:-1]
    assert np.nanmedian(abs(errors)) < 0.03
    assert abs(np.nanmean(errors)) < 0.01
    assert np.isnan(errors).sum() < 15


def test_like_a_turned_raster_block_by_block(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(templates, "_BLOCK_SIDE", 28)
    transform = (
        Affine.translation(WEST + 60, SOUTH + 90) * Affine.rotation(20) * Affine.scale(2, -2)
    )
    profile = {"width": 20, "height": 15, "count": 3, "dtype": "uint8", "crs": CRS}
    with rasterio.open(tmp_path / "like.tif", "w", transform=transform, **profile):
        pass
    found = fitted.predict({"wet": 2}, like=tmp_path / "like.tif")
    assert found.rio.transform().almost_equals(transform)
    row, column = np.indices((15, 20)).reshape(2, -1) + 0.5
    expected = fitted.predict_at(np.column_stack(transform * (column, row)), {"wet": 2})
    np.testing.assert_allclose(found["cluster"].values.ravel(), expected["cluster"], rtol=0.05)


def test_like_refuses_what_it_cannot_use(fitted):
    elsewhere = cases.raster(np.ones((4, 4)), WEST + 9000, SOUTH, 5, CRS)
    for options, words in (
        ({"like": 5}, "path of a raster"),
        ({"like": fitted.intensity, "cell_size": 5}, "Leave one of them out"),
        ({"like": elsewhere}, "All pixels lack"),
    ):
        with pytest.raises(ppql.PpqlError, match=words):
            fitted.predict(**options)
