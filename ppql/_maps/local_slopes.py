"""The slopes under the local map, which are estimated again with the patches."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import shapely
from scipy import linalg

from ppql._base.errors import PpqlError
from ppql._base.types import Array
from ppql._engine.latent_slopes import Slopes
from ppql._engine.weights import orthogonal_to
from ppql._fitting.estimate import Estimate
from ppql._lattice.pyramid import MARGIN, inner
from ppql._quadrature.laying import lay
from ppql._quadrature.mesh import Mesh


def are_free(fitted: Estimate) -> bool:
    """Slopes that several plots share stay as they are, and so do those that do not multiply."""
    has_level = fitted.link.is_multiplicative and fitted.cells.has_constant
    return has_level and len(fitted.schemes) == 1


def _axes(fitted: Estimate) -> Array:
    """The directions in β of the level, and of the slopes."""
    level = fitted.cells.flattest
    return np.vstack([level, orthogonal_to([level], len(level))])


def to_estimate(fitted: Estimate, gradient: Array) -> Slopes:
    axes = _axes(fitted)
    ridge = axes @ fitted.penalty.matrix @ axes.T
    return Slopes(axes @ fitted.coefficients.values, axes @ gradient, ridge)


def narrowing(fitted: Estimate, information: Array) -> Array:
    """Takes a gradient in β to one whose error in the fit is its error under the field, if less."""
    axes, covariance = _axes(fitted), fitted.coefficients.covariance
    with suppress(np.linalg.LinAlgError, ValueError):
        ratios, vectors = linalg.eigh(axes.T @ np.linalg.solve(information, axes), covariance)
        return vectors * np.sqrt(ratios.clip(0, 1)) @ vectors.T @ covariance
    return np.eye(len(axes))


def shift_around(fitted: Estimate, change: Array) -> Array:
    """What a change in the slopes does off the fitted cells, where the fit's covariates are known.

    The image has the pyramid's margin.
    """
    (mesh,), (used,), change = fitted.setting.meshes, fitted.setting.used, change @ _axes(fitted)
    grid = mesh.grid
    rows, columns = (size + 2 * MARGIN for size in grid.shape)
    left, top = grid.left - MARGIN * grid.dx, grid.top + MARGIN * grid.dy
    wider = replace(grid, left=left, top=top, rows=rows, columns=columns)
    image = np.full(wider.shape, np.nan)

    def on(own: Mesh) -> Array:
        values = change @ fitted.setting.design.at(own.columns, len(own.cells))
        return own.grid.image(own.grouping.cells, own.grouping.known_mean(values))

    names = [n for n in fitted.setting.design.data if n in mesh.values]
    with suppress(PpqlError), np.errstate(all="ignore"):
        if not used.all():
            inner(image)[:] = on(mesh)
        if all(name in mesh.sources for name in names):
            ground = shapely.box(*wider.bounds) - mesh.window.geometry
            beyond = on(lay(mesh.window, ground, wider, {n: mesh.sources[n] for n in names}))
            image = np.where(np.isnan(image), beyond, image)
    return image
