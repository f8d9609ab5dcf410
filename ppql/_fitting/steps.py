"""The four steps of a fit: CL, the clustering, the chosen estimator, and its errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, optimize, special

from ppql._base.blocks import blocks, products
from ppql._base.notes import PpqlError, listing
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.blur import held_lengths, linked
from ppql._design.columns import Design
from ppql._design.model_frame import ModelFrame, in_space, require_points
from ppql._design.reach import maps_to_search
from ppql._design.scheme import SchemeData
from ppql._engine.cells import LINKS, Cells
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.penalty import Solution
from ppql._engine.scoring import Equation, constant_start, orthogonal_to, sandwich
from ppql._fitting.allowance import Allowance, for_observed, probe
from ppql._fitting.blur_search import TOLERANCE, Linearised, usual_blur, with_blur
from ppql._fitting.clustering import Clustering
from ppql._fitting.empty_classes import bounded, empty_classes, with_half_points
from ppql._fitting.estimate import Estimate, Smoothing
from ppql._fitting.exact_points import exact_points
from ppql._fitting.hypotheses import ChiSquare, hausman
from ppql._fitting.pcf_mixture import MixtureSearch
from ppql._fitting.recipes import Options, Problem, recipe_for
from ppql._fitting.regression import Coefficients
from ppql._fitting.regularity import REGULAR, even_spacing
from ppql.pcf import Poisson

# Predictors that differ by less than this share of their size are the same.
_SAME = 1e-6
# The least mean whose inverse single precision holds, with room to spare.
_LEAST_SINGLE = 1e-30


def separating_direction(design: Design, counts: Array) -> Array | None:
    """A direction in β along which the Poisson likelihood rises without end, if there is one.

    It leaves the predictor as it is wherever there are points, and lowers it elsewhere. The bends
    of smooths are held by their penalty.
    """
    free = linalg.null_space(design.basis.T[design.penalised_columns], 1e-14).T
    gram = products(design.matrix, (counts > 0) / np.count_nonzero(counts), design.matrix)
    squares, axes = np.linalg.eigh(free @ gram @ free.T)
    unseen = axes.T[squares < _SAME**2 * max(squares[-1], 1)] @ free
    if not len(unseen):
        return None
    # By Farkas' lemma, either some positive sum of the cells is zero, or the least points the way.
    cells = unseen @ design.matrix
    middle = cells.mean(axis=1)
    cells += _SAME * middle[:, None]
    least = middle + cells @ optimize.nnls(cells, -middle)[0]
    return -least @ unseen if np.linalg.norm(least) > _SAME else None


def _require_finite_root(design: Design, counts: Array) -> None:
    if (direction := separating_direction(design, counts)) is None:
        return
    sizes = np.abs(direction @ design.basis) * np.linalg.norm(np.linalg.inv(design.basis), axis=1)
    sizes[np.array(design.names) == "Intercept"] = 0
    is_moved = sizes > _SAME * sizes.max()
    terms = [term for term, indices in design.terms.items() if is_moved[list(indices)].any()]
    raise PpqlError(
        f"The effect of {listing(terms or np.compress(is_moved, design.names))} has no finite "
        f"estimate. It separates the cells that hold points ({np.count_nonzero(counts):,} of "
        f"{len(counts):,}) from empty ground, so a steeper slope always fits better. Drop or "
        "simplify it, or cut that ground out of the window; or, if the points differ within those "
        "cells, lower cell_size."
    )


def estimate(model: ModelFrame, schemes: Sequence[SchemeData], options: Options) -> Estimate:
    """Fit the points of the schemes. The notes are those of the data and the clustering."""
    return estimate_and_influence(model, schemes, options)[0]


def with_best_blur(
    model: ModelFrame, schemes: Sequence[SchemeData], options: Options
) -> tuple[Estimate, Array]:
    """The fit and its H. Only the default estimator estimates a blur; any holds one."""
    influence = np.empty(0)

    def fit(design: Design) -> tuple[Estimate, Callable[[], Linearised]]:
        nonlocal influence
        fitted, influence = estimate_and_influence(model.with_design(design), schemes, options)
        return fitted, partial(_linearised, fitted, influence)

    held = held_lengths(model.design, options.blur)
    is_default = options.method == "ql" and options.score == "counts"
    if not (is_default and recipe_for(options).estimates_mixture):
        held = dict.fromkeys(linked(model.design), 0.0) | held
    fitted = with_blur(fit, maps_to_search(model), held, usual_blur(in_space(model, schemes)))
    return fitted, influence


def _linearised(fitted: Estimate, influence: Array) -> Linearised:
    beta = fitted.coefficients.values
    mean, is_centred = fitted.cells.mean(beta), fitted.cells.level(beta) is not None
    positive, slope = np.maximum(mean.value, _LEAST_SINGLE), mean.value * mean.slope
    root, residual = np.sqrt(positive), fitted.solved_counts - mean.value
    solve = fitted.covariance.iterative(positive, is_centred).rough
    influence, slope, root = map(partial(np.asarray, dtype=np.float32), (influence, slope, root))
    return Linearised(
        residual=residual.astype(np.float32),
        slope=slope,
        weight=mean.value,
        covariance=fitted.cautious_covariance,
        taken=lambda rows: rows @ influence.T,
        influence=lambda rows: rows.astype(np.float32) @ influence,
        weights=lambda columns: solve(columns * (slope / root), TOLERANCE) / root,
    )


@one_blas_thread()
def estimate_and_influence(
    model: ModelFrame, schemes: Sequence[SchemeData], options: Options
) -> tuple[Estimate, Array]:
    """The same, with H, which is too large to keep with every fit."""
    plot_points = model.plot_points(schemes)
    counts = np.concatenate([points.counts for points in plot_points])
    require_points(model, counts, sum(len(scheme.pattern) for scheme in schemes))
    exposure = model.exposure / model.mean_weight(schemes)
    seen = Cells(counts, exposure, model.design.matrix, LINKS[options.link])
    empty = empty_classes(model.design, counts)
    cells = replace(seen, counts=with_half_points(counts, model, empty, options.link))
    recipe = recipe_for(options)
    problem = Problem(model, plot_points, cells, options, recipe)

    if cells.link.is_multiplicative:
        _require_finite_root(model.design, cells.counts)
    start = _converged(problem.smoother.pilot(cells, constant_start(cells)))

    clustering, guess, search = recipe.clustering(problem, start)
    covariance = problem.covariance(clustering)
    # Where QL goes on from its own guess, the CL fit is only there to be compared with.
    start = problem.smoothed(start, covariance, 2 if guess is None else 1)
    first = cells.mean(start.coefficients)
    spread = partial(sandwich, covariance=covariance, kind=recipe.precision)
    composite = spread(problem.bread(start, first) @ start.equation.weights, first.value)

    root, agreement, fell_back = start, None, False
    is_weighted = options.method != "cl" and not isinstance(clustering.pcf, Poisson)
    if is_weighted or options.score == "points":
        root = _solve(
            problem, clustering, covariance, start.coefficients if guess is None else guess
        )
        if fell_back := options.method == "ql" and not root.converged:
            other = replace(options, method=recipe.fall_back)
            if recipe.is_levelled:
                # The mixture too was estimated from QL's residuals.
                instead, influence = estimate_and_influence(model, schemes, other)
                return replace(instead, fell_back=True), influence
            root = _solve(
                replace(problem, options=other), clustering, covariance, start.coefficients
            )
        if is_weighted and options.method == "ql" and not fell_back:
            agreement = _agreement(problem, root, start, composite, covariance)

    last = cells.mean(_converged(root).coefficients)
    bread = problem.bread(root, last)
    influence, smoothing = bread @ root.equation.weights, None
    variance = composite if root is start else spread(influence, last.value)
    if problem.smoother:
        smoothing = Smoothing(root.penalty.ridge, root.penalty.variance, root.penalty.df(bread))
        variance = variance + root.penalty.bias(bread)
    variance = bounded(variance, cells, root.coefficients, empty, covariance)

    likelihood = special.xlogy(counts, first.value / model.area).sum() - first.value.sum()
    penalty = np.trace(start.equation.sensitivity @ composite)
    fitted = Estimate(
        model=model,
        schemes=tuple(schemes),
        options=options,
        recipe=recipe,
        clustering=clustering,
        coefficients=Coefficients(root.coefficients, variance),
        poisson=Coefficients(start.coefficients, np.linalg.pinv(start.equation.sensitivity)),
        agreement=agreement,
        cic=float(2 * (penalty - likelihood)),
        notes=model.data_notes(schemes) + clustering.notes,
        fell_back=fell_back,
        smoothing=smoothing,
    ).knowing({"plot_points": plot_points, "cells": seen, "covariance": covariance, "empty": empty})
    if search:
        fitted = with_allowance(fitted, search, influence, root.equation)
    return fitted, influence


def _converged(root: Solution) -> Solution:
    if not root.converged:
        raise PpqlError(
            "The fit did not converge: some term all but separates the points from empty "
            "ground. Drop terms, or cut the window down to where points could lie."
        )
    return root


def with_allowance(
    fitted: Estimate, search: MixtureSearch, influence: Array, equation: Equation
) -> Estimate:
    """The same fit, with its errors worked out under the cautious mixture."""
    cells, (beta, plain), bias = fitted.cells, fitted.coefficients, np.zeros(())
    mean = cells.mean(beta)
    if fitted.smoothing:
        penalty, penalised = fitted.penalty, fitted.model.design.smooths.values()
        bread = penalty.inverse(cells.sensitivity(equation.weights, mean))
        bias = penalty.cautious(penalised, fitted.df).bias(bread)
        plain = plain + bias - penalty.bias(bread)
    there, share = probe(cells, beta, plain, fitted.df.sum())
    is_clustered = bool(fitted.clustering.sizes) or len(fitted.model.numbers) > 1
    spacing = None if is_clustered else even_spacing(search.bands, mean.value, fitted.model.area)
    pcf = Poisson() if spacing else search.cautious(there, there, share)
    allowed = replace(fitted, allowance=Allowance(pcf, plain))
    covariance = allowed.cautious_covariance
    variance = sandwich(influence, mean.value, covariance, fitted.recipe.precision) + bias
    if spacing:
        variance -= covariance.dispersion * spacing.saving(search.spectrum, influence, mean.value)
        notes = (REGULAR if note.kind == "no_clustering" else note for note in fitted.notes)
        allowed = replace(allowed, notes=tuple(notes))
    variance = for_observed(variance, equation.sensitivity, equation.curvature)
    coefficients = Coefficients(beta, bounded(variance, cells, beta, fitted.empty, covariance))
    known = vars(fitted) | {"cautious_covariance": covariance}
    return replace(allowed, coefficients=coefficients).knowing(known)


def root_without(fitted: Estimate, emptied: Array) -> Array | None:
    """β if these cells had held no point, under the same clustering; None if there is no root."""
    counts = fitted.solved_counts.copy()
    counts[emptied] = 0
    cells = replace(fitted.cells, counts=counts)
    options = replace(fitted.options, method=fitted.method, score="counts")
    problem = Problem(fitted.model, fitted.plot_points, cells, options, fitted.recipe)
    root = _solve(problem, fitted.clustering, fitted.covariance, fitted.poisson.values)
    return root.coefficients if root.converged else None


def _solve(
    problem: Problem, clustering: Clustering, covariance: CountCovariance, start: Array
) -> Solution:
    model, cells, options = problem.model, problem.cells, problem.options
    weights = problem.recipe.weights(options, covariance, cells.mean(start).value, model.area)
    if options.score == "points":
        crowded = clustering.pcf if options.method == "ql" else Poisson()
        points = exact_points(model, problem.plot_points, crowded, options.cell_pcf)
        problem = replace(problem, cells=replace(cells, points=points))
    return problem.recipe.root(problem, weights, start, covariance)


def _slopes(problem: Problem, coefficients: Array) -> Array:
    """The combinations of β that QL and CL are compared in: no bend, nor a level that is set."""
    level, design = problem.cells.level(coefficients), problem.model.design
    penalised = np.linalg.inv(design.basis)[design.penalised_columns]
    ignored = list(penalised / np.linalg.norm(penalised, axis=1, keepdims=True))
    if level is not None and len(level) > 1 and problem.recipe.is_levelled:
        ignored.append(level)
    return orthogonal_to(ignored, len(coefficients))


def _agreement(
    problem: Problem, root: Solution, start: Solution, composite: Array, covariance: CountCovariance
) -> ChiSquare:
    compared = _slopes(problem, start.coefficients)
    mean = problem.cells.mean(start.coefficients)
    first, last = problem.bread(start, mean), problem.bread(root, mean)
    difference = compared @ first @ start.equation.weights
    for part in blocks(*root.equation.weights.shape[::-1]):
        difference[:, part] -= compared @ last @ root.equation.weights[:, part]
    gap = compared @ (root.coefficients - start.coefficients)
    bias = compared @ (start.penalty.bias(first) + root.penalty.bias(last)) @ compared.T
    of_cl = compared @ composite @ compared.T
    return hausman(gap, difference, mean.value, covariance, of_cl, bias, problem.recipe.precision)
