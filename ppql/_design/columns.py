"""A formula's columns over the cells, in a basis in which they are orthonormal.

The engine then behaves the same whatever the covariates' origins and units.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ppql._base.blocks import blocks
from ppql._base.caching import PicklesFields
from ppql._base.notes import PpqlError, listing, share
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.formula import Parsed, name_taken, parse, variables_of
from ppql._design.layers import Column, factor
from ppql._design.model_spec import RULES, ModelSpec, learn
from ppql._design.transforms import penalised_among
from ppql._io.codes import class_key

_CONSTANT, _COLLINEAR = 1e-12, 1e-6


class StandIn(NamedTuple):
    """What a design keeps of its true data, when coarser values stand in for those.

    ``basis`` turns the columns that the formula learns from the stand-ins into the true design.
    ``covariance`` is that of the true design, and ``scales`` are those of its columns. Under a
    blur, it has the mixes that are blurred ``apart``, and the ``spans`` of the variables.
    """

    basis: Array
    covariance: Array
    scales: Array
    apart: Array | None = None
    spans: Array | None = None


class Absorbed(NamedTuple):
    """A factor of very many classes, as a design's last two columns: their ``table`` by class."""

    name: str
    table: Array

    def columns(self, data: pd.DataFrame) -> Array:
        return np.pad(self.table, [(0, 0), (0, 1)], constant_values=np.nan)[
            :, data[self.name].cat.codes
        ]


@dataclass(frozen=True, eq=False)
class _WithAbsorbed(ModelSpec):
    absorbed: Absorbed

    def at(self, data: pd.DataFrame) -> Array:
        return np.vstack([super().at(data), self.absorbed.columns(data)])


class Blur(NamedTuple):
    """A Gaussian's standard deviation, and how far a map is moved to lie under the points."""

    length: float = 0.0
    east: float = 0.0
    north: float = 0.0

    @property
    def size(self) -> float:
        return math.hypot(*self)


@dataclass(frozen=True, eq=False)
class Design(PicklesFields):
    """``matrix`` = ``basis`` @ the formula's columns, with one row for each coefficient.

    ``blur`` says how each covariate's columns were blurred, for those that were.
    `at` gives them sharp, which is also how they are in even surroundings.
    ``marks`` are the variables that belong to the points or the period, and not to the ground.
    ``reach`` has the bandwidth of those that are neighbours, which are never blurred.
    """

    formula: str
    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]
    basis: Array
    matrix: Array
    data: pd.DataFrame
    is_trusted: bool = True
    stand_in: StandIn | None = None
    blur: Mapping[str, Blur] = field(default_factory=dict)
    marks: tuple[str, ...] = ()
    reach: Mapping[str, float] = field(default_factory=dict)
    absorbed: Absorbed | None = None

    @property
    def width(self) -> int:
        """The number of columns whose coefficients are shown."""
        return len(self.names) - 2 * bool(self.absorbed)

    def learnt(self, data: pd.DataFrame, age: int = 0) -> tuple[ModelSpec, Array]:
        """As `learn` gives them."""
        if not self.absorbed:
            return learn(self.parsed, data, age)
        term = next(term for term in self.parsed.terms if str(term) == self.absorbed.name)
        model, raw = learn(self.parsed.without(term), data, age)
        whole = _WithAbsorbed(**vars(model), absorbed=self.absorbed)
        return whole, np.vstack([raw, self.absorbed.columns(data)])

    @cached_property
    def parsed(self) -> Parsed:
        parsed = parse(
            self.formula,
            list(self.data),
            is_trusted=self.is_trusted,
            is_new=False,
            columns=len(self.names),
        ).named_as(self.terms)
        if set(parsed.variables) != set(self.data) or len(parsed.terms) < len(self.terms):
            raise self._altered()
        return parsed

    @cached_property
    def smooths(self) -> dict[str, list[int]]:
        """The indices of each smooth's bends. Its line comes just before them."""
        return penalised_among(self.names)

    @property
    def penalised_columns(self) -> list[int]:
        """The indices of the coefficients that have a penalty."""
        return [index for indices in self.smooths.values() for index in indices]

    def bends_of(self, predictors: int) -> list[list[int]]:
        """Those of each smooth, among coefficients that run through some predictors in turn."""
        starts = range(0, predictors * len(self.names), len(self.names))
        return [[start + i for i in bends] for start in starts for bends in self.smooths.values()]

    @property
    def rows(self) -> dict[str, int]:
        """What tables list: each coefficient with its place, but a smooth once, at its line."""
        lines = {penalised[0] - 1: term for term, penalised in self.smooths.items()}
        indices = sorted(set(range(self.width)) - set(self.penalised_columns))
        return {lines.get(index, self.names[index]): index for index in indices}

    @property
    def columns(self) -> Array:
        """The formula's own columns, a row for each."""
        return np.linalg.inv(self.basis) @ self.matrix

    def holds_constant(self, indices: Sequence[int] | Array) -> bool:
        """Whether some combination of these columns is the same in every cell."""
        axes = linalg.qr(np.linalg.inv(self.basis)[list(indices)].T, mode="economic")[0]
        nearest = axes @ (axes.T @ self.matrix.mean(axis=1))
        return bool(np.abs(nearest @ self.matrix - 1).max() < 1e-6)

    def of_columns(self, columns: Array, names: Sequence[str]) -> "Design":
        """Other columns on the same cells, to be fitted but not predicted from."""
        basis, matrix = whitened(np.array(columns, float, order="C"), names)
        return replace(self, names=tuple(names), terms={}, basis=basis, matrix=matrix)

    def with_columns(self, raw: Array, blur: Mapping[str, Blur]) -> "Design":
        """The same formula under another blur. ``raw`` is written over."""
        basis, matrix = whitened(raw, self.names)
        design = replace(self, basis=basis, matrix=matrix, blur=blur)
        vars(design).update(_model=self._model, parsed=self.parsed)
        return design

    @property
    def sharp(self) -> "Design":
        """The same with no blur."""
        return self.with_columns(self._model.at(self.data), {}) if self.blur else self

    def part(self, kept: Array, at_points: bool) -> "Design":
        """The same columns on some of the cells; and ``at_points``, with the knots of all."""
        basis, matrix = whitened(self.columns.compress(kept, axis=1), self.names)
        data = self.data[kept].reset_index(drop=True)
        part = replace(self, basis=basis, matrix=matrix, data=data)
        if at_points:
            vars(part).update(_model=self._model)
        return part

    @cached_property
    def _model(self) -> ModelSpec:
        """What the transforms learnt: centres, knots and levels."""
        basis = (self.stand_in or self).basis
        for age in range(len(RULES)):
            model, raw = self.learnt(self.data, age)
            if len(raw) != len(self.names):
                continue
            if self.blur and not self.stand_in:
                raw[self._blurred] = np.linalg.inv(basis)[self._blurred] @ self.matrix
            with np.errstate(all="ignore"):
                if all(
                    np.allclose(basis @ raw[:, part], self.matrix[:, part], 0, 0.01)
                    for part in blocks(*raw.shape[::-1])
                ):
                    return model
        raise self._altered()

    @property
    def _blurred(self) -> list[int]:
        """The columns that a blur may have changed."""
        names = [name for name in self.data if any(name in key for key in self.blur)]
        terms = (str(term) for term in self.parsed.terms if variables_of(term, names))
        return [index for term in terms for index in self.terms.get(term, ())]

    @property
    def is_bound(self) -> bool:
        """Whether some term is known only on the fitted cells."""
        return bool(self._model.bound)

    def _altered(self) -> PpqlError:
        return PpqlError(
            f"The formula {self.formula!r} does not give the columns that were fitted, so the "
            "saved fit is damaged or out of date. Copy it again from its source, or fit again."
        )

    def at(self, columns: Mapping[str, Column], count: int) -> Array:
        """The design for other values of the covariates; NaN where one is missing or unseen."""
        frame = pd.DataFrame({n: self._like(n, columns[n]) for n in self.data}, range(count))
        return (self.stand_in or self).basis @ self._model.at(frame)

    def _like(self, name: str, values: Column) -> Column:
        seen = self.data[name].dtype
        if isinstance(seen, pd.CategoricalDtype):
            classes = values if isinstance(values, pd.Categorical) else factor(values)
            # An old saved fit may hold two spellings as two classes, so the exact one comes first.
            places = {class_key(level): code for code, level in enumerate(seen.categories)}
            exact = {str(level): code for code, level in enumerate(seen.categories)}
            codes = [exact.get(str(c), places.get(class_key(c), -1)) for c in classes.categories]
            return pd.Categorical.from_codes(np.array([*codes, -1])[classes.codes], dtype=seen)
        if isinstance(values, pd.Categorical):
            raise PpqlError(
                f"Covariate {name!r} was continuous in the fit, but has classes here. Read it with "
                "read_raster(path, categorical=False)."
            )
        return values


@one_blas_thread()
def build_design(
    parsed: Parsed,
    data: pd.DataFrame,
    marks: tuple[str, ...] = (),
    reach: Mapping[str, float] | None = None,
) -> Design:
    """Evaluate a formula on the cells, and refuse columns that say nothing new."""
    for name, kind in data.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype) and len(kind.categories) < 2:
            raise _constant(name)
    model, raw = learn(parsed, data)
    spec = model.spec
    names = tuple(spec.column_names)
    if not names:
        raise PpqlError('The formula has no terms. For a constant intensity, use "1".')
    if twins := [name for name in data if names.count(name) > 1]:
        raise name_taken(twins[0])
    for name, column in zip(names, raw, strict=True):
        if not np.isfinite(column).all():
            cells = share(int((~np.isfinite(column)).sum()), len(column), "cells")
            raise PpqlError(
                f"The term {name!r} is not finite in {cells}. Use a transform that is defined for "
                "all the covariate's values, as np.log1p is at zero."
            )
    basis, matrix = whitened(raw, names)
    terms = {str(term): tuple(indices) for term, indices in spec.term_indices.items() if indices}
    terms = {"Intercept" if name == "1" else name: indices for name, indices in terms.items()}
    design = Design(
        parsed.text,
        names,
        terms,
        basis,
        matrix,
        data,
        parsed.is_trusted,
        marks=marks,
        reach=reach or {},
    )
    vars(design).update(_model=model, parsed=parsed)
    return design


def whitened(raw: Array, names: Sequence[str]) -> tuple[Array, Array]:
    """The basis in which these columns are orthonormal; and they in it, written over ``raw``."""
    count = raw.shape[1]
    if count < len(names):
        raise PpqlError(
            f"There are {len(names)} coefficients but only {count} cells. Lower cell_size, or drop "
            "terms."
        )
    parts = blocks(count, len(raw))
    size, spread = np.sqrt(np.vecdot(raw, raw)), np.sqrt([count * row.var() for row in raw])
    triangle = np.empty((0, len(raw)))
    for part in parts:
        triangle = np.asarray(np.linalg.qr(np.hstack([triangle.T, raw[:, part]]).T, mode="r"))
    for j, name in enumerate(names):
        if abs(triangle[j, j]) > max(_COLLINEAR * spread[j], _CONSTANT * size[j]):
            continue
        if spread[j] <= _CONSTANT * size[j]:
            raise _constant(name)
        shared = np.abs(linalg.solve_triangular(triangle[:j, :j], triangle[:j, j])) * spread[:j]
        others = [*compress(names, shared > 1e-4 * spread[j])] or names[:j]
        raise PpqlError(
            f"The term {name!r} is collinear with {listing(others)}: their effects cannot be told "
            "apart. Drop one of them from the formula."
        )
    basis = np.sqrt(count) * linalg.solve_triangular(triangle, np.eye(len(names))).T
    for part in parts:
        raw[:, part] = basis @ raw[:, part]
    return basis, raw


def _constant(name: object) -> PpqlError:
    return PpqlError(
        f"The term {name!r} is constant over the window, so its effect cannot be told from the "
        "intercept. Drop it from the formula, or check that it is the right layer."
    )
