"""How sharply the observations follow each covariate: the blur's estimate, and its profile.

QL takes its precision from a map's finest detail. An error in the places or in the map flattens
that detail's slope, and so does a response to the surroundings. A blurred map restores it.

One solve for each of a few lengths gives the deviance at every length, to first order. A blur is
adopted only if it is worth its cost, so that an exact map keeps its estimate. The other lengths
that the data allow are kept as `Alternatives`, over which tests and intervals are profiled.
"""

import math
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import compress, product
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import interpolate, linalg, special

from ppql._base.blocks import blocks
from ppql._base.notes import Caution, PpqlError, distance, listing
from ppql._base.types import Array
from ppql._design.blur import Group, Maps, apart, covariates_of, of_maps_alone, searched
from ppql._design.columns import Blur, Design
from ppql._design.scheme import SchemeData
from ppql._engine.count_covariance import CountCovariance
from ppql._fitting.hypotheses import precision_of
from ppql._fitting.regression import Alternatives, Coefficients, Regression

# Lengths double from about this share of a cell, up to this share of the plot's side. So many
# are solved for at a time, and so many are tried between two of those.
_SHORTEST, _LONGEST, _RUNGS, _STEPS = 0.35, 1 / 7, 6, 6
# A blur steepens a slope, and a long one may do so without bound. So an effect's standard
# deviation on the sharp map has a normal prior: one for the estimate, and a wide one for intervals.
_PRIOR, _WIDE_PRIOR = 0.5, 1.4
# In deviance: what a blur must gain, and what another round must; and what an effect's test pays
# for the search, if it needs the blur.
_COST, _WORTH, _PRICE = 1.0, 1.0, 4.0
# Without an effect that is significant at this level under some blur, there is none to flatten.
_CLEAR = 0.014
# The deviance that moving a map by a cell must gain, and gain over any blur. The first is so rare
# by chance that no test need pay for it.
_MOVED, _RATHER = 16.0, 4.0
_MOST_REFITS = 2
# The reaches that are worked out, in octaves from the fit's own.
_OCTAVES = np.array([-2, -1, -0.25, 0, 0.25, 1, 2, 3])
# The blur of flat blocks, as a share of their side, and that of places, as a share of their step.
# The first best restores a map's detail; the second is the spread of the rounding.
_GRAIN = 0.2, 12**-0.5
# An alternative with so much more deviance bears on no interval in common use.
_REMOTE = 16.0
# Other covariates can lend an effect its detail if they explain this share of it.
_ALIKE = 0.1
TOLERANCE = 0.2
# The entries of a design whose blurs are kept, and the copies of a batch that should fit the cache.
_KEPT, _IN_CACHE = 1_000_000, 8

Fitted = TypeVar("Fitted", bound=Regression)


class Linearised(NamedTuple):
    """Observations at a fit, whatever they are of. Each array runs over them.

    ``slope`` is that of their mean in the predictor, and ``covariance`` with ``weight`` gives their
    own, as the errors take it. H is the influence by which β follows the ``residual``: `taken`
    multiplies rows by Hᵀ, and `influence` by H. `weights` gives the optimal ones for new columns.
    Where the observations are sums over the design's rows, `summed` takes columns to them.
    """

    residual: Array
    slope: Array
    weight: Array
    covariance: CountCovariance
    taken: Callable[[Array], Array]
    influence: Callable[[Array], Array]
    weights: Callable[[Array], Array]
    summed: Callable[[Array], Array] = np.asarray


class _Effect(NamedTuple):
    """A group's coefficients as one, s = ``row`` @ β, whose error is one.

    ``direction`` has the coefficients of the formula's columns for which s is one. ``lent`` has
    those by which the other covariates best imitate it, if it is blurred and they come near.
    """

    group: Group
    direction: Array
    row: Array
    deviate: float
    df: float
    lent: Array | None


class _Profile(NamedTuple):
    """At each of the ``lengths``: the deviance gained, s with its variance, and how β follows s.

    ``size`` is the effect's standard deviation on the sharp map. ``moved`` is the blur that moves
    the map into register, if it is clearly out. Where others can lend the effect its detail, the
    arrays run through the lengths again, with that detail kept. Those only widen intervals.
    """

    effect: _Effect
    lengths: Array
    gain: Array
    slope: Array
    variance: Array
    follows: Array
    size: Array
    moved: Blur | None = None

    def place(self, length: float) -> int:
        return int(np.abs(self.lengths - length).argmin())

    def steepening(self, start: int, prior: float) -> Array:
        """The prior's deviance, beyond that at one of the lengths."""
        return np.maximum(self.size**2 - self.size[start] ** 2, 0) / prior**2

    @property
    def statistic(self) -> Array:
        return self.slope**2 / self.variance

    @property
    def clear(self) -> float:
        return float(special.chdtri(max(self.effect.df, 1), _CLEAR))

    def best(self, blur: Blur, usual: float) -> Blur:
        """The one to go on to. The ``usual`` length costs nothing."""
        if self.moved:
            return self.moved
        if (blur.east or blur.north) and self.effect.deviate**2 < _MOVED:
            # Among a few dense patches, the gain that a move promised may not be there.
            return Blur(usual)
        here, free = self.place(blur.length), self.place(usual)
        worth = self.gain - self.gain[free] - self.steepening(free, _PRIOR)
        # A reach begins at a mere guess, and has no sharp map to give it a size.
        worth -= _COST * self.size.any()
        worth[self.statistic < self.clear] = -np.inf
        worth[free] = 0
        best = int(worth[: len(self.lengths)].argmax())
        if worth[best] <= worth[here] + (0 if free in (here, best) else _WORTH):
            return blur
        return blur._replace(length=usual if best == free else float(self.lengths[best]))

    def gaps(self, length: float, usual: float) -> tuple[Array, float]:
        """How much more deviance each length has than the fit's; and the price of the search.

        No length makes the effect less significant than the fit does, once it has paid that.
        """
        here, free = self.place(length), self.place(usual)
        steepening = self.steepening(here, _WIDE_PRIOR)
        gaps, price = steepening - self.gain, float(np.clip(-self.gain[free], 0, _PRICE))
        if here == free:
            # The less clear the effect, the less precision it is worth giving up for a blur.
            doubt = max(self.clear - (self.statistic - steepening).max(), 0)
            gaps += doubt * np.log(self.variance / self.variance[here]).clip(0)
            gaps[self.slope < 0] = np.inf
        least = np.maximum(self.effect.deviate**2 - price - self.statistic, 0)
        gaps = np.maximum(gaps, least)
        gaps[free], gaps[here] = least[free], np.inf
        return gaps, price

    def interval(self, length: float) -> tuple[float, float]:
        """The lengths that a test at 5% does not reject."""
        gain = self.gain[: len(self.lengths)]
        is_allowed = gain > gain.max() - special.chdtri(1, 0.05)
        places = [*np.flatnonzero(is_allowed), self.place(length)]
        edges = [0.0, *(self.lengths[:-1] + self.lengths[1:]) / 2, np.inf]
        return float(edges[min(places)]), float(edges[max(places) + 1])


def usual_blur(schemes: Sequence[SchemeData], by_rounding: bool = True) -> dict[str, float]:
    """The blur that the data alone show: of a raster's flat blocks, and of rounded places.

    Cells as large as those do not see them. Marks may come from sites that truly lie on a lattice,
    so they do not go ``by_rounding``.
    """
    usual: dict[str, float] = {}
    for scheme in schemes:
        mesh, step = scheme.mesh, min(scheme.pattern.rounding) if by_rounding else 0.0
        least = 1.1 * max(mesh.grid.dx, mesh.grid.dy)
        for name in mesh.values:
            sides = mesh.block_sides.get(name, 0.0), step
            lengths = [
                share * side for share, side in zip(_GRAIN, sides, strict=True) if side > least
            ]
            usual[name] = max(usual.get(name, 0.0), math.hypot(*lengths))
    return usual


def with_blur(
    fit: Callable[[Design], tuple[Fitted, Callable[[], Linearised]]],
    maps: Maps,
    held: Mapping[Group, float],
    usual: Mapping[str, float],
) -> Fitted:
    """The ``fit`` at the best blur of each group that is not ``held``.

    The search starts from each covariate's ``usual`` blur: none, unless the data alone show one.
    """
    groups = covariates_of(maps.design)
    free = [group for group in groups if group not in held]
    start = {group: max(usual.get(name, 0.0) for name in groups[group]) for group in free}
    free, start = [*free, *maps.reaches], start | maps.reaches
    blurs = {group: Blur(length) for group, length in (start | dict(held)).items()}
    for is_last in (False, False, True) if maps.reaches else (True,):
        try:
            fitted, linearised = fit(maps.blurred(blurs))
            break
        except PpqlError:
            if is_last:
                raise
            # With the identity link, a reach that is too long needs a background below zero.
            blurs |= {group: Blur(blurs[group].length / 2) for group in maps.reaches}
            maps = maps.at(blurs)
    most = _MOST_REFITS * (2 if maps.reaches else 1)
    for refits in range(most + 1):
        if not (effects := _effects(fitted, free, maps.design)):
            return fitted
        profiles = dict(_profiles(fitted, linearised(), maps, effects, blurs, not refits))
        best = blurs | {g: profile.best(blurs[g], start[g]) for g, profile in profiles.items()}
        if best == blurs or refits == most:
            break
        try:
            moved = maps.at(best)
            (fitted, linearised), blurs, maps = fit(moved.blurred(best)), best, moved
        except PpqlError:
            break
    return _allowing_for(fitted, profiles, blurs, start)


def _effects(fitted: Regression, groups: Sequence[Group], sharp: Design) -> list[_Effect]:
    """Those of the groups. One with an empty class has only a bound, which no blur would keep."""
    if not groups or len(fitted.by_predictor) > 1:
        return []
    design, mixes, effects = fitted.model.design, apart(sharp), []
    rows = (design.basis @ np.linalg.inv(mixes)).T * fitted.unit
    values, covariance = fitted.coefficients
    values, covariance = rows @ values, rows @ covariance @ rows.T
    for group, columns in (columns_of := searched(design)).items():
        if group not in groups or fitted.open_ends[columns].any():
            continue
        shape, df = values.copy(), fitted.df[columns].sum()
        marked = [index for index in columns if index not in of_maps_alone(design)]
        if len(marked) < len(columns) and (count := fitted.df[marked].sum()) > 2:
            # The noise in the slopes of many species fits this blur alone, and would hold it there.
            # So they count only if they clearly differ, and then as James and Stein shrink them.
            spread = _pull(covariance, values, marked) @ values[marked]
            is_clear = spread > special.chdtri(count, _CLEAR)
            shape[marked] *= 1 - (count - 2) / spread if is_clear else 0
            df -= 0 if is_clear else count
        pull = _pull(covariance, shape, columns)
        if (statistic := float(pull @ shape[columns])) > 1e-12:
            size = statistic**0.5
            direction = shape[columns] @ mixes[columns] / (size * fitted.unit)
            row, deviate = pull @ rows[columns] / size, float(pull @ values[columns]) / size
            is_blurred = design.blur.get(group[0], Blur()).length
            others = [
                i
                for one in groups
                if one != group and one[0] not in design.reach
                for i in columns_of[one]
            ]
            lent = _imitation(sharp, direction, mixes[others]) if others and is_blurred else None
            effects.append(_Effect(group, direction, row, deviate, df, lent))
    return effects


def _pull(covariance: Array, values: Array, columns: list[int]) -> Array:
    """Some of the values, times the inverse of their covariance."""
    return precision_of(covariance[np.ix_(columns, columns)]) @ values[columns]


def _imitation(sharp: Design, direction: Array, others: Array) -> Array | None:
    """The mix of the ``others`` that is nearest to an effect, unless it is far.

    Blurring a noisy map takes its true detail too. A correlated covariate would then be credited
    with that, as it is the better guide to it.
    """
    rows = np.vstack([direction, others]) @ np.linalg.inv(sharp.basis)
    means = rows @ sharp.matrix.mean(axis=1)
    covariance = rows @ rows.T - np.outer(means, means)
    sizes = np.sqrt(np.abs(np.diag(covariance))).clip(1e-150)
    correlation = covariance / np.outer(sizes, sizes)
    slopes = np.linalg.lstsq(correlation[1:, 1:], correlation[1:, 0], 1e-10)[0]
    return slopes * sizes[0] / sizes[1:] @ others if slopes @ correlation[1:, 0] > _ALIKE else None


def _of_blur(maps: Maps, length: float) -> tuple[Array, Array, Array]:
    """None and doubling lengths, through the fit's own; those tried; and their shares of each."""
    cell = min(max(around.grid.dx, around.grid.dy) for _, around, _ in maps.plots)
    side = np.sqrt(max(around.area.sum() for _, around, _ in maps.plots))
    first = _SHORTEST * cell
    if length:
        below = np.clip(np.floor(np.log2(length / first) + 0.5), 0, _RUNGS - 3)
        first = length / 2**below
    longest = max(_LONGEST * side, 2 * first, 2 * length)
    count = int(min(np.log2(longest / first) + 1.5, _RUNGS))
    rungs = np.append(0, first * 2.0 ** np.arange(count))
    tried, shares = _between(count, int(np.abs(rungs - length).argmin()))
    return rungs, first * tried, shares


def _of_reach(maps: Maps, length: float) -> tuple[Array, Array, Array]:
    """The same for neighbours, which may fix their reach to a hundredth."""
    side = np.sqrt(max(around.area.sum() for _, around, _ in maps.plots))
    # Further out the column is all but constant, less each point's own weight.
    room = max(np.log2(2 * _LONGEST * side / length), 0.01)
    knots = _OCTAVES[: max(np.searchsorted(_OCTAVES, room), 6)]
    steps = np.arange(-28, 36) / 20
    steps = (steps * np.abs(steps))[steps <= np.sqrt(min(knots[-1], room))]
    return (
        length * 2**knots,
        length * 2**steps,
        interpolate.CubicSpline(knots, np.eye(len(knots)))(steps),
    )


@lru_cache
def _between(count: int, here: int) -> tuple[Array, Array]:
    """Lengths, in multiples of the first rung; and for each, its weights on none and the rungs.

    A blurred map is smooth in the square of a short length, and in the log of a long one. They
    crowd around the fit's own, which very many points fix to a hundredth.
    """
    knots = np.log1p(np.append(0, 4.0 ** np.arange(count)))
    near = here * _STEPS + np.outer([-1, 1], 0.5 ** np.arange(1, 5))
    steps = np.union1d(np.arange(count * _STEPS + 1), near.clip(0, count * _STEPS))
    tried = np.interp(steps / _STEPS, np.arange(count + 1), knots)
    return np.sqrt(np.expm1(tried)), interpolate.CubicSpline(knots, np.eye(count + 1))(tried)


@lru_cache(maxsize=1)
def _kept(design: weakref.ref[Design]) -> dict[Any, Any]:
    """What was worked out for the design that was last searched, which its species all share."""
    return {}


class _Changes(NamedTuple):
    """What other lengths add to an effect's column, and what each of the ``moves`` does.

    ``spread`` is the standard deviation of the column at the first length.
    """

    lengths: Array
    moves: list[Blur]
    moved: Array
    spread: float


def _changes(
    maps: Maps, at: Linearised, effect: _Effect, widths: list[Blur], here: int, may_move: bool
) -> tuple[_Changes, float]:
    """Those of some multiple of the effect, and what they are to be multiplied by."""
    blur, grid = widths[here], maps.plots[0][1].grid
    steps = product((-grid.dx, 0.0, grid.dx), (-grid.dy, 0.0, grid.dy)) if may_move else ()
    moves = [Blur(blur.length, *step) for step in steps if any(step)]
    size = float(effect.direction[np.abs(effect.direction).argmax()])
    direction, kept = effect.direction / size, _kept(weakref.ref(maps.design))
    if (key := (direction.tobytes(), blur, may_move)) in kept:
        return kept[key], size
    columns = maps.of_group(effect.group, direction[None], widths + moves)[:, 0]
    spread, rows = columns[0].std(), np.empty(columns.shape, np.float32)
    np.subtract(columns, columns[here], out=rows)
    lengths = np.delete(rows[: len(widths)], here, axis=0)
    changes = _Changes(lengths, moves, rows[len(widths) :], spread)
    if np.count_nonzero(direction) == 1 and not blur.size and maps.design.matrix.size < _KEPT:
        kept[key] = changes
    return changes, size


def _profiles(
    fitted: Regression,
    at: Linearised,
    maps: Maps,
    effects: Sequence[_Effect],
    blurs: Mapping[Group, Blur],
    may_move: bool,
) -> Iterator[tuple[Group, _Profile]]:
    """Effects that have the same blur now are worked on together, as far as the cache allows."""
    design = fitted.model.design.matrix
    unit = fitted.link.unit(np.mean(fitted.by_predictor[0] @ design))
    if may_move:
        # Its product with a column is that column's score.
        whitened = at.slope * at.weights(at.residual[None] / at.slope.clip(1e-20))[0]
    design = at.summed(design).astype(at.slope.dtype, copy=False)
    kinds = [(blurs[group], lent is not None, group in maps.reaches) for group, *_, lent in effects]
    for blur, borrows, is_reach in dict.fromkeys(kinds):
        alike = list(compress(effects, (kind == (blur, borrows, is_reach) for kind in kinds)))
        rungs, tried, shares = (_of_reach if is_reach else _of_blur)(maps, blur.length)
        here, is_movable = int(np.abs(rungs - blur.length).argmin()), may_move and not is_reach
        mixing = np.delete(shares, here, axis=1)
        widths = [blur._replace(length=length) for length in rungs.tolist()]
        if borrows:
            mixing = np.block([[mixing, 0 * mixing], [mixing, shares[:, 1:]]])
        count = len(mixing)
        if is_movable:
            # The last row and column are the best move's.
            mixing = linalg.block_diag(mixing, 1)
        for part in blocks(len(alike), mixing.shape[1] * design.shape[1] * _IN_CACHE):
            rows, moves, spreads = [], [], []
            for effect in alike[part]:
                changes, size = _changes(maps, at, effect, widths, here, is_movable)
                rows.append(size * changes.lengths)
                if effect.lent is not None:
                    lent = maps.means(effect.lent[None], widths)[:, 0]
                    rows.append(np.subtract(lent[0], lent[1:], dtype=np.float32))
                if is_movable:
                    best = np.abs(at.summed(changes.moved) @ whitened).argmax()
                    rows.append(size * changes.moved[[best]])
                moves.append(changes.moves[best] if is_movable else None)
                # Neighbours have no sharp map, whose slope a long reach would steepen.
                spreads.append(0.0 if is_reach else abs(size) * changes.spread / unit)
            scores = _scores(fitted, at, design, alike[part], at.summed(np.vstack(rows)))
            for effect, move, spread, *parts in zip(
                alike[part], moves, spreads, *scores, strict=True
            ):
                gain, variance, follows, slope = _under(fitted, effect, mixing, *parts)
                is_moved = gain[-1] > max(_MOVED, gain[:count].max() + _RATHER)
                yield (
                    effect.group,
                    _Profile(
                        effect=effect,
                        lengths=tried,
                        gain=gain[:count],
                        slope=slope[:count],
                        variance=variance[:count],
                        follows=follows[:count],
                        size=slope[:count] * spread,
                        moved=move if is_moved else None,
                    ),
                )


def _scores(
    fitted: Regression, at: Linearised, design: Array, effects: Sequence[_Effect], changes: Array
) -> tuple[Array, ...]:
    """For each effect's ``changes`` of column, were they added to the fit, what β leaves of them.

    That is their scores, sensitivity and covariance, the scores' covariance with s, and how much β
    takes up of each.
    """
    beta, count = fitted.coefficients.values, len(effects)
    taken = at.taken(changes * at.slope)
    changes -= taken.astype(design.dtype) @ design
    weights, shrunk = at.weights(changes), taken @ fitted.penalty.matrix
    # Whatever the fit's own weights, and however loose the solve, β must not move these scores.
    weights -= at.influence(weights * at.slope @ design.T - shrunk)
    scores = weights @ at.residual + shrunk @ beta
    spread = at.covariance.apply(at.weight.astype(np.float32), np.asarray(weights, np.float32))
    changes *= at.slope
    changes, taken, weights, shrunk, spread = (
        rows.reshape(count, -1, rows.shape[-1])
        for rows in (changes, taken, weights, shrunk, spread)
    )
    sensitivity, noise = (
        np.vecdot(weights[:, :, None], rows[:, None]) + shrunk @ taken.mT
        for rows in (changes, spread)
    )
    shared = np.zeros(noise.shape[:2])
    if fitted.method != "ql":
        of_slopes = at.influence(np.array([effect.row for effect in effects]))
        shared = np.vecdot(spread, of_slopes[:, None])
    return scores.reshape(count, -1), sensitivity, noise, shared, taken


def _under(fitted: Regression, effect: _Effect, mixing: Array, *scores: Array) -> tuple[Array, ...]:
    """For each mix of the changes: its gain, the variance of s, how β follows s, and s itself.

    Under another blur, the fit's own s and the change's score each estimate a multiple of s.
    Their means are ``kept``·s and ``sensitivity``·s, and their variances 1 and ``noise``. Under the
    fit's own blur, the second has the mean 0.
    """
    score, shared, taken = (mixing @ scores[n] for n in (0, 3, 4))
    sensitivity, noise = (np.vecdot(mixing @ scores[n], mixing) for n in (1, 2))
    # A blur that changes nothing, but for rounding, tells nothing.
    is_void = (noise < 1e-9) | (sensitivity < 1e-9)
    score, shared, sensitivity = (np.where(is_void, 0, v) for v in (score, shared, sensitivity))
    noise, kept = np.where(is_void, 1, noise), 1 + taken @ effect.row
    rest, tilted = np.maximum(noise - shared**2, 0.05 * noise), sensitivity - shared * kept
    variance = 1 / np.maximum(kept**2 + tilted**2 / rest, 1e-12)
    slope = variance * (kept * effect.deviate + tilted * (score - shared * effect.deviate) / rest)
    misfit = (sensitivity * effect.deviate - kept * score) ** 2 * variance / rest
    follows = np.outer(kept, fitted.coefficients.covariance @ effect.row) - taken
    return score**2 / noise - misfit, variance, follows, slope


def _allowing_for(
    fitted: Fitted,
    profiles: Mapping[Group, _Profile],
    adopted: Mapping[Group, Blur],
    usual: Mapping[Group, float],
) -> Fitted:
    """With its alternatives. Where a blur was adopted, their spread adds to the covariance."""
    (beta, fixed), parts = fitted.coefficients, []
    covariance, blurs = fixed.copy(), dict[str, tuple[float, float, float]]()
    for group, profile in profiles.items():
        effect, length = profile.effect, adopted[group].length
        (gaps, price), pull = profile.gaps(length, usual[group]), fixed @ effect.row
        blurs |= dict.fromkeys(group, (*profile.interval(length), price))
        shifts = profile.slope[:, None] * profile.follows - effect.deviate * pull
        is_kept = gaps < _REMOTE
        if length != usual[group]:
            here, is_kept[profile.place(usual[group])] = profile.place(length), True
            chances = special.softmax((profile.gain - profile.steepening(here, _PRIOR)) / 2)
            covariance += shifts.T * chances @ shifts
        added = np.sqrt(profile.variance)[:, None] * profile.follows
        rows = gaps, beta + shifts, added, np.broadcast_to(pull, added.shape)
        parts.append([row[is_kept] for row in rows])
    gap, values, added, removed = map(np.concatenate, zip(*parts, strict=True))
    alternatives = Alternatives(fixed, gap, values, added, removed, blurs)
    changed: dict[str, Any] = {
        "coefficients": Coefficients(beta, covariance),
        "alternatives": alternatives,
        "notes": fitted.notes
        + tuple(_moved(fitted, *item) for item in adopted.items() if any(item[1][1:])),
    }
    return replace(fitted, **changed).knowing(vars(fitted))


def _moved(fitted: Regression, group: Group, blur: Blur) -> Caution:
    unit, ways = fitted.schemes[0].mesh.window.unit, (("west", "east"), ("south", "north"))
    steps = (
        f"{distance(abs(d), unit)} {way[d > 0]}" for d, way in zip(blur[1:], ways, strict=True) if d
    )
    return Caution(
        f"The points follow {listing(group)} far better once the map is moved "
        f"{' and '.join(steps)}, so the fit and all its maps take it there. Check the "
        "georeferencing of the map and of the points, correct whichever is out, and fit again.",
        "map_moved",
        group,
    )
