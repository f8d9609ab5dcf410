"""A covariate that is held at one number or class, or is given site by site."""

from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppql._base.errors import PpqlError
from ppql._base.notes import listing
from ppql._covariates.sources import Function, Roles
from ppql._quadrature.overlay import MASK, Column


def constant(roles: Roles, name: str, value: Any) -> Any:
    """A source with this value everywhere; but a map, or the path of one, stays as it is."""
    if isinstance(value, str):
        classes = roles.factors.get(name, ())
        is_path = any(mark in value for mark in "./\\") and not _is_number(value)
        if (is_path and value not in map(str, classes)) or (value and Path(value).exists()):
            return value
    elif not isinstance(value, Real | np.generic | pd.Timestamp | pd.Interval):
        return value
    return held(roles, name, value)


def held(roles: Roles, name: str, value: Any) -> Function:
    if pd.isna(value):
        raise PpqlError(f"Covariate {name!r} cannot be held at {value}. Give a number or a class.")
    column = by_site(roles, name, [value])
    return Function(lambda x, _: column[np.zeros(len(x), int)], f"covariate {name!r}")


def by_site(roles: Roles, name: str, values: Any) -> Column:
    """As numbers, or as the fit's own classes. Missing values stay missing."""
    codes, distinct = pd.factorize(pd.Series(values))
    classes = roles.factors.get(name)
    if classes is None:
        if wrong := [value for value in distinct if not _is_number(value)]:
            raise PpqlError(
                f"Covariate {name!r} is a quantity in the fit, but {wrong[0]!r} is neither a "
                "finite number nor a file. Give a number, or a map."
            )
        return np.array([*map(float, distinct), np.nan])[codes]
    found = [_class_of(value, list(classes), name) for value in distinct]
    return pd.Categorical.from_codes(np.array([*found, -1])[codes], pd.Index(classes))


def _class_of(value: Any, classes: list[Any], name: str) -> int:
    spellings = [str(value)]
    if _is_number(value):
        spellings += [str(float(value)), str(float(value)).removesuffix(".0")]
    truth = {"false": 0, "0": 0, "true": 1, "1": 1}.get(spellings[-1].lower())
    if truth is not None:
        spellings += [MASK[truth], str(bool(truth))]
    names = list(map(str, classes))
    if matches := [names.index(own) for own in spellings if own in names]:
        return matches[0]
    raise PpqlError(
        f"Covariate {name!r} has no class {value!r} in the fit. Choose from {listing(classes)}, or "
        "give a map."
    )


def _is_number(value: Any) -> bool:
    try:
        return bool(np.isfinite(float(value)))
    except (TypeError, ValueError):
        return False
