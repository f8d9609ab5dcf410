"""The CPU time of five smooths on scbi, beside that of five slopes and of mgcv with s(x, y)."""

import shutil
import time
from functools import partial
from pathlib import Path

from forest_cases import PLOT, species
from harness import make_parser, print_table, results
from held_out_study import NAMES, cells_of, maps
from peers import mgcv

import ppql

FIVE = NAMES[:5]
SMOOTHS = " + ".join(f"s({name})" for name in FIVE)
FORMULAS = {"slopes": " + ".join(FIVE), "smooths": SMOOTHS}


def seconds(formula: str, trees: ppql.PointPattern, covariates: dict) -> tuple[float, float]:
    """For the fit, and for the fit with its table."""
    start = time.process_time()
    fit = ppql.fit(formula, trees, covariates)
    fitted = time.process_time()
    fit.tidy()
    return fitted - start, time.process_time() - start


def by_ppql(data: Path, number: int, seed: int) -> dict:
    trees, found = ppql.PointPattern(list(species(data).values())[number], PLOT), {}
    # The first fit of a process pays for its imports.
    ppql.fit(FIVE[0], trees, maps(data))
    for name, formula in FORMULAS.items():
        found[name], found[f"{name}, with tests"] = seconds(formula, trees, maps(data))
    return found


def by_mgcv(data: Path, function: str, every: int, number: int, seed: int) -> dict:
    cells = cells_of(data, list(species(data).values())[every * number])
    fit = mgcv(f"{SMOOTHS} + s(x, y, k=200)", [cells], function)[0]
    return {"seconds": fit["seconds"][0]}


def main() -> None:
    parser = make_parser(__doc__, 26)
    parser.add_argument("data", type=Path, help="the folder that holds scbi")
    parser.add_argument("--every", type=int, default=5, help="mgcv fits every so many species")
    given = parser.parse_args()
    ours = results("time_ppql", partial(by_ppql, given.data), given.runs, given)
    pairs = {
        "Five slopes": (ours["smooths"], ours["slopes"]),
        "Five slopes, both with tidy()": (ours["smooths, with tests"], ours["slopes, with tests"]),
    }
    sample = ours["smooths"][:: given.every].reset_index(drop=True)
    # gam can take minutes, so it gets one species.
    for function, some in (("bam", sample), ("gam", sample[:1])) if shutil.which("Rscript") else ():
        measure = partial(by_mgcv, given.data, function, given.every)
        theirs = results(f"time_{function}_{given.every}", measure, len(some), given)
        pairs[f"mgcv's {function}"] = some, theirs["seconds"]
    rows = [
        [
            *(name, len(own), f"{own.mean():.2f}", f"{other.mean():.2f}"),
            *(f"{own.sum() / other.sum():.3g}", f"{(own / other).max():.3g}"),
        ]
        for name, (own, other) in pairs.items()
    ]
    print_table(["Beside", "Species", "Smooths, s", "Other, s", "Ratio", "Highest ratio"], rows)


if __name__ == "__main__":
    main()
