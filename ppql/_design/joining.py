"""Surveys and patterns on one map, one calendar and one model frame."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ppql._base.checks import DEFAULT_CELLS, PERIODS
from ppql._base.notes import Caution, Notes, PpqlError, listing
from ppql._base.types import Array, CellSize
from ppql._base.wrapping import wrap
from ppql._covariates.sources import COORDINATES, named
from ppql._design.formula import Parsed, parse
from ppql._design.in_time import Numbers, Timing, in_periods, uses_season
from ppql._design.mark_columns import marks_of
from ppql._design.model_frame import ModelFrame, build_model_frame, lay_out
from ppql._design.periods import calendar_for, watched
from ppql._design.populations import Populations, populations
from ppql._design.scheme import SchemeData
from ppql._design.surveys import SurveyData, moved
from ppql._geo import proj
from ppql._geo.pattern import PatternData, PointPattern
from ppql._geo.window import WindowData, settle
from ppql._io.tables import find_column
from ppql._io.times import read_times

Source = SurveyData | PatternData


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
    places: list[Array | None] = [None] * len(sources)
    seen, periods, numbers = [np.zeros(1, int)] * len(sources), None, Numbers([0])
    if times:
        every = pd.concat(times, ignore_index=True).dropna().drop_duplicates().to_frame(mark)
        numbers, places, seen, notes = _periods(sources, times, every[mark], text, timing)
    given = named(covariates)
    taken = {*given, *COORDINATES, mark}
    own, sources, people = own_columns(sources, text, offset, taken, places, len(numbers))
    given = own | given
    parts: dict[str, Parsed] = {}

    def read(names: Sequence[str]) -> Parsed:
        parts.update({part: parse(part, names) for part in (formula, effort) if part is not None})
        return parse(text, names)

    inside = shapely.get_coordinates(window.geometry.representative_point())
    if times:
        stand_in = PatternData(inside.repeat(len(every), 0), window, every, notes)
        timing = Timing(mark, timing.period, numbers)
        laid = in_periods(
            read, text, wrap(PointPattern, stand_in), given, cell_size, offset, timing
        )
        periods, meshes = laid.periods, laid.with_even()
        if offset and people and people.ratios is not None:
            periods = replace(periods, changing={**periods.changing, offset: None})
            meshes = people.in_periods(meshes, offset)
        schemes = [replace(laid.scheme, mesh=mesh) for mesh in meshes]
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
    sources: Sequence[Source],
    text: str,
    offset: str | None,
    taken: set[str],
    places: Sequence[Array | None] = (None,),
    count: int = 1,
) -> tuple[dict[str, Any], list[Source], Populations | None]:
    """The polygons' columns that the model names, as covariates; and the sources, for an offset.

    ``places`` has each row's place among ``count`` periods.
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
    covariates, people = {}, None
    if offset in found:
        people = populations(offset, found.pop(offset), places, count)
        covariates[offset] = people.covariate
        sources = [people.surveys.get(number, one) for number, one in enumerate(sources)]
    for name, surveys in found.items():
        column = pd.concat(
            [s.table.rename(columns=str)[name] for s in surveys.values()], ignore_index=True
        )
        shapes = np.concatenate([survey.shapes for survey in surveys.values()])
        polygon = pd.factorize(shapely.to_wkb(shapes))[0]
        table = pd.DataFrame({name: column, 0: polygon}).dropna().drop_duplicates()
        if table[0].duplicated().any():
            raise PpqlError(
                f"The column {name!r} differs between the rows of one polygon. Give one value "
                "for each, or a raster for each period among the covariates."
            )
        covariates[name] = gpd.GeoDataFrame(
            table[[name]], geometry=shapes[table.index], crs=sources[0].window.crs
        )
    return covariates, sources, people
