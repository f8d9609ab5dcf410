"""Groups that each have a model frame of their own: of marks, of a survey, or of their neighbours.

They are pooled from their own estimates, which are first put in the columns of the whole plot.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppql._analysis.residuals import influence_of
from ppql._analysis.species import Groups, attempt
from ppql._base.notes import Caution, Notes, PpqlError, share
from ppql._base.types import Array
from ppql._base.workers import Workers, run_each
from ppql._design.columns import Design, build_design
from ppql._design.joining import Laid
from ppql._design.mesh import Mesh
from ppql._design.model_frame import joined_column
from ppql._design.surveys import SurveyData
from ppql._design.units import units_of
from ppql._fitting.estimate import Estimate
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._fitting.mark_sample import AtPoints, Sample, Species, part_of
from ppql._fitting.mark_steps import regress
from ppql._fitting.neighbour_cells import cell_densities, matrix_with, stand_ins
from ppql._fitting.recipes import Options
from ppql._fitting.regression import Coefficients, Regression
from ppql._fitting.survey_estimate import SurveyEstimate
from ppql._fitting.survey_steps import ground_notes, survey_estimate
from ppql._io.tables import find_column
from ppql._io.values import read_values

# The ground is cut into so many blocks along a side, whose scores show what the groups share.
_BLOCKS = 8
# The scores are saved, and those of fewer trees could be solved for each one's neighbours.
_FEWEST_IN_A_BLOCK = 10
# A group's rows that stand for it in the whole plot's columns, where its rows are cells.
_MOST_CELLS = 2000
# With fewer cases for each coefficient, a group's own estimate is too far from normal.
_ENOUGH, _STEPS = 15, 8


@dataclass(frozen=True, eq=False)
class Separate(Groups):
    """Each of the ``jobs`` fits a group. The ``model`` only names the terms and the ground."""

    sizes: Mapping[Hashable, int] = field(default_factory=dict)
    jobs: Mapping[Hashable, Callable[[], Regression]] = field(default_factory=dict)

    is_shared = False

    @classmethod
    def of(
        cls, by: str, model: Any, least: int, notes: Notes, sizes: Mapping[Any, int], **more: Any
    ) -> "Separate":
        return cls(by, model, Options(), {g: [] for g in sizes}, least, notes, sizes=sizes, **more)

    def count(self, group: Hashable) -> int:
        return self.sizes[group]

    def fit_in_turn(
        self, chosen: Sequence[Hashable], n_jobs: Workers, progress: bool | None
    ) -> Iterator[tuple[Hashable, Any]]:
        jobs = [self.jobs[group] for group in chosen]
        for index, result in run_each(
            attempt, jobs, n_jobs=n_jobs, progress=progress, label="Fits"
        ):
            yield chosen[index], result

    def collected(self, results: Mapping[Hashable, Any]) -> Groups:
        return replace(super().collected(results), jobs={})  # type: ignore[call-arg]


def groups_in(table: pd.DataFrame, by: str) -> tuple[dict[Hashable, Array], Notes]:
    """The rows of each class of a column."""
    column = table[find_column(table, by, "The table")].reset_index(drop=True)
    classes, notes = read_values(column, f"the column {by!r}", "classes")
    if lost := int(classes.isna().sum()):
        text = f"{share(lost, len(classes), 'rows')} have no {by!r}, and are in no group."
        notes += (Caution(f"{text} Fill it in.", "missing_marks"),)
    rows = classes.groupby(classes, observed=True).indices
    return {group: rows[group] for group in classes.cat.categories if group in rows}, notes


def of_marks(sample: Sample, table: pd.DataFrame, by: str, least: int) -> Separate:
    """``table`` has the marks of the sample's points."""
    groups, notes = groups_in(table, by)
    sample = replace(sample, cell_densities=cell_densities(sample))
    jobs = {group: partial(_of_marks, sample, rows) for group, rows in groups.items()}
    model = replace(sample.model, meshes=tuple(scheme.mesh for scheme in sample.schemes))
    sizes = {group: len(rows) for group, rows in groups.items()}
    return Separate.of(by, model, least, sample.notes + notes, sizes, jobs=jobs)


def with_own_levels(sample: Sample, table: pd.DataFrame, by: str) -> Sample:
    """With a level for each group, however many they are."""
    codes = np.zeros(sample.size, int)
    for number, rows in enumerate(groups_in(table, by)[0].values()):
        codes[rows] = number
    if "Intercept" not in sample.design.terms or not codes.any():
        return sample
    name = "_" * (1 + max(map(len, sample.design.data), default=0))
    species = Species(name, pd.Categorical(codes), f"{sample.design.formula} + {name}")
    return replace(sample, species=species)


def _of_marks(sample: Sample, rows: Array) -> MarkEstimate:
    densities = {name: values[rows] for name, values in sample.cell_densities.items()}
    return regress(replace(part_of(sample, rows), cell_densities=densities))


def of_survey(
    lay: Callable[[list[Any]], Laid], laid: Laid, options: Options, by: str, least: int
) -> Separate:
    """Groups that have populations of their own are laid anew, so that their maps have those."""
    (survey,), (period,) = laid.sources, laid.periods
    assert isinstance(survey, SurveyData)
    groups, notes = groups_in(survey.table, by)
    if not (survey.values == 0).any() and len(set(map(len, groups.values()))) > 1:
        raise PpqlError(
            f"{survey.label!r} is never zero, and the groups of {by!r} have different rows, so "
            "their absences seem to be left out. Add a row of zero for each, as pandas' "
            "unstack(fill_value=0) and stack do."
        )
    jobs, sizes = {}, {}
    for group, rows in groups.items():
        part = replace(survey.take(rows), notes=())
        one = laid._replace(sources=[part], periods=[None if period is None else period[rows]])
        one = one if np.allclose(part.relative, 1) else lay([part])
        jobs[group], sizes[group] = partial(_of_survey, one, options), int(np.nansum(part.values))
    notes = ground_notes(laid.schemes) + survey.notes + notes
    return Separate.of(by, laid.model, least, notes, sizes, jobs=jobs)


def _of_survey(laid: Laid, options: Options) -> SurveyEstimate:
    return survey_estimate(laid.model, laid.schemes, options, units_of(laid))


def whole_model(fits: Groups) -> AtPoints:
    """The formula on the rows of all the groups that were fitted."""
    designs = [fitted.model.design for fitted in fits.fitted.values()]
    parsed, frames = designs[0].parsed, [_some(fit) for fit in fits.fitted.values()]
    data = {n: joined_column(n, [frame[n].values for frame in frames], parsed) for n in frames[0]}
    design = build_design(parsed, pd.DataFrame(data), designs[0].marks)
    return AtPoints((), (), design, np.ones(len(design.data)))


def _some(fitted: Regression) -> pd.DataFrame:
    data = fitted.model.design.data
    return data if fitted.label else data.iloc[:: 1 + len(data) // _MOST_CELLS]


class Evidence(NamedTuple):
    """For each group: some combinations of the whole plot's coefficients, and their covariance.

    ``scores`` is what the residuals in each block of ground add to those.
    """

    estimates: Array
    covariances: Array
    scores: Array


def evidence_of(fits: Groups, whole: Design, rows: Array, start: Array | None) -> Evidence:
    """A group with few cases gives one step from the ``start``, if there is one."""
    parts = []
    for fitted in fits.fitted.values():
        design, data = fitted.model.design, _some(fitted)
        common = whole.at({name: data[name].values for name in data}, len(data))
        own = design.at({name: data[name].values for name in data}, len(data))
        own = np.linalg.solve(design.basis, own)
        sizes = np.linalg.norm(own, axis=1, keepdims=True)
        # From the whole plot's coefficients to this group's. A class that it lacks has no column.
        to_own = np.linalg.solve(
            design.basis.T, np.linalg.lstsq((own / sizes).T, common.T)[0] / sizes
        )
        to_own /= fitted.unit
        beta, covariance = fitted.coefficients
        if start is not None and isinstance(fitted, MarkEstimate) and _is_rare(fitted):
            beta, covariance = _one_step(fitted, to_own @ np.linalg.lstsq(rows, start)[0])
        pull = to_own.T @ np.linalg.pinv(covariance, hermitian=True)
        vague = 1e-4 * rows.T @ rows / fitted.unit**2
        inverse = rows @ np.linalg.pinv(pull @ to_own + vague, 1e-14, True)
        parts.append((inverse @ pull @ beta, inverse @ rows.T, inverse @ pull @ _by_block(fitted)))
    return Evidence(*map(np.array, zip(*parts, strict=True)))


def _is_rare(fitted: MarkEstimate) -> bool:
    family, values = fitted.sample.response.family, fitted.sample.response.values
    cases = min(values.sum(), (1 - values).sum()) if family.has_risk else values.size
    return family.is_multiplicative and cases < _ENOUGH * len(fitted.df)


def _one_step(fitted: MarkEstimate, beta: Array) -> Coefficients:
    """A GLM's, from slopes that owe nothing to its own marks. Its errors keep their inflation."""
    (_, family, _, exposure, *_), design = fitted.sample.response, fitted.model.design
    values, level = fitted.bounded.values, design.matrix.mean(axis=1)
    beta = beta + level * (family.start(values, exposure) - beta @ level)
    for _ in range(_STEPS):
        (residual,), (weight,), _ = family.working(values, beta[None] @ design.matrix, exposure)
        beta = beta + level * np.clip(residual.sum() / weight.sum(), -2, 2)
    (residual,), (weight,), _ = family.working(values, beta[None] @ design.matrix, exposure)
    inverse = np.linalg.pinv(design.matrix * weight @ design.matrix.T, hermitian=True)
    naive = fitted.natural(Coefficients(beta, fitted.naive)).errors
    ratios = np.maximum(fitted.natural().errors / naive, 1)
    widened = np.linalg.solve(design.basis.T, ratios[:, None] * design.basis.T)
    covariance = fitted.dispersion * widened @ inverse @ widened.T
    return Coefficients(beta + inverse @ design.matrix @ residual, covariance)


def _by_block(fitted: Regression) -> Array:
    """What each block's residuals add to β. For marks, it is what they would add to a GLM's."""
    meshes = [scheme.mesh for scheme in fitted.schemes]
    if isinstance(fitted, MarkEstimate):
        sample, (_, family, _, exposure, *_) = fitted.sample, fitted.sample.response
        xy = np.vstack([scheme.mesh.centroids[scheme.cell] for scheme in fitted.schemes])
        block = _block_of(xy, meshes)
        is_few = np.bincount(block)[block] < _FEWEST_IN_A_BLOCK
        design = np.where(is_few, matrix_with(sample, stand_ins(sample)), sample.design.matrix)
        (residual,), _, _ = family.working(
            fitted.bounded.values, fitted.by_predictor @ design, exposure
        )
        added = fitted.naive @ design * residual / fitted.dispersion
    else:
        assert isinstance(fitted, Estimate)
        xy = np.vstack(
            [m.centroids[used] for m, used in zip(meshes, fitted.model.used, strict=True)]
        )
        if isinstance(fitted, SurveyEstimate):
            xy, added = fitted.linear.shares @ xy, fitted.influence * fitted.linear.residual
        else:
            added = influence_of(fitted) * (fitted.cells.counts - fitted.mean)
        block = _block_of(xy, meshes)
    return np.array([np.bincount(block, row, _BLOCKS**2) for row in added])


def _block_of(xy: Array, meshes: Sequence[Mesh]) -> Array:
    corners = np.vstack([np.reshape(mesh.grid.bounds, (2, 2)) for mesh in meshes])
    place = ((xy - corners.min(axis=0)) / np.ptp(corners, axis=0) * _BLOCKS).astype(int)
    return place.clip(0, _BLOCKS - 1) @ [_BLOCKS, 1]
