"""Whole jobs as people run them: the commands with their reports, and a large prediction."""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

IMPORTS = "import geopandas, rioxarray, scipy.fft"
# The covariates, cells and points of the reports whose growth is measured.
GROWTH = (
    [(count, 10**4, 10**4) for count in (4, 40)],
    [(2, cells, 10**4) for cells in (10**4, 10**5)],
    [(2, 10**4, points) for points in (10**4, 10**5)],
)


def spent(*arguments: object) -> tuple[float, float, str]:
    """Python's seconds of CPU, with its workers', and by the clock; and what it printed."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    place = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])}
    command = [sys.executable, *map(str, arguments)]
    output = subprocess.run(
        command, env=place, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), time.perf_counter() - start, output


def whole_jobs(data: Path, scratch: Path) -> tuple[str, list[str], list[list[object]]]:
    scbi = data / "scbi"
    fit = "-m", "ppql", "fit", scbi / "trees.gpkg", "--window", scbi / "plot.gpkg"
    fit += "--covariate", scbi / "soil", "--covariate", scbi / "elevation.tif"
    each = "--by", "sp", "--min-points", 100
    jobs = {
        "One species, with its report": ("--where", "sp = 'litu'"),
        "26 species, no reports": (*each, "--no-report"),
        "26 species, no reports, `--n-jobs 1`": (*each, "--no-report", "--n-jobs", 1),
        "26 species, with reports": each,
    }
    # The machine's speed drifts, so the jobs and their unit take turns.
    units, times = [], {name: [] for name in jobs}
    for turn in range(3):
        for number, (name, flags) in enumerate(jobs.items()):
            units.append(spent("-c", IMPORTS)[0])
            times[name].append(spent(*fit, *flags, "--out", scratch / f"{turn}-{number}")[:2])
    unit, rows = statistics.median(units), []
    for name, own in times.items():
        cpu, wall = map(statistics.median, zip(*own, strict=True))
        rows.append([name, f"{wall:.1f}", f"{cpu:.1f}", f"{cpu / unit:.1f}"])
    title = f"`ppql fit` on scbi with eight covariates; `{IMPORTS}` takes {unit:.2f} s of CPU"
    return title, ["Job", "Seconds", "Seconds of CPU", "In such imports"], rows


def report_growth(data: Path, scratch: Path) -> tuple[str, list[str], list[list[object]]]:
    rows, jobs = [], Path(__file__).with_name("jobs.py")
    for series in GROWTH:
        last = None
        for covariates, cells, points in series:
            spent(jobs, "simulate", scratch / "case.npz", cells, points, covariates)
            now = json.loads(spent(jobs, "report", scratch / "case.npz")[2])["seconds"]
            sizes = (f"{size:,}" for size in (cells, points, covariates))
            rows.append([*sizes, f"{now:.2f}", f"{now / last:.1f}" if last else ""])
            last = now
    header = ["Cells", "Points", "Covariates", "Seconds of CPU", "× row above"]
    return "The report's growth, once the fit has its table", header, rows


def beside_rasterio(scratch: Path, prediction: dict) -> str:
    plain = json.loads(spent(__file__, "copy", scratch)[2])
    return (
        f"\nrasterio reads those inputs and writes the same file in {plain['seconds']:.1f} s. The "
        f"prediction takes {prediction['seconds'] / plain['seconds']:.2f} times as long, and "
        f"{prediction['cpu'] / plain['cpu']:.2f} times the CPU ({prediction['cpu']:.1f} s)."
    )


def copy(folder: str) -> dict[str, float]:
    """What rasterio alone needs to read the two inputs, and write the prediction's values."""
    import rasterio

    cpu = seconds = 0.0
    a, b, ours = (rasterio.open(Path(folder, f"{name}.tif")) for name in ("a", "b", "intensity"))
    with a, b, ours, rasterio.Env(GDAL_CACHEMAX=64 * 2**20):
        out = rasterio.open(Path(folder, "copy.tif"), "w", predictor=3, **ours.profile)
        for top in range(0, a.height, 256):
            window = (top, min(top + 256, a.height)), (0, a.width)
            values, start = ours.read(1, window=window), (time.process_time(), time.perf_counter())
            for file in a, b:
                file.read(1, window=window)
            out.write(values, 1, window=window)
            if top + 256 >= a.height:
                out.close()
            cpu += time.process_time() - start[0]
            seconds += time.perf_counter() - start[1]
    return {"cpu": cpu, "seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
