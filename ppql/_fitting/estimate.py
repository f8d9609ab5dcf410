"""A finished fit as plain data, and the arrays that follow from it."""
# A cached property stands in for an attribute of the base, which is as immutable.
# mypy: disable-error-code="override"

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ppql._base.blocks import products
from ppql._base.notes import Notes, PpqlError
from ppql._base.types import Array
from ppql._base.version import versions
from ppql._design.mesh import PlotPoints
from ppql._design.model_frame import ModelFrame
from ppql._design.scheme import SchemeData
from ppql._engine.cells import LINKS, Cells, Link
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.penalty import Penalty
from ppql._engine.scoring import Equation, sandwich
from ppql._fitting.allowance import Allowance
from ppql._fitting.clustering import Clustering, FirstFit, count_covariance
from ppql._fitting.empty_classes import EmptyClass, empty_classes, with_half_points
from ppql._fitting.hypotheses import ChiSquare
from ppql._fitting.recipes import Options, Recipe, linearised
from ppql._fitting.regression import Alternatives, Coefficients, Information, Regression, Unselected
from ppql.pcf._choice import KnownPcf

CRITERIA = "bic", "aic"
# The tolerance of the solves behind the test of a smooth.
_FOR_TESTS = 1e-4


class Smoothing(NamedTuple):
    """For each of the formula's columns: its penalty, prior variance and degrees of freedom."""

    ridge: Array
    variance: Array
    df: Array


class LassoPath(NamedTuple):
    """A row for each penalty, falling. ``sizes`` and ``kept`` have a column for each term."""

    terms: tuple[str, ...]
    penalty: Array
    sizes: Array
    kept: Array
    df: Array
    criterion: Array

    @property
    def chosen(self) -> int:
        """The first row of the best model."""
        return int(self.criterion.argmin())


class Selection(NamedTuple):
    """A choice among the terms of ``formula``: backward at level ``alpha``, or by the lasso."""

    formula: str
    alpha: float | None
    criterion: str | None = None
    keep: tuple[str, ...] = ()
    path: LassoPath | None = None


@dataclass(frozen=True, eq=False)
class Estimate(Regression):
    """A fitted intensity. ``poisson`` is the CL fit with the errors that ignore clustering.

    ``plot`` is the one that maps and simulations are of, where there are several.
    Where there is an ``allowance``, the covariance of ``coefficients`` includes it.
    """

    model: ModelFrame
    schemes: tuple[SchemeData, ...]
    options: Options
    recipe: Recipe
    clustering: Clustering
    coefficients: Coefficients
    poisson: Coefficients
    agreement: ChiSquare | None
    cic: float
    notes: Notes
    steps: tuple[tuple[str, float, int, float], ...] = ()
    plot: int | None = None
    versions: tuple[tuple[str, str], ...] = field(default_factory=versions)
    fell_back: bool = False
    answers: dict[str, list[float]] = field(default_factory=dict)
    smoothing: Smoothing | None = None
    selections: tuple[Selection, ...] = ()
    allowance: Allowance | None = None
    alternatives: Alternatives | None = None
    unselected: Unselected | None = None

    @property
    def converged(self) -> bool:
        """A fit that finds no root stops, so only the loader can say otherwise."""
        return True

    @property
    def further_maps(self) -> dict[str, Array]:
        """Any values over the used cells that a prediction there gives beside its own."""
        return {}

    @cached_property
    def penalty(self) -> Penalty:
        """That on the bends of smooths, which is zero without any."""
        rows = self.model.design.basis.T
        return Penalty(rows, *self.smoothing[:2]) if self.smoothing else Penalty.none(rows)

    @cached_property
    def df(self) -> Array:
        """Each coefficient's effective degrees of freedom: one, but for the bends of smooths."""
        return self.smoothing.df if self.smoothing else np.ones(len(self.coefficients.values))

    @property
    def lasso(self) -> Selection | None:
        """The last selection by the lasso, if any."""
        return next((rule for rule in self.selections[::-1] if rule.path), None)

    @property
    def locations(self) -> float:
        """The number of distinct locations among the points that were used."""
        return sum((plot.amounts / plot.multiplicity).sum() for plot in self.plot_points)

    @property
    def points(self) -> int:
        """The number that were used."""
        return sum(len(points.xy) for points in self.plot_points)

    @property
    def weights(self) -> str | None:
        """The mark that each point counts for."""
        return self.schemes[0].pattern.weights

    @cached_property
    def mean_weight(self) -> float:
        """What one of the counts, or of μ, stands for."""
        return self.model.mean_weight(self.schemes)

    @property
    def in_rows(self) -> Array:
        """What was seen in each of the used rows, and what the terms expect there."""
        return np.array([self.cells.counts, self.mean])

    @property
    def usual_area(self) -> float | None:
        """That of which presence was recorded, if it was."""
        return None

    @property
    def is_of_logs(self) -> bool:
        """Whether the mixture is the covariance of the log intensity, which presences show."""
        return False

    @property
    def has_areas(self) -> bool:
        """Whether the intensity is per unit area, and not per site."""
        return True

    def require_points(self, verb: str) -> None:
        """Stop, if only sums of them are known."""

    def require_simulable(self, verb: str) -> None:
        self.require_points(verb)
        self.model.require_timeless(f"{verb} a fit")
        if self.weights:
            raise PpqlError(
                f"ppql cannot {verb} a fit with weights, which has no model of the points "
                f"themselves. Fit them without weights, and {self.weights!r} by fit_marks."
            )

    @cached_property
    def method(self) -> str:
        """The method that gave the estimates."""
        return "wcl" if self.fell_back and self.options.method == "ql" else self.options.method

    @property
    def asked(self) -> Options:
        """The options for a fit of other terms or cells, where QL may have a root after all."""
        return replace(self.options, method="ql") if self.fell_back else self.options

    @cached_property
    def link(self) -> Link:
        return LINKS[self.options.link]

    @property
    def the_plot(self) -> int:
        if self.plot is None and len(self.schemes) > 1:
            raise PpqlError(
                f"This fit has {len(self.schemes)} plots. Choose one first, as in fit.for_plot(0)."
            )
        return self.plot or 0

    @cached_property
    def plot_points(self) -> list[PlotPoints]:
        return self.model.plot_points(self.schemes)

    @cached_property
    def cells(self) -> Cells:
        counts = np.concatenate([points.counts for points in self.plot_points])
        return Cells(
            counts, self.model.exposure / self.mean_weight, self.model.design.matrix, self.link
        )

    @property
    def mean(self) -> Array:
        return self.cells.mean(self.coefficients.values).value

    @cached_property
    def covariance(self) -> CountCovariance:
        pcf, dispersion = self.clustering[:2]
        return count_covariance(self.model.regions, pcf, self.options.cell_pcf, dispersion)

    @property
    def cautious_pcf(self) -> KnownPcf:
        """The clustering that the errors are worked out under."""
        return self.allowance.pcf if self.allowance else self.clustering.pcf

    @cached_property
    def cautious_covariance(self) -> CountCovariance:
        if not self.allowance:
            return self.covariance
        given = self.options.cell_pcf, self.clustering.dispersion
        return count_covariance(self.model.regions, self.allowance.pcf, *given)

    @property
    def plain(self) -> Coefficients:
        """The estimates with the sandwich that takes the clustering as known."""
        values, covariance = self.coefficients
        return Coefficients(values, self.allowance.plain if self.allowance else covariance)

    @cached_property
    def empty(self) -> list[EmptyClass]:
        return empty_classes(self.model.design, self.cells.counts)

    @cached_property
    def open_ends(self) -> Array:
        """For each coefficient, whether an empty class leaves its lower end open, and its upper."""
        basis = self.model.design.basis
        is_open = np.zeros((len(basis), 2), bool)
        if not self.empty:
            return is_open
        directions = [empty.direction for empty in self.empty]
        if not self.smoothing:
            # A slope that belongs to an empty class alone could be anything.
            matrix, is_occupied = self.model.design.matrix, self._is_occupied
            gram = products(matrix, is_occupied / (is_occupied.sum() * len(matrix)), matrix)
            slopes = linalg.null_space(np.vstack([gram, directions]), 1e-9).T
            directions += [*slopes, *-slopes]
        moved = directions @ basis * np.linalg.norm(np.linalg.inv(basis), axis=1)
        return np.column_stack([moved.max(axis=0) > 1e-6, moved.min(axis=0) < -1e-6])

    @property
    def occupied_area(self) -> Array | None:
        return self.model.area * self._is_occupied if self.empty else None

    @property
    def _is_occupied(self) -> Array:
        return ~np.any([empty.cells for empty in self.empty], axis=0)

    @property
    def solved_counts(self) -> Array:
        """The counts in the estimating equation."""
        return with_half_points(self.cells.counts, self.model, self.empty, self.options.link)

    def as_poisson_fit(self) -> FirstFit:
        """μ and D at the estimate, with the H that the Poisson score has, which needs no solve."""
        beta = self.coefficients.values
        scores = self.cells.design * self.cells.mean(beta).slope
        return linearised(self.cells, beta, scores, self.penalty)

    def weight_function(self) -> Any:
        first_mean = self.cells.mean(self.poisson.values).value
        options = replace(self.options, method=self.method)
        return self.recipe.weights(options, self.covariance, first_mean, self.model.area)

    def equation(self, tolerance: float = 1e-8) -> Equation:
        """F and its derivatives at the estimate, in the design's basis and without any penalty."""
        cells = replace(self.cells, counts=self.solved_counts)
        return self.weight_function()(cells, self.coefficients.values, tolerance)

    @cached_property
    def information(self) -> Information:
        mean, equation = self.cells.mean(self.coefficients.values), self.equation(_FOR_TESTS)
        return Information(
            self.cells.sensitivity(equation.weights, mean),
            sandwich(equation.weights, mean.value, self.cautious_covariance),
            (equation.sensitivity, equation.curvature) if self.allowance else None,
        )

    def mean_at(self, predictor: Array) -> Array:
        return self.model.exposure.sum() / self.model.area.sum() * self.link.intensity(predictor)

    def is_unbounded(self, design: Array) -> Array:
        directions = [empty.direction for empty in self.empty]
        return (np.reshape(directions, (-1, len(design))) @ design > 1e-6).any(axis=0)
