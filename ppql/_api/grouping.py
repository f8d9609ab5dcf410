"""From the arguments of `fit_each` to its groups: on one model frame, or each on its own."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ppql._analysis import separate
from ppql._analysis.separate import Separate
from ppql._analysis.species import Groups
from ppql._api.fit import estimated
from ppql._api.marks import requested
from ppql._api.survey import Survey
from ppql._base.checks import one_of, whole
from ppql._base.notes import Note, PpqlError, distance
from ppql._base.progress import waiting
from ppql._base.types import CellSize
from ppql._base.wrapping import unwrap, wrap
from ppql._covariates.sources import named
from ppql._design.blur import require_covariates
from ppql._design.columns import Blur
from ppql._design.in_time import Timing, prepare_in_time
from ppql._design.joining import Laid, lay_sources
from ppql._design.mark_columns import marks_of
from ppql._design.reach import Reaching, as_maps, used_in
from ppql._fitting.mark_sample import sample_of
from ppql._fitting.mark_steps import settled
from ppql._fitting.recipes import Options
from ppql._fitting.survey_steps import require_options
from ppql._fitting.tables import blur
from ppql._geo.pattern import PointPattern

_OF_MARKS = "family", "exposure", "reference", "method", "blur", "time", "period"


@waiting("Preparing")
def grouped(
    formula: str,
    data: Any,
    covariates: Any,
    by: str,
    min_points: int,
    cell_size: CellSize | None,
    options: Mapping[str, Any],
) -> Groups:
    asked = formula, data, covariates, by, whole("min_points", min_points), cell_size
    if isinstance(data, Survey):
        return _of_survey(*asked, dict(options))
    if isinstance(formula, str) and formula.partition("~")[0].strip() and "~" in formula:
        return _of_marks(*asked, dict(options))
    if (used := used_in(formula, covariates)) and isinstance(data, PointPattern):
        if any(one.by or one.bandwidth is None for one, _ in used.values()):
            return _with_neighbours(*asked, dict(options))
        for part in data.split(by).values():
            as_maps(formula, part, covariates)
    return Groups.prepared(*asked, options)


def _timing(options: dict[str, Any]) -> Timing:
    return Timing(*(options.pop(name, None) for name in Timing._fields))


def _of_survey(
    formula: str, survey: Survey, covariates: Any, by: str, least: int, cell_size: Any, options: Any
) -> Separate:
    timing, checked = _timing(options), Options.checked(**options)

    def lay(sources: list[Any]) -> Laid:
        return lay_sources(formula, None, sources, covariates, cell_size, checked.offset, timing)

    laid = lay([unwrap(survey)])
    require_covariates(laid.model.design, laid.model.meshes, checked.blur)
    require_options(checked, laid.model.numbers)
    return separate.of_survey(lay, laid, checked, by, least)


def _of_marks(
    formula: str, pattern: Any, covariates: Any, by: str, least: int, cell_size: Any, options: Any
) -> Separate:
    """A fit to all the points settles what the groups must share: their family, and any reach."""
    for name in options:
        one_of("option", name, _OF_MARKS)
    timing = _timing(options)
    request, terms, data = requested(formula, pattern, **options)
    sample = sample_of(request, terms, data, covariates, cell_size, timing)
    design, table = sample.design, pd.concat([marks_of(s.pattern) for s in sample.schemes])
    if by in design.data or (sample.species and sample.species.formula) or sample.response.size > 1:
        raise PpqlError(
            f"Each group has one {by!r}, and a level of its own. Leave that and any factor of very "
            "many classes out of the formula; and fit a yes or no, a count or a quantity."
        )
    require_covariates(design, [scheme.mesh for scheme in sample.schemes], request.blur)
    if not (sample.model.densities or sample.response.rival):
        return separate.of_marks(sample, table, by, least)
    together = settled(separate.with_own_levels(sample, table, by))
    lengths, unit = (
        blur(together).loc[list(sample.model.densities)],
        sample.schemes[0].mesh.window.unit,
    )
    notes = tuple(
        Note(
            f"The reach of {name!r} was estimated from all the points, as {distance(length, unit)} "
            f"({distance(lower, unit)} to {distance(upper, unit)}), and held for each group.",
            "reach",
        )
        for name, length, lower, upper in lengths.itertuples()
    )
    if sample.model.densities:
        maps = Reaching.of(design, sample.model.densities, lambda _: sample.maps())
        design = maps.at(
            {(name,): Blur(length) for name, length in lengths["estimate"].items()}
        ).design
    model = replace(sample.model, design=design, densities={})
    sample = replace(
        sample, response=together.sample.response, model=model, notes=sample.notes + notes
    )
    return separate.of_marks(sample, table, by, least)


def _with_neighbours(
    formula: str,
    pattern: PointPattern,
    covariates: Any,
    by: str,
    least: int,
    cell_size: Any,
    options: Any,
) -> Separate:
    """Each group has its own maps of neighbours, and its own reach."""
    weights, timing, data = options.pop("weights", None), _timing(options), unwrap(pattern)
    if not isinstance(weights, str | None):
        raise PpqlError("With neighbours by kind, weights= must name a mark.")
    checked, (groups, notes) = Options.checked(**options), separate.groups_in(marks_of(data), by)
    parts = {
        g: wrap(PointPattern, replace(data.take(rows), own_notes=())) for g, rows in groups.items()
    }
    # The largest group shows any fault that all would have, and names the terms.
    largest, given = max(parts.values(), key=len), named(covariates)
    maps = as_maps(formula, largest, given)[0]
    model = prepare_in_time(formula, largest, maps, cell_size, checked.offset, timing)[0]
    asked = given, timing, checked, cell_size, weights, None
    jobs = {group: partial(estimated, formula, part, *asked) for group, part in parts.items()}
    sizes = {group: len(part) for group, part in parts.items()}
    return Separate.of(by, model, least, data.notes + notes, sizes, jobs=jobs)
