"""What every fit is, whatever was observed: coefficients, their covariance, and their tests.

An observation is a row of the model frame: a piece of ground with its count, or a point with its
mark. Its mean follows a predictor through a link, and its covariance is noise plus a field.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from math import comb
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import linalg, special

from ppql._base.checks import deviate
from ppql._base.notes import Notes
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.blur import searched
from ppql._design.model_frame import ModelFrame
from ppql._design.scheme import SchemeData
from ppql._engine.cells import Link
from ppql._engine.penalty import Penalty
from ppql._fitting.allowance import for_observed
from ppql._fitting.hypotheses import (
    ChiSquare,
    chi_square,
    constraints,
    has_equations,
    in_turn,
    indices_of,
    ranked,
    spelt_as,
    updated_statistics,
)


class Coefficients(NamedTuple):
    """Estimates and their covariance."""

    values: Array
    covariance: Array

    @property
    def errors(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    def mapped(self, rows: Array) -> "Coefficients":
        """Those of ``rows`` @ β."""
        return Coefficients(rows @ self.values, rows @ self.covariance @ rows.T)


class Information(NamedTuple):
    """Of the estimating function at the estimate, without any penalty.

    ``noise`` is its covariance. ``observed`` is its expected and its observed Jacobian, where the
    errors allow for the gap between those.
    """

    sensitivity: Array
    noise: Array
    observed: tuple[Array, Array] | None = None


class Alternatives(NamedTuple):
    """The coefficients under the other blurs that the data allow, to first order.

    ``covariance`` is the fit's own, with its blur held. Each alternative has a row in the arrays:
    its ``gap`` of deviance above the fit, and its ``values``, whose covariance is that one plus
    the outer square of ``added``, less that of ``removed``. ``blurs`` has each covariate's lower
    and upper length, and the deviance that a test of it pays for the search.
    """

    covariance: Array
    gap: Array
    values: Array
    added: Array
    removed: Array
    blurs: Mapping[str, tuple[float, float, float]]


class Unselected(NamedTuple):
    """The fit that a selection began with, in the basis of the fit that it chose.

    A kept term takes up the effects of the dropped ones that it correlates with, so each interval
    also holds this fit's, and each test is the weaker of the two. ``freed`` has the kept smooths
    free of their penalty. ``terms`` is the number chosen from, and ``joint`` the test of them all.
    """

    coefficients: Coefficients
    freed: Coefficients
    terms: int
    joint: ChiSquare


class Further(NamedTuple):
    """Coefficients that maps hold even, such as those of effort, in their own units.

    ``naive`` are their errors without clustering. ``covariance`` has a column for each of the
    formula's coefficients, and then for each of these; without it, they are taken as independent.
    """

    names: tuple[str, ...]
    values: Array
    errors: Array
    naive: Array
    covariance: Array | None = None


class Regression:
    """The base of `Estimate`, for points, and `MarkEstimate`. Tables and curves need no more.

    ``coefficients`` are in the design's orthonormal basis, and run through the predictors in turn:
    one for each class but the reference, or just one. ``df`` has the effective degrees of freedom
    of each, and ``open_ends`` whether an empty class leaves its lower end open, and its upper.
    ``answers`` keeps results that are costly, or that need the points' exact places.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    model: ModelFrame
    schemes: tuple[SchemeData, ...]
    link: Link
    method: str
    coefficients: Coefficients
    penalty: Penalty
    df: Array
    open_ends: Array
    information: Information
    answers: dict[str, list[float]]
    notes: Notes
    alternatives: Alternatives | None
    versions: tuple[tuple[str, str], ...]
    unselected: Unselected | None = None
    further: Further | None = None

    @property
    def formula(self) -> str:
        return self.model.design.formula

    @property
    def label(self) -> str | None:
        """The name of the response, unless that is the number of points."""
        return None

    @property
    def classes(self) -> tuple[Hashable, ...]:
        """The class of each predictor, where tables name them."""
        return ()

    @property
    def shown_classes(self) -> list[Any]:
        """Where there are several predictors, the classes that curves and maps are of."""
        return []

    @property
    def unit(self) -> float:
        """What one of the response, as it is fitted, is in the user's own unit."""
        return 1.0

    @property
    def occupied_area(self) -> Array | None:
        """Each row's weight in typical values, if the rows of empty classes are to be left out."""
        return None

    def mean_at(self, predictor: Array) -> Array:
        """From the scale of the link to that of the response, at the typical exposure."""
        raise NotImplementedError

    def is_unbounded(self, design: Array) -> Array:
        """At which of these rows an empty class takes the mean's interval down to zero."""
        return np.zeros(design.shape[1], bool)

    @property
    def by_predictor(self) -> Array:
        return self.coefficients.values.reshape(-1, len(self.model.design.names))

    @property
    def tested(self) -> Coefficients:
        """The coefficients, with the covariance that their tests use."""
        return self.coefficients

    def natural(self, coefficients: Coefficients | None = None) -> Coefficients:
        """Coefficients of the formula's own columns, in the response's own unit."""
        return (coefficients or self.coefficients).mapped(self.penalty.rows * self.unit)

    @cached_property
    def smooths(self) -> list[list[int]]:
        """The indices of the bends of each predictor's smooths."""
        return self.model.design.bends_of(len(self.by_predictor))

    def test(self, terms: str | Sequence[str], only: int | None = None) -> ChiSquare:
        """That some terms have no effect on any predictor, or on ``only`` one."""
        (count, width), design = self.by_predictor.shape, self.model.design
        further, asked = self.further.names if self.further else (), spelt_as((), terms)
        if has_equations(design, asked):
            return self._test_linear(*constraints(asked, self.labels))
        if {*asked} & {*further}:
            rows = [self.labels.index(name) for name in asked if name in further]
            rest = [name for name in asked if name not in further]
            rows += indices_of(design, rest) if rest else []
            return self._test_linear(np.eye(len(self.labels))[rows], np.zeros(len(rows)))
        columns = indices_of(design, terms)
        predictors = range(count) if only is None else [only]
        return self.test_of([n * width + column for n in predictors for column in columns])

    @property
    def labels(self) -> list[str]:
        """The names of one predictor's coefficients, and of any further ones."""
        return [*self.model.design.names, *(self.further.names if self.further else ())]

    @property
    def whole(self) -> Coefficients:
        """The formula's own coefficients, and then any further ones."""
        (values, covariance), further = self.natural(), self.further
        if not further:
            return Coefficients(values, covariance)
        covariance = linalg.block_diag(covariance, np.diag(further.errors**2))
        if further.covariance is not None:
            covariance[len(values) :], covariance[:, len(values) :] = (
                further.covariance,
                further.covariance.T,
            )
        return Coefficients(np.append(values, further.values), covariance)

    def _test_linear(self, rows: Array, values: Array) -> ChiSquare:
        """That it holds for every predictor."""
        count, width = self.by_predictor.shape
        if rows[:, width:].any():
            estimates, covariance = self.whole.mapped(rows)
            return chi_square(estimates - values, covariance)
        test = self.test_contrasts(np.kron(np.eye(count), rows[:, :width]), np.tile(values, count))
        return test._replace(p_value=min(test.p_value * self.selection_factor(), 1.0))

    @property
    def terms(self) -> list[str]:
        """All but the intercept."""
        return [term for term in self.model.design.terms if term != "Intercept"]

    def joint_test(self) -> ChiSquare:
        """That no term has an effect, not even one that a selection dropped."""
        if self.unselected:
            return self.unselected.joint
        return self.test(self.terms) if self.terms else ChiSquare(np.nan, 0, np.nan)

    def selection_factor(self, together: int = 1) -> float:
        """What a p-value is multiplied by, and the α of an interval divided by.

        It is the number of terms over the number kept (Benjamini and Yekutieli 2005); or for a test
        of several ``together``, the same ratio for sets of so many.
        """
        if not self.unselected:
            return 1.0
        kept = len(self.terms)
        together = min(max(together, 1), kept)
        return comb(self.unselected.terms, together) / comb(kept, together)

    def test_of(self, indices: list[int]) -> ChiSquare:
        """That the coefficients at these indices are zero."""
        if (design := self.model.design).absorbed and self.further and len(self.df) - 1 in indices:
            # Very many classes' levels are all but independent of each other, and of the slopes.
            rest = [index for index in indices if index < design.width]
            statistic, df, _ = self.test_of(rest) if rest else (0.0, 0, 1.0)
            statistic += float(np.sum((self.further.values / self.further.errors) ** 2))
            df += len(self.further.names) - 1
            return ChiSquare(statistic, df, float(special.chdtrc(df, statistic)))
        is_plain = not any(index in bends for bends in self.smooths for index in indices)
        if is_plain and f"test {indices}" not in self.answers:
            test = self.test_contrasts(np.eye(len(self.df))[indices])
        else:
            test = self._test_of_smooths(indices)
        columns = self.model.design.terms
        together = sum(not set(indices).isdisjoint(columns[term]) for term in self.terms)
        p_value = np.minimum(test.p_value * self.selection_factor(together), 1)
        return test._replace(p_value=float(p_value))

    @one_blas_thread()
    def _test_of_smooths(self, indices: list[int]) -> ChiSquare:
        question, ranking = f"test {indices}", ranked(self.smooths, indices)
        rows = self.penalty.rows[ranking.indices]

        def statistic(fit: Coefficients) -> float:
            covariance = rows @ fit.covariance @ rows.T
            if not np.isfinite(covariance).all() or not np.diag(covariance).all():
                return np.nan
            squares = (in_turn(covariance) @ rows @ fit.values) ** 2
            return float(np.maximum(ranking.shares @ squares - self._price(indices), 0))

        if question not in self.answers:
            self.answers[question] = [statistic(self.freed(indices))]
        (least,) = self.answers[question]
        if self.unselected:
            least = float(np.minimum(least, statistic(self.unselected.freed)))
        return ranking.tested(least)

    def test_contrasts(self, rows: Array, values: Array | float = 0.0) -> ChiSquare:
        """That ``rows`` @ β equals ``values``, under whichever blur makes that likeliest."""
        rows = rows @ self.penalty.rows * self.unit
        if len(rows) == 1:
            statistic = float(self._deviates(rows, values)[0] ** 2)
            return ChiSquare(statistic, 1, float(special.chdtrc(1, statistic)))
        (beta, covariance), others = self.tested, self.alternatives
        covariance = rows @ (others.covariance if others else covariance) @ rows.T
        least = chi_square(rows @ beta - values, covariance).statistic
        if others:
            is_near = others.gap < least
            shifted, added, removed = (vectors[is_near] @ rows.T for vectors in others[2:5])
            statistics = updated_statistics(shifted - values, covariance, added, removed)
            least = float(np.fmin.reduce(others.gap[is_near] + statistics, initial=least))
        if self.unselected:
            full = self.unselected.coefficients.mapped(rows)
            least = min(least, chi_square(full.values - values, full.covariance).statistic)
        return ChiSquare(least, len(rows), float(special.chdtrc(len(rows), least)))

    def _price(self, indices: list[int]) -> float:
        """What the test of these coefficients pays for the blurs of those covariates."""
        if not self.alternatives:
            return 0.0
        groups, blurs = searched(self.model.design), self.alternatives.blurs
        tested = (group[0] for group, columns in groups.items() if set(columns) <= set(indices))
        return sum(blurs[name][2] for name in tested if name in blurs)

    def _profiled(self, rows: Array, fit: Coefficients) -> tuple[Array, Array, Array]:
        """For the ``fit`` and then each alternative: its gap, ``rows`` @ β, and their errors."""
        others = self.alternatives
        covariance = others.covariance if others else fit.covariance
        gaps, values = np.zeros((1, 1)), (rows @ fit.values)[None]
        variances = np.vecdot(rows @ covariance, rows)[None]
        if others:
            gaps, values = (
                np.append(0, others.gap)[:, None],
                np.vstack([values, others.values @ rows.T]),
            )
            changes = (others.added @ rows.T) ** 2 - (others.removed @ rows.T) ** 2
            variances = np.vstack([variances, variances + changes])
        if self.unselected:
            beta, covariance = self.unselected.coefficients
            gaps, values = np.vstack([gaps, 0]), np.vstack([values, rows @ beta])
            variances = np.vstack([variances, np.vecdot(rows @ covariance, rows)])
        return gaps, values, np.sqrt(np.abs(variances))

    def _deviates(self, rows: Array, null: Array | float = 0.0) -> Array:
        """The signed root of each row's least deviance. Another sign is as good as the null."""
        gaps, values, errors = self._profiled(rows, self.tested)
        z = (values - null) / np.where(errors > 0, errors, np.nan)
        return np.sign(z[0]) * np.sqrt((gaps + np.maximum(z * np.sign(z[0]), 0) ** 2).min(axis=0))

    def freed(self, indices: list[int]) -> Coefficients:
        """The coefficients, to first order, with these set free of their penalty."""
        beta, (sensitivity, noise, observed) = self.coefficients.values, self.information
        freed = self.penalty.without(indices)
        bread = freed.inverse(sensitivity)
        error = bread @ noise @ bread.T + freed.bias(bread)
        if observed and np.isfinite(error).all():
            error = for_observed(error, *(jacobian + freed.matrix for jacobian in observed))
        # The estimate solves its penalised equation, so this is the score without that penalty.
        score = (self.penalty.matrix - freed.matrix) @ beta
        return Coefficients(beta + bread @ score, error)

    def deviates(self, is_tested: Array) -> Array:
        """Each coefficient's z, or NaN."""
        return np.where(is_tested, self._deviates(self.penalty.rows * self.unit), np.nan)

    def margins(self, rows: Array, alpha: float, fit: Coefficients) -> Array:
        """The lower and upper ends for ``rows`` @ β, over all blurs, less its estimate."""
        gaps, values, errors = self._profiled(rows, fit)
        room, shifts = deviate(alpha / self.selection_factor()) ** 2 - gaps, values - values[0]
        arms = np.where(room >= 0, errors * np.sqrt(np.abs(room)), -np.inf)
        return np.array([(shifts - arms).min(axis=0), (shifts + arms).max(axis=0)])

    def intervals(self, alpha: float) -> Array:
        """For each coefficient, the two values that its test just rejects."""
        ends = self.margins(self.penalty.rows * self.unit, alpha, self.coefficients)
        ends = (self.natural().values + ends).T
        return np.where(self.open_ends & self.link.has_open_ends, [-np.inf, np.inf], ends)

    def df_of(self, term: str) -> float:
        by_predictor = self.df.reshape(self.by_predictor.shape)
        return float(by_predictor[:, list(self.model.design.terms[term])].sum())

    def used_indices(self, term: str) -> list[int]:
        """A term's columns. Of a smooth's, the broadest, as many as it effectively uses."""
        df = np.nan_to_num(self.df_of(term) / len(self.by_predictor), nan=1)
        return list(self.model.design.terms[term][: round(df)])

    def knowing(self, properties: Mapping[str, Any]) -> Self:
        """Itself, spared working out these cached properties again."""
        vars(self).update({**properties, **vars(self)})
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}
