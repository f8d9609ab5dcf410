import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from click.testing import CliRunner

import ppql
from ppql._cli.commands import main
from tests.events import SQUARE, events, survey

SAVED = Path(__file__).parents[1] / "api/saved/format_7_time.ppql"


@pytest.fixture(scope="module")
def case():
    return events(years=12, fading=0.8, rho=0.8, each=600)


@pytest.fixture(scope="module")
def fit(case):
    return ppql.fit("soil + green + rain", case.pattern, case.covariates, time="year")


def misfit(maps, truth):
    return float((np.log(maps / truth) - np.log(maps / truth).mean(("x", "y"))).std())


def test_a_year_borrows_from_the_others_and_a_forecast_from_the_last(case, fit):
    local = fit.predict(time="2000 to 2012")["local_intensity"]
    maps = case.covariates | {"green": case.covariates["green"].sel(time=2006)}
    alone = ppql.fit("soil + green", case.pattern.subset("year = 2006"), maps).predict()
    truth = case.intensity.sel(time=2006, drop=True)
    assert misfit(local.sel(time=2006), truth) < 0.95 * misfit(alone["local_intensity"], truth)
    lasting = fit.predict(time="2000 to 2011")["cluster"].mean("time")
    ahead, truth = fit.predict(time=2012), case.intensity.sel(time=[2012])
    assert misfit(ahead["local_intensity"], truth) < 0.95 * misfit(
        ahead["intensity"] * lasting, truth
    )
    totals = local.sum(("x", "y"))[:12]
    np.testing.assert_allclose(totals, case.pattern.marks.groupby("year").size(), rtol=0.03)


def test_a_forecast_fades_to_the_lasting_map_and_its_interval_grows(case):
    fit = ppql.fit("soil", case.pattern, case.covariates, time="year")
    maps = fit.predict(time=[2011, 2012, 2015, 2100, 2200])
    logs = np.log(maps["cluster"])
    gaps = (logs - logs[-1]).std(("x", "y")).to_numpy()
    assert (np.diff(gaps[:4]) < 0).all()
    assert gaps[3] < 0.01
    assert (
        np.corrcoef(
            logs[-1].values.ravel(), np.log(fit.predict()["cluster"].mean("time")).values.ravel()
        )[0, 1]
        > 0.8
    )
    widths = np.log(maps["local_upper"] / maps["local_intensity"]).mean(("x", "y")).to_numpy()
    assert (np.diff(widths[:3]) > 0).all()


def test_forecast_counts_and_maps_hold_the_truth():
    held, cells = [], []
    for seed in range(12):
        case = events(seed)
        fit = ppql.fit("green + rain", case.pattern, case.covariates, time="year", blur=0)
        with warnings.catch_warnings(action="ignore", category=ppql.PpqlWarning):
            table = fit.count([shapely.box(0, 0, 24, 24), shapely.box(0, 0, 8, 8)], time=2010)
            maps = fit.predict(time=2010)
        truth = case.intensity.sel(time=[2010])
        counts = np.random.default_rng(seed).poisson([truth.sum(), truth[0, :8, :8].sum()])
        held += list(table["count_lower"].le(counts) & table["count_upper"].ge(counts))
        cells.append(((maps["local_lower"] <= truth) & (truth <= maps["local_upper"])).mean())
        assert table["estimate"].iloc[0] == pytest.approx(maps["local_intensity"].sum().item())
        assert table["observed"].isna().all()
    assert sum(held) >= 21
    assert np.mean(cells) > 0.92


def test_maps_sites_and_files_agree_in_every_period(fit, tmp_path):
    time = [2010, 2012]
    maps = fit.predict(time=time)
    sites = fit.predict_at([[3.5, 7.5], [20.5, 1.5]], time=time)
    where = {name: xr.DataArray(sites[name].to_numpy()) for name in ("time", "x", "y")}
    for name in "intensity", "local_intensity", "local_upper":
        np.testing.assert_allclose(sites[name], maps[name].sel(where), rtol=1e-4)
    fit.to_geotiff(tmp_path / "maps.tif", "local_intensity", time=time)
    with rasterio.open(tmp_path / "maps.tif") as file:
        assert file.descriptions == ("2010", "2012")
        np.testing.assert_allclose(file.read(), maps["local_intensity"], rtol=1e-5)
    maps.to_netcdf(tmp_path / "maps.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "maps.nc", decode_coords="all"), maps)
    assert maps["intensity"].attrs["units"] == "points per unit2 and year"
    xr.testing.assert_allclose(fit.intensity.sel(time=[2010]), maps["intensity"][:1])


def test_a_scenario_changes_a_series_in_any_period(case, fit):
    rain, slope = case.covariates["rain"], fit.params["rain"]
    table = fit.count(covariates={"rain": rain - 0.1}, time=[2003, 2004])
    np.testing.assert_allclose(table["ratio"], np.exp(-0.1 * slope), rtol=1e-6)
    dry, usual = (fit.predict(given, time=2012) for given in ({"rain": 0}, None))
    np.testing.assert_allclose(usual["intensity"] / dry["intensity"], np.exp(slope * rain[2012]))
    with pytest.raises(ppql.PpqlError, match="'green' does not cover 2020.*covariates="):
        fit.predict(time=2020)


def test_the_future_and_blocks_are_held_out(case, fit):
    table = fit.cross_validate(2, future=True)
    assert table["fold"].tolist() == ["2010", "2011"]
    past = ppql.fit(
        fit.formula, *case[:2], time="year", observed="2000 to 2010", blur=fit.blur["estimate"]
    )
    image = past.predict(time=2011)["local_intensity"][0]
    counts = ppql.build_quadrature(case.pattern.subset("year = 2011"), cell_size=1).to_xarray()[
        "counts"
    ]
    gain = (counts * np.log(image / image.mean())).sum() / counts.sum()
    assert table["gain"][1] == pytest.approx(gain.item(), abs=0.003)
    blocks = fit.cross_validate(3, block_size=8, rng=1, local=True)
    assert 0 < blocks.attrs["gain"] < table.attrs["gain"]


def test_a_saved_fit_forecasts_as_it_did_once_it_has_the_covariates(case, fit, tmp_path):
    fit.save(tmp_path / "fit.ppql")
    loaded = ppql.load(tmp_path / "fit.ppql")
    assert loaded.summary() == fit.summary()
    xr.testing.assert_allclose(loaded.predict(), fit.predict())
    with pytest.raises(ppql.PpqlError, match="does not have 'green' for 2012"):
        loaded.predict(time=2012)
    future = {name: case.covariates[name] for name in ("green", "rain")}
    pd.testing.assert_frame_equal(loaded.count(covariates=future, time=2012), fit.count(time=2012))


def test_the_saved_fixture_opens_with_its_numbers():
    fit = ppql.load(SAVED)
    np.testing.assert_allclose(fit.params, [265.04618, 0.397087751, -0.13360023], rtol=1e-6)
    np.testing.assert_allclose(fit.bse, [589.360701, 0.110190473, 0.29431579], rtol=1e-6)
    assert fit.intensity.time.dt.year.values.tolist() == [2000, 2001, 2003, 2004]
    assert fit.count(covariates={"green": 0}, time=2005)["estimate"].item() > 0


def test_a_survey_is_mapped_in_each_year_and_forecast(tmp_path):
    case = survey(sites=200)
    fit = ppql.fit_marks("n ~ soil", *case[:2], family="poisson", time="year")
    maps = fit.predict(time="2000 to 2010").sortby("y")
    truth, watched = case.intensity, maps.isel(time=slice(10))
    assert ((watched["local_lower"] <= truth) & (truth <= watched["local_upper"])).mean() > 0.9
    errors = [np.log(watched[name] / truth).std() for name in ("local_estimate", "estimate")]
    assert errors[0] < 0.5 * errors[1]
    widths = np.log(maps["local_upper"] / maps["local_lower"]).mean(("x", "y"))
    assert widths[-1] > 1.2 * widths[:-1].max()
    fit.save(tmp_path / "fit.ppql")
    fit.save(tmp_path / "whole.ppql", points=True)
    loaded, exact = ppql.load(tmp_path / "fit.ppql"), fit.predict()
    xr.testing.assert_allclose(ppql.load(tmp_path / "whole.ppql").predict(), exact)
    xr.testing.assert_allclose(loaded.predict()["estimate"], exact["estimate"])
    # The sites are few and the cells large, so the file's local map is from the cells' middles.
    gaps = abs(np.log(loaded.predict()["local_estimate"] / exact["local_estimate"]))
    assert (gaps / np.log(exact["local_upper"] / exact["local_lower"])).mean() < 0.05
    with pytest.raises(ppql.PpqlError, match="points=True"):
        loaded.predict(time=2010)
    assert fit.cross_validate(2, future=True).attrs["gain"] > 0.1


def test_the_commands_fit_and_forecast(case, tmp_path, monkeypatch):
    def run(words):
        result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    monkeypatch.chdir(tmp_path)
    case.pattern.marks.assign(x=case.pattern.xy[:, 0], y=case.pattern.xy[:, 1]).to_csv(
        "events.csv", index=False
    )
    case.covariates["rain"].rename_axis("year").to_csv("rain.csv")
    case.covariates["green"].to_dataset(name="green").to_netcdf("green.nc")
    maps = "--covariate rain.csv --covariate green.nc"
    output = run(f"fit events.csv --window 0,0,24,24 {maps} --time date --future --folds 2")
    assert "12 years (2000 to 2011)" in output
    assert "held-out periods" in output
    fit = ppql.fit("rain + green", *case[:2], time="date")
    np.testing.assert_allclose(
        pd.read_csv("results/coefficients.csv")["estimate"], fit.params, rtol=1e-5
    )
    with rasterio.open("results/local_intensity.tif") as file:
        assert file.count == 12
    run(f"predict results/fit.ppql {maps} --time 2012 --out next.csv")
    np.testing.assert_allclose(
        pd.read_csv("next.csv")["estimate"], fit.count(time=2012)["estimate"], rtol=1e-4
    )
    tows = survey().pattern
    tows.marks.assign(x=tows.xy[:, 0], y=tows.xy[:, 1]).to_csv("tows.csv", index=False)
    run("marks tows.csv --window 0,0,24,24 --formula n~year --family poisson --time year --out m")
    with rasterio.open("m/local_estimate.tif") as file:
        assert file.descriptions == tuple(map(str, range(2000, 2010)))


def test_a_season_that_fits_badly_does_not_raise_the_forecast():
    rng, usual = np.random.default_rng(0), [0.2, 0.2, 1, 60, 200, 50, 40, 50, 20, 10, 2, 0.2]
    months = pd.date_range("2000-01-01", periods=96, freq="MS") + pd.Timedelta(days=9)
    dates = months.repeat(rng.poisson(np.tile(usual, 8)))
    fires = ppql.PointPattern(rng.uniform(0, 24, (len(dates), 2)), SQUARE, {"date": dates})
    waves = "np.sin(2 * np.pi * season) + np.cos(2 * np.pi * season)"
    fit = ppql.fit(waves, fires, time="date", observed="2000 to 2007", cell_size=4)
    for year in 2009, 2100:
        assert fit.count(time=year)["estimate"].sum() == pytest.approx(len(dates) / 8, rel=0.05)
