"""A formula's columns over the cells, in a basis in which they are orthonormal.

The engine then behaves the same whatever the covariates' origins and units.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ppql._base.errors import PpqlError
from ppql._base.notes import listing, share
from ppql._base.parallel import one_blas_thread
from ppql._base.types import Array
from ppql._design.formula import Parsed, alias, is_plain, parse
from ppql._quadrature.overlay import Column, factor

_CONSTANT, _COLLINEAR = 1e-12, 1e-6


@dataclass(frozen=True, eq=False)
class Design:
    """``matrix`` = ``basis`` @ the formula's columns, with one row for each coefficient."""

    formula: str
    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]
    basis: Array
    matrix: Array
    data: pd.DataFrame
    is_trusted: bool = True

    @cached_property
    def parsed(self) -> Parsed:
        parsed = parse(self.formula, list(self.data))
        if not (self.is_trusted or is_plain(parsed.terms)):
            raise PpqlError(
                f"The saved formula {self.formula!r} is more than arithmetic and standard "
                "transforms, so it was not run. If you trust it, use ppql.load(path, trust=True)."
            )
        return parsed

    @cached_property
    def _spec(self) -> Any:
        """What the transforms learnt: centres, knots and levels."""
        return _evaluate(self.parsed.terms, self.data, self.formula)[1]

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_spec", "parsed")
        }

    def at(self, columns: Mapping[str, Column], count: int) -> Array:
        """The design for other values of the covariates; NaN where one is missing or unseen."""
        frame = pd.DataFrame({n: self._like(n, columns[n]) for n in self.data}, range(count))
        known = frame.notna().all(axis=1).to_numpy()
        matrix = np.full((len(self.names), count), np.nan)
        if known.any():
            raw, _ = _evaluate(self._spec, frame if known.all() else frame[known], self.formula)
            matrix[:, known] = self.basis @ np.where(np.isfinite(raw), raw, np.nan)
        return matrix

    def _like(self, name: str, values: Column) -> Column:
        seen = self.data[name].dtype
        if isinstance(seen, pd.CategoricalDtype):
            classes = values if isinstance(values, pd.Categorical) else factor(values)
            return classes.set_categories(seen.categories)
        if isinstance(values, pd.Categorical):
            raise PpqlError(
                f"Covariate {name!r} was continuous in the fit, but has classes here. Read it with "
                "categorical=False."
            )
        return values


@one_blas_thread()
def build_design(parsed: Parsed, data: pd.DataFrame) -> Design:
    """Evaluate a formula on the cells, and refuse columns that say nothing new."""
    for name in data.select_dtypes("category"):
        if len(data[name].cat.categories) < 2:
            raise _constant(name)
    raw, spec = _evaluate(parsed.terms, data, parsed.text)
    names = tuple(spec.column_names)
    if not names:
        raise PpqlError('The formula has no terms. For a constant intensity, use "1".')
    for name, column in zip(names, raw, strict=True):
        if not np.isfinite(column).all():
            cells = share(int((~np.isfinite(column)).sum()), len(column), "cells")
            raise PpqlError(
                f"The term {name!r} is not finite in {cells}. Use a transform that is defined for "
                "all the covariate's values, as np.log1p is at zero."
            )
    basis = _whitening(raw, names)
    terms = {str(term): tuple(places) for term, places in spec.term_indices.items() if places}
    terms = {"Intercept" if name == "1" else name: places for name, places in terms.items()}
    design = Design(parsed.text, names, terms, basis, basis @ raw, data)
    vars(design).update(_spec=spec, parsed=parsed)
    return design


def _evaluate(model: Any, data: pd.DataFrame, text: str) -> tuple[Array, Any]:
    aliases = {alias(name): data[name] for name in data if alias(name) not in data}
    data = data.assign(**aliases) if aliases else data
    try:
        with np.errstate(all="ignore"):
            matrix = model.get_model_matrix(data, context={}, output="numpy", na_action="ignore")
        return np.array(np.asarray(matrix).T, float, order="C"), matrix.model_spec
    except Exception as error:
        cause = str(error).splitlines()[0].rstrip(".")
        remedy = (
            (
                "To predict beyond the fitted range of a spline, fit with bs(..., "
                'extrapolation="clip").'
            )
            if "bounds" in cause
            else "A formula may use the covariates, NumPy as np, and formulaic's transforms."
        )
        raise PpqlError(f"The formula {text!r} failed: {cause}. {remedy}") from error


def _whitening(raw: Array, names: tuple[str, ...]) -> Array:
    count = raw.shape[1]
    if count < len(names):
        raise PpqlError(
            f"There are {len(names)} coefficients but only {count} cells. Lower cell_size, or drop "
            "terms."
        )
    size, spread = np.sqrt(np.einsum("ij,ij->i", raw, raw)), raw.std(axis=1) * np.sqrt(count)
    triangle = np.asarray(np.linalg.qr(raw.T, mode="r"))
    for j, name in enumerate(names):
        if abs(triangle[j, j]) > max(_COLLINEAR * spread[j], _CONSTANT * size[j]):
            continue
        if spread[j] <= _CONSTANT * size[j]:
            raise _constant(name)
        part = np.abs(linalg.solve_triangular(triangle[:j, :j], triangle[:j, j])) * spread[:j]
        others = [names[i] for i in np.flatnonzero(part > 1e-4 * spread[j])] or names[:j]
        raise PpqlError(
            f"The term {name!r} is collinear with {listing(others)}: their effects cannot be told "
            "apart. Drop one of them from the formula."
        )
    return np.sqrt(count) * linalg.solve_triangular(triangle, np.eye(len(names))).T


def _constant(name: object) -> PpqlError:
    return PpqlError(
        f"The term {name!r} is constant over the window, so its effect cannot be told from the "
        "intercept. Drop it from the formula, or check that it is the right layer."
    )
