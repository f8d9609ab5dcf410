"""Fits to surveys, with neighbours, of very many species, and of groups with their own frames."""

from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import ppql
from tests.api.saved.test_saved_fits import reopened
from tests.fitting import test_neighbours as forests
from tests.fitting import test_surveys as surveys


def made(kind):
    if kind == "survey":
        sources = [ppql.Survey(surveys.districts(surveys.TREES, 40), "n"), surveys.trees(0, 200)]
        return ppql.fit("z", sources, surveys.MAPS, effort="x", cell_size=2)
    trees = forests.forest(1, *((110, 8) if kind == "absorbed" else (5, 60)))
    if kind == "absorbed":
        return ppql.fit_marks("growth ~ sp + own", trees, forests.near(trees, None), cell_size=10)
    return ppql.fit_each("growth ~ own", trees, forests.near(trees), by="sp", cell_size=10)


@pytest.mark.parametrize("points", [False, True])
@pytest.mark.parametrize("kind", ["survey", "absorbed", "separate"])
def test_it_opens_with_its_numbers(kind, points, tmp_path):
    fit = made(kind)
    loaded = reopened(reopened(fit, tmp_path, points), tmp_path, points)
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy())
    found, maps = loaded.predict(), fit.predict()
    if kind != "survey" and not points:
        # The local map is then from the cells' densities of neighbours.
        local, width = [n for n in maps if "local" in n], maps["local_upper"] - maps["local_lower"]
        assert (abs(found[local] - maps[local]) / width).to_array().mean() < 0.02
        found, maps = found.drop_vars(local), maps.drop_vars(local)
    xr.testing.assert_allclose(found, maps, rtol=1e-3, atol=1e-3)
    if kind == "separate":
        fit, loaded = fit.pool(), loaded.pool()
    assert loaded.summary() == fit.summary()


@pytest.mark.parametrize(
    ("kind", "term", "estimate", "error"),
    [
        ("survey", "z", 0.8861982, 0.1300829),
        ("absorbed", "own", -20.42385, 11.69785),
        ("separate", "own", -51.24158, 15.85832),
    ],
)
def test_the_first_files_open(kind, term, estimate, error):
    fit = ppql.load(Path(__file__).with_name(f"format_8_{kind}.ppql"))
    row = fit.tidy().set_index("term").loc[[term]].iloc[0]
    assert (row["estimate"], row["std_error"]) == pytest.approx((estimate, error), rel=1e-5)
    assert all(variable.notnull().any() for variable in fit.predict().values())
