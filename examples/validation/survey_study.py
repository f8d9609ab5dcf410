"""Fits to sums of scbi's trees: in districts, as presence in quadrats, and joined with records."""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import forest_cases as forest
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from harness import make_parser, percent, print_table, results
from scipy import special
from sklearn import metrics

import ppql

DISTRICTS = 50, 200, 1000
QUADRATS, SIDE = 1000, 5
SOILS = "pH + K + elevation"
MGCV_COD = "response ~ s(depth) + s(x, y, k = 100)"
MGCV_COD_IN_TIME = f"{MGCV_COD} + s(year, k = 5) + ti(x, y, year, d = c(2, 1), k = c(30, 4))"
# The centres of the plot's 2 m squares.
SPOTS = np.mgrid[1:400:2, 1:640:2].reshape(2, -1).T


def districts(count: int, rng: np.random.Generator) -> np.ndarray:
    """Voronoi polygons, which are about five times as dense in some ground as in the rest."""
    seeds = rng.uniform(0, [400, 640], (20 * count, 2))
    waves = np.cos(seeds @ rng.normal(0, 1 / 80, (2, 3)) + rng.uniform(0, 7, 3)).sum(axis=1)
    seeds = rng.choice(seeds, count, False, special.softmax(waves / 2))
    plot = forest.PLOT.geometry
    return (
        shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=plot))
        & plot
    )


def counted(xy: np.ndarray, shapes: np.ndarray) -> gpd.GeoDataFrame:
    point, shape = shapely.STRtree(shapes).query(shapely.points(xy), "intersects")
    first = np.unique(point, return_index=True)[1]
    return gpd.GeoDataFrame({"n": np.bincount(shape[first], None, len(shapes))}, geometry=shapes)


def quadrats(xy: np.ndarray, count: int, side: float, rng: np.random.Generator) -> pd.DataFrame:
    """Some of the squares of a lattice, at random, by their centres."""
    columns, rows = int(400 // side), int(640 // side)
    edges = side * np.arange(columns + 1), side * np.arange(rows + 1)
    counts = np.histogram2d(*xy.T, edges)[0]
    across, up = np.unravel_index(rng.choice(counts.size, count, False), counts.shape)
    return pd.DataFrame(
        {"x": side * (across + 0.5), "y": side * (up + 0.5), "n": counts[across, up]}
    )


def slope(fit: ppql.Fit, truth: float) -> dict:
    row = fit.tidy().set_index("term").loc["z"]
    return {
        "slope": row["estimate"],
        "error": row["std_error"],
        "covered": float(row["lower"] <= truth <= row["upper"]),
        "warned": float(bool(fit.warnings)),
    }


def one_survey(data: Path, experiment: str, count: int | None, number: int, seed: int) -> dict:
    """Without a ``count`` of districts, it is presence in quadrats."""
    case, rng = forest.case(data, experiment, number, seed), np.random.default_rng([seed, number])
    about = {"species": case.species, "kind": case.kind}
    try:
        if count:
            survey = ppql.Survey(counted(case.xy, districts(count, rng)), "n")
        else:
            sites = quadrats(case.xy, QUADRATS, SIDE, rng)
            survey = ppql.Survey(sites, "n > 0", area=SIDE**2, window=forest.PLOT)
        return about | slope(ppql.fit("z", survey, case.covariates), case.truth)
    except ppql.PpqlError as error:
        return about | {"stop": str(error)}


def slopes(given) -> None:
    rows = []
    for count in *DISTRICTS, None:
        planted, decoys = (
            results(
                f"{name}_{count}", partial(one_survey, given.data, name, count), given.runs, given
            )
            for name in ("planted", "alone")
        )
        stops = planted["slope"].isna().sum() + decoys["slope"].isna().sum()
        planted, decoys = planted.dropna(subset="slope"), decoys.dropna(subset="slope")
        by_kind = planted.groupby("kind")
        rows.append(
            [
                f"{count:,} districts" if count else "Presence in quadrats",
                f"{planted['slope'].median():.2f}",
                "{:.2f} to {:.2f}".format(*by_kind["slope"].median().agg(["min", "max"])),
                f"{planted['error'].median():.2f}",
                percent(planted["covered"].to_numpy()),
                f"{100 * by_kind['covered'].mean().min():.0f}",
                percent(1 - decoys["covered"].to_numpy()),
                f"{100 * (1 - decoys.groupby('kind')['covered'].mean().min()):.0f}",
                stops,
            ]
        )
    header = ["Survey", "Median slope", "By kind of map", "Median error", "Covered, %", "Worst map"]
    print_table([*header, "Decoys significant, %", "Worst map", "Stops"], rows)


def one_of_cells(data: Path, number: int, seed: int) -> dict:
    case = forest.case(data, "planted", number, seed)
    scheme = ppql.build_quadrature(ppql.PointPattern(case.xy, forest.PLOT), case.covariates)
    cells = shapely.box(*(scheme.centroids - 5).T, *(scheme.centroids + 5).T)
    survey = ppql.Survey(gpd.GeoDataFrame({"n": scheme.counts}, geometry=cells), "n")
    points, sums = slope(ppql.fit("z", scheme), 1), slope(ppql.fit("z", survey, case.covariates), 1)
    return {
        "gap": abs(sums["slope"] - points["slope"]) / points["error"],
        "ratio": sums["error"] / points["error"],
    }


def cells(given) -> None:
    table = results("cells", partial(one_of_cells, given.data), given.runs // 5, given)
    rows = [[name, *table[name].quantile([0, 0.5, 0.9, 1]).round(3)] for name in table]
    print_table(["Over the points' error", "Least", "Median", "Ninth decile", "Most"], rows)


def mgcv(formula: str, family: str, table: pd.DataFrame) -> tuple[float, np.ndarray]:
    """Its seconds, and its predictions for the rows that have no response."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(file := Path(folder) / "rows.csv", index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), file, formula, family]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    seconds, *predicted = map(float, output.split())
    return seconds, np.array(predicted)


def located(places: np.ndarray, frame: gpd.GeoDataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each place's district, and its cell of the soil maps."""
    column, from_south = np.minimum(places // 10, [39, 63]).astype(int).T
    district = shapely.STRtree(frame.geometry).nearest(shapely.points(places))
    return district, (63 - from_south) * 40 + column


def soil_cells(soils: dict[str, xr.DataArray]) -> pd.DataFrame:
    cells = pd.DataFrame({n: soil.to_numpy().ravel() for n, soil in soils.items()})
    cells["y"], cells["x"] = np.mgrid[635:0:-10, 5:400:10].reshape(2, -1)
    return cells


def mgcv_of_districts(frame: gpd.GeoDataFrame, cells: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """Its formula, and its table of the districts' counts and mean soils."""
    district, cell = located(SPOTS, frame)
    means = cells.iloc[cell].groupby(district).mean().assign(response=frame["n"], area=frame.area)
    surface = f"s(x, y, k = {min(len(frame) // 2, 100)})"
    return f"response ~ {SOILS} + {surface} + offset(log(area))", means


def one_map(data: Path, count: int, number: int, seed: int) -> dict:
    """Each map shares a district's count among its 2 m squares, and is scored at the true trees."""
    name, xy = list(forest.species(data).items())[number % 26]
    rng, soils = np.random.default_rng([seed, count, number]), forest.soils(data)
    frame, others = counted(xy, districts(count, rng)), counted(xy, districts(40, rng))
    fit = ppql.fit(SOILS, ppql.Survey(frame, "n"), soils)
    table = fit.count(others.geometry, local=True)
    places = np.vstack([SPOTS, xy])
    district, cell = located(places, frame)
    formula, means = mgcv_of_districts(frame, cells := soil_cells(soils))
    maps = {
        "ppql": fit.predict()["smoothed"].to_numpy().ravel(),
        "mgcv": mgcv(formula, "nb", pd.concat([means, cells.assign(area=1)]))[1],
    }
    figures = {"species": name}
    for method, values in maps.items():
        usual = np.bincount(district[: len(SPOTS)], values[cell[: len(SPOTS)]], count)
        sizes = np.bincount(district[: len(SPOTS)], None, count)
        is_tree = (np.arange(len(places)) >= len(SPOTS)) & (sizes[district] > 0)
        ratios = values[cell[is_tree]] * sizes[district[is_tree]] / usual[district[is_tree]]
        figures[method] = np.log(ratios).mean()
    is_held = others["n"].between(table["count_lower"], table["count_upper"])
    return figures | {"covered": is_held.mean()}


def maps(given) -> None:
    rows = []
    for count in DISTRICTS:
        table = results(f"maps_{count}", partial(one_map, given.data, count), 26, given)
        wins = [f"{(table['ppql'] > rival).sum()} of 26" for rival in (0, table["mgcv"])]
        gains = (f"{table[name].mean():.3f} ({table[name].min():.3f})" for name in ("ppql", "mgcv"))
        covered = f"{100 * table['covered'].mean():.1f} ({100 * table['covered'].min():.0f})"
        rows.append([f"{count:,}", *gains, *wins, covered])
    header = ["Districts", "Gain over area (worst)", "mgcv's", "Beats area", "Beats mgcv"]
    print_table([*header, "New boundaries covered, % (worst)"], rows)


def one_joint(data: Path, response: str, number: int, seed: int) -> dict:
    """The effort follows a road, whose map has a correlation of 0.7 with the habitat's."""
    case, rng = forest.case(data, "planted", number, seed), np.random.default_rng([seed, number])
    habitat = case.covariates["z"].to_numpy()
    road = 0.7 * (habitat - habitat.mean()) / habitat.std()
    road += 0.71 * forest.random_map(data, case.kind, rng)
    records = ppql.PointPattern(
        forest.thinned(case.xy, np.minimum(0.3 * np.exp(0.5 * road), 1), rng), forest.PLOT
    )
    covariates, figures = case.covariates | {"road": forest.raster(road)}, {}
    try:
        survey = ppql.Survey(
            quadrats(case.xy, 200, 10, rng), response, area=100, window=forest.PLOT
        )
        sources = {
            "Records, without effort": (records, None),
            "Records": (records, "road"),
            "Survey": (survey, None),
            "Both": ([records, survey], "road"),
        }
        for name, (source, effort) in sources.items():
            fit = ppql.fit("z", source, covariates, effort=effort)
            figures |= {f"{name} {key}": value for key, value in slope(fit, 1).items()}
        figures["disagree"] = any(note.kind == "sources_disagree" for note in fit.notes)
    except ppql.PpqlError as error:
        return {"stop": str(error)}
    return figures


def joint(given) -> None:
    rows = []
    for label, response in {"Counts": "n", "Presence": "n > 0"}.items():
        measure = partial(one_joint, given.data, response)
        table = results(f"joint_{label}", measure, given.runs * 3 // 5, given)
        stops, table = table["Both slope"].isna().sum(), table.dropna(subset="Both slope")
        for name in "Records, without effort", "Records", "Survey", "Both":
            gaps = table[f"{name} slope"] - 1
            figures = 1 + gaps.median(), np.sqrt((gaps**2).mean()), gaps.abs().median()
            covered = percent(table[f"{name} covered"].to_numpy(float))
            rows.append([label, name, *(f"{value:.2f}" for value in figures), covered])
        print(f"{label}: {stops} stops; the sources disagree in {table['disagree'].mean():.1%}.")
    print_table(["Survey", "Fitted", "Median slope", "RMS error", "Median gap", "Covered, %"], rows)


def cod_tows(data: Path) -> tuple[ppql.Window, pd.DataFrame, np.ndarray]:
    """The window, the tows that lie on the map of depth, and that map's value at each."""
    window, depth = ppql.Window.from_file(data / "pcod/sound.gpkg"), data / "pcod/depth.nc"
    tows = pd.read_csv(data / "pcod/tows.csv")
    scheme = ppql.build_quadrature(
        ppql.PointPattern(tows[["x", "y"]], window, tows), {"depth": depth}
    )
    tows = scheme.pattern.marks.drop(columns="depth")
    near = {axis: xr.DataArray(tows[axis]) for axis in "xy"}
    mapped = scheme.to_xarray()["depth"].sel(near, method="nearest").to_numpy()
    return window, tows[~np.isnan(mapped)], mapped[~np.isnan(mapped)]


def one_of_cod(data: Path, is_timed: bool, number: int, seed: int) -> dict:
    """A fifth of the tows are held out. Both models take the depth from the same map."""
    (window, tows, mapped), depth = cod_tows(data), data / "pcod/depth.nc"
    is_held = np.random.default_rng([seed, number // 5]).permutation(len(tows)) % 5 == number % 5
    options = {"window": window, "crs": window.crs, "time": "year" if is_timed else None}
    seen, unseen = (ppql.Survey(tows[rows], "present", **options) for rows in (~is_held, is_held))
    start = time.perf_counter()
    scores = ppql.fit("s(depth)", seen, {"depth": depth}).evaluate(unseen)
    seconds = time.perf_counter() - start
    formula = MGCV_COD_IN_TIME if is_timed else MGCV_COD
    table = tows.assign(response=tows["present"].mask(is_held), depth=mapped)
    theirs, chance = mgcv(formula, "binomial", table)
    return {
        "ppql AUC": scores["auc"],
        "mgcv AUC": metrics.roc_auc_score(tows["present"][is_held], chance),
        "ppql log score": scores["log_score"],
        "mgcv log score": -metrics.log_loss(tows["present"][is_held], chance),
        "ppql seconds": seconds,
        "mgcv seconds": theirs,
        "calibration slope": scores["calibration_slope"],
    }


def cod(given) -> None:
    for label, is_timed in {"All years as one": False, "In time": True}.items():
        measure = partial(one_of_cod, given.data, is_timed)
        table = results(f"cod_{is_timed}", measure, 5 if is_timed else 10, given)
        for name in "AUC", "log score":
            table[f"{name}, ppql less mgcv"] = table[f"ppql {name}"] - table[f"mgcv {name}"]
        rows = [[name, *table[name].agg(["mean", "min", "max"]).round(4)] for name in table]
        print_table([label, "Mean", "Least", "Most"], rows)


PARTS = {"slopes": slopes, "cells": cells, "maps": maps, "joint": joint, "cod": cod}

if __name__ == "__main__":
    parser = make_parser(__doc__, 520)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    for part in arguments.only:
        PARTS[part](arguments)
