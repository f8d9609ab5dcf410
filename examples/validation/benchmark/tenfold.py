"""Jobs at their usual size and at ten times that. None should grow faster than its output.

Run by itself, it prints a Markdown table.
"""

import warnings
from collections.abc import Callable
from functools import partial

import geopandas as gpd
import numpy as np
import shapely
from jobs import SIDE, cpu_in_turn

import ppql

PLOT = ppql.Window.from_bounds(0, 0, SIDE, SIDE)
# What is timed, and the number of values in its output.
Job = tuple[Callable[[], object], int]


def _species(species: int) -> Callable[[], ppql.Fits]:
    """Clustered ones, with about 200 trees each."""
    rng, clumps = np.random.default_rng(1), ppql.pcf.Thomas(4e-5, 15)
    parts = [ppql.simulate_pattern(PLOT, 2e-4, clumps, rng=rng).xy for _ in range(species)]
    marks = {"sp": np.repeat(range(species), list(map(len, parts)))}
    trees = ppql.PointPattern(np.vstack(parts), PLOT, marks)
    maps = {name: ppql.simulate_field(PLOT, 60, cell_size=10, rng=rng) for name in "ab"}
    return partial(ppql.fit_each, "a + b", trees, maps, by="sp")


def each_species(species: int) -> Job:
    return _species(species), species


def pooled(species: int) -> Job:
    fits = _species(species)()
    return lambda: fits.pool().tidy(), species


def associations(species: int) -> Job:
    """The output is the pairs."""
    return partial(_species(species)().associations, 20), species * (species - 1) // 2


def kriging(samples: int) -> Job:
    """One simulated column and its error. The output is the default cells."""
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, SIDE, (2, samples))
    field = ppql.simulate_field(PLOT, 60, cell_size=2, rng=rng).to_numpy()
    values = field[(y // 2).astype(int), (x // 2).astype(int)] + rng.normal(0, 0.3, samples)
    table = gpd.GeoDataFrame({"z": values}, geometry=shapely.points(x, y))
    job = partial(ppql.krige, table, window=PLOT)
    return job, job()["z"].size


def multinomial(classes: int) -> Job:
    """20,000 trees whose classes follow two maps and have patches. The output is the covariance."""
    rng, count = np.random.default_rng(1), 20_000
    field = partial(ppql.simulate_field, PLOT, cell_size=10, rng=rng)
    maps, xy = {"a": field(60), "b": field(30)}, rng.uniform(0, SIDE, (count, 2))
    odds = [
        sum(rng.normal(0, 0.3) * one for one in maps.values()) + 0.5 * field(30)
        for _ in range(classes)
    ]
    at_trees = np.array(odds)[:, ::-1][:, *(xy[:, ::-1] // 10).astype(int).T]
    kinds = (at_trees + rng.gumbel(size=at_trees.shape)).argmax(axis=0)
    trees = ppql.PointPattern(xy, PLOT, {"sp": [f"s{kind}" for kind in kinds]})
    return partial(ppql.fit_marks, "sp ~ a + b", trees, maps), (3 * (classes - 1)) ** 2


def overlapping(polygons: int) -> Job:
    """A fit on a mask of discs of one size, whose overlaps grow with the square of their number."""
    rng = np.random.default_rng(1)
    trees = ppql.PointPattern(rng.uniform(0, SIDE, (20_000, 2)), PLOT)
    discs = shapely.buffer(shapely.points(rng.uniform(0, SIDE, (polygons, 2))), 10, quad_segs=8)
    crowns = gpd.GeoDataFrame({"d": "crown"}, range(polygons), geometry=discs)
    return partial(ppql.fit, "d", trees, {"d": crowns}, cell_size=10), polygons


JOBS = {
    "`fit_each`, by species": (each_species, 22, 220),
    "`pool`, by species": (pooled, 22, 220),
    "`associations`, by species": (associations, 22, 220),
    "A multinomial `fit_marks`, by classes": (multinomial, 3, 20),
    "Overlapping polygons": (overlapping, 1000, 10_000),
    "`krige`, by samples": (kriging, 300, 3000),
}


def table() -> str:
    lines = ["| Job | Sizes | Usual, s of CPU | Larger, s | × time | × output |", "|---" * 6 + "|"]
    for name, (make, *sizes) in JOBS.items():
        jobs, outputs = zip(*map(make, sizes), strict=True)
        usual, larger = cpu_in_turn(list(jobs), 3)
        lines.append(
            f"| {name} | {sizes[0]:,} and {sizes[1]:,} | {usual:.3g} | {larger:.3g} "
            f"| {larger / usual:.1f} | {outputs[1] / outputs[0]:.0f} |"
        )
    return "\n".join(lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppql.PpqlWarning)
    print(table())
