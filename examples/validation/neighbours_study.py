"""Effects of a tree's own kind, on the real fates of scbi.

Each species' adults are shifted round the torus on their own, so their true effect is none.
 A planted effect is added to the real growth, or thins the real dead.
"""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from forest_cases import PLOT
from harness import make_parser, percent, print_table, results
from marks_study import fates
from scipy import spatial, special

import ppql

SIDES, REACHES = np.array([400, 640]), (5, 10, 20)
ADULTS = "The larger half", "From 10 cm"
RESPONSES = {"Death": "dead", "Growth": "growth"}
# For one standard deviation of the neighbours: the change in the log odds, and in mm a year.
EFFECTS = {"Death": -0.3, "Growth": 0.2}


class Case(NamedTuple):
    """The real trees, and the shifted adults."""

    trees: pd.DataFrame
    adults: pd.DataFrame
    reach: float
    weights: str | None
    rng: np.random.Generator

    def near(self, is_held: bool = True) -> dict:
        reach = self.reach if is_held else None
        return {"own": ppql.neighbours(pattern(self.adults), reach, weights=self.weights, by="sp")}

    def own(self) -> np.ndarray:
        """By a sum over pairs, which owes nothing to ppql."""
        xy, total = self.trees[["gx", "gy"]].to_numpy(), np.zeros(len(self.trees))
        for name, rows in self.trees.groupby("sp").indices.items():
            adults = self.adults[self.adults["sp"] == name]
            trees = spatial.KDTree(xy[rows]), spatial.KDTree(adults[["gx", "gy"]])
            pairs = trees[0].sparse_distance_matrix(trees[1], 5 * self.reach, output_type="ndarray")
            amounts = adults[self.weights].to_numpy()[pairs["j"]] if self.weights else 1
            kernel = amounts * np.exp(-((pairs["v"] / self.reach) ** 2) / 2)
            total[rows] = np.bincount(pairs["i"], kernel, len(rows))
        inside = special.ndtr((SIDES - xy) / self.reach) - special.ndtr(-xy / self.reach)
        return total / (2 * np.pi * self.reach**2 * inside.prod(axis=1))

    def planted(self, response: str, own: np.ndarray, slopes: np.ndarray | float) -> pd.DataFrame:
        trees = self.trees.assign(own_=own, growth=self.trees["growth"] + slopes * own)
        if response == "Growth":
            return trees.dropna(subset="growth")
        return trees[~trees["dead"] | (self.rng.random(len(trees)) < np.exp(slopes * own))]


def pattern(trees: pd.DataFrame, plot: ppql.Window = PLOT) -> ppql.PointPattern:
    return ppql.PointPattern(trees[["gx", "gy"]].to_numpy(), plot, trees)


def case(data: Path, number: int, seed: int) -> Case:
    """Cases run through three reaches; number or basal area; and who the adults are."""
    rng, trees = np.random.default_rng([seed, number]), fates(data)["all"]
    least = 100 if number // 6 % 2 else trees.groupby("sp")["dbh"].transform("median")
    adults = trees.loc[trees["dbh"] >= least]
    codes = pd.factorize(adults["sp"])[0]
    x, y = ((adults[["gx", "gy"]] + rng.uniform(0, SIDES, (100, 2))[codes]) % SIDES).to_numpy().T
    adults = adults[["sp", "basal"]].assign(gx=x, gy=y)
    return Case(trees, adults, REACHES[number % 3], (None, "basal")[number // 3 % 2], rng)


def together(response: str, trees: pd.DataFrame, near: dict, **options) -> ppql.MarkFit:
    formula = f"{RESPONSES[response]} ~ log(dbh) + sp + own"
    return ppql.fit_marks(formula, pattern(trees), near, **options)


def pooled(response: str, trees: pd.DataFrame, near: dict, **options) -> pd.Series:
    formula = f"{RESPONSES[response]} ~ log(dbh) + own"
    fits = ppql.fit_each(formula, pattern(trees), near, by="sp", progress=False, **options)
    return fits.pool().community().set_index("term").loc["own"]


def one_null(data: Path, number: int, seed: int) -> dict:
    one = case(data, number, seed)
    row, near = {"kind": f"{ADULTS[number // 6 % 2]}, by {one.weights or 'number'}"}, one.near()
    for name in RESPONSES:
        options = {"exposure": "years"} if name == "Death" else {}
        row[f"{name}, all trees"] = together(name, one.trees, near, **options).pvalues["own"]
        row[f"{name}, pooled mean"] = pooled(name, one.trees, near, **options)["p_value"]
    return row


def one_among(data: Path, number: int, seed: int) -> dict:
    """Each species' trees are dealt out over its places, and simulated patches add to their growth.

    The neighbours are the fitted trees themselves, by basal area. Size is not quite a logarithm.
    """
    rng, trees = np.random.default_rng([seed, 4, number]), fates(data)["all"]
    trees = trees.dropna(subset="growth").sort_values("sp")
    xy = trees[["gx", "gy"]].to_numpy()[np.lexsort([rng.random(len(trees)), trees["sp"]])]
    waves, phases = rng.normal(0, 1 / 30, (2, 50)), rng.uniform(0, 2 * np.pi, 50)
    patches = trees["growth"].std() * np.cos(xy @ waves + phases).sum(axis=1) / 15
    trees = trees.assign(gx=xy[:, 0], gy=xy[:, 1], growth=trees["growth"] + patches)
    row = {"kind": (reach := (*REACHES, 40)[number % 4])}
    every, own = (
        {"own": ppql.neighbours(pattern(trees), reach, weights="basal", by=by)}
        for by in (None, "sp")
    )
    row["Growth, all trees"] = together("Growth", trees, every).pvalues["own"]
    return row | {"Growth, pooled mean": pooled("Growth", trees, own)["p_value"]}


def null(measure, share: float, given) -> None:
    table = results(measure.__name__, partial(measure, given.data), int(given.runs * share), given)
    kinds, rows = table.pop("kind"), []
    for name, p in table.items():
        each = (100 * (p < 0.05).groupby(kinds).mean()).round(1)
        rows.append([name, percent(p < 0.05), percent(p < 0.01), *each])
    print_table(["No effect", "Significant at 5%", "At 1%", *each.index], rows)


def scored(name: str, row: pd.Series, truth: float) -> dict:
    return {name: row["estimate"] / truth, f"{name}?": float(row["lower"] <= truth <= row["upper"])}


def one_planted(data: Path, number: int, seed: int) -> dict:
    """For the pooled mean, the species' slopes differ, with a spread of 40%."""
    one, name = case(data, number // 2, seed + 1), list(RESPONSES)[number % 2]
    own, codes = one.own(), pd.factorize(one.trees["sp"])[0]
    slope = EFFECTS[name] / own.std()
    fit = together(name, one.planted(name, own, slope), one.near())
    row = scored(f"{name}, all trees", fit.tidy().set_index("term").loc["own"], slope)
    slopes = slope * one.rng.gamma(6.25, 0.16, 100)[codes]
    mean = pooled(name, one.planted(name, own, slopes), one.near())
    return row | scored(f"{name}, pooled mean", mean, slope) | {"kind": one.reach}


def one_reach(data: Path, number: int, seed: int) -> dict:
    one, name = case(data, number // 2, seed + 2), list(RESPONSES)[number % 2]
    own = one.own()
    slope = EFFECTS[name] / own.std()
    fit = together(name, one.planted(name, own, slope), one.near(is_held=False))
    row = scored(f"{name}, the reach", fit.blur.loc["own"], one.reach) | {"kind": one.reach}
    return row | scored(f"{name}, its slope", fit.tidy().set_index("term").loc["own"], slope)


def one_dispersal(data: Path, number: int, seed: int) -> dict:
    """500 simulated recruits of real adults, some beyond the edge, survive in patches."""
    rng, reach = np.random.default_rng([seed, 3, number]), REACHES[number % 3]
    _, *each = fates(data).values()
    adults = each[number // 3 % len(each)].nlargest(100, "dbh")[["gx", "gy"]].to_numpy()
    xy = rng.choice(adults, 4000) + rng.normal(0, reach, (4000, 2))
    xy = np.vstack([xy, rng.uniform(0, SIDES, (1000, 2))])
    waves, phases = rng.normal(0, 1 / 20, (2, 50)), rng.uniform(0, 2 * np.pi, 50)
    chance = np.exp(0.5 * np.cos(xy @ waves + phases).sum(axis=1) / 5)
    xy = xy[rng.random(len(xy)) < 0.12 * chance]
    plot = ppql.Window.from_bounds(20, 20, 380, 620)
    near = {"adults": ppql.neighbours(ppql.PointPattern(adults, plot))}
    fit = ppql.fit("adults", ppql.PointPattern(xy, plot), near, link="identity")
    return scored("Dispersal distance", fit.blur.loc["adults"], reach) | {"kind": reach}


def coverage(measure, share: float, given) -> None:
    table = results(measure.__name__, partial(measure, given.data), int(given.runs * share), given)
    rows = []
    for name in (name[:-1] for name in table if name.endswith("?")):
        part = table.dropna(subset=name)
        worst = part.groupby("kind")[f"{name}?"].mean().min()
        ratios = "{:.2f} ({:.2f} to {:.2f})".format(*part[name].quantile([0.5, 0.1, 0.9]))
        rows.append([name, len(part), ratios, percent(part[f"{name}?"]), f"{100 * worst:.0f}"])
    print_table(["Planted", "Fits", "Over the truth (deciles)", "Covered, %", "Worst reach"], rows)


def one_peer(data: Path, number: int, seed: int) -> dict:
    one, name = case(data, number // 2, seed + 1), list(RESPONSES)[number % 2]
    own = one.own()
    trees, start = one.planted(name, own, EFFECTS[name] / own.std()), time.perf_counter()
    fit = together(name, trees, one.near())
    ours = fit.params["own"] * own.std(), fit.bse["own"] * own.std(), time.perf_counter() - start
    quadrat = trees["gx"] // 20 * 100 + trees["gy"] // 20
    trees = trees.assign(
        y=1 * trees[RESPONSES[name]], own=trees["own_"] / own.std(), quadrat=quadrat
    )
    with tempfile.TemporaryDirectory() as folder:
        trees.to_csv(file := Path(folder) / "trees.csv")
        family = "binomial" if name == "Death" else "gaussian"
        command = ["Rscript", Path(__file__).with_suffix(".R"), file, family]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {"response": name, "ppql": ours, "glmmTMB": list(map(float, output.split()))}


def peer(given) -> None:
    table, rows = results("peer", partial(one_peer, given.data), given.runs // 21, given), []
    for name, part in table.groupby("response"):
        for tool in "ppql", "glmmTMB":
            slope, error, seconds = np.array(part[tool].tolist()).T
            gap = slope / EFFECTS[name] - 1
            covered = np.sum(np.abs(gap * EFFECTS[name]) < 1.96 * error)
            figures = f"{np.sqrt(np.mean(gap**2)):.2f}", f"{covered} of {len(gap)}"
            rows.append([name, tool, *figures, f"{np.median(seconds):.1f}"])
    print_table(["Planted", "Fit", "Error over the truth", "Covered", "Seconds"], rows)


PARTS = {
    "null": partial(null, one_null, 1),
    "among": partial(null, one_among, 0.4),
    "planted": partial(coverage, one_planted, 0.48),
    "reach": partial(coverage, one_reach, 0.4),
    "dispersal": partial(coverage, one_dispersal, 0.6),
    "peer": peer,
}

if __name__ == "__main__":
    parser = make_parser(__doc__, runs=504)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    given = parser.parse_args()
    for part in given.only:
        PARTS[part](given)
