import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from click.testing import CliRunner

import ppql
from ppql._cli.commands import main
from ppql._prediction.intensity_maps import VARIABLES
from tests import cases
from tests.cases import CRS, SOUTH, WEST
from tests.fitting.test_marks import stand as marked


@pytest.fixture
def predict(fitted, stand, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.save("fit.ppql")
    (stand.covariates["wet"] + 1).rio.to_raster("wet.tif")
    return lambda flags="", fit="fit.ppql": CliRunner().invoke(
        main, ["predict", fit, *flags.split()], catch_exceptions=False
    )


def test_a_map_of_new_covariates_follows_the_slope_and_warns(predict, fitted):
    output = predict("--covariate wet.tif --covariate Soil=wet.tif").output
    with rasterio.open("map.tif") as file:
        expected = fitted.intensity * np.exp(fitted.params["wet"])
        np.testing.assert_allclose(file.read(1), expected, rtol=1e-6)
    for words in "New 'wet'", "As fitted 'soil'", "Not in the fit 'Soil'", "extrapolates in":
        assert words in " ".join(output.split())


def test_a_table_has_the_librarys_counts(predict, fitted):
    shapes = shapely.box(WEST + np.array([10, 90]), SOUTH, WEST + 190, SOUTH + 170)
    frame = gpd.GeoDataFrame({"name": ["a", "b"]}, geometry=shapes, crs=CRS)
    frame.to_file("stands.gpkg", layer="stands")
    frame[:1].to_file("stands.gpkg", layer="other")
    assert "--regions-layer" in predict("--regions stands.gpkg").output
    predict("--regions stands.gpkg --regions-layer stands --clip --alpha 0.2 --covariate wet.tif")
    options = {"covariates": {"wet": "wet.tif"}, "alpha": 0.2, "clip": True}
    expected = fitted.count(("stands.gpkg", "stands"), **options)
    pd.testing.assert_frame_equal(pd.read_csv("counts.csv"), expected, check_dtype=False)


def test_replicated_plots_are_counted_each_and_mapped_one_at_a_time(predict):
    ppql.fit("z", [cases.small(0), cases.small(1)], pcf="poisson").save("two.ppql")
    predict("--out two.csv", "two.ppql")
    assert list(pd.read_csv("two.csv")["plot"]) == [0, 1]
    assert "--plot 0" in predict("", "two.ppql").output
    assert predict("--plot 1", "two.ppql").exit_code == 0


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--out map.png", 2, "must end in"),
        ("--out a.csv --variable se", 2, "--variable is for a map"),
        ("--regions a.gpkg --out a.tif", 2, "--regions is for counts"),
        ("--regions a.gpkg --window 0,0,1,1", 2, "not both"),
        ("--covariate wet.tif --out wet.tif", 1, "would overwrite"),
        ("--covariate damp=wet.tif", 1, "--covariate name=path"),
    ],
)
def test_bad_flags_write_nothing(predict, tmp_path, flags, status, words):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = predict(flags)
    assert (result.exit_code, words in result.output) == (status, True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_default_name_replaces_only_an_earlier_prediction(predict, fitted, tmp_path):
    fitted.to_geotiff("map.tif", "cluster")
    mine = (tmp_path / "map.tif").read_bytes()
    assert "To make way, 'map.tif'" in predict().output
    assert "To make way" not in predict("--variable se").output
    assert [path.read_bytes() for path in tmp_path.glob("_earlier/*")] == [mine]


def test_every_variable_can_be_asked_for():
    flags = {flag.name: flag for flag in main.commands["predict"].params}
    of_marks = ppql.fit_marks("dead ~ x", marked(1), cell_size=0.25).predict()
    of_surveys = "presence", "local_presence", "smoothed"
    assert set(flags["variable"].type.choices) == {*VARIABLES, *of_marks, *of_surveys}


def test_the_fits_of_many_groups_are_refused_with_a_remedy(predict, stand):
    ppql.fit_each("x", stand.trees, by="sp", pcf="poisson", cell_size=50).save("all.ppql")
    result = predict("", "all.ppql")
    assert (result.exit_code, "ppql.load(path).to_geotiff(folder)" in result.output) == (1, True)


def test_the_names_of_regions_are_read_in_the_given_encoding(predict, tmp_path):
    shapes = [shapely.box(WEST + 10, SOUTH + 10, WEST + 60, SOUTH + 60)]
    gpd.GeoDataFrame({"name": ["Höhe"]}, geometry=shapes, crs=CRS).to_file(
        "a.shp", encoding="cp850"
    )
    (tmp_path / "a.cpg").unlink()
    predict("--regions a.shp --clip --encoding cp850")
    assert pd.read_csv("counts.csv")["name"].tolist() == ["Höhe"]


def test_the_local_map_with_a_held_covariate_on_a_given_grid(predict, fitted):
    assert "New 'soil'" in " ".join(
        predict("--local --hold soil=sand --like wet.tif").output.split()
    )
    expected = fitted.predict({"soil": "sand"})["local_intensity"]
    found = ppql.read_raster("map.tif")
    assert found.shape == ppql.read_raster("wet.tif").shape
    assert abs(found / expected - 1).max() < 1e-5


def test_local_counts_and_sites(predict, fitted):
    predict("--local --out counts.csv")
    assert pd.read_csv("counts.csv")["count_upper"][0] == len(fitted.scheme.pattern)
    sites = gpd.GeoDataFrame(
        {"name": ["a"]}, geometry=[shapely.Point(WEST + 9, SOUTH + 9)], crs=CRS
    )
    sites.to_file("sites.gpkg")
    predict("--at sites.gpkg --hold wet=2")
    pd.testing.assert_frame_equal(
        pd.read_csv("sites.csv"), fitted.predict_at(sites, {"wet": 2}), check_dtype=False
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--hold damp=2", "'wet' and 'soil'|'wet', 'soil'"),
        ("--hold wet=2 --covariate wet.tif", "given twice"),
        ("--hold soil=peat", "no class 'peat'"),
        ("--like wet.tif --cell-size 5", "--like sets the grid, so --cell-size has no use"),
        ("--like wet.tif --out wet.tif", "overwrite the input"),
        ("--at wet.tif --out a.tif", "end --out in .csv"),
        ("--local --variable se", "not a local map"),
    ],
)
def test_flags_that_clash_are_refused(predict, flags, words):
    result = predict(flags)
    assert result.exit_code
    assert re.search(words, " ".join(result.output.split()))
