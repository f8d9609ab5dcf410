"""Time fits in time and of districts beside mgcv's nearest models, which are the studies' own.

Each program goes from its data to a table of coefficients. mgcv is handed its rows ready made,
and is timed by the quicker of `gam` and `bam(discrete = TRUE)`.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parents[3]))

import forest_cases as forest
import survey_study
import time_study
from jobs import cpu_in_turn

import ppql

DATA_SETS = "nbfires", "pcod", "scbi"
SPECIES, DISTRICTS, SEED, RUNS = "litu", (200, 1000), 2026, 3
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Case(NamedTuple):
    """ppql's ``fit``; and mgcv's formula, family and rows, with the routes that are tried."""

    name: str
    fit: Callable[[], ppql.Fit]
    formula: str
    family: str
    rows: pd.DataFrame
    routes: tuple[str, ...] = ("gam", "bam")


def fires(data: Path) -> Case:
    """mgcv has the cells that ppql chooses. They are far too many for `gam`."""
    record = time_study.record(data, "nbfires")

    def fit() -> ppql.Fit:
        return ppql.fit("1", record, time="year", observed=time_study.WATCHED)

    schemes = time_study.yearly_schemes(record, cell_size=fit().scheme.cell_size)
    rows = pd.concat(time_study.cell_table(scheme, year) for year, scheme in schemes.items())
    formula = f"{time_study.MGCV_FIRES} + offset(log(weights))"
    return Case("`nbfires` by year", fit, formula, "quasipoisson", rows.reset_index(), ("bam",))


def cod(data: Path) -> Case:
    window, tows, depth = survey_study.cod_tows(data)

    def fit() -> ppql.Fit:
        survey = ppql.Survey(tows, "present", window=window, crs=window.crs, time="year")
        return ppql.fit("s(depth)", survey, {"depth": data / "pcod/depth.nc"})

    rows = tows.assign(response=tows["present"], depth=depth)
    return Case("`pcod` presence by year", fit, survey_study.MGCV_COD_IN_TIME, "binomial", rows)


def districts(data: Path, count: int) -> Case:
    shapes, soils = survey_study.districts(count, np.random.default_rng(SEED)), forest.soils(data)
    frame = survey_study.counted(forest.species(data)[SPECIES], shapes)

    def fit() -> ppql.Fit:
        return ppql.fit(survey_study.SOILS, ppql.Survey(frame, "n"), soils)

    formula, rows = survey_study.mgcv_of_districts(frame, survey_study.soil_cells(soils))
    return Case(f"`{SPECIES}` in {count:,} districts", fit, formula, "nb", rows)


def ours(case: Case) -> float:
    """The median seconds of CPU."""
    return cpu_in_turn([lambda: case.fit().tidy()], RUNS)[0]


def theirs(case: Case, route: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        case.rows.to_csv(file := Path(folder, "rows.csv"), index=False)
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", script, file, case.formula, case.family, route, str(RUNS)]
        return float(subprocess.check_output(command, env=os.environ | ONE_THREAD))


def rows(data: Path) -> Iterator[list[str]]:
    for case in fires(data), cod(data), *(districts(data, count) for count in DISTRICTS):
        seconds, rivals = ours(case), {route: theirs(case, route) for route in case.routes}
        routes = (f"{rivals[route]:.2f}" if route in rivals else "" for route in ("gam", "bam"))
        yield [case.name, f"{seconds:.3f}", *routes, f"{seconds / min(rivals.values()):.3f}"]


def table(data: Path) -> str:
    """In Markdown; or a line that says what is missing."""
    has_r = shutil.which("Rscript")
    if (
        not has_r
        or subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode
    ):
        return "Skipped mgcv: it needs Rscript, with the package mgcv."
    if missing := [name for name in DATA_SETS if not (data / name).is_dir()]:
        return f"Skipped mgcv: {data} has no {missing[0]}. Name its folder with --data."
    header = ["Fit", "ppql, s of CPU", "mgcv's `gam`", "mgcv's `bam`", "ppql over the quicker"]
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", ppql.PpqlWarning)
        lines = [header, ["---"] * len(header), *rows(data)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("PPQL_TEST_DATA", "../shared/data")
    )
    print(table(parser.parse_args().data))
