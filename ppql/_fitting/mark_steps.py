"""The steps of a mark's regression: its family, its blur, the GLM, QL, and the errors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from ppql._base.checks import deviate
from ppql._base.notes import Caution, PpqlError, advice
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.blur import held_lengths, linked, require_covariates
from ppql._design.columns import Design
from ppql._design.reach import Reaching
from ppql._engine.scoring import EXACT
from ppql._fitting.allowance import to_probe
from ppql._fitting.blur_search import Linearised, usual_blur, with_blur
from ppql._fitting.clustering import Clustering
from ppql._fitting.mark_equation import (
    MarkEquation,
    NoRootOfQL,
    method_for,
)
from ppql._fitting.mark_estimate import MarkEstimate, Pair
from ppql._fitting.mark_field import Correlation
from ppql._fitting.mark_response import SMALL, in_doubt
from ppql._fitting.mark_sample import Sample, bounded, few_points
from ppql._fitting.mark_species import Absorbing, OwnPatches, with_levels
from ppql._fitting.regression import Coefficients, Information
from ppql._fitting.tables import terms_of
from ppql.pcf import Mixture

# The tolerance of each round's weights, and how near its root it gets, in standard errors. Any
# weights give a sound estimate and sandwich, so loose ones cost only a little precision.
_ROUNDS = (1.0, 0.3), (0.3, 0.3), (0.1, EXACT)
# The level of the test of QL against the GLM.
_ALARM = 0.005
_DISAGREEMENT = (
    "Near neighbours give the covariates other effects than the plot as a whole does. Classes that "
    "grow in clumps of their own do that, and the whole plot's are then better, which are the "
    "default. If instead a missing covariate lies behind the broad effect, add it, or use the "
    "neighbours' with {}."
)
_FELL_BACK = Caution(
    "QL found no estimate, as may happen where a few cases stand together. These are the GLM's "
    'estimates, with errors that allow for the correlation. Ask for them with method="cl".',
    "fell_back",
)
# Counts have about this dispersion, where the terms leave little unexplained.
_OF_COUNTS = 0.6, 1.6
# Normal deviates at which an effect is clear, and at which it is not.
_CLEAR, _UNCLEAR = 2.58, 1.64
# So many values near zero may be faulty records of a quantity.
_STRAYS = 2


def settled(sample: Sample) -> MarkEstimate:
    """The regression. Of whole numbers, only the two fits can tell counts from a quantity.

    They are counts if they vary as counts do; or else a quantity, if the conclusions are the same.
    """
    counts, response = regress(sample), sample.response
    if response.rival is None or _OF_COUNTS[0] < counts.dispersion < _OF_COUNTS[1]:
        return counts
    quantity = regress(replace(sample, response=response.rival))
    deviates = np.array([_deviates(counts), _deviates(quantity)])
    differ = (np.abs(deviates) > _CLEAR) & (np.sign(deviates) * deviates[::-1] < _UNCLEAR)
    # Large numbers with several near zero are as likely to be widely dispersed counts.
    if differ.any() or (response.values <= SMALL).sum() > _STRAYS:
        raise in_doubt(response.label, response.values, "counts or a quantity")
    return quantity


def _deviates(estimate: MarkEstimate) -> Array:
    """One for each term, with the sign of its coefficient if it has only one."""
    deviates = []
    for term, columns in estimate.sample.design.terms.items():
        if term != "Intercept":
            sign = np.sign(estimate.natural().values[columns[0]]) if len(columns) == 1 else 1
            deviates.append(sign * deviate(max(estimate.test(term).p_value, 1e-9)))
    return np.array(deviates)


@one_blas_thread()
def regress(sample: Sample) -> MarkEstimate:
    """At the best blur. That is none, unless it is held, for a GLM that was asked for by name."""
    request, design = sample.request, sample.design
    require_covariates(design, [s.mesh for s in sample.schemes], request.blur)
    held = held_lengths(design, request.blur)
    if sample.response.size > 1 or (request.method == "cl" and not request.is_contrast):
        held = dict.fromkeys(linked(design), 0.0) | held
    densities = sample.model.densities
    if densities and sample.response.size > 1:
        raise PpqlError(
            "For three classes or more no reach is estimated. Give neighbours a bandwidth."
        )
    if len(held) == len(linked(design)) and not any(held.values()) and not densities:
        return with_levels(regress_as_blurred(sample))

    def on(columns: Design) -> Sample:
        return replace(sample, model=replace(sample.model, design=columns, densities={}))

    maps = Reaching.of(design, densities, lambda columns: on(columns).maps())
    usual = usual_blur(sample.schemes, by_rounding=False)
    return with_levels(with_blur(lambda columns: _by_ql_or_glm(on(columns)), maps, held, usual))


@one_blas_thread()
def regress_as_blurred(sample: Sample) -> MarkEstimate:
    """On the sample's columns as they are, with whatever blur they have."""
    return _by_ql_or_glm(sample)[0]


def _by_ql_or_glm(sample: Sample) -> tuple[MarkEstimate, Callable[[], Linearised]]:
    """The GLM's estimates stand in where QL has no root, or by default where the two disagree."""
    try:
        estimate, linearised = _regress(sample)
        if sample.request.method or all(n.kind != "estimators_disagree" for n in estimate.notes):
            return estimate, linearised
        cause = _disagreement()
    except NoRootOfQL:
        cause = _FELL_BACK
    estimate, linearised = _regress(replace(sample, request=sample.request._replace(method="cl")))
    return replace(estimate, sample=sample, notes=(*estimate.notes, cause)), linearised


def _regress(sample: Sample) -> tuple[MarkEstimate, Callable[[], Linearised]]:
    """The GLM; a rough fit under its residuals' correlation; and the fit under that one's."""
    limits = bounded(sample)
    model = (Absorbing if sample.species and sample.species.formula else MarkEquation)(
        sample, limits.values
    )
    level = model.family.start(limits.values, sample.response.exposure)
    beta = np.outer(level, model.design.mean(axis=1)).ravel()
    correlations, scale = dict[Pair, Correlation](), model.dispersion(beta, 1)
    for tolerance, precision in _ROUNDS:
        model.weigh(beta, correlations, scale, tolerance)
        beta, sensitivity, penalty = model.root(beta, precision)
        bread = np.linalg.inv(sensitivity + penalty.matrix)
        df = 1 - penalty.ridge * np.vecdot(penalty.rows @ bread, penalty.rows)
        scale = model.dispersion(beta, df.sum())
        if precision != EXACT:
            correlations = model.correlations(beta, scale, df.sum(), correlations)
    alone = model.alone(beta, correlations, scale)
    plain = model.noise(beta, alone, {pair: c.pcf for pair, c in correlations.items()})
    change = _to_probe(sample, beta, bread @ plain @ bread.T + penalty.bias(bread), df)
    moved = np.pad(change.reshape(model.size, -1), [(len(model.values) - model.size, 0), (0, 0)])
    cautious = {
        pair: correlation.cautious(moved[pair[1]] - moved[pair[0]] * (pair[0] < pair[1]))
        for pair, correlation in correlations.items()
    }
    noise = model.noise(beta, alone, {pair: pcfs[0] for pair, pcfs in cautious.items()})
    felt = None
    if model.size == 1:
        felt = model.bins.of_points(cautious[0, 0][0], correlations[0, 0].nugget)
        if len(rows := _beside_species(sample)):
            working = model.family.working(*model.given(beta))
            at = model.linearised(beta, bread, correlations[0, 0], felt)
            loads = at.influence(rows) * at.weight * model.spread
            common = felt.correlate(loads)
            felt = OwnPatches(model, working, scale, loads).beside(felt, cautious[0, 0][0])
            # A species' level is of its own patches as they are, so it only follows the rest.
            added, shared = (felt.correlate(loads) - common) @ loads.T, noise @ bread.T @ rows.T
            follows = shared @ np.linalg.pinv(rows @ bread @ shared, hermitian=True)
            noise = noise + follows @ (added + added.T) @ follows.T / 2
    bias = penalty.cautious(sample.smooths, df).bias(bread)
    information = model.sensitivity(model.plain, model.family.working(*model.given(beta)))
    notes = sample.notes + limits.notes + few_points(sample, df.sum())
    is_compared = model.size == 1 and sample.mapped_columns and not model.smoother
    if is_compared and correlations[0, 0].is_evident and method_for(sample, correlations) == "ql":
        p_value = model.disagreement(beta, sensitivity, information, correlations[0, 0])
        notes += (_disagreement(),) if p_value < _ALARM else ()
    evident = {pair: c for pair, c in correlations.items() if c.is_evident}
    estimate = MarkEstimate(
        sample=sample,
        bounded=limits,
        coefficients=Coefficients(beta, bread @ noise @ bread.T + bias),
        naive=penalty.inverse(information / scale),
        information=Information(sensitivity, noise),
        penalty=penalty,
        df=df.clip(0, 1),
        dispersion=scale,
        method=method_for(sample, correlations),
        patterns={p: c.clustering._replace(dispersion=c.nugget) for p, c in evident.items()},
        is_widened=any(isinstance(pcfs[0], Mixture) for pcfs in cautious.values()),
        priors={
            pair: Clustering(pcfs[1], correlations[pair].nugget) for pair, pcfs in cautious.items()
        },
        notes=notes,
    ).knowing({"bins": model.bins})
    if isinstance(model, Absorbing):
        levels = model.levels(beta, estimate.coefficients.covariance, scale)
        estimate = replace(
            estimate, answers={"levels": levels.ravel().tolist()}, notes=notes + model.notes()
        )
    return estimate, lambda: model.linearised(beta, bread, correlations[0, 0], felt)  # type: ignore[arg-type]


def _beside_species(sample: Sample) -> Array:
    """Rows that give the coefficients other than the species' levels, if there are species."""
    if not sample.species:
        return np.zeros(0)
    design, name = sample.design, sample.species.name
    levels = [i for term in terms_of(design, name, alone=True) for i in design.terms[term]]
    rows = np.delete(
        design.basis.T, [*levels, *design.terms.get("Intercept", ())[: len(levels)]], 0
    )
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _to_probe(sample: Sample, beta: Array, plain: Array, df: Array) -> Array:
    """The change in β that makes the covariates' effects the weakest that the data allow.

    A point's own marks hardly take up a patch, so their effects only follow.
    """
    design = sample.design
    is_moved = np.zeros((sample.response.size, len(design.names)), bool)
    is_moved[:, sample.mapped_columns] = True
    rows = np.kron(np.eye(len(is_moved)), design.basis.T)[is_moved.ravel()]
    if not len(rows):
        return 0 * beta
    rows = linalg.orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T).T
    share, pull = to_probe(rows @ beta, rows @ plain @ rows.T, df[is_moved.ravel()].sum())
    return -share * plain @ rows.T @ pull


def _disagreement() -> Caution:
    remedy = advice('method="ql"', 'fit_marks(..., method="ql")')
    return Caution(_DISAGREEMENT.format(remedy), "estimators_disagree")
