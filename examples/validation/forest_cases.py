"""Real forests with an exact truth: decoys, of slope 0, and planted effects, of slope 1.

A case is one species of scbi with 100 trees or more, in plot coordinates on 10 m cells, and
random maps that have nothing to do with it.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from scipy import ndimage, special

import ppql

PLOT = ppql.Window.from_bounds(0, 0, 400, 640)
CELL, ROWS, COLUMNS = 10, 64, 40
FIELDS = {
    "Rough, 10 m": {"scale": 10},
    "Rough, 60 m": {"scale": 60},
    "Smooth, 15 m": {"scale": 15, "covariance": "matern", "nu": 1.5},
    "Smooth, 60 m": {"scale": 60, "covariance": "matern", "nu": 1.5},
}
TERRAIN = {"`bei` elevation": "elev", "`bei` slope": "grad"}
EXPERIMENTS = (
    *("alone", "with_soils", "factor", "planted"),
    *("strong", "rare", "patch", "eight", "smooth"),
)
DECOYS = {"rare": 5, "patch": 5, "eight": 8}


class Case(NamedTuple):
    """The term to test is z. Further decoys are z2, z3 and so on."""

    species: str
    kind: str
    xy: np.ndarray
    covariates: dict[str, xr.DataArray]
    truth: float


def raster(values: np.ndarray) -> xr.DataArray:
    y, x = CELL * (np.arange(ROWS)[::-1] + 0.5), CELL * (np.arange(COLUMNS) + 0.5)
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"))


@cache
def species(data: Path) -> dict[str, np.ndarray]:
    trees = pd.read_csv(data / "scbi/trees_plot_coordinates.csv")
    groups = trees.groupby("sp")
    return {name: group[["gx", "gy"]].to_numpy() for name, group in groups if len(group) >= 100}


@cache
def diameters(data: Path) -> dict[str, np.ndarray]:
    trees = pd.read_csv(data / "scbi/trees_plot_coordinates.csv")
    return {name: group["dbh"].to_numpy() for name, group in trees.groupby("sp")}


@cache
def _read(path: Path) -> tuple[np.ndarray, rasterio.Affine]:
    with rasterio.open(path) as file:
        return file.read(1).astype(float), file.transform


def soil(data: Path, name: str) -> xr.DataArray:
    """The soil maps are on the plot's own cells."""
    return raster(_read(data / f"scbi/soil/{name}.tif")[0])


@cache
def soils(data: Path) -> dict[str, xr.DataArray]:
    """pH, K and elevation."""
    _, to_map = _read(data / "scbi/soil/pH.tif")
    heights, to_heights = _read(data / "scbi/elevation.tif")
    row, column = np.mgrid[:ROWS, :COLUMNS] + 0.5
    across, down = ~to_heights * (to_map * (column, row))
    elevation = ndimage.map_coordinates(heights, [down - 0.5, across - 0.5], order=1)
    return {"pH": soil(data, "pH"), "K": soil(data, "K"), "elevation": raster(elevation)}


def _terrain(path: Path, rng: np.random.Generator) -> np.ndarray:
    """A patch of a 5 m map at its true scale, shifted and turned, with mirrors at its edges."""
    image, _ = _read(path)
    row, column = np.mgrid[:ROWS, :COLUMNS] - np.array([ROWS, COLUMNS])[:, None, None] / 2
    place = 2 * (row + 1j * column) * np.exp(2j * np.pi * rng.random())
    place += complex(*rng.uniform(0, image.shape))
    return ndimage.map_coordinates(image, [place.real, place.imag], order=1, mode="mirror")


def random_map(data: Path, kind: str, rng: np.random.Generator) -> np.ndarray:
    if kind in FIELDS:
        z = ppql.simulate_field(PLOT, cell_size=CELL, rng=rng, **FIELDS[kind]).to_numpy()
    else:
        z = _terrain(data / f"bei/{TERRAIN[kind]}.tif", rng)
    return (z - z.mean()) / z.std()


def hump(z: np.ndarray) -> np.ndarray:
    """The log of the chance that a tree is kept, where the planted effect is a smooth one."""
    return 1.5 * (np.exp(-((z - 0.5) ** 2)) - 1)


def thinned(xy: np.ndarray, chance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    column, from_south = np.minimum(xy // CELL, [COLUMNS - 1, ROWS - 1]).astype(int).T
    return xy[rng.random(len(xy)) < chance[ROWS - 1 - from_south, column]]


def _one_patch(rng: np.random.Generator) -> np.ndarray:
    """25 simulated trees, with a spread of 30 m."""
    xy = rng.uniform([60, 60], [340, 580]) + rng.normal(0, 30, (100, 2))
    return xy[((xy > 0) & (xy < [400, 640])).all(axis=1)][:25]


def case(data: Path, experiment: str, number: int, seed: int) -> Case:
    """Cases run through the species, and then through the kinds of map."""
    rng = np.random.default_rng([seed, EXPERIMENTS.index(experiment), number])
    kinds = list(FIELDS | TERRAIN if experiment in ("alone", "with_soils", "factor") else FIELDS)
    turn, place = divmod(number, len(species(data)))
    (name, xy), kind = list(species(data).items())[place], kinds[turn % len(kinds)]
    if experiment == "patch":
        name, xy, kind = "simulated", _one_patch(rng), kinds[1 + turn % 3]
    if experiment == "rare":
        xy = rng.choice(xy, rng.integers(12, 50), replace=False)
    z = random_map(data, kind, rng)
    if experiment in ("planted", "strong"):
        chance = special.expit(1 + z) ** (4 if experiment == "strong" else 1)
        return Case(name, kind, thinned(xy, chance, rng), {"z": raster(np.log(chance))}, 1)
    if experiment == "smooth":
        return Case(name, kind, thinned(xy, np.exp(hump(z)), rng), {"z": raster(z)}, np.nan)
    if experiment == "factor":
        z = np.digitize(z, np.quantile(z, [0.25, 0.5, 0.75]))
    others = dict(soils(data)) if experiment == "with_soils" else {}
    for decoy in range(2, DECOYS.get(experiment, 1) + 1):
        others[f"z{decoy}"] = raster(random_map(data, kind, rng))
    return Case(name, kind, xy, {**others, "z": raster(z)}, 0)
