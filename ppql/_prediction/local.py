"""Where the patches are, given the points that were seen: a fit's latent field, at any place.

Patches may be log-normal, or be clusters with bare ground between them. One pattern hardly tells
which, so an interval's upper end is the higher of a log-normal's and a gamma variable's, and its
lower end allows for bare ground.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import shapely
from pyproj import CRS
from scipy import linalg, ndimage, special

from ppql._base.caching import once_for_each
from ppql._base.checks import deviate
from ppql._base.notes import PpqlError
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.mesh import Mesh
from ppql._design.overlay import overlay_all
from ppql._engine.correlation import InPieces, Stationary
from ppql._engine.gaussians import Gaussians
from ppql._engine.latent import LatentField, Patches, Slopes
from ppql._engine.lattice import MARGIN, inner, lattice_of
from ppql._engine.scoring import orthogonal_to
from ppql._fitting.clustering import count_covariance
from ppql._fitting.estimate import Estimate
from ppql._fitting.pcf_mixture import MixtureSearch, round_scales
from ppql._geo import proj
from ppql._geo.grid import Grid, Grouping
from ppql._geo.resample import samples_in
from ppql._prediction.mapper import by_nearest_plot, plots_on_one_map
from ppql.pcf import PairCorrelation, Poisson
from ppql.pcf._mixture import Component, weighted

# A scale passes this share of its variance on to each next octave, and all are raised by a factor.
SPILL, RAISED = 0.6, 1.4
# Cells that are coarser than the fit's are averaged over so many locations between them.
_MOST_SAMPLES = 2_000_000
# Standard deviations of a log intensity, between which the ends of intervals are interpolated.
_SPREADS = np.linspace(0, 6, 601)


def _are_free(fitted: Estimate) -> bool:
    """Slopes that several plots share stay as they are, and so do those that do not multiply."""
    return len(fitted.schemes) == 1 and fitted.link.is_multiplicative and fitted.cells.has_constant


def _axes(fitted: Estimate) -> Array:
    """The directions in β of the level, and of the slopes."""
    level = fitted.cells.flattest
    return np.vstack([level, orthogonal_to([level], len(level))])


def _narrowing(fitted: Estimate, information: Array) -> Array:
    """Takes a gradient in β to one whose error in the fit is its error under the field, if less."""
    axes, covariance = _axes(fitted), fitted.coefficients.covariance
    with suppress(np.linalg.LinAlgError, ValueError):
        ratios, vectors = linalg.eigh(axes.T @ np.linalg.solve(information, axes), covariance)
        return vectors * np.sqrt(ratios.clip(0, 1)) @ vectors.T @ covariance
    return np.eye(len(axes))


def _shift_around(fitted: Estimate, change: Array) -> Array:
    """What a change in the slopes does off the fitted cells, where the fit's covariates are known.

    The image has the pyramid's margin.
    """
    (mesh,), (used,), change = fitted.model.meshes, fitted.model.used, change @ _axes(fitted)
    grid = mesh.grid
    rows, columns = (size + 2 * MARGIN for size in grid.shape)
    left, top = grid.left - MARGIN * grid.dx, grid.top + MARGIN * grid.dy
    wider = replace(grid, left=left, top=top, rows=rows, columns=columns)
    image = np.full(wider.shape, np.nan)

    def on(cells: Mesh) -> Array:
        values = change @ fitted.model.design.at(cells.columns, len(cells.cells))
        return cells.grid.image(cells.grouping.cells, cells.grouping.known_mean(values))

    names = [n for n in fitted.model.design.data if n in mesh.values]
    with suppress(PpqlError), np.errstate(all="ignore"):
        if not used.all():
            inner(image)[:] = on(mesh)
        if all(name in mesh.sources for name in names):
            ground = shapely.box(*wider.bounds) - mesh.window.geometry
            sources = {name: mesh.sources[name] for name in names}
            beyond = on(overlay_all(mesh.window, ground, wider, sources))
            image = np.where(np.isnan(image), beyond, image)
    return image


@once_for_each
def local_of(fitted: Estimate) -> "LocalMap":
    """It is worked out plot by plot when first needed, and kept for as long as the fit is."""
    # A copy, since the fit itself would keep its own entry alive.
    return LocalMap(replace(fitted).knowing(vars(fitted)))


class Posterior(NamedTuple):
    """What the points tell of some places.

    ``variance`` is that of the log of the ``cluster`` factor. An error in the coefficients is
    made up for by the patches, as far as the gradient of log λ in them is ``absorbed``.
    """

    cluster: Array
    variance: Array
    absorbed: Array | None


class LocalMap:
    """``plots`` are those that share one map. Replicates that overlap share none."""

    # Whether the points on the fitted ground are known.
    has_points = True

    def __init__(self, fitted: Estimate) -> None:
        self._fitted, self._fields = fitted, dict[int, LatentField]()
        self._nearest, self.size = dict[int, Array](), len(fitted.coefficients.values)
        self.crs = fitted.model.meshes[fitted.plot or 0].window.crs

    @cached_property
    def plots(self) -> list[int]:
        return plots_on_one_map(self._fitted.model, self._fitted.plot)

    @property
    def is_flat(self) -> bool:
        return isinstance(self.pcf, Poisson)

    @cached_property
    def pcf(self) -> PairCorrelation:
        """The fit's own; or where none is clear, that which its errors allow for.

        A g(u, v) says nothing of other ground, so a mixture stands in for it.
        """
        fitted = self._fitted
        if fitted.allowance and any(note.kind == "no_clustering" for note in fitted.notes):
            return fitted.allowance.pcf
        if isinstance(fitted.clustering.pcf, PairCorrelation):
            return fitted.clustering.pcf
        # A saved fit keeps it, since to find it a coarse grid is split, which needs the places.
        if "stand-in" not in fitted.answers:
            first = fitted.as_poisson_fit()
            mixture = MixtureSearch(fitted.plot_points, "average", None).rough(first).pcf
            parts = getattr(mixture, "components", ())
            fitted.answers["stand-in"] = [float(value) for part in parts for value in part[:2]]
        variances, scales = np.reshape(fitted.answers["stand-in"], (-1, 2)).T
        return weighted([Component(1.0, scale) for scale in scales], variances)

    def prior(self, plot: int) -> Gaussians:
        """The log of g as round Gaussians, spread over the neighbouring scales, and raised.

        One pattern shows its scales only roughly, and the trend takes up some of the broad ones.
        """
        fitted, model = self._fitted, self._fitted.model
        region = model.regions[plot]
        if model.is_split:
            plot = max(range(len(model.regions)), key=lambda n: model.regions[n].grid.size)
        if self.pcf is fitted.clustering.pcf and fitted.options.cell_pcf == "average":
            block = fitted.covariance.blocks[plot]
        else:
            block = count_covariance([model.regions[plot]], self.pcf, "average", 1).blocks[0]
        block = block.cells if isinstance(block, InPieces) else block
        assert isinstance(block, Stationary)
        scales = round_scales(fitted.plot_points)
        log_g = np.log1p(block.kernel.clip(0))
        matched = Gaussians(block.lattice, scales, 0 * scales).matching(log_g)
        spill = SPILL ** np.abs(np.subtract.outer(*[np.arange(len(scales))] * 2))
        in_cell = RAISED * spill @ (matched.in_cell / spill.sum(axis=0))
        variances = in_cell / replace(matched, variances=np.ones(len(scales))).in_cell + 1e-6
        return Gaussians(lattice_of(region.grid, region.grouping.cells), scales, variances)

    @one_blas_thread()
    def field(self, plot: int) -> LatentField:
        if plot not in self._fields:
            fitted, rows = self._fitted, self._fitted.model.span(plot)
            in_rows = fitted.cells.counts[rows], fitted.mean[rows]
            counts, mean = map(self._grouping(plot).total, in_rows)
            given: list[Any] = [counts, mean.clip(0), fitted.clustering.dispersion]
            if _are_free(fitted):
                axes, beta = _axes(fitted), fitted.coefficients.values
                ridge = axes @ fitted.penalty.matrix @ axes.T
                slopes = Slopes(axes @ beta, axes @ self.gradient(plot), ridge)
                given += [slopes, partial(_shift_around, fitted)]
            self._fields[plot] = LatentField(self.prior(plot), *given)
        return self._fields[plot]

    def gradient(self, plot: int) -> Array:
        """That of log μ in the coefficients, in each of a plot's whole cells."""
        fitted, rows = self._fitted, self._fitted.model.span(plot)
        mean, grouping = fitted.cells.mean(fitted.coefficients.values), self._grouping(plot)
        scores = (fitted.cells.design * mean.slope)[:, rows]
        if not grouping.is_cut:
            return scores
        weights = np.maximum(mean.value[rows], 1e-300)
        return grouping.total(scores * weights) / grouping.total(weights)

    def grid(self, plot: int) -> Grid:
        return self._fitted.model.meshes[plot].grid

    def _grouping(self, plot: int) -> Grouping:
        return self._fitted.model.regions[plot].grouping

    def on_rows(self, plot: int, with_error: bool) -> Posterior:
        """Over the rows of a plot's mesh."""
        mesh, used = self._fitted.model.meshes[plot], self._fitted.model.used[plot]
        if self.is_flat or not used.all():
            return self.at(mesh.grid.centres(mesh.cells), with_error, [plot])
        field, place = self.field(plot), self._grouping(plot).place
        patches = Patches(*(values[place] for values in field.in_cells))
        gradient = self.gradient(plot)[:, place] if with_error else None
        return self._posterior(field, patches, gradient)

    @one_blas_thread()
    def at(self, xy: Array, with_error: bool, plots: list[int] | None = None) -> Posterior:
        """At locations in the fit's CRS, each by the plot that is nearest."""
        plots, size = self.plots if plots is None else plots, len(xy)
        absorbed = np.zeros((self.size, size)) if with_error else None
        posterior = Posterior(np.ones(size), np.zeros(size), absorbed)
        if self.is_flat:
            return posterior
        if not plots:
            return posterior._replace(variance=np.full(size, self.prior(0).in_cell.sum()))
        xy = np.where(np.isfinite(xy), xy, 1e30)
        for plot, rows in by_nearest_plot(self._fitted.model, plots, xy).items():
            field = self.field(plot)
            column, row = self.grid(plot).to_cells(xy[rows])
            gradient = self.gradient_near(plot, row, column) if with_error else None
            of_plot = self._posterior(field, field.at(row, column), gradient)
            for whole, part in zip(posterior, of_plot, strict=True):
                if whole is not None:
                    whole[..., rows] = part
        return posterior

    def _posterior(self, field: LatentField, patches: Patches, gradient: Array | None) -> Posterior:
        if gradient is not None:
            left = gradient * (patches.variance / field.variance)
            gradient = gradient - self.narrowed(field, left, patches.nearness)
        return Posterior(patches.cluster, patches.variance, gradient)

    def narrowed(self, field: LatentField, gradient: Array, nearness: Array) -> Array:
        """Near the points, what the patches leave of β's error is that of the map's own slopes."""
        if not _are_free(self._fitted):
            return gradient
        narrow = _narrowing(self._fitted, field.information) @ gradient
        return gradient + nearness * (narrow - gradient)

    def gradient_near(self, plot: int, row: Array, column: Array) -> Array:
        """That of the nearest fitted cell."""
        lattice = self.field(plot).lattice
        if plot not in self._nearest:
            number = lattice.scatter(np.arange(1, lattice.size + 1))
            where = ndimage.distance_transform_edt(number == 0, None, False, True)
            self._nearest[plot] = number[tuple(where)] - 1
        ends = zip((row, column), lattice.shape, strict=True)
        cell = tuple(along.clip(0, size - 1).astype(int) for along, size in ends)
        return self.gradient(plot)[:, self._nearest[plot][cell]]

    def in_cells(self, grid: Grid, cells: Array, crs: CRS | None, with_error: bool) -> Posterior:
        """At the cells' centres; but a coarse cell near the points has the mean over its area."""
        xy = proj.move(grid.centres(cells), crs, self.crs)
        posterior = self.at(xy, with_error)
        if self.is_flat or not self.plots:
            return posterior
        unit = proj.metres(crs) / proj.metres(self.crs) if crs and self.crs else 1
        sides = unit * np.array([grid.dx, grid.dy])
        fitted = self.grid(self.plots[0])
        splits = np.ceil(sides / (fitted.dx, fitted.dy) - 0.05)
        if splits.max() <= 1:
            return posterior
        boxes = np.array([self.grid(plot).bounds for plot in self.plots])
        around = shapely.union_all(shapely.box(*(boxes + 2 * np.append(-sides, sides)).T))
        near = np.flatnonzero(shapely.contains_xy(around, *xy.T))
        splits = splits.clip(1, max(2, np.sqrt(_MOST_SAMPLES / max(len(near), 1)))).astype(int)
        if len(near):
            fine = self.at(proj.move(samples_in(grid, cells[near], splits), crs, self.crs), False)
            for whole, part in zip(posterior[:2], fine[:2], strict=True):
                whole[near] = part.reshape(len(near), -1).mean(axis=1)
        return posterior


def barren_excess(excess: Array, cluster: Array) -> Array:
    """The relative variance of a gamma variable whose lower tail is that of a cluster process.

    Among Thomas clusters that is twice the true one. It is more in a void, and less in a patch. A
    sum over many clusters is all but normal, and needs no more than its own.
    """
    return excess * (1 + np.minimum(2 * np.sqrt(excess), 1) / np.maximum(cluster, 1e-9))


def local_margins(variance: Array, cluster: Array, error: Array, alpha: float) -> Array:
    """The ends over the mean. The log has a ``variance`` from the patches, and ``error`` from β."""
    spreads, level = _SPREADS[1:], deviate(alpha)
    shape = 1 / np.expm1(spreads**2)
    lower = special.gammaincinv(shape, alpha / 2) / shape
    upper = special.gammainccinv(shape, alpha / 2) / shape
    upper = np.maximum.accumulate(np.maximum(upper, np.exp(level * spreads - spreads**2 / 2)))
    table = np.pad(np.abs(np.log([np.maximum(lower, 1e-30), upper])), [(0, 0), (1, 0)])
    variances = np.log1p(barren_excess(np.expm1(variance), cluster)), variance
    below, above = (
        np.sqrt(np.interp(np.sqrt(side), _SPREADS, ends) ** 2 + level**2 * error)
        for side, ends in zip(variances, table, strict=True)
    )
    return np.exp([-np.minimum(below, 300), np.minimum(above, 300)])
