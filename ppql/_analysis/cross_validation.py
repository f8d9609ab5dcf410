"""Prediction on held-out blocks of ground, scored against a model with no covariates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppql._analysis.evaluation import auc, even_level, log_scores
from ppql._analysis.resampling import portable
from ppql._analysis.selection import before_selection, selected_again
from ppql._base.notes import Caution, Notes, PpqlError, rounded, share
from ppql._base.types import Array, Seed
from ppql._base.workers import generator, run_all
from ppql._design.mesh import Region
from ppql._design.model_frame import ModelFrame, on_same_cells
from ppql._engine.sums import relative
from ppql._fitting.estimate import Estimate
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._fitting.mark_response import Response
from ppql._fitting.mark_sample import Sample
from ppql._fitting.mark_steps import regress_as_blurred
from ppql._fitting.regression import Regression
from ppql._fitting.steps import estimate
from ppql._fitting.survey_estimate import SurveyEstimate
from ppql._fitting.survey_steps import as_blurred
from ppql._geo.privacy import REMEDY
from ppql._prediction.history import PeriodMap
from ppql._prediction.local import local_of
from ppql._prediction.mark_maps import MarkMapper, fields_of
from ppql._prediction.survey_maps import SurveyMap
from ppql.pcf import PairCorrelation, Poisson

# A block is as wide as the disc that holds this share of a point's excess neighbours.
_NEIGHBOURS = 0.9
# A fold needs a few blocks to sample the window's habitats, and gains nothing from very many.
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 80
# No cell is predicted to be poorer than this share of the fold's best, so that scores stay finite.
_FLOOR = 1e-30
# Steps of Fisher's scoring that settle the level of a model with no covariates.
_STEPS = 12


class _Score(NamedTuple):
    """A fold's. Its ``failure`` says why the rest could not be fitted, if they could not."""

    points: int
    gain: float = np.nan
    auc: float = np.nan
    failure: str = ""


class _Split(NamedTuple):
    """The rows that are scored, and those that are fitted."""

    held: Array
    kept: Array


def cross_validate(
    fitted: Regression,
    folds: int,
    block_size: float | None,
    is_local: bool,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
    is_future: bool = False,
) -> tuple[pd.DataFrame, Notes]:
    """A row for each fold, with the scores of all together in ``attrs``; and the warnings."""
    if isinstance(fitted, MarkEstimate):
        if absorbed := fitted.model.design.absorbed:
            raise PpqlError(
                f"The levels of {absorbed.name!r} were fitted to all the points, so no fold is "
                "unseen. Leave that term out, or fit its commoner classes alone."
            )
        # A row is a point, so that the folds have as many points each.
        plots = ((p.region.grid, p.region.geometry, p.cell) for p in fitted.bins.plot_points)
        regions = [Region(grid, outline, cell, np.ones(len(cell))) for grid, outline, cell in plots]
        area = sum(scheme.mesh.area.sum() for scheme in fitted.schemes)
        pcfs = [pattern.pcf for pattern in fitted.patterns.values()] or [Poisson()]
        schemes = tuple(replace(s, mesh=replace(s.mesh, sources={})) for s in fitted.schemes)
        task = partial(
            _score_marks, replace(fitted.sample, schemes=schemes, species=None), is_local
        )
    elif isinstance(fitted, SurveyEstimate):
        # A row is a unit, in the cell where it expects the most.
        model, rows = fitted.model, fitted.linear.shares.argmax(axis=1)
        cells = np.concatenate([region.cells for region in model.regions])[rows]
        plot = np.searchsorted(
            [model.span(n).stop for n in range(len(model.meshes))], rows, "right"
        )
        regions = [
            Region(mesh.grid, mesh.window.geometry, cells[plot == n], np.ones((plot == n).sum()))
            for n, mesh in enumerate(model.meshes)
        ]
        area, pcfs = model.area.sum(), [fitted.clustering.pcf]
        task = partial(_score_units, _portable(fitted), np.argsort(plot, kind="stable"), is_local)
    else:
        assert isinstance(fitted, Estimate)
        regions, area, pcfs = fitted.model.regions, fitted.model.area.sum(), [fitted.clustering.pcf]
        bare = _portable(fitted)
        fullest = bare.model
        if fitted.selections:
            fullest = on_same_cells(fullest, before_selection(fitted), fullest.offset)
        task = partial(_score_points, bare, fullest, is_local)
    if is_future:
        names, size = _last_periods(fitted.model, folds, block_size), np.nan
        period = np.repeat(range(len(regions)), [len(region.cells) for region in regions])
        splits = [_Split(period == n, period < n) for n in range(len(regions))[-folds:]]
    else:
        area /= len(fitted.model.numbers) or 1
        size = block_size or max(default_block_size(pcf, area, folds) for pcf in pcfs)
        ground = [_as_one(regions)] if fitted.model.periods else regions
        fold = deal(ground, folds, size, fitted.schemes[0].mesh.window.unit, generator(rng))
        names, splits = range(folds), [_Split(fold == n, fold != n) for n in range(folds)]
    scores = run_all(task, splits, n_jobs=n_jobs, progress=progress, label="Folds")
    table = pd.DataFrame(scores, names).reset_index(names="fold")
    failures = list(filter(None, table["failure"]))
    if for_places := [text for text in failures if REMEDY in text]:
        # The original fit has a score for those folds, so the pooled one would not be its own.
        raise PpqlError(for_places[0])
    if table["gain"].isna().all():
        raise PpqlError(f"No fold with points could be predicted. {''.join(failures[:1])}")
    table = table.drop(columns="failure")
    table.attrs |= _pooled(table.dropna(subset="gain")) | {"block_size": size}
    table.attrs |= {"local": True} if is_local else {}
    return table, _cautions(fitted, table, failures)


def _last_periods(model: ModelFrame, folds: int, block_size: float | None) -> Sequence[Any]:
    if not model.periods or block_size:
        raise PpqlError("future=True holds out periods. It needs a fit with time=, and no block.")
    if len(model.numbers) < folds + 2:
        raise PpqlError(
            f"Forecasting {folds} of {len(model.numbers)} periods leaves under two to learn from. "
            "Lower folds."
        )
    return list(map(model.periods.calendar.name, model.numbers[-folds:]))


def _as_one(periods: Sequence[Region]) -> Region:
    """So that a block is held out in all of them, or its lasting patches would be known."""
    cells, area = (np.hstack([getattr(one, name) for one in periods]) for name in ("cells", "area"))
    return Region(periods[0].grid, periods[0].geometry, cells, area)


def default_block_size(pcf: Any, area: float, folds: int) -> float:
    """Wide enough that few patches are shared between a fold and the ground that predicts it."""
    least, most = np.sqrt(area / folds / np.array([_MOST_BLOCKS, _FEWEST_BLOCKS]))
    if not isinstance(pcf, PairCorrelation):
        return float(most)
    radii = np.linspace(0, np.sqrt(area) / 2, 400)[1:]
    excess = pcf.k(radii) - np.pi * radii**2
    is_enough = excess >= _NEIGHBOURS * excess[-1] - 1e-12 * area
    return float(np.clip(2 * radii[is_enough.argmax()], least, most))


def deal(
    regions: Sequence[Region], folds: int, size: float, unit: str, random: np.random.Generator
) -> Array:
    """Each row's fold. What was observed plays no part."""
    blocks, count = [], 0
    for region in regions:
        blocks.append(count + _blocks(region, size))
        count = blocks[-1].max(initial=count - 1) + 1
    if count < folds:
        raise PpqlError(
            f"Blocks of {rounded(size)} {unit} cut the window into only {count}, for {folds} "
            "folds. Lower block_size or folds."
        )
    block, fold, filled = np.concatenate(blocks), np.zeros(count, int), np.zeros(folds)
    areas = np.bincount(block, np.concatenate([region.area for region in regions]))
    order = random.permutation(count)
    # Slivers come last, to even out the folds.
    for number in order[np.argsort(areas[order] < areas.max() / 2, kind="stable")]:
        fold[number] = filled.argmin()
        filled[fold[number]] += areas[number]
    return fold[block]


def _blocks(region: Region, size: float) -> Array:
    """Each row's block. A whole number of them spans the grid, so none is a thin strip."""
    grid, (row, column) = region.grid, np.divmod(region.cells, region.grid.columns)
    down = int(np.clip(round(grid.rows * grid.dy / size), 1, grid.rows))
    across = int(np.clip(round(grid.columns * grid.dx / size), 1, grid.columns))
    block = row * down // grid.rows * across + column * across // grid.columns
    return np.unique(block, return_inverse=True)[1]


def baseline(fitted: Regression) -> str:
    """What a gain is measured against."""
    return "the offset alone" if fitted.model.offset else "a constant"


def _portable(fitted: Estimate) -> Estimate:
    if (model := portable(fitted.model, fitted.options)) is fitted.model:
        return fitted
    pairs = zip(fitted.schemes, model.meshes, strict=True)
    return replace(fitted, model=model, schemes=tuple(replace(s, mesh=mesh) for s, mesh in pairs))


def _score_points(fitted: Estimate, model: ModelFrame, is_local: bool, split: _Split) -> _Score:
    """The fold's count is given, so only the map's shape is scored. Terms are selected again."""
    held = split.held
    counts, exposure = fitted.cells.counts[held], fitted.model.exposure[held]
    try:
        trained = _trained(fitted, model, split.kept)
        for rule in fitted.selections:
            parsed = selected_again(trained, rule)
            if len(parsed.terms) < len(model.design.parsed.terms):
                model = on_same_cells(model, parsed, fitted.options.offset)
                trained = _trained(fitted, model, split.kept)
    except PpqlError as error:
        return _Score(round(counts.sum()), failure=str(error))
    if not counts.any():
        return _Score(0)
    shape = fitted.link.shape(trained.natural().values @ model.design.columns[:, held])
    shape = np.maximum(shape * _cluster(trained, model, held) if is_local else shape, _FLOOR)
    ratio = np.log(shape / np.average(shape, weights=exposure)).round(10)
    gain = float(np.average(ratio, weights=counts)) + 0.0
    return _Score(round(counts.sum()), gain, auc(ratio, counts, exposure))


def _trained(fitted: Estimate, model: ModelFrame, kept: Array) -> Estimate:
    part, plots = model.part(kept, fitted.options.score == "points")
    return estimate(part, [fitted.schemes[plot] for plot in plots], fitted.asked)


def _cluster(trained: Estimate, model: ModelFrame, held: Array) -> Array:
    """In the held cells. A replicate that is held out whole has no patches to go by."""
    factors, seen = [], 0
    for plot, region in enumerate(model.regions):
        is_held = held[model.span(plot)]
        if model.periods and not is_held.any():
            continue
        local = PeriodMap(trained, model.numbers[plot]) if model.periods else local_of(trained)
        plots = None if model.is_split else [] if is_held.all() else [seen]
        factors.append(local.at(region.grid.centres(region.cells[is_held]), False, plots).cluster)
        seen += not is_held.all()
    return np.concatenate(factors)


def _score_units(fitted: Any, order: Array, is_local: bool, split: _Split) -> _Score:
    """By the log score, against an even map for each source. Terms are not selected again."""
    units, held, kept = fitted.units, order[split.held], np.sort(order[split.kept])
    try:
        trained = as_blurred(fitted, fitted.model, units.take(kept))
    except PpqlError as error:
        return _Score(len(held), failure=str(error))
    trained_here = replace(trained, units=units.take(held))
    tallies, sizes = trained_here.sums.tallies, units.exposure.sum(axis=1)
    mean = trained_here.sums.expected(trained_here.beta)[0]
    plain = excess = relative(fitted.sums.tallies, trained_here.excess)
    if is_local and not (local := SurveyMap(trained)).is_flat:
        factor, variance = local.in_used_rows()
        shares = trained_here.linear.shares
        mean = mean * (shares @ factor)
        excess = np.expm1(np.log1p(excess) * (shares @ variance / local.variance).clip(0, 1))
    even = np.ones(len(held))
    for source in np.unique(units.source[held]):
        known, is_in = kept[units.source[kept] == source], units.source[held] == source
        level = even_level(
            fitted.sums.tallies.take(known),
            sizes[known],
            relative(fitted.sums.tallies, fitted.excess)[known],
        )
        even[is_in] = level * sizes[held][is_in]
    gain = log_scores(tallies, mean, excess, True) - log_scores(tallies, even, plain, True)
    is_found = 1.0 * (tallies.values > 0)
    return _Score(len(held), float(gain.mean()), auc(mean, is_found, 1 - is_found))


def _score_marks(sample: Sample, is_local: bool, split: _Split) -> _Score:
    """By the fall in deviance from a constant's. A class that lies in this fold alone stays in."""
    held, kept = split
    for _, classes in sample.design.data.select_dtypes("category").items():
        held = held & classes.isin(classes[kept]).to_numpy()
    if split.held[~kept].all():
        kept = ~held
    if not held.any():
        return _Score(0)
    try:
        trained = regress_as_blurred(_without(sample, ~kept))
    except PpqlError as error:
        return _Score(int(held.sum()), failure=str(error))
    predictor = trained.by_predictor @ trained.model.design.basis @ sample.design.columns[:, held]
    if is_local:
        predictor += _modes(trained, sample, held)
    response, tested = sample.response, _some(sample.response, held)
    fall = _deviance(tested, _level(trained.sample.response)) - _deviance(tested, predictor)
    # That of the constant, so that it is the same for all models of these marks.
    dispersion = _deviance(response, _level(response)) if response.family.has_dispersion else 1
    is_yes_or_no, is_case = len(response.classes) == 1, tested.values[0]
    ranked = auc(predictor[0].round(10), is_case, 1 - is_case) if is_yes_or_no else np.nan
    return _Score(int(held.sum()), round(fall / (2 * dispersion), 10) + 0.0, ranked)


def _modes(trained: MarkEstimate, sample: Sample, held: Array) -> Array:
    """Each field at the held points. A plot that is held out whole has no marks to go by."""
    modes, seen = [], 0
    for plot, is_held in enumerate(_by_plot(sample, held)):
        xy = sample.schemes[plot].pattern.xy[is_held]
        if sample.model.periods:
            modes.append(
                MarkMapper.in_time(trained, sample.model.numbers[plot]).fields_at(xy)[:, 0]
            )
        elif is_held.all():
            modes.append(np.zeros((sample.response.size, len(xy))))
        else:
            modes.append(np.array([field.at(seen, xy)[0] for field in fields_of(trained)]))
            seen += 1
    return np.hstack(modes)


def _by_plot(sample: Sample, values: Array) -> list[Array]:
    return np.split(values, np.cumsum([len(scheme.cell) for scheme in sample.schemes])[:-1])


def _some(response: Response, kept: Array) -> Response:
    return response._replace(values=response.values[:, kept], exposure=response.exposure[kept])


def _without(sample: Sample, held: Array) -> Sample:
    response, design = _some(sample.response, ~held), sample.design.part(~held, False)
    if not np.ptp(response.values, axis=1).all():
        raise PpqlError(f"Without that fold, {response.label!r} lacks a class, or is constant.")
    kept = {plot: rows for plot, rows in enumerate(_by_plot(sample, ~held)) if rows.any()}
    schemes = tuple(sample.schemes[plot].take(rows) for plot, rows in kept.items())
    periods = sample.model.periods and sample.model.periods.part(list(kept))
    model = replace(
        sample.model, design=design, exposure=np.ones(len(design.data)), periods=periods
    )
    return replace(sample, response=response, model=model, schemes=schemes)


def _level(response: Response) -> Array:
    """The predictors of a GLM with no covariates."""
    family, values, exposure = response.family, response.values, response.exposure
    level = family.start(values, exposure)[:, None]
    for _ in range(_STEPS):
        score, weight, _ = np.sum(family.working(values, level + 0 * exposure, exposure), axis=-1)
        level += (score / weight)[-len(level) :, None]
    return level


def _deviance(response: Response, predictor: Array) -> float:
    """Per point."""
    expected = response.family.expected(predictor, response.exposure)
    return float(response.family.deviance(response.values, expected, response.exposure).mean())


def _pooled(table: pd.DataFrame) -> dict[str, float]:
    """Each point counts alike. The error is that of a ratio, from the spread of the folds."""
    weight, count = table["points"] / table["points"].sum(), len(table)
    gain = float(weight @ table["gain"])
    squares = ((weight * (table["gain"] - gain)) ** 2).sum()
    error = float(np.sqrt(squares * count / (count - 1))) if count > 1 else np.nan
    weight = weight[table["auc"].notna()]
    auc = float(weight @ table["auc"].dropna() / weight.sum()) if len(weight) else np.nan
    return {"gain": gain, "std_error": error, "auc": auc}


def _cautions(fitted: Regression, table: pd.DataFrame, failures: list[str]) -> Notes:
    gain, error, notes = table.attrs["gain"], table.attrs["std_error"], Notes()
    if failures:
        text = (
            f"{share(len(failures), len(table), 'folds')} have no score, because the rest of the "
            f"window could not be fitted without them. {failures[0]}"
        )
        notes += (Caution(text, "folds_failed"),)
    if gain >= 0:
        return notes
    subject, advice = "model", "Do not take its map to other ground."
    if isinstance(fitted, Estimate) and not fitted.selections:
        advice += " Use fewer terms, as select_lasso does."
    if fitted.method != "cl" and (not isinstance(fitted, MarkEstimate) or fitted.patterns):
        advice += ' Try a fit with method="cl", which follows broad trends.'
    held = "blocks"
    if np.isnan(table.attrs["block_size"]):
        held, subject, advice = "periods", "forecast", "Use fewer terms, and do not rely on it."
    elif table.attrs.get("local"):
        subject = "local map"
        advice = "It cannot fill gaps of that size. Lower block_size to score smaller ones."
    text = (
        f"On held-out {held} the {subject} predicts worse than {baseline(fitted)}: its gain is "
        f"{gain:.2g} per point, with a standard error of {error:.2g}. {advice}"
    )
    return (*notes, Caution(text, "worse_than_constant"))
