"""Tests of a fit's terms, and the intervals that agree with them."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from pandas.api.types import is_list_like
from scipy import special

from ppql._base.errors import PpqlError
from ppql._base.notes import listing
from ppql._base.parallel import one_blas_thread
from ppql._base.types import Array
from ppql._design.columns import Design
from ppql._fitting.estimate import ChiSquare, Estimate, chi_square
from ppql._inference.inversion import crossings
from ppql._inference.score_test import ScoreTest
from ppql._inference.smooth_test import Ranking, at_estimate, ranked

# What a hypothesis far from the data can raise. Rounding there can even make a variance negative.
_WILD = ArithmeticError, ValueError, PpqlError


class Hypotheses:
    """Score tests where the fit estimated a mixture, and Wald's otherwise.

    Answers are kept with the fit, so each is worked out once.
    """

    def __init__(self, fitted: Estimate) -> None:
        self._fitted = fitted
        self._values, self._covariance = fitted.natural()

    @cached_property
    def _score_test(self) -> ScoreTest:
        return ScoreTest(self._fitted)

    def of_terms(self, terms: str | Sequence[str]) -> ChiSquare:
        """The test that all the coefficients of some terms are zero."""
        return self.of_places(places_of(self._fitted.setting.design, terms))

    def of_places(self, places: list[int]) -> ChiSquare:
        """The test that the coefficients in these places are zero."""
        rows, design = np.eye(len(self._values))[places], self._fitted.setting.design
        if set(places) & set(design.bends):
            ranking = ranked(design, places)
            return ranking.tested(*self._kept(f"test {places}", lambda: [self._of_bends(ranking)]))
        if not self._fitted.has_score_tests:
            return self.of_contrasts(rows)
        (statistic,) = self._kept(f"test {places}", lambda: [self.of_contrasts(rows).statistic])
        return _tested(statistic, len(places))

    @one_blas_thread()
    def _of_bends(self, ranking: Ranking) -> float:
        contrasts = self._fitted.setting.design.basis.T[ranking.places]
        if self._fitted.has_score_tests and self._score_test.can_move(contrasts):
            with suppress(*_WILD), np.errstate(over="raise", invalid="raise"):
                return self._score_test(self._score_test.line(contrasts, ranking), 0.0)
        return at_estimate(self._fitted, ranking)

    @one_blas_thread()
    def of_contrasts(self, rows: Array, values: Array | float = 0.0) -> ChiSquare:
        """The test that ``rows`` @ β equals ``values``."""
        if not self._fitted.has_score_tests:
            return chi_square(rows @ self._values - values, rows @ self._covariance @ rows.T)
        return _tested(self._statistic(rows)(values), len(rows))

    def _statistic(self, rows: Array) -> Callable[[Array | float], float]:
        """The score test's χ², as a function of the values. Each call makes a near one quicker."""
        test, contrasts = self._score_test, rows @ self._fitted.setting.design.basis.T
        line = cache(partial(test.line, contrasts))

        def at(values: Array | float) -> float:
            if test.can_move(contrasts):
                # A hypothesis so wild that nothing can be computed under it is left to Wald's test.
                with suppress(*_WILD), np.errstate(over="raise", invalid="raise"):
                    return test(line(), values)
            return test.at_estimate(contrasts).chi_square(rows @ self._values - values)

        return at

    def ends(self, place: int, alpha: float) -> list[float]:
        """The values of one coefficient that its test just rejects."""
        value, error = self._values[place], np.sqrt(abs(self._covariance[place, place]))
        if not self._fitted.has_score_tests or place in self._fitted.setting.design.bends:
            margin = special.ndtri(1 - alpha / 2) * error
            return [value - margin, value + margin]
        row, at_zero = np.eye(len(self._values))[place], lambda: self.of_places([place])
        return self._kept(f"interval {place} {alpha}", lambda: self._invert(row, alpha, at_zero))

    def interval(self, row: Array, alpha: float) -> list[float]:
        """The same for any combination, ``row`` @ β."""
        if self._fitted.has_score_tests:
            return self._invert(row, alpha, lambda: self.of_contrasts(row[None]))
        margin = special.ndtri(1 - alpha / 2) * np.sqrt(abs(row @ self._covariance @ row))
        return [row @ self._values - margin, row @ self._values + margin]

    @one_blas_thread()
    def _invert(self, row: Array, alpha: float, of_zero: Callable[[], ChiSquare]) -> list[float]:
        row, value = row[None], float(row @ self._values)
        test, contrast = self._score_test, row @ self._fitted.setting.design.basis.T
        margin = test.at_estimate(contrast).margin(alpha)
        if not test.can_move(contrast):
            return [value - margin, value + margin]
        inward = -1 if value > 0 else 1

        def z(side: int) -> Callable[[float], float]:
            statistic = self._statistic(row)
            return lambda distance: np.sqrt(statistic(value + side * inward * distance))

        at_zero = abs(value), np.sqrt(of_zero().statistic)
        near, far = crossings(z, special.ndtri(1 - alpha / 2), margin, at_zero)
        return sorted([value + inward * near, value - inward * far])

    def _kept(self, question: str, answer: Callable[[], list[float]]) -> list[float]:
        if question not in self._fitted.answers:
            self._fitted.answers[question] = [float(value) for value in answer()]
        return self._fitted.answers[question]


def spelt_as(known: Collection[str], terms: Any) -> list[str]:
    """One or more names, each as it is known if it differs only in backticks or spaces."""
    squeezed = {name.replace(" ", ""): name for name in known}
    names = [str(name) for name in (terms if is_list_like(terms) else [terms])]
    names = [name if name in known else name.strip("`") for name in names]
    return [name if name in known else squeezed.get(name.replace(" ", ""), name) for name in names]


def places_of(design: Design, terms: Any) -> list[int]:
    """The coefficients of one or more terms, each of which may be a single coefficient's name."""
    known = {name: (place,) for place, name in enumerate(design.names)} | dict(design.terms)
    known |= {f"{term}[bends]": tuple(bends) for term, bends in design.smooths.items()}
    wanted = spelt_as(known, terms)
    if not wanted or not set(wanted) <= set(known):
        raise PpqlError(
            f"The fit has no term {listing(n for n in wanted if n not in known)}. Give one or "
            f"a list of {listing(design.rows | dict(design.terms))}."
        )
    return sorted({place for name in wanted for place in known[name]})


def _tested(statistic: float, df: int) -> ChiSquare:
    return ChiSquare(statistic, df, float(special.chdtrc(df, statistic)))
