"""The table of points observed and expected in regions, with its intervals."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import spatial, special

from ppql._base.checks import deviate
from ppql._base.notes import Caution, Notes, PpqlError, listing
from ppql._base.progress import waiting
from ppql._base.types import Array
from ppql._base.workers import run_all
from ppql._covariates.sources import named
from ppql._design.mesh import Region
from ppql._engine.gaussians import Gaussians, between
from ppql._fitting.clustering import count_covariance
from ppql._geo import proj
from ppql._geo.grid import Grid, clip
from ppql._prediction.apportioning import Counted
from ppql._prediction.history import PeriodMap
from ppql._prediction.intensity_maps import IntensityMapper
from ppql._prediction.local import LocalMap, barren_excess, local_margins
from ppql._prediction.regions import SPLIT_CELLS, Regions, beside, observed_in, read_regions
from ppql._prediction.survey_maps import SurveyMap, SurveyMapper
from ppql._prediction.targets import polygonal
from ppql._prediction.totals import MOST_LINES, Shares, Total, Totals
from ppql.pcf import PairCorrelation, Poisson
from ppql.pcf._in_time import MixtureInTime

_OF_COUNT = "estimate", "lower", "upper", "count_lower", "count_upper"
_OF_CHANGE = "change", "change_lower", "change_upper", "ratio", "ratio_lower", "ratio_upper"
# The cells across a small region, and the most over a large one: for a family, and for a g(u, v).
_ACROSS, _MOST_CELLS, _MOST_PAIRED = 16, 40_000, 1600
# A change is that of the rest, if the fit's own covariates miss at most this share of a region.
_SLIGHT = 0.02
# Evenly spread normal deviates, alone and in Fibonacci's lattice of pairs.
_DEVIATES = special.ndtri((np.arange(200) + 0.5) / 200)
_PAIRS = special.ndtri((np.outer([1, 2584], np.arange(4181)) % 4181 + 0.5) / 4181)
# A region of which less than this share was surveyed has no observed count.
_SURVEYED = 0.995


def count(
    mapper: IntensityMapper,
    covariates: Any,
    given: Any,
    alpha: float,
    is_clipped: bool,
    is_local: bool,
    *,
    is_partial: bool = False,
    layer: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
) -> tuple[pd.DataFrame, Notes]:
    """A row for each region; without any, for the window or for each replicated plot.

    The lasting patches will be there in a period that was not watched, so its count is local.
    """
    fitted, everywhere = mapper.fitted, range(len(mapper.fitted.schemes))
    if not fitted.has_areas:
        raise PpqlError("The sites have no area, so there is no total. Give the Survey its area=.")
    is_local = is_local or mapper.is_forecast
    if given is None and mapper.plot is None and len(everywhere) > 1 and not mapper.is_mosaic:
        of_plot = partial(count, is_clipped=False, is_local=is_local, is_partial=is_partial)
        mappers = (IntensityMapper.of(replace(fitted, plot=n)) for n in everywhere)
        each = [of_plot(one, covariates, None, alpha) for one in mappers]
        table = pd.concat([row for row, _ in each], ignore_index=True).rename_axis("plot")
        return table, tuple(note for _, notes in each for note in notes)
    plots = mapper.shown_plots
    windows = [fitted.model.meshes[plot].window for plot in plots]
    home = replace(windows[0], geometry=shapely.union_all([w.geometry for w in windows]))
    regions = Regions(np.array([home.geometry]), home.crs, pd.DataFrame(index=range(1)))
    if given is not None:
        regions = read_regions(given, home, layer, crs, encoding)
    plots = plots if home.crs is None or proj.same(regions.crs, home.crs) else []
    inside = shapely.intersection(regions.shapes, home.geometry if plots else shapely.Polygon())
    if is_clipped:
        regions = regions._replace(shapes=np.array([polygonal(shape) for shape in inside]))
    counted = mapper.counted(regions.shapes, plots) if isinstance(mapper, SurveyMapper) else None
    if is_shared := counted is not None and is_local:
        if named(covariates):
            raise PpqlError("Counts that were made do not change. Leave out local= or covariates=.")
        is_local = False
    with waiting("Summing"):
        totals = Totals(mapper, plots, regions, covariates, is_local)
    if not is_partial:
        totals.require_whole(is_within_fit=is_clipped or given is None)
    notes, is_changed = totals.notes(), bool(named(covariates)) and not mapper.is_forecast
    kind = _LocalRow if is_local else _RegionRow
    row_of = kind(mapper, alpha, np.sqrt(totals.reprojection.area), is_changed)
    pairs = list(zip(regions.shapes, totals.each, strict=True))
    if counted and is_shared:
        rows = list(_shared_out(mapper, counted, regions.crs, alpha))
    else:
        rows = run_all(row_of, pairs, n_jobs=1, progress=None, label="Regions")
    columns = _OF_COUNT + _OF_CHANGE if is_changed else _OF_COUNT
    table = pd.DataFrame(rows, regions.labels.index, columns)
    area, beyond = np.array([(total.area, total.extrapolated) for total in totals.each]).T
    is_seen = shapely.area(inside) >= _SURVEYED * shapely.area(regions.shapes)
    is_seen &= not mapper.is_forecast
    observed = np.zeros(len(regions.shapes))
    for plot in plots:
        is_mapped = fitted.model.used[plot] | fitted.model.is_void(plot)
        observed += observed_in(regions.shapes, fitted.schemes[plot], is_mapped)
    if (is_split := is_seen & np.isnan(observed)).any():
        text = f"The regions {listing(regions.labels.index[is_split])} have no observed count: "
        notes += (Caution(text + SPLIT_CELLS, "points_not_saved"),)
    if isinstance(mapper, SurveyMapper):
        observed = counted.observed if counted else np.nan * observed
    table.insert(0, "area", area)
    table.insert(1, "observed", np.where(is_seen, observed, np.nan))
    table["extrapolation"] = beyond / np.maximum(area, 1e-300)
    table = beside(regions.labels, table, "_region")
    # Where the fit itself left cells out, it has said so.
    return table, () if given is None and not named(covariates) else notes


def _shared_out(mapper: IntensityMapper, counted: Counted, crs: Any, alpha: float) -> Array:
    """Each region's share of the counts, plus what the local map expects on its other ground."""
    parts, is_open = (
        np.zeros((2, len(counted.rests), len(_OF_COUNT))),
        ~shapely.is_empty(counted.rests),
    )
    parts[0] = counted.shared(alpha)
    if is_open.any():
        regions = Regions(counted.rests[is_open], crs, pd.DataFrame(index=np.flatnonzero(is_open)))
        with suppress(PpqlError):  # The whole regions have shown that any gaps are allowed.
            totals = Totals(mapper, mapper.shown_plots, regions, None, True)
            pairs = zip(regions.shapes, totals.each, strict=True)
            parts[1, is_open] = np.nan_to_num(
                list(map(_LocalRow(mapper, alpha, 1.0, False), pairs))
            )
    rows = parts[..., :1].sum(axis=0) + np.hypot(*(parts - parts[..., :1])) * [0, -1, 1, -1, 1]
    rows[:, 3:] = np.c_[np.floor(rows[:, 3] + 1e-6), np.ceil(rows[:, 4] - 1e-6)]
    return rows.clip(0)


class _RegionRow:
    """Gives a region's row. ``length`` is the regions' unit of length, in that of the fit."""

    def __init__(
        self, mapper: IntensityMapper, alpha: float, length: float, is_changed: bool
    ) -> None:
        self._mapper, self._fitted = mapper, (fitted := mapper.fitted)
        self._alpha, self._length = alpha, length
        self._is_changed = is_changed
        self._level, self._covariance = deviate(alpha), fitted.coefficients.covariance

    def __call__(self, region: tuple[Any, Total]) -> list[float]:
        shape, total = region
        mean = total.now[0]
        if not total.area and not shape.is_empty:
            row = [np.nan] * len(_OF_COUNT)
        elif mean > 0:
            margins = self._of_total(total.now[1:] / mean)
            means = mean * np.exp(self._spread(margins, _DEVIATES))
            count = self._count(mean, means, self._excess(shape, total))
            ends = map(count.quantile, (self._alpha / 2, 1 - self._alpha / 2))
            row = [mean, *mean * np.exp(margins), *ends]
        else:
            row = [0.0] * len(_OF_COUNT)
        return row + (self._change(total) if self._is_changed else [])

    def _count(self, mean: float, means: Array, excess: float) -> "_Count":
        """A sum of weights is taken as one of average points."""
        unit, repeats = self._fitted.mean_weight, self._fitted.clustering.dispersion - 1
        return _Count(means / unit, excess + repeats * unit / mean, unit)

    def _of_total(self, gradient: Array) -> Array:
        """The margins of a log total. That of an empty class has its bound, and no lower end."""
        margins, empty = self._margins(gradient @ self._covariance @ gradient), self._fitted.empty
        if empty and not self._fitted.link.is_multiplicative:
            return np.log(np.maximum(1 + margins, np.exp(-300)))
        if any(one.direction @ gradient > 1 - 1e-6 for one in empty):
            margins[0] = -np.inf
        return margins

    def _margins(self, variance: Any) -> Array:
        """The ends of an interval, less its estimate."""
        return np.array([-1, 1]) * min(self._level * np.sqrt(abs(variance)), 300)

    def _bent(self, total: Total, gradient: Array) -> Array:
        """The range of the log ratio, less its estimate, as β runs over its interval."""
        tested = self._fitted.tested
        margins = self._fitted.margins(gradient[None], self._alpha, tested)[:, 0].clip(-300, 300)
        direction = tested.covariance @ gradient
        if np.linalg.norm(gradient) < 1e-9:
            return np.zeros(2)
        if not self._fitted.link.is_multiplicative or not 0 < np.abs(margins).max() < 300:
            return margins
        steps = np.outer(margins, np.linspace(0, 1, 5)).ravel()
        variance = gradient @ direction
        shifts = [step + total.curvature(step * direction / variance) for step in steps]
        return np.clip([min(shifts), max(shifts)], -300, 300)

    def _spread(self, margins: Array, deviates: Array) -> Array:
        """Errors that have these margins as their quantiles."""
        scales = np.abs(np.maximum(margins, -300)) / self._level
        return np.minimum(deviates * scales[(deviates > 0).astype(int)], 300)

    def _change(self, total: Total, patches: float = 0.0) -> list[float]:
        """The change is the earlier count times the ratio less one, and has the errors of both.

        ``patches`` is what they add to the variance of the log of that count.
        """
        total = replace(total, now=total.now - total.added)
        now, before = total.now[0], total.before[0]
        if not total.area or total.added_area > _SLIGHT * total.area:
            return [np.nan] * len(_OF_CHANGE)
        if not (now > 0 and before > 0):
            return self._from_or_to_none(total, patches)
        gradients = np.array([total.now[1:] / now, total.before[1:] / before])
        gradients[0] -= gradients[1]
        covariance = gradients @ self._covariance @ gradients.T
        covariance[1, 1] += patches
        shared = covariance[0, 1] / max(np.sqrt(covariance[0, 0] * covariance[1, 1]), 1e-300)
        deviates = _PAIRS[0], [shared, np.sqrt(max(1 - shared**2, 0))] @ _PAIRS
        margins = [self._bent(total, gradients[0]), self._margins(covariance[1, 1])]
        of_ratio, of_level = np.exp(list(map(self._spread, margins, deviates)))
        changes = of_level * (now * of_ratio - before)
        ends = np.quantile(changes, [self._alpha / 2, 1 - self._alpha / 2])
        ratios = now / before * np.exp(margins[0])
        if self._may_be_unchanged(total):
            ends, ratios = np.sort([*ends, 0])[::2], np.sort([*ratios, 1])[::2]
        return [now - before, *ends, now / before, *ratios]

    def _may_be_unchanged(self, total: Total) -> bool:
        """Whether the test of the columns that moved allows them no effect, and so a ratio of one.

        The ratio's own interval follows β along one line, which need not pass through that point.
        """
        if total.has_new_offset or not total.moved:
            return False
        return self._fitted.test_of(sorted(total.moved)).p_value > self._alpha

    def _from_or_to_none(self, total: Total, patches: float) -> list[float]:
        """Zero is certain, so the change has the error of the other count alone."""
        change, gradient = total.now[0] - total.before[0], total.now[1:] - total.before[1:]
        if not change:
            return [0.0, 0.0, 0.0, np.nan, np.nan, np.nan]
        margins = self._of_total(gradient / change)
        margins = np.copysign(np.hypot(margins, self._level * np.sqrt(patches)), margins)
        ends = np.sort(change * np.exp(margins - patches / 2))
        return [change, *ends, *[np.inf if change > 0 else 0.0] * 3]

    def _excess(self, shape: Any, total: Total) -> float:
        """The mean of c over pairs of the region's points: its count's relative variance."""
        pcf, samples = self._fitted.clustering.pcf, np.vstack(total.samples)
        if isinstance(pcf, Poisson):
            return 0.0
        level = 0.0
        if isinstance(pcf, MixtureInTime) and self._mapper.period is not None:
            pcf, level = pcf.within(self._mapper.period)
        shape = shapely.transform(shape, lambda xy: xy * self._length)
        is_family = isinstance(pcf, PairCorrelation)
        groups = _far_groups(shape, pcf.taper_distance(0.01)) if is_family else [shape]  # type: ignore[union-attr]
        grid = self._fitted.model.meshes[0].grid
        limits = min(grid.dx, grid.dy), _MOST_CELLS if is_family else _MOST_PAIRED
        regions, centroids = zip(*(_lattice(group, *limits) for group in groups), strict=True)
        _, nearest = spatial.KDTree(samples[:, :2] * self._length).query(np.vstack(centroids))
        shares = samples[nearest, 2] * np.concatenate([region.area for region in regions])
        shares /= max(shares.sum(), 1e-300)
        covariance = count_covariance(regions, pcf, "average", 1)
        return level + float(shares @ covariance.correlate(shares[None])[0])


class _LocalRow(_RegionRow):
    """Given the points that were seen. A total is of the other ground alone."""

    def __call__(self, region: tuple[Any, Total]) -> list[float]:
        shape, total = region
        mean, unseen, patches = total.now[0], [0.0] * len(_OF_COUNT), 0.0
        if not total.area and not shape.is_empty:
            return super().__call__(region)
        if mean > 0:
            local = self._mapper.local
            of_sum: Any = _error_in_period if isinstance(local, PeriodMap) else _error_of_sum
            of_sum = _error_of_field if isinstance(local, SurveyMap) else of_sum
            excess, cluster, absorbed = of_sum(local, total.shares, shape, self._length)
            absorbed, patches = np.append(0, absorbed), np.log1p(excess)
            sums = np.array([total.now, total.before, total.added])
            now, before, added = sums - sums[:, :1] * absorbed
            total = replace(total, now=now, before=before, added=added)
            unseen = self._unseen(mean, now[1:] / mean, excess, cluster)
        row = [total.seen + number for number in unseen]
        if not self._is_changed:
            return row
        seen = np.eye(len(total.now))[0] * total.seen
        parts = [*total.parts, np.array([seen, seen])[..., None]]
        whole = replace(total, now=total.now + seen, before=total.before + seen, parts=parts)
        return row + self._change(total, patches)[:3] + self._change(whole)[3:]

    def _unseen(self, mean: float, gradient: Array, excess: Any, cluster: Any) -> list[float]:
        """Whole numbers leave less than α/2 below the count's interval. Its top takes the rest."""
        of_slopes, alpha = min(abs(gradient @ self._covariance @ gradient), 300), self._alpha
        ends = local_margins(np.log1p(excess), cluster, np.array(of_slopes), alpha)
        means = mean * np.exp(np.sqrt(of_slopes) * _DEVIATES)
        plain = self._count(mean, means, excess)
        barren = self._count(mean, means, float(barren_excess(excess, cluster)))
        lower = barren.quantile(alpha / 2)
        upper = plain.quantile(1 - alpha + barren.below(lower))
        return [mean, *mean * ends, lower, upper]


class _Image(NamedTuple):
    """Shares that add to one, in boxes of some ``widths`` about each x and y."""

    x: Array
    y: Array
    widths: tuple[float, float]
    shares: Array

    def spread(self, scale: float, x: Array, y: Array, widths: tuple[float, float]) -> Array:
        """The mean of a Gaussian between the image and other boxes."""
        across = between(scale, self.x, x, (self.widths[0], widths[0]))
        return between(scale, y, self.y, (widths[1], self.widths[1])) @ self.shares @ across

    def pairs(self, scales: Array) -> Array:
        """The mean of each Gaussian within the image."""
        return np.array([np.vdot(self.spread(scale, *self[:3]), self.shares) for scale in scales])


def _error_of_sum(
    local: LocalMap, shares: Sequence[Shares], shape: Any, length: float
) -> tuple[float, float, Array]:
    """The relative variance of the local map's sum, with a `Posterior`'s cluster and absorbed.

    The region's unit is ``length`` in that of the fit. The patches' covariance is a sum of products
    along rows and columns. So a region of any extent is an image on its own occupied rows and
    columns, with no lattice that joins it to a plot.
    """
    absorbed = np.zeros(local.size)
    if local.is_flat:
        return 0.0, 1.0, absorbed
    image = _binned(shares, shape, length)
    is_near = all(proj.same(part.crs or local.crs, local.crs or part.crs) for part in shares)
    plots = local.plots if is_near else []
    prior = local.field(plots[0]).prior if plots else local.prior(0)
    pairs = image.pairs(prior.scales)
    linear = float(prior.variances @ pairs)
    for plot in plots:
        field = local.field(plot)
        covariance = _with_cells(image, field.prior, local.grid(plot))
        if covariance.max() > 1e-4 * field.variance:
            weights = field.kriging_weights(covariance[None])[0]
            linear -= weights @ covariance
            absorbed += local.gradient(plot) @ weights
    row, column = np.nonzero(image.shares)
    some = slice(None, None, 1 + len(row) // 10_000)
    xy = np.column_stack([image.x[column[some]], image.y[row[some]]])
    weights = image.shares[row, column][some]
    cluster, unseen = np.average(local.at(xy, False, plots)[:2], 1, weights)
    if len(plots) == 1:
        field, place = local.field(plots[0]), local.grid(plots[0]).to_cells(xy)[::-1]
        whole = np.average(local.gradient_near(plots[0], *place), 1, weights)
        nearness = np.average(field.at(*place).nearness, None, weights)
        absorbed = whole - local.narrowed(field, whole - absorbed, nearness)
    # The points tell most of the broad patches, so the covariance is taken to lose its base.
    known = prior.in_cell.sum() - unseen
    curved = prior.transformed(lambda kernel: _beyond_linear(np.maximum(kernel - known, 0)))
    linear = max(linear, 0)
    excess = linear + max(curved.variances @ pairs, _beyond_linear(linear))
    return float(excess), float(cluster), absorbed


def _error_in_period(
    local: PeriodMap, shares: Sequence[Shares], shape: Any, length: float
) -> tuple[float, float, Array]:
    """The same, with the period's level, and its fading patches as if none had been seen."""
    excess, cluster, absorbed = _error_of_sum(local.lasting, shares, shape, length)
    if not (own := local.departure):
        return excess, cluster, absorbed
    patches = own.patches.transformed(np.expm1)
    fading = patches.variances @ _binned(shares, shape, length).pairs(patches.scales)
    factor = (1 + fading) * np.exp(own.level_variance)
    return float((1 + excess) * factor - 1), cluster, absorbed + own.absorbed


def _error_of_field(
    local: SurveyMap, shares: Sequence[Shares], shape: Any, length: float
) -> tuple[float, float, Array]:
    """The same, given a survey: from what that leaves of the patches, and from its own noise."""
    if local.is_flat:
        return 0.0, 1.0, np.zeros(local.size)
    image, prior = _binned(shares, shape, length), local.prior(0)
    row, column = np.nonzero(image.shares)
    some = slice(None, None, 1 + len(row) // 10_000)
    xy, weights = np.c_[image.x[column[some]], image.y[row[some]]], image.shares[row, column][some]
    cluster, unseen, *absorbed = np.average(np.vstack(local.at(xy, True)), 1, weights)  # type: ignore[arg-type]
    pairs, known = image.pairs(prior.scales), prior.in_cell.sum() - unseen
    left = (
        prior.transformed(lambda kernel: np.expm1(np.maximum(kernel - known, 0))).variances @ pairs
    )
    told = np.expm1(prior.variances @ pairs) - left
    noise = 1 / (1 / max(told, 1e-12) + local.precision_in(shape) + 1 / max(unseen, 1e-12))
    return float(left + noise), float(cluster), np.array(absorbed)


def _beyond_linear(covariance: Any) -> Any:
    return np.expm1(np.minimum(covariance, 50)) - covariance


def _with_cells(image: _Image, prior: Gaussians, grid: Grid) -> Array:
    """The covariance of the field's mean over the image with that over each fitted cell."""
    x = grid.left + grid.dx * (np.arange(grid.columns) + 0.5)
    y = grid.top - grid.dy * (np.arange(grid.rows) + 0.5)
    whole = np.zeros(grid.shape)
    for scale, variance in zip(prior.scales, prior.variances, strict=True):
        whole += variance * image.spread(scale, x, y, (grid.dx, grid.dy))
    return prior.lattice.gather(whole)


def _binned(parts: Sequence[Shares], shape: Any, length: float) -> _Image:
    """On the lines of the grid that has the most, merged until few enough are occupied."""
    grid = max(parts, key=lambda part: part.means.sum()).grid
    xy = np.vstack([part.xy for part in parts])
    means = np.concatenate([part.means for part in parts])
    box, axes = np.reshape(shapely.bounds(shape), (2, 2)).T, []
    for along, first, width, ends in zip(
        xy.T, (grid.left, grid.top), (grid.dx, grid.dy), box, strict=True
    ):
        if np.ptp(ends) < width:
            first, width, along = ends[0], np.ptp(ends), np.full(len(along), ends.mean())
        while len(np.unique((along - first) // width)) > MOST_LINES:
            width *= 2
        lines, place = np.unique((along - first) // width, return_inverse=True)
        axes.append((length * (first + width * (lines + 0.5)), length * width, place))
    (x, dx, column), (y, dy, row) = axes
    image = np.bincount(row * len(x) + column, means / means.sum(), len(x) * len(y))
    return _Image(x, y, (dx, dy), image.reshape(len(y), len(x)))


def _far_groups(shape: Any, reach: float) -> list[Any]:
    """The shape, in groups of parts that lie beyond each other's reach."""
    parts = shapely.get_parts(shape)
    if len(parts) == 1:
        return [shape]
    boxes = shapely.buffer(shapely.envelope(parts), reach / 2)
    around = shapely.get_parts(shapely.union_all(boxes))
    return [shapely.multipolygons(parts[shapely.intersects(group, parts)]) for group in around]


def _lattice(shape: Any, cell: float, most: int) -> tuple[Region, Array]:
    """Cells that resolve both the shape and the fit's own, within a limit; and their centroids."""
    side = max(min(np.sqrt(shape.area) / _ACROSS, cell), np.sqrt(shape.envelope.area / most))
    grid = Grid.covering(shape.bounds, shape.bounds[:2], side, side)
    cells, area, centroids = clip(shape, grid)
    return Region(grid, shape, cells, area), centroids


class _Count(NamedTuple):
    """A negative binomial count of ``unit``, with any of these ``means`` and relative variance."""

    means: Array
    excess: float
    unit: float

    def below(self, amount: float) -> float:
        return self._at_most(round(amount / self.unit) - 1) if amount else 0.0

    def _at_most(self, count: float) -> float:
        size = 1 / max(self.excess, 1e-10)
        return 1 - special.betainc(count + 1, size, self.means / (self.means + size)).mean()

    def quantile(self, chance: float) -> float:
        low, high = -1.0, np.ceil(np.median(self.means))
        while self._at_most(high) < chance and high < 1e200:
            low, high = high, 4 * high + 1
        while high - low > max(1, 1e-9 * high):
            middle = np.floor((low + high) / 2)
            low, high = (low, middle) if self._at_most(middle) >= chance else (middle, high)
        return float(high * self.unit)
