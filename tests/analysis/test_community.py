import base64
import hashlib
import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import spatial, stats

import ppql
from ppql._analysis.quadrats import quadrats_of
from ppql._analysis.shrinkage import shrunk_by, spread_of
from ppql._base.wrapping import unwrap
from ppql._cli.commands import main
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::ppql.PpqlWarning")
UNIT, Z = cases.UNIT, {"z": cases.wave}
SLOPES = pd.Series(np.tile([-0.2, 0.6, 1.0, 0.2], 4), [f"s{n:02}" for n in range(16)])


def together(parts, window=UNIT):
    names = np.repeat(list(parts), list(map(len, parts.values())))
    return ppql.PointPattern(np.vstack(list(parts.values())), window, {"sp": names})


def each(parts, formula="z", **options):
    return ppql.fit_each(formula, together(parts), Z, by="sp", **{"cell_size": 0.05} | options)


def drawn(count, slope, seed, pcf=None):
    def rate(x, y):
        return count * np.exp(slope * cases.wave(x, y))

    return ppql.simulate_pattern(UNIT, rate, pcf, rng=seed).xy


@pytest.fixture(scope="module")
def parts():
    patterns = {n: drawn(500 if at < 8 else 12, b, at) for at, (n, b) in enumerate(SLOPES.items())}
    return patterns | {"lone": np.array([[0.5, 0.5]])}


@pytest.fixture(scope="module")
def fits(parts):
    return each(parts, "z + x")


def test_each_species_has_its_own_fits_test(fits):
    table = fits.test(["z", "x"], adjust="holm").set_index("sp")
    assert table["p_value"].to_dict() == {
        n: fit.test(["z", "x"]).p_value for n, fit in fits.items()
    }
    assert table["p_adjusted"].min() == pytest.approx(len(fits) * table["p_value"].min())
    attrs = fits.test("z").attrs
    assert 0 < attrs["share_lower"] < 0.7 < attrs["share"] <= attrs["share_upper"] == 1
    assert fits.test("x").attrs["p_value"] > 0.05


def test_pooling_finds_the_community_and_helps_the_rare(fits, parts):
    pooled = fits.pool()
    assert list(pooled.tidy()) == list(fits.tidy())
    assert "'lone'" in pooled.notes[0]
    z, x = (row for _, row in pooled.community().iterrows())
    assert z["lower"] < SLOPES.mean() < z["upper"]
    assert 0 < z["spread_lower"] < SLOPES.std() < z["spread_upper"]
    assert (x["spread_lower"], x["p_value"] > 0.05) == (0, True)
    slopes, rare = pooled.tidy().query("term == 'z'").set_index("sp")["estimate"], SLOPES.index[8:]
    alone = each(parts, "z + x", min_points=5).tidy().query("term == 'z'").set_index("sp")
    assert ((slopes - SLOPES)[rare] ** 2).sum() < ((alone["estimate"] - SLOPES)[rare] ** 2).sum()
    np.testing.assert_allclose(slopes[:8], alone["estimate"][:8], atol=0.06)


def test_traits_in_any_form_explain_the_slopes(fits, tmp_path):
    frame = pd.DataFrame({"sp": SLOPES.index, "size": 2 * SLOPES.to_numpy()})
    frame[::-1].to_csv(tmp_path / "traits.csv", index=False)
    pooled = fits.pool(frame)
    assert pooled.traits()["estimate"][0] == pytest.approx(0.5, abs=0.08)
    assert pooled.community()["spread_p_value"][0] > 0.05
    for other in tmp_path / "traits.csv", frame.set_index("sp")["size"]:
        pd.testing.assert_frame_equal(fits.pool(other).traits(), pooled.traits())
    guilds = fits.pool((SLOPES > 0.4).map({True: "wet", False: "dry"})[1:].rename("guild"))
    assert guilds.traits().iloc[0]["trait"] == "guild[T.wet]"
    assert guilds.traits().iloc[0]["lower"] > 0
    assert guilds.notes[0].kind == "missing_traits"


@pytest.mark.parametrize("columns", [["guild"], ["size", "guild"]])
@pytest.mark.parametrize("missing", ["", "NA"])
def test_a_file_of_traits_with_words_and_gaps_keeps_its_header(fits, tmp_path, columns, missing):
    frame = pd.DataFrame({"size": SLOPES.mask(SLOPES.index == "s09"), "guild": list("ab" * 8)})
    frame[columns].reset_index(names="sp").to_csv(tmp_path / "t.csv", na_rep=missing)
    pd.testing.assert_frame_equal(
        fits.pool(tmp_path / "t.csv").traits(), fits.pool(frame[columns]).traits()
    )


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(0.05, 3))
def test_shrinking_is_the_dense_normal_posterior(seed, spread):
    rng = np.random.default_rng(seed)
    roots, estimates = rng.normal(size=(5, 2, 4)), rng.normal(size=(5, 2))
    shrunk = shrunk_by(
        np.full(2, spread), estimates, roots @ roots.mT, None, np.ones((5, 1))
    ).species
    precision = np.kron(np.eye(5) - 1 / 5, np.eye(2)) / spread**2
    precisions = np.einsum("st,sij->sitj", np.eye(5), np.linalg.inv(roots @ roots.mT)).reshape(
        10, 10
    )
    dense = np.linalg.inv(precision + precisions)
    np.testing.assert_allclose(
        shrunk.values.ravel(), dense @ precisions @ estimates.ravel(), atol=1e-8
    )
    np.testing.assert_allclose(shrunk.covariance[3], dense[6:8, 6:8], atol=1e-8)


def test_with_equal_errors_the_spreads_test_is_cochrans():
    estimates = np.random.default_rng(0).normal(0, 1.4, 12)
    spread = spread_of(estimates, np.sqrt(12) * np.eye(12), np.ones((12, 1)))
    assert spread.p_value == pytest.approx(stats.chi2.sf(12 * estimates.var(), 11))


@pytest.mark.parametrize("scatter", [0, 0.3, 2])
def test_estimates_that_agree_too_well_leave_room_for_a_spread(scatter):
    estimates = np.random.default_rng(0).normal(0, scatter, 12)
    spread = spread_of(estimates, np.sqrt(12) * np.eye(12), np.ones((12, 1)))
    variance = max(12 * estimates.var(), 11) / stats.chi2.ppf(0.025, 11) - 1
    assert spread.with_ends(0.05)[2] == pytest.approx(np.sqrt(variance), rel=0.02)


def test_no_share_of_the_variance_is_surely_zero():
    rows = (np.indices((20, 20)).reshape(2, -1).T + 0.5) / 20
    even = ppql.PointPattern(rows, UNIT)
    fit = ppql.fit("poly(x, 4) * poly(y, 3)", even, pcf="poisson", cell_size=0.05)
    for grain in 0.03, 0.2:
        assert (fit.partition(grain=grain)["upper"] > 0).all()


@pytest.mark.parametrize("cell", [0.01, 0.1])
def test_clumping_counts_the_pairs_whatever_the_cells(cell):
    trees, r = ppql.simulate_pattern(UNIT, 2000, ppql.pcf.Thomas(100, 0.02), rng=0), 0.05
    chance = np.pi * r**2 - 8 * r**3 / 3 + r**4 / 2
    counted = 2 * len(spatial.KDTree(trees.xy).query_pairs(r)) / (len(trees) ** 2 * chance)
    row = ppql.fit("1", trees, cell_size=cell).clumping(r).iloc[0]
    assert row["estimate"] == pytest.approx(counted, rel=0.04)
    assert 1 < row["lower"] < ppql.pcf.Thomas(100, 0.02).k(r) / (np.pi * r**2) < row["upper"]


@pytest.mark.parametrize("side", [0.03, 0.1, 0.3])
@pytest.mark.parametrize("formula", ["x", "pond"])
def test_means_over_quadrats_are_the_transpose_of_spreading(formula, side):
    disc = ppql.Window(shapely.Point(0.5, 0.5).buffer(0.5))
    pond = {"pond": gpd.GeoSeries([shapely.Point(0.4, 0.4).buffer(0.23)])}
    trees = ppql.simulate_pattern(disc, 200, rng=0)
    model = unwrap(ppql.fit(formula, trees, pond, cell_size=0.1, pcf="poisson")).model
    (quadrats,) = quadrats_of(model, side, 10_000)
    image = np.random.default_rng(0).random(quadrats.shape)
    expected = [np.vdot(quadrats.spread(row), image) for row in np.eye(len(model.area))]
    np.testing.assert_allclose(quadrats.means(image), expected)


def test_the_parts_are_those_of_two_known_gradients():
    trees = ppql.simulate_pattern(UNIT, lambda x, y: 4000 * np.exp(2 * x + y), rng=0)
    fit = ppql.fit("x + y", trees, cell_size=0.02)
    table = fit.partition({"east": "x"}, grain=0.04).set_index("part")
    assert list(table.index) == ["east", "other", "shared", "clustering"]
    np.testing.assert_allclose(table["variance"], [4 / 12, 1 / 12, 0, 0], atol=0.02)
    assert table["estimate"].sum() == pytest.approx(1)
    assert table["lower"]["east"] < 0.8 < table["upper"]["east"]
    row = fit.clumping(0.05).iloc[0]
    assert row["lower"] < 1 < row["upper"]


def test_partners_and_rivals_are_found_but_a_shared_habitat_is_not():
    host, rng = drawn(200, 1, 0), np.random.default_rng(1)
    rival = drawn(700, 1, 2)
    partner = rng.normal(host, 0.01).clip(0, 1)
    rival = rival[spatial.KDTree(host).query(rival)[0] > 0.03]
    together = each(
        {"host": host, "partner": partner, "rival": rival, "stranger": drawn(900, 1, 3)}
    )
    pairs = together.associations(0.03).set_index(["first", "second"]).loc["host"]
    assert pairs["lower"]["partner"] > 1.5
    assert pairs["upper"]["rival"] < 0.7
    assert pairs["lower"]["stranger"] < 1 < pairs["upper"]["stranger"]
    rings = together.cross_pcf("host", "partner", [0.03, 0.1, 0.2])
    assert (rings["estimate"] > rings["upper"]).tolist()[::2] == [True, False]
    assert rings["estimate"][0] == pytest.approx(pairs["estimate"]["partner"])


def test_neighbours_is_the_kernel_sum_and_a_subset_has_its_distances():
    xy = np.array([[0.4, 0.5], [0.55, 0.45], [0.9, 0.9]])
    trees = ppql.PointPattern(xy, UNIT, {"size": [1, 3, 0]}).subset("size > 0")
    near = ppql.neighbours(trees, 0.05, weights="size", cell_size=0.01)
    squares = [(near["y"] - y) ** 2 + (near["x"] - x) ** 2 for x, y in xy[:2]]
    kernels = [np.exp(-square / 0.005) / (0.005 * np.pi) for square in squares]
    np.testing.assert_allclose(near, kernels[0] + 3 * kernels[1], atol=0.1 * near.max().item())
    nearest = ppql.distance_to(trees, cell_size=0.01)
    np.testing.assert_allclose(nearest, np.sqrt(np.minimum(*squares)), atol=1e-6)


def test_a_lost_row_is_no_species_own_warning(parts):
    with_gap = each(parts | {"s00": np.vstack([parts["s00"], [np.nan, 0]])})
    assert not with_gap.tidy()["warnings"].str.contains("missing_locations").any()


def test_the_picture_grows_with_the_species_and_puts_like_with_like(fits):
    names = [label.get_text() for label in fits.pool().plot().get_yticklabels()]
    is_wet = (SLOPES[[name for name in names if name < "s08"]] > 0.4).to_numpy()
    assert np.count_nonzero(is_wet[1:] != is_wet[:-1]) == 1
    many = each({f"s{n}": drawn(30, 0, n) for n in range(70)}, pcf="poisson", cell_size=0.25)
    ax = many.plot()
    assert ax.figure.get_figheight() > 0.15 * len(many)
    pyplot.close("all")


def test_a_plot_of_four_cells_is_pooled(parts):
    community = each(parts, "x", cell_size=0.5).pool().community()
    assert np.isfinite(community.iloc[0, 1:].to_numpy(float)).all()


def test_the_index_says_why_it_could_not_pool(parts, tmp_path):
    def g(u, v):
        return 1 + np.exp(-np.hypot(*(u - v).T) / 0.05)

    each(parts, pcf=g, taper=0.01, cell_size=0.2).report(tmp_path, index_only=True)
    assert "They were not pooled. Pooling needs" in (tmp_path / "index.html").read_text("utf-8")


def test_the_index_leads_with_the_findings_and_allows_only_its_own_script(fits, tmp_path):
    fits.report(tmp_path, groups={"soil": "z"}, traits=SLOPES.rename("<b>"), index_only=True)
    html = (tmp_path / "index.html").read_text("utf-8")
    clear = (fits.test("z")["p_adjusted"] < 0.05).sum()
    assert f"<li>{clear} of the {len(fits)} species respond clearly to soil, with the" in html
    assert "of a species clearly help to predict how it responds to z." in html
    assert "<b>" not in html
    (script,) = re.findall("<script>(.*?)</script>", html, re.DOTALL)
    assert f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'" in html


def test_the_command_writes_the_tables_and_sets_them_aside_later(parts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trees = together(
        {n: 100 * xy for n, xy in parts.items()}, ppql.Window.from_bounds(0, 0, 100, 100)
    )
    trees.marks.assign(x=trees.xy[:, 0], y=trees.xy[:, 1]).to_csv("a.csv", index=False)
    command = "fit a.csv --window 0,0,100,100 --cell-size 10 --formula x+y --by sp --no-report"

    def run(flags=""):
        return CliRunner().invoke(main, f"{command} {flags}".split())

    assert "has no 'pH'" in run("--group soil=pH").output
    assert "clearly to all." in run("--group all=x --group all=y --distance 5").output
    forest_fits = ppql.fit_each("x + y", trees, by="sp", cell_size=10)
    for name, table in {
        "associations": forest_fits.associations(5),
        "pooled": forest_fits.pool().tidy(),
    }.items():
        written = pd.read_csv(f"results/{name}.csv")["estimate"]
        np.testing.assert_allclose(written, table["estimate"], rtol=1e-4, atol=1e-8)
    assert run().exit_code == 0
    assert [p.parent.name for p in tmp_path.rglob("pooled.csv")] == ["_earlier"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.associations(5), "give distances from"),
        (lambda f: f.cross_pcf("s00", "lone"), "Too few points"),
        (lambda f: f.cross_pcf("s00", "s00"), "two different"),
        (lambda f: f.cross_pcf("s00", "s01", [0.2, 0.1]), "rising order"),
        (lambda f: f.partition({"soil": "pH"}), "has no 'pH'"),
        (lambda f: f.partition(["z"]), "must map names"),
        (lambda f: f.pool(pd.Series({"oak": 1})), "one row for each sp"),
        (lambda f: f.pool(0 * SLOPES), "do not vary"),
        (lambda f: f.pool(SLOPES.astype(str).replace("1.0", "tall")), "are text where numbers"),
        (lambda f: f.partition({"a": "z", "b": ["z", "x"]}), "more than one group"),
        (lambda f: f.pool().traits(), "No traits"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(fits, call, message):
    with pytest.raises(ppql.PpqlError, match=message):
        call(fits)
