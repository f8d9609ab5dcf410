"""The local map of a fit to sums: a log-Gaussian field under all its sources, on its own grid."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import shapely
from scipy import sparse, special

from ppql._base.caching import once_for_each
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.units import WHOLE_CELL
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.gaussians import Gaussians
from ppql._engine.latent import Slopes, prior_precision
from ppql._engine.lattice import lattice_of
from ppql._engine.scoring import orthogonal_to
from ppql._engine.sums import Summed, within_class
from ppql._fitting.mark_field import Binning, field_variance
from ppql._fitting.pcf_mixture import longest_scale, octaves
from ppql._fitting.pcf_sums import as_gaussians, blobs_of
from ppql._fitting.survey_estimate import SurveyEstimate
from ppql._geo import proj
from ppql._prediction.apportioning import Counted
from ppql._prediction.fields import Field, Mode
from ppql._prediction.intensity_maps import LOCAL_ENDS, IntensityMapper
from ppql._prediction.local import RAISED, SPILL, LocalMap, Posterior
from ppql._prediction.mapper import Ground, Surfaces, by_nearest_plot
from ppql.pcf import Mixture, PairCorrelation, Poisson
from ppql.pcf._in_time import NEGLIGIBLE, MixtureInTime
from ppql.pcf._mixture import Component

# The typical change in the field at which its search ends, and the greatest in one step.
_SETTLED, _LONGEST_STEP, _MOST_STEPS, _LOOSE = 0.02, 2.0, 30, 0.03


def log_prior(fitted: SurveyEstimate) -> Mixture | Poisson:
    """The covariance of the log intensity, spread over neighbouring scales as `LocalMap`'s is.

    Sums cannot show the scales below their own, so each of those is given the usual variance.
    """
    model, pcf = fitted.model, fitted.clustering.pcf
    if fitted.allowance and any(note.kind == "no_clustering" for note in fitted.notes):
        pcf = fitted.allowance.pcf
    if isinstance(pcf, Poisson):
        return pcf
    grid = model.meshes[0].grid
    ladder = octaves(3.5 * min(grid.dx, grid.dy), longest_scale(model.regions))
    course, parts = None, list[Any]([pcf])
    if isinstance(pcf, MixtureInTime):
        course, parts = pcf.course, [pcf.lasting, *(part for _, part in pcf.course.fading)]
    rows = np.zeros((len(parts), len(ladder)))
    for row, part in zip(rows, parts, strict=True):
        variances, scales = as_gaussians(part, model)
        rung = np.abs(np.log(scales[:, None] / ladder)).argmin(axis=1)
        row += np.bincount(rung, variances * np.minimum(scales / ladder[0], 1) ** 2, len(ladder))
    # From the broadest down, each scale has what it adds to the log of g.
    whole = rows.sum(axis=0)
    if not fitted.is_of_logs:
        rows *= np.diff(np.log1p(np.cumsum(whole[::-1])), prepend=0)[::-1] / whole.clip(1e-300)
    spill = SPILL ** np.abs(np.subtract.outer(*[np.arange(len(ladder))] * 2))
    rows = (1 if fitted.is_of_logs else RAISED) * (rows / spill.sum(axis=0)) @ spill
    is_hidden = ladder < fitted.finest
    if is_hidden.any() and not is_hidden.all():
        rows[:, is_hidden] = rows[:, is_hidden].clip(rows[:, ~is_hidden].mean(1, keepdims=True))
    lasting, *fading = (
        Mixture.from_components(np.c_[row + NEGLIGIBLE, ladder].tolist()) for row in rows
    )
    if not course:
        return lasting
    # The part of the levels that all the periods share is in the intercept.
    spread = course.spread if fitted.is_of_logs else np.log1p(course.spread)
    shrink = spread / (course.level_variance + 1e-12)
    course = course._replace(
        fading=tuple((rho, part) for (rho, _), part in zip(course.fading, fading, strict=True)),
        levels=tuple((rho, shrink * part) for rho, part in course.levels),
        multiplies=False,
    )
    return MixtureInTime.of(lasting, course)


def _shrinking(fitted: SurveyEstimate) -> Array:
    """What the log intensity changes by in each used row, if the slopes are shrunk for a map.

    A few districts leave them so unsure that they would share out the counts worse than none.
    """
    cells, (beta, covariance), model = fitted.cells, fitted.coefficients, fitted.model
    if not cells.has_constant or len(beta) < 2:
        return np.zeros(len(model.area))
    axes = np.vstack([cells.flattest, orthogonal_to([cells.flattest], len(beta))])
    values, information = axes @ beta, np.linalg.pinv(axes @ covariance @ axes.T, hermitian=True)
    precision = prior_precision(Slopes(values, axes, 0 * information), 0 * values, information)
    shift = -np.linalg.solve(information + precision, precision @ values) @ axes @ cells.design
    weights = fitted.linear.exposure @ fitted.linear.shares + 1e-300
    for rows in map(model.span, range(len(model.numbers))) if model.periods else [slice(None)]:
        shift[rows] -= special.logsumexp(shift[rows], b=weights[rows] / weights[rows].sum())
    return shift


class _Patches:
    """The field given the sums. ``bin`` is each used row's place among the field's cells."""

    @one_blas_thread()
    def __init__(self, fitted: SurveyEstimate) -> None:
        model, self._fitted, self.prior = fitted.model, fitted, log_prior(fitted)
        self.bins = bins = Binning.on_grids(model.meshes, model.numbers)
        self.bin = np.hstack([r.cells + bins.span(n).start for n, r in enumerate(model.regions)])
        self.unresolved, self.shift = np.zeros((2, bins.size))
        if isinstance(self.prior, Mixture):
            totals = (
                np.bincount(self.bin, v * model.area, bins.size) for v in (_shrinking(fitted), 1)
            )
            self.shift = next(totals) / next(totals).clip(1e-300)
        self.field = Field(bins, self.prior, 1.0, len(model.design.names), self._solve)

    def within(self, period: int | None) -> Gaussians:
        """The prior in one period, whose level is a Gaussian of a vast scale."""
        prior, grid = self.prior, self._fitted.model.meshes[0].grid
        if isinstance(prior, MixtureInTime) and period is not None:
            prior, level = prior.within(period)
            vast = Component(level + NEGLIGIBLE, 1e3 * prior.scale)
            prior = Mixture.from_components([*prior.components, vast])
        assert isinstance(prior, Mixture)
        return Gaussians.of(prior, lattice_of(grid, np.arange(grid.size)))

    def _solve(self, covariance: CountCovariance) -> Mode:
        """Gauss and Newton's steps, each after the variance has followed the last precision."""
        fitted, bins, model = self._fitted, self.bins, self._fitted.model
        priors = [self.within(number) for number in model.numbers or [None] * len(model.meshes)]
        unseen = np.hstack(
            [
                np.full(m.grid.size, p.in_cell.sum())
                for m, p in zip(model.meshes, priors, strict=True)
            ]
        )
        felt = fitted.felt(fitted.clustering.pcf)
        own = felt.own / (1 if fitted.is_of_logs else 1 + felt.excess - felt.own)
        of_means = priors[-1].variances @ blobs_of(model, fitted.linear.shares).within(
            priors[-1].scales
        )
        # Spread over its cells, a district's precision would seem to tell of the detail in it.
        detail = np.maximum(priors[-1].in_cell.sum() - of_means, 0)
        noise = of_means * detail / priors[-1].in_cell.sum()
        is_yes_or_no = fitted.sums.tallies.is_yes_or_no
        (mode, weights, last), variance, length = np.zeros((3, bins.size)), unseen, 1.0
        for _ in range(_MOST_STEPS):
            left = own + is_yes_or_no * (fitted.linear.shares @ variance[self.bin])
            linear = fitted.sums.at(
                fitted.beta, left, (self.shift + mode + (variance - unseen) / 2)[self.bin]
            )
            rows = linear.shares
            entries = rows.data * linear.slope.repeat(np.diff(rows.indptr))
            shares = sparse.csr_array(
                (entries, self.bin[rows.indices], rows.indptr), (len(own), bins.size)
            )
            # A case where next to none is expected would otherwise take up all of a loose solve.
            weight = np.maximum(linear.exposure, 1e-2 * np.abs(linear.residual) + 1e-30)
            precision = linear.slope / (1 / weight + own + noise)
            before, variance = (
                variance,
                field_variance(bins, self.prior, covariance, precision @ shares + 1e-30),
            )
            working = linear.residual / weight + shares @ (mode - (variance - before) / 2)
            solve, root = (
                CountCovariance([Summed(covariance, shares, own)]).solver(weight),
                np.sqrt(weight),
            )
            step = root * solve((root * working)[None], _LOOSE).solution[0] @ shares - weights
            change = covariance.correlate(step[None])[0]
            length = min(length / 2 if change @ last < 0 else 1.5 * length, 1.0)
            taken = min(length, _LONGEST_STEP / max(np.abs(change).max(), 1e-300))
            mode, weights, last = mode + taken * change, weights + taken * step, change
            if np.average(change**2, weights=linear.exposure @ shares) < _SETTLED**2:
                break
        self.unresolved[shares.indices] = np.inf
        np.minimum.at(self.unresolved, shares.indices, detail.repeat(np.diff(rows.indptr)))
        return Mode(
            mode,
            weights,
            precision @ shares,
            linear.design[: len(model.design.names)] * precision @ shares,
        )


@once_for_each
def _patches_of(fitted: SurveyEstimate) -> _Patches:
    # A copy, since the fit itself would keep its own entry alive.
    return _Patches(replace(fitted).knowing(vars(fitted)))


class SurveyMap(LocalMap):
    """In time, it is of one ``period``."""

    has_points = False

    def __init__(self, fitted: SurveyEstimate, period: int | None = None) -> None:
        super().__init__(fitted)
        self._patches, self._period = _patches_of(fitted), period
        self._is_timed = isinstance(self._patches.prior, MixtureInTime) and period is not None

    @cached_property
    def plots(self) -> list[int]:
        return [0] if self._fitted.model.periods else list(range(len(self._fitted.schemes)))

    @cached_property
    def pcf(self) -> PairCorrelation:
        return self._patches.prior

    def prior(self, plot: int) -> Gaussians:
        return self._patches.within(self._period)

    @cached_property
    def variance(self) -> float:
        """That of a cell's log intensity, before anything is seen."""
        return float(self.prior(0).in_cell.sum())

    def in_used_rows(self) -> tuple[Array, Array]:
        """The factor and its variance, in all the periods."""
        model = self._fitted.model
        mode, variance = self._patches.field.in_cells[:2, self._patches.bin]
        numbers = model.numbers or [None] * len(model.meshes)
        each = [self._patches.within(number).in_cell.sum() for number in numbers]
        unseen = np.repeat(each, [len(region.cells) for region in model.regions])
        return np.exp(
            self._patches.shift[self._patches.bin] + mode + (variance - unseen) / 2
        ), variance

    def on_rows(self, plot: int, with_error: bool) -> Posterior:
        mesh = self._fitted.model.meshes[plot]
        return self.at(
            mesh.grid.centres(mesh.cells), with_error, [0 if self._fitted.model.periods else plot]
        )

    @one_blas_thread()
    def at(self, xy: Array, with_error: bool, plots: list[int] | None = None) -> Posterior:
        field, model = self._patches.field, self._fitted.model
        values, xy = np.zeros((len(field.unseen), len(xy))), np.where(np.isfinite(xy), xy, 1e30)
        if self.is_flat:
            return Posterior(np.ones(len(xy)), values[1], values[2:] if with_error else None)
        least = np.zeros(len(xy))
        for plot, rows in by_nearest_plot(model, plots or self.plots, xy).items():
            if self._is_timed:
                values[:, rows] = field.in_period(self._period or 0, xy[rows])
            else:
                values[:, rows] = field.at(plot, xy[rows])
            least[rows] = self._in_cells(self._patches.unresolved, plot, xy[rows])
            values[0, rows] += self._in_cells(self._patches.shift, plot, xy[rows])
        variance = np.minimum(values[1], self.variance)
        cluster = np.exp(values[0] + (variance - self.variance) / 2)
        return Posterior(cluster, np.maximum(variance, least), values[2:] if with_error else None)

    def _in_cells(self, values: Array, plot: int, xy: Array) -> Array:
        """Those over the field's cells, at locations; in time, of the nearest watched period."""
        periods, grid = self._fitted.model.periods, self.grid(plot)
        plot = periods.nearest(self._period) if periods and self._period is not None else plot
        place = np.floor(np.clip(grid.to_cells(xy)[::-1], -2, 1e9)).astype(int)
        is_near = ((place >= -1) & (grid.shape >= place.T).T).all(axis=0)
        cell = np.ravel_multi_index(tuple(place), grid.shape, "clip")
        return values[self._patches.bins.span(plot)][cell] * is_near

    def precision_in(self, shape: Any) -> float:
        """What the sums within some ground tell of its level."""
        total, numbers = 0.0, self._fitted.model.numbers
        for plot in self.plots if not numbers or self._period in numbers else ():
            xy = self.grid(plot).centres()
            inside = xy[shapely.contains_xy(shape, *xy.T)]
            total += self._in_cells(self._patches.field.precision, plot, inside).sum()
        return total


class _Sharing:
    """The polygons whose counts are shared out; each one's count, and that one's variance.

    ``factor`` takes the smoothed map, in the used rows, to one that has those counts.
    """

    def __init__(self, fitted: SurveyEstimate) -> None:
        units, model, local = fitted.units, fitted.model, SurveyMap(fitted)
        self.rows = np.flatnonzero(_is_shared(fitted))
        intensity = fitted.mean / model.exposure
        intensity = intensity if local.is_flat else intensity * local.in_used_rows()[0]
        exposure, tallies = units.exposure[self.rows], fitted.sums.tallies.take(self.rows)
        mean, self.counts, self.variances = (
            exposure @ intensity,
            tallies.values.copy(),
            0 * tallies.values,
        )
        if (is_hidden := tallies.is_hidden).any():
            parts = within_class(tallies.take(is_hidden), mean[is_hidden], 0 * mean[is_hidden])
            self.counts[is_hidden], self.variances[is_hidden] = parts[1:]
        self.most = np.where(is_hidden, tallies.high, tallies.values)
        covered = exposure.sum(axis=0) / model.exposure
        self.factor = self.counts / mean @ exposure / model.exposure + (1 - covered).clip(0)


def _is_shared(fitted: SurveyEstimate) -> Array:
    units, grid = fitted.units, fitted.model.meshes[0].grid
    is_counted = (units.source == units.reference) & ~np.isinf(units.high)
    is_whole = units.area >= WHOLE_CELL * grid.dx * grid.dy
    return is_counted & is_whole & ~shapely.is_missing(units.shapes)


_sharing_of = once_for_each(_Sharing)


@dataclass(frozen=True, eq=False)
class SurveyMapper(IntensityMapper):
    fitted: SurveyEstimate

    @classmethod
    def of(cls, fitted: Any) -> Self:
        mapper = super().of(fitted)
        more = ("smoothed",) if _is_shared(fitted).any() else ()
        return replace(mapper, variables=(*mapper.variables, *more))

    @cached_property
    def local(self) -> SurveyMap:
        return SurveyMap(self.fitted, self.period)

    def on_plot(self, plot: int, alpha: float, wanted: Collection[str]) -> Surfaces:
        maps = super().on_plot(plot, alpha, wanted)
        if not self._shares_out(maps):
            return maps
        return _scaled(
            maps, np.nan_to_num(self.model.on_mesh(plot, _sharing_of(self.fitted).factor), nan=1)
        )

    def on_ground(self, ground: Ground, alpha: float, wanted: Collection[str]) -> Surfaces:
        maps, mesh = super().on_ground(ground, alpha, wanted), ground.mesh
        if not self._shares_out(maps):
            return maps
        xy, factor = (
            proj.move(mesh.centroids, mesh.window.crs, self.home.window.crs),
            np.ones(len(mesh.cells)),
        )
        for plot in () if self.is_forecast else self.shown_plots:
            fitted, known = (
                self.model.meshes[plot],
                self.model.on_mesh(plot, _sharing_of(self.fitted).factor),
            )
            is_in = fitted.window.covers(xy)
            factor[is_in] = np.nan_to_num(known[fitted.locate(xy[is_in])], nan=1)
        return _scaled(maps, factor)

    def _shares_out(self, maps: Surfaces) -> bool:
        return "local_intensity" in maps and "smoothed" in self.variables

    def counted(self, regions: Array, plots: Sequence[int]) -> Counted | None:
        """What the polygons' counts say of some regions, if any were counted in this period."""
        if "smoothed" not in self.variables or self.is_forecast or not plots:
            return None
        units, sharing = self.fitted.units, _sharing_of(self.fitted)
        is_now = units.period[sharing.rows] == (self.plot if self.model.periods else 0)
        if not is_now.any():
            return None
        maps = [
            (self.model.meshes[n], self.on_plot(n, 0.05, ["smoothed"])["smoothed"]) for n in plots
        ]
        tallies = np.array([sharing.counts, sharing.variances, sharing.most])[:, is_now]
        prior = None if self.local.is_flat else self.local.prior(0)
        return Counted(
            regions, units.shapes[sharing.rows[is_now]], tallies, maps, self.model.offset, prior
        )


def _scaled(maps: Surfaces, factor: Array) -> Surfaces:
    scaled = {
        name: maps[name] * factor for name in ("local_intensity", *LOCAL_ENDS) if name in maps
    }
    return maps | scaled | {"smoothed": maps["local_intensity"]}
