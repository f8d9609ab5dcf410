"""A saved regression of marks gives the same results, and by default no point's place."""

import io
import re
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ppql
from ppql._api.sharing import marks_in_cells
from ppql._base.wrapping import unwrap
from tests import cases
from tests.api.saved.test_saved_fits import reopened
from tests.api.saved.test_sharing import REMEDY, text_of
from tests.api.saved.test_untrusted_files import with_one_edit

RNG = np.random.default_rng(0)
XY = RNG.random((700, 2))
PATCHES = 2 * np.sin(14 * XY[:, 0]) * np.cos(13 * XY[:, 1] + 1)
MARKS = pd.DataFrame(
    {
        "dead": RNG.logistic(size=700) < PATCHES,
        "height": PATCHES + RNG.normal(size=700),
        "kind": np.array(["ash", "elm", "oak"])[
            np.digitize(PATCHES + RNG.normal(size=700), [-1, 1])
        ],
        "size": RNG.lognormal(size=700),
        "years": RNG.uniform(3, 6, 700),
        "gx": 500 * XY[:, 0] + 20 * XY[:, 1],
        "name": "Invented Patient",
    }
)
TREES = ppql.PointPattern(XY, cases.UNIT, MARKS)
COVARIATES = {"pH": cases.raster(RNG.normal(5, 1, (10, 10)), size=0.1), "z": cases.wave}


def fitted(formula, trees=TREES, **options):
    return ppql.fit_marks(formula, trees, COVARIATES, cell_size=0.1, **options)


def arrays_of(path):
    with zipfile.ZipFile(path) as file:
        names = (name for name in file.namelist() if name.endswith(".npy"))
        return {name: np.load(io.BytesIO(file.read(name))) for name in names}


@pytest.fixture(scope="module")
def fit():
    return fitted("dead ~ poly(z, 2) + center(y) + gx + log(size)")


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    reopened(reopened(fit, folder := tmp_path_factory.mktemp("marks")), folder)
    return folder


@pytest.fixture(scope="module")
def loaded(folder):
    return ppql.load(folder / "a.ppql")


@pytest.mark.parametrize(
    ("formula", "options"),
    [("dead ~ pH + size", {"exposure": "years"}), ("height ~ s(pH)", {}), ("kind ~ pH", {})],
)
def test_with_a_raster_on_its_cells_all_is_the_same(formula, options, tmp_path):
    fit = fitted(formula, **options)
    loaded = reopened(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.terms(), fit.terms())
    pd.testing.assert_frame_equal(loaded.effect("pH"), fit.effect("pH"))
    xr.testing.assert_allclose(loaded.predict({"pH": 6}), fit.predict({"pH": 6}), rtol=1e-8)
    for result, name in (fit, "a.html"), (loaded, "b.html"):
        result.report(tmp_path / name)
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()


def test_covariates_that_vary_within_cells_give_the_same_estimates(fit, loaded):
    assert "neighbours are alike" in fit.summary()
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.terms(), fit.terms())
    pd.testing.assert_frame_equal(loaded.effect("z", at=[0, 0.5]), fit.effect("z", at=[0, 0.5]))
    pd.testing.assert_frame_equal(loaded.residuals_along("z"), fit.residuals_along("z"))
    for covariates, slack in (None, 1e-8), ({"size": 9}, 1e-2):
        maps = (result.predict(covariates).drop_vars("differs") for result in (loaded, fit))
        xr.testing.assert_allclose(*(m.drop_vars("extrapolation") for m in maps), rtol=slack)


def test_the_file_tells_no_more_of_a_point_than_its_cell(folder):
    arrays = arrays_of(folder / "a.ppql")
    numbers = np.concatenate([array.ravel() for array in arrays.values()])
    assert not np.isin([*XY.T, MARKS["gx"], cases.wave(*XY.T)], numbers).any()
    columns = {name: values for name, values in arrays.items() if name.startswith("variable")}
    distinct = pd.DataFrame(columns).groupby(arrays["plot0/point_rows.npy"]).nunique().max()
    assert sorted(distinct > 1) == [False, False, False, True]
    assert (np.diff(arrays["plot0/point_rows.npy"]) >= 0).all()
    assert not [
        word for word in ("Patient", "height", '"pH"') if word in text_of(folder / "a.ppql")
    ]


def test_the_map_of_a_few_points_does_not_tell_where_in_its_cell_each_is(tmp_path):
    fit = fitted("height ~ pH", TREES.subset(np.arange(700) < 150), blur=0.1)
    estimate = unwrap(fit)
    (scheme,) = estimate.schemes
    mirrored = replace(scheme.pattern, xy=2 * scheme.mesh.centroids[scheme.cell] - XY[:150])
    sample = replace(estimate.sample, schemes=(replace(scheme, pattern=mirrored),))
    first, second = (
        marks_in_cells(one).fields_in_cells for one in (estimate, replace(estimate, sample=sample))
    )
    np.testing.assert_array_equal(first[0], second[0])
    exact, rough = fit.predict(), reopened(fit, tmp_path).predict()
    gap = abs(rough["local_estimate"] - exact["local_estimate"])
    assert 0 < (gap / (exact["local_upper"] - exact["local_lower"])).mean() < 0.15


def test_the_order_of_the_rows_is_lost(tmp_path):
    order = np.random.default_rng(1).permutation(len(XY))
    shuffled = ppql.PointPattern(XY[order], cases.UNIT, MARKS.iloc[order])
    for name, trees in ("a", TREES), ("b", shuffled):
        fitted("dead ~ size", trees).save(tmp_path / f"{name}.ppql")
    first, second = (arrays_of(tmp_path / f"{name}.ppql") for name in "ab")
    np.testing.assert_array_equal(first["variable0.npy"], second["variable0.npy"])


def test_a_spline_would_give_places_away_and_so_is_saved_only_with_them(tmp_path):
    fit = fitted("dead ~ s(z, k=4)")
    with pytest.raises(ppql.PpqlError, match="'z' would place the points.*points=True"):
        fit.save(tmp_path / "a.ppql")
    assert not (tmp_path / "a.ppql").exists()
    whole = reopened(fit, tmp_path, points=True)
    pd.testing.assert_frame_equal(whole.effect("z"), fit.effect("z"))
    xr.testing.assert_allclose(whole.residuals(), fit.residuals())
    pd.testing.assert_frame_equal(*(f.predict_at(XY[:3], COVARIATES) for f in (whole, fit)))


def test_what_needs_the_places_stops_or_warns(fit, loaded, tmp_path):
    for use in loaded.residuals, loaded.cross_validate, lambda: loaded.plot(points=True):
        with pytest.raises(ppql.PpqlError, match=REMEDY):
            use()
    with pytest.raises(ppql.PpqlError, match=REMEDY):
        loaded.save(tmp_path / "a.ppql", points=True)
    with pytest.warns(ppql.PpqlWarning) as caught:
        finer = loaded.predict(COVARIATES, cell_size=0.05)
    assert any("interpolated" in str(warning.message) for warning in caught)
    exact = fit.predict(COVARIATES, cell_size=0.05)
    np.testing.assert_allclose(finer["estimate"], exact["estimate"])
    assert abs(finer["local_estimate"] - exact["local_estimate"]).mean() < 0.05


@pytest.mark.filterwarnings("ignore:This fit was saved with only")
@pytest.mark.parametrize("points", [False, True])
def test_sites_need_the_maps_that_vary_within_cells(points, tmp_path):
    shifted = cases.raster(np.random.default_rng(1).normal(size=(8, 8)), size=0.125)
    maps = COVARIATES | {"K": shifted}
    fit = ppql.fit_marks("height ~ pH + z + K", TREES, maps, cell_size=0.1, blur=0)
    loaded = reopened(fit, tmp_path, points=points)
    with pytest.raises(ppql.PpqlError, match="has 'z', 'K' only as means.*covariates="):
        loaded.predict_at(XY)
    table = loaded.predict_at(XY, {"z": cases.wave, "K": shifted})
    np.testing.assert_allclose(table["estimate"], fit.predict_at(XY)["estimate"])


def test_the_report_of_a_few_points_leaves_out_what_would_place_them(tmp_path):
    loaded = reopened(fitted("height ~ z", TREES.subset(np.arange(700) < 15)), tmp_path)
    loaded.report(tmp_path / "a.html")
    assert "no picture of the residuals along z" in (tmp_path / "a.html").read_text("utf-8")


def test_marks_in_time_report_their_course_as_before(tmp_path):
    trees = ppql.PointPattern(XY, cases.UNIT, MARKS.assign(year=2000 + np.arange(700) % 3))
    fit, figures = fitted("height ~ pH", trees, time="year"), []
    for result in fit, reopened(fit, tmp_path):
        result.report(page := tmp_path / "a.html")
        figures += re.findall("<figure>.*seen in each period.*", page.read_text("utf-8"))
    assert figures == [figures[0]] * 2


def test_a_contrast_of_replicated_plots_is_saved(tmp_path):
    plots = [ppql.PointPattern(XY[n::2], cases.UNIT, MARKS[n::2]) for n in (0, 1)]
    fit = ppql.contrast("pH", plots, COVARIATES, by="kind", reference=["ash", "elm"])
    loaded = reopened(fit, tmp_path)
    assert loaded.summary() == fit.summary()
    xr.testing.assert_allclose(loaded.predict(plot=1), fit.predict(plot=1), rtol=1e-8)


@settings(max_examples=80)
@given(st.data())
def test_any_edit_of_the_document_works_or_gives_a_ppql_error(folder, data):
    with suppress(ppql.PpqlError):
        loaded = ppql.load(with_one_edit(folder, data))
        loaded.summary(), loaded.methods(), loaded.terms(), loaded.predict()


def test_marks_of_format_7_open():
    fit = ppql.load(Path(__file__).with_name("format_7_marks.ppql"))
    assert fit.tidy().iloc[1, 1:3].tolist() == pytest.approx([-2.835363, 3.9301081])
    assert fit.terms()["importance"][0] == pytest.approx(0.26215928)
    curve = fit.effect("z", at=[0.5]).iloc[0, 1:].tolist()
    assert curve == pytest.approx([0.43201337, 0.27377499, 0.60546064])
    cell = fit.predict().isel(y=2, x=3)[["local_estimate", "risk_upper"]].to_dataarray().values
    assert cell == pytest.approx([0.79758484, 42.467122])
