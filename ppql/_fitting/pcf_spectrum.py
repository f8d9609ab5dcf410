"""The periodogram of a fit's residuals, and Whittle's likelihood for a mixture's weights.

QL weighs the residuals at frequency ω by about 1/(1 + λ s(ω)), where s is the spectrum of c.
They are weighted so here too, which makes the fitted variance right where QL's errors use it.

The residuals have the covariance (I − DᵀH) V (I − DᵀH)ᵀ, not V. The gap matters only at low
frequencies, so it is worked out on blocks of cells, at a cost that does not grow with the grid.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ppql._base.blocks import by_rows
from ppql._base.types import Array
from ppql._design.mesh import PlotPoints
from ppql._engine.gaussians import Shapes
from ppql._engine.lattice import Bands, Lattice, lattice_of
from ppql._fitting.clustering import FirstFit
from ppql.pcf._mixture import Component, axes_of

# The search for weights ends after so many steps, or when one would gain this little in deviance.
_MOST_STEPS, _SETTLED = 200, 1e-4
_LENGTHS = (0.5 ** np.arange(30)).tolist()
_BLOCKS_ACROSS = 16
# Shapes below this share of a block act there as the Poisson part does.
_NARROW = 0.5
# Coarser grids are split into this many cells along a side, so that there is a spectrum to fit.
FEWEST_ACROSS, _MOST_CELLS = 32, 1_000_000
# Three ranges of frequency get their own weights. Their middles and the borders between them, as
# powers of the cells along a side, on a scale where the highest frequency is 1.
_MIDDLES, _BORDERS = (-2 / 3, -2 / 5, -2 / 15), (-8 / 15, -4 / 15)
# A band with less than this share left by the fit says nothing.
_SPENT = 1e-3
# A Gaussian's own spectrum ends where it has fallen by this power of e.
_LOBE = 9.0
# The share of the floor that no shape can take.
_LEAST = 0.05
# Marks at a frequency ω feel their neighbours within about this many times 1/ω.
_BLUR = 1.4


class Periodogram(NamedTuple):
    """In each band: what was seen, and its degrees of freedom.

    Its expectation is ``floor`` + weights @ ``shapes``. ``frequency`` is east + i·north.
    """

    observed: Array
    df: Array
    floor: Array
    shapes: Array
    frequency: Array

    def expected(self, weights: Array) -> Array:
        return self.floor + weights @ self.shapes

    def deviance(self, weights: Array) -> float:
        """On the scale of a χ²."""
        return self.misfit(self.expected(weights))

    def misfit(self, expected: Array) -> float:
        """An estimate of a band's power may be below zero, where only the differences count."""
        ratio = self.observed / expected
        return float(self.df @ (ratio - 1 - np.log(np.maximum(np.abs(ratio), 1e-12))))

    def errors(self, weights: Array) -> Array:
        """Rows that are independent errors of the weights, each of one deviation."""
        whitened = self.shapes * np.sqrt(self.df / 2) / self.expected(weights)
        size = np.maximum(np.linalg.norm(whitened, axis=1), 1e-300)
        unit = whitened / size[:, None]
        information, axes = np.linalg.eigh(unit @ unit.T)
        known = information > 1e-12 * information.max(initial=0)
        return (axes[:, known] / np.sqrt(information[known])).T / size


def best_weights(
    bands: Periodogram, start: Array | None = None, settled: float = _SETTLED
) -> Array:
    """The weights of least deviance, by Fisher scoring. No step raises the deviance."""
    if not len(bands.observed):
        return np.zeros(len(bands.shapes))
    weights = _least_squares(bands, bands.floor + bands.observed) if start is None else start
    loss = bands.deviance(weights)
    for _ in range(_MOST_STEPS):
        expected = bands.expected(weights)
        best = _least_squares(bands, expected)
        change = (best - weights) @ bands.shapes
        if bands.df @ (change / expected) ** 2 < 2 * settled:
            # Only a whole step leaves the weights that are not needed at exactly zero.
            return best
        for length in _LENGTHS:
            if (lower := bands.misfit(expected + length * change)) < loss:
                weights, loss = (1 - length) * weights + length * best, lower
                break
        else:
            break
    return weights


def _least_squares(bands: Periodogram, scale: Array) -> Array:
    """The non-negative weights that fit best, with each band's misfit relative to its scale."""
    precision = np.sqrt(bands.df) / scale
    columns = bands.shapes * precision
    size = np.maximum(np.sqrt(np.vecdot(columns, columns)), 1e-300)
    target = (bands.observed - bands.floor) * precision
    return optimize.nnls(columns.T / size, target, maxiter=100 * len(size))[0] / size


def cautious_weights(
    bands: Periodogram, weights: Array, probed: Array, doubted: Array, margin: float
) -> Array:
    """Weights no lower than the estimated ones, whose spectrum is nearest to √(f² + margin Var f).

    In each band f is the larger of the spectra of ``weights`` and of ``probed``, and its variance
    is from the ``doubted`` shapes. Where a spectrum is known on ν degrees of freedom, the root is
    about f (1 + margin/ν). That is the variance of Student's t for a margin of 2, and gives its
    critical value at 2.5% for one of 3.
    """
    if not len(bands.observed):
        return weights
    fitted, shapes = bands.expected(weights), bands.shapes[doubted]
    errors = bands._replace(floor=fitted, shapes=shapes).errors(np.zeros(len(shapes))) @ shapes
    variance = (errors**2).sum(axis=0)
    target = np.sqrt(np.maximum(fitted, bands.expected(probed)) ** 2 + margin * variance)
    return weights + _least_squares(bands._replace(observed=target, floor=fitted), target)


def shares_left(
    lattices: Sequence[Lattice],
    fits: Sequence[FirstFit],
    weights: Sequence[Array],
    shapes: Sequence[Component],
) -> list[Array]:
    """For each plot, a row for the Poisson part and for each shape, and a column for each band."""
    block = min(min(np.multiply(_block(lattice), (lattice.dy, lattice.dx))) for lattice in lattices)
    is_wide = np.array([part.scale > _NARROW * block for part in shapes])
    wide = list(compress(shapes, is_wide))
    plots = [_Blocks(*plot, wide) for plot in zip(lattices, fits, weights, strict=True)]
    variances = np.sum([plot.moved @ plot.influence.T for plot in plots], axis=0)
    rows = np.append(0, np.cumsum(is_wide) * is_wide)
    return [plot.left(variances)[rows] for plot in plots]


def _block(cells: Lattice) -> tuple[int, int]:
    down, across = (-(-size // _BLOCKS_ACROSS) for size in cells.shape)
    return down, across


class _Blocks:
    """One plot on a coarse lattice. ``moved`` is H V for the Poisson part and for each shape."""

    def __init__(
        self, cells: Lattice, fit: FirstFit, weight: Array, shapes: Sequence[Component]
    ) -> None:
        down, across = steps = _block(cells)
        first, second = (
            np.eye(-(-size // step))[np.arange(size) // step]
            for size, step in zip(cells.shape, steps, strict=True)
        )
        filled = first.T @ cells.scatter(np.ones(cells.size)) @ second
        lattice = Lattice(filled.shape, cells.dx * across, cells.dy * down, np.flatnonzero(filled))

        def sums(values: Array) -> Array:
            return by_rows(
                lambda rows: lattice.gather(first.T @ cells.scatter(rows) @ second),
                np.atleast_2d(values),
            )

        self._bands, self._mean = Bands(lattice, cells), sums(fit.mean)[0] + 1e-300
        self._gradient, influence = sums(fit.gradient), sums(fit.influence * fit.mean)
        self._weight = sums(weight * fit.mean)[0] / self._mean
        self.influence = influence / self._mean
        self._shapes = Shapes(self._bands, shapes, "average")
        clustered = self._mean * self._shapes.convolve(influence)
        self.moved = np.concatenate([influence[None], clustered])

    def left(self, variances: Array) -> Array:
        """The shares, given each part's H V Hᵀ over all plots."""
        bands, torus, weight = self._bands, self._bands.torus, self._weight
        damped = weight * self._mean[None]
        (clustered,) = self._shapes.expected(torus.lag_sums(torus.power(damped)))
        whole = np.vstack([np.full(len(bands.share), weight**2 @ self._mean), clustered])
        taken = weight * (2 * self.moved - variances @ self._gradient)
        lost = bands.periodogram(torus.power(taken, weight * self._gradient).sum(axis=1))
        # In a plot with no points, all of it may be nil.
        least = np.maximum(1e-9 * whole.max(axis=1, keepdims=True), np.finfo(float).tiny)
        return np.maximum(1 - lost / np.maximum(whole, least), 0)


class Plot:
    """One plot's counts, on the lattice on which its spectrum is taken."""

    def __init__(self, points: PlotPoints) -> None:
        self.region = region = points.region
        self.cells = len(region.cells)
        self.fine = region.split(np.sqrt(region.area.sum()) / FEWEST_ACROSS, _MOST_CELLS)
        self.lattice = lattice_of(self.fine.grid, self.fine.cells)
        self.counts, self.bands = self.fine.counts(points), Bands(self.lattice)
        self.cell_area = self.lattice.dx * self.lattice.dy
        highest, side = np.pi / np.sqrt(self.cell_area), np.sqrt(self.lattice.size)
        self.middles = highest * side ** np.array(_MIDDLES)
        borders = highest * side ** np.array(_BORDERS)
        self.range = np.searchsorted(borders, abs(self.bands.frequency))

    def doubts(self, weights: Array) -> tuple[Array, float]:
        """The shapes whose error counts, and its margin. Clumps that leave no sign cost nothing."""
        return weights > 0, 3.0

    def around(self, mean: Array) -> Array:
        """M as each range of frequency feels it, or one row for all."""
        return mean[None]

    def alone(self, weight: Array, mean: Array, dispersion: float) -> tuple[Array, Array]:
        """For each row of weights: the floor, and how much of any c(0) is in it already."""
        return dispersion * np.vecdot(weight, weight * mean), np.zeros(len(weight))

    def effective_cells(self, damped: Array) -> Array:
        """Where the variance lies in a small part of the window, so does the evidence."""
        return damped.sum(axis=1) ** 2 / np.vecdot(damped, damped)


class MarkedPlot(Plot):
    """The residuals of marks, on cells that are too fine to be split.

    The floor is what each point adds by itself, as it was seen. So no outlier passes for a patch,
    and the shapes are fitted to pairs of distinct points alone.
    """

    def __init__(self, points: PlotPoints) -> None:
        super().__init__(points)
        assert points.weights is not None and points.variances is not None
        self._seen = points.totals((points.weights - points.variances) ** 2)
        self._mean, self._own = points.totals(points.variances), points.totals(points.variances**2)

    @cached_property
    def _widths(self) -> Array:
        """Of a blur for each range of frequency, in cells."""
        return _BLUR / np.sqrt(self.cell_area) / self.middles

    def _blurred(self, values: Array) -> Array:
        """Each row by its range's Gaussian, whose peak is one."""
        lattice, blurred = self.lattice, []
        for row, width in zip(values, self._widths, strict=False):
            down, across = (
                linalg.toeplitz(np.exp(-np.minimum((np.arange(size) / width) ** 2 / 2, 50)))
                for size in lattice.shape
            )
            blurred.append(lattice.gather(down @ lattice.scatter(row) @ across))
        return np.array(blurred)

    @cached_property
    def _around(self) -> Array:
        totals = self._blurred(np.tile(self._mean, (len(self._widths), 1)))
        return totals / (2 * np.pi * self._widths[:, None] ** 2)

    def doubts(self, weights: Array) -> tuple[Array, float]:
        """All of them: a correlation that is too weak to find may yet rule a slope's error."""
        return np.ones(len(weights), bool), 2.0

    def around(self, mean: Array) -> Array:
        return self._around

    def alone(self, weight: Array, mean: Array, dispersion: float) -> tuple[Array, Array]:
        return weight**2 @ self._seen, weight**2 @ self._own

    def effective_cells(self, damped: Array) -> Array:
        """Points that are spread thinly still tell of all the ground between them."""
        squares = self._own / np.maximum(self._mean, 1e-150) ** 2
        pairs = np.maximum(np.vecdot(damped, self._blurred(damped)) - damped**2 @ squares, 1e-200)
        area = 2 * np.pi * self._widths[: len(damped)] ** 2
        return np.minimum(area * damped.sum(axis=1) ** 2 / pairs, self.lattice.size)


class Seen(NamedTuple):
    """One plot's bands, each with its ``row`` of weights; and for each row, what shapes act on."""

    observed: Array
    df: Array
    row: Array
    lag_sums: Array
    poisson: Array
    counted: Array

    def expected(self, kernels: Shapes) -> Array:
        """A row for the floor, and one for each shape."""
        row = self.row
        clustered = kernels.expected(self.lag_sums)[row, :, np.arange(len(row))]
        return np.vstack(
            [self.poisson[row], clustered.T - kernels.peaks[:, None] * self.counted[row]]
        )


class Spectrum:
    """Periodograms of all plots, for a mixture of these ``shapes``, each of variance one."""

    def __init__(
        self, plots: Sequence[Plot], shapes: Sequence[Component], dispersion: float, cell_pcf: str
    ) -> None:
        self.plots, self.shapes, self._dispersion = plots, shapes, dispersion
        self._kernels = [Shapes(plot.bands, shapes, cell_pcf) for plot in plots]
        self._squares = np.array([part.scale for part in shapes]) ** 2
        self._frequency = np.concatenate([plot.bands.frequency for plot in plots])
        waves = np.array([self._frequency.real, self._frequency.imag])
        phases = np.array([axes_of(part) for part in shapes]) @ waves
        self._lobes = (phases**2).sum(axis=1) / 4 < _LOBE

    def _masses(self, plot: Plot, weights: Array) -> Array:
        """The spectrum of C in the middle of each range of frequency."""
        decay = np.exp(-np.outer(plot.middles**2, self._squares) / 4)
        return decay @ (weights * np.pi * self._squares) / plot.cell_area

    def left_by(self, fit: FirstFit, weights: Array) -> list[Array]:
        """For each plot, the share of each shape in each band that this fit leaves."""
        fits, damping = [], []
        for plot, mean, gradient, influence in zip(self.plots, *map(self.split, fit), strict=True):
            fine, mass = plot.fine, self._masses(plot, weights)[0]
            mean, gradient = fine.spread(mean), by_rows(fine.spread, gradient)
            fits.append(FirstFit(mean, gradient, by_rows(fine.mean, influence)))
            damping.append(1 / (self._dispersion + plot.around(mean)[0] * mass))
        return shares_left([plot.lattice for plot in self.plots], fits, damping, self.shapes)

    def seen(self, mean: Array, trend: Array, weights: Array) -> list[Seen]:
        """Of the counts less ``trend``, weighted as the mixture of these ``weights`` asks.

        More shapes, of weight zero, would not change it.
        """
        parts = zip(self.plots, self.split(mean), self.split(trend), strict=True)
        return [self._of_plot(*part, weights) for part in parts]

    def explained(
        self, seen: Sequence[Seen], weights: Array, left: Sequence[Array] | None
    ) -> Periodogram:
        """What a shape leaks into higher bands is held in the floor, at these weights.

        Leaks are echoes of the same few broad patches. Were they evidence, patches that are not
        there could stand in for clusters shaped like the covariate, and QL would be far too sure.
        """
        parts = [
            (plot.observed, plot.df, plot.expected(kernels))
            for plot, kernels in zip(seen, self._kernels, strict=True)
        ]
        observed, df, whole = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        expected, mixed = whole * (np.hstack(left) if left else 1), np.append(1, weights)
        share = np.minimum(mixed @ abs(expected) / np.maximum(mixed @ abs(whole), 1e-300), 1)
        # Points that keep their distance make a shape take from some bands.
        lobes = self._lobes & (expected[1:] >= 0)
        kept = (share > _SPENT) & (expected[0] > 0)
        columns = (
            observed,
            df * share,
            np.maximum(expected[0] + weights @ (expected[1:] * ~lobes), _LEAST * expected[0]),
            expected[1:] * lobes,
            self._frequency,
        )
        return Periodogram(*(column[..., kept] for column in columns))

    def damping(self, plot: Plot, mean: Array, weights: Array) -> tuple[Array, Array]:
        """Rows of weights for the residuals, as a mixture asks; and each band's row."""
        masses, row = self._masses(plot, weights), plot.range
        if not weights.any():
            masses, row = masses[:1], 0 * row
        return 1 / (self._dispersion + masses[:, None] * plot.around(mean)[: len(masses)]), row

    def expected(self, seen: Seen) -> Array:
        """In the first plot."""
        return seen.expected(self._kernels[0])

    def of_contrasts(self, groups: Sequence[Sequence[Array]], left: Array) -> Periodogram:
        """From each group's observed bands, df, floor and shapes, in the one plot."""
        columns = [
            (observed, df * left, floor, shapes * self._lobes, self._frequency)
            for observed, df, floor, shapes in groups
        ]
        if not columns:
            none = np.empty(0)
            return Periodogram(none, none, none, self._lobes[:, :0] * 1.0, self._frequency[:0])
        whole = Periodogram(*(np.concatenate(part, -1) for part in zip(*columns, strict=True)))
        kept = (np.tile(left, len(groups)) > _SPENT) & (whole.floor > 0)
        return Periodogram(*(column[..., kept] for column in whole))

    def _of_plot(self, plot: Plot, mean: Array, trend: Array, weights: Array) -> Seen:
        bands, torus, mean = plot.bands, plot.bands.torus, plot.fine.spread(mean)
        weight, row = self.damping(plot, mean, weights)
        residual, damped = weight * (plot.counts - plot.fine.spread(trend)), weight * mean
        observed = bands.periodogram(torus.power(_single(residual)))[row, np.arange(len(row))]
        df, power = bands.share * plot.effective_cells(damped)[row], torus.power(_single(damped))
        alone = plot.alone(weight, mean, self._dispersion)
        return Seen(observed, df, row, torus.lag_sums(power), *alone)

    def split(self, values: Array) -> list[Array]:
        """Each plot's part of values over all the cells."""
        ends = [0, *accumulate(plot.cells for plot in self.plots)]
        return [values[..., start:end] for start, end in pairwise(ends)]


def _single(values: Array) -> Array:
    """A periodogram's own noise dwarfs the rounding, and the transforms take half the time."""
    return np.array(values, np.float32)
