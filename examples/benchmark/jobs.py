"""ppql's side of the benchmark. Each job runs in its own process and prints a line of JSON."""

import json
import statistics
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from scipy import fft

import ppql

SOILS = "pH", "K", "Al"
SIDE = 1000
STAGES = {
    "Grid and covariates": "ppql._design.preparation.build_mesh",
    "Counting points": "ppql._quadrature.scheme_data.locate",
    "Formula": "ppql._design.preparation.build_setting",
    "Estimating ψ": "ppql._fitting.steps.estimate_clustering",
    "QL solve": "ppql._fitting.steps._solve",
}


def seconds(job: Callable[[], object], repeats: int = 1) -> float:
    def once() -> float:
        start = time.perf_counter()
        job()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(repeats))


def by_stage(job: Callable[[], object], repeats: int) -> dict[str, float]:
    spent = dict.fromkeys(STAGES, 0.0)

    def timed(stage: str, function: Callable) -> Callable:
        def wrapper(*args: object) -> object:
            start = time.perf_counter()
            result = function(*args)
            spent[stage] += time.perf_counter() - start
            return result

        return wrapper

    with ExitStack() as stack:
        for stage, target in STAGES.items():
            module, name = target.rsplit(".", 1)
            stack.enter_context(
                mock.patch(target, timed(stage, getattr(sys.modules[module], name)))
            )
        total = sum(seconds(job) for _ in range(repeats))
    return {k: v / total for k, v in (spent | {"The rest": total - sum(spent.values())}).items()}


def bei(data: str, rows: str, columns: str, pcf_method: str) -> dict:
    """From arrays in memory to standard errors."""
    xy = pd.read_csv(Path(data, "bei/trees.csv")).to_numpy()
    images = {name: ppql.read_raster(Path(data, f"bei/{name}.tif")) for name in ("elev", "grad")}
    fit, size = ppql.fit, (1000 / int(columns), 500 / int(rows))

    def job() -> tuple:
        trees = ppql.PointPattern(xy, ppql.Window.from_bounds(0, 0, 1000, 500))
        result = fit(
            "elev + grad", trees, images, pcf="thomas", pcf_method=pcf_method, cell_size=size
        )
        return result.params.tolist(), result.bse.tolist()

    first = seconds(job)
    return {"first": first, "seconds": seconds(job, 21), "fit": job(), "stages": by_stage(job, 10)}


def simulate(path: str, cells: str, points: str) -> dict:
    """Write a simulated Thomas pattern, of 20 points a cluster, with two covariates."""
    window, rng = ppql.Window.from_bounds(0, 0, SIDE, SIDE), np.random.default_rng(1)
    size = SIDE / round(int(cells) ** 0.5)
    a, b = (ppql.simulate_field(window, scale, cell_size=size, rng=rng) for scale in (20, 60))
    relative = np.exp(0.5 * a - 0.3 * b)
    density = int(points) / SIDE**2
    pcf = ppql.pcf.Thomas(density / 20, 5)
    trees = ppql.simulate_pattern(
        window, relative * (density / relative.mean().item()), pcf, rng=rng
    )
    np.savez(path, xy=trees.xy, a=a, b=b, x=a.x, y=a.y)
    return {}


def large(path: str) -> dict:
    """Fit what `simulate` wrote."""
    saved, fit = dict(np.load(path)), ppql.fit
    images = {name: xr.DataArray(saved[name], {"y": saved["y"], "x": saved["x"]}) for name in "ab"}

    def job() -> ppql.Fit:
        trees = ppql.PointPattern(saved["xy"], ppql.Window.from_bounds(0, 0, SIDE, SIDE))
        return fit("a + b", trees, images, pcf="thomas")

    tracemalloc.start()
    result = job()
    allocated = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and result.method == "ql"
    return {"seconds": seconds(job, 3), "allocated": allocated, "stages": by_stage(job, 1)}


def yardstick() -> dict:
    image = np.random.default_rng(0).random((2000, 2000))
    return {"seconds": seconds(lambda: fft.irfft2(fft.rfft2(image), image.shape), 15)}


def _scbi(data: str) -> tuple:
    plot = ppql.Window.from_file(Path(data, "scbi/plot.gpkg"))
    trees = ppql.PointPattern.from_file(Path(data, "scbi/trees.gpkg"), plot)
    return trees, {name: Path(data, f"scbi/soil/{name}.tif") for name in SOILS}


def forest(data: str, folder: str) -> dict:
    """Every species with 50 trees or more, from files to GeoTIFFs."""
    fit_each, start = ppql.fit_each, time.perf_counter()
    maps = fit_each(" + ".join(SOILS), *_scbi(data), by="sp", min_points=50).to_geotiff(folder)
    return {"species": len(maps), "seconds": time.perf_counter() - start}


def export(data: str, folder: str) -> dict:
    """The same trees, outline and grid, for R."""
    trees, soils = _scbi(data)
    grid = ppql.build_quadrature(trees, soils).to_xarray()[list(SOILS)]
    grid.to_dataframe().reset_index().to_csv(Path(folder, "cells.csv"), na_rep="NA")
    outline = np.array(trees.window.geometry.normalize().exterior.coords)[:0:-1]
    pd.DataFrame(outline, columns=["x", "y"]).to_csv(Path(folder, "outline.csv"), index=False)
    trees.marks.assign(x=trees.xy[:, 0], y=trees.xy[:, 1]).to_csv(Path(folder, "trees.csv"))
    return {}


def terrain(folder: str, side: str) -> dict:
    """Write two simulated rasters of side × side pixels."""
    n = int(side)
    profile = {"driver": "GTiff", "width": n, "height": n, "count": 1, "dtype": "float32"}
    profile |= {"crs": "EPSG:32617", "tiled": True, "compress": "deflate"}
    place = rasterio.transform.from_origin(500_000, 4_000_000 + n, 1, 1)
    for name, period in ("a", 37), ("b", 91):
        wave = np.sin(np.arange(n, dtype="float32") / period)
        with rasterio.open(Path(folder, f"{name}.tif"), "w", transform=place, **profile) as file:
            file.write(np.outer(wave, wave), 1)
    return {}


def landscape(folder: str, side: str) -> dict:
    """Fit in a corner of those rasters, and predict over all of them."""
    plot, land = (
        ppql.Window.from_bounds(500_000, 4_000_000, 500_000 + n, 4_000_000 + n, "EPSG:32617")
        for n in (400, int(side))
    )
    trees = ppql.simulate_pattern(plot, 0.02, ppql.pcf.Thomas(0.002, 4), rng=1)
    result = ppql.fit("a + b", trees, {name: Path(folder, f"{name}.tif") for name in "ab"})
    spent = seconds(lambda: result.to_geotiff(Path(folder, "intensity.tif"), window=land))
    with rasterio.open(Path(folder, "intensity.tif")) as file:
        return {"seconds": spent, "shape": file.shape}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppql.PpqlWarning)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
