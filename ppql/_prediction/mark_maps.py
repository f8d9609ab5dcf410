"""Maps of a mark's mean: from the terms alone, and given the marks that were seen."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import spatial

from ppql._base.blocks import blocks
from ppql._base.caching import once_for_each
from ppql._base.notes import Caution, Notes, PpqlError, rounded
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.blur import by_group
from ppql._design.layers import Column
from ppql._design.mesh import Mesh
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.families import Working
from ppql._engine.latent import posterior_mode
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._geo import proj
from ppql._geo.privacy import REMEDY
from ppql._prediction.effects import linked, typical, variance_of, with_ends
from ppql._prediction.fields import Field, Mode
from ppql._prediction.mapper import Ground, Mapper, Surfaces, by_nearest_plot, plots_on_one_map
from ppql._prediction.targets import Target, held_marks

_PLAIN, _LOCAL = ("estimate", "lower", "upper"), ("local_estimate", "local_lower", "local_upper")
_RISK = "relative_risk", "risk_lower", "risk_upper"
# The most points that set the overall risk.
_MOST_POINTS = 5000
# Where sites have so many different marks that their designs would pass so many entries, fewer
# points tell how the overall risk changes with the marks.
_MOST_ENTRIES, _FEWEST_POINTS, _TRIED_MARKS = 30_000_000, 100, 8
_INTERPOLATED = Caution(
    "This fit was saved with only the cell of each point, so the local estimates and relative "
    f"risks are interpolated between its cells, and stop at its window. {REMEDY}",
    "points_not_saved",
)


@dataclass(frozen=True, eq=False)
class MarkMapper(Mapper):
    """Each variable has a row for each class that is shown, or just one."""

    fitted: MarkEstimate

    default = "local_estimate"
    is_pointwise = True

    @classmethod
    def of(cls, fitted: MarkEstimate, plot: int | None) -> Self:
        """A point's other marks are held at those that are typical of the plot."""
        sample, sizes = fitted.sample, [len(scheme.pattern) for scheme in fitted.schemes]
        is_in_plot = np.repeat(np.arange(len(sizes)) == plot, sizes) + 1e-9
        held = {name: typical(sample.design.data[name], is_in_plot) for name in sample.marks}
        model = replace(fitted.model, meshes=tuple(scheme.mesh for scheme in fitted.schemes))
        of_risk = (*_RISK, "differs") if sample.response.family.has_risk else ()
        return cls(fitted, model, plot, (*_PLAIN, *_LOCAL, *of_risk, "extrapolation"), held)

    @classmethod
    def in_time(cls, fitted: MarkEstimate, period: int) -> Self:
        """The other marks are held at the same values in every period."""
        assert fitted.model.periods
        first = sum(len(s.cell) for s in fitted.schemes[: fitted.model.periods.nearest(period)])
        values = {name: column.iloc[first] for name, column in fitted.model.design.data.items()}
        return cls.of(fitted, None).at_period(period, values)

    def from_means(self, means: Surfaces) -> Surfaces:
        if "risk_lower" in means:
            above, below = means["risk_lower"] > 1 + 1e-9, means["risk_upper"] < 1 - 1e-9
            means["differs"] = 1.0 * above - below + 0 * means["estimate"]
        return super().from_means(means)

    def on_plot(self, plot: int, alpha: float, wanted: Collection[str]) -> Surfaces:
        """The fit saw only the ground under its points, so its cells are new ground too."""
        mesh = self.model.meshes[plot]
        return Target(self, mesh.window, mesh.grid, {}).surfaces(mesh, alpha, wanted)

    def on_ground(self, ground: Ground, alpha: float, wanted: Collection[str]) -> Surfaces:
        design, mesh, parts = self.model.design, ground.mesh, []
        xy = proj.move(mesh.centroids, mesh.window.crs, self.home.window.crs)
        for rows in blocks(len(xy), len(self.fitted.coefficients.values)):
            matrix = ground.design(design, rows)
            parts.append(self._from_terms(matrix, alpha))
            if {*wanted} - {*_PLAIN, "extrapolation"}:
                marks = {name: ground.columns[name][rows] for name in self.fitted.sample.marks}
                parts[-1] |= self._given_marks(matrix, self.fields_at(xy[rows]), marks, alpha)
        return self.from_means({n: np.hstack([part[n] for part in parts]) for n in parts[0]})

    def notes_on(self, mesh: Mesh, wanted: Collection[str]) -> Notes:
        if not (self.fitted.fields_in_cells and {*wanted} - {*_PLAIN, "extrapolation"}):
            return ()
        xy = proj.move(mesh.centroids, mesh.window.crs, self.home.window.crs)
        fields = (field for field in fields_of(self.fitted) if isinstance(field, FieldInCells))
        return () if all(field.is_exact(xy) for field in fields) else (_INTERPOLATED,)

    def fields_at(self, xy: Array) -> Array:
        """Each predictor's rows of `Field.in_cells`, at locations in the fit's CRS."""
        fields, xy = fields_of(self.fitted), np.where(np.isfinite(xy), xy, 1e30)
        if self.period is not None and len(self.model.numbers) > 1:
            return np.array([field.in_period(self.period, xy) for field in fields])
        values = np.array([field.unseen[:, None] * np.ones(len(xy)) for field in fields])
        plots = plots_on_one_map(self.model, self.plot)
        for plot, rows in by_nearest_plot(self.model, plots, xy).items():
            values[..., rows] = [field.at(plot, xy[rows]) for field in fields]
        return values

    def _from_terms(self, design: Array, alpha: float) -> Surfaces:
        values, gradient = linked(self.fitted, design)
        ends = with_ends(values, variance_of(self.fitted.coefficients, gradient), alpha)
        return dict(zip(_PLAIN, self.fitted.mean_at(ends), strict=True))

    def _given_marks(
        self, design: Array, fields: Array, marks: Mapping[str, Column], alpha: float
    ) -> Surfaces:
        beta, (values, gradient, variance) = self.fitted.coefficients, self._local(design, fields)
        ends = with_ends(values, variance + variance_of(beta, gradient), alpha)
        surfaces = dict(zip(_LOCAL, self.fitted.mean_at(ends), strict=True))
        if "relative_risk" not in self.variables:
            return surfaces
        level, slopes = self.overall if len(self.held) == len(marks) else self._of_sites(marks)
        ends = with_ends(values - level, variance + variance_of(beta, gradient - slopes), alpha)
        return surfaces | dict(zip(_RISK, np.exp(ends.clip(max=300)), strict=True))

    def _local(self, design: Array, fields: Array) -> tuple[Array, Array, Array]:
        """Values on the link's scale, their gradient in β, and their variance from the field."""
        mode, variance, absorbed = fields[:, 0], fields[:, 1], fields[:, 2:]
        values, gradient = self.fitted.link.shown(self.fitted.by_predictor @ design + mode)
        return values, gradient[:, :, None] * (design - absorbed), (gradient**2 * variance).sum(1)

    @cached_property
    def overall(self) -> tuple[Array, Array]:
        """The link of the points' local mean, had they all the held marks; and its gradient."""
        level, slopes = self._mean_of(self._points, held_marks(self, 1), 1)
        saved = self.fitted.fields_in_cells
        return (level + saved.level_gap, slopes + saved.slope_gap) if saved else (level, slopes)

    def _of_sites(self, marks: Mapping[str, Column]) -> tuple[Array, Array]:
        """`overall` for each site's own marks, as the change from that for the typical ones."""
        table, size = pd.DataFrame(marks), len(self.fitted.coefficients.values)
        groups = table.groupby(list(table), observed=True, dropna=False).ngroup()
        _, distinct, each = np.unique(groups, return_index=True, return_inverse=True)

        def of(rows: Array) -> tuple[dict[str, Column], int]:
            return {name: marks[name][rows] for name in marks}, len(rows)

        usual, points = self._usual, self._points
        count = max(_MOST_ENTRIES // (size * len(distinct)), _FEWEST_POINTS)
        if count < len(points):
            # A tree's order puts together the points that answer alike to some of the marks.
            tried = distinct[np.linspace(0, len(distinct) - 1, _TRIED_MARKS).astype(int)]
            values = np.nan_to_num(self._at_points(points, *of(tried))[0]).reshape(-1, len(points))
            order = spatial.KDTree(values.T, 1).indices
            points = points[order[((np.arange(count) + 0.5) * len(points) / count).astype(int)]]
        parts = blocks(len(distinct), size * len(points))
        means = zip(*(self._mean_of(points, *of(distinct[part])) for part in parts), strict=True)
        at_usual = self._mean_of(points, held_marks(usual, 1), 1)
        level, slopes = (
            (np.concatenate(new, -1) - old + whole)[..., each]
            for new, old, whole in zip(means, at_usual, usual.overall, strict=True)
        )
        return level, slopes

    @property
    def _usual(self) -> Self:
        if self.period is None:
            return self.of(self.fitted, self.plot)
        return self.in_time(self.fitted, self.period)

    @cached_property
    def _points(self) -> Array:
        """Those that set the overall risk, spread over the ground."""
        size, cell = self.fitted.sample.size, fields_of(self.fitted)[0].cell
        some = np.linspace(0, size - 1, min(size, _MOST_POINTS)).astype(int)
        return np.argsort(cell, kind="stable")[some]

    def _at_points(
        self, points: Array, marks: Mapping[str, Column], count: int
    ) -> tuple[Array, Array, Array]:
        """`_local` at some of the points, with each of ``count`` rows of marks in turn."""
        sample, design, fields = self.fitted.sample, self.model.design, fields_of(self.fitted)
        row, point = np.arange(count).repeat(len(points)), np.tile(points, count)
        columns = {name: column.array[point] for name, column in design.data.items()}
        matrix = design.at(columns | {name: marks[name][row] for name in marks}, len(point))
        for rows, places in sample.places(point, marks, row, matrix) if design.blur else ():
            matrix[:, rows] = places.blurred(by_group(design, design.blur))
        return self._local(matrix, np.array([f.in_cells[:, fields[0].cell[point]] for f in fields]))

    def _mean_of(
        self, points: Array, marks: Mapping[str, Column], count: int
    ) -> tuple[Array, Array]:
        """The link of those points' mean, and its gradient, for each row of the marks."""
        values, gradient, _ = self._at_points(points, marks, count)
        values, gradient = (a.reshape(*a.shape[:-1], count, -1) for a in (values, gradient))
        family = self.fitted.sample.response.family
        rates = family.rate(values)
        weights = (family.rate(values + 1e-4) - rates).clip(1e-300)
        weights /= weights.sum(axis=-1, keepdims=True)
        return family.inverse(rates.mean(axis=-1)), np.vecdot(gradient, weights[:, None, None])


def held_in_words(held: Mapping[str, Any]) -> str:
    return ", ".join(f"{n} at {rounded(v) if isinstance(v, float) else v}" for n, v in held.items())


@once_for_each
def fields_of(fitted: MarkEstimate) -> list["Field | FieldInCells"]:
    kind = FieldInCells if fitted.fields_in_cells else _field_of
    return [kind(fitted, number) for number in range(fitted.sample.response.size)]


class FieldInCells:
    """A `Field` of a fit without its points' places. It is known at its meshes' centroids."""

    def __init__(self, fitted: MarkEstimate, number: int) -> None:
        assert fitted.fields_in_cells
        self.in_cells, self.unseen = (part[number] for part in fitted.fields_in_cells[:2])
        self._numbers = fitted.model.numbers
        self._meshes = [scheme.mesh for scheme in fitted.schemes]
        self._trees = [spatial.KDTree(mesh.centroids) for mesh in self._meshes]
        self._firsts = np.cumsum([0, *(len(mesh.cells) for mesh in self._meshes)])
        self.cell = np.hstack([s.cell + self._firsts[n] for n, s in enumerate(fitted.schemes)])

    def is_exact(self, xy: Array) -> bool:
        """Whether it is known at all these locations, as it is everywhere if it is nil."""
        if not self.unseen.any():
            return True
        distances = np.min([tree.query(xy[np.isfinite(xy).all(1)])[0] for tree in self._trees], 0)
        return bool((distances < 1e-6 * self._meshes[0].grid.dx).all())

    def in_period(self, number: int, xy: Array) -> Array:
        if number not in self._numbers:
            raise PpqlError(f"A forecast of marks needs the points' places. {REMEDY}")
        return self.at(self._numbers.index(number), xy)

    def at(self, plot: int, xy: Array) -> Array:
        """The four nearest rows count by their inverse squared distances, if those are near."""
        mesh, nearest = self._meshes[plot], range(1, min(self._trees[plot].n, 4) + 1)
        distances, rows = self._trees[plot].query(xy, nearest)
        distances /= np.hypot(mesh.grid.dx, mesh.grid.dy)
        weights = 1 / np.maximum(distances, 1e-9) ** 2
        values = np.vecdot(self.in_cells[:, self._firsts[plot] + rows], weights) / weights.sum(1)
        return np.where(distances[:, 0] <= 1, values, self.unseen[:, None])


@one_blas_thread()
def _field_of(fitted: MarkEstimate, number: int) -> Field:
    """One predictor's random part given the marks, under the cautious mixture."""
    response, bins, design = fitted.sample.response, fitted.bins, fitted.model.design.matrix
    predictor = fitted.by_predictor @ design
    # A class has its own field against the reference.
    pair = 0, number + 1 if len(predictor) > 1 else 0

    def working(mode: Array) -> Working:
        moved = predictor + np.eye(len(predictor))[number, :, None] * mode[bins.cell]
        pairs = response.family.pairs(fitted.bounded.values, moved, response.exposure)
        return next(each for classes, each in pairs if classes == pair)

    def solve(covariance: CountCovariance) -> Mode:
        mode, weights = posterior_mode(covariance, lambda f: bins.totals(np.vstack(working(f)[:2])))
        (weight,) = working(mode).weight
        return Mode(mode, weights, bins.totals(weight), bins.totals(design, weight))

    return Field(bins, *fitted.priors[pair][:2], len(design), solve, pair in fitted.patterns)
