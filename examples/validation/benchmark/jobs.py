"""ppql's side of the benchmark. Each job runs in its own process and prints a line of JSON.

After the word `sharp`, a job has `blur=0` in all its fits.
"""

import hashlib
import json
import pkgutil
import shutil
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Generator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import geopandas as gpd
import joblib
import numpy as np
import pandas as pd
import rasterio
import shapely
import tropical
import xarray as xr
from scipy import fft, spatial

import ppql

SOILS = "pH", "K", "Al"
SIDE = 1000
STAGES = {
    "Grid and design": "ppql._api.fit.prepare_in_time",
    "Clustering": "ppql._fitting.recipes.Default.clustering",
    "QL solve": "ppql._fitting.steps._solve",
    "Allowance": "ppql._fitting.steps.with_allowance",
    "Warnings": "ppql._fitting.cautions.cautions",
}
RECIPES = {
    "default": {},
    "thomas": {"pcf": "thomas"},
    "mincontrast": {"pcf": "thomas", "pcf_method": "mincontrast"},
}


def seconds(job: Callable[[], object], repeats: int = 1) -> float:
    def once() -> float:
        start = time.perf_counter()
        job()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(repeats))


def warmed_up(job: Callable[[], object]) -> dict[str, float]:
    """The first call, and the median of at least three more and five seconds of them."""
    times = [seconds(job)]
    while len(times) < 4 or sum(times[1:]) < 5:
        times.append(seconds(job))
    return {"first": times[0], "seconds": statistics.median(times[1:])}


def cpu_in_turn(jobs: list[Callable[[], object]], rounds: int) -> list[float]:
    """The median CPU time of each."""

    def once(job: Callable[[], object]) -> float:
        start = time.process_time()
        job()
        return time.process_time() - start

    return np.median([list(map(once, jobs)) for _ in range(rounds)], axis=0).tolist()


def by_stage(job: Callable[[], object], repeats: int) -> dict[str, float]:
    spent = dict.fromkeys(STAGES, 0.0)

    def timed(stage: str, function: Callable) -> Callable:
        def wrapper(*args: object) -> object:
            start = time.perf_counter()
            result = function(*args)
            if isinstance(result, Generator):
                result = list(result)
            spent[stage] += time.perf_counter() - start
            return result

        return wrapper

    with ExitStack() as stack:
        for stage, target in STAGES.items():
            stack.enter_context(mock.patch(target, timed(stage, pkgutil.resolve_name(target))))
        total = sum(seconds(job) for _ in range(repeats))
    return {k: v / total for k, v in (spent | {"The rest": total - sum(spent.values())}).items()}


def bei(data: str, rows: str, columns: str, recipe: str, stages: str = "") -> dict:
    """From arrays in memory to the table of coefficients."""
    xy = pd.read_csv(Path(data, "bei/trees.csv")).to_numpy()
    images = {name: ppql.read_raster(Path(data, f"bei/{name}.tif")) for name in ("elev", "grad")}
    fit, size = ppql.fit, (1000 / int(columns), 500 / int(rows))

    def job() -> list:
        trees = ppql.PointPattern(xy, ppql.Window.from_bounds(0, 0, 1000, 500))
        table = fit("elev + grad", trees, images, cell_size=size, **RECIPES[recipe]).tidy()
        return [table[column].tolist() for column in ("estimate", "std_error")]

    found = warmed_up(job) | {"fit": job()}
    return found | ({"stages": by_stage(job, 10)} if stages else {})


def simulate(path: str, cells: str, points: str, covariates: str) -> dict:
    """Write a simulated Thomas pattern, of 20 points a cluster. Two covariates have effects."""
    window, rng = ppql.Window.from_bounds(0, 0, SIDE, SIDE), np.random.default_rng(1)
    size, scales = SIDE / round(int(cells) ** 0.5), np.resize([20, 60], int(covariates))
    maps = [ppql.simulate_field(window, scale, cell_size=size, rng=rng) for scale in scales]
    relative = np.exp(0.5 * maps[0] - 0.3 * maps[1])
    density = int(points) / SIDE**2
    pcf = ppql.pcf.Thomas(density / 20, 5)
    trees = ppql.simulate_pattern(
        window, relative * (density / relative.mean().item()), pcf, rng=rng
    )
    np.savez(path, xy=trees.xy, maps=maps, x=relative.x, y=relative.y)
    return {}


def _simulated(path: str) -> tuple[np.ndarray, dict[str, xr.DataArray]]:
    saved = dict(np.load(path))
    axes = {"y": saved["y"], "x": saved["x"]}
    return saved["xy"], {f"z{n}": xr.DataArray(own, axes) for n, own in enumerate(saved["maps"])}


def large(path: str) -> dict:
    """Fit what `simulate` wrote, with all defaults, and then make its table."""
    (xy, images), fit = _simulated(path), ppql.fit

    def job() -> None:
        trees = ppql.PointPattern(xy, ppql.Window.from_bounds(0, 0, SIDE, SIDE))
        result = fit(" + ".join(images), trees, images)
        assert result.converged and result.method == "ql"
        result.tidy()

    return {"seconds": seconds(job, 3)}


def in_time(periods: str, side: str, points: str) -> dict:
    """Simulated events with patches that last and fade. One period is a fit without time."""
    count, width, rng = int(periods), int(side), np.random.default_rng(1)
    window = ppql.Window.from_bounds(0, 0, width, width)
    field = partial(ppql.simulate_field, window, covariance="gaussian", cell_size=1, rng=rng)
    z, lasting, fading, found = field(6), 0.8 * field(4), field(3), []
    for _ in range(count):
        fading = 0.7 * fading + 0.71 * field(3)
        relative = np.exp(0.5 * z + lasting + 0.5 * fading + rng.normal(0, 0.3) - 0.6)
        density = int(points) / count / width**2
        found.append(ppql.simulate_pattern(window, density * relative, rng=rng).xy)
    marks = {"t": np.repeat(range(count), [len(xy) for xy in found])}
    events = ppql.PointPattern(np.vstack(found), window, marks)
    formula, options = ("z + time", {"time": "t"}) if count > 1 else ("z + x", {})
    return {"seconds": seconds(lambda: ppql.fit(formula, events, {"z": z}, **options).tidy(), 3)}


def local_map(path: str) -> dict:
    """That fit's CPU time, that of its local map, and that of the map with its interval."""
    xy, images = _simulated(path)
    trees = ppql.PointPattern(xy, ppql.Window.from_bounds(0, 0, SIDE, SIDE))

    def job(then: Callable[[ppql.Fit], object]) -> list[float]:
        start = time.process_time()
        fit = ppql.fit(" + ".join(images), trees, images)
        fitted = time.process_time()
        then(fit)
        return [fitted - start, time.process_time() - fitted]

    def alone(fit: ppql.Fit) -> None:
        fit.to_geotiff(Path(path).with_suffix(".tif"), "local_intensity")

    times = np.median([[job(alone), job(ppql.Fit.predict)] for _ in range(3)], axis=0)
    return {"seconds": [times[:, 0].mean(), *times[:, 1]]}


def polygons(path: str, *counts: str) -> dict:
    """That fit's CPU time alone, and with one more covariate: on its cells, or on polygons."""
    (xy, images), window = _simulated(path), ppql.Window.from_bounds(0, 0, SIDE, SIDE)
    rng = np.random.default_rng(1)
    more = {
        "none": {},
        "raster": {"d": images["z0"].copy(data=rng.normal(size=images["z0"].shape))},
    }
    for count in map(int, counts):
        seeds = shapely.multipoints(rng.uniform(0, SIDE, (count, 2)))
        shapes = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=window.geometry))
        more[count] = {"d": gpd.GeoDataFrame({"d": rng.normal(size=count)}, geometry=shapes)}
    trees = ppql.PointPattern(xy, window)

    def job(given: dict) -> None:
        ppql.fit(" + ".join(given), trees, given).tidy()

    return {"seconds": cpu_in_turn([partial(job, images | own) for own in more.values()], 3)}


def districts(path: str, *counts: str) -> dict:
    """The CPU time of the fit to the points, and of those to their counts in districts."""
    (xy, images), window = _simulated(path), ppql.Window.from_bounds(0, 0, SIDE, SIDE)
    rng, data = np.random.default_rng(1), [partial(ppql.PointPattern, xy, window)]
    for count in map(int, counts):
        seeds = rng.uniform(0, SIDE, (count, 2))
        cells = shapely.voronoi_polygons(
            shapely.multipoints(seeds), extend_to=window.geometry, ordered=True
        )
        table = {"n": np.bincount(spatial.KDTree(seeds).query(xy)[1], minlength=count)}
        frame = gpd.GeoDataFrame(table, geometry=shapely.get_parts(cells) & window.geometry)
        data.append(partial(ppql.Survey, frame, "n"))
    jobs = [lambda read=read: ppql.fit("z0 + z1", read(), images).tidy() for read in data]
    return {"seconds": cpu_in_turn(jobs, 3)}


def demography(path: str, job: str) -> dict:
    """Simulated deaths of a whole forest, on size and both kinds of neighbour."""
    (xy, images), rng, species = _simulated(path), np.random.default_rng(1), np.load(path)["sp"]
    dbh, patches = 10 * rng.pareto(2, len(xy)) + 10, images["z8"].to_numpy()[::-1].T
    risk = rng.normal(0, 0.5, species.max() + 1)[species] - 0.4 * np.log(dbh)
    risk += 0.3 * patches[tuple((xy // 5).astype(int).T)]
    marks = {"sp": pd.Categorical(species), "dbh": dbh, "dead": rng.logistic(size=len(xy)) < risk}
    trees, start = ppql.PointPattern(xy, tropical.PLOT, marks), time.process_time()
    around = partial(
        ppql.neighbours, trees, None if "reach" in job else 10, weights="dbh**2", by="sp"
    )
    near = {"own": around(), "other": around(others=True)}
    if job == "intensities":
        ppql.fit_each(tropical.FORMULA, trees, images, by="sp").tidy()
    elif job == "pooled":
        ppql.fit_each("dead ~ log(dbh) + own + other", trees, near, by="sp").pool().community()
    else:
        ppql.fit_marks("dead ~ log(dbh) + sp + own + other", trees, near).tidy()
    return {"seconds": time.process_time() - start, "trees": len(xy)}


def yardstick() -> dict:
    image = np.random.default_rng(0).random((2000, 2000))
    return {"seconds": seconds(lambda: fft.irfft2(fft.rfft2(image), image.shape), 15)}


def _scbi(data: str) -> tuple:
    plot = ppql.Window.from_file(Path(data, "scbi/plot.gpkg"))
    trees = ppql.PointPattern.from_file(Path(data, "scbi/trees.gpkg"), plot)
    return trees, {name: Path(data, f"scbi/soil/{name}.tif") for name in SOILS}


def forest(data: str, folder: str) -> dict:
    """Every species with 50 trees or more, from files to GeoTIFFs."""
    shutil.rmtree(folder, ignore_errors=True)
    fit_each, start = ppql.fit_each, time.perf_counter()
    maps = fit_each(" + ".join(SOILS), *_scbi(data), by="sp", min_points=50).to_geotiff(folder)
    return {"species": len(maps), "seconds": time.perf_counter() - start}


def marks(data: str) -> dict:
    """CPU times of a fit of all scbi's trees, and of their deaths: from files, then from arrays."""
    trees, _ = _scbi(data)
    fates = pd.read_csv(Path(data, "scbi/fates.csv"))[["treeID", "fate", "years"]]
    trees = ppql.PointPattern(trees.xy, trees.window, trees.marks.merge(fates, "left", "treeID"))
    files = {path.stem: path for path in Path(data, "scbi/soil").glob("*.tif")}
    files["elevation"], terms = Path(data, "scbi/elevation.tif"), " + ".join([*files, "elevation"])
    scheme = ppql.build_quadrature(trees, files)
    jobs = [
        partial(function, formula, *given)
        for given in ((trees, files), (scheme,))
        for function, formula in (
            (ppql.fit, terms),
            (partial(ppql.fit_marks, exposure="years"), f"fate ~ sp + log(dbh) + {terms}"),
        )
    ]
    return {"seconds": cpu_in_turn(jobs, 5)}


def mark_growth(*counts: str) -> dict:
    """CPU times for simulated yes-or-no marks, which follow one covariate and have patches."""
    window, rng = ppql.Window.from_bounds(0, 0, SIDE, SIDE), np.random.default_rng(1)
    z, patches = (ppql.simulate_field(window, scale, cell_size=5, rng=rng) for scale in (60, 20))
    jobs = []
    for count in map(int, counts):
        xy = rng.uniform(0, SIDE, (count, 2))
        odds = (0.5 * z + patches).to_numpy()[::-1][tuple((xy[:, ::-1] // 5).astype(int).T)]
        trees = ppql.PointPattern(xy, window, {"dead": odds > rng.logistic(size=count)})
        jobs.append(partial(ppql.fit_marks, "dead ~ z", trees, {"z": z}))
    return {"seconds": cpu_in_turn(jobs, 3)}


def tropical_plot(path: str, *numbers: str) -> dict:
    tropical.write(path, *map(int, numbers))
    return {}


def _tropical(path: str) -> Callable:
    xy, images = _simulated(path)
    trees = ppql.PointPattern(xy, tropical.PLOT, {"sp": np.load(path)["sp"]})
    return partial(ppql.fit_each, tropical.FORMULA, trees, images, by="sp")


def every_species(path: str, n_jobs: str, backend: str = "") -> dict:
    """From arrays in memory to the table. The time includes the start of any workers."""
    fit_each, start = _tropical(path), time.perf_counter()
    with ExitStack() as stack:
        if backend == "dask":
            import dask
            from distributed import Client

            # As docs/speed.md advises.
            dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
            local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
            stack.enter_context(Client(n_workers=int(n_jobs), **local))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        table = fit_each(n_jobs=int(n_jobs)).tidy()
        spent = time.perf_counter() - start
    return {
        "seconds": spent,
        "species": table.loc[table["converged"], "sp"].nunique(),
        "table": hashlib.sha256(table.to_csv().encode()).hexdigest(),
    }


def report(path: str) -> dict:
    """The CPU time of the report of what `simulate` wrote, once the fit has its table."""
    xy, images = _simulated(path)
    trees = ppql.PointPattern(xy, ppql.Window.from_bounds(0, 0, SIDE, SIDE))
    fit = ppql.fit(" + ".join(images), trees, images)
    fit.tidy()
    return {"seconds": cpu_in_turn([partial(fit.report, Path(path).with_suffix(".html"))], 1)[0]}


def smooths(data: str) -> dict:
    """Of the three soils, for scbi's common species, with their table."""
    job = partial(ppql.fit_each, " + ".join(f"s({name})" for name in SOILS), *_scbi(data), by="sp")
    return {"seconds": seconds(lambda: job(min_points=100).tidy())}


def community(path: str) -> dict:
    """CPU times of those fits, and of what is asked of them together."""
    fit_each, start = _tropical(path), time.process_time()
    fits = fit_each()
    seconds = {"fit_each": time.process_time() - start}
    jobs = {
        # First, so that it finds nothing worked out already.
        "The community's page": partial(fits.report, Path(path).parent, index_only=True),
        "pool": lambda: fits.pool().tidy(),
        f"associations, {len(fits) * (len(fits) - 1) // 2:,} pairs": lambda: fits.associations(20),
        "partition": fits.partition,
        "clumping": fits.clumping,
    }
    for name, job in jobs.items():
        start = time.process_time()
        job()
        seconds[name] = time.process_time() - start
    return {"seconds": seconds}


def table(folder: str, separator: str, decimal: str, encoding: str) -> dict:
    """CPU times for a million simulated trees: of pandas, of reading, and of the whole pattern."""
    from ppql._io.tables import read_table

    rng, count, path = np.random.default_rng(1), 10**6, Path(folder, "trees.csv")
    trees = {
        "tag": np.arange(count),
        "sp": rng.choice(["Föhre", "Lärche", "Buche", "Weißtanne"], count),
        "x": rng.uniform(0, SIDE, count).round(2),
        "y": rng.uniform(0, SIDE, count).round(2),
        "dbh": rng.gamma(2, 10, count).round(1),
    }
    dialect = {"sep": separator, "decimal": decimal, "encoding": encoding}
    pd.DataFrame(trees).to_csv(path, index=False, **dialect)
    pd.testing.assert_frame_equal(
        read_table(path).frame.reset_index(drop=True), pd.DataFrame(trees), check_dtype=False
    )
    plot = ppql.Window.from_bounds(0, 0, SIDE, SIDE)
    jobs = [
        lambda: pd.read_csv(path, **dialect),
        lambda: read_table(path),
        lambda: ppql.PointPattern.from_file(path, plot),
    ]
    return {"seconds": cpu_in_turn(jobs, 5)}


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
    start = time.process_time()
    spent = seconds(lambda: result.to_geotiff(Path(folder, "intensity.tif"), window=land))
    with rasterio.open(Path(folder, "intensity.tif")) as file:
        return {"seconds": spent, "cpu": time.process_time() - start, "shape": file.shape}


def sharp(job: str, *arguments: str) -> dict:
    for name in "fit", "fit_each", "fit_marks":
        setattr(ppql, name, partial(getattr(ppql, name), blur=0))
    return globals()[job](*arguments)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppql.PpqlWarning)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
