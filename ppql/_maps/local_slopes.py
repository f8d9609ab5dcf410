"""The slopes under the local map. Beside patches, smaller ones than the fit's predict better."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from ppql._base.errors import PpqlError
from ppql._base.types import Array
from ppql._engine.latent import Slopes
from ppql._engine.weights import orthogonal_to
from ppql._fitting.estimate import Estimate
from ppql._lattice.pyramid import MARGIN
from ppql._quadrature.laying import lay
from ppql._quadrature.mesh import Mesh

# The prior variances that are tried, for a slope on a covariate of unit variance.
_VARIANCES = np.geomspace(0.04, 400, 81)


class Shrunk(NamedTuple):
    """β, and the prior variance of its slopes; which is None if they are left as they were."""

    coefficients: Array
    variance: float | None


def shrunk(fitted: Estimate) -> Shrunk:
    """By their own errors, under the likeliest prior. A wider one needs more evidence."""
    cells, (beta, covariance) = fitted.cells, fitted.coefficients
    has_slopes = fitted.link.is_multiplicative and cells.has_constant and len(beta) > 1
    if not (has_slopes and np.isfinite(covariance).all()):
        return Shrunk(cells.levelled(beta), None)
    slopes = orthogonal_to([cells.flattest], len(beta))
    errors, axes = np.linalg.eigh(slopes @ covariance @ slopes.T)
    errors, axes = errors.clip(0), slopes.T @ axes
    totals, along = _VARIANCES[:, None] + errors, beta @ axes
    best = ((np.log(totals) + along**2 / totals).sum(axis=1) + 2 * np.log(_VARIANCES)).argmin()
    return Shrunk(cells.levelled(beta - axes @ (along * errors / totals[best])), _VARIANCES[best])


def to_estimate(fitted: Estimate, start: Shrunk, gradient: Array, base: Array) -> Slopes | None:
    """Those that a plot's field estimates again. Slopes that several plots share stay put."""
    if start.variance is None or len(fitted.schemes) > 1:
        return None
    axes = orthogonal_to([fitted.cells.flattest], len(gradient))
    centred = axes @ (gradient - (gradient @ base / base.sum())[:, None])
    precision = np.eye(len(axes)) / start.variance + axes @ fitted.penalty.matrix @ axes.T
    return Slopes(axes @ start.coefficients, centred, precision)


def shift_around(fitted: Estimate, plot: int, gradient: Array, shift: Array) -> Array:
    """A shift in the fitted cells, run on by the fit's own covariates as far as they are known.

    The image has the pyramid's margin.
    """
    mesh = fitted.setting.meshes[plot]
    grid, rows, columns = mesh.grid, *np.add(mesh.grid.shape, 2 * MARGIN).tolist()
    corner = {"left": grid.left - MARGIN * grid.dx, "top": grid.top + MARGIN * grid.dy}
    wider = replace(grid, rows=rows, columns=columns, **corner)
    image = np.full(wider.shape, np.nan)
    if not np.ptp(shift) > 1e-9:
        return image
    change = np.linalg.lstsq(gradient @ gradient.T, gradient @ shift, rcond=1e-9)[0]

    def on(own: Mesh) -> Array:
        values = change @ fitted.setting.design.at(own.columns, len(own.cells))
        return own.grid.image(own.grouping.cells, own.grouping.known_mean(values))

    names = [n for n in fitted.setting.design.data if n in mesh.values]
    with suppress(PpqlError), np.errstate(all="ignore"):
        if not fitted.setting.used[plot].all():
            image[MARGIN:-MARGIN, MARGIN:-MARGIN] = on(mesh)
        if all(name in mesh.sources for name in names):
            ground = shapely.box(*wider.bounds) - mesh.window.geometry
            beyond = on(lay(mesh.window, ground, wider, {n: mesh.sources[n] for n in names}))
            image = np.where(np.isnan(image), beyond, image)
    return image
