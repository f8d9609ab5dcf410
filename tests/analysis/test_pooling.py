"""Pooling simulated species: what must not matter, and tables of traits as people keep them."""

import numpy as np
import pandas as pd
import pytest

import ppql
from ppql._analysis import pooling
from ppql._analysis.traits import traits_of
from ppql._base.wrapping import unwrap
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::ppql.PpqlWarning")
NAMES = [f"s{n:02}" for n in range(12)]
HEIGHT = pd.Series(np.random.default_rng(0).uniform(5, 35, 12).round(1), NAMES, name="height")
GUILD = pd.Series(["pioneer", "shade", "shade"] * 4, NAMES, name="guild")


@pytest.fixture(scope="module")
def forest():
    def drawn(seed, count, slope):
        def rate(x, y):
            return count * np.exp(slope * cases.wave(x, y))

        return ppql.simulate_pattern(cases.UNIT, rate, rng=seed).xy

    parts = list(map(drawn, range(12), [300, 300, 25] * 4, (HEIGHT - 20) / 15))
    names = np.repeat(NAMES, list(map(len, parts)))
    return ppql.PointPattern(np.vstack(parts), cases.UNIT, {"sp": names})


def each(forest, formula="z", **maps):
    maps = {"z": cases.wave} | maps
    return ppql.fit_each(formula, forest, maps, by="sp", cell_size=0.1, pcf="poisson")


@pytest.fixture(scope="module")
def fits(forest):
    return each(forest)


@pytest.mark.parametrize(
    ("formula", "term", "power"), [("z * w", "z:w", 1), ("I(w**2) + w", "I(w ** 2)", 2)]
)
@pytest.mark.parametrize(("origin", "unit"), [(300, 10), (0, 1e-9)])
def test_no_origin_or_unit_moves_the_highest_term(forest, formula, term, power, origin, unit):
    plain = each(forest, formula, w=lambda x, y: y).pool(HEIGHT)
    moved = each(forest, formula, w=lambda x, y: origin + unit * y).pool(HEIGHT)
    for table, columns in (
        (ppql.Pooled.tidy, ["estimate", "std_error"]),
        (ppql.Pooled.traits, ["estimate", "std_error"]),
        (ppql.Pooled.community, ["estimate", "std_error", "spread_upper"]),
    ):
        before, after = (
            table(one).set_index("term").loc[[term], columns] for one in (plain, moved)
        )
        np.testing.assert_allclose(after * unit**power, before, 1e-3, 1e-5)


def test_a_lower_term_is_the_slope_where_the_other_covariate_is_zero(forest):
    plain, moved = (
        each(forest, "z * w", w=w).pool().tidy().pivot(index="sp", columns="term")["estimate"]
        for w in (lambda x, y: y, lambda x, y: y + 300)
    )
    np.testing.assert_allclose(moved["z"] + 300 * moved["z:w"], plain["z"], atol=1e-4)


def test_a_species_that_lacks_a_trait_says_nothing_of_it_and_is_still_pooled(forest, fits):
    lacking = [HEIGHT.idxmin(), HEIGHT.idxmax()]
    pooled = fits.pool(HEIGHT.drop(lacking))
    others = each(forest.subset(~forest.marks["sp"].isin(lacking))).pool(HEIGHT)
    for table in ppql.Pooled.traits, ppql.Pooled.community:
        pd.testing.assert_frame_equal(table(pooled), table(others), rtol=0.05, atol=1e-3)
    ours, plain = (one.tidy().set_index("sp")["estimate"][lacking] for one in (pooled, fits.pool()))
    np.testing.assert_allclose(ours, plain, atol=0.02)
    assert "2 of 12 species" in pooled.notes[0]


def test_a_formula_chooses_among_a_whole_table(fits):
    whole = pd.concat([HEIGHT, GUILD], axis=1)
    labels = {
        "latin": [f"Acer {name}" for name in NAMES],
        "family": list("aaabbbbcccde"),
        "notes": ["check"] * 2 + [None] * 10,
        "no": range(1, 13),
        "plot": "north",
    }
    for name, label in labels.items():
        with pytest.raises(ppql.PpqlError, match=f"'{name}'.*trait_formula="):
            fits.pool(whole.assign(**{name: label}))
    chosen = fits.pool(whole.assign(**labels), "log(height) + guild").traits()
    expected = fits.pool(whole.assign(height=np.log(HEIGHT))).traits()
    assert chosen["trait"].tolist() == ["log(height)", "guild[T.shade]"]
    np.testing.assert_allclose(chosen["estimate"], expected["estimate"])


def matrix(table, formula=None, species=NAMES):
    return traits_of(table, "sp", species, formula).matrix


def test_the_formula_settles_classes_against_numbers():
    table = pd.DataFrame({"shade": [1, 2, 5] * 4}, NAMES)
    assert (matrix(table, "C(shade)").shape[1], matrix(table, "I(shade)").shape[1]) == (3, 2)
    # Whole numbers that each species has to itself could never be classes.
    assert matrix(HEIGHT.round()[:6], species=NAMES[:6]).shape[1] == 2


def test_a_guild_spelt_nearly_as_another_stops_until_it_is_confirmed():
    slipped = GUILD.mask(GUILD.index == "s00", "pionneer")
    with pytest.raises(ppql.PpqlError, match=r"'pionneer'.*C\(guild\)"):
        matrix(slipped)
    assert matrix(slipped, "C(guild)").shape[1] == 3
    assert matrix(GUILD.mask(GUILD.index == "s00", "liana")).shape[1] == 3
    np.testing.assert_array_equal(
        matrix(GUILD.mask(GUILD.index == "s00", "Pioneer ")), matrix(GUILD)
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("codes", [NAMES, list(range(1, 13)), list(range(12))])
def test_rows_find_their_species_however_the_table_is_kept(seed, codes, tmp_path):
    table = pd.DataFrame({"code": codes, "height": HEIGHT.to_numpy()})
    table = table.sample(frac=1, random_state=seed, ignore_index=True)
    table.set_axis(range(1, 13)).to_csv(tmp_path / "from_r.csv")
    spelt = table["code"].str.upper() if codes is NAMES else table["code"].astype(float)
    for form in (
        table,
        tmp_path / "from_r.csv",
        table.assign(code=spelt),
        table.convert_dtypes(dtype_backend="pyarrow"),
        table.assign(family="Fagaceae").groupby(["family", "code"]).agg(["max"]),
        dict(zip(table["code"], table["height"], strict=True)),
    ):
        np.testing.assert_allclose(matrix(form, species=codes)[:, 1], HEIGHT - HEIGHT.mean())


def test_two_columns_that_could_name_the_species_stop_until_one_has_the_marks_name():
    codes = list(range(1, 13))
    table = pd.DataFrame({"code": codes, "rank": codes[::-1], "height": HEIGHT.to_numpy()})
    with pytest.raises(ppql.PpqlError, match="'code', 'rank'.*Call one 'sp'"):
        matrix(table, "height", codes)
    named = matrix(table.rename(columns={"code": "sp"}), "height", codes)
    np.testing.assert_allclose(named, matrix(HEIGHT))


@pytest.mark.parametrize(
    ("table", "formula", "message"),
    [
        (None, "height", "needs their table"),
        (HEIGHT, "weight", "names 'weight'"),
        (HEIGHT, "0 + height", "needs an intercept"),
        (HEIGHT - HEIGHT.min(), "log(height)", "finite value"),
        (HEIGHT, "height + I(2 * height)", "cannot tell apart"),
        (pd.concat([HEIGHT, HEIGHT], axis=1), None, "Several columns"),
        (pd.concat([HEIGHT, HEIGHT[:1]]), None, "'s00' twice"),
    ],
)
def test_traits_that_cannot_be_used_are_refused(table, formula, message):
    with pytest.raises(ppql.PpqlError, match=message):
        matrix(table, formula)


def test_a_rare_species_in_one_patch_does_not_run_away(scbi, data):
    """One step of QL from a start beside the patch gives white pine a slope of 270."""
    trees, soils = scbi
    maps = soils | {"P": data / "scbi/soil/P.tif", "elevation": data / "scbi/elevation.tif"}
    fits = ppql.fit_each("pH + K + P + Al + elevation", trees, maps, by="sp", min_points=100)
    assert fits.pool().tidy()["estimate"].abs().max() < 3


def test_a_rare_species_gives_a_step_of_dense_ql(forest, monkeypatch):
    monkeypatch.setattr(pooling, "_LOOSE", 1e-8)
    options = {"by": "sp", "cell_size": 0.1, "blur": 0, "pcf": ppql.pcf.Thomas(20, 0.08)}
    fits = unwrap(ppql.fit_each("z + y", forest, {"z": cases.wave}, **options))
    slopes, start = pooling.Slopes.of(fits.model), np.array([0.3, -0.2])
    rare = pooling.Species(fits, "s02", slopes, {}, None)
    rare.linearise(start)
    mean = rare.cells.mean(slopes.coefficients(rare.cells, start))
    dense = fits.estimates["s02"].cautious_covariance.apply(mean.value, np.eye(100))
    gradient = rare.cells.gradient(mean)
    weights = np.linalg.solve(dense, gradient.T).T
    covariance = np.linalg.inv(weights @ gradient.T)
    step = covariance @ weights @ (rare.cells.counts - mean.value)
    np.testing.assert_allclose(rare.estimate, start + slopes.rows @ step, 1e-5)
    np.testing.assert_allclose(rare.covariance, slopes.rows @ covariance @ slopes.rows.T, 1e-5)
