"""Effects that change within cells: fences and classes planted in scbi, and simulated districts."""

from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from forest_cases import PLOT, species
from harness import make_parser, percent, print_table, results
from scipy import ndimage
from shapely import affinity

import ppql

EFFECT, SLOPE, PIXEL, SIDE = 0.7, 0.3, 2, 10_000
REGION = ppql.Window.from_bounds(0, 0, SIDE, SIDE)
# The blur of the noise behind a class, in pixels, and the class's share of the plot.
CLASSES = {"classes": (2, 0.3), "specks": (0, 0.1), "habitats": (10, 0.3)}
# The variance of the log risk, and its blur in metres.
RISKS = {"districts": (0.5, 300), "districts_fine": (0.5, 50), "districts_poisson": (0, 300)}
# How near the plot's edge a fence's centre may lie. The first are wholly inside.
FENCES = {"fence_inside": 122, "fence": 0}
RUNS = [
    *((name, cell, "counts") for name in FENCES for cell in (5, 10, 20)),
    *((name, 10, "points") for name in FENCES),
    *((name, 10, "counts") for name in CLASSES),
    *((name, None, "counts") for name in RISKS),
    ("districts", 400, "counts"),
]


def fenced(xy: np.ndarray, kind: str, rng: np.random.Generator) -> tuple[object, np.ndarray]:
    """A turned rectangle of 140 × 200 m, placed at random, and the trees it holds."""
    x, y = rng.uniform(FENCES[kind], np.subtract([400, 640], FENCES[kind]))
    fence = affinity.rotate(shapely.box(x - 70, y - 100, x + 70, y + 100), rng.uniform(0, 180))
    return fence, shapely.contains_xy(fence, *xy.T)


def classed(xy: np.ndarray, kind: str, rng: np.random.Generator) -> tuple[object, np.ndarray]:
    """A raster of two classes, and which trees are in the rarer."""
    blur, share = CLASSES[kind]
    noise = ndimage.gaussian_filter(rng.normal(size=(640 // PIXEL, 400 // PIXEL)), blur)
    is_rare = noise > np.quantile(noise, 1 - share)
    y, x = (PIXEL * (np.arange(size) + 0.5) for size in noise.shape)
    column, row = np.minimum(xy // PIXEL, [len(x) - 1, len(y) - 1]).astype(int).T
    raster = xr.DataArray(np.where(is_rare, "b", "a"), {"y": y, "x": x}, ("y", "x"))
    return raster, is_rare[row, column]


def districts(rng: np.random.Generator, count: int = 300) -> gpd.GeoDataFrame:
    """Simulated ones of like population, most of them crowded into three towns."""
    towns = rng.uniform(0.2 * SIDE, 0.8 * SIDE, (3, 2))[rng.integers(3, size=count)]
    reach = SIDE * np.exp(rng.uniform(np.log(0.003), np.log(0.3), (count, 1)))
    seeds = (towns + reach * rng.normal(size=(count, 2))) % SIDE
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=REGION.geometry)
    frame = gpd.GeoDataFrame(geometry=shapely.get_parts(cells) & REGION.geometry)
    people = rng.integers(500, 5000, count)
    return frame.assign(people=people, density=people / frame.area, z=rng.normal(size=count))


def cases(frame: gpd.GeoDataFrame, kind: str, rng: np.random.Generator) -> np.ndarray:
    """About 4,000, by thinning: people are spread evenly, and the risk is log-Gaussian."""
    variance, blur = RISKS[kind]
    field = ndimage.gaussian_filter(rng.normal(size=(1000, 1000)), blur / 10, mode="wrap")
    risk = np.exp(np.sqrt(variance) * field / field.std() - variance / 2)
    found = []
    for shape, people, z in zip(frame.geometry, frame["people"], frame["z"], strict=True):
        mean = 0.005 * people * np.exp(SLOPE * z) * risk.max() * shape.envelope.area / shape.area
        xy = rng.uniform(shape.bounds[:2], shape.bounds[2:], (rng.poisson(mean), 2))
        kept = risk.max() * rng.random(len(xy)) < risk[tuple((xy // 10).astype(int).T)]
        found.append(xy[kept & shapely.contains_xy(shape, *xy.T)])
    return np.vstack(found)


def measure(data: Path, run: tuple, number: int, seed: int) -> dict:
    (kind, cell, score), rng = run, np.random.default_rng([seed, number])
    before = 0.0
    if kind in RISKS:
        name, frame, truth = "simulated", districts(rng), SLOPE
        pattern = ppql.PointPattern(cases(frame, kind, rng), REGION)
        given = {column: (frame, column) for column in ("z", "density")}
        fit = ppql.fit("z", pattern, given, offset="density", cell_size=cell)
    else:
        (name, xy), truth = list(species(data).items())[number % len(species(data))], EFFECT
        z, is_in = (fenced if kind in FENCES else classed)(xy, kind, rng)
        pattern = ppql.PointPattern(xy[is_in | (rng.random(len(xy)) < np.exp(-EFFECT))], PLOT)
        fit = ppql.fit("z", pattern, {"z": z}, cell_size=cell, score=score)
        whole = ppql.fit("z", ppql.PointPattern(xy, PLOT), {"z": z}, cell_size=cell, score=score)
        before = whole.params.iloc[1]
    row = fit.tidy().iloc[1]
    return {
        "species": name,
        "estimate": row["estimate"],
        "added": row["estimate"] - before,
        "error": row["std_error"],
        "covered": bool(row["lower"] < truth < row["upper"]),
        "warned": bool({note.kind for note in fit.warnings} - {"repeated_locations"}),
        "truth": truth,
    }


def middle(values: pd.Series) -> str:
    """The median, with its Monte Carlo error from the ranks one such error either side."""
    low, median, high = values.quantile(0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(values)))
    return f"{median:.3f} ± {(high - low) / 2:.3f}"


def summary(found: pd.DataFrame) -> list[object]:
    by_species = found.groupby("species")["covered"].mean()
    worst = ((found["estimate"] - found["truth"]) / found["error"]).abs().max()
    return [
        *(len(found), found["truth"][0], middle(found["estimate"]), middle(found["added"])),
        *(f"{found['error'].median():.3f}", percent(found["covered"].to_numpy())),
        *(f"{100 * by_species.min():.0f}", f"{worst:.1f}", f"{100 * found['warned'].mean():.0f}"),
    ]


def exclosure(data: Path) -> None:
    """The real deer exclosure, for all the trees together."""
    plot = ppql.Window.from_file(data / "scbi/plot.gpkg")
    trees = ppql.PointPattern.from_file(data / "scbi/trees.gpkg", plot)
    fence = {"fence": data / "scbi/as_published/deer_exclosure_2011.shp"}
    rows = []
    for cell in 2.5, 5, 10, 20:
        row = ppql.fit("fence", trees, fence, cell_size=cell).tidy().iloc[1]
        rows.append([cell, *(f"{row[key]:.2f}" for key in ("estimate", "lower", "upper"))])
    print_table(["Cells, m", "Exclosure", "Lower", "Upper"], rows)


def main() -> None:
    parser = make_parser(__doc__, 520)
    parser.add_argument("data", type=Path, help="the folder that holds scbi")
    parser.add_argument("--only", nargs="+", help="some of the kinds of edge")
    given, rows = parser.parse_args(), []
    for run in (own for own in RUNS if own[0] in (given.only or own)):
        name = "edge_" + "_".join(map(str, run))
        found = results(name, partial(measure, given.data, run), given.runs, given)
        rows.append([run[0], run[1] or "default", run[2], *summary(found)])
    figures = [
        "Fits",
        "Truth",
        "Median",
        "Added",
        "Error",
        "Covered",
        "Worst species",
        "Worst z",
        "Warned",
    ]
    print_table(["Edge", "Cells", "Score", *figures], rows)
    print()
    exclosure(given.data)


if __name__ == "__main__":
    main()
