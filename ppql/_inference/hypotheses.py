"""Tests of a fit's terms, and the intervals that agree with them."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pandas.api.types import is_list_like
from scipy import special

from ppql._base.errors import PpqlError
from ppql._base.normal import deviate
from ppql._base.notes import listing
from ppql._base.parallel import one_blas_thread
from ppql._base.types import Array
from ppql._design.columns import Design
from ppql._fitting.estimate import ChiSquare, Estimate, chi_square
from ppql._fitting.steps import for_tests
from ppql._inference.smooth_test import ranked, statistic_of


class Hypotheses:
    """Wald's tests from the fit's covariance, but for the answers that the fit already holds."""

    def __init__(self, fitted: Estimate) -> None:
        self._fitted, self._answers = fitted, fitted.answers

    @cached_property
    def tested(self) -> Estimate:
        return for_tests(self._fitted)

    def of_terms(self, terms: str | Sequence[str]) -> ChiSquare:
        """The test that all the coefficients of some terms are zero."""
        return self.of_indices(indices_of(self._fitted.setting.design, terms))

    def of_indices(self, indices: list[int]) -> ChiSquare:
        """The test that the coefficients at these indices are zero."""
        design, question = self._fitted.setting.design, f"test {indices}"
        if set(indices) & set(design.penalised_columns):
            ranking = ranked(design.smooths.values(), indices)
            if question not in self._answers:
                with one_blas_thread():
                    self._answers[question] = [statistic_of(self.tested, ranking)]
            return ranking.tested(*self._answers[question])
        if question in self._answers:
            (statistic,) = self._answers[question]
            return ChiSquare(
                statistic, len(indices), float(special.chdtrc(len(indices), statistic))
            )
        return self.of_contrasts(np.eye(len(design.names))[indices])

    def of_contrasts(self, rows: Array, values: Array | float = 0.0) -> ChiSquare:
        """The test that ``rows`` @ β equals ``values``."""
        beta, covariance = self.tested.natural()
        return chi_square(rows @ beta - values, rows @ covariance @ rows.T)

    def ends(self, index: int, alpha: float) -> list[float]:
        """The values of one coefficient that its test just rejects."""
        if saved := self._answers.get(f"interval {index} {alpha}"):
            return saved
        beta, covariance = self._fitted.natural()
        arms = np.sqrt(abs(covariance[index, index])) * np.array([-1, 1])
        if saved := self._answers.get(f"interval {index} 0.05"):
            arms = (saved - beta[index]) / deviate(0.05)
        if self._fitted.link.is_multiplicative:
            arms = np.where(self._fitted.open_ends[index], arms * np.inf, arms)
        return list(beta[index] + deviate(alpha) * arms)


def spelt_as(known: Collection[str], terms: Any) -> list[str]:
    """One or more names, each as it is known if it differs only in backticks or spaces."""
    squeezed = {name.replace(" ", ""): name for name in known}
    names = [str(name) for name in (terms if is_list_like(terms) else [terms])]
    names = [name if name in known else name.strip("`") for name in names]
    return [name if name in known else squeezed.get(name.replace(" ", ""), name) for name in names]


def indices_of(design: Design, terms: Any) -> list[int]:
    """The coefficients of one or more terms, each of which may be a single coefficient's name."""
    known = {name: (index,) for index, name in enumerate(design.names)} | dict(design.terms)
    known |= {f"{term}[bends]": tuple(penalised) for term, penalised in design.smooths.items()}
    wanted = spelt_as(known, terms)
    if (unknown := [name for name in wanted if name not in known]) or not wanted:
        cause = f"The fit has no term {listing(unknown)}" if unknown else "No term was named"
        choices = listing(design.rows | dict(design.terms))
        raise PpqlError(f"{cause}. Give one or a list of {choices}.")
    return sorted({index for name in wanted for index in known[name]})
