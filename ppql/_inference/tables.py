"""The coefficients as tables, and each covariate's effect."""

from typing import Any

import numpy as np
import pandas as pd

from ppql._base.checks import fraction, one_of
from ppql._base.types import Array
from ppql._fitting.estimate import Coefficients, Estimate
from ppql._inference.hypotheses import Hypotheses
from ppql._prediction.surfaces import from_design

_CURVE_POINTS = 100


def tidy(fitted: Estimate, alpha: float = 0.05) -> pd.DataFrame:
    """A row for each coefficient."""
    places = list(range(len(fitted.coefficients.values)))
    return table_of(fitted, Hypotheses(fitted), places, fraction("alpha", alpha))


def table_of(fitted: Estimate, tests: Hypotheses, places: list[int], alpha: float) -> pd.DataFrame:
    """The rows of some coefficients. ``z`` is the normal deviate that has the p-value."""
    values, errors = (part[places] for part in estimates_and_errors(fitted))
    statistic, _, p_value = np.array([tests.of_places([place]) for place in places]).T
    lower, upper = np.array([tests.ends(place, alpha) for place in places]).T
    columns = {
        "term": [fitted.setting.design.names[place] for place in places],
        "estimate": values,
        "std_error": errors,
        "z": np.copysign(np.sqrt(statistic), values),
        "p_value": p_value,
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns)


def estimates_and_errors(fitted: Estimate, of: Coefficients | None = None) -> tuple[Array, Array]:
    """The coefficients and their standard errors."""
    values, covariance = fitted.natural(of)
    return values, np.sqrt(np.abs(np.diag(covariance)))


def p_values(fitted: Estimate) -> list[float]:
    tests = Hypotheses(fitted)
    return [tests.of_places([place]).pvalue for place in range(len(fitted.coefficients.values))]


def column_scales(fitted: Estimate) -> Array:
    """Each column's standard deviation over the area, or one for an indicator."""
    design, area = fitted.setting.design, fitted.setting.area
    raw = np.linalg.solve(design.basis, design.matrix)
    centred = raw - np.average(raw, axis=1, weights=area)[:, None]
    is_indicator = (np.minimum(np.abs(raw), np.abs(raw - 1)) < 1e-6).all(axis=1)
    return np.where(is_indicator, 1, np.sqrt(np.average(centred**2, axis=1, weights=area)))


def effect(fitted: Estimate, name: str, alpha: float = 0.05) -> pd.DataFrame:
    """The intensity along one covariate, with the others at their mean or commonest class."""
    design, area = fitted.setting.design, fitted.setting.area
    own = design.data[one_of("covariate", name, list(design.data))]
    if isinstance(own.dtype, pd.CategoricalDtype):
        values: Any = pd.Categorical(own.cat.categories, own.cat.categories)
    else:
        values = np.linspace(own.min(), own.max(), _CURVE_POINTS)
    typical = {other: _typical(design.data[other], area, len(values)) for other in design.data}
    matrix = design.at(typical | {name: values}, len(values))
    offset = fitted.setting.exposure.sum() / area.sum()
    return pd.DataFrame(from_design(fitted, matrix, offset, alpha), pd.Index(values, name=name))


def _typical(column: pd.Series, area: Array, count: int) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        commonest = np.bincount(column.cat.codes, area).argmax()
        return pd.Categorical.from_codes(np.full(count, commonest), column.cat.categories)
    return np.full(count, np.average(column, weights=area))
