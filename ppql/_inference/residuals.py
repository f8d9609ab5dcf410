"""Residuals: on the map, and along a covariate."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import special

from ppql._base.errors import PpqlError
from ppql._base.notes import listing
from ppql._base.types import Array
from ppql._data.covariates import gather
from ppql._fitting.estimate import Estimate
from ppql._fitting.weight_function import fitted_weights
from ppql._prediction.mosaic import is_mosaic, pooled
from ppql._quadrature.mesh import Mesh
from ppql._quadrature.overlay import Column, overlay

_INFLUENCES: WeakKeyDictionary[Estimate, Array] = WeakKeyDictionary()


def residual_maps(fitted: Estimate, bandwidth: float | None) -> tuple[Mesh, dict[str, Array]]:
    """Raw and Pearson residuals of each cell, and raw ones per unit area, smoothed."""
    setting, mean = fitted.setting, fitted.mean
    raw = fitted.cells.counts - mean
    shown = range(len(setting.regions)) if is_mosaic(fitted) else [fitted.the_plot]
    smoothed = np.zeros_like(raw)
    for plot in shown:
        region, span = setting.regions[plot], setting.span(plot)
        smoothed[span] = region.density(raw[span], bandwidth or np.sqrt(region.area.sum()) / 16)
    maps = {"raw": raw, "pearson": mean, "smoothed": smoothed}
    if is_mosaic(fitted):
        mesh, maps = pooled(setting, maps, totals=("raw", "pearson"))
    else:
        mesh = setting.meshes[fitted.the_plot]
        maps = {name: setting.on_mesh(fitted.the_plot, values) for name, values in maps.items()}
    return mesh, maps | {"pearson": maps["raw"] / np.sqrt(maps["pearson"])}


def residuals_along(fitted: Estimate, name: str, bins: int, alpha: float) -> pd.DataFrame:
    """Points and their expectation in classes of a covariate, with a band for the difference."""
    cells, setting = fitted.cells, fitted.setting
    mean = cells.mean(fitted.coefficients.values)
    parts = [_values(m, name)[used] for m, used in zip(setting.meshes, setting.used, strict=True)]
    values = pd.concat(map(pd.Series, parts), ignore_index=True)
    if pd.api.types.is_numeric_dtype(values):
        group, _ = pd.factorize(pd.qcut(values, bins, duplicates="drop"), sort=True)
        group = np.where(values.notna() & (group.max() < 0), 0, group)
        labels = values[group >= 0].groupby(group[group >= 0]).mean().to_numpy()
    else:
        group, labels = pd.factorize(values, sort=True)
    gradient, effect, rows = cells.gradient(mean), _influence(fitted), []
    for member in (group == number for number in range(len(labels))):
        # Fitting β takes up part of each sum, which narrows its band.
        contrast = (member - (gradient @ member) @ effect)[None]
        variance = np.vdot(contrast, fitted.covariance.apply(mean.value, contrast))
        rows.append((cells.counts @ member, mean.value @ member, np.sqrt(max(variance, 0))))
    table = pd.DataFrame(rows, pd.Index(labels, name=name), ["observed", "expected", "se"])
    margin = special.ndtri(1 - alpha / 2) * table["se"]
    table.insert(2, "residual", table["observed"] - table["expected"])
    return table.assign(lower=-margin, upper=margin)


def _influence(fitted: Estimate) -> Array:
    """H, which takes a solve, and is the same for every covariate."""
    if fitted not in _INFLUENCES:
        gradient = fitted.cells.gradient(fitted.cells.mean(fitted.coefficients.values))
        _INFLUENCES[fitted] = fitted.penalty.influence(fitted_weights(fitted, 1e-5), gradient)
    return _INFLUENCES[fitted]


def _values(mesh: Mesh, name: str) -> Column:
    if name in mesh.columns:
        return mesh.columns[name]
    if name not in mesh.sources:
        known = listing({**mesh.columns, **mesh.sources})
        raise PpqlError(f"There is no covariate {name!r}. Choose from {known}.")
    sources, _ = gather({name: mesh.sources[name]}, mesh.window)
    return overlay(sources[name], mesh.window, mesh.grid, mesh.cells, mesh.centroids)[0]
