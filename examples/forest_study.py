"""How often the default fit is fooled on real forests, by decoys and by planted effects."""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from forest_cases import EXPERIMENTS, PLOT, case
from scipy import special
from simulation import FIVE_FAMILIES, percent, print_table

import ppql

RUNS = {"alone": 4056, "with_soils": 4056, "factor": 4056, "planted": 2080}
BATCH = 156


def measure(data: Path, experiment: str, number: int, seed: int, pcf: object) -> dict:
    """A fit is refused only where a class of the decoy holds no tree."""
    warnings.simplefilter("ignore", ppql.PpqlWarning)
    own = case(data, experiment, number, seed)
    terms = ["C(z)"] if experiment == "factor" else list(own.covariates)
    found = {"species": own.species, "kind": own.kind}
    try:
        fit = ppql.fit(" + ".join(terms), ppql.PointPattern(own.xy, PLOT), own.covariates, pcf=pcf)
    except ppql.PpqlError as error:
        if "No point lies in class" not in str(error):
            raise
        return found
    found |= {"by_ql": fit.converged and fit.method == "ql", "warns": bool(fit.warnings)}
    if experiment != "planted":
        return found | {"p": fit.wald_test(terms[-1]).pvalue}
    lower, upper = fit.conf_int().loc["z"]
    return found | {"covered": lower <= own.truth <= upper, "width": upper - lower}


def by_spatstat(data: Path, numbers: range, seed: int) -> pd.DataFrame:
    """Decoys alone, by spatstat's quasi-likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        cases = [case(data, "alone", number, seed) for number in numbers]
        for number, own in enumerate(cases):
            np.savetxt(f"{folder}/{number}.xy", own.xy)
            np.savetxt(f"{folder}/{number}.z", own.covariates["z"].to_numpy()[::-1])
        command = ["Rscript", Path(__file__).with_suffix(".R"), folder, str(len(cases))]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    z = pd.to_numeric(pd.Series(printed.split()), errors="coerce")
    return pd.DataFrame({"kind": [own.kind for own in cases], "p": 2 * special.ndtr(-z.abs())})


def batch(given: argparse.Namespace, experiment: str, numbers: range) -> pd.DataFrame:
    if given.by == "spatstat":
        return by_spatstat(given.data, numbers, given.seed)
    pcf = "auto" if given.by == "default" else FIVE_FAMILIES
    jobs = (joblib.delayed(measure)(given.data, experiment, n, given.seed, pcf) for n in numbers)
    return pd.DataFrame(joblib.Parallel(given.jobs)(jobs))


def row(name: str, runs: pd.DataFrame) -> list[object]:
    done = runs.dropna()
    if "p" in done:
        figures = [percent(done["p"] < level) for level in (0.05, 0.01)]
    else:
        figures = [percent(done["covered"].astype(bool)), f"{done['width'].median():.3f}"]
    checks = (
        [f"{100 * done['warns'].mean():.1f}", (done["by_ql"] == 0).sum()]
        if "warns" in done
        else ["", ""]
    )
    return [name, len(done), *figures, *checks, len(runs) - len(done)]


def report(title: str, runs: pd.DataFrame) -> None:
    figures = ["p < 0.05", "p < 0.01"] if "p" in runs else ["Covered", "Median width"]
    rows = [row(kind, own) for kind, own in runs.groupby("kind", sort=False)]
    print_table([title, "Fits", *figures, "Warn", "Not QL", "Refused"], [*rows, row("All", runs)])
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds scbi and bei")
    parser.add_argument("--experiments", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--by", choices=["default", "families", "spatstat"], default="default")
    parser.add_argument("--runs", type=int, help="cases of each experiment")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; -1 means all cores")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--keep", type=Path, help="a folder of results by case, to go on from")
    given = parser.parse_args()
    for experiment in ["alone"] if given.by == "spatstat" else given.experiments:
        runs = given.runs or RUNS[experiment]
        file = given.keep and given.keep / f"{experiment}_{given.by}_{given.seed}.csv"
        table = pd.read_csv(file) if file and file.exists() else pd.DataFrame()
        for start in range(len(table), runs, BATCH):
            numbers = range(start, min(start + BATCH, runs))
            table = pd.concat([table, batch(given, experiment, numbers)], ignore_index=True)
            print(f"{len(table)} of {runs}", end="\r", file=sys.stderr)
            if file:
                table.to_csv(file, index=False)
        report(experiment, table[:runs])


if __name__ == "__main__":
    main()
