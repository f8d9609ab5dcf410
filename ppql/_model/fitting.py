"""The four steps of a fit: CL, the clustering, the chosen estimator, and its sandwich."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ppql._base.types import Array
from ppql._clustering.covariance import count_covariance
from ppql._clustering.estimate import Clustering, estimate_clustering
from ppql._clustering.pairs import FirstFit
from ppql._engine.cells import LINKS, Cells
from ppql._engine.sandwich import influence, sandwich
from ppql._engine.scoring import constant_start, find_root
from ppql._engine.weights import Composite, Optimal, WeightFunction
from ppql._lattice.covariance import CountCovariance
from ppql._model import trust
from ppql._model.at_points import exact_points
from ppql._model.estimate import Coefficients, Estimate
from ppql._model.options import Options
from ppql._model.setting import Setting, require_points
from ppql._quadrature.scheme import QuadratureScheme
from ppql.pcf import Poisson


def estimate(setting: Setting, schemes: Sequence[QuadratureScheme], options: Options) -> Estimate:
    """Fit the points of the schemes. Nothing warns here: the notes carry all."""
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

    root, variance, agreement = start, composite, None
    is_weighted = options.method != "cl" and not isinstance(clustering.pcf, Poisson)
    if start.converged and (is_weighted or options.score == "points"):
        if options.score == "points":
            crowded = clustering.pcf if options.method == "ql" else Poisson()
            cells = replace(cells, points=exact_points(setting, surveys, crowded, options.cell_pcf))
        weights = weight_function(options, covariance, first.mean, setting.area)
        root = find_root(cells, weights, start.coefficients)
        mean = cells.mean(root.coefficients)
        effect = influence(root.equation.weights, cells.gradient(mean))
        variance = sandwich(effect, mean.value, covariance)
        if is_weighted and options.method == "ql":
            gap = root.coefficients - start.coefficients
            agreement = trust.agreement(gap, root.equation.weights, first, composite, covariance)

    likelihood = special.xlogy(counts, first.mean / setting.area).sum() - first.mean.sum()
    penalty = np.trace(start.equation.sensitivity @ composite)
    fitted = Estimate(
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
    )
    return replace(
        fitted, notes=fitted.notes + trust.cautions(fitted, surveys, mean.value, first.mean)
    )


def weight_function(
    options: Options, covariance: CountCovariance, mean: Array, area: Array
) -> WeightFunction:
    """The method's weights, with the clustering's part fixed at the CL fit's ``mean``."""
    if options.method == "ql":
        return Optimal(covariance.solver(mean, options.taper))
    if options.method == "wcl":
        mass = covariance.local_mass(options.taper)
        return Composite(1 / (covariance.dispersion + mean / area * mass))
    return Composite()
