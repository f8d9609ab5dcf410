"""A mark's mean along one of its terms, and the interval of any predicted mean."""

from typing import Any

import numpy as np
import pandas as pd

from ppql._base.checks import one_of
from ppql._base.errors import PpqlError
from ppql._base.normal import deviate
from ppql._base.types import Array
from ppql._inference.effects import curve_along
from ppql._marks.regression import MarkEstimate


def shown_classes(found: MarkEstimate) -> list[Any]:
    """Where there are several predictors, those that curves and maps are of."""
    response = found.sample.response
    return [response.baseline, *response.classes] if response.size > 1 else []


def place_of(found: MarkEstimate, name: Any) -> int:
    """That of the class to draw. By default it is the last."""
    classes = shown_classes(found)
    if name is not None and not classes:
        raise PpqlError("of= chooses among three classes or more. Leave it out.")
    return -1 if name is None else classes.index(one_of("of", name, classes))


def variance_of(found: MarkEstimate, gradient: Array) -> Array:
    """That of each shown value, from its gradient in each predictor's coefficients."""
    rows = gradient.reshape(len(gradient), -1, gradient.shape[-1])
    return np.abs(np.einsum("kij,kij->kj", rows, found.coefficients.covariance @ rows))


def with_ends(values: Array, variance: Array, alpha: float) -> Array:
    return values + np.multiply.outer([0, -1, 1], deviate(alpha) * np.sqrt(variance))


def means(found: MarkEstimate, values: Array) -> Array:
    """From the scale of the link to that of the response."""
    response = found.sample.response
    return response.family.rate(values) * response.unit


def effect(
    found: MarkEstimate, name: str, at: Any, alpha: float, is_relative: bool
) -> pd.DataFrame:
    """Several classes each have their own rows, and no optimum."""
    response, curve = found.sample.response, curve_along(found.sample.setting, name, at, None)
    family, beta = response.family, found.by_predictor
    values, gradient = family.shown(beta @ curve.design)
    centre, slopes = family.shown(beta @ curve.centre[:, None])
    gradient = gradient[:, :, None] * curve.design
    if is_relative:
        gradient -= slopes[:, :, None] * curve.centre[:, None]
        ends = with_ends(values - centre, variance_of(found, gradient), alpha)
        ends = np.exp(ends.clip(max=300)) if family.is_multiplicative else ends * response.unit
    else:
        ends = means(found, with_ends(values, variance_of(found, gradient), alpha))
    typical, classes = means(found, centre[:, 0]).tolist(), shown_classes(found)
    if not classes:
        return curve.table(ends[:, 0], typical[0], found.coefficients, alpha)
    plain = curve._replace(may_peak=False)
    parts = [plain.table(own, 0.0, found.coefficients, alpha) for own in ends.swapaxes(0, 1)]
    table = pd.concat(parts, ignore_index=True)
    table.insert(0, "class", [own for own in classes for _ in range(len(curve.values))])
    table.attrs = parts[0].attrs | {"typical": dict(zip(classes, typical, strict=True))}
    return table
