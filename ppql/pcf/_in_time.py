"""Clustering in space and time: patches that last, patches that fade, and good and bad periods.

The lasting part is the field's mean over the periods that were watched, so it is just what their
pooled points show. The fading part is what departs from that mean. Each fading mixture, and each
part of the level that the whole window shares, has the correlation ρ^lag in time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ppql._base.types import Array
from ppql.pcf._families import Poisson
from ppql.pcf._mixture import Component, Mixture

# The variance of lasting patches, where there are none.
NEGLIGIBLE = 1e-9


class Course(NamedTuple):
    """The periods' ``numbers``, and their ``shares`` of the points.

    ``fading`` has pairs of ρ and a mixture, and ``levels`` pairs of ρ and a variance. For counts a
    period's level ``multiplies`` the patches; for marks it adds to them.
    """

    numbers: tuple[int, ...]
    shares: tuple[float, ...]
    fading: tuple[tuple[float, Mixture], ...] = ()
    levels: tuple[tuple[float, float], ...] = ()
    multiplies: bool = True

    @property
    def level_variance(self) -> float:
        return sum(variance for _, variance in self.levels)

    @property
    def spread(self) -> float:
        """The variance of the periods' levels about their own mean."""
        return float(self.centred(self.between(self.levels)).diagonal() @ self.shares)

    def with_period(self, number: int) -> tuple["Course", int]:
        """With a period that may not have been watched, and its place."""
        if number in self.numbers:
            return self, self.numbers.index(number)
        more = self._replace(numbers=(*self.numbers, number), shares=(*self.shares, 0.0))
        return more, len(self.numbers)

    def between(self, parts: Sequence[tuple[float, float]]) -> Array:
        """The covariance between the periods of a sum of parts, each with its ρ and variance."""
        numbers = np.array(self.numbers)
        lags, place = np.unique(np.abs(numbers[:, None] - numbers), return_inverse=True)
        by_lag = sum((variance * rho**lags for rho, variance in parts), np.zeros(len(lags)))
        return by_lag[place].reshape(len(numbers), -1)

    def centred(self, covariance: Array) -> Array:
        """That of the departures from the mean over the periods."""
        with_mean = covariance @ self.shares
        return covariance - with_mean - with_mean[:, None] + with_mean @ self.shares


@dataclass(frozen=True)
class MixtureInTime(Mixture):
    """As a `Mixture`, it is the lasting part."""

    course: Course = field(kw_only=True)

    @classmethod
    def of(cls, lasting: Mixture | Poisson, course: Course, scale: float = 1.0) -> "MixtureInTime":
        """``scale`` is that of the window, for a lasting part that is none."""
        if not isinstance(lasting, Mixture):
            lasting = Mixture(NEGLIGIBLE, scale)
        fields = (getattr(lasting, name) for name in Mixture.__dataclass_fields__)
        return cls(*fields, course=course)  # type: ignore[misc]

    @property
    def lasting(self) -> Mixture:
        return Mixture(*(getattr(self, name) for name in Mixture.__dataclass_fields__))

    def terms(self, course: Course | None = None) -> list[tuple[Array, Mixture]]:
        """The patches' covariance, as products of a matrix between periods and one in space."""
        course = course or self.course
        product = course.multiplies * course.between(course.levels)
        terms = [(1 + course.centred(product), self.lasting)]
        for rho, mixture in course.fading:
            terms.append((course.centred(course.between([(rho, 1)]) * (1 + product)), mixture))
        return terms

    def within(self, number: int) -> tuple[Mixture, float]:
        """The patches of one period, and the variance of its level."""
        course, place = self.course.with_period(number)
        terms = self.terms(course)
        parts = [(matrix[place, place], mixture) for matrix, mixture in terms]
        return summed(parts), course.level_variance

    def __str__(self) -> str:
        fading = sum(mixture.variance for _, mixture in self.course.fading)
        lasting = self.variance if self.variance > NEGLIGIBLE else 0
        return (
            f"Mixture in time(lasting={lasting:.3g}, fading={fading:.3g}, "
            f"levels={self.course.level_variance:.3g})"
        )


def summed(parts: Sequence[tuple[float, Mixture]]) -> Mixture:
    """The sum of some multiples of mixtures."""
    variances: dict[Component, float] = {}
    for factor, mixture in parts:
        for part in mixture.components:
            shape = part._replace(variance=1.0, scale=float(f"{part.scale:.10g}"))
            variances[shape] = variances.get(shape, 0) + max(factor * part.variance, 1e-12)
    return Mixture.from_components(s._replace(variance=v) for s, v in variances.items())
