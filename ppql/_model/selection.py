"""Tests of terms, and backward selection by them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppql._base.errors import PpqlError
from ppql._base.notes import listing
from ppql._model.estimate import ChiSquare, Estimate
from ppql._model.fitting import estimate
from ppql._model.formula import parse, spelled
from ppql._model.setting import build_setting


def wald_test(fitted: Estimate, terms: str | Sequence[str]) -> ChiSquare:
    """The test that all the coefficients of some terms are zero."""
    design = fitted.setting.design
    known = {name: (place,) for place, name in enumerate(design.names)} | dict(design.terms)
    wanted = [terms] if isinstance(terms, str) else list(terms)
    wanted = [name if name in known else str(name).strip("`") for name in wanted]
    if not wanted or not set(wanted) <= set(known):
        raise PpqlError(
            f"The fit has no term {listing(n for n in wanted if n not in known)}. Give one or a "
            f"list of {listing(known)}."
        )
    places = sorted({place for name in wanted for place in known[name]})
    values, covariance = fitted.natural()
    return ChiSquare._of(values[places], covariance[np.ix_(places, places)])


def select_backward(fitted: Estimate, alpha: float) -> Estimate:
    """Drop the least significant term and refit, on the same cells, until all pass."""
    steps = fitted.steps
    while True:
        if not fitted.converged:
            raise PpqlError(
                f"The fit of {fitted.setting.design.formula!r} did not converge, so its p-values "
                "cannot guide a selection. Start from fewer terms."
            )
        terms = list(fitted.setting.design.parsed.terms)
        tests = {term: wald_test(fitted, str(term)) for term in _droppable(terms)}
        worst = max(tests, key=lambda term: tests[term].pvalue, default=None)
        if worst is None or tests[worst].pvalue <= alpha or len(terms) == 1:
            return replace(fitted, steps=steps)
        steps += ((str(worst), *tests[worst]),)
        setting = fitted.setting
        parsed = parse(spelled(t for t in terms if t != worst), list(setting.design.data))
        smaller = build_setting(parsed, setting.meshes, fitted.options.offset, setting.used)
        fitted = replace(estimate(smaller, fitted.schemes, fitted.options), plot=fitted.plot)


def _droppable(terms: list[Any]) -> list[Any]:
    """The terms that no interaction contains."""
    factors = {term: {factor.expr for factor in term.factors} for term in terms}
    return [t for t in terms if str(t) != "1" and not any(factors[t] < f for f in factors.values())]
