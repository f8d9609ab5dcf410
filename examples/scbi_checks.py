"""The QL-against-CL warning on the scbi forest: where it fires, and how often falsely."""

import argparse
import warnings
from pathlib import Path

from simulation import print_table

import ppql

FORMULA = "pH + K + Al"


def disagrees(fit: ppql.Fit) -> bool:
    return any(warning.kind in ("estimators_disagree", "fell_back") for warning in fit.warnings)


def false_alarms(fit: ppql.Fit, covariates: dict, runs: int) -> str:
    """Among patterns simulated from the fit itself, for which the model is right."""
    alarms = []
    for pattern in fit.simulate(runs, rng=1):
        try:
            alarms.append(disagrees(ppql.fit(fit.formula, pattern, covariates)))
        except ppql.PpqlError:
            continue
    return f"{sum(alarms)} of {len(alarms)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the scbi data set")
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    folder = arguments.folder
    warnings.simplefilter("ignore", ppql.PpqlWarning)
    trees = ppql.PointPattern.from_file(
        folder / "trees.gpkg", ppql.Window.from_file(folder / "plot.gpkg")
    )
    covariates = {name: folder / f"soil/{name}.tif" for name in ("pH", "K", "Al")}
    covariates["deer"] = folder / "as_published/deer_exclosure_2011.shp"
    fits = ppql.fit_each(FORMULA, trees, covariates, by="sp", min_points=50)
    print(f"{sum(fit.converged for fit in fits.values())} of {len(fits)} species converge.\n")
    shown = {name: fit for name, fit in fits.items() if disagrees(fit) or name in ("litu", "cato")}
    shown["libe, with deer"] = ppql.fit(
        f"{FORMULA} + deer", fits["libe"].scheme.pattern, covariates
    )
    rows = []
    for name, fit in shown.items():
        total = (fit.intensity * fit.scheme.to_xarray()["weights"]).sum().item() / len(
            fit.scheme.pattern
        )
        test = f"{fit.hausman.pvalue:.2f}" if fit.hausman else ""
        rows.append(
            [
                name,
                fit.method,
                "yes" if disagrees(fit) else "no",
                test,
                f"{total:.2f}",
                false_alarms(fit, covariates, arguments.runs),
            ]
        )
    print_table(
        ["Species", "Method", "Warns", "Hausman's p", "Total / count", "False alarms"], rows
    )
    print(f"\n{shown['libe, with deer'].summary()}")


if __name__ == "__main__":
    main()
