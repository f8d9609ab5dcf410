"""Whether the warnings about the model come when they should, and only then."""

import argparse
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import joblib
import numpy as np
from simulation import CELL, percent, print_table, square

import ppql

SLOPE, NOISE = 0.5, 0.08
MAPS = {
    "Smooth": {"scale": 0.1, "covariance": "gaussian"},
    "Fairly smooth": {"scale": 0.05, "covariance": "matern", "nu": 1.5},
}
FORMULA, SPECIES = "pH + K + Al", ["caca", "havi", "libe"]


def noisy_case(kind: str, seed: list[int]) -> tuple:
    """1,000 points in 60 clusters follow a map, which has a copy with noisy pixels."""
    rng, plot = np.random.default_rng(seed), square(1)
    z = ppql.simulate_field(plot, cell_size=CELL, rng=rng, **MAPS[kind])
    z = (z - z.mean()) / z.std()
    intensity = 1000 * np.exp(SLOPE * z - SLOPE**2 / 2)
    trees = ppql.simulate_pattern(plot, intensity, ppql.pcf.Thomas(60, 0.03), rng=rng)
    return trees, z, {"z": z + rng.normal(0, np.sqrt(NOISE / (1 - NOISE)), z.shape)}


def smoothed_run(kind: str, seed: list[int]) -> list[float]:
    """With the bandwidth that the warning advises, if there is one."""
    warnings.simplefilter("ignore", ppql.PpqlWarning)
    trees, _, noisy = noisy_case(kind, seed)
    fit = ppql.fit("z", trees, noisy)
    if advice := re.search(r"smooth\(raster, ([\d.]+)", " ".join(fit.warnings)):
        fit = ppql.fit("z", trees, {"z": ppql.smooth(noisy["z"], float(advice[1]))})
    lower, upper = fit.conf_int().loc["z"]
    return [fit.params["z"], lower <= SLOPE <= upper, bool(fit.warnings)]


def smoothing(arguments: argparse.Namespace) -> None:
    rows = []
    for number, kind in enumerate(MAPS):
        slope, *shares = repeated(smoothed_run, kind, number, arguments)
        rows.append([kind, f"{slope.mean():.2f}", *map(percent, shares)])
    print_table(["Map", "Slope after `smooth`", "Coverage", "Still warns"], rows)


def repeated(run: Callable, kind: str, number: int, arguments: argparse.Namespace) -> np.ndarray:
    jobs = (joblib.delayed(run)(kind, [arguments.seed, number, n]) for n in range(arguments.runs))
    return np.array(joblib.Parallel(arguments.jobs)(jobs), float).T


def noisy_run(kind: str, seed: list[int]) -> list[float]:
    warnings.simplefilter("ignore", ppql.PpqlWarning)
    trees, z, noisy = noisy_case(kind, seed)
    first = ppql.fit("z", trees, noisy)
    advice = [note for note in first.warnings if note.kind == "fine_detail"]
    coarser = by_cl = first
    if advice:
        size = float(re.search(r"cell_size=([\d.]+)", advice[0])[1])
        coarser = ppql.fit("z", trees, noisy, cell_size=size)
        by_cl = ppql.fit("z", trees, noisy, method="cl")
    figures = [bool(advice), bool(ppql.fit("z", trees, {"z": z}).warnings), bool(coarser.warnings)]
    for fit in first, coarser, by_cl:
        lower, upper = fit.conf_int().loc["z"]
        figures += [fit.params["z"], lower <= SLOPE <= upper]
    return figures


def noise(arguments: argparse.Namespace) -> None:
    rows = []
    for number, kind in enumerate(MAPS):
        runs = repeated(noisy_run, kind, number, arguments)
        fits = [f"{slope.mean():.2f}; {percent(hit)}" for slope, hit in runs[3:].reshape(3, 2, -1)]
        rows.append([kind, *map(percent, runs[:3]), *fits])
    header = ["Map", "Warned", "Warned without noise", "Warned after `cell_size`", "As it is"]
    print_table([*header, "With the advised `cell_size`", 'With `method="cl"`'], rows)


def refit_warns(pattern: ppql.PointPattern, covariates: dict) -> bool:
    """A pattern too sparse to fit counts as a warning."""
    warnings.simplefilter("ignore", ppql.PpqlWarning)
    try:
        fit = ppql.fit(FORMULA, pattern, covariates)
    except ppql.PpqlError:
        return True
    return any(note.kind != "cells_left_out" for note in fit.warnings)


def false_alarms(arguments: argparse.Namespace) -> None:
    """Among patterns simulated from a species' own fit, for which the model is right."""
    folder = arguments.folder
    plot = ppql.Window.from_file(folder / "plot.gpkg")
    trees = ppql.PointPattern.from_file(folder / "trees.gpkg", plot).split("sp")
    soil = {name: ppql.read_raster(folder / f"soil/{name}.tif") for name in FORMULA.split(" + ")}
    rows = []
    for name in SPECIES:
        patterns = ppql.fit(FORMULA, trees[name], soil).simulate(arguments.runs, rng=arguments.seed)
        jobs = (joblib.delayed(refit_warns)(pattern, soil) for pattern in patterns)
        rows.append([name, f"{sum(joblib.Parallel(arguments.jobs)(jobs))} of {arguments.runs}"])
    print_table(["Species", "Refits that warn"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the scbi data set")
    parser.add_argument("--only", choices=["noise", "smoothing", "false_alarms"])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; -1 means all cores")
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ppql.PpqlWarning)
    for part in noise, smoothing, false_alarms:
        if arguments.only in (None, part.__name__):
            part(arguments)
            print(flush=True)


if __name__ == "__main__":
    main()
