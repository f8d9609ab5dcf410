"""Surveys and patterns on one model frame, as units: each a sum over some rows of the ground.

A unit is a polygon, a site, or one row of a pattern's window. The frame has the habitat alone. What
belongs to a source, its level and its effort, is in further columns over the units.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from ppql._base.checks import DEFAULT_CELLS, PERIODS
from ppql._base.notes import Caution, Note, Notes, PpqlError, advice, listing, percent, prefixed
from ppql._base.types import Array, CellSize
from ppql._base.wrapping import wrap
from ppql._covariates.polygons import DENSITY, per_area
from ppql._covariates.sources import COORDINATES, named
from ppql._design.columns import build_design
from ppql._design.cutting import cut
from ppql._design.formula import Parsed, parse
from ppql._design.in_time import Numbers, Timing, in_periods, uses_season
from ppql._design.layers import Faces, apart, polygons_in
from ppql._design.mark_columns import marks_of
from ppql._design.mesh import Mesh, Parts
from ppql._design.model_frame import ModelFrame, build_model_frame, joined_column, lay_out
from ppql._design.model_frame import offset_values as offsets_of
from ppql._design.periods import calendar_for, watched
from ppql._design.scheme import SchemeData
from ppql._design.surveys import SLIVER, SurveyData, moved
from ppql._geo import proj
from ppql._geo.grid import runs
from ppql._geo.occurrences import precise
from ppql._geo.pattern import PatternData, PointPattern
from ppql._geo.window import WindowData, settle
from ppql._io.tables import find_column
from ppql._io.times import read_times
from ppql._io.values import read_values

Source = SurveyData | PatternData
# A site that is wider than a cell is a disc, sampled so often in each cell and in all.
_PER_CELL, _MOST_SAMPLES = 8, 400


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


class Laid(NamedTuple):
    """The sources, moved to the model's CRS; each one's periods; and the meshes with the effort."""

    model: ModelFrame
    schemes: tuple[SchemeData, ...]
    sources: list[Source]
    periods: list[Array | None]
    watched: list[Array]
    effort: Parsed | None


def lay_sources(
    formula: str,
    effort: str | None,
    sources: Sequence[Source],
    covariates: Any,
    cell_size: CellSize | None,
    offset: str | None,
    timing: Timing,
) -> Laid:
    """One frame over all their ground. Its schemes hold no points."""
    window, sources = _on_one_map(sources)
    text = formula if effort is None else f"{formula} + {effort.lstrip(' ~')}"
    times, mark = _times(sources, timing)
    given = named(covariates)
    own, sources = own_columns(sources, text, offset, {*given, *COORDINATES, mark})
    given = own | given
    parts: dict[str, Parsed] = {}

    def read(names: Sequence[str]) -> Parsed:
        parts.update({part: parse(part, names) for part in (formula, effort) if part is not None})
        return parse(text, names)

    inside = shapely.get_coordinates(window.geometry.representative_point())
    places: list[Array | None] = [None] * len(sources)
    seen, periods = [np.zeros(1, int)] * len(sources), None
    if times:
        every = pd.concat(times, ignore_index=True).dropna().drop_duplicates().to_frame(mark)
        numbers, places, seen, notes = _periods(sources, times, every[mark], text, timing)
        stand_in = PatternData(inside.repeat(len(every), 0), window, every, notes)
        timing = Timing(mark, timing.period, numbers)
        laid = in_periods(
            read, text, wrap(PointPattern, stand_in), given, cell_size, offset, timing
        )
        periods, schemes = laid.periods, [replace(laid.scheme, mesh=m) for m in laid.with_even()]
    else:
        points = wrap(PointPattern, PatternData(inside, window))
        schemes = lay_out(read, points, given, cell_size, offset, DEFAULT_CELLS)[1]
    meshes = [scheme.mesh for scheme in schemes]
    model = build_model_frame(parts[formula], meshes, offset, None, periods)
    if not proj.same(window.crs, (ground := meshes[0].window).crs):
        sources = [in_window(source, ground.given_crs, ground) for source in sources]
    bare = tuple(scheme.take(np.zeros(len(scheme.cell), bool)) for scheme in schemes)
    return Laid(model, bare, sources, places, seen, None if effort is None else parts[effort])


def _on_one_map(sources: Sequence[Source]) -> tuple[WindowData, list[Source]]:
    """All the windows as one, in the first CRS that any has."""
    home = next((one.window for one in sources if one.window.crs), sources[0].window)
    if all(one.window is home for one in sources):
        return home, list(sources)
    aligned = [in_window(one, one.window.crs or home.given_crs, home) for one in sources]
    for number, (before, after) in enumerate(zip(sources, aligned, strict=True)):
        if home.crs and not before.window.crs and not after.window.geometry & home.geometry:
            raise PpqlError(
                f"Source {number} has no CRS, and lies apart from one in {proj.label(home.crs)}. "
                "Give it its CRS."
            )
    shapes = np.array([one.window.geometry for one in aligned])
    if (whole := shapely.union_all(shapes)).area < (1 + 1e-9) * home.area:
        return home, aligned
    window = settle(whole, home.crs, home.notes)
    window = replace(window, plot_unit=home.plot_unit, may_be_degrees=home.may_be_degrees)
    return window, [in_window(one, home.crs, window) for one in aligned]


def in_window(source: Source, crs: Any, home: WindowData) -> Source:
    """From a CRS to that of another window. It keeps its own outline."""
    if home.crs is None or crs is None or proj.same(crs, home.crs):
        return replace(source, window=replace(source.window, crs=home.crs))
    (outline,) = moved(np.array([source.window.geometry]), crs, home.crs)
    window = replace(source.window, geometry=outline, crs=home.crs)
    if isinstance(source, PatternData):
        return replace(source, xy=proj.move(source.xy, crs, home.crs), window=window)
    scale = outline.area / source.window.area
    area = None if source.area is None else source.area * scale
    return replace(source, shapes=moved(source.shapes, crs, home.crs), window=window, area=area)


def table_of(source: Source) -> pd.DataFrame:
    return marks_of(source) if isinstance(source, PatternData) else source.table


def _times(sources: Sequence[Source], timing: Timing) -> tuple[list[pd.Series], str]:
    """Each source's column of them, if the fit is in time; and the name of the first."""
    if not isinstance(timing.time, str | bool | None):
        raise PpqlError("With a Survey or effort=, time= must name a column.")
    names = [getattr(one, "time", None) or timing.time for one in sources]
    if timing.time is False or not any(names):
        _ = timing.is_given
        return [], ""
    named = [str(name or next(filter(None, names))) for name in names]
    columns = [
        table_of(one)[find_column(table_of(one), name, f"The fit is in time, but source {number}")]
        for number, (one, name) in enumerate(zip(sources, named, strict=True))
    ]
    return columns, str(columns[0].name)


def _periods(
    sources: Sequence[Source], times: list[pd.Series], every: pd.Series, text: str, timing: Timing
) -> tuple[Numbers, list[Array | None], list[Array], Notes]:
    """All the periods; each row's place in them, or −1; and those that each source watched.

    A survey tells of the periods that it has rows in, and a pattern of empty ones too.
    """
    subject = f"the times {every.name!r}"
    calendar = calendar_for(read_times(every, subject), timing.period, subject, uses_season(text))
    # Dates are spelt alike in all the sources, so they are read together.
    values = read_times(pd.concat(times, ignore_index=True), subject).values
    each, seen, notes = (
        np.split(values, np.cumsum(list(map(len, times)))[:-1]),
        list[Any](),
        Notes(),
    )
    for source, own in zip(sources, each, strict=True):
        known = own[~np.isnan(own)]
        numbers, more = np.unique(calendar.number_of(known)).tolist(), Notes()
        if isinstance(source, PatternData):
            numbers, more = watched(calendar, known, timing.observed)
        if len(known) < len(own):
            lack = f"{len(own) - len(known):,} rows have no {every.name!r}, and were left out."
            more += (Caution(f"{lack} Fill it in.", "missing_marks"),)
        seen, notes = [*seen, numbers], notes + more
    index = pd.Index(sorted({number for numbers in seen for number in numbers}))
    PERIODS.check(len(index), subject.capitalize(), "Give a longer period=.")
    places: list[Array | None] = [
        np.where(np.isnan(own), -1, index.get_indexer(calendar.number_of(np.nan_to_num(own))))
        for own in each
    ]
    return Numbers(index.tolist()), places, [index.get_indexer(pd.Index(n)) for n in seen], notes


def own_columns(
    sources: Sequence[Source], text: str, offset: str | None, taken: set[str]
) -> tuple[dict[str, Any], list[Source]]:
    """The polygons' columns that the model names, as covariates; and the sources, for an offset.

    That is a total, and its map has each polygon's mean over its rows.
    """
    found, sources = dict[str, dict[int, SurveyData]](), list(sources)
    for number, survey in enumerate(sources):
        if not isinstance(survey, SurveyData):
            continue
        free = [str(name) for name in survey.table if str(name) not in {*taken, "time", "season"}]
        words = (rf"(?<![\w.'\"]){re.escape(name)}(?![\w('\"])" for name in free)
        used = [
            n for n, word in zip(free, words, strict=True) if n == offset or re.search(word, text)
        ]
        if survey.label in used or "~" in text.strip()[1:]:
            raise PpqlError(
                f"The Survey names its response, {survey.label!r}. Give only the terms."
            )
        if used and survey.are_sites:
            raise PpqlError(
                f"{listing(used)} is a column of the sites, but a fit needs it on all the ground. "
                "Give a map of it, or the sites to be kriged, among the covariates; give the area "
                "searched as the Survey's area=; or regress on the sites' own values by fit_marks."
            )
        for name in used:
            found.setdefault(name, {})[number] = survey
    covariates = {}
    for name, surveys in found.items():
        column = pd.concat(
            [s.table.rename(columns=str)[name] for s in surveys.values()], ignore_index=True
        )
        shapes = np.concatenate([survey.shapes for survey in surveys.values()])
        polygon = pd.factorize(shapely.to_wkb(shapes))[0]
        if name == offset:
            column, relative = _as_offset(column, polygon)
            parts = np.split(relative, np.cumsum(list(map(len, surveys.values())))[:-1])
            for (number, survey), part in zip(surveys.items(), parts, strict=True):
                sources[number] = replace(survey, relative=part)
        table = pd.DataFrame({name: column, 0: polygon}).dropna().drop_duplicates()
        if table[0].duplicated().any():
            raise PpqlError(
                f"The column {name!r} differs between the rows of one polygon. Give one value "
                "for each, or a raster for each period among the covariates."
            )
        layer = gpd.GeoDataFrame(
            table[[name]], geometry=shapes[table.index], crs=sources[0].window.crs
        )
        is_total = name == offset and not DENSITY.search(name)
        covariates[name] = per_area(layer, name) if is_total else layer
    return covariates, sources


def _as_offset(column: pd.Series, polygon: Array) -> tuple[pd.Series, Array]:
    """The mean of each row's polygon, and each row's own value over that."""
    if re.match(r"(?i)(log|ln)(?![a-z])|logpop", name := str(column.name)):
        raise PpqlError(
            f"The offset multiplies the intensity, but {name!r} is named like a logarithm. Give "
            "the population itself, or rename the column."
        )
    values = read_values(column, f"the offset {name!r}", "literal").series
    means = values.groupby(polygon).transform("mean")
    return means, (values / means).mask(means == 0, 1).fillna(0).to_numpy()


def polygon_rows(shapes: Array, mesh: Mesh, offset: str | None) -> sparse.csr_array:
    """The area of each polygon in each row of a mesh, with any offset that varies within those."""
    faces, owner = polygons_in(shapes)
    faces, owner, rivals = apart(faces, owner)
    shared = shapely.area(shapely.intersection(*rivals)) / shapely.area(rivals).min(axis=0)
    if (shared > SLIVER).any():
        where = shapely.point_on_surface(shapely.intersection(*rivals[:, shared.argmax()]))
        raise PpqlError(
            f"Polygons of the survey overlap, one by {percent(shared.max())} of its area, as at "
            f"({where.x:.7g}, {where.y:.7g}), so some points may be counted twice. Drop any that "
            "are totals of others; sum the rows of one polygon; or for different times or "
            f"species, {advice('give time=, or --by', 'give the Survey time=, or use fit_each')}. "
            "In time, give a period= that holds one row of each."
        )
    layer = Faces(faces, owner, np.arange(float(len(shapes))), mesh.grid.bounds)
    pieces = cut(mesh.window.geometry, mesh.grid, {**mesh.layers, Faces: layer})
    if mesh.cuts:
        rows = mesh.cuts.pieces.find(pieces.cells, pieces.codes[:-1])
    else:
        rows = np.searchsorted(mesh.cells, pieces.cells)
    means = tuple(pieces.means[key] for key in mesh.layers if key in pieces.means)
    area, unit = (
        Parts(rows, pieces.area, pieces.centroids, means).exposure(mesh, offset),
        pieces.codes[-1],
    )
    is_in = unit >= 0
    return sparse.csr_array(
        (area[is_in], (unit[is_in], rows[is_in])), (len(shapes), len(mesh.cells))
    )


def site_rows(xy: Array, area: Array, mesh: Mesh) -> sparse.csr_array:
    """The same for sites. One wider than a cell is a disc, as far as that is in the mesh."""
    cells = area / (mesh.grid.dx * mesh.grid.dy)
    counts = np.where(cells > 1.01, np.minimum(_PER_CELL * cells, _MOST_SAMPLES), 1).astype(int)
    site, step = runs(counts)
    # A sunflower's seeds lie evenly, and the first is at the site itself.
    seeds = np.sqrt(area[site] / np.pi * step / counts[site]) * np.exp(2.399963j * step)
    places = xy[site] + np.c_[seeds.real, seeds.imag]
    is_in = replace(mesh.window, geometry=mesh.window.geometry.buffer(1e-6 * mesh.grid.dx)).covers(
        places
    )
    site, rows = site[is_in], mesh.locate(places[is_in])
    amounts = area[site] / np.bincount(site, None, len(xy))[site]
    return sparse.csr_array((amounts, (site, rows)), (len(xy), len(mesh.cells)))


def survey_rows(survey: SurveyData, mesh: Mesh, offset: str | None) -> sparse.csr_array:
    """A site with no stated area has one unit of it."""
    if not survey.are_sites:
        return polygon_rows(survey.shapes, mesh, offset)
    xy = shapely.get_coordinates(survey.shapes)
    return site_rows(xy, np.full(len(xy), 1e-300) if survey.area is None else survey.area, mesh) * (
        1e300 if survey.area is None else 1
    )


def over_meshes(survey: SurveyData, model: ModelFrame, period: Array | None) -> sparse.csr_array:
    """Over the rows of all the meshes in turn. Periods with the same polygons are cut but once."""
    blocks, known = [], dict[bytes, sparse.csr_array]()
    for number, mesh in enumerate(model.meshes):
        is_in = np.ones(len(survey), bool) if period is None else period == number
        part, chosen = survey.take(is_in), sparse.eye_array(len(survey), format="csc")[:, is_in]
        if not len(part):
            blocks.append(sparse.csr_array((len(survey), len(mesh.cells))))
            continue
        key = (
            b"".join(shapely.to_wkb(part.shapes)) if model.periods and not survey.are_sites else b""
        )
        if not (key and key in known):
            known[key] = survey_rows(part, mesh, model.offset)
        blocks.append(chosen @ known[key])
    return sparse.hstack(blocks, "csr")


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
    if not np.allclose(survey.relative, 1):
        text = f"The offset {model.offset!r} differs between the rows of a polygon. Each count was"
        text += " fitted with its own, and maps and expected counts have the polygon's mean."
        notes += (Note(text, "mean_offset"),)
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
        dispersion=np.where(np.isinf(survey.high).all(), survey.visits(), 1.0),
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
