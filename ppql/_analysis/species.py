"""The points of each species, fitted in turn on one model frame, and their maps on one grid."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from ppql._analysis.resampling import portable
from ppql._base.checks import MATRIX_ENTRIES, whole
from ppql._base.notes import Note, Notes, PpqlError, calmed, listing, prefixed
from ppql._base.progress import Progress, covered, waiting
from ppql._base.types import Array, CellSize
from ppql._base.workers import Workers, run_each
from ppql._base.wrapping import unwrap, wrap
from ppql._covariates.sources import Covariates, named
from ppql._design.blur import held_lengths, require_covariates
from ppql._design.columns import Blur
from ppql._design.in_time import Timing, by_period, places_of, prepare_in_time
from ppql._design.mark_columns import as_mark, marks_of, weighted
from ppql._design.model_frame import ModelFrame, on_same_cells
from ppql._design.scheme import QuadratureScheme, SchemeData, count_points, share_out
from ppql._fitting.cautions import checked_estimate
from ppql._fitting.clustering import Clustering
from ppql._fitting.estimate import Estimate
from ppql._fitting.recipes import Options
from ppql._fitting.tables import tidy
from ppql._geo.occurrences import require_living
from ppql._geo.pattern import PatternData, PointPattern, joined
from ppql._io.files import slugs
from ppql._io.geotiff import require_unread
from ppql._io.publishing import staging
from ppql._prediction.in_time import Moments
from ppql._prediction.predicting import MapRequest

OWN_SELECTIONS = "Each species has its own selection of terms. Fit them all to one formula."
_OF_ROWS = (
    "missing_locations",
    "points_outside",
    "missing_marks",
    "absences",
    "imprecise_locations",
    "part_period",
)


@dataclass(frozen=True, eq=False)
class Groups:
    """The points of each value of the mark ``by``, on one frame; ``notes`` are the whole plot's.

    Once they are `collected`, each group is among either the ``estimates`` or the ``failures``.
    A file without the points' places has the ``clustering`` of the groups that are pooled without a
    fit, and the ``answers`` that the index needs about pairs of groups.
    """

    by: str
    model: ModelFrame
    options: Options
    schemes: Mapping[Hashable, list[SchemeData]]
    min_points: int
    notes: Notes
    select: Callable[[Estimate], Estimate] | None = None
    estimates: Mapping[Hashable, Estimate] = field(default_factory=dict)
    failures: Mapping[Hashable, str] = field(default_factory=dict)
    clustering: Mapping[Hashable, Clustering] = field(default_factory=dict)
    answers: Mapping[str, Array] = field(default_factory=dict)

    # Whether all the groups are points on the one model frame.
    is_shared: ClassVar = True

    @classmethod
    @waiting("Preparing")
    def prepared(
        cls,
        formula: str,
        pattern: PointPattern | QuadratureScheme,
        covariates: Covariates | None,
        by: str,
        min_points: int,
        cell_size: CellSize | None,
        options: Mapping[str, Any],
    ) -> "Groups":
        if not isinstance(pattern, PointPattern | QuadratureScheme):
            raise PpqlError(f"fit_each takes one PointPattern, not a {type(pattern).__name__}.")
        options, least, name = dict(options), whole("min_points", min_points), None
        if (weights := options.pop("weights", None)) is not None:
            pattern, name = as_mark(pattern, weights, "weights", "weight")
        timing = Timing(*(options.pop(name, None) for name in Timing._fields))
        checked = Options.checked(**options)
        asked = formula, pattern, covariates, cell_size, checked.offset
        model, plots = prepare_in_time(*asked, timing)
        require_covariates(model.design, model.meshes, checked.blur)
        held = held_lengths(model.design, checked.blur)
        model = model.blurred({n: Blur(length) for names, length in held.items() for n in names})
        plots = weighted(plots, name)
        require_living((plot.pattern for plot in plots), [by])
        every = plots[0].pattern
        if model.is_split or model.periods:
            every = joined([plot.pattern for plot in plots], every.window)
        groups = wrap(PointPattern, every).split(by).items()
        schemes = {
            group: _on_plots(_without_shared_warnings(unwrap(part)), model)
            for group, part in groups
        }
        return cls(by, model, checked, schemes, min_points=least, notes=model.data_notes(plots))

    def count(self, group: Hashable) -> int:
        return sum(len(scheme.pattern) for scheme in self.schemes[group])

    def with_at_least(self, points: int) -> list[Hashable]:
        return [group for group in self.schemes if self.count(group) >= points]

    @property
    def file_names(self) -> dict[Hashable, str]:
        """A safe name for each group's file or folder."""
        return dict(zip(self.schemes, slugs(self.schemes), strict=True))

    @property
    def is_selected(self) -> bool:
        return any(getattr(fitted, "selections", ()) for fitted in self.estimates.values())

    @property
    def fitted(self) -> Mapping[Hashable, Estimate]:
        """The estimates, or an error if there is none."""
        if not self.estimates:
            raise PpqlError("No group was fitted. See .failures for the reasons.")
        return self.estimates

    @property
    def label(self) -> str | None:
        """The name of the response, if it is a mark."""
        return next((fitted.label for fitted in self.estimates.values()), None)

    def require_shared(self, result: str) -> None:
        if not self.is_shared:
            raise PpqlError(
                f"The {result} is of the groups' points on covariates that they share. Use "
                "fit_each on a PointPattern, with no left side and no neighbours by kind."
            )

    def model_of(self, terms: Collection[str]) -> ModelFrame:
        """The model frame of the terms that a selection kept."""
        design = self.model.design
        gone = [term for term in design.parsed.terms if str(term) in set(design.terms) - set(terms)]
        if not gone:
            return self.model
        return on_same_cells(self.model, design.parsed.without(*gone), self.options.offset)

    def fit_in_turn(
        self, chosen: Sequence[Hashable], n_jobs: Workers, progress: bool | None
    ) -> Iterator[tuple[Hashable, Estimate | str]]:
        """Each chosen group as it is done, with its estimate or why it has none."""
        task = partial(_fit_one, portable(self.model, self.options), self.options, self.select)
        bare = [[_without_marks(s.pattern) for s in self.schemes[group]] for group in chosen]
        for index, result in run_each(task, bare, n_jobs=n_jobs, progress=progress, label="Fits"):
            group = chosen[index]
            if isinstance(result, str):
                yield group, result
            else:
                fields, terms, blur, empty = result
                model, schemes = self.model_of(terms).blurred(blur), tuple(self.schemes[group])
                yield group, Estimate(model, schemes, **fields).knowing({"empty": empty})

    def collected(self, results: Mapping[Hashable, Estimate | str]) -> "Groups":
        estimates, failures = {}, {}
        for group in self.schemes:
            few = f"Too few points: {self.count(group)}, where min_points is {self.min_points}."
            if isinstance(result := results.get(group, few), str):
                failures[group] = result
            else:
                estimates[group] = result
        return replace(self, estimates=estimates, failures=failures)


def _on_plots(pattern: PatternData, model: ModelFrame) -> list[SchemeData]:
    if not model.periods:
        return share_out(pattern, model.meshes)
    place = places_of(marks_of(pattern)[model.periods.mark], model.periods)
    return by_period(count_points(pattern, model.meshes[0]), place, model.meshes)


def _without_shared_warnings(pattern: PatternData) -> PatternData:
    """Rows that the whole pattern lost may be of any group, so they are no one group's warning."""
    notes = (calmed(note) if note.kind in _OF_ROWS else note for note in pattern.own_notes)
    return replace(pattern, own_notes=tuple(notes))


def _without_marks(pattern: PatternData) -> PatternData:
    """Without the marks that a fit does not need."""
    marks = None if pattern.amounts is None else pd.DataFrame({pattern.weights: pattern.amounts})
    return replace(pattern, marks=marks)


def attempt(job: Callable[[], Any]) -> Any:
    """Its fit, or why there is none."""
    try:
        fitted = job()
        if fitted.smooths:
            # Their tests take longer than the fit, so the workers do those too.
            tidy(fitted)
            fitted.joint_test()
    except Exception as error:
        return str(error) if isinstance(error, PpqlError) else f"{type(error).__name__}: {error}"
    return fitted


def _fit_one(
    model: ModelFrame,
    options: Options,
    select: Callable[[Estimate], Estimate] | None,
    parts: list[PatternData],
) -> tuple[Any, ...] | str:
    """What is particular to one group's fit, or why there is none."""

    def job() -> Estimate:
        pairs = zip(parts, model.meshes, strict=True)
        schemes = [count_points(part, replace(mesh, window=part.window)) for part, mesh in pairs]
        fitted = checked_estimate(model, schemes, options)
        return select(fitted) if select else fitted

    if isinstance(fitted := attempt(job), str):
        return fitted
    fields, design = fitted.__getstate__(), fitted.model.design
    del fields["model"], fields["schemes"]
    return fields, tuple(design.terms), design.blur, fitted.empty


def predict_all(fits: Groups, request: MapRequest, time: Any) -> tuple[xr.Dataset, Notes]:
    maps, notes = {}, {}
    for group, moments in _moments(fits, request, time):
        maps[group], notes[group] = moments.predict(request)
        size = len(fits.fitted) * sum(layer.size for layer in maps[group].values())
        remedy = "Raise cell_size, or write one variable with to_geotiff."
        MATRIX_ENTRIES.check(size, f"Mapping {len(fits.fitted):,} groups at once", remedy)
    is_taken = fits.by in next(iter(maps.values())).variables
    groups = pd.Index(list(maps), name=f"{fits.by}_group" if is_taken else fits.by)
    return xr.concat(list(maps.values()), groups), _one_of_each_kind(fits, notes)


def write_all(
    fits: Groups, request: MapRequest, folder: Path, variable: str | None, time: Any
) -> tuple[dict[Hashable, Path], Notes]:
    stems, notes = fits.file_names, {}
    paths = {group: folder / f"{stems[group]}.tif" for group in fits.fitted}
    fitted_to = [source for mesh in fits.model.meshes for source in mesh.sources.values()]
    for path in paths.values():
        require_unread(path, [*fitted_to, *named(request.covariates).values(), request.like])
    with staging(folder) as scratch:
        for group, moments in _moments(fits, request, time):
            path = scratch / paths[group].name
            notes[group] = moments.write(request, path, variable)
    return paths, _one_of_each_kind(fits, notes)


def _moments(fits: Groups, request: MapRequest, time: Any) -> Iterator[tuple[Hashable, Moments]]:
    with Progress("Maps", len(fits.fitted)) as bar, covered():
        for group, fitted in fits.fitted.items():
            yield group, Moments(fitted, time, None, request.covariates)
            bar.done += 1


def _one_of_each_kind(fits: Groups, notes: Mapping[Hashable, Notes]) -> Notes:
    """The groups share their ground, so the first one's warning names the others that have it."""
    by_kind: dict[str, dict[Hashable, list[Note]]] = {}
    for group, of_group in notes.items():
        for note in (note for note in of_group if note not in fits.estimates[group].notes):
            by_kind.setdefault(note.kind, {}).setdefault(group, []).append(note)
    kept: Notes = ()
    for groups in by_kind.values():
        first, *rest = groups
        likewise = f" (and likewise {listing(rest)})" if rest else ""
        kept += prefixed(f"{first}{likewise}", groups[first])
    return kept
