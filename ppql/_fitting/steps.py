"""The four steps of a fit: CL, the clustering, the chosen estimator, and its sandwich."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ppql._base.parallel import one_blas_thread
from ppql._base.types import Array
from ppql._clustering.best_family import Clustering, estimate_clustering
from ppql._clustering.mixture import MixtureSearch
from ppql._clustering.pairs import FirstFit
from ppql._clustering.region_covariance import count_covariance
from ppql._design.at_points import exact_points
from ppql._design.setting import Setting, require_points
from ppql._engine.cells import LINKS, Cells
from ppql._engine.penalty import Penalty, Smoother, Solution
from ppql._engine.sandwich import sandwich
from ppql._engine.scoring import EXACT, constant_start
from ppql._engine.weights import Composite, Levelled, Optimal, WeightFunction, orthogonal_to
from ppql._fitting.estimate import ChiSquare, Coefficients, Estimate, Smoothing, chi_square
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
# final one. The mixture itself is found to less than that, and a smoothness to less still.
_ROUGH, _ENOUGH, _ENOUGH_WITH_SMOOTHS = 0.5, 1e-3, 2e-2


@one_blas_thread()
def estimate(setting: Setting, schemes: Sequence[SchemeData], options: Options) -> Estimate:
    """Fit the points of the schemes. The notes are those of the data and the clustering."""
    surveys = setting.surveys(schemes)
    counts = np.concatenate([survey.counts for survey in surveys])
    require_points(setting, counts, sum(len(scheme.pattern) for scheme in schemes))
    cells = Cells(counts, setting.exposure, setting.design.matrix, LINKS[options.link])

    smoother = _smoother(setting)
    start = smoother.pilot(cells, constant_start(cells))

    guess = None
    if options.pcf == MIXTURE:
        clustering, guess = _mixture(cells, setting, surveys, options, start)
    elif isinstance(options.pcf, tuple):
        clustering = _family(cells, setting, surveys, options, start)
    else:
        clustering = Clustering(options.pcf)
    covariance = _covariance(setting, options, clustering)
    # Where QL goes on from its own guess, the CL fit is only there to be compared with.
    start = _smoothed(cells, setting, start, covariance, 2 if guess is None else 1)
    first = _linearised(cells, start)
    composite = sandwich(first.influence, first.mean, covariance)

    root, last, variance, agreement, fell_back = start, first, composite, None, False
    is_weighted = options.method != "cl" and not isinstance(clustering.pcf, Poisson)
    if start.converged and (is_weighted or options.score == "points"):
        solve = partial(_solve, cells, setting, surveys, clustering, covariance)
        root = solve(start.coefficients if guess is None else guess, options)
        if fell_back := options.method == "ql" and not root.converged:
            if isinstance(clustering.pcf, Mixture):
                # Broad patches would have WCL lean on empty ground, where one stray point rules.
                plain = estimate(setting, schemes, replace(options, method="cl"))
                return replace(plain, fell_back=True)
            root = solve(start.coefficients, replace(options, method="wcl"))
        last = _linearised(cells, root)
        variance = sandwich(last.influence, last.mean, covariance)
        if is_weighted and options.method == "ql" and not fell_back:
            compared = _slopes(cells, setting, start.coefficients, clustering)
            agreement = _agreement(root, start, compared, first, composite, covariance)

    smoothing = None
    if smoother:
        ridge, prior = root.penalty.ridge, root.penalty.variance
        freedom = root.penalty.freedom(root.equation.weights, last.gradient)
        variance, smoothing = variance + _bias(root, last), Smoothing(ridge, prior, freedom)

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
        smoothing=smoothing,
    ).knowing({"surveys": surveys, "cells": cells, "covariance": covariance})


def mean_without(fitted: Estimate, emptied: Array) -> Array | None:
    """μ if these cells had held no point, under the same clustering; None if there is no root."""
    counts = fitted.cells.counts.copy()
    counts[emptied] = 0
    cells = replace(fitted.cells, counts=counts)
    options = replace(fitted.options, method=fitted.method, score="counts")
    given = fitted.setting, fitted.surveys, fitted.clustering, fitted.covariance
    root = _solve(cells, *given, fitted.poisson.values, options)
    return cells.mean(root.coefficients).value if root.converged else None


def linearised(cells: Cells, coefficients: Array, weights: Array, penalty: Penalty) -> FirstFit:
    """μ, D and H at some coefficients."""
    mean = cells.mean(coefficients)
    gradient = cells.gradient(mean)
    return FirstFit(mean.value, gradient, penalty.influence(weights, gradient))


def _linearised(cells: Cells, root: Solution) -> FirstFit:
    return linearised(cells, root.coefficients, root.equation.weights, root.penalty)


def _bias(root: Solution, fit: FirstFit) -> Array:
    return root.penalty.bias(root.penalty.bread(root.equation.weights, fit.gradient))


def _smoother(setting: Setting) -> Smoother:
    return Smoother(setting.design.basis.T, list(setting.design.smooths.values()))


def _covariance(setting: Setting, options: Options, clustering: Clustering) -> CountCovariance:
    pcf, dispersion = clustering[:2]
    return count_covariance(setting.regions, pcf, options.cell_pcf, dispersion)


def _smoothed(
    cells: Cells, setting: Setting, pilot: Solution, covariance: CountCovariance, rounds: int = 2
) -> Solution:
    """The CL fit, with the smoothness that suits this clustering."""
    smoother = _smoother(setting)
    if not (smoother and pilot.converged):
        return pilot
    return smoother.root(cells, Composite(), pilot.coefficients, covariance, rounds=rounds)


def _family(
    cells: Cells, setting: Setting, surveys: Sequence[Survey], options: Options, start: Solution
) -> Clustering:
    """The best family. A pilot may be too stiff, so smooths take a second round."""

    def best(fit: Solution) -> Clustering:
        assert isinstance(options.pcf, tuple)
        first = _linearised(cells, fit)
        return estimate_clustering(surveys, first, options.pcf, options.pcf_method, options.rmax)

    clustering = best(start)
    if not setting.design.smooths:
        return clustering
    return best(_smoothed(cells, setting, start, _covariance(setting, options, clustering)))


def _mixture(
    cells: Cells, setting: Setting, surveys: Sequence[Survey], options: Options, start: Solution
) -> tuple[Clustering, Array | None]:
    """The mixture of QL's own residuals, and the coefficients of QL that it was found from."""
    search = MixtureSearch(surveys, options.cell_pcf, options.rmax)
    first = _linearised(cells, start)
    clustering = search.rough(first)
    if not isinstance(clustering.pcf, Mixture):
        return clustering, None
    smoother = _smoother(setting)
    if options.method == "ql" and start.converged:
        covariance = _covariance(setting, options, clustering)
        rough = partial(smoother.root, precision=_ROUGH, rounds=1)
        root = rough(cells, Levelled(covariance), start.coefficients, covariance)
        if not root.converged:
            # One large patch can make CL so steep that QL cannot find its way from there.
            root = rough(cells, Levelled(covariance), constant_start(cells), covariance)
        if root.converged:
            # The level's error is wide, so a rough root may be far from holding the count. That
            # would misplace the periodogram's floor, and with it the smallest clumps.
            root = root._replace(coefficients=cells.levelled(root.coefficients))
            return search.final(_linearised(cells, root)), root.coefficients
    elif smoother:
        covariance = _covariance(setting, options, clustering)
        first = _linearised(cells, _smoothed(cells, setting, start, covariance))
    return search.final(first), None


def _solve(
    cells: Cells,
    setting: Setting,
    surveys: Sequence[Survey],
    clustering: Clustering,
    covariance: CountCovariance,
    start: Array,
    options: Options,
) -> Solution:
    is_optimal, pcf = options.method == "ql", clustering.pcf
    weights = weight_function(options, pcf, covariance, cells.mean(start).value, setting.area)
    if options.score == "points":
        crowded = pcf if is_optimal else Poisson()
        cells = replace(cells, points=exact_points(setting, surveys, crowded, options.cell_pcf))
    find_root = partial(_smoother(setting).root, cells, weights, start, covariance)
    if not isinstance(weights, Levelled):
        return find_root(leash=_LEASH if is_optimal else np.inf)
    enough = _ENOUGH_WITH_SMOOTHS if setting.design.smooths else _ENOUGH
    root = find_root(precision=enough if options.pcf == MIXTURE else EXACT)
    return root._replace(coefficients=cells.levelled(root.coefficients))


def _slopes(cells: Cells, setting: Setting, coefficients: Array, clustering: Clustering) -> Array:
    """The combinations of β that QL and CL are compared in: no bend, nor a mixture's level."""
    level = cells.level(coefficients)
    bends = np.linalg.inv(setting.design.basis)[setting.design.bends]
    ignored = list(bends / np.linalg.norm(bends, axis=1, keepdims=True))
    if level is not None and len(level) > 1 and isinstance(clustering.pcf, Mixture):
        ignored.append(level)
    return orthogonal_to(ignored, len(coefficients))


def _agreement(
    root: Solution,
    start: Solution,
    compared: Array,
    first: FirstFit,
    composite: Array,
    covariance: CountCovariance,
) -> ChiSquare:
    """Hausman's test: both QL and CL are consistent if the model holds."""
    gap = root.coefficients - start.coefficients
    difference = first.influence - root.penalty.influence(root.equation.weights, first.gradient)
    added = _FLOOR * composite
    if root.penalty.ridge.any():
        added += _bias(root, first) + _bias(start, first)
    variance = sandwich(compared @ difference, first.mean, covariance)
    return chi_square(compared @ gap, variance + compared @ added @ compared.T)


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
