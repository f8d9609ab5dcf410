"""Selection of terms: backward by their tests, or by the lasso. All fits use the same cells."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ppql._base.notes import PpqlError, listing
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.columns import Design
from ppql._design.formula import Parsed, parse
from ppql._design.model_frame import on_same_cells
from ppql._engine.penalty import adaptive_path
from ppql._fitting.cautions import checked_estimate
from ppql._fitting.estimate import Estimate, LassoPath, Selection
from ppql._fitting.hypotheses import chi_square, spelt_as
from ppql._fitting.regression import Unselected
from ppql._fitting.survey_estimate import SurveyEstimate
from ppql._fitting.survey_steps import survey_estimate
from ppql._fitting.tables import lower_terms

_COLUMNS = ["penalty", "added", "dropped", "df", "criterion", "chosen"]


@one_blas_thread()
def _path(fitted: Estimate, criterion: str, keep: Sequence[str]) -> LassoPath:
    """Each model on the path is judged without shrinkage, since it is to be fitted again.

    The criterion estimates a loss and tests nothing, so it has the plain sandwich. With the
    allowance it drops terms that predict held-out ground well.
    """
    design = fitted.model.design
    lower: dict[str, list[str]] = {"Intercept": [], **lower_terms(design)}
    # The term that holds the constant, if any: the intercept, or a factor in its place.
    level = [term for term, indices in design.terms.items() if design.holds_constant(indices)][:1]
    free = {*level, *keep, *(term for kept in keep for term in lower[kept])}
    terms = [term for term in design.terms if term not in free]
    if not terms:
        raise PpqlError(
            f"The lasso has no term to choose in {design.formula!r}. Give it a fit with more "
            "terms, or keep fewer."
        )
    axes = {term: _axes(design, term, {*level, *lower[term]} - {term}) for term in design.terms}
    rows = np.linalg.inv(np.vstack([axes[term] for term in (*terms, *sorted(free))]).T)
    widths = [len(axes[term]) for term in terms]
    groups, rows = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1]), rows[: sum(widths)]
    values, covariance = rows @ fitted.plain.values, rows @ fitted.plain.covariance @ rows.T
    of_terms = np.array([fitted.df_of(term) for term in terms])
    penalties, path = adaptive_path(values, covariance, groups, of_terms)

    # Under the identity link, sizes are shares of the mean intensity.
    unit = fitted.link.unit(float(fitted.mean.sum() / fitted.model.exposure.sum()))
    sizes = np.column_stack([_size(path[:, group]) for group in groups]) / unit
    needs = np.array([[other == term or other in lower[term] for other in terms] for term in terms])
    kept = (sizes != 0) @ needs
    # A formula without an intercept must keep some term.
    shown = kept.any(axis=1) | bool(free)
    models, model = np.unique(kept[shown], axis=0, return_inverse=True)
    losses = np.array([_loss(values, covariance, np.repeat(~row, widths)) for row in models])
    df = fitted.df.sum() - ~kept[shown] @ of_terms
    cost_of_df = max(2.0, float(np.log(fitted.locations))) if criterion == "bic" else 2.0
    scores = losses[model.ravel()] + cost_of_df * df
    return LassoPath(tuple(terms), penalties[shown], sizes[shown], kept[shown], df, scores)


def kept_terms(design: Design, keep: str | Sequence[str]) -> tuple[str, ...]:
    """The terms that a user asks to keep, by their names in the design."""
    names = spelt_as(design.terms, keep)
    if unknown := [name for name in names if name not in design.terms]:
        raise PpqlError(
            f"The fit has no term {listing(unknown)} to keep. Choose from {listing(design.terms)}."
        )
    return tuple(names)


def _axes(design: Design, term: str, lower: set[str]) -> Array:
    """Orthonormal directions in β for what a term adds to some others.

    The size of a square or an interaction then does not depend on where its covariates have zero.
    """
    columns = list(design.terms[term])
    below = sorted(index for other in lower for index in design.terms[other])
    axes, triangle = linalg.qr(np.linalg.inv(design.basis)[below + columns].T, mode="economic")
    return (axes * np.sign(np.diag(triangle))).T[len(below) :]


def _size(slopes: Array) -> Array:
    """A term's standard deviation over the cells, with the sign of its slope if it has just one."""
    return slopes[:, 0] if slopes.shape[1] == 1 else np.linalg.norm(slopes, axis=1)


def _loss(values: Array, covariance: Array, dropped: Array) -> float:
    if not dropped.any():
        return 0.0
    return chi_square(values[dropped], covariance[np.ix_(dropped, dropped)]).statistic


def path_table(fitted: Estimate) -> pd.DataFrame:
    """A row for each change of model, from the fewest terms to all; none without a lasso."""
    if not (path := fitted.lasso and fitted.lasso.path):
        return pd.DataFrame(columns=_COLUMNS)
    changes = np.diff(path.kept.astype(int), axis=0, prepend=0)
    table = []
    for row in np.union1d([0], np.flatnonzero(changes.any(axis=1))):
        added, dropped = (", ".join(compress(path.terms, changes[row] == way)) for way in (1, -1))
        scores = path.df[row], path.criterion[row], row == path.chosen
        table.append((path.penalty[row], added, dropped, *scores))
    return pd.DataFrame(table, columns=_COLUMNS)


def select_backward(fitted: Estimate, alpha: float) -> Estimate:
    """Drop the least significant term and refit, until all pass."""
    start, steps = fitted, fitted.steps
    # The rule goes by plain tests, whatever was selected before.
    fitted = replace(start, unselected=None).knowing(vars(start))
    while True:
        terms = list(fitted.model.design.parsed.terms)
        tests = {term: fitted.test(str(term)) for term in _droppable(terms)}
        worst = max(tests, key=lambda term: tests[term].p_value, default=None)
        if worst is None or tests[worst].p_value <= alpha or len(terms) == 1:
            rule = Selection(start.model.design.formula, alpha)
            return _recorded(fitted, start, rule, steps)
        steps += ((str(worst), *tests[worst]),)
        fitted = _refitted(fitted, fitted.model.design.parsed.without(worst))


def select_lasso(fitted: Estimate, criterion: str, keep: Sequence[str]) -> Estimate:
    """Refit the best model on the lasso's path."""
    path, design = _path(fitted, criterion, keep), fitted.model.design
    rule = Selection(design.formula, None, criterion, tuple(keep), path)
    parsed = _chosen(design.parsed, path)
    chosen = fitted if path.kept[path.chosen].all() else _refitted(fitted, parsed)
    return _recorded(chosen, fitted, rule, fitted.steps)


def before_selection(fitted: Estimate) -> Parsed:
    """The formula from which the first selection chose."""
    names, trust = list(fitted.model.meshes[0].columns), fitted.model.design.is_trusted
    return parse(fitted.selections[0].formula, names, is_trusted=trust, is_new=False)


def selected_again(fitted: Estimate, rule: Selection) -> Parsed:
    """The terms that an earlier selection's rule chooses from another fit."""
    if rule.alpha is not None:
        return select_backward(fitted, rule.alpha).model.design.parsed
    design = fitted.model.design
    keep = [term for term in rule.keep if term in design.terms]
    if set(design.terms) <= {"Intercept", *keep}:
        return design.parsed
    return _chosen(design.parsed, _path(fitted, str(rule.criterion), keep))


def _chosen(parsed: Parsed, path: LassoPath) -> Parsed:
    dropped = set(compress(path.terms, ~path.kept[path.chosen]))
    return parsed.without(*(term for term in parsed.terms if str(term) in dropped))


def _refitted(fitted: Estimate, parsed: Parsed) -> Estimate:
    smaller = on_same_cells(fitted.model, parsed, fitted.options.offset)
    if isinstance(fitted, SurveyEstimate):
        return survey_estimate(smaller, fitted.schemes, fitted.asked, fitted.units)
    return replace(checked_estimate(smaller, fitted.schemes, fitted.asked), plot=fitted.plot)


def _recorded(chosen: Estimate, start: Estimate, rule: Selection, steps: Any) -> Estimate:
    selections = (*start.selections, rule)
    kinds = {note.kind for note in chosen.notes}
    # A fit that was saved without its points cannot see again that they are rounded.
    carried = (note for note in start.notes if note.kind == "rounded_locations")
    notes = chosen.notes + tuple(note for note in carried if note.kind not in kinds)
    unselected = start.unselected if chosen.model is start.model else _unselected(start, chosen)
    return replace(chosen, steps=steps, selections=selections, notes=notes, unselected=unselected)


@one_blas_thread()
def _unselected(start: Estimate, chosen: Estimate) -> Unselected:
    """What ``start`` says of the chosen coefficients, with each dropped column at its mean.

    A dropped interaction first gives its lower terms what they explain of it, so that they have
    their average effects, and not those at a covariate's zero.
    """
    design, smaller = start.model.design, chosen.model.design
    kept = [index for term in smaller.terms for index in design.terms.get(term, ())]
    columns, has_level = design.sharp.columns, smaller.holds_constant(range(len(smaller.names)))
    means = np.average(columns, axis=1, weights=start.model.area, keepdims=True)
    centred = (columns - means) * np.sqrt(start.model.area)
    for term, others in lower_terms(design).items():
        if term not in smaller.terms:
            at, below = list(design.terms[term]), [i for t in others for i in design.terms[t]]
            slopes = np.linalg.lstsq(centred[below].T, centred[at].T)[0].T
            columns[at] = slopes @ columns[below] + (means[at] - slopes @ means[below]) * has_level
    # By least squares and not by name, since a factor may be coded anew when another goes.
    sharp = smaller.sharp
    natural = sharp.basis.T @ np.linalg.lstsq(sharp.matrix.T, columns.T)[0]
    rows = np.linalg.solve(smaller.basis.T, natural) @ design.basis.T
    if not (full := start.unselected):
        freed = start.freed(kept) if smaller.smooths else start.coefficients
        full = Unselected(start.coefficients, freed, len(start.terms), start.joint_test())
    return full._replace(coefficients=full.coefficients.mapped(rows), freed=full.freed.mapped(rows))


def _droppable(terms: list[Any]) -> list[Any]:
    """The terms that no interaction contains."""
    factors = {term: {factor.expr for factor in term.factors} for term in terms}
    return [t for t in terms if str(t) != "1" and not any(factors[t] < f for f in factors.values())]
