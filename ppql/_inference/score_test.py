"""The test behind the default fit's p-values and intervals: a score test under the hypothesis.

A Wald test takes V and the clustering where the estimate is. In a patchy forest the estimate has
by then explained away some of the largest clumps, so it passes for more certain than it is. Here
both are taken again where the hypothesis is.

The estimated clustering has an error of its own, which is allowed for as in a mixed model. The
error of its size gives Satterthwaite's degrees of freedom. That of its shape misdirects QL's
weights, which adds Kenward and Roger's term to the variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ppql._base.types import Array
from ppql._clustering.mixture import MixtureSearch
from ppql._clustering.whittle import Periodogram, best_weights
from ppql._engine.penalty import Penalty
from ppql._engine.weights import orthogonal_to
from ppql._fitting.estimate import Estimate
from ppql._fitting.steps import linearised, weight_function
from ppql._fitting.weight_function import fitted_weights
from ppql._inference.smooth_test import Ranking, in_turn
from ppql._lattice.count_covariance import CountCovariance

# An inexact solve costs a little power, but no validity: the variance is a sandwich. Only
# a hypothesis that heaps the intensity on a few cells runs out of iterations.
_TOLERANCE, _ITERATIONS = 2e-2, 30
# No hypothesis may take log λ further than this below its peak, which keeps the numbers finite.
_DEPTH = 40.0
# The mixture under a hypothesis is settled by a step this many errors long, which it still takes.
_SETTLED = 0.1
# A contrast is of slopes alone if a unit of the level moves it by less than this many errors.
_NO_LEVEL = 1e-6


class Pivots(NamedTuple):
    """Each row of ``combinations`` @ the errors of some contrasts is t on its own ``freedom``."""

    combinations: Array
    freedom: Array

    def chi_square(self, errors: Array, shares: Array | float = 1.0) -> float:
        """The sum of the squared normal deviates that have the p-values of those t."""
        t, freedom = np.abs(self.combinations @ errors), self.freedom
        tail = special.stdtr(freedom, -t)
        beyond_floats = (freedom - 0.5) * np.log1p(t**2 / freedom)
        squares = np.where(tail > 1e-300, special.ndtri(tail) ** 2, beyond_floats)
        return float((shares * squares).sum())

    def margin(self, alpha: float) -> float:
        """Half the interval of a single contrast."""
        return float(special.stdtrit(self.freedom[0], 1 - alpha / 2) / abs(self.combinations[0, 0]))


@dataclass(eq=False)
class Line:
    """What all hypotheses on the same ``contrasts`` share.

    To first order, β follows the contrasts along ``path``; ``free`` is what they leave. QL's
    weights are solved for in the directions of the path, which ``spread`` takes back to β.
    The ``last`` such weights start the next solve.
    """

    contrasts: Array
    ranking: Ranking | None
    penalty: Penalty
    path: Array
    free: Array
    spread: Array
    last: Array | None = None


class ScoreTest:
    """Tests of one fit with an estimated mixture. Contrasts are rows, in the design's basis."""

    def __init__(self, fitted: Estimate) -> None:
        self._fitted, self._cells = fitted, fitted.cells
        self._beta = fitted.coefficients.values
        self.weights = fitted_weights(fitted, _TOLERANCE)
        self.fit = linearised(self._cells, self._beta, self.weights, fitted.penalty)
        self._sensitivity = self.weights @ self.fit.gradient.T
        self._bread = fitted.penalty.inverse(self._sensitivity)
        self._level = self._cells.level(self._beta)

    @cached_property
    def _search(self) -> MixtureSearch:
        fitted = self._fitted
        clustering = fitted.clustering
        return MixtureSearch(fitted.surveys, fitted.options.cell_pcf, clustering.rmax, clustering)

    @cached_property
    def _left(self) -> list[Array]:
        return self._search.spectrum.left_by(self.fit, self._search.weights)

    @cached_property
    def _bands(self) -> Periodogram:
        return self._search.periodogram(self.fit, self._left)

    @cached_property
    def _damping(self) -> Array:
        return self._search.spectrum.damping(self.fit.mean, self._search.weights)

    def can_move(self, contrasts: Array) -> bool:
        """Whether a hypothesis leaves the count free to set the level, on the log scale."""
        if self._fitted.options.link != "log":
            return False
        size = np.linalg.norm(contrasts, axis=1)
        return self._level is None or bool((np.abs(contrasts @ self._level) < 1e-7 * size).all())

    def at_estimate(self, contrasts: Array) -> Pivots:
        """Those of a Wald test."""
        pull, weights = contrasts @ self.fit.influence, self._search.weights
        mean, bias = self.fit.mean, self._fitted.penalty.bias(contrasts @ self._bread)
        return self._pivots(pull, mean, self._fitted.covariance, self._bands, weights, bias)

    def line(self, contrasts: Array, ranking: Ranking | None = None) -> Line:
        """The hypotheses on these contrasts. Bends among them have a ``ranking``."""
        penalty = self._fitted.penalty.without(ranking.places) if ranking else self._fitted.penalty
        path = np.linalg.solve(self._sensitivity + penalty.matrix, contrasts.T).T
        if len(path) > 1:
            # A loose solve depends on how its rows are mixed, so a factor's coding must not say.
            path = np.linalg.qr(path.T)[0].T
            known = path @ (self._sensitivity + self._sensitivity.T) @ path.T
            path = np.linalg.eigh(known)[1].T @ path
        free = orthogonal_to(contrasts, len(self._beta))
        # Only the weights of the tested directions matter to first order.
        solved = path if self._level is None else np.vstack([path, self._level])
        spread = np.linalg.pinv(solved)[:, : len(path)]
        return Line(contrasts, ranking, penalty, path, free, spread)

    def __call__(self, line: Line, values: Array | float) -> float:
        """The χ² that the line's contrasts @ β equal ``values``."""
        fitted, cells, options = self._fitted, self._cells, self._fitted.options
        contrasts, ranking, penalty = line.contrasts, line.ranking, line.penalty
        beta = self._restricted(line, values)
        mean = self._mean(beta)
        # The weights are ``weights`` · ``shift`` + ``spread`` @ ``change``, which is never formed.
        weights, shift, design = self.weights, self._shift(mean), cells.design
        sensitivity, residual = weights * (shift * mean) @ design.T, cells.counts - mean
        step = fitted.penalty.inverse(sensitivity) @ (weights @ (shift * residual))
        trend = mean * (1 + step @ design)
        bands = self._search.spectrum.periodogram(mean, trend, self._search.weights, self._left)
        variances = best_weights(bands, self._search.weights, _SETTLED)
        covariance = self._search.spectrum.covariance(variances)
        change = np.zeros((len(line.path), len(mean)))
        if fitted.method == "ql":
            root, guess = np.sqrt(mean), line.path @ weights
            solve = covariance.iterative(mean, centred=self._level is not None)
            start = (guess if line.last is None else line.last) * (shift * root)
            solution = solve(line.path @ design * root, _TOLERANCE, start, _ITERATIONS).solution
            line.last = solution / (shift * root)
            change = (line.last - guess) * shift
        elif fitted.method == "wcl":
            wcl = replace(options, method="wcl")
            weigh = weight_function(wcl, None, covariance, mean, fitted.setting.area)
            weights, shift = weigh(cells, self._beta, _TOLERANCE).weights, 1.0
            sensitivity = weights * mean @ design.T
        sensitivity += line.spread @ (change * mean @ design.T)
        bread = contrasts @ penalty.inverse(sensitivity)
        pull = bread @ weights * shift + bread @ line.spread @ change
        score = pull @ residual - bread @ penalty.matrix @ beta
        if options.score == "points":
            # What the exact locations add to the score is about the same as at the estimate.
            last = self.weights @ (cells.counts - self.fit.mean)
            last -= fitted.penalty.matrix @ self._beta
            score -= contrasts @ penalty.inverse(self._sensitivity) @ last
        bias = penalty.bias(bread)
        pivots = self._pivots(pull, mean, covariance, bands, variances, bias, bool(ranking))
        return pivots.chi_square(score, ranking.shares if ranking else 1.0)

    def _restricted(self, line: Line, values: Array | float) -> Array:
        """β under the hypothesis: along the path, and then one scoring step in what is free."""
        cells, contrasts, free, penalty = self._cells, line.contrasts, line.free, line.penalty
        gap = np.linalg.solve(contrasts @ line.path.T, values - contrasts @ self._beta)
        beta = self._beta + gap @ line.path
        if len(free) <= (self._level is not None):
            return beta
        mean = self._mean(beta)
        shift = self._shift(mean)
        sensitivity = self.weights * (shift * mean) @ cells.design.T
        score = self.weights @ (shift * (cells.counts - mean)) - penalty.matrix @ beta
        step = penalty.within(free).inverse(free @ sensitivity @ free.T) @ free @ score @ free
        return beta + step / max(1, np.abs(step @ cells.design).max())

    def _mean(self, beta: Array) -> Array:
        cells = self._cells
        predictor = beta @ cells.design
        peak = predictor.max()
        shape = cells.exposure * np.exp(np.maximum(predictor - peak, -_DEPTH))
        if self._level is None:
            return shape * np.exp(np.clip(peak, -5 * _DEPTH, 5 * _DEPTH))
        return shape * (cells.counts.sum() / shape.sum())

    def _shift(self, mean: Array) -> Array | float:
        """What moves the fit's weights to another mean, without a solve."""
        if self._fitted.method == "cl":
            return 1.0
        return self._search.spectrum.damping(mean, self._search.weights) / self._damping

    def _pivots(
        self,
        pull: Array,
        mean: Array,
        covariance: CountCovariance,
        bands: Periodogram,
        weights: Array,
        bias: Array,
        is_ranked: bool = False,
    ) -> Pivots:
        """Those of ``pull`` @ Y. They are uncorrelated, and run from fine detail to broad."""
        moved, spectrum = covariance.apply(mean, pull), self._search.spectrum
        error, fine = pull @ moved.T + bias, (pull * mean) @ pull.T
        if len(pull) == 1:
            combinations = 1 / np.sqrt(error)
        else:
            combinations = in_turn(error) if is_ranked else linalg.eigh(fine, error)[1].T
        pull, moved = combinations @ pull, combinations @ moved
        by_shape, by_band = spectrum.variances(mean * pull, moved / mean, weights)
        doubt, shares = bands.uncertainty(weights, by_shape), np.ones(len(pull))
        if self._fitted.method == "ql":
            if self._level is not None and np.abs(pull @ mean).max() > _NO_LEVEL:
                # The count sets the level, so only the slopes' part has estimated weights.
                pull = pull - (pull @ mean / mean.sum())[:, None]
                moved = covariance.apply(mean, pull)
                by_band = spectrum.variances(mean * pull, moved / mean, weights)[1]
                shares = np.vecdot(pull, moved)
            for row, own, share in zip(combinations, by_band, shares, strict=True):
                row /= np.sqrt(1 + 2 * share * bands.shape_error(weights, own))
        return Pivots(combinations, 2 / np.clip(doubt, 1e-9, 2))
