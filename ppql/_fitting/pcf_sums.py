"""The clustering of sums, which have no periodogram. Local contrasts stand in for its waves.

Each unit is taken as a Gaussian blob with its own centre and spread, so a Gaussian's mean between
two has a closed form. Within a block of neighbours, the eigenvectors of the covariance are all but
independent contrasts. The broadest are left to the next level, whose units are groups of these.
The cost is then in proportion to the units, and the contrasts are fitted as a periodogram is.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, sparse, spatial

from ppql._base.blocks import blocks
from ppql._base.checks import MATRIX_ENTRIES
from ppql._base.types import Array
from ppql._design.model_frame import ModelFrame
from ppql._design.units import Units
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.explicit import narrowed
from ppql._engine.sums import Linear, Summed
from ppql._fitting.clustering import EVIDENCE, Clustering, count_covariance
from ppql._fitting.pcf_course import averaged_levels
from ppql._fitting.pcf_mixture import RESTORED, UNCLEAR, longest_scale, octaves
from ppql._fitting.pcf_spectrum import Periodogram, best_weights, cautious_weights
from ppql.pcf import Mixture, PairCorrelation, Poisson
from ppql.pcf._in_time import Course, MixtureInTime
from ppql.pcf._mixture import Component, weighted

# The units in a group, and the groups in a block. A level with few enough units is one block.
_GROUP, _FEW = 8, 256
_MOST_BLOCKS = 192
# Yes and no show no scale that lacks so many pairs, nor one under this share of a unit's side.
_FEWEST_PAIRS, _RESOLVED = 60, 0.7
# The prior of the variance at each scale, for yes and no: its typical size, and its strength.
_TYPICAL, _STRENGTH = 1.0, 2.0
# A yes or no counts as at most so many times less likely than the rarer answer is on the whole.
_SURPRISE = 25.0
# Yes and no cannot tell a greater variance of the log intensity from this one: either way, a
# place is all but sure to be empty or taken.
_MOST_VARIANCE = 6.0
# The correlations from one period to the next of patches that fade.
_RHOS = 0.0, 0.7
# What every scale adds to the covariance whose eigenvectors are taken, so that they are waves.
_TRACE = 0.01
# A Gaussian falls by no more e-folds than this, since numbers that underflow are slow.
_FAINTEST = 30.0


class Blobs(NamedTuple):
    """Rows of x and y; of the variances along those, and their covariance; and of any periods."""

    centre: Array
    spread: Array
    times: Array

    def take(self, members: Array) -> "Blobs":
        return Blobs(*(part[:, members] for part in self))

    def within(self, scales: Array) -> Array:
        """The mean of each Gaussian between two places of one blob."""
        return _mean_between(scales, 0.0, 0.0, *4 * self.spread)

    def between(self, scales: Array) -> Array:
        """The same for each two blobs along the last axis, in single precision."""
        unit = scales.max(initial=1e-100)
        centre, spread = self.centre / unit, (2 * self.spread / unit**2).astype(np.float32)
        gaps = (centre[..., None] - centre[..., None, :]).astype(np.float32)
        spreads = spread[..., None] + spread[..., None, :]
        return _mean_between(scales / unit, *gaps, *spreads)

    def merged(self, weights: Array) -> "Blobs":
        """Those along the last axis as one, by shares that add to one."""
        centre = np.vecdot(self.centre, weights)
        x, y = self.centre - centre[..., None]
        spread = np.vecdot(self.spread + np.array([x * x, y * y, x * y]), weights)
        return Blobs(centre, spread, np.vecdot(self.times, weights))


def _mean_between(scales: Array, x: Any, y: Any, xx: Array, yy: Array, xy: Array) -> Array:
    """s²/√|A| exp(−hᵀA⁻¹h) for each scale s, where h = (x, y), and A is s²I plus the spread."""
    trace, determinant = xx + yy, np.maximum(xx * yy - xy**2, 0)
    squares, across = x**2 + y**2, yy * x**2 - 2 * xy * x * y + xx * y**2
    means = np.empty((len(scales), *trace.shape), trace.dtype)
    for mean, square in zip(means, (scales**2).tolist(), strict=True):
        inverse = 1 / (square * (square + trace) + determinant)
        np.exp(np.maximum((-square * squares - across) * inverse, -_FAINTEST), out=mean)
        mean *= square * np.sqrt(inverse)
    return means


def blobs_of(model: ModelFrame, shares: sparse.csr_array) -> Blobs:
    """From each one's shares of the used rows, each of which is as wide as a cell."""
    grid = model.meshes[0].grid
    xy = np.vstack([m.centroids[u] for m, u in zip(model.meshes, model.used, strict=True)])
    x, y = (xy - xy[0]).T
    mx, my = shares @ x, shares @ y
    xx, yy = (shares @ x**2 - mx**2).clip(0), (shares @ y**2 - my**2).clip(0)
    across = np.clip(shares @ (x * y) - mx * my, -np.sqrt(xx * yy), np.sqrt(xx * yy))
    spread = np.array([xx + grid.dx**2 / 12, yy + grid.dy**2 / 12, across])
    return Blobs(np.array([mx, my]), spread, np.empty((0, len(mx)), np.float32))


def revisited(model: ModelFrame, units: Units, blobs: Blobs) -> pd.Series:
    """For each yes or no at a place that has others, a number for that place."""
    cells = np.floor(blobs.centre / model.meshes[0].grid.dx + 0.25)
    table = pd.DataFrame(np.c_[cells.T, units.source])
    return table[np.isinf(units.high) & (units.dispersion > 1)].groupby([0, 1, 2]).ngroup()


def in_square(area: Array | float, scales: Array) -> Array:
    """The mean of each Gaussian within compact ground of some area."""
    return 1 / (1 + area / (3 * scales[:, None] ** 2))


def as_gaussians(pcf: object, model: ModelFrame) -> tuple[Array, Array]:
    """The variances and scales of the round Gaussians that are nearest to c in one period."""
    level = 0.0
    if isinstance(pcf, MixtureInTime):
        level, pcf = pcf.course.spread, pcf.within(pcf.course.numbers[-1])[0]
    if isinstance(pcf, Mixture):
        variances, scales = np.array(pcf.components)[:, :2].T
    elif isinstance(pcf, Poisson) or not isinstance(pcf, PairCorrelation):
        variances, scales = np.zeros(1), np.ones(1)
    else:
        grid = model.meshes[0].grid
        scales = octaves(min(grid.dx, grid.dy) / 4, 2 * longest_scale(model.regions))
        r = np.geomspace(scales[0] / 2, 2 * scales[-1], 6 * len(scales))
        variances = optimize.nnls(np.exp(-((r[:, None] / scales) ** 2)), pcf.excess(r))[0]
    return np.append(variances, level), np.append(scales, 1e6 * scales.max())


def excess_in(area: Array | float, pcf: object, model: ModelFrame) -> Array:
    """The relative variance that a clustering gives the mean of compact ground of some area."""
    variances, scales = as_gaussians(pcf, model)
    return variances @ in_square(area, scales)


class Within(NamedTuple):
    """The relative variance of each unit's mean: ``whole``, and what its cells do not hold."""

    whole: Array
    own: Array


def within(model: ModelFrame, units: Units, blobs: Blobs, scales: Array) -> Within:
    """A row for each Gaussian. A site varies more than the cell that it is in."""
    grid, of_cells = model.meshes[0].grid, blobs.within(scales)
    own = np.maximum(in_square(units.area, scales) - of_cells, 0)
    own *= units.area < 4 * grid.dx * grid.dy
    return Within(of_cells + own, own)


class OfSums:
    """A clustering, as some units feel it."""

    def __init__(self, model: ModelFrame, units: Units, blobs: Blobs, pcf: object) -> None:
        variances, scales = as_gaussians(pcf, model)
        self.excess, self.own = (variances @ part for part in within(model, units, blobs, scales))
        self._model, self._units, self.pcf = model, units, pcf

    @cached_property
    def _ground(self) -> tuple[CountCovariance, Array]:
        assert isinstance(self.pcf, PairCorrelation)
        ground, exposure = (
            count_covariance(self._model.regions, self.pcf, "average", 1.0),
            self._units.exposure,
        )
        return narrowed(ground, np.bincount(exposure.indices, minlength=exposure.shape[1]) > 0)

    def covariance(self, linear: Linear) -> CountCovariance:
        ground, rows = self._ground
        shares = linear.shares[:, rows] if len(rows) < linear.shares.shape[1] else linear.shares
        return CountCovariance([Summed(ground, shares, self.own)])


def _grouped(places: Array) -> Array:
    """Rows of neighbours, padded with −1, by halving again and again along the widest axis."""
    count = places.shape[1]
    order, depth = np.arange(count), int(np.ceil(np.log2(max(count / _GROUP, 1))))
    for level in range(depth):
        starts = (np.arange(2**level) * count) >> level
        part, ranked = np.repeat(range(2**level), np.diff(starts, append=count)), places[:, order]
        widths = np.maximum.reduceat(ranked, starts, 1) - np.minimum.reduceat(ranked, starts, 1)
        axis = widths.argmax(axis=0)[part]
        ties = ranked.sum(axis=0)
        order = order[np.lexsort((ties, ranked[axis, np.arange(count)], part))]
    ends = (np.arange(2**depth + 1) * count) >> depth
    slots = ends[:-1, None] + np.arange(_GROUP)
    return np.where(slots < ends[1:, None], order[slots.clip(max=count - 1)], -1)


def _packed(members: Array) -> Array:
    """The same rows, with no more padding than the longest needs."""
    is_padding = members < 0
    order = np.argsort(is_padding, axis=1, kind="stable")
    return np.take_along_axis(members, order[:, : (~is_padding).sum(axis=1).max()], 1)


class _Level(NamedTuple):
    """Units with their ``values``; and ``diagonal``: their noise, then each shape's variance.

    ``surplus`` is what the yes and no in each add to its square by themselves, beyond their noise.
    """

    blobs: Blobs
    diagonal: Array
    values: Array
    surplus: Array


class SumsSearch:
    """Estimates the mixture. In time its shapes run through the lasting scales, then those of each
    ρ, and then two that stand in for the periods' levels.
    """

    def __init__(self, model: ModelFrame, units: Units, blobs: Blobs, rmax: float | None) -> None:
        self._model, self._units, self._count = model, units, len(model.numbers)
        self._is_timed, self._rmax = self._count > 1, rmax or longest_scale(model.regions)
        self.scales = octaves(
            5 * min(finest_scale(model, units, blobs), self._rmax / 2), self._rmax
        )
        # Visits may find the very same plants, so only one of them tells of the patches.
        places = revisited(model, units, blobs).sample(frac=1, random_state=0)
        self._unheard = places.index[places.duplicated()]
        self._in_time = np.ones((1, 1, 1))
        self._groupings = [_grouped(blobs.centre)]
        if self._is_timed:
            size = len(units) * self._count
            MATRIX_ENTRIES.check(size, "This fit in time", "Raise cell_size, or period=.")
            totals = np.bincount(units.period, units.values + 1e-3, self._count)
            shares = tuple((totals / totals.sum()).tolist())
            self._course = course = Course(model.numbers, shares, multiplies=False)
            fading = [course.centred(course.between([(rho, 1)])) for rho in _RHOS]
            self._in_time = np.array([np.ones_like(fading[0]), *fading], np.float32)
            far = 10 * np.ptp(blobs.centre) + 1
            self._groupings.append(_grouped(np.vstack([blobs.centre, far * units.period])))
        self._patches = len(self._in_time) * len(self.scales)
        self.weights = np.zeros(self._patches + len(self._in_time) - 1)

    def _shapes(self, in_space: Array, in_time: Array) -> Array:
        """From each scale's kernel, and each correlation in time."""
        shapes = np.empty((len(self.weights), *in_space.shape[1:]), in_space.dtype)
        patches = shapes[: self._patches].reshape(len(in_time), *in_space.shape)
        np.multiply(in_time[:, None], in_space, out=patches)
        shapes[self._patches :] = in_time[1:]
        return shapes

    def _kernels(self, level: _Level, members: Array) -> Array:
        """Each shape, between the members of each row. Padding must be given no weight."""
        blobs, place = level.blobs.take(members), np.arange(members.shape[-1])
        kernels = blobs.between(self.scales)
        if self._is_timed:
            times = np.moveaxis(blobs.times, 0, -1).astype(np.float32)
            kernels = self._shapes(kernels, times @ self._in_time[:, None] @ times.mT)
        kernels[..., place, place] = level.diagonal[1:, members]
        return kernels

    def _contrasts(self, level: _Level, members: Array, broadest: int) -> Array:
        """For all but the ``broadest`` of each block: the surplus, each shape, and the values."""
        kernels, is_real = self._kernels(level, members), members >= 0
        root = is_real / np.sqrt(level.diagonal[0, members])
        whitened = np.tensordot((self.weights + _TRACE).astype(np.float32), kernels, 1)
        whitened = whitened * (root[..., None] * root[:, None])
        whitened -= 1e3 * np.eye(members.shape[1]) * ~is_real[..., None]
        sizes, axes = np.linalg.eigh(whitened)
        kept = slice(members.shape[1] - broadest)
        axes = axes[..., kept] * root[..., None]
        single = axes.astype(np.float32)
        variances = np.einsum("sbij,bij->sbj", kernels @ single, single)
        values = (level.values[:, members].swapaxes(0, 1) @ axes).swapaxes(0, 1)
        surplus = (level.surplus[members][:, None] @ axes**2).swapaxes(0, 1)
        return np.concatenate([surplus, variances, values])[:, sizes[:, kept] > -500]

    def _merged(self, level: _Level, groups: Array) -> _Level:
        weights = (groups >= 0) / (np.append(1, self.weights) @ level.diagonal)[groups]
        weights /= weights.sum(axis=1, keepdims=True)
        pairs = (weights[..., None] * weights[:, None]).astype(np.float32)
        shapes = [
            np.einsum("sbij,bij->sb", self._kernels(level, groups[part]), pairs[part])
            for part in blocks(len(groups), 4 * _GROUP**2 * len(level.diagonal))
        ]
        diagonal = np.vstack([np.vecdot(level.diagonal[0, groups], weights**2), np.hstack(shapes)])
        values = np.vecdot(level.values[:, groups], weights)
        surplus = np.vecdot(level.surplus[groups], weights**2)
        return _Level(level.blobs.take(groups).merged(weights), diagonal, values, surplus)

    def _every_contrast(self, level: _Level, groups: Array) -> Iterator[Array]:
        while (count := level.diagonal.shape[1]) > _FEW:
            members = _packed(groups.reshape(-1, _GROUP**2))
            members = members[
                np.linspace(0, len(members) - 1, min(len(members), _MOST_BLOCKS)).astype(int)
            ]
            for part in blocks(len(members), 4 * _GROUP**4 * len(level.diagonal)):
                yield self._contrasts(level, members[part], _GROUP)
            level, groups = (
                self._merged(level, _packed(groups)),
                np.arange(len(groups)).reshape(-1, _GROUP),
            )
        yield self._contrasts(level, np.arange(count)[None], 0)

    def _first_level(self, linear: Linear, excess: Array) -> _Level:
        """A yes or no has a known variance, so only pairs tell of its clustering.

        Its own square is taken out, and its residual is bounded. Else a stray find or two, where
        none was expected, would pass for patches of any strength.
        """
        units, blobs = self._units, blobs_of(self._model, linear.shares)
        diagonal = within(self._model, units, blobs, self.scales).whole
        if self._is_timed:
            blobs = blobs._replace(times=np.eye(self._count, dtype=np.float32)[:, units.period])
            diagonal = self._shapes(diagonal, self._in_time[:, units.period, units.period])
        weight, is_known = linear.exposure.clip(1e-12), np.isinf(units.high)
        values = np.vstack([linear.residual / weight, linear.design * linear.slope])
        noise = 1 / weight / np.where(is_known, units.dispersion, 1) + excess * is_known
        noise[self._unheard] *= 1e8
        if is_known.any():
            most = np.sqrt(_SURPRISE * noise / units.values[is_known].var().clip(1e-9))
            values[0, is_known] = values[0].clip(-most, most)[is_known]
        surplus = (values[0] ** 2 - noise) * is_known
        return _Level(blobs, np.vstack([noise, diagonal * ~is_known]), values, surplus)

    def bands(self, linear: Linear, excess: Array, ridge: Array, share: float = 0.0) -> Periodogram:
        """Each is raised for what the fit took of it, but for a ``share`` of the effects."""
        level, parts, size = self._first_level(linear, excess), [], len(self.weights)
        for groups in self._groupings:
            contrasts = np.hstack(list(self._every_contrast(level, groups)))
            surplus, shapes, seen, design = np.split(contrasts, [1, size + 1, size + 2])
            # What a shape takes from a contrast is held in the floor, which then stays above zero.
            floor = np.maximum(1 + self.weights[None] @ shapes.clip(max=0), 0.05)
            shapes = shapes.clip(0)
            design /= np.sqrt(floor + self.weights @ shapes)
            taken = (np.linalg.pinv(design @ design.T + ridge, 1e-12, True) @ design * design).sum(
                0
            )
            left = 1 - taken * (1 - RESTORED * share)
            observed = seen**2 / left.clip(1e-3) - surplus
            parts.append(np.vstack([observed, left, floor, shapes])[:, left > 1e-3])
        observed, left, floor, *rows = np.hstack(parts)
        return Periodogram(observed, left / len(parts), floor, np.array(rows), 0 * floor)

    def estimate(self, linear: Linear, excess: Array, ridge: Array) -> Clustering:
        """``excess`` is what the last mixture gave each unit; ``ridge`` is the smooths'."""
        self._bands = bands = self.bands(linear, excess, ridge)
        is_linked = np.isinf(self._units.high).any()
        self.weights = best_weights(_with_prior(bands) if is_linked else bands, self.weights)
        if np.isinf(self._units.high).all():
            self.weights = self.weights * _MOST_VARIANCE / max(self.weights.sum(), _MOST_VARIANCE)
        pcf = self._mixture(self.weights)
        if isinstance(pcf, MixtureInTime):
            self._course = self._course._replace(levels=self._levels(linear, pcf))
            pcf = self._mixture(self.weights)
        best, plain = bands.deviance(self.weights), bands.deviance(0 * self.weights)
        tried = [("Mixture", str(pcf), best)] if isinstance(pcf, Mixture) else []
        notes = (UNCLEAR,) if plain - best < EVIDENCE and not self._is_timed else ()
        return Clustering(pcf, 1.0, self._rmax, (*tried, ("Poisson", str(Poisson()), plain)), notes)

    def cautious(
        self, probe: Linear, excess: Array, ridge: Array, share: float
    ) -> Mixture | Poisson:
        """The mixture for the errors, as `MixtureSearch.cautious` gives it."""
        weights = self.weights
        # Sums may hide any scale. A yes or no has a known variance, which bounds what is hidden.
        doubted = (weights > 0) | ~np.isinf(self._units.high).all()
        probed = best_weights(self.bands(probe, excess, ridge, share), weights)
        return self._mixture(cautious_weights(self._bands, weights, probed, doubted, 3.0))

    def _mixture(self, weights: Array) -> Mixture | Poisson:
        shapes = [Component(1.0, scale) for scale in self.scales.tolist()]
        rows = weights[: self._patches].reshape(-1, len(shapes))
        lasting, *others = (weighted(shapes, row) for row in rows)
        if not self._is_timed:
            return lasting
        fading = tuple(p for p in zip(_RHOS, others, strict=True) if isinstance(p[1], Mixture))
        return MixtureInTime.of(lasting, self._course._replace(fading=fading), self._rmax)  # type: ignore[arg-type]

    def _levels(self, linear: Linear, pcf: MixtureInTime) -> tuple[tuple[float, float], ...]:
        """From the periods' mean residuals, whose noise is what the patches do not make alike."""
        model, period, weight = self._model, self._units.period, linear.exposure.clip(1e-12)
        patches = MixtureInTime.of(pcf.lasting, pcf.course._replace(levels=()))
        felt = OfSums(model, self._units, blobs_of(model, linear.shares), patches)
        means = (period == np.arange(self._count)[:, None]) / (1 / weight + felt.excess)
        means /= np.maximum(means.sum(axis=1, keepdims=True), 1e-300)
        covariance = felt.covariance(linear)
        parts = blocks(self._count, len(model.area))
        shared = np.vstack([covariance.correlate(means[part]) for part in parts]) @ means.T
        alike = np.append(0, np.diagonal(shared, 1)), np.append(np.diagonal(shared, 1), 0)
        neighbours = np.add(*alike) / np.r_[1, np.full(self._count - 2, 2), 1]
        noise = means**2 @ (1 / weight) + np.maximum(np.diag(shared) - neighbours, 0)
        # The fit takes out the series that are the same on all the ground.
        series = linear.design @ means.T
        squares = linear.design**2 @ means.T - series**2
        gram = (linear.design * means.sum(axis=0)) @ linear.design.T - series @ series.T
        sizes, axes = np.linalg.eigh(gram)
        taken = axes.T[sizes < 1e-9 * max(squares.sum(), 1)] @ series
        axes, sizes, _ = np.linalg.svd(np.vstack([np.ones(self._count), taken]).T, False)
        is_seen = means.any(axis=1)
        levels = means @ (linear.residual / weight)
        numbers, taken = np.array(model.numbers), axes.T[sizes > 1e-6 * sizes[0]]
        return averaged_levels(numbers[is_seen], levels[is_seen], noise[is_seen], taken[:, is_seen])


def _with_prior(bands: Periodogram) -> Periodogram:
    """With a band for each shape, in which nothing was seen.

    The more variance that yes and no are given, the less that more adds. So chance alone could take
    a scale with few pairs, and with it the link and every slope, to any size.
    """
    ones = np.ones(len(bands.shapes))
    prior = 1e-3 * _TYPICAL * ones, _STRENGTH * ones, _TYPICAL * ones, np.diag(ones), 0 * ones
    return Periodogram(*(np.concatenate(pair, -1) for pair in zip(bands, prior, strict=True)))


def finest_scale(model: ModelFrame, units: Units, blobs: Blobs) -> float:
    """The least scale that any source shows. For counts it stands for all the finer ones too."""
    xx, yy, xy = blobs.spread
    sides, least = np.sqrt(12 * np.sqrt(np.maximum(xx * yy - xy**2, 0))), np.inf
    for number in np.unique(units.source):
        is_in = units.source == number
        side = float(np.quantile(sides[is_in], 0.25))
        if not np.isinf(units.high[is_in]).any():
            least = min(least, 0.2 * side)
            continue
        again = revisited(model, units, blobs)
        is_in[again.index[again.duplicated()]] = False
        places = blobs.centre[:, is_in].T
        gaps = np.sort(spatial.KDTree(places).query(places, range(2, 12))[0], axis=None)
        gaps = gaps[np.isfinite(gaps)][: 2 * _FEWEST_PAIRS]
        least = min(least, max(_RESOLVED * side, gaps.max(initial=0)))
    return float(least)
