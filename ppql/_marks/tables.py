"""A mark's coefficients and their tests, as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from ppql._base.normal import deviate
from ppql._base.types import Array
from ppql._fitting.estimate import ChiSquare, chi_square
from ppql._inference.hypotheses import indices_of
from ppql._inference.smooth_test import freed_statistic, ranked
from ppql._inference.tables import COLUMNS
from ppql._inference.terms import term_rows
from ppql._marks.regression import MarkEstimate, smooths_of


def test(found: MarkEstimate, terms: str | Sequence[str], only: int | None = None) -> ChiSquare:
    """That some terms have no effect on any predictor, or on ``only`` one."""
    design = found.sample.design
    numbers = range(found.sample.response.size) if only is None else [only]
    indices = [n * len(design.names) + at for n in numbers for at in indices_of(design, terms)]
    if not found.penalty.ridge[indices].any():
        values, covariance = found.natural
        return chi_square(values[indices], covariance[np.ix_(indices, indices)])
    ranking, penalty = ranked(smooths_of(found.sample), indices), found.penalty.without(indices)
    bread = penalty.inverse(found.sensitivity)
    error = bread @ found.noise @ bread.T + penalty.bias(bread)
    beta = found.coefficients.values
    return ranking.tested(freed_statistic(ranking, beta, found.penalty, bread, error))


def joint_p_value(found: MarkEstimate) -> float:
    terms = [term for term in found.sample.design.terms if term != "Intercept"]
    return test(found, terms).pvalue if terms else np.nan


def index_of(found: MarkEstimate) -> pd.Index:
    """The coefficients' names; with several predictors, under their classes."""
    response, names = found.sample.response, list(found.sample.design.names)
    if response.size == 1:
        return pd.Index(names)
    return pd.MultiIndex.from_product([response.classes, names], names=[response.label, "term"])


def every(found: MarkEstimate, alpha: float) -> pd.DataFrame:
    """A row for each coefficient. A bend has no test of its own."""
    values, covariance = found.natural
    errors = np.sqrt(np.abs(np.diag(covariance)))
    z = np.where(found.penalty.ridge > 0, np.nan, values / errors)
    arms: Array = np.where(found.bounded.is_open, np.inf, deviate(alpha) * errors[:, None])
    columns = values, errors, z, 2 * special.ndtr(-abs(z)), values - arms[:, 0], values + arms[:, 1]
    return pd.DataFrame(dict(zip(COLUMNS[1:], columns, strict=True)), index_of(found))


def tidy(found: MarkEstimate, alpha: float) -> pd.DataFrame:
    """A row for each coefficient, but one for each smooth, which holds only its test."""
    design, response = found.sample.design, found.sample.response
    whole, parts = every(found, alpha).reset_index(drop=True), []
    for number in range(response.size):
        own = whole.iloc[[number * len(design.names) + at for at in design.rows.values()]]
        own = own.set_axis(list(design.rows)).copy()
        for term in design.smooths:
            p_value = test(found, term, number).pvalue
            own.loc[term] = pd.Series({"z": -special.ndtri(p_value / 2), "p_value": p_value})
        parts.append(own.reset_index(names="term"))
    table = pd.concat(parts, ignore_index=True)
    if response.size > 1 or found.sample.asked.is_contrast:
        first = f"{response.label}_group" if response.label in COLUMNS else response.label
        table.insert(0, first, [name for name in response.classes for _ in design.rows])
    table.attrs["p_value"] = joint_p_value(found)
    return table


def terms(found: MarkEstimate) -> pd.DataFrame:
    beta = found.by_predictor * found.sample.response.unit
    table = term_rows(found.sample.setting, beta, found.df, lambda term: test(found, term))
    table.attrs["p_value"] = joint_p_value(found)
    return table
