"""A covariance that is a sum of round Gaussians, each a product along rows and columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from ppql._base.types import Array
from ppql._lattice.correlation import Stationary
from ppql._lattice.kernel import along_axis
from ppql._lattice.lattice import Lattice
from ppql.pcf._mixture import Component, weighted

# A kernel is matched at about so many lags along each axis.
_LAGS = 40


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Σ ``variances`` exp(−(r/``scales``)²), as means over the cells of a ``lattice``."""

    lattice: Lattice
    scales: Array
    variances: Array

    @cached_property
    def _profiles(self) -> list[Array]:
        """Each Gaussian at each lag: down the rows, and across the columns."""
        axes = zip((self.lattice.dy, self.lattice.dx), self.lattice.shape, strict=True)
        return [
            np.array([along_axis(scale / step, size - 1, "average") for scale in self.scales])
            for step, size in axes
        ]

    @property
    def in_cell(self) -> Array:
        """Each Gaussian's part of the variance of a cell's mean."""
        return self.variances * self._profiles[0][:, 0] * self._profiles[1][:, 0]

    def on(self, lattice: Lattice) -> Stationary:
        shapes = [Component(1.0, scale) for scale in self.scales.tolist()]
        return Stationary(weighted(shapes, self.variances), lattice, "average")

    def at(self, images: Array, row: Array, column: Array, least: float) -> Array:
        """K times images of the cells, at other rows and columns; by the scales from ``least``."""
        (rows, columns), dx, dy = self.lattice.shape, self.lattice.dx, self.lattice.dy
        found = np.zeros((len(images), len(row), len(column)))
        for scale, variance in zip(self.scales, self.variances, strict=True):
            if scale >= least:
                down = between(scale / dy, row, np.arange(rows) + 0.5, (1, 1))
                found += (
                    variance
                    * down
                    @ images
                    @ between(scale / dx, np.arange(columns) + 0.5, column, (1, 1))
                )
        return found

    def matching(self, kernel: Array) -> "Gaussians":
        """Those nearest to a kernel at lags from zero, which is zero beyond its own size."""
        padding = np.subtract(self.lattice.shape, kernel.shape).clip(0)
        whole = np.pad(kernel, [(0, more) for more in padding])
        return self._nearest(whole[np.ix_(*self._lags)].ravel())

    def transformed(self, function: Callable[[Array], Array]) -> "Gaussians":
        """Those nearest to a function of this covariance."""
        return self._nearest(function(self._basis @ self.variances))

    @cached_property
    def _lags(self) -> list[Array]:
        steps = (np.geomspace(1, size, _LAGS).round() for size in self.lattice.shape)
        return [np.unique(own).astype(int) - 1 for own in steps]

    @cached_property
    def _basis(self) -> Array:
        down, across = (own[:, lags] for own, lags in zip(self._profiles, self._lags, strict=True))
        return np.einsum("ki,kj->ijk", down, across).reshape(-1, len(self.scales))

    def _nearest(self, values: Array) -> "Gaussians":
        """Each octave of distance counts alike."""
        down, across = self._lags
        stands_for = np.outer(*(np.diff(lags, prepend=-1) for lags in self._lags))
        weight = (np.sqrt(stands_for) / (np.hypot(down[:, None], across) + 0.5)).ravel()
        found = optimize.nnls(self._basis * weight[:, None], values * weight, maxiter=1000)[0]
        return replace(self, variances=found)


def between(scale: float, first: Array, second: Array, widths: tuple[float, float]) -> Array:
    """The mean of exp(−(gap/scale)²) between intervals of two widths, by their middles."""
    gap, total = first[:, None] - second, np.zeros(())
    if scale > 30 * max(widths):
        wider = np.sqrt(scale**2 + (widths[0] ** 2 + widths[1] ** 2) / 6)
        return scale / wider * np.exp(-((gap / wider) ** 2))
    for a, b in (1, 1), (-1, -1), (1, -1), (-1, 1):
        t = np.abs(gap + (a * widths[0] + b * widths[1]) / 2) / scale
        total = total + a * b * (np.exp(-(t**2)) + np.sqrt(np.pi) * t * special.erf(t))
    return total * scale**2 / (2 * widths[0] * widths[1])
