"""Fits in time: decoys and planted effects in two real records, and simulated trends and forecasts.

A decoy has nothing to do with the record. To plant an effect, each fire or each catch is kept with
a chance p that follows a decoy, so that the slope of log p is exactly 1.
"""

import subprocess
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from harness import make_parser, percent, print_table, results
from scipy import ndimage, special

import ppql

WATCHED = [1987, *range(1989, 2004)]
KINDS = "map", "series", "both"
# Each record's cells. Decoys take turns at these widths, in cells, and correlations between years.
CELLS = {"nbfires": 8.0, "pcod": 4000.0}
WIDTHS, RHOS = (0.7, 2.0, 5.0), (0.0, 0.7)
# Periods; the levels' spread and correlation; the spread and correlation of patches that fade.
DESIGNS = {
    "12 years, correlated at 0.6": (12, 0.3, 0.6, 0.5, 0.5),
    "25 years, correlated at 0.6": (25, 0.3, 0.6, 0.5, 0.5),
    "15 years, correlated at 0.85": (15, 0.3, 0.85, 0.5, 0.8),
    "12 unrelated years": (12, 0.3, 0.0, 0.5, 0.0),
    "12 even years": (12, 0.0, 0.0, 0.0, 0.0),
    "6 years, correlated at 0.3": (6, 0.3, 0.3, 0.5, 0.5),
}
TREND, SIDE, SQUARE = 0.03, 32, ppql.Window.from_bounds(0, 0, 32, 32)
MGCV_FIRES = (
    "counts ~ s(x, y, k = 300) + s(year, k = 5) + ti(x, y, year, d = c(2, 1), k = c(50, 4))"
)


@cache
def record(data: Path, name: str) -> ppql.PointPattern:
    if name == "nbfires":
        province = ppql.Window.from_file(data / "nbfires/province.gpkg")
        return ppql.PointPattern.from_file(data / "nbfires/fires.csv", province)
    sound = ppql.Window.from_file(data / "pcod/sound.gpkg")
    return ppql.PointPattern.from_file(data / "pcod/tows.csv", sound, crs=sound.crs)


def in_time(draws: np.ndarray, rho: float) -> np.ndarray:
    """Independent draws along the first axis, as an autoregression."""
    for step in range(1, len(draws)):
        draws[step] = rho * draws[step - 1] + np.sqrt(1 - rho**2) * draws[step]
    return draws


def fields(shape: tuple[int, ...], width: float, rng: np.random.Generator) -> np.ndarray:
    pad = int(4 * width) + 1
    noise = rng.normal(size=(shape[0], shape[1] + 2 * pad, shape[2] + 2 * pad))
    smooth = ndimage.gaussian_filter(noise, width, axes=(1, 2))[:, pad:-pad, pad:-pad]
    return smooth * 2 * np.sqrt(np.pi) * width


def decoy(pattern: ppql.PointPattern, cell: float, kind: str, number: int, rng) -> xr.DataArray:
    west, south, east, north = pattern.window.bounds
    years = np.arange(pattern.marks["year"].min(), pattern.marks["year"].max() + 1).astype(int)
    x, y = (np.arange(a + cell / 2, b + cell, cell) for a, b in ((west, east), (south, north)))
    coords, rho = {"time": years, "y": y, "x": x}, RHOS[number % 2]
    if kind == "series":
        return xr.DataArray(in_time(rng.normal(size=len(years)), rho), {"time": years})
    stack = fields((len(years), len(y), len(x)), WIDTHS[number % 3], rng)
    maps = xr.DataArray(in_time(stack, rho), coords)
    maps = maps.rio.write_crs(pattern.window.crs) if pattern.window.crs else maps
    return maps.isel(time=0, drop=True) if kind == "map" else maps


def on_record(data: Path, name: str, kind: str, is_planted: bool, number: int, seed: int) -> dict:
    rng = np.random.default_rng([seed, len(name), KINDS.index(kind), is_planted, number])
    pattern, cell = record(data, name), CELLS[name]
    z = decoy(pattern, cell, kind, number, rng)
    if is_planted:
        z = z.copy(data=special.log_expit(1 + z.to_numpy()))
        where = {
            "time": pattern.marks["year"].to_numpy(),
            "x": pattern.xy[:, 0],
            "y": pattern.xy[:, 1],
        }
        at = z.sel({dim: xr.DataArray(where[dim]) for dim in z.dims}, method="nearest").to_numpy()
        is_spared = pattern.marks["present"].to_numpy() == 0 if name == "pcod" else False
        pattern = pattern.subset((rng.random(len(at)) < np.exp(at)) | is_spared)
    options = {"time": "year", "cell_size": cell}
    if name == "nbfires":
        fit = ppql.fit("z", pattern, {"z": z}, observed=WATCHED, **options)
    else:
        fit = ppql.fit_marks("present ~ poly(log(depth), 2) + z", pattern, {"z": z}, **options)
    row, truth = fit.tidy().iloc[-1], float(is_planted)
    figures = {"covered": row["lower"] <= truth <= row["upper"], "p": row["p_value"]}
    return figures | {
        "slope": row["estimate"],
        "miss": abs(row["estimate"] - truth) / row["std_error"],
    }


def real_table(given) -> None:
    rows = []
    for name in given.records:
        for kind in given.kinds:
            jobs = (
                partial(on_record, given.data, name, kind, planted) for planted in (False, True)
            )
            decoys, planted = (
                results(f"{name}_{kind}_{n}", job, given.runs, given) for n, job in enumerate(jobs)
            )
            turn = np.arange(len(decoys)) % {"map": 3, "series": 2, "both": 6}[kind]
            worst = (decoys["p"] < 0.05).groupby(turn).mean().max()
            levels = percent(decoys["p"] < 0.05), f"{100 * (decoys['p'] < 0.01).mean():.1f}"
            of_planted = percent(planted["covered"]), f"{planted['slope'].median():.2f}"
            rows.append([f"`{name}`", kind, *levels, f"{100 * worst:.1f}", *of_planted])
    header = ["Record", "Covariate", "Decoys at 5%", "At 1%", "The worst kind", "Planted: covered"]
    print_table([*header, "Median slope"], rows)


def simulated(design: str, number: int, seed: int) -> dict:
    """About 200 points a year, in lasting patches. The two years after the last are forecast."""
    count, spread, rho, fading, lasts = DESIGNS[design]
    rng, years = np.random.default_rng([seed, len(design), number]), np.arange(count + 2)
    levels = spread * in_time(rng.normal(size=len(years)), rho) + TREND * years
    patches = fading * in_time(fields((len(years), SIDE, SIDE), 1.5, rng), lasts)
    log = 0.8 * fields((1, SIDE, SIDE), 2.0, rng) + patches + levels[:, None, None]
    counts = rng.poisson(0.1 * np.exp(log))
    year, row, column = np.repeat(np.indices(counts.shape).reshape(3, -1), counts.ravel(), axis=1)
    xy = np.column_stack([column, row]) + rng.random((len(year), 2))
    pattern = ppql.PointPattern(xy[year < count], SQUARE, {"year": year[year < count]})
    fit = ppql.fit("time", pattern, time="year", cell_size=1, observed=range(count))
    lower, upper = fit.conf_int().loc["time"]
    figures = {
        "trend": lower <= TREND <= upper,
        "error": fit.bse["time"],
        "slope": fit.params["time"],
    }
    regions = [shapely.box(0, 0, side, side) for side in (SIDE, SIDE / 2, SIDE / 8)]
    table = fit.count(regions, time=[count, count + 1])
    truths = [
        counts[t, :side, :side].sum() for t in (-2, -1) for side in (SIDE, SIDE // 2, SIDE // 8)
    ]
    holds = table["count_lower"].le(truths) & table["count_upper"].ge(truths)
    figures |= {f"count {n}": held for n, held in enumerate(holds)}
    maps = fit.predict(time=count).isel(time=0).sortby("y")
    true = 0.1 * np.exp(log[-2])
    return figures | {
        "map": ((maps["local_lower"] <= true) & (true <= maps["local_upper"])).mean().item()
    }


def simulated_table(given) -> None:
    rows = []
    for number, design in enumerate(DESIGNS):
        runs = results(f"trend_{number}", partial(simulated, design), given.runs, given)
        counts = [
            f"{100 * runs[[f'count {n}', f'count {n + 3}']].mean(axis=None):.1f}" for n in range(3)
        ]
        ratio = f"{runs['error'].median() / runs['slope'].std():.2f}"
        rows.append(
            [design, percent(runs["trend"]), ratio, *counts, f"{100 * runs['map'].mean():.1f}"]
        )
    header = ["Design", "Trend covered", "Error over true spread", "Count: window", "quarter"]
    print_table([*header, "1/64", "Map"], rows)


def gain(image: xr.DataArray, scheme: ppql.QuadratureScheme) -> float:
    """The log score for each of a year's points, given their number, over an even map."""
    cells = scheme.to_xarray()
    mean = (image * cells["weights"]).sum() / cells["weights"].sum()
    return float((cells["counts"] * np.log(image / mean)).sum() / cells["counts"].sum())


def yearly_schemes(fires: ppql.PointPattern, **options) -> dict[int, ppql.QuadratureScheme]:
    years = fires.marks["year"]
    return {t: ppql.build_quadrature(fires.subset(years == t), **options) for t in WATCHED}


def cell_table(scheme: ppql.QuadratureScheme, year: int) -> pd.DataFrame:
    return scheme.to_xarray()[["counts", "weights"]].to_dataframe().dropna().assign(year=year)


def by_mgcv(schemes: dict, year: int) -> xr.DataArray:
    tables = [cell_table(schemes[t], t) for t in schemes if t <= year]
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        pd.concat(tables).to_csv(file.name)
        command = ["Rscript", Path(__file__).with_suffix(".R"), file.name, MGCV_FIRES]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return pd.Series(np.exp(np.array(printed.split(), float)), tables[-1].index).to_xarray()


def forecast_table(given) -> None:
    fires, options = record(given.data, "nbfires"), {"cell_size": given.cell_size}
    years, schemes = fires.marks["year"], yearly_schemes(fires, **options)
    scores, seconds = {}, {}
    for year in WATCHED[-5:]:
        past, watched = fires.subset(years < year), [t for t in WATCHED if t < year]

        def forecast(past=past, watched=watched, year=year) -> xr.DataArray:
            fit = ppql.fit("1", past, time="year", observed=watched, **options)
            return fit.predict(time=year)["local_intensity"][0]

        makers = {
            "The forecast": forecast,
            "The years pooled": lambda past=past: ppql.fit("1", past, **options).predict()[
                "local_intensity"
            ],
        } | ({"mgcv": partial(by_mgcv, schemes, year)} if given.mgcv else {})
        for name, make in makers.items():
            start = time.perf_counter()
            scores.setdefault(name, []).append(gain(make(), schemes[year]))
            seconds[name] = seconds.get(name, 0) + time.perf_counter() - start
    rows = [
        [name, *(f"{g:.3f}" for g in (*gains, np.mean(gains))), f"{seconds[name] / 5:.1f}"]
        for name, gains in scores.items()
    ]
    print_table(["Map", *map(str, WATCHED[-5:]), "Mean", "Seconds"], rows)


TABLES = {"real": real_table, "simulated": simulated_table, "forecast": forecast_table}


def main() -> None:
    parser = make_parser(__doc__, 504)
    parser.add_argument("data", type=Path, help="the folder that holds nbfires and pcod")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--records", nargs="+", choices=CELLS, default=list(CELLS))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--cell-size", type=float, help="of the forecasts; by default ppql's own")
    parser.add_argument("--mgcv", action="store_true", help="forecast by it too; needs R")
    given = parser.parse_args()
    for name in given.only:
        TABLES[name](given)
        print()


if __name__ == "__main__":
    main()
