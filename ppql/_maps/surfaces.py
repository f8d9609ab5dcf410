"""The fitted intensity, its uncertainty, and the clustering that it leaves unexplained."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ppql._base.normal import deviate
from ppql._base.parallel import one_blas_thread
from ppql._base.types import Array
from ppql._fitting.estimate import Estimate
from ppql._maps.mosaic import pooled, shown_plots
from ppql._patterns.window_data import WindowData
from ppql._quadrature.mesh import Mesh

OF_CLUSTERS = "cluster", "local_intensity"
VARIABLES = "intensity", "se", "lower", "upper", *OF_CLUSTERS, "extrapolation"


def units(variable: str, window: WindowData) -> str:
    return "1" if variable in ("cluster", "extrapolation") else f"points per {window.unit}2"


def image(mesh: Mesh, surfaces: Mapping[str, Array], variable: str) -> xr.DataArray:
    return mesh.image(surfaces[variable], variable, units(variable, mesh.window))


@one_blas_thread()
def cluster_field(fitted: Estimate) -> Array:
    """The best linear predictor of the random intensity over λ: 1 + C M V⁻¹ (Y − μ)."""
    if fitted.saved_cluster is not None:
        return fitted.saved_cluster
    mean, covariance = fitted.mean, fitted.covariance
    root = np.sqrt(mean)
    taper = None if hasattr(fitted.clustering.pcf, "excess") else fitted.options.taper or 0.01
    solved = covariance.solver(mean, taper)((fitted.cells.counts - mean)[None] / root, 1e-8)
    return 1 + covariance.correlate(root * solved.solution)[0]


def intensity_at(fitted: Estimate, predictor: Array, offset: Array | float) -> Array:
    return offset_by(offset, fitted.link.intensity(predictor))


def offset_by(offset: Array | float, values: Array) -> Array:
    """The product, which is zero wherever the offset is, even if a covariate is missing there."""
    with np.errstate(over="ignore", invalid="ignore"):
        return offset * values if np.all(offset) else np.where(offset == 0, 0.0, offset * values)


def from_design(
    fitted: Estimate, design: Array, offset: Array | float, alpha: float
) -> dict[str, Array]:
    """The intensity, its standard error and its interval, which is symmetric before the link."""
    values, covariance = fitted.coefficients
    predictor = values @ design
    spread = np.sqrt(np.abs(np.einsum("ij,ij->j", design, covariance @ design)))
    margin = deviate(alpha) * spread
    ends = predictor, predictor - margin, predictor + margin
    middle, lower, upper = (intensity_at(fitted, end, offset) for end in ends)
    for empty in fitted.empty * fitted.converged:
        lower[empty.direction @ design > 1e-6] = 0
    with np.errstate(over="ignore", invalid="ignore"):
        se = offset_by(offset, spread * fitted.link.derivative(predictor))
    return {"intensity": middle, "se": se, "lower": lower, "upper": upper}


def on_plots(
    fitted: Estimate, plots: Sequence[int], alpha: float, clusters: bool
) -> dict[int, dict[str, Array]]:
    """Over the rows of each of these plots' meshes."""
    setting = fitted.setting
    surfaces = from_design(fitted, setting.design.matrix, setting.exposure / setting.area, alpha)
    if clusters:
        surfaces |= with_clusters(surfaces, cluster_field(fitted))
    surfaces |= {"extrapolation": np.zeros(len(setting.area))}
    found = {n: {name: setting.on_mesh(n, own) for name, own in surfaces.items()} for n in plots}
    for plot, own in found.items():
        is_void = setting.is_void(plot)
        for name in own.keys() - {"cluster"}:
            own[name][is_void] = 0
    return found


def on_fitted_cells(
    fitted: Estimate, alpha: float, clusters: bool
) -> tuple[Mesh, dict[str, Array]]:
    return pooled(fitted, on_plots(fitted, shown_plots(fitted), alpha, clusters))


def with_clusters(surfaces: Mapping[str, Array], cluster: Array) -> dict[str, Array]:
    return {
        "cluster": cluster,
        "local_intensity": offset_by(surfaces["intensity"], np.maximum(cluster, 0)),
    }
