"""A finished regression of marks, as plain data."""
# A cached property stands in for an attribute of the base, which is as immutable.
# mypy: disable-error-code="override"

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ppql._base.notes import Notes
from ppql._base.types import Array
from ppql._base.version import versions
from ppql._design.model_frame import ModelFrame
from ppql._design.scheme import SchemeData
from ppql._engine.cells import Link
from ppql._engine.penalty import Penalty
from ppql._fitting.clustering import Clustering
from ppql._fitting.mark_field import Binning
from ppql._fitting.mark_sample import Bounded, Sample
from ppql._fitting.regression import Alternatives, Coefficients, Further, Information, Regression

Pair = tuple[int, int]


class FieldsInCells(NamedTuple):
    """What maps need of the points' exact places, in a fit that lacks those.

    Each predictor's field has its ``values`` in the rows of all the plots' meshes, and is
    ``unseen`` elsewhere. The gaps are what the places add to the overall risk and its gradient.
    """

    values: Array
    unseen: Array
    level_gap: Array
    slope_gap: Array


@dataclass(frozen=True, eq=False)
class MarkEstimate(Regression):
    """A mark's regression. ``naive`` is the covariance that a GLM would claim.

    ``patterns`` has the evident correlation of each pair of classes, and ``priors`` the cautious
    one and the nugget for maps.
    """

    sample: Sample
    bounded: Bounded
    coefficients: Coefficients
    naive: Array
    information: Information
    penalty: Penalty
    df: Array
    dispersion: float
    method: str
    patterns: Mapping[Pair, Clustering]
    is_widened: bool
    priors: Mapping[Pair, Clustering]
    notes: Notes
    versions: tuple[tuple[str, str], ...] = field(default_factory=versions)
    answers: dict[str, list[float]] = field(default_factory=dict)
    alternatives: Alternatives | None = None
    fields_in_cells: FieldsInCells | None = None
    further: Further | None = None

    @property
    def points(self) -> int:
        return self.sample.size

    @cached_property
    def bins(self) -> Binning:
        return Binning(self.schemes, self.model.numbers)

    @cached_property
    def model(self) -> ModelFrame:
        return self.sample.model

    @cached_property
    def schemes(self) -> tuple[SchemeData, ...]:
        return self.sample.schemes

    @cached_property
    def link(self) -> Link:
        return self.sample.response.family

    @cached_property
    def open_ends(self) -> Array:
        return self.bounded.is_open

    @property
    def formula(self) -> str:
        return self.sample.formula

    @property
    def label(self) -> str:
        return self.sample.response.label

    @property
    def unit(self) -> float:
        return self.sample.response.unit

    @property
    def classes(self) -> tuple[Hashable, ...]:
        response = self.sample.response
        return response.classes if response.size > 1 or self.sample.request.is_contrast else ()

    @property
    def shown_classes(self) -> list[Any]:
        response = self.sample.response
        return [response.baseline, *response.classes] if response.size > 1 else []

    def mean_at(self, predictor: Array) -> Array:
        return self.sample.response.family.rate(predictor) * self.unit
