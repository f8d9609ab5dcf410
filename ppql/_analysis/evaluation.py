"""The scores of a map on a survey or a pattern that it has not seen."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import optimize

from ppql._base.notes import Caution, Notes, PpqlError, share, with_new_kinds
from ppql._base.types import Array
from ppql._base.wrapping import wrap
from ppql._covariates.polygons import Polygons
from ppql._covariates.sources import named
from ppql._design.footprints import polygon_rows, survey_rows
from ppql._design.joining import Source, in_window, own_columns, table_of
from ppql._design.layers import Faces
from ppql._design.mesh import Mesh
from ppql._design.model_frame import offset_values
from ppql._design.surveys import SLIVER, SurveyData
from ppql._engine.sums import Tallies, chance_of_presence, log_chance, within_class
from ppql._fitting.estimate import Estimate
from ppql._geo import proj
from ppql._geo.window import Window
from ppql._io.tables import find_column
from ppql._io.times import read_times
from ppql._prediction.in_time import Moments
from ppql._prediction.targets import target

# The Boyce index has so many windows, each over this share of the ground, from the worst to best.
_WINDOWS, _WIDTH = 50, 0.1
_COLUMNS = ["values", "low", "high", "mean", "size", "excess", "plain_excess"]


def auc(score: Array, cases: Array, controls: Array) -> float:
    """The chance that a case outranks a control, from the weight of each at each score."""
    from sklearn.metrics import roc_auc_score

    if not (cases.any() and controls.any()):
        return np.nan
    return float(roc_auc_score(**_labelled(score, cases, controls)))


def _labelled(score: Array, cases: Array, controls: Array) -> dict[str, Array]:
    labels, weights = np.repeat([1, 0], len(score)), np.append(cases, controls)
    return {"y_true": labels, "y_score": np.tile(score, 2), "sample_weight": weights}


def log_scores(tallies: Tallies, mean: Array, excess: Array, is_log_normal: Any) -> Array:
    """The log of the chance of each result. A count is negative binomial."""
    mean, is_hidden = mean.clip(1e-30), tallies.is_hidden
    chance = chance_of_presence(mean, excess, is_log_normal & tallies.is_yes_or_no)
    of_presence = np.log(np.where(is_hidden, chance, 1 - chance).clip(1e-12))
    scores = np.where(tallies.is_yes_or_no, of_presence, log_chance(tallies.values, mean, excess))
    if (rows := is_hidden & ~tallies.is_yes_or_no).any():
        scores[rows] = within_class(tallies.take(rows), mean[rows], excess[rows])[0]
    return scores


def even_level(tallies: Tallies, sizes: Array, excess: Array) -> float:
    """The even intensity that scores best."""
    start = np.log((tallies.values.sum() + 0.5) / sizes.sum())

    def loss(level: float) -> float:
        return -log_scores(tallies, np.exp(level) * sizes, excess, True).sum()

    return float(np.exp(optimize.minimize_scalar(loss, bounds=(start - 5, start + 15)).x))


def evaluate(
    fitted: Estimate, data: Source, covariates: Any, is_local: bool
) -> tuple[pd.Series, Notes]:
    parts, notes, model = [], Notes(), fitted.model
    if isinstance(data, SurveyData) and not data.are_sites:
        # Polygons bring their own values of what the fit had from polygons.
        kept: dict[Any, Any] = {**model.meshes[0].sources, **model.meshes[0].layers}
        taken = {
            *named(covariates),
            *(n for n in map(str, data.table) if not isinstance(kept.get(n), Faces | Polygons)),
        }
        own, (data,), _ = own_columns([data], model.design.formula, model.offset, taken)
        covariates = own | named(covariates)
    for mapper, given, part in _by_period(fitted, data, covariates):
        mesh, maps, more = _on_ground(mapper, given, part, is_local)
        part = in_window(part, part.window.crs or mapper.home.window.crs, mesh.window)
        rows: Any = _of_survey if isinstance(part, SurveyData) else _of_pattern
        parts.append(pd.DataFrame(dict(zip(_COLUMNS, rows(mapper, part, mesh, maps), strict=True))))
        notes = with_new_kinds(notes, tuple(n for n in more if n.kind != "cells_not_predicted"))
    table, is_survey = pd.concat(parts).dropna(), isinstance(data, SurveyData)
    scored = len(table) if is_survey else round(table["values"].sum())
    whole = int((~np.isnan(data.values)).sum()) if isinstance(data, SurveyData) else len(data)
    if not scored:
        raise PpqlError("The map reaches none of those data. Pass covariates that cover them.")
    if scored < whole:
        text = f"{share(whole - scored, whole, 'rows')} have no prediction, and were not scored."
        notes += (Caution(f"{text} Pass covariates that cover them.", "cells_not_predicted"),)
    scores = {"n": scored} | _scores(table, is_survey, fitted.usual_area is not None)
    has_area = not isinstance(data, SurveyData) or not data.are_sites or data.area is not None
    if has_area != fitted.has_areas:
        # The level is then unknown.
        scores |= dict.fromkeys(["calibration", *["log_score", "gain"] * is_survey], np.nan)
    return pd.Series(scores, dtype=float), notes


def _by_period(
    fitted: Estimate, data: Source, covariates: Any
) -> Iterator[tuple[Any, Any, Source]]:
    moments = Moments(fitted, None, None, covariates)
    if not (periods := moments.periods):
        yield *next(iter(moments)), data
        return
    table = table_of(data)
    name = find_column(
        table, getattr(data, "time", None) or periods.mark, "The fit is in time, but it"
    )
    times = read_times(table[name], f"the times {name!r}").values
    numbers = np.where(np.isnan(times), np.nan, periods.calendar.number_of(np.nan_to_num(times)))
    moments.numbers = np.unique(numbers[~np.isnan(numbers)]).astype(int).tolist()
    for number, moment in zip(moments.numbers, moments, strict=True):
        yield *moment, data.take(numbers == number)


def _on_ground(mapper: Any, given: Any, data: Source, is_local: bool) -> tuple[Mesh, Array, Notes]:
    """Rows of the intensity and the unexplained share of its patches, on a mesh over the data."""
    mapper, home = mapper.holding(named(given)), mapper.home.window
    wanted = ["local_intensity", "unexplained"] if is_local else ["intensity"]
    moved = in_window(data, data.window.crs, home)
    shapes = moved.shapes if isinstance(moved, SurveyData) else moved.window.geometry
    is_within = np.all(shapely.covers(home.geometry.buffer(1e-6 * home.area**0.5), shapes))
    if is_within and not (named(given) or mapper.is_forecast or mapper.is_mosaic):
        mesh, maps, notes = (
            mapper.home,
            mapper.on_plot(mapper.shown_plots[0], 0.05, wanted),
            Notes(),
        )
    else:
        place = target(mapper, given, wrap(Window, replace(data.window, notes=())), None)
        mesh, maps = place.whole(0.05, wanted)
        notes = place.notes()
    intensity = maps.get("smoothed", maps[wanted[0]])
    offset = offset_values(
        mesh.columns,
        mapper.model.offset if mapper.model.offset in mesh.columns else None,
        len(intensity),
    )
    return mesh, np.array([intensity, maps.get("unexplained", np.ones(len(offset))), offset]), notes


def _of_survey(mapper: Any, survey: SurveyData, mesh: Mesh, maps: Array) -> list[Array]:
    rows, is_known = survey_rows(survey, mesh, mapper.model.offset), ~np.isnan(maps[0])
    with np.errstate(invalid="ignore", divide="ignore"):
        known = rows @ is_known / rows.sum(axis=1)
        mean, unexplained, size = (rows @ np.where(is_known, maps, 0).T).T / known
        unexplained /= rows.sum(axis=1)
    if survey.are_sites and np.nanmin(maps[1]) < 1 and proj.same(mesh.window.crs, mapper.local.crs):
        # The patches are known between the cells' centres too.
        small = np.flatnonzero(np.diff(rows.indptr) == 1)
        places = (
            shapely.get_coordinates(survey.shapes[small]),
            mesh.grid.centres(mesh.cells[rows.indices[rows.indptr[small]]]),
        )
        mean[small] *= np.divide(*(mapper.local.at(xy, False).cluster for xy in places))
    area = shapely.area(survey.shapes) if survey.area is None else survey.area
    mean[~(known >= 1 - SLIVER) | (size == 0)] = np.nan
    return [
        survey.values,
        survey.low,
        survey.high,
        mean * survey.relative,
        size * survey.relative,
        mapper.excess(area, unexplained),
        mapper.excess(area),
    ]


def _of_pattern(mapper: Any, pattern: Any, mesh: Mesh, maps: Array) -> list[Any]:
    area = polygon_rows(np.array([pattern.window.geometry]), mesh, None).toarray()[0]
    counts = np.bincount(mesh.locate(pattern.xy), None, len(area))
    mean = np.where(area * maps[2] > 0, area * maps[0], np.nan)
    return [counts, 0.0, -1.0, mean, area * maps[2], 0.0, 0.0]


def _scores(table: pd.DataFrame, is_survey: bool, is_log_normal: bool) -> dict[str, float]:
    """A pattern's points are set against its ground, and a survey's presences against absences."""
    from sklearn.metrics import roc_curve

    values, low, high, mean, size, excess, plain = table.to_numpy(float).T
    tallies = Tallies(values, low, high)
    if is_survey:
        score = chance_of_presence(mean, excess, is_log_normal)
        cases, controls = 1.0 * (values > 0), 1.0 * ((values == 0) & ~tallies.is_hidden)
        even = even_level(tallies, size, plain) * size
        logs, flat = (
            log_scores(tallies, mean, excess, is_log_normal).mean(),
            log_scores(tallies, even, plain, True).mean(),
        )
        expected, ground = np.where(tallies.is_yes_or_no, score, mean), cases + controls
    else:
        score, cases, controls, expected, ground = mean / size, values, size, mean, size
        logs = np.average(np.log(score.clip(1e-300) / mean.sum()), weights=values)
        flat = -np.log(size.sum())
    # Rounding would otherwise rank the ground of an even map.
    score = np.float32(score).astype(float)
    is_shown = tallies.is_yes_or_no | ~tallies.is_hidden
    scores = {
        "log_score": logs,
        "gain": logs - flat,
        "auc": auc(score, cases, controls),
        "boyce": _boyce(score, cases, ground),
        "calibration": np.where(is_shown, values, (low + high) / 2).sum() / expected.sum(),
        "calibration_slope": _calibration_slope(tallies, mean, size, excess, is_log_normal),
    }
    if np.isnan(scores["auc"]):
        return scores | dict.fromkeys(["threshold", "sensitivity", "specificity"], np.nan)
    false, true, thresholds = (part[1:] for part in roc_curve(**_labelled(score, cases, controls)))
    best = (true - false).argmax()
    return scores | {
        "threshold": thresholds[best],
        "sensitivity": true[best],
        "specificity": 1 - false[best],
    }


def _boyce(score: Array, cases: Array, ground: Array) -> float:
    """The rank correlation of the score with the presences for each unit of ground."""
    place = np.unique(score, return_inverse=True)[1]
    found, seen = (np.cumsum(np.append(0, np.bincount(place, part))) for part in (cases, ground))
    starts = np.linspace(0, 1 - _WIDTH, _WINDOWS) * seen[-1]
    ratios = np.interp(starts + _WIDTH * seen[-1], seen, found) - np.interp(starts, seen, found)
    ranks = pd.Series(ratios.round(9)).rank()
    return float(np.corrcoef(ranks, starts)[0, 1]) if np.ptp(ranks) else np.nan


def _calibration_slope(
    tallies: Tallies, mean: Array, size: Array, excess: Array, is_log_normal: bool
) -> float:
    """The power of the map that scores best, with the level set free."""
    logs = np.log(mean.clip(1e-300) / size)
    middle = np.average(logs, weights=mean)
    if np.ptp(logs) < 1e-6:
        return np.nan

    def loss(line: Array) -> float:
        moved = size * np.exp((middle + line[0] + line[1] * (logs - middle)).clip(-200, 200))
        return -log_scores(tallies, moved, excess, is_log_normal).sum() / tallies.values.sum().clip(
            1
        )

    return float(optimize.minimize(loss, [0.0, 1.0], tol=1e-4).x[1])
