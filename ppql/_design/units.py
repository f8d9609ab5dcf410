"""Surveys and patterns as units: each a sum over some rows of the ground.

A unit is a polygon, a site, or one row of a pattern's window. The frame has the habitat alone. What
belongs to a source, its level and its effort, is in further columns over the units.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from ppql._base.notes import Caution, Note, Notes, PpqlError, listing, prefixed
from ppql._base.types import Array
from ppql._design.columns import build_design
from ppql._design.footprints import over_meshes, polygon_rows
from ppql._design.formula import Parsed
from ppql._design.joining import Laid
from ppql._design.mark_columns import marks_of
from ppql._design.model_frame import ModelFrame, joined_column
from ppql._design.model_frame import offset_values as offsets_of
from ppql._design.surveys import SLIVER, SurveyData
from ppql._geo.occurrences import precise
from ppql._geo.pattern import PatternData


class About(NamedTuple):
    """A source's ``noun``: polygons, sites or records. Only a site may lack its area."""

    noun: str
    label: str
    origin: str
    has_area: bool = True


@dataclass(frozen=True, eq=False)
class Units:
    """``exposure`` has a row for each unit, and a column for each used row of the model frame.

    A value from ``low`` to ``high`` is known only to lie there. Each unit has the place of its
    ``source`` and of its ``period``, its ``area``, the factor by which repeated locations raise its
    noise, and any polygon. ``further`` has a row for each of the ``names``, which are the sources'
    levels, and then the columns of the ``effort``.
    """

    exposure: sparse.csr_array
    values: Array
    low: Array
    high: Array
    source: Array
    period: Array
    area: Array
    dispersion: Array
    shapes: Array
    further: Array
    names: tuple[str, ...] = ()
    sources: tuple[About, ...] = ()
    effort: str | None = None
    notes: Notes = ()

    def __len__(self) -> int:
        return len(self.values)

    def take(self, kept: Array) -> "Units":
        parts = {name: getattr(self, name)[kept] for name in ("exposure", *BY_UNIT, "shapes")}
        return replace(self, further=self.further[:, kept], **parts)

    @cached_property
    def is_record(self) -> Array:
        return np.array([about.noun == "records" for about in self.sources])[self.source]

    @property
    def reference(self) -> int:
        """The source whose level the maps have: the first survey with areas, if there is one."""
        ranks = [(about.noun == "records", not about.has_area) for about in self.sources]
        return ranks.index(min(ranks))


# A polygon with this share of a cell's area is shared out on maps, and kept in saved fits.
WHOLE_CELL = 0.99
BY_UNIT = "values", "low", "high", "source", "period", "area", "dispersion"


def units_of(laid: Laid) -> Units:
    """Those of all the sources, with their levels and effort."""
    model, parts = laid.model, []
    for number, source in enumerate(laid.sources):
        lay: Callable[..., Units] = _of_pattern if isinstance(source, PatternData) else _of_survey
        units = lay(source, laid, number)
        notes = prefixed(f"Source {number}", units.notes) if laid.sources[1:] else units.notes
        parts.append(replace(units, notes=notes))
    joined: dict[str, Any] = {
        n: np.concatenate([getattr(part, n) for part in parts]) for n in (*BY_UNIT, "shapes")
    }
    units = Units(
        exposure=sparse.vstack([part.exposure for part in parts], "csr"),
        further=np.empty((0, len(joined["values"]))),
        sources=tuple(part.sources[0] for part in parts),
        notes=sum((part.notes for part in parts), Notes()),
        **joined,
    )
    others = [number for number in range(len(parts)) if number != units.reference]
    levels = 1.0 * (units.source == np.array(others, int)[:, None])
    units = replace(units, further=levels, names=tuple(f"source[{number}]" for number in others))
    return _with_effort(units, model, laid.effort) if laid.effort else units


def _of_survey(survey: SurveyData, laid: Laid, number: int) -> Units:
    model, period, notes = laid.model, laid.periods[number], survey.notes
    whole, used = over_meshes(survey, model, period), np.concatenate(model.used)
    amounts = np.hstack([offsets_of(m.columns, model.offset, len(m.cells)) for m in model.meshes])
    # Ground whose offset is not known is taken to have its unit's usual one.
    has_offset = ~np.isnan(amounts)
    with np.errstate(invalid="ignore", divide="ignore"):
        known = (whole @ has_offset) / whole.sum(axis=1)
        known *= np.nan_to_num(
            whole @ np.where(used, amounts, 0) / (whole @ np.nan_to_num(amounts)), nan=1
        )
    is_dated = np.full(len(survey), True) if period is None else period >= 0
    is_lacking = is_dated & ~(known >= 1 - SLIVER)
    exposure = whole[:, used] * (model.exposure / model.area) * np.reshape(survey.relative, (-1, 1))
    if number and not np.allclose(survey.relative, 1):
        text = f"Its counts were fitted with its own {model.offset!r}. Maps have that of the first"
        notes += (Note(f"{text} source that gives one.", "own_offset"),)
    is_void = is_dated & ~is_lacking & (exposure.sum(axis=1) == 0)
    lacking = [
        name
        for name in (*model.design.data, model.offset)
        if name and any(pd.isna(mesh.columns[name]).any() for mesh in model.meshes)
    ]
    lack = f"{survey.rows(is_lacking)} lack a value of {listing(lacking)}"
    lack += "" if survey.are_sites else f" on over {SLIVER:.0%} of their ground"
    remedy = "Fill the gaps, or use covariates that cover them"
    remedy += "." if survey.are_sites else "; or if no point can lie there, clip it from them."
    if is_lacking.mean() > 0.5:
        raise PpqlError(f"{lack}. {remedy}")
    if is_lacking.any():
        notes += (Caution(f"{lack}, and were left out. {remedy}", "cells_left_out"),)
    if (is_filled := ~is_lacking & (known < 1 - 1e-3)).any():
        text = f"{survey.rows(is_filled)} lack a value of {listing(lacking)} on a little of their"
        notes += (Note(f"{text} ground, which was taken to be like the rest.", "cells_left_out"),)
    if (is_odd := is_void & (survey.values > 0)).any():
        text = f"{survey.rows(is_odd)} have points, but an offset {model.offset!r} of zero or none."
        notes += (Caution(f"{text} They were left out. Correct the offset.", "cells_left_out"),)
    has_area = survey.area is not None or not survey.are_sites
    area = shapely.area(survey.shapes) if survey.area is None else survey.area
    units = Units(
        exposure=sparse.csr_array(exposure / np.where(known > 0, known, 1)[:, None]),
        values=survey.values,
        low=survey.low,
        high=survey.high,
        source=np.full(len(survey), number),
        period=np.zeros(len(survey), int) if period is None else period,
        area=area,
        dispersion=1.0 * survey.visits() if np.isinf(survey.high).all() else np.ones(len(survey)),
        shapes=np.full(len(survey), None) if survey.are_sites else survey.shapes,
        further=np.empty((0, len(survey))),
        sources=(About(survey.noun, survey.label, survey.origin, has_area),),
        notes=notes,
    )
    return units.take(is_dated & ~is_lacking & ~is_void & ~np.isnan(survey.values))


def _of_pattern(pattern: PatternData, laid: Laid, number: int) -> Units:
    """A unit for each used row that its window meets, in each period that it watched."""
    model, period, grid = laid.model, laid.periods[number], laid.model.meshes[0].grid
    points = replace(pattern, marks=marks_of(pattern).assign(**{" period": period}))
    points = precise(points, max(grid.dx, grid.dy))
    period, shares, counts, outline = marks_of(points)[" period"].to_numpy(), [], [], None
    for plot, (mesh, used) in enumerate(zip(model.meshes, model.used, strict=True)):
        if outline is None or not model.periods:
            outline = polygon_rows(np.array([pattern.window.geometry]), mesh, model.offset)
        is_watched = not model.periods or plot in laid.watched[number]
        is_in = period == plot if model.periods else mesh.window.covers(points.xy)
        is_in |= len(model.meshes) == 1 and not model.periods
        shares.append((outline.toarray()[0] / mesh.area * is_watched)[used])
        counts.append(np.bincount(mesh.locate(points.xy[is_in]), None, len(used))[used])
    share_of, values = np.concatenate(shares), np.concatenate(counts).astype(float)
    rows, notes = np.flatnonzero(share_of > 1e-9), points.notes
    dated = len(points) if not model.periods else int((period >= 0).sum())
    if lost := dated - int(values[rows].sum()):
        text = f"{lost:,} of {dated:,} points lack a covariate or an offset, and were left out."
        notes += (Caution(f"{text} Use covariates that cover them.", "cells_left_out"),)
    entries = (model.exposure * share_of)[rows], rows, np.arange(len(rows) + 1)
    plots = np.repeat(range(len(shares)), list(map(len, shares))) * bool(model.periods)
    repeats = points.multiplicity.mean() if len(points) and not model.periods else 1.0
    return Units(
        exposure=sparse.csr_array(entries, (len(rows), len(values))),
        values=values[rows],
        low=np.zeros(len(rows)),
        high=np.full(len(rows), -1.0),
        source=np.full(len(rows), number),
        period=plots[rows],
        area=np.full(len(rows), np.inf),
        dispersion=np.full(len(rows), repeats),
        shapes=np.full(len(rows), None),
        further=np.empty((0, len(rows))),
        sources=(About("records", "", pattern.origin),),
        notes=tuple(note for note in notes if note not in model.meshes[0].window.notes),
    )


def _with_effort(units: Units, model: ModelFrame, effort: Parsed) -> Units:
    """Its columns are centred over the records' ground, so maps hold them at their means."""
    if not units.is_record.any():
        raise PpqlError(
            "effort= explains where a pattern's records were collected, and there is no pattern. "
            "For a survey, give the area that was searched as its area=."
        )
    columns: Mapping[str, Any] = {
        name: joined_column(
            name,
            [m.columns[name][u] for m, u in zip(model.meshes, model.used, strict=True)],
            effort,
        )
        for name in effort.variables
    }
    rows = units.exposure.indices[units.exposure.indptr[:-1]]
    data = pd.DataFrame(columns, range(len(model.area))).iloc[rows]
    is_lacking, notes = units.is_record & data.isna().any(axis=1).to_numpy(), units.notes
    if is_lacking.any():
        text = f"{is_lacking.sum():,} cells, with {units.values[is_lacking].sum():,.0f} records,"
        text += f" lack a value of {listing(data)}, and were left out. Fill the gaps."
        notes += (Caution(text, "cells_left_out"),)
    units, data, rows = units.take(~is_lacking), data[~is_lacking], rows[~is_lacking]
    data = data[units.is_record].reset_index(drop=True)
    for name in data.select_dtypes("category"):
        data[name] = data[name].cat.remove_unused_categories()
    design = build_design(effort, data)
    if design.smooths or "Intercept" not in design.names or len(design.names) < 2:
        raise PpqlError(
            'effort= takes plain terms, as in "road + town". For a curve, use poly(road, 2).'
        )
    raw, further = design.columns[1:], np.zeros((len(design.names) - 1, len(units)))
    area = model.area[rows[units.is_record]]
    further[:, units.is_record] = raw - np.average(raw, 1, area, keepdims=True)
    names = [f"effort[{n}]" if n in model.design.names else n for n in design.names[1:]]
    return replace(
        units,
        further=np.vstack([units.further, further]),
        names=(*units.names, *names),
        effort=effort.text,
        notes=notes,
    )
