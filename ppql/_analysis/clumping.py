"""How many more neighbours a point has than its fit predicts, and the error of that ratio."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import special

from ppql._analysis.quadrats import Profile, Quadrats, quadrats_of, side_of
from ppql._base.caching import once_for_each
from ppql._base.checks import positive
from ppql._base.notes import PpqlError
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.model_frame import ModelFrame
from ppql._fitting.clustering import count_covariance
from ppql._fitting.estimate import Estimate
from ppql._fitting.pcf_mixture import MixtureSearch

ENDS = ["estimate", "lower", "upper"]
# The usual distances, as shares of the plot's side before rounding.
_USUAL = 1 / 70, 1 / 30, 1 / 14
# The quadrats within a kernel's reach, and in all.
_ACROSS, _MOST_QUADRATS = 3, 500_000
# The blocks whose spread gives the error: along the plot's side, at least and at most; and a
# block's least side, in reaches.
_FEWEST_BLOCKS, _MOST_BLOCKS, _BLOCK = 3, 8, 4
# The fewest clumps that a plot is taken to hold.
_CLUMPS = 4


def ring(inner: float, outer: float) -> Profile:
    return lambda east, north: ((distance := np.hypot(east, north)) <= outer) & (distance >= inner)


def square(side: float) -> Profile:
    """How often two places lie in one square, of those laid at random."""
    return lambda east, north: np.maximum(side - abs(east), 0) * np.maximum(side - abs(north), 0)


def round_distance(distance: float) -> float:
    """The nearest of 1, 2, 5, 10 and so on."""
    near = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(distance))
    return float(f"{near[np.abs(np.log(near / distance)).argmin()]:.1g}")


class Crowding(NamedTuple):
    """The pairs that were seen over those ``expected``, and what is known of its log's error.

    Its variance is ``chance`` without clustering. Clustering adds the ``patchy`` parts, on
    ``df`` degrees of freedom, and β's error adds ``fitted``. Neither can bring the clustering to
    nothing, and the latter can add no more to it than the covariates ``explained``. Patches as wide
    as the plot raise or lower all of it alike, and so may hide a further factor: the ``unseen``.
    """

    ratio: float
    expected: float
    chance: float = 0.0
    patchy_below: float = 0.0
    patchy_above: float = 0.0
    df: float = np.inf
    fitted: float = 0.0
    explained: float = 1.0
    unseen: float = 1.0

    def quantiles(self, chances: Array) -> Array:
        """Of the values that the data allow."""
        if self.ratio <= 0:
            return -2 * np.log1p(-chances) / max(self.expected, 1e-300) * (chances > 0.5)
        normal = special.ndtri(chances)
        chance, fitted = np.sqrt([[self.chance], [self.fitted]]) * np.abs(normal)
        patchy = np.sqrt(np.where(normal < 0, self.patchy_below, self.patchy_above))
        patchy *= special.stdtrit(self.df, chances)
        below = _short_of(self.ratio, np.hypot(patchy, fitted))
        above = np.hypot(patchy, _short_of(self.explained, fitted))
        errors = np.sign(normal) * np.hypot(np.where(normal < 0, below, above), chance)
        return self.ratio * np.exp(errors) * self.unseen ** (np.maximum(normal, 0) / 2)


def _short_of(factor: float, arms: Array) -> Array:
    """Small arms stay as they are, and large ones tend to the factor's log."""
    size = max(np.log(factor), 1e-9)
    return -size * np.expm1(-arms / size)


def usual_distances(model: ModelFrame) -> list[float]:
    return sorted({round_distance(share * side_of(model)) for share in _USUAL})


def usual_grain(model: ModelFrame) -> float:
    return round_distance(_USUAL[1] * side_of(model))


def checked_distances(model: ModelFrame, given: Any) -> list[float]:
    model.require_timeless("count neighbours")
    if given is None:
        return usual_distances(model)
    distances = [positive("A distance", r) for r in (given if is_list_like(given) else [given])]
    side = side_of(model)
    if not distances or not side / 2000 <= min(distances) <= max(distances) <= side / 2:
        raise PpqlError(
            f"The plot is about {side:.3g} across, so give distances from {side / 2000:.2g} to "
            f"{side / 2:.3g} in the units of its CRS, not {given!r}."
        )
    return distances


def clumping(fitted: Estimate, distances: Sequence[float], alpha: float) -> pd.DataFrame:
    rows = []
    for distance in distances:
        excess = crowding_in(fitted, "disc", distance)
        rows.append((distance, excess.ratio, *excess.quantiles(np.array([alpha, 2 - alpha]) / 2)))
    return pd.DataFrame(rows, columns=["distance", *ENDS])


def crowding_in(fitted: Estimate, shape: str, size: float) -> Crowding:
    """In a "disc" of this radius or a "square" of this side. A saved fit may have the answer."""
    if answer := fitted.answers.get(f"{shape} {size:.9g}"):
        return Crowding(*answer)
    return crowding(fitted, ring(0, size) if shape == "disc" else square(size), size)


def usual_crowding(fitted: Estimate) -> dict[str, list[float]]:
    """Answers for a saved fit: those that `clumping` and the partition need by default."""
    model = fitted.model
    sizes = [*(("disc", size) for size in usual_distances(model)), ("square", usual_grain(model))]
    return {f"{shape} {size:.9g}": list(crowding_in(fitted, shape, size)) for shape, size in sizes}


@one_blas_thread()
def crowding(fitted: Estimate, profile: Profile, reach: float, has_error: bool = True) -> Crowding:
    """Points at one location are no pair. Rich ground is weighed down, lest it outweigh all."""
    model, mean = fitted.model, fitted.cells.mean(fitted.coefficients.values)
    gradient = fitted.cells.gradient(mean)[: None if has_error else 0]
    side, typical = side_of(model), mean.value.sum() / model.area.sum()
    block = side / np.clip(side // (_BLOCK * reach), _FEWEST_BLOCKS, _MOST_BLOCKS)
    sums, slopes = [], np.zeros((2, len(gradient)))
    for plot, quadrats in enumerate(quadrats_of(model, reach / _ACROSS, _MOST_QUADRATS)):
        points, span = fitted.plot_points[plot], model.span(plot)
        kernel, means = quadrats.kernel(profile, reach), quadrats.spread(mean.value[span])
        weights = 2 / (1 + means / np.maximum(typical * quadrats.area, 1e-300))
        at_one_place = points.multiplicity * points.amounts
        counts, alone = quadrats.of_points(points, points.weights, at_one_place)
        counts, means, kernel = weights * counts, weights * means, kernel / kernel.max()
        seen, due = quadrats.convolved(np.array([counts, means]), kernel)
        pairs = counts * seen - weights**2 * alone
        sums.append(_by_block(quadrats, block, [pairs, means * due, counts, means]))
        if has_error:
            slopes += [gradient[:, span] @ quadrats.means(by) for by in (weights * due, weights)]
    blocks = np.hstack(sums)
    seen, due, count, total = totals = blocks.sum(axis=1)
    expected = due * (count / total) ** 2
    if seen < 1e-6 * count:
        return Crowding(0.0, expected)
    observed = Crowding(seen / expected, expected, 2 / seen)
    if not has_error:
        return observed
    shares = blocks / totals[:, None]
    slope = 2 * (slopes[0] / due - slopes[1] / total)
    pulls = shares[0] - shares[1] - 2 * (shares[2] - shares[3])
    return _with_errors(observed, fitted, mean.value, gradient, pulls, slope)


@once_for_each
def _unseen(fitted: Estimate) -> float:
    """The count's relative variance from patches, even those that are too wide to leave a sign."""
    covariances, total = [fitted.cautious_covariance], fitted.mean.sum()
    if fitted.allowance:
        (_, dispersion, rmax, *_), cell_pcf = fitted.clustering, fitted.options.cell_pcf
        search = MixtureSearch(fitted.plot_points, cell_pcf, rmax, fitted.clustering)
        pcf = search.at_most(fitted.as_poisson_fit())
        covariances.append(count_covariance(fitted.model.regions, pcf, cell_pcf, dispersion))
    most = max(each.of_total(fitted.mean) / total - each.dispersion for each in covariances)
    return max(most / total, 0)


def _with_errors(
    observed: Crowding, fitted: Estimate, mean: Array, gradient: Array, blocks: Array, slope: Array
) -> Crowding:
    """From each block's pull on the log ratio, and its slope in β.

    A few blocks may agree by chance, so the error is at least that of the number of clumps. It
    is more above, since a plot usually lacks the rare densest patches.
    """
    area = fitted.model.area
    total, squares, unseen = mean.sum(), blocks**2, _unseen(fitted)
    between = squares.sum() * len(squares) / max(len(squares) - 1, 1) - observed.chance
    df = 3 * squares.sum() ** 2 / max(squares @ squares, 1e-300)
    # An error in β leaves a trend, whose variance looks like clustering.
    middle = gradient.sum(axis=1) / total
    spread = gradient / np.maximum(mean, 1e-300) @ gradient.T / total - np.outer(middle, middle)
    trend = np.vdot(spread, fitted.coefficients.covariance)
    clumps, share = min(unseen, 1 / _CLUMPS), max(1 - 1 / observed.ratio, 0)
    return observed._replace(
        patchy_below=max(between, clumps * share**2),
        patchy_above=max(between, clumps * share),
        df=float(np.clip(df, 3, max(len(blocks) - 1, 3))),
        fitted=abs(slope @ fitted.coefficients.covariance @ slope) + float(trend) ** 2,
        explained=(mean**2 / area).sum() * area.sum() / total**2,
        unseen=1 + min(unseen, 1),
    )


def _by_block(quadrats: Quadrats, side: float, images: list[Array]) -> Array:
    """Each image's sums in the blocks that have any ground."""
    steps = zip(quadrats.shape, (quadrats.dy, quadrats.dx), strict=True)
    row, column = (np.arange(n) * max(round(n * step / side), 1) // n for n, step in steps)
    down, across = (np.eye(block[-1] + 1)[block] for block in (row, column))
    sums = np.array([(down.T @ image @ across).ravel() for image in images])
    return sums[:, sums[-1] > 0]
