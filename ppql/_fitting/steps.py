"""The four steps of a fit: CL, the clustering, the chosen estimator, and its sandwich."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ppql._base.parallel import one_blas_thread
from ppql._base.types import Array
from ppql._clustering.best_family import Clustering, estimate_clustering
from ppql._clustering.pairs import FirstFit
from ppql._clustering.region_covariance import count_covariance
from ppql._design.at_points import exact_points
from ppql._design.setting import Setting, require_points
from ppql._engine.cells import LINKS, Cells
from ppql._engine.sandwich import influence, sandwich
from ppql._engine.scoring import Root, constant_start, find_root
from ppql._engine.weights import Composite, Optimal, WeightFunction
from ppql._fitting.estimate import ChiSquare, Coefficients, Estimate, chi_square
from ppql._fitting.options import Options
from ppql._lattice.count_covariance import CountCovariance
from ppql._quadrature.region import Survey
from ppql._quadrature.scheme_data import SchemeData
from ppql.pcf import Poisson

# With G fixed at the CL fit, QL's equation has spurious roots where log λ is far from that fit,
# and under a poor model it may have no others. WCL's equation has just one.
_LEASH = 2.0
# Where QL and CL nearly coincide, their gap is of second order and its variance tiny. This share
# of CL's own variance is added, so that only a gap that matters beside the errors counts.
_FLOOR = 0.05


@one_blas_thread()
def estimate(setting: Setting, schemes: Sequence[SchemeData], options: Options) -> Estimate:
    """Fit the points of the schemes. The notes are those of the data and the clustering."""
    surveys = setting.surveys(schemes)
    counts = np.concatenate([survey.counts for survey in surveys])
    require_points(setting, counts, sum(len(scheme.pattern) for scheme in schemes))
    cells = Cells(counts, setting.exposure, setting.design.matrix, LINKS[options.link])

    start = find_root(cells, Composite(), constant_start(cells))
    mean = cells.mean(start.coefficients)
    gradient = cells.gradient(mean)
    first = FirstFit(mean.value, gradient, influence(start.equation.weights, gradient))

    if isinstance(options.pcf, tuple):
        clustering = estimate_clustering(
            surveys, first, options.pcf, options.pcf_method, options.rmax
        )
    else:
        clustering = Clustering(options.pcf)
    covariance = count_covariance(
        setting.regions, clustering.pcf, options.cell_pcf, clustering.dispersion
    )
    composite = sandwich(first.influence, first.mean, covariance)

    root, variance, agreement, fell_back = start, composite, None, False
    is_weighted = options.method != "cl" and not isinstance(clustering.pcf, Poisson)
    if start.converged and (is_weighted or options.score == "points"):
        solve = partial(_solve, cells, setting, surveys, clustering, covariance, start.coefficients)
        root = solve(options)
        if fell_back := options.method == "ql" and not root.converged:
            root = solve(replace(options, method="wcl"))
        mean = cells.mean(root.coefficients)
        effect = influence(root.equation.weights, cells.gradient(mean))
        variance = sandwich(effect, mean.value, covariance)
        if is_weighted and options.method == "ql" and not fell_back:
            gap = root.coefficients - start.coefficients
            agreement = _agreement(gap, root.equation.weights, first, composite, covariance)

    likelihood = special.xlogy(counts, first.mean / setting.area).sum() - first.mean.sum()
    penalty = np.trace(start.equation.sensitivity @ composite)
    return Estimate(
        setting,
        tuple(schemes),
        options,
        clustering,
        Coefficients(root.coefficients, variance),
        Coefficients(start.coefficients, np.linalg.pinv(start.equation.sensitivity)),
        agreement,
        float(2 * (penalty - likelihood)),
        root.converged,
        setting.data_notes(schemes) + clustering.notes,
        fell_back=fell_back,
    )


def _solve(
    cells: Cells,
    setting: Setting,
    surveys: Sequence[Survey],
    clustering: Clustering,
    covariance: CountCovariance,
    start: Array,
    options: Options,
) -> Root:
    is_optimal = options.method == "ql"
    weights = weight_function(
        options.method, options.taper, covariance, cells.mean(start).value, setting.area
    )
    if options.score == "points":
        crowded = clustering.pcf if is_optimal else Poisson()
        cells = replace(cells, points=exact_points(setting, surveys, crowded, options.cell_pcf))
    return find_root(cells, weights, start, _LEASH if is_optimal else np.inf)


def _agreement(
    gap: Array, weights: Array, first: FirstFit, composite: Array, covariance: CountCovariance
) -> ChiSquare:
    """Hausman's test: both QL and CL are consistent if the model holds."""
    difference = first.influence - influence(weights, first.gradient)
    return chi_square(gap, sandwich(difference, first.mean, covariance) + _FLOOR * composite)


def weight_function(
    method: str, taper: float | None, covariance: CountCovariance, mean: Array, area: Array
) -> WeightFunction:
    """The method's weights, with the clustering's part fixed at the CL fit's ``mean``."""
    if method == "ql":
        return Optimal(covariance.solver(mean, taper))
    if method == "wcl":
        mass = covariance.local_mass(taper)
        return Composite(1 / (covariance.dispersion + mean / area * mass))
    return Composite()
