"""A finished fit to surveys, alone or with patterns, as plain data."""

# A cached property stands in for an attribute of the base, which is as immutable.
# mypy: disable-error-code="override"
from dataclasses import dataclass, field
from functools import cached_property
from typing import NoReturn

import numpy as np

from ppql._base.notes import PpqlError
from ppql._base.types import Array
from ppql._design.model_frame import ModelFrame
from ppql._design.units import Units
from ppql._engine.cells import Cells, Link
from ppql._engine.sums import (
    Linear,
    SummedWeights,
    Sums,
    Tallies,
    chance_of_presence,
    relative,
    within_class,
)
from ppql._fitting.estimate import Estimate
from ppql._fitting.pcf_sums import OfSums, blobs_of, finest_scale
from ppql._fitting.regression import Further, Information


def sums_of(model: ModelFrame, units: Units) -> Sums:
    """The further columns are scaled to be about as large as the design's."""
    ground = Cells(np.zeros(len(model.exposure)), model.exposure, model.design.matrix, Link())
    tallies, further = Tallies(units.values, units.low, units.high), units.further
    return Sums(
        tallies, units.exposure, ground, further / sizes_of(units)[:, None], units.dispersion
    )


def sizes_of(units: Units) -> Array:
    return np.abs(units.further).max(axis=1, initial=0).clip(1e-300)


@dataclass(frozen=True, eq=False)
class SurveyEstimate(Estimate):
    """Its coefficients and maps are the habitat's, at the first source's level and mean effort.

    ``further`` has the other sources' levels and the effort's slopes. Its schemes hold no points.
    """

    units: Units = field(kw_only=True)
    further: Further = field(kw_only=True)
    information: Information = field(kw_only=True)

    @cached_property
    def sums(self) -> Sums:
        return sums_of(self.model, self.units)

    @cached_property
    def cells(self) -> Cells:
        return self.sums.ground

    @property
    def beta(self) -> Array:
        """All the coefficients, as the sums take them."""
        return np.append(self.coefficients.values, self.further.values * sizes_of(self.units))

    def felt(self, pcf: object) -> OfSums:
        shares = self.sums.expected(self.beta)[1]
        return OfSums(self.model, self.units, blobs_of(self.model, shares), pcf)

    @cached_property
    def excess(self) -> Array:
        """The variance that the mixture gives each unit's mean."""
        return self.felt(self.clustering.pcf).excess

    @cached_property
    def finest(self) -> float:
        """The least scale of clustering that the units show."""
        return finest_scale(self.model, self.units, blobs_of(self.model, self.linear.shares))

    @cached_property
    def linear(self) -> Linear:
        return self.sums.at(self.beta, self.excess)

    @cached_property
    def influence(self) -> Array:
        """H, by which all the coefficients follow the units."""
        covariance = self.felt(self.clustering.pcf).covariance if self.method == "ql" else None
        weights = SummedWeights(self.sums, self.excess, covariance)(self.cells, self.beta, 5e-3)
        ridge = np.pad(self.penalty.matrix, (0, len(self.further.names)))
        return np.linalg.pinv(weights.sensitivity + ridge) @ weights.weights

    @cached_property
    def seen_and_expected(self) -> Array:
        """For each unit: counts, with a hidden one at its expectation; or presences."""
        tallies, mean = self.sums.tallies, self.linear.expected
        seen, is_hidden = tallies.values.copy(), tallies.is_hidden & ~tallies.is_yes_or_no
        if is_hidden.any():
            parts = tallies.take(is_hidden), mean[is_hidden], self.excess[is_hidden]
            seen[is_hidden] = within_class(*parts)[1]
        chance = chance_of_presence(mean, relative(tallies, self.excess), tallies.is_yes_or_no)
        return np.array([seen, np.where(tallies.is_yes_or_no, chance, mean)])

    @cached_property
    def in_rows(self) -> Array:
        return self.seen_and_expected @ self.linear.shares

    @property
    def points(self) -> int:
        return round(self.seen_and_expected[0].sum())

    @property
    def locations(self) -> float:
        """The units that tell of a slope, of which a pattern has its points."""
        is_record = self.units.is_record
        return float((~is_record).sum() + self.units.values[is_record].sum())

    @property
    def usual_area(self) -> float | None:
        units = self.units
        is_in = (units.source == units.reference) & np.isinf(units.high)
        return float(np.median(units.area[is_in])) if is_in.any() else None

    @property
    def is_of_logs(self) -> bool:
        return bool(self.sums.tallies.is_yes_or_no.all())

    @property
    def has_areas(self) -> bool:
        return self.units.sources[self.units.reference].has_area

    @property
    def empty(self) -> list:
        return []

    @property
    def plot_points(self) -> NoReturn:
        self.require_points("do that for")

    def require_points(self, verb: str) -> NoReturn:
        raise PpqlError(
            f"ppql cannot {verb} a fit to a Survey, or with effort=, which knows only sums of the "
            "points. Fit a PointPattern by itself for that."
        )
