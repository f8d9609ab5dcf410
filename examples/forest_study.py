"""How often the default fit is fooled on real forests, by decoys and by planted effects."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from forest_cases import EXPERIMENTS, PLOT, case
from resumable import make_parser, results
from scipy import special
from simulation import FIVE_FAMILIES, percent, print_table

import ppql

RUNS = {"alone": 4056, "with_soils": 4056, "factor": 4056, "planted": 2080}
CLUSTERINGS = {"default": "auto", "families": FIVE_FAMILIES}


def measure(data: Path, experiment: str, pcf: object, number: int, seed: int) -> dict:
    """A fit is refused only where a class of the decoy holds no tree."""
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


def by_spatstat(data: Path, number: int, seed: int) -> dict:
    """A decoy alone, by spatstat's quasi-likelihood."""
    own = case(data, "alone", number, seed)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/xy", own.xy)
        np.savetxt(f"{folder}/z", own.covariates["z"].to_numpy()[::-1])
        command = ["Rscript", Path(__file__).with_suffix(".R"), folder]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    z = pd.to_numeric(printed.strip(), errors="coerce")
    return {"kind": own.kind, "p": 2 * special.ndtr(-abs(z))}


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
    parser = make_parser(__doc__, None)
    parser.add_argument("data", type=Path, help="the folder that holds scbi and bei")
    parser.add_argument("--experiments", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--by", choices=[*CLUSTERINGS, "spatstat"], default="default")
    given = parser.parse_args()
    for experiment in ["alone"] if given.by == "spatstat" else given.experiments:
        job = partial(by_spatstat, given.data)
        if given.by in CLUSTERINGS:
            job = partial(measure, given.data, experiment, CLUSTERINGS[given.by])
        cases = given.runs or RUNS[experiment]
        report(experiment, results(f"{experiment}_{given.by}", job, cases, given))


if __name__ == "__main__":
    main()
