"""A formula's columns, on the fitted cells and then, as the same functions, on any others."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppql._base.errors import PpqlError
from ppql._base.types import Array
from ppql._design.formula import Parsed, expressions
from ppql._design.smooths import SmoothError

_TRIED_CELLS = 50


@dataclass(frozen=True, eq=False)
class Recipe:
    """What each factor learnt from the fitted cells, the classes it saw, and their coding."""

    parsed: Parsed
    learnt: Mapping[str, dict[Any, Any]]
    seen: Mapping[str, Any]
    spec: Any

    def at(self, data: pd.DataFrame) -> Array:
        """A row for each column; NaN where a covariate is missing, or a class was not seen."""
        columns = np.full((len(self.spec.column_names), len(data)), np.nan)
        rows = np.flatnonzero(data.notna().all(axis=1))
        while len(rows):
            part = data if len(rows) == len(data) else data.iloc[rows].reset_index(drop=True)
            with _explained(self.parsed):
                values = _factors(self.parsed, part, self.learnt)
                is_seen = np.ones(len(rows), bool)
                for label, classes in self.seen.items():
                    is_seen &= _series(values[label]).isin(classes).to_numpy()
                if is_seen.all():
                    columns[:, rows] = _columns(self.spec, values, len(rows))[0]
                    break
            rows = rows[is_seen]
        return np.where(np.isfinite(columns), columns, np.nan)


def learn(parsed: Parsed, data: pd.DataFrame) -> tuple[Recipe, Array]:
    """The recipe of the fitted cells, and its columns there."""
    learnt: dict[str, dict[Any, Any]] = {f.label: {} for f in expressions(parsed.terms)}
    with _explained(parsed):
        values = _factors(parsed, data, learnt)
        columns, spec = _columns(parsed.terms, values, len(data))
    coded = [n for n, (kind, _) in spec.encoder_state.items() if kind.value == "categorical"]
    recipe = Recipe(parsed, learnt, {n: _series(values[n]).unique() for n in coded}, spec)
    if not all(factor.is_plain for factor in expressions(parsed.terms)):
        _require_local(recipe, data, columns)
    return recipe, columns


def _require_local(recipe: Recipe, data: pd.DataFrame, columns: Array) -> None:
    """Refuse a column whose value in a cell depends on which others come with it."""
    rows = np.random.default_rng(0).permutation(len(data))[: min(_TRIED_CELLS, len(data) // 2)]
    again = recipe.at(data.iloc[rows].reset_index(drop=True))
    for name, whole, part in zip(recipe.spec.column_names, columns, again, strict=True):
        if np.isfinite(whole).all() and not np.allclose(
            part, whole[rows], 0, 1e-9 * np.abs(whole).max()
        ):
            raise PpqlError(
                f"The term {name!r} depends on the other cells or on their order, so a prediction "
                "would not match the fit. To standardise, write scale(z) or center(z); for ranks "
                "or neighbours, make that raster first and pass it as a covariate."
            )


def _factors(parsed: Parsed, data: pd.DataFrame, learnt: Mapping[str, Any]) -> dict[str, Any]:
    return {f.label: f.evaluate(data, learnt[f.label]) for f in expressions(parsed.terms)}


def _series(values: Any) -> pd.Series:
    return pd.Series(getattr(values, "__wrapped__", values))


def _columns(model: Any, values: dict[str, Any], count: int) -> tuple[Array, Any]:
    cells = pd.DataFrame(index=range(count))
    matrix = model.get_model_matrix(cells, context=values, output="numpy", na_action="ignore")
    return np.array(np.asarray(matrix).T, float, order="C"), matrix.model_spec


@contextmanager
def _explained(parsed: Parsed) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except SmoothError as error:
        raise PpqlError(f"The formula {parsed.text!r} failed. {error}.") from error
    except Exception as error:
        cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
        remedy = "A formula may use the covariates, NumPy as np, and formulaic's transforms."
        if "bounds" in cause and "bs(" in parsed.text:
            remedy = 'To predict beyond the fitted range, fit with bs(..., extrapolation="clip").'
        elif "xor" in cause:
            remedy = "For a power, write ** in place of ^."
        raise PpqlError(f"The formula {parsed.text!r} failed: {cause}. {remedy}") from error
