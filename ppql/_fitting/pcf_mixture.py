"""The default estimate of the clustering: a mixture of Gaussians, fitted to the spectrum."""

from collections.abc import Sequence

import numpy as np

from ppql._base.notes import Caution, Note
from ppql._base.types import Array
from ppql._design.mesh import PlotPoints, Region
from ppql._fitting.clustering import EVIDENCE, Clustering, FirstFit, dispersion_of, usable
from ppql._fitting.pcf_spectrum import (
    MarkedPlot,
    Periodogram,
    Plot,
    Seen,
    Spectrum,
    best_weights,
    cautious_weights,
)
from ppql.pcf import Mixture, Poisson
from ppql.pcf._mixture import Component, weighted

# In cells. Smaller clusters act on the counts as these do, and show no direction.
_SMALLEST, _SMALLEST_STRETCHED = 0.2, 0.7
_STRETCH = 4.0
# A direction is tried where some octaves show it with the first χ², and kept for the second gain
# in deviance. A missed one makes errors too small and a false one costs little, so the first
# direction needs only slight evidence.
_DIRECTIONS = (6.0, 8.0), (12.0, 20.0)
# The gain in deviance that earns a component a mention, and the ratio of two scales that differ.
_EVIDENT, _APART = 15.0, 4.5
# The floor of the spectrum may fall to this share of the dispersion by chance.
_CHANCE = 0.8
# The gain in deviance that is not worth another step, for a mixture that only weighs the next one.
_ROUGH = 1e-2
# Residuals at no effect get back about this much of what the fit took. Its level keeps the rest.
RESTORED = 2 / 3
UNCLEAR = Note(
    "The points show no clear clustering beyond what the covariates explain. The errors still "
    "allow for any sign of it.",
    "no_clustering",
)


class MixtureSearch:
    """Estimates the mixture from a fit's residuals, or takes up one that was, as its ``start``.

    No scale is below ``smallest``.
    """

    def __init__(
        self,
        plot_points: Sequence[PlotPoints],
        cell_pcf: str,
        rmax: float | None,
        start: Clustering | None = None,
        smallest: float = 0.0,
    ) -> None:
        self._smallest, self._cell_pcf = smallest, cell_pcf
        self._plots = [Plot(s) if s.variances is None else MarkedPlot(s) for s in plot_points]
        self._dispersion = start.dispersion if start else dispersion_of(plot_points)
        self._counts = np.concatenate([points.counts for points in plot_points])
        self._rmax = _longest(plot_points) if rmax is None else usable(rmax, plot_points)
        self._is_limited = self._rmax < _longest(plot_points)
        parts = start.pcf.components if start and isinstance(start.pcf, Mixture) else ()
        self._lay(list(dict.fromkeys(part.bearing for part in parts if part.stretch != 1)))
        self.weights = self.weights_of(start and start.pcf)

    def weights_of(self, pcf: object) -> Array:
        """Each component's variance goes to the shape that is most like it."""
        weights = np.zeros(len(self.spectrum.shapes))
        for part in pcf.components if isinstance(pcf, Mixture) else ():
            gaps = np.abs(np.subtract(self.spectrum.shapes, part)[:, 1:] / [part.scale, 1e-9, 1e-9])
            weights[gaps.sum(axis=1).argmin()] += part.variance
        return weights

    def _lay(self, bearings: list[float]) -> None:
        """Scales that at most double from a fraction of a cell: round, then in each direction."""
        cell = min(min(plot.lattice.dx, plot.lattice.dy) for plot in self._plots)
        scales = octaves(max(cell, self._smallest / _SMALLEST), self._rmax).tolist()
        stretched = [s for s in scales[:-1] if s >= _SMALLEST_STRETCHED * cell]
        shapes = [Component(1.0, scale) for scale in scales]
        shapes += [Component(1.0, s, _STRETCH, bearing) for bearing in bearings for s in stretched]
        self._bearings = bearings
        self.spectrum = Spectrum(self._plots, shapes, self._dispersion, self._cell_pcf)

    def _seen(self, fit: FirstFit) -> list[Seen]:
        """The residuals, once the fit has taken one more step."""
        trend = fit.mean + (fit.influence @ (self._counts - fit.mean)) @ fit.gradient
        return self.spectrum.seen(fit.mean, trend, self.weights)

    def _plain(self, fit: FirstFit) -> Periodogram:
        return self.spectrum.explained(self._seen(fit), self.weights, None)

    def rough(self, fit: FirstFit) -> Clustering:
        """A round mixture, to weigh the first QL fit by."""
        if self._dispersion > 1 / _CHANCE:
            self._discount_repeats(self._plain(fit))
        self.weights = best_weights(self._plain(fit), None, _ROUGH)
        # Each round weighs the residuals as the last one's mixture asks.
        self.weights = best_weights(self._plain(fit), self.weights, _ROUGH)
        return Clustering(self.mixture(self.weights), self._dispersion)

    def _discount_repeats(self, bands: Periodogram) -> None:
        """Rounding makes locations repeat, but leaves the counts' variance as it was.

        The dispersion is then above the floor of the spectrum, where it would mask the clusters.
        """
        if not len(ratio := bands.observed / bands.floor):
            return
        floor = float(np.quantile(ratio, 0.5, weights=bands.df, method="inverted_cdf"))
        if floor < _CHANCE:
            self._dispersion = max(1.0, floor * self._dispersion)
            self._lay(self._bearings)

    def resume(self, fit: FirstFit, seen: list[Seen] | None = None) -> None:
        """Take the periodogram that estimates are made from, allowing for what the fit took up."""
        self._left = self.spectrum.left_by(fit, self.weights)
        self.bands = self.spectrum.explained(seen or self._seen(fit), self.weights, self._left)

    def final(self, fit: FirstFit) -> Clustering:
        """The mixture again, from a better fit, and with each evident direction."""
        self.resume(fit, seen := self._seen(fit))
        weights = best_weights(self.bands, self.weights)
        loss = self.bands.deviance(weights)
        round_only = "Round mixture", str(self.mixture(weights)), loss
        for hint, gain in _DIRECTIONS:
            if (bearing := _direction(self.bands, weights, hint)) is None:
                break
            before = dict(vars(self))
            self._lay([*self._bearings, bearing])
            added = 0, len(self.spectrum.shapes) - len(weights)
            self.weights = np.pad(self.weights, added)
            self.resume(fit, seen)
            stretched = best_weights(self.bands, np.pad(weights, added))
            if loss - self.bands.deviance(stretched) < gain:
                vars(self).update(before)
                break
            weights, loss = stretched, self.bands.deviance(stretched)
        self.weights = weights
        return self._clustering(self.bands, [round_only] if self._bearings else [])

    def cautious(self, probe: Array, mean: Array, share: float = 0.0) -> Mixture | Poisson:
        """The mixture for the errors, given the counts' trend at the probe, and M there.

        The probe lacks this ``share`` of the effects, and so gives back some of what they took up.
        """
        seen = self.spectrum.seen(mean, probe, self.weights)
        left = [part + RESTORED * share * (1 - part) for part in self._left]
        probed = best_weights(self.spectrum.explained(seen, self.weights, left), self.weights)
        doubts = self._plots[0].doubts(self.weights)
        return self.mixture(cautious_weights(self.bands, self.weights, probed, *doubts))

    def at_most(self, fit: FirstFit) -> Mixture | Poisson:
        """The mixture raised by the error of every scale, whether or not that left a sign."""
        self.resume(fit)
        weights, every = self.weights, np.ones(len(self.weights), bool)
        return self.mixture(cautious_weights(self.bands, weights, weights, every, 2.0))

    def mixture(self, weights: Array) -> Mixture | Poisson:
        return weighted(self.spectrum.shapes, weights)

    def _clustering(self, bands: Periodogram, rivals: list[tuple[str, str, float]]) -> Clustering:
        pcf, plain = self.mixture(self.weights), bands.deviance(0 * self.weights)
        best = "Mixture", str(pcf), bands.deviance(self.weights)
        mixtures = [best, *rivals] if isinstance(pcf, Mixture) else []
        tried = *mixtures, ("Poisson", str(Poisson()), plain)
        if plain - best[2] < EVIDENCE:
            return Clustering(pcf, self._dispersion, self._rmax, tried, (UNCLEAR,))
        evident = self._evident(bands)
        cut_short = Caution(
            f"The clustering reaches rmax = {self._rmax:.4g}, so larger patches may be missed, and "
            "the errors may be too small. Leave rmax out.",
            "wide_clustering",
        )
        is_cut = self._is_limited and any(part.scale >= self._rmax for part in evident)
        notes = (cut_short,) if is_cut else ()
        return Clustering(pcf, self._dispersion, self._rmax, tried, notes, _sizes(evident))

    def _evident(self, bands: Periodogram) -> list[Component]:
        """The components without which the fit would be clearly worse; at least one."""
        weights, shapes, best = self.weights, self.spectrum.shapes, bands.deviance(self.weights)
        gains, used = np.full(len(weights), -np.inf), weights > 0
        gains[used] = [bands.deviance(rest) - best for rest in (weights - np.diag(weights))[used]]
        is_evident, scales = gains >= min(_EVIDENT, gains.max()), np.array(shapes)[:, 1]
        # The window holds so few broad patches that one scale can stand in for the next.
        is_broad = scales > _APART * scales[is_evident].max()
        if bands.deviance(weights * ~is_broad) - best >= _EVIDENT:
            is_evident |= is_broad
        indices = np.flatnonzero(is_evident & (weights > 0)).tolist()
        return [shapes[index]._replace(variance=weights[index]) for index in indices]


def _sizes(parts: list[Component]) -> tuple[float, ...]:
    """The typical scale of the smallest components, and of the largest if those stand apart."""
    variance, scale = np.array(parts)[:, :2].T
    groups = [scale < _APART * scale.min(), scale > scale.max() / _APART]
    groups = [groups[0], groups[1] & ~groups[0]]
    return tuple(
        float(np.exp(np.average(np.log(scale[group]), weights=variance[group])))
        for group in groups
        if group.any()
    )


def round_scales(plot_points: Sequence[PlotPoints]) -> Array:
    """Those of the default's round Gaussians."""
    cell = min(min(points.region.grid.dx, points.region.grid.dy) for points in plot_points)
    return octaves(cell, _longest(plot_points))


def octaves(cell: float, longest: float) -> Array:
    smallest = min(_SMALLEST * cell, longest)
    return np.geomspace(smallest, longest, 1 + int(np.ceil(np.log2(longest / smallest) - 1e-6)))


def _longest(plot_points: Sequence[PlotPoints]) -> float:
    return longest_scale([points.region for points in plot_points])


def longest_scale(regions: Sequence[Region]) -> float:
    """Half the side of the largest plot, or a quarter of the length of a narrow one."""
    boxes = np.array([region.geometry.bounds for region in regions])
    side = np.sqrt(max(region.area.sum() for region in regions))
    return float(max(side / 2, (boxes[:, 2:] - boxes[:, :2]).max() / 4))


def _direction(bands: Periodogram, weights: Array, hint: float) -> float | None:
    """The bearing along which clusters stretch, from the octaves in which it is clearest.

    Clusters that are long in one direction have their power at right angles to it.
    """
    if not len(bands.observed):
        return None
    octave, turn = np.log2(np.abs(bands.frequency)), bands.frequency / bands.frequency.conj()
    excess = bands.observed / bands.expected(weights) - 1
    windows = np.exp(-((octave - np.arange(octave.min(), octave.max() + 0.5, 0.5)[:, None]) ** 2))
    # A long window has more bands along one axis, which must not pass for a direction.
    middle = windows @ (bands.df * turn) / (windows @ bands.df)
    probes = windows * (turn - middle[:, None])
    spread = np.sqrt((probes.real**2 + probes.imag**2) @ bands.df)
    scores = probes @ (bands.df * excess) / np.maximum(spread, 1e-12)
    best = scores[np.abs(scores).argmax()]
    return float(np.round(-np.angle(best, deg=True) / 2) % 180) if abs(best) ** 2 > hint else None
