"""The coefficients as tables."""

import numpy as np
import pandas as pd

from ppql._base.checks import fraction
from ppql._base.types import Array
from ppql._design.setting import Setting
from ppql._fitting.estimate import Coefficients, Estimate
from ppql._inference.hypotheses import Hypotheses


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


def column_scales(setting: Setting) -> Array:
    """Each column's standard deviation over the area, or one for an indicator."""
    design, area = setting.design, setting.area
    raw = np.linalg.solve(design.basis, design.matrix)
    centred = raw - np.average(raw, axis=1, weights=area)[:, None]
    is_indicator = (np.minimum(np.abs(raw), np.abs(raw - 1)) < 1e-6).all(axis=1)
    return np.where(is_indicator, 1, np.sqrt(np.average(centred**2, axis=1, weights=area)))
