"""Simulated data sets that many tests share."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

import ppql
from ppql import pcf

CRS = "EPSG:32617"
WEST, SOUTH = 500_000, 4_300_000
UNIT = ppql.Window.from_bounds(0, 0, 1, 1)
HOLED = ppql.Window(
    shapely.Polygon(
        [(0, 0), (1, 0.1), (0.9, 0.8), (0.1, 0.7)], [[(0.4, 0.3), (0.62, 0.33), (0.5, 0.55)]]
    )
)
FAMILIES = [
    pcf.Thomas(60, 0.04),
    pcf.Gaussian(1.5, 0.07),
    pcf.Matern(2, 0.04, 0.25),
    pcf.Matern(1.5, 0.03, 1.7),
    pcf.Cauchy(1.5, 0.05),
    pcf.LogGaussian(0.8, 0.06),
    pcf.LogGaussian(0.8, 0.15, "spherical"),
    pcf.MaternCluster(60, 0.08),
]
STRETCHED = pcf.Mixture.from_components([(1, 0.03), (1.5, 0.07, 4, 30), (0.2, 0.2)])


def wave(x, y):
    return np.sin(9 * x) * np.cos(7 * y)


def small(seed=0, window=HOLED, cell_size=(0.07, 0.06), density=500):
    """A scheme with few enough cells for dense matrices."""
    trees = ppql.simulate_pattern(
        window, lambda x, y: density * np.exp(0.6 * wave(x, y)), pcf.Thomas(60, 0.04), rng=seed
    )
    return ppql.build_quadrature(trees, {"z": wave}, cell_size=cell_size)


def raster(values, west=0.0, north=None, size=1.0, crs=None):
    values = np.asarray(values)
    rows, columns = values.shape
    dx, dy = np.broadcast_to(size, 2)
    top = rows * dy if north is None else north
    coords = {"y": top - dy * (np.arange(rows) + 0.5), "x": west + dx * (np.arange(columns) + 0.5)}
    array = xr.DataArray(values, coords, ("y", "x"))
    return array.rio.write_crs(crs) if crs else array


class Stand(NamedTuple):
    plot: ppql.Window
    trees: ppql.PointPattern
    covariates: dict


def stand():
    """A 200 × 150 m plot with a corner cut off, a continuous raster and soil polygons."""
    corners = np.array([(0, 0), (200, 0), (200, 110), (143, 150), (0, 150)]) + np.array(
        [WEST, SOUTH]
    )
    plot = ppql.Window(shapely.Polygon(corners), CRS)
    x, y = np.meshgrid(np.arange(-7.5, 210, 5), np.arange(157.5, -10, -5))
    wet = raster((2 + wave(x / 100, y / 100)).round(3), WEST - 10, SOUTH + 160, 5, CRS)
    edges = WEST + np.array([-10, 60, 130, 210])
    boxes = shapely.box(edges[:-1], SOUTH - 10, edges[1:], SOUTH + 160)
    soil = gpd.GeoDataFrame({"soil": ["clay", "loam", "sand"]}, geometry=boxes, crs=CRS)
    intensity = 0.004 * np.exp(0.8 * wet + 0.4 * (x > 130))
    # No point is on a cell's edge, where the least change of datum would tip it.
    xy = ppql.simulate_pattern(plot, intensity, pcf.Thomas(0.004, 4), rng=3).xy.round(3) + 0.0005
    names = np.random.default_rng(0).choice(["oak", "érable"], len(xy))
    return Stand(plot, ppql.PointPattern(xy, plot, {"sp": names}), {"wet": wet, "soil": soil})


def gap(fit, other):
    """The largest difference of estimates or errors, in standard errors."""
    differences = [fit.params.values - other.params.values, fit.bse.values - other.bse.values]
    return np.abs(differences / other.bse.values).max()
