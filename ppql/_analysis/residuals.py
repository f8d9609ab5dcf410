"""Residuals of points and of marks: on the map, and in classes of a covariate."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ppql._base.blocks import blocks
from ppql._base.caching import once_for_each
from ppql._base.checks import deviate
from ppql._base.notes import PpqlError, listing
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._covariates.sources import Source, gather
from ppql._design.layers import Column
from ppql._design.mark_columns import marks_of, read_marks
from ppql._design.mesh import Mesh, in_common
from ppql._design.model_frame import offset_values
from ppql._design.overlay import at_points, overlay, overlay_all
from ppql._design.scheme import SchemeData
from ppql._engine.families import Rows, Working, between
from ppql._fitting.estimate import Estimate
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._fitting.regression import Regression
from ppql._fitting.survey_estimate import SurveyEstimate
from ppql._prediction.mapper import Mapper, Surfaces
from ppql.pcf import Mixture

_TOLERANCE = 5e-3
# Where the fit takes up nearly all of a class's sum, what is left tells of the other terms. So a
# band is never narrower than this share of what it would be with the coefficients known.
_LEAST_BAND = 0.2
_SUMS = ["points", "observed", "expected", "variance"]


def residual_maps(mapper: Mapper, bandwidth: float | None) -> Surfaces:
    """Over the whole cells of the mapper's home: raw and Pearson residuals, and smoothed ones."""
    if mapper.is_forecast:
        raise PpqlError("Only a period that was watched has residuals. Give a time= among those.")
    in_rows: Any = _mark_rows if isinstance(mapper.fitted, MarkEstimate) else _point_rows
    plots = [in_rows(mapper.fitted, plot, bandwidth) for plot in mapper.shown_plots]
    sums = mapper.pooled([{"raw": raw, "variance": v} for raw, v, _ in plots], are_totals=True)
    maps = {"raw": sums["raw"], "pearson": sums["raw"] / np.sqrt(sums["variance"].clip(1e-300))}
    return maps | mapper.pooled([{"smoothed": smoothed} for _, _, smoothed in plots])


def residuals_along(fitted: Regression, name: str, bins: int, alpha: float) -> pd.DataFrame:
    """What was observed and expected in classes of a covariate, and a band for the difference."""
    along: Any = _marks_along if isinstance(fitted, MarkEstimate) else _points_along
    along = _sums_along if isinstance(fitted, SurveyEstimate) else along
    table = along(fitted, name, bins)
    se, residual = np.sqrt(table.pop("variance").clip(0)), table["observed"] - table["expected"]
    margin = deviate(alpha) * se
    return table.assign(residual=residual, se=se, lower=-margin, upper=margin)


def _width(bandwidth: float | None, area: Array) -> float:
    return bandwidth or np.sqrt(area.sum()) / 16


def _classes(parts: Sequence[Column], bins: int) -> tuple[Array, Any]:
    """Each row's class, or −1; and each class's name, or for a number its mean."""
    if any(isinstance(part, pd.Categorical) for part in parts):
        return pd.factorize(pd.concat(map(pd.Series, parts), ignore_index=True), sort=True)
    values = np.concatenate(parts)
    known, group = ~np.isnan(values), np.full(len(values), -1)
    if not known.any():
        return group, np.zeros(0)
    # With twice as many bins as rows, each value has its own already.
    bins = min(bins, 2 * len(values))
    edges = np.unique(np.quantile(values[known], np.linspace(0, 1, bins + 1)))[1:-1]
    indices = np.searchsorted(edges, values[known])
    group[known] = (np.cumsum(np.bincount(indices) > 0) - 1)[indices]
    return group, np.bincount(group[known], values[known]) / np.bincount(group[known])


def _source(mesh: Mesh, name: str, marks: Sequence[str] = ()) -> Source:
    """A covariate that the fit was given, but did not read."""
    if name not in mesh.sources:
        known = listing(dict.fromkeys([*mesh.columns, *mesh.sources, *marks]))
        raise PpqlError(f"There is no covariate {name!r}. Choose from {known}.")
    return gather({name: mesh.sources[name]}, mesh.window)[0][name]


def _point_rows(fitted: Estimate, plot: int, bandwidth: float | None) -> list[Array]:
    """Over a plot's mesh: counts less their means, Poisson variances, and a smooth density."""
    model, unit, region = fitted.model, fitted.mean_weight, fitted.model.regions[plot]
    (seen, expected), span = fitted.in_rows, model.span(plot)
    raw = unit * (seen - expected)
    smoothed = np.zeros_like(raw)
    smoothed[span] = region.density(raw[span], _width(bandwidth, region.area))
    return [model.on_mesh(plot, values) for values in (raw, unit**2 * expected, smoothed)]


def _points_along(fitted: Estimate, name: str, bins: int) -> pd.DataFrame:
    cells, mean = fitted.cells, fitted.cells.mean(fitted.coefficients.values)
    parts, *rest = zip(*(_parts(fitted, n, name) for n in range(len(fitted.schemes))), strict=True)
    (group, labels), (row, shares, counts) = _classes(parts, bins), map(np.concatenate, rest)
    variance, numbers = np.zeros(len(labels)), np.arange(len(labels))
    for some in blocks(len(labels), 2 * len(group)):
        members = np.array([np.bincount(row, shares * (group == n)) for n in numbers[some]])
        # Fitting β takes up part of each sum, which narrows its band.
        taken = (members * (mean.value * mean.slope)) @ cells.design.T @ influence_of(fitted)
        moved = fitted.cautious_covariance.apply(mean.value, members - taken)
        variance[some] = fitted.mean_weight**2 * np.vecdot(members - taken, moved)
    columns = {"observed": counts, "expected": fitted.mean_weight * mean.value[row] * shares}
    return _sums(columns, group, pd.Index(labels, name=name)).assign(variance=variance)


@one_blas_thread()
def _sums_along(fitted: SurveyEstimate, name: str, bins: int) -> pd.DataFrame:
    """A unit has the covariate's mean over its expected points, or their commonest class."""
    model, linear, (seen, expected) = fitted.model, fitted.linear, fitted.seen_and_expected
    parts = []
    for mesh, used in zip(model.meshes, model.used, strict=True):
        if (values := mesh.columns.get(name)) is None:
            values = overlay(_source(mesh, name), mesh.window, mesh.grid, *_places(mesh))[0]
            values = values[mesh.grouping.place]
        parts.append(values[used])
    if isinstance(parts[0], pd.Categorical):
        codes, labels = _classes(parts, bins)
        group = (linear.shares @ sparse.eye_array(len(labels) + 1).tocsr()[codes + 1]).argmax(1) - 1
    else:
        group, labels = _classes([linear.shares @ np.concatenate(parts)], bins)
    weight, excess = linear.exposure, fitted.excess
    noise = np.where(np.isinf(fitted.units.high), expected * (1 - expected), expected)
    scale = np.sqrt(noise / (weight * (1 + weight * excess * np.isinf(fitted.units.high))))
    members = (group == np.arange(len(labels))[:, None]) * scale * np.sqrt(fitted.units.dispersion)
    members = members - members * (weight * linear.slope) @ linear.design.T @ fitted.influence
    moved = fitted.felt(fitted.cautious_pcf).covariance(linear).apply(weight, members)
    table = _sums({"observed": seen, "expected": expected}, group, pd.Index(labels, name=name))
    return table.assign(variance=np.vecdot(members, moved))


def _places(mesh: Mesh) -> tuple[Array, Array]:
    return mesh.whole.cells, mesh.whole.centroids


def _sums(columns: dict[str, Array], group: Array, index: pd.Index) -> pd.DataFrame:
    sums = {n: np.bincount(group + 1, values, len(index) + 1)[1:] for n, values in columns.items()}
    return pd.DataFrame(sums, index)


@once_for_each
def influence_of(fitted: Estimate) -> Array:
    """H, which takes a solve, and is the same for every covariate."""
    gradient = fitted.cells.gradient(fitted.cells.mean(fitted.coefficients.values))
    weights = fitted.equation(_TOLERANCE).weights
    return fitted.penalty.influence(weights, gradient)


def _parts(fitted: Estimate, plot: int, name: str) -> tuple[Column, Array, Array, Array]:
    """One plot's used rows, cut further if a covariate from outside the formula changes in them.

    Each part has that covariate's value, its row, its share of that row's mean, and its points.
    """
    model, scheme = fitted.model, fitted.schemes[plot]
    mesh, used = model.meshes[plot], model.used[plot]
    pieces, parent, cell = mesh, np.arange(len(used)), scheme.cell
    values = mesh.columns.get(name)
    if values is None:
        window = mesh.window
        laid = overlay_all(window, window.geometry, mesh.grid, {name: _source(mesh, name)})
        (pieces, rows), (laid, _) = in_common([mesh, laid], window.geometry)
        values, parent = laid.values[name], parent[rows]
        cell = pieces.locate(scheme.pattern.xy)
    counts = np.bincount(cell, scheme.pattern.amounts, len(pieces.cells))
    kept = used[parent]
    exposure = (pieces.area * offset_values(pieces.columns, model.offset, len(kept)))[kept]
    row = (np.cumsum(used) - 1)[parent[kept]]
    shares = exposure / np.bincount(row, exposure)[row]
    return values[kept], model.span(plot).start + row, shares, counts[kept]


class _Marks(NamedTuple):
    """A row for each class, or just one. A point's score is ``slope`` times its raw residual."""

    observed: Array
    expected: Array
    working: Working
    slope: Array


@once_for_each
def _marks(fitted: MarkEstimate) -> _Marks:
    (_, family, values, exposure, *_), unit = fitted.sample.response, fitted.unit
    predictor = fitted.by_predictor @ fitted.model.design.matrix
    working = family.working(values, predictor, exposure)
    slope = (family.working(values + 1, predictor, exposure).residual - working.residual) / unit
    return _Marks(unit * values, unit * family.expected(predictor, exposure), working, slope)


def _mark_rows(fitted: MarkEstimate, plot: int, bandwidth: float | None) -> list[Array]:
    """Over a plot's mesh: sums of residuals, their variances in a GLM, and a smooth mean."""
    (observed, expected, working, slope), scheme = _marks(fitted), fitted.schemes[plot]
    variance = fitted.dispersion * (working.weight - working.coupling**2) / slope**2
    by_plot, mesh = fitted.bins.by_plot, scheme.mesh
    raw, variance = (
        np.array([np.bincount(scheme.cell, row, len(mesh.cells)) for row in by_plot(values)[plot]])
        for values in (observed - expected, variance)
    )
    counts, width = np.bincount(scheme.cell, None, len(mesh.cells)), _width(bandwidth, mesh.area)
    density = mesh.region().density(np.vstack([counts, raw]).astype(float), width)
    # One more point, with no residual, keeps a lone one from colouring all the ground around it.
    smoothed = density[1:] / (density[0] + 1 / max(2 * np.pi * width**2, mesh.area.max()))
    return [np.where(counts, raw, np.nan), np.where(counts, variance, np.nan), smoothed]


@one_blas_thread()
def _marks_along(fitted: MarkEstimate, name: str, bins: int) -> pd.DataFrame:
    data, marks = fitted.model.design.data, _marks(fitted)
    parts = [data[name].values] if name in data else [_of_points(s, name) for s in fitted.schemes]
    (group, labels), tables = _classes(parts, bins), []
    if answer := fitted.answers.get(f"residuals {bins} {name}"):
        means, *sums = np.reshape(answer, (1 + len(_SUMS), -1))
        index = pd.Index(labels if data[name].dtype == "category" else means, name=name)
        return pd.DataFrame(dict(zip(_SUMS, sums, strict=True)), index).astype({"points": int})
    variance_of = _mark_variance(fitted)
    for number, is_own in enumerate(np.eye(len(marks.slope))[..., None]):
        columns = {"observed": marks.observed[number], "expected": marks.expected[number]}
        table = _sums(columns, group, pd.Index(labels, name=name))
        table.insert(0, "points", np.bincount(group + 1)[1:])
        variances = [variance_of(is_own * (group == n) / marks.slope) for n in range(len(labels))]
        tables.append(table.assign(variance=variances))
    classes = fitted.shown_classes
    return pd.concat(tables, keys=classes, names=["class"]) if classes else tables[0]


def usual_residuals(fitted: MarkEstimate, fewest: int) -> dict[str, list[float]]:
    """Answers for a saved fit: the tables of its report, if each mean is of so many points."""
    answers = {}
    for name, column in () if fitted.shown_classes else fitted.model.design.data.items():
        table, is_factor = _marks_along(fitted, str(name), 10), column.dtype == "category"
        if is_factor or table["points"].min() >= fewest:
            means = np.zeros(len(table)) if is_factor else table.index
            answers[f"residuals 10 {name}"] = np.ravel([means, *table[_SUMS].to_numpy().T]).tolist()
    return answers


def _of_points(scheme: SchemeData, name: str) -> Column:
    """A mark or a covariate from outside the formula."""
    mesh, marks = scheme.mesh, marks_of(scheme.pattern).rename(columns=str)
    if name in mesh.columns:
        return mesh.columns[name][scheme.cell]
    if name in marks:
        return read_marks(marks, {name: None})[0][name].values
    source, cells = _source(mesh, name, list(marks)), mesh.cells[scheme.cell]
    return at_points(source, mesh.window, mesh.grid, cells, scheme.pattern.xy)[0]


def _mark_weights(fitted: MarkEstimate) -> Array:
    """F, nearly as it was in the fit: a GLM's, or QL's with a GLM's for the level."""
    design, (pcf, nugget) = fitted.model.design, fitted.patterns.get((0, 0), (None, None))[:2]
    if fitted.method != "ql" or not isinstance(pcf, Mixture) or nugget is None:
        return design.matrix / fitted.dispersion
    (weight,), covariance = _marks(fitted).working.weight, fitted.bins.covariance(pcf, nugget)
    solved = fitted.bins.whitened(design.matrix, weight, covariance, _TOLERANCE)
    if design.holds_constant(range(len(solved))):
        level = design.matrix.mean(axis=1) @ solved
        solved -= np.outer(solved @ weight / (level @ weight), level)
        solved += np.average(design.matrix, 1, weight)[:, None] / nugget
    return solved


def _mark_variance(fitted: MarkEstimate) -> Callable[[Array], float]:
    """That of a weighted sum of the points' scores at the estimate, under the cautious mixtures."""
    design, working, size = fitted.model.design.matrix, _marks(fitted).working, fitted.df.size
    of_fit, ones, count = _mark_weights(fitted), np.ones(len(working.weight)), size // len(design)
    sensitivity = between(Rows.plain(of_fit, ones), Rows.plain(design, ones), working)
    bread = fitted.penalty.inverse(sensitivity[-size:, -size:])
    nugget = np.mean([prior.dispersion for prior in fitted.priors.values()])
    fields = {
        pair: fitted.bins.covariance(prior.pcf, 1)
        for pair, prior in fitted.priors.items()
        if isinstance(prior.pcf, Mixture)
    }

    def information_times(values: Array) -> Array:
        return working.weight * values - working.coupling * (working.coupling * values).sum(axis=0)

    def variance(weights: Array) -> float:
        """Fitting β takes up part of the sum. Of several classes' fields, differences count."""
        before = information_times(weights)
        gradient, least = before[-count:] @ design.T, _LEAST_BAND**2 * np.vdot(weights, before)
        taken = (gradient.ravel() @ bread).reshape(count, -1) @ of_fit
        weights = weights - np.pad(taken, [(len(weights) - count, 0), (0, 0)])
        moved = information_times(weights)
        loads, of_fields = fitted.bins.totals(moved), 0.0
        for (first, second), covariance in fields.items():
            shared = loads[first] @ covariance.correlate(loads[[second]])[0]
            of_fields += shared if first == second else -shared
        return float(max(nugget * np.vdot(weights, moved) + max(of_fields, 0), nugget * least))

    return variance
