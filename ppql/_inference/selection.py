"""Backward selection of terms, by their tests."""

from dataclasses import replace
from typing import Any

from ppql._base.errors import PpqlError
from ppql._design.setting import build_setting
from ppql._fitting.estimate import Estimate, Selection
from ppql._inference.checked import checked_estimate
from ppql._inference.hypotheses import Hypotheses


def select_backward(fitted: Estimate, alpha: float) -> Estimate:
    """Drop the least significant term and refit, on the same cells, until all pass."""
    steps = fitted.steps
    selections = (*fitted.selections, Selection(fitted.setting.design.formula, alpha))
    while True:
        if not fitted.converged:
            raise PpqlError(
                f"The fit of {fitted.setting.design.formula!r} did not converge, so its p-values "
                "cannot guide a selection. Start from fewer terms."
            )
        terms = list(fitted.setting.design.parsed.terms)
        hypotheses = Hypotheses(fitted)
        tests = {term: hypotheses.of_terms(str(term)) for term in _droppable(terms)}
        worst = max(tests, key=lambda term: tests[term].pvalue, default=None)
        if worst is None or tests[worst].pvalue <= alpha or len(terms) == 1:
            return replace(fitted, steps=steps, selections=selections)
        steps += ((str(worst), *tests[worst]),)
        setting = fitted.setting
        parsed = setting.design.parsed.without(worst)
        smaller = build_setting(parsed, setting.meshes, fitted.options.offset, setting.used)
        fitted = replace(
            checked_estimate(smaller, fitted.schemes, fitted.options), plot=fitted.plot
        )


def _droppable(terms: list[Any]) -> list[Any]:
    """The terms that no interaction contains."""
    factors = {term: {factor.expr for factor in term.factors} for term in terms}
    return [t for t in terms if str(t) != "1" and not any(factors[t] < f for f in factors.values())]
