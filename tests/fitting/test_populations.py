"""A survey's own population, where it differs between periods or sources. The risk is 1%."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import ppql
from tests.api.saved.test_saved_fits import reopened
from tests.fitting.test_surveys import FRAME, squares

YEARS = 2020, 2021, 2022
SHAPES = {"districts": FRAME.geometry.to_numpy(), "cells": squares(4), "cut": squares(5)}


def census(shapes):
    """All polygons have the same mean over the years."""
    change = 100 * np.random.default_rng(0).integers(10, 40, len(shapes))
    frames = [
        gpd.GeoDataFrame({"year": year, "pop": 5000.0 + (year - 2021) * change}, geometry=shapes)
        for year in YEARS
    ]
    return pd.concat(frames, ignore_index=True).eval("n = pop / 100")


def fitted(table, offset="pop", **options):
    survey = ppql.Survey(table, "n", time="year")
    return ppql.fit("1", survey, offset=offset, cell_size=2, **options)


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("kind", SHAPES)
def test_each_period_is_mapped_and_counted_with_its_own(kind, is_loaded, tmp_path):
    shapes, table = SHAPES[kind], census(SHAPES[kind])
    fit = reopened(fitted(table), tmp_path) if is_loaded else fitted(table)
    for local in False, True:
        np.testing.assert_allclose(
            fit.count(list(shapes), local=local)["estimate"], table["n"], 1e-3
        )
    totals = table.groupby("year")["n"].sum()
    for maps, area in (fit.predict(), 4), (fit.predict(cell_size=4), 16):
        for name in "intensity", "local_intensity", "smoothed":
            np.testing.assert_allclose(area * maps[name].sum(["x", "y"]), totals, 1e-3)
    found = fit.predict_at(shapely.get_coordinates(shapely.centroid(shapes)))["intensity"]
    np.testing.assert_allclose(found, table["n"] / table.area, 1e-3)


def test_a_density_changes_too():
    table = census(SHAPES["districts"])
    fit = fitted(table.assign(density=table["pop"] / table.area), "density")
    np.testing.assert_allclose(fit.count(list(FRAME.geometry))["estimate"], table["n"], 1e-3)


@pytest.mark.parametrize("kind", ["districts", "cells"])
def test_a_forecast_needs_its_population(kind):
    table = census(SHAPES[kind])
    fit, later = fitted(table), table.query("year == 2022").eval("pop = 2 * pop\nn = 2 * n")
    for use in fit.predict, fit.count:
        with pytest.raises(ppql.PpqlError, match="not have 'pop' for 2023.*covariates="):
            use(time=2023)
    found = fit.count(time=2023, covariates={"pop": ppql.per_area(later, "pop")})
    assert found["estimate"].item() == pytest.approx(later["n"].sum(), rel=0.02)
    scores = fit.evaluate(ppql.Survey(later.assign(year=2023), "n", time="year"))
    assert scores["calibration"] == pytest.approx(1, abs=0.02)


def test_a_population_that_never_changes_is_forecast():
    table = census(SHAPES["cut"]).assign(pop=5000, n=50)
    assert fitted(table).count(time=2023)["estimate"].item() == pytest.approx(64 * 50, rel=0.02)


def test_a_gap_has_the_last_known_and_a_zero_none():
    table = census(SHAPES["cut"])
    table.loc[65, ["pop", "n"]] = 0
    expected = table["n"].to_numpy().copy()
    expected[[2, 128]] = expected[[66, 64]]
    fit = fitted(table.drop([2, 128]))
    np.testing.assert_allclose(fit.count(list(SHAPES["cut"]))["estimate"], expected, 1e-3, 1e-6)
    assert any("2 polygons lack 'pop'" in note for note in fit.notes)


def test_maps_are_of_the_first_source_even_where_it_has_nobody():
    first, _, second = (rows.drop(columns="year") for _, rows in census(squares(5)).groupby("year"))
    first.loc[0, ["pop", "n"]] = 0
    second.loc[128, "n"] += 100
    fit = ppql.fit("1", [ppql.Survey(t, "n") for t in (first, second)], offset="pop", pcf="poisson")
    np.testing.assert_allclose(fit.count(list(squares(5)))["estimate"], first["n"], 1e-4, 1e-4)
    ratio = 100 * second["n"].sum() / second["pop"].sum()
    assert fit.params["source[1]"] == pytest.approx(np.log(ratio), rel=1e-3)


def test_polygons_within_others_must_add_up_to_them():
    def survey(side, density):
        frame = gpd.GeoDataFrame(geometry=squares(side)).assign(pop=density * side**2)
        return ppql.Survey(frame.eval("n = pop / 100"), "n")

    fit = ppql.fit("1", [survey(side, 100) for side in (10, 5, 20)], offset="pop")
    assert fit.count()["estimate"].item() == pytest.approx(1600, rel=1e-3)
    with pytest.raises(ppql.PpqlError, match="16 polygons overlap smaller ones whose 'pop'"):
        ppql.fit("1", [survey(10, 100), survey(5, 200)], offset="pop")
