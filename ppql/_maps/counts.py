"""The points expected in regions, with intervals for the expectation, the count and any change."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import spatial, special

from ppql._base.normal import deviate
from ppql._base.notes import Notes
from ppql._base.parallel import run_all
from ppql._base.progress import waiting
from ppql._base.types import Array
from ppql._clustering.region_covariance import count_covariance
from ppql._covariates.sources import named
from ppql._crs import crs as crs_
from ppql._fitting.estimate import Estimate
from ppql._fitting.steps import for_tests
from ppql._maps.mosaic import is_mosaic
from ppql._maps.regions import Regions, polygonal, read_regions
from ppql._maps.totals import Total, Totals
from ppql._quadrature.clip import clip
from ppql._quadrature.grid import NUDGES, Grid
from ppql._quadrature.region import Region
from ppql.pcf import PairCorrelation, Poisson

_OF_COUNT = "estimate", "lower", "upper", "count_lower", "count_upper"
_OF_CHANGE = "change", "change_lower", "change_upper", "ratio", "ratio_lower", "ratio_upper"
# A region of which less than this share was surveyed has no observed count.
_SURVEYED = 0.995
# The cells across a small region, and the most over a large one: for a family, and for a g(u, v).
_ACROSS, _MOST_CELLS, _MOST_PAIRED = 16, 40_000, 1600
# Evenly spread normal deviates, alone and in Fibonacci's lattice of pairs.
_DEVIATES = special.ndtri((np.arange(200) + 0.5) / 200)
_PAIRS = special.ndtri((np.outer([1, 2584], np.arange(4181)) % 4181 + 0.5) / 4181)


def count(
    fitted: Estimate, given: Any, covariates: Any, alpha: float, is_clipped: bool
) -> tuple[pd.DataFrame, Notes]:
    """A row for each region; without any, for the window or for each replicated plot."""
    everywhere = range(len(fitted.schemes))
    if given is None and fitted.plot is None and len(everywhere) > 1 and not is_mosaic(fitted):
        each = [count(replace(fitted, plot=n), None, covariates, alpha, False) for n in everywhere]
        table = pd.concat([own for own, _ in each], ignore_index=True).rename_axis("plot")
        return table, tuple(note for _, notes in each for note in notes)
    plots = list(everywhere) if is_mosaic(fitted) else [fitted.the_plot]
    windows = [fitted.setting.meshes[plot].window for plot in plots]
    home = replace(windows[0], geometry=shapely.union_all([w.geometry for w in windows]))
    regions = Regions(np.array([home.geometry]), home.crs, pd.DataFrame(index=range(1)))
    if given is not None:
        regions = read_regions(given, home)
    plots = plots if home.crs is None or crs_.same(regions.crs, home.crs) else []
    inside = shapely.intersection(regions.shapes, home.geometry if plots else shapely.Polygon())
    if is_clipped:
        regions = regions._replace(shapes=np.array([polygonal(shape) for shape in inside]))
    with waiting("Summing"):
        totals = Totals(fitted, plots, regions, covariates)
    notes, is_changed = totals.notes(), bool(named(covariates))
    estimator = _Estimator(fitted, alpha, np.sqrt(totals.frame.area), is_changed)
    pairs = list(zip(regions.shapes, totals.each, strict=True))
    rows = run_all(estimator, pairs, n_jobs=1, progress=None, label="Regions")
    table = pd.DataFrame(rows, regions.labels.index, [*_OF_COUNT, *_OF_CHANGE * is_changed])
    area, beyond = np.array([(total.area, total.extrapolated) for total in totals.each]).T
    is_seen = shapely.area(inside) >= _SURVEYED * shapely.area(regions.shapes)
    observed = _observed(fitted, plots, regions.shapes, home.geometry)
    table.insert(0, "area", area)
    table.insert(1, "observed", np.where(is_seen, observed, np.nan))
    table["extrapolation"] = beyond / np.maximum(area, 1e-300)
    table = regions.beside(table)
    # Where the fit itself left cells out, it has said so.
    is_known = given is None and not is_changed
    return table, () if is_known else notes


def _observed(fitted: Estimate, plots: Sequence[int], shapes: Array, window: Any) -> Array:
    """As cells do, a region holds its western and southern edges, so no point counts twice."""
    xy = np.empty((0, 2))
    for plot in plots:
        scheme, is_mapped = (
            fitted.schemes[plot],
            fitted.setting.used[plot] | fitted.setting.is_void(plot),
        )
        xy = np.vstack([xy, scheme.pattern.xy[is_mapped[scheme.cell]]])
    step = 1e-9 * np.sqrt(window.area) + 32 * np.spacing(np.abs(window.bounds).max())
    shapely.prepare(window)
    nudged, is_open = xy.copy(), np.ones(len(xy), bool)
    for shift in step / 2 * NUDGES:
        places = np.flatnonzero(is_open)
        places = places[shapely.contains_xy(window, *(xy[places] + shift).T)]
        nudged[places], is_open[places] = xy[places] + shift, False
    x, y = nudged[np.argsort(nudged[:, 0])].T
    spans = np.searchsorted(x, shapely.bounds(shapes)[:, ::2] + [-step, step])
    shapely.prepare(shapes)
    pairs = zip(shapes, spans, strict=True)
    return np.array([shapely.intersects_xy(s, x[a:b], y[a:b]).sum() for s, (a, b) in pairs])


class _Estimator:
    """Gives a region's row. ``length`` is the regions' unit of length, in that of the fit."""

    def __init__(self, fitted: Estimate, alpha: float, length: float, is_changed: bool) -> None:
        self._fitted, self._alpha, self._length = fitted, alpha, length
        self._tested, self._is_changed = for_tests(fitted) if is_changed else fitted, is_changed
        self._level, self._covariance = deviate(alpha), fitted.coefficients.covariance

    def __call__(self, region: tuple[Any, Total]) -> list[float]:
        shape, total = region
        mean = total.now[0]
        if not total.area and not shape.is_empty:
            row = [np.nan] * len(_OF_COUNT)
        elif mean > 0:
            margins = self._of_total(total.now[1:] / mean)
            means = mean * np.exp(self._spread(margins, _DEVIATES))
            excess = (self._fitted.clustering.dispersion - 1) / mean + self._excess(shape, total)
            ends = [_quantile(means, excess, p) for p in (self._alpha / 2, 1 - self._alpha / 2)]
            row = [mean, *mean * np.exp(margins), *ends]
        else:
            row = [0.0] * len(_OF_COUNT)
        return row + (self._change(total) if self._is_changed else [])

    def _of_total(self, gradient: Array) -> Array:
        """The margins of a log total. That of an empty class has its bound, and no lower end."""
        margins, empty = self._margins(gradient, self._covariance), self._fitted.empty
        if empty and not self._fitted.link.is_multiplicative:
            return np.log(np.maximum(1 + margins, np.exp(-300)))
        if any(own.direction @ gradient > 1 - 1e-6 for own in empty):
            margins[0] = -np.inf
        return margins

    def _margins(self, gradient: Array, covariance: Array) -> Array:
        """The ends of the interval of ``gradient`` @ β, less its estimate."""
        variance = abs(gradient @ covariance @ gradient)
        return np.array([-1, 1]) * min(self._level * np.sqrt(variance), 300)

    def _bent(self, total: Total, gradient: Array) -> Array:
        """The range of the log ratio, less its estimate, as β runs over its interval."""
        covariance = self._tested.coefficients.covariance
        margins, direction = self._margins(gradient, covariance), covariance @ gradient
        if np.linalg.norm(gradient) < 1e-9:
            return np.zeros(2)
        if not self._fitted.link.is_multiplicative or not 0 < np.abs(margins).max() < 300:
            return margins
        steps = np.outer(margins, np.linspace(0, 1, 5)).ravel()
        shifts = [
            step + total.curvature(step * direction / (gradient @ direction)) for step in steps
        ]
        return np.clip([min(shifts), max(shifts)], -300, 300)

    def _spread(self, margins: Array, deviates: Array) -> Array:
        """Errors that have these margins as their quantiles."""
        scales = np.abs(np.maximum(margins, -300)) / self._level
        return np.minimum(deviates * scales[(deviates > 0).astype(int)], 300)

    def _change(self, total: Total) -> list[float]:
        """The change is the earlier count times the ratio less one, and has the errors of both."""
        now, before = total.now[0], total.before[0]
        if not total.area or np.isnan(now + before):
            return [np.nan] * len(_OF_CHANGE)
        if not (now > 0 and before > 0):
            return self._from_or_to_none(total)
        gradients = np.array([total.now[1:] / now, total.before[1:] / before])
        gradients[0] -= gradients[1]
        covariance = gradients @ self._covariance @ gradients.T
        shared = covariance[0, 1] / max(np.sqrt(covariance[0, 0] * covariance[1, 1]), 1e-300)
        deviates = _PAIRS[0], [shared, np.sqrt(max(1 - shared**2, 0))] @ _PAIRS
        margins = [self._bent(total, gradients[0]), self._margins(gradients[1], self._covariance)]
        of_ratio, of_level = np.exp(list(map(self._spread, margins, deviates)))
        changes = of_level * (now * of_ratio - before)
        ends = np.quantile(changes, [self._alpha / 2, 1 - self._alpha / 2])
        return [now - before, *ends, now / before, *now / before * np.exp(margins[0])]

    def _from_or_to_none(self, total: Total) -> list[float]:
        """Zero is certain, so the change has the error of the other count alone."""
        change, gradient = total.now[0] - total.before[0], total.now[1:] - total.before[1:]
        if not change:
            return [0.0, 0.0, 0.0, np.nan, np.nan, np.nan]
        ends = np.sort(change * np.exp(self._of_total(gradient / change)))
        return [change, *ends, *[np.inf if change > 0 else 0.0] * 3]

    def _excess(self, shape: Any, total: Total) -> float:
        """The mean of c over pairs of the region's points: its count's relative variance."""
        pcf, samples = self._fitted.clustering.pcf, np.vstack(total.samples)
        if isinstance(pcf, Poisson):
            return 0.0
        shape = shapely.transform(shape, lambda xy: xy * self._length)
        is_family = isinstance(pcf, PairCorrelation)
        sites = _sites(shape, pcf.taper_distance(0.01)) if is_family else [shape]  # type: ignore[union-attr]
        grid = self._fitted.setting.meshes[0].grid
        limits = min(grid.dx, grid.dy), _MOST_CELLS if is_family else _MOST_PAIRED
        regions, centroids = zip(*(_lattice(site, *limits) for site in sites), strict=True)
        _, nearest = spatial.KDTree(samples[:, :2] * self._length).query(np.vstack(centroids))
        shares = samples[nearest, 2] * np.concatenate([region.area for region in regions])
        shares /= max(shares.sum(), 1e-300)
        return float(
            shares @ count_covariance(regions, pcf, "average", 1).correlate(shares[None])[0]
        )


def _sites(shape: Any, reach: float) -> list[Any]:
    """The shape, in groups of parts that lie beyond each other's reach."""
    parts = shapely.get_parts(shape)
    if len(parts) == 1:
        return [shape]
    around = shapely.get_parts(
        shapely.union_all(shapely.buffer(shapely.envelope(parts), reach / 2))
    )
    return [shapely.multipolygons(parts[shapely.intersects(own, parts)]) for own in around]


def _lattice(shape: Any, cell: float, most: int) -> tuple[Region, Array]:
    """Cells that resolve both the shape and the fit's own, within a limit; and their centroids."""
    side = max(min(np.sqrt(shape.area) / _ACROSS, cell), np.sqrt(shape.envelope.area / most))
    grid = Grid.covering(shape.bounds, shape.bounds[:2], side, side)
    cells, area, centroids = clip(shape, grid)
    return Region(grid, shape, cells, area), centroids


def _quantile(means: Array, excess: float, chance: float) -> float:
    """Of a negative binomial count, with any of these means and this relative variance."""
    size = 1 / max(excess, 1e-10)

    def is_enough(count: float) -> bool:
        return special.betaincc(count + 1, size, means / (means + size)).mean() >= chance

    low, high = -1.0, np.ceil(np.median(means))
    while not is_enough(high) and high < 1e200:
        low, high = high, 4 * high + 1
    while high - low > max(1, 1e-9 * high):
        middle = np.floor((low + high) / 2)
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return float(high)
