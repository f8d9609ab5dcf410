"""How often ppql's default 95% intervals hold the truth, on simulated patterns."""

import numpy as np
import shapely
from simulation import Design, cut, parse_arguments, print_table, run

import ppql
from ppql.pcf import Cauchy, LogGaussian, MaternCluster, Poisson, Thomas

OUTLINE = (0, 0.1), (0.6, 0), (1.4, 0.2), (1.3, 0.9), (0.8, 0.8), (0.5, 1.2), (0.1, 0.9)
HOLED = ppql.Window(shapely.Polygon(OUTLINE).difference(shapely.Point(0.55, 0.5).buffer(0.2)))
SMOOTH = {"field_scale": 0.7, "field_covariance": "gaussian"}
PAPER = {
    f"Thomas κ = {kappa}, ω = {scale}, β₁ = {slope}": Design(Thomas(kappa, scale), slope)
    for kappa in (100, 200)
    for scale in (0.02, 0.04)
    for slope in (0.5, 1)
}
OTHERS = {
    "Poisson": Design(Poisson(), 0.5),
    "Log-Gaussian Cox": Design(LogGaussian(1, 0.05), 0.5),
    "Heavy tails (Cauchy)": Design(Cauchy(2, 0.03), 0.5),
    "Irregular window with a hole": Design(Thomas(100, 0.03), 0.5, HOLED),
    "No effect": Design(Thomas(100, 0.03), 0),
    "Discs (Matérn cluster)": Design(MaternCluster(60, 0.06), 0.5),
    "100 points": Design(Thomas(50, 0.03), 0.5, density=100),
    "Covariate as smooth as the window": Design(Thomas(100, 0.03), 0.5, **SMOOTH),
    "The same, with wide clusters": Design(LogGaussian(0.5, 0.2), 0.5, **SMOOTH),
}


def measure(design: Design, scheme: ppql.QuadratureScheme) -> np.ndarray:
    """For both coefficients: covered, QL's and CL's squared errors, covered by Poisson; flags."""
    try:
        fit, naive = ppql.fit("z", scheme), ppql.fit("z", scheme, method="cl", pcf="poisson")
    except ppql.PpqlError:
        return np.array([0, 0, *[np.nan] * 4, 0, 0, 0, 1, 1])
    covered, by_poisson = (
        f.converged & (np.abs(f.params - design.truth) <= 1.959964 * f.bse) for f in (fit, naive)
    )
    errors = [(f.params - design.truth) ** 2 for f in (fit, naive)]
    disagrees = any(note.kind in ("estimators_disagree", "fell_back") for note in fit.notes)
    flags = [disagrees, bool(fit.warnings), not fit.converged or fit.method != "ql"]
    return np.concatenate([covered, *errors, by_poisson, flags])


def percent(hits: np.ndarray) -> str:
    return f"{100 * hits.mean():.1f} ± {100 * hits.std() / np.sqrt(len(hits)):.1f}"


def row(name: str, runs: np.ndarray) -> list[object]:
    intercept, slope, ql0, ql1, cl0, cl1, _, naive, disagrees, warns, failed = runs.T
    shares = (f"{100 * hits.mean():.1f}" for hits in (disagrees, warns))
    cuts = cut(ql1, cl1), cut(ql0 + ql1, cl0 + cl1)
    return [
        name,
        percent(slope),
        percent(intercept),
        f"{100 * naive.mean():.0f}",
        *cuts,
        *shares,
        int(failed.sum()),
    ]


def main() -> None:
    designs = PAPER | OTHERS
    results = run(measure, list(designs.values()), parse_arguments(__doc__))
    rows = [row(name, runs) for name, runs in zip(designs, results, strict=True)]
    rows.insert(len(PAPER), row("**All eight**", np.vstack(results[: len(PAPER)])))
    header = ["Design", "Slope covered", "Intercept covered", "Slope, Poisson", "MSE cut, slope"]
    print_table([*header, "MSE cut, summed", "QL–CL warning", "Any warning", "Failed"], rows)


if __name__ == "__main__":
    main()
