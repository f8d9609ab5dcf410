"""The four steps of a fit: CL, the clustering, the chosen estimator, and its sandwich."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, special

from ppql._base.parallel import one_blas_thread
from ppql._base.types import Array
from ppql._clustering.best_family import Clustering, estimate_clustering
from ppql._clustering.mixture import MixtureSearch
from ppql._clustering.pairs import FirstFit
from ppql._clustering.region_covariance import count_covariance
from ppql._design.at_points import exact_points
from ppql._design.setting import Setting, require_points
from ppql._engine.cells import LINKS, Cells
from ppql._engine.sandwich import influence, sandwich
from ppql._engine.scoring import EXACT, Root, constant_start, find_root
from ppql._engine.weights import Composite, Levelled, Optimal, WeightFunction
from ppql._fitting.estimate import ChiSquare, Coefficients, Estimate, chi_square
from ppql._fitting.options import Options
from ppql._lattice.count_covariance import CountCovariance
from ppql._quadrature.region import Survey
from ppql._quadrature.scheme_data import SchemeData
from ppql.pcf import Mixture, Poisson
from ppql.pcf._choice import MIXTURE

# With G fixed at the CL fit, QL's equation has spurious roots where log λ is far from that fit,
# and under a poor model it may have no others. WCL's equation has just one.
_LEASH = 2.0
# Where QL and CL nearly coincide, their gap is of second order and its variance tiny. This share
# of CL's own variance is added, so that only a gap that matters beside the errors counts.
_FLOOR = 0.05
# How near its root, in standard errors, the fit is from which the mixture is estimated, and the
# final one. The mixture itself is found to less than that.
_ROUGH, _ENOUGH = 0.5, 1e-3


@one_blas_thread()
def estimate(setting: Setting, schemes: Sequence[SchemeData], options: Options) -> Estimate:
    """Fit the points of the schemes. The notes are those of the data and the clustering."""
    surveys = setting.surveys(schemes)
    counts = np.concatenate([survey.counts for survey in surveys])
    require_points(setting, counts, sum(len(scheme.pattern) for scheme in schemes))
    cells = Cells(counts, setting.exposure, setting.design.matrix, LINKS[options.link])

    start = find_root(cells, Composite(), constant_start(cells))
    first = linearised(cells, start.coefficients, start.equation.weights)

    guess = start.coefficients
    if options.pcf == MIXTURE:
        clustering, guess = _mixture(cells, setting, surveys, options, start, first)
    elif isinstance(options.pcf, tuple):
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
        solve = partial(_solve, cells, setting, surveys, clustering, covariance)
        root = solve(guess, options)
        if fell_back := options.method == "ql" and not root.converged:
            root = solve(start.coefficients, replace(options, method="wcl"))
        last = linearised(cells, root.coefficients, root.equation.weights)
        variance = sandwich(last.influence, last.mean, covariance)
        if is_weighted and options.method == "ql" and not fell_back:
            compared = _slopes(cells, start.coefficients, clustering)
            gap = root.coefficients - start.coefficients
            agreement = _agreement(
                gap, compared, root.equation.weights, first, composite, covariance
            )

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


def linearised(cells: Cells, coefficients: Array, weights: Array) -> FirstFit:
    """μ, D and H at some coefficients."""
    mean = cells.mean(coefficients)
    gradient = cells.gradient(mean)
    return FirstFit(mean.value, gradient, influence(weights, gradient))


def _mixture(
    cells: Cells,
    setting: Setting,
    surveys: Sequence[Survey],
    options: Options,
    start: Root,
    first: FirstFit,
) -> tuple[Clustering, Array]:
    """The mixture, and the coefficients at which to go on. It is that of QL's own residuals."""
    search = MixtureSearch(surveys, options.cell_pcf, options.rmax)
    clustering = search.rough(first)
    if not isinstance(clustering.pcf, Mixture):
        return clustering, start.coefficients
    if options.method == "ql" and start.converged:
        pcf, dispersion = clustering[:2]
        weights = Levelled(count_covariance(setting.regions, pcf, options.cell_pcf, dispersion))
        root = find_root(cells, weights, start.coefficients, precision=_ROUGH)
        if root.converged:
            start, first = root, linearised(cells, root.coefficients, root.equation.weights)
    return search.final(first), start.coefficients


def _solve(
    cells: Cells,
    setting: Setting,
    surveys: Sequence[Survey],
    clustering: Clustering,
    covariance: CountCovariance,
    start: Array,
    options: Options,
) -> Root:
    is_optimal, pcf = options.method == "ql", clustering.pcf
    weights = weight_function(options, pcf, covariance, cells.mean(start).value, setting.area)
    if options.score == "points":
        crowded = pcf if is_optimal else Poisson()
        cells = replace(cells, points=exact_points(setting, surveys, crowded, options.cell_pcf))
    if not isinstance(weights, Levelled):
        return find_root(cells, weights, start, _LEASH if is_optimal else np.inf)
    root = find_root(cells, weights, start, precision=_ENOUGH if options.pcf == MIXTURE else EXACT)
    return root._replace(coefficients=cells.levelled(root.coefficients))


def _slopes(cells: Cells, coefficients: Array, clustering: Clustering) -> Array:
    """The combinations of β in which QL and CL can differ: under a mixture, all but the level."""
    level = cells.link.level(cells.design, coefficients)
    if level is None or len(level) == 1 or not isinstance(clustering.pcf, Mixture):
        return np.eye(len(coefficients))
    return linalg.null_space(level[None]).T


def _agreement(
    gap: Array,
    compared: Array,
    weights: Array,
    first: FirstFit,
    composite: Array,
    covariance: CountCovariance,
) -> ChiSquare:
    """Hausman's test: both QL and CL are consistent if the model holds."""
    difference = first.influence - influence(weights, first.gradient)
    variance = sandwich(difference, first.mean, covariance) + _FLOOR * composite
    return chi_square(compared @ gap, compared @ variance @ compared.T)


def weight_function(
    options: Options,
    pcf: object,
    covariance: CountCovariance,
    mean: Array,
    area: Array,
) -> WeightFunction:
    """The method's weights. The paper's fix the clustering's part at the CL fit's ``mean``."""
    if options.method == "ql" and isinstance(pcf, Mixture):
        # A taper would only slow it: the band would span the lattice, and change at every step.
        return Levelled(covariance)
    if options.method == "ql":
        return Optimal(covariance.solver(mean, options.taper))
    if options.method == "wcl":
        mass = covariance.local_mass(options.taper)
        return Composite(1 / (covariance.dispersion + mean / area * mass))
    return Composite()
