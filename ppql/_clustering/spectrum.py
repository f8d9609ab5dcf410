"""The periodogram of a fit's residuals, and what each shape of a mixture would add to it.

QL weighs the residuals at frequency ω by about 1/(1 + λ s(ω)), where s is the spectrum of c.
They are weighted so here too, which makes the fitted variance right where QL's errors use it.
"""

from collections.abc import Sequence

import numpy as np

from ppql._base.types import Array
from ppql._clustering.absorption import shares_left
from ppql._clustering.pairs import FirstFit
from ppql._clustering.whittle import Periodogram
from ppql._lattice.bands import Bands
from ppql._lattice.fourier import Lags
from ppql._lattice.kernel import component_lags, reach_of_component
from ppql._lattice.lattice import lattice_of
from ppql._quadrature.region import Survey
from ppql.pcf._mixture import Component

# Coarser grids are split into this many cells along a side, so that there is a spectrum to fit.
_FEWEST_ACROSS, _MOST_CELLS = 32, 1_000_000
# Three ranges of frequency get their own weights. Their middles and the borders between them, as
# powers of the cells along a side, on a scale where the highest frequency is 1.
_MIDDLES, _BORDERS = (-2 / 3, -2 / 5, -2 / 15), (-8 / 15, -4 / 15)
# A band with less than this share left by the fit says nothing.
_SPENT = 1e-3


class Plot:
    """One plot's counts, on the lattice on which its spectrum is taken."""

    def __init__(self, survey: Survey) -> None:
        region = survey.region
        self.cells = len(region.cells)
        self.fine = region.split(np.sqrt(region.area.sum()) / _FEWEST_ACROSS, _MOST_CELLS)
        self.lattice = lattice_of(self.fine.grid, self.fine.cells)
        self.counts, self.bands = self.fine.counts(survey), Bands(self.lattice)
        highest, side = np.pi / np.sqrt(self.cell_area), np.sqrt(self.lattice.size)
        self.middles = highest * side ** np.array(_MIDDLES)
        self.range = np.searchsorted(
            highest * side ** np.array(_BORDERS), abs(self.bands.frequency)
        )

    @property
    def cell_area(self) -> float:
        return self.lattice.dx * self.lattice.dy


class Spectrum:
    """Periodograms of all plots, for a mixture of these ``shapes``, each of variance one."""

    def __init__(
        self, plots: Sequence[Plot], shapes: Sequence[Component], dispersion: float, cell_pcf: str
    ) -> None:
        self.plots, self.shapes, self._dispersion = plots, shapes, dispersion
        self._kernels = [
            [
                component_lags(part, plot.lattice, reach_of_component(part, plot.lattice), cell_pcf)
                for part in shapes
            ]
            for plot in plots
        ]

    def _masses(self, plot: Plot, weights: Array) -> Array:
        """The spectrum of C in the middle of each range of frequency."""
        square = np.array([part.scale for part in self.shapes]) ** 2
        decay = np.exp(-np.outer(plot.middles**2, square) / 4)
        return decay @ (weights * np.pi * square) / plot.cell_area

    def damping(self, mean: Array, weights: Array) -> Array:
        """About what QL multiplies each cell's residual by, at middling frequencies."""
        parts = [
            own * self._masses(plot, weights)[1] * plot.cells / plot.lattice.size
            for plot, own in zip(self.plots, self._split(mean), strict=True)
        ]
        return 1 / (self._dispersion + np.concatenate(parts))

    def variances(self, totals: Array) -> Array:
        """xᵀ C x for each row x, with a column for the C of each shape."""
        found = np.zeros((len(totals), len(self.shapes)))
        for plot, kernels, own in zip(self.plots, self._kernels, self._split(totals), strict=True):
            for row, values in zip(found, own, strict=True):
                row += plot.bands.quadratic(plot.fine.spread(values), kernels)
        return found

    def by_band(self, totals: Array, values: Array) -> Array:
        """The product of these two fields, split among the bands."""
        parts = []
        for plot, a, b in zip(self.plots, self._split(totals), self._split(values), strict=True):
            power = plot.bands.torus.power(plot.fine.spread(a), b[plot.fine.parent])
            parts.append(plot.bands.share * plot.bands.periodogram(power))
        return np.concatenate(parts)

    def left_by(self, fit: FirstFit, weights: Array) -> list[Array]:
        """For each plot, the share of each shape in each band that this fit leaves."""
        fits = [
            FirstFit(plot.fine.spread(mean), plot.fine.spread(gradient), pull[:, plot.fine.parent])
            for plot, mean, gradient, pull in zip(self.plots, *map(self._split, fit), strict=True)
        ]
        damping = [
            1 / (self._dispersion + own.mean * self._masses(plot, weights)[0])
            for plot, own in zip(self.plots, fits, strict=True)
        ]
        return shares_left([plot.lattice for plot in self.plots], fits, damping, self.shapes)

    def periodogram(
        self, mean: Array, trend: Array, weights: Array, left: Sequence[Array] | None
    ) -> Periodogram:
        """That of the counts less ``trend``, weighted as the mixture of these ``weights`` asks."""
        parts = zip(self.plots, self._kernels, self._split(mean), self._split(trend), strict=True)
        found = [self._of_plot(*part, weights) for part in parts]
        observed, freedom, whole = (
            np.concatenate(part, axis=-1) for part in zip(*found, strict=True)
        )
        expected, mixed = whole * (np.hstack(left) if left else 1), np.append(1, weights)
        share = np.minimum(mixed @ expected / (mixed @ whole), 1)
        kept = (share > _SPENT) & (expected[0] > 0)
        frequency = np.concatenate([plot.bands.frequency for plot in self.plots])
        columns = (
            observed,
            freedom * share,
            expected[0],
            expected[1:],
            frequency,
            np.arange(len(kept)),
        )
        return Periodogram(*(column[..., kept] for column in columns))

    def _of_plot(
        self, plot: Plot, kernels: list[Lags], mean: Array, trend: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        bands, mean = plot.bands, plot.fine.spread(mean)
        residual, masses = plot.counts - plot.fine.spread(trend), self._masses(plot, weights)
        table = np.zeros((len(kernels) + 3, len(bands.share)))
        for number, mass in enumerate(masses):
            weight = 1 / (self._dispersion + mean * mass)
            damped = weight * mean
            if number == 0 or mass != masses[number - 1]:
                rows = [
                    bands.periodogram(bands.torus.power(weight * residual)),
                    # Where the variance lies in a small part of the window, so does the evidence.
                    bands.share * damped.sum() ** 2 / (damped @ damped),
                    np.full(len(bands.share), self._dispersion * weight @ damped),
                    *bands.expected(damped, kernels),
                ]
            np.copyto(table, rows, where=plot.range == number)
        return table[0], table[1], table[2:]

    def _split(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([plot.cells for plot in self.plots[:-1]], dtype=int), -1)
