"""The response to one covariate with the others held, and the value at which it peaks."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ppql._base.checks import one_of
from ppql._base.errors import PpqlError
from ppql._base.notes import listing
from ppql._base.types import Array
from ppql._fitting.estimate import Estimate
from ppql._inference.hypotheses import Hypotheses
from ppql._inference.inversion import crossing
from ppql._prediction.surfaces import from_design

_CURVE_POINTS, _SEARCH_POINTS = 100, 2001
_OPTIMUM = "optimum", "optimum_lower", "optimum_upper"


def effect(fitted: Estimate, name: str, at: Any, alpha: float) -> pd.DataFrame:
    """``at`` is the covariate's values, or maps covariates to those at which they are held."""
    data, area = fitted.setting.design.data, fitted.setting.area
    own = data[one_of("covariate", name, list(data))]
    given = dict(at) if isinstance(at, Mapping) else {} if at is None else {name: at}
    held = {other: _typical(data[other], area) for other in data if other != name}
    for other, value in given.items():
        if one_of("at", other, list(data)) != name:
            held[other] = _checked(data[other], value, is_single=True)[0]
    if name in given:
        values = _checked(own, given[name], is_single=False)
    elif _is_factor(own):
        values = pd.Categorical(own.cat.categories, own.cat.categories)
    else:
        values = np.linspace(own.min(), own.max(), _CURVE_POINTS)
    offset = fitted.setting.exposure.sum() / area.sum()
    curve = from_design(fitted, _design(fitted, name, values, held), offset, alpha)
    ends = {"estimate": curve["intensity"], "lower": curve["lower"], "upper": curve["upper"]}
    table = pd.DataFrame({"value": values, **ends})
    peak = None if _is_factor(own) else _optimum(fitted, name, held, alpha)
    table.attrs |= dict(zip(_OPTIMUM, peak or [None] * 3, strict=True)) | {"at": held}
    return table


def _is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _typical(column: pd.Series, area: Array) -> Any:
    """The mean, or the class with the most area."""
    if _is_factor(column):
        return column.cat.categories.tolist()[np.bincount(column.cat.codes, area).argmax()]
    return float(np.average(column, weights=area))


def _checked(column: pd.Series, given: Any, is_single: bool) -> Any:
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    many = "one value" if is_single else "values"
    is_sized = len(values) == 1 if is_single else len(values) > 0
    if _is_factor(column):
        classes = column.cat.categories
        if is_sized and all(np.ndim(value) == 0 and value in classes for value in values):
            return pd.Categorical(values, classes)
        raise PpqlError(
            f"at needs {many} of {column.name!r} from {listing(classes)}, not {given!r}."
        )
    numbers = np.asarray(values, None if all(np.ndim(value) == 0 for value in values) else object)
    if not (is_sized and numbers.dtype.kind in "biuf" and np.isfinite(numbers).all()):
        raise PpqlError(f"at needs {many} of {column.name!r}, as finite numbers, not {given!r}.")
    return numbers.astype(float)


def _design(fitted: Estimate, name: str, values: Any, held: Mapping[str, Any]) -> Array:
    design, count = fitted.setting.design, len(values)
    columns = {
        other: pd.Series([value], dtype=design.data[other].dtype).array.repeat(count)
        if _is_factor(design.data[other])
        else np.full(count, value)
        for other, value in held.items()
    }
    return design.at(columns | {name: values}, count)


def _optimum(
    fitted: Estimate, name: str, held: Mapping[str, Any], alpha: float
) -> tuple[float, float, float] | None:
    """The highest point of the curve, if it is inside the range of the data, and its interval.

    The interval runs to where the curve clearly rises on the left and clearly falls on the right,
    which for a parabola is Fieller's. It takes in any other peak that is not clearly lower.
    """
    own, beta = fitted.setting.design.data[name], fitted.coefficients.values
    values = np.linspace(own.min(), own.max(), _SEARCH_POINTS)
    columns = _design(fitted, name, values, held)
    height = beta @ columns
    top, noise = int(height.argmax()), 1e-12 * np.abs(height).max()
    if not 0 < top < len(values) - 1 or not height[top] > height[[0, -1]].max() + noise:
        return None
    if (
        np.ptp(height[top - 1 : top + 2]) == 0
        or height[top] == height[min(top + 2, len(values) - 1)]
    ):
        return None
    before, _, after = height[top - 1 : top + 2] - height[top]
    best = values[top] + (values[1] - values[0]) * (before - after) / (2 * (before + after))
    level, gaps = special.ndtri(1 - alpha / 2), columns[:, [top]] - columns
    is_peak = (np.diff(height, prepend=-np.inf) > 0) & (np.diff(height, append=-np.inf) <= 0)
    rivals = np.flatnonzero(is_peak & (_deviates(fitted, gaps) < level))
    slopes = np.gradient(columns, axis=1, edge_order=2)
    first, last = rivals.min(initial=top), rivals.max(initial=top)
    lower = _flank(fitted, -values[first::-1], -slopes[:, first::-1], level)
    upper = _flank(fitted, values[last:], slopes[:, last:], level)
    return float(best), min(-lower, float(best)), max(upper, float(best))


def _deviates(fitted: Estimate, columns: Array) -> Array:
    """Wald's z for each column's product with β."""
    beta, covariance = fitted.coefficients
    variance = np.einsum("ij,ij->j", columns, covariance @ columns)
    return beta @ columns / np.sqrt(np.maximum(variance, 1e-300))


def _flank(fitted: Estimate, values: Array, slopes: Array, level: float) -> float:
    """The first of the rising values at which the curve clearly falls, or infinity."""
    wald = -_deviates(fitted, slopes)
    if len(values) < 2 or wald.max() <= 0:
        return np.inf
    # The test is sought no further out than where Wald's has its first maximum above the level.
    start = int(np.argmax(wald >= min(level, wald.max())))
    end = start + int(np.argmax(np.diff(wald[start:], append=-np.inf) < 0))
    if not fitted.has_score_tests:
        near = slice(max(start - 1, 0), start + 1)
        return float(np.interp(level, wald[near], values[near])) if wald[start] >= level else np.inf
    tests, step = Hypotheses(fitted), values[1] - values[0]
    rows = np.linalg.solve(fitted.setting.design.basis, slopes).T

    @cache
    def z(place: int) -> float:
        return np.sqrt(tests.of_contrasts(rows[[place]]).statistic) if wald[place] > 0 else 0.0

    reach = crossing(lambda far: z(min(round(far), end)), level, max(start, 1), None)
    return float(values[0] + step * min(reach, end)) if np.isfinite(reach) else np.inf
