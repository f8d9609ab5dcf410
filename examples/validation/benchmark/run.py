"""Time ppql beside spatstat, and measure its growth. Prints Markdown tables.

Each job has its own process, so that its peak memory is its own. Without R, spatstat's rows are
left out. Run it on an idle machine, and compare only figures from one run.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from operator import itemgetter
from pathlib import Path

import commands

HERE = Path(__file__).parent
ROOT, RELEASE = HERE.parents[2], "90e4421"
HAS_R = bool(shutil.which("Rscript"))
MIB = 2**20
SEED = 2026
# The real data set of each part that has one.
NEEDED = {"bei": "bei"} | dict.fromkeys(["scbi", "commands", "marks", "smooths", "release"], "scbi")


def measure(*command: object) -> tuple[str, float, float]:
    """A command's output, its seconds from start to exit, and its peak memory in MiB."""
    start = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return (
        output,
        time.perf_counter() - start,
        usage.ru_maxrss / (MIB if sys.platform == "darwin" else 1024),
    )


def ours(*arguments: object, package: Path = ROOT) -> dict:
    output, wall, peak = measure(
        "env", f"PYTHONPATH={package}", sys.executable, HERE / "jobs.py", *arguments
    )
    return json.loads(output) | {"wall": wall, "peak": peak}


def theirs(*arguments: object) -> dict:
    output, wall, peak = measure("Rscript", HERE / "spatstat.R", *arguments)
    first, seconds, *numbers = map(float, output.split())
    return {
        "first": first,
        "seconds": seconds,
        "wall": wall,
        "peak": peak,
        "fit": (numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]),
    }


def in_turn(jobs: dict[str, Callable[[], dict]], rounds: int) -> dict[str, dict]:
    """Each job's median run. The machine's speed drifts, so they take turns."""
    runs = zip(*([job() for job in jobs.values()] for _ in range(rounds)), strict=True)
    middles = (sorted(own, key=itemgetter("seconds"))[rounds // 2] for own in runs)
    return dict(zip(jobs, middles, strict=True))


def table(title: str, header: list[str], rows: list[list[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(
        f"\n### {title}\n",
        *(f"| {' | '.join(map(str, line))} |" for line in lines),
        sep="\n",
        flush=True,
    )


def stages(title: str, result: dict) -> None:
    table(
        f"Time by stage: {title}",
        list(result["stages"]),
        [[f"{v:.0%}" for v in result["stages"].values()]],
    )


def three_figures(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def against_spatstat(data: Path, scratch: Path) -> None:
    rows = []
    for grid in (50, 100), (75, 150):
        runs = {"spatstat, exact errors": theirs("bei", *grid, "exact")} if HAS_R else {}
        rivals = {"spatstat, fast errors": partial(theirs, "bei", *grid, "fast")} if HAS_R else {}
        rivals["ppql"] = partial(ours, "bei", data, *grid, "default", "stages")
        rivals["ppql, `blur=0`"] = partial(ours, "sharp", "bei", data, *grid, "default")
        runs |= in_turn(rivals, 5 if grid[0] == 50 else 3)
        runs["ppql, Thomas"] = ours("bei", data, *grid, "thomas")
        runs["ppql, Thomas by minimum contrast"] = ours("bei", data, *grid, "mincontrast")
        exact, fast = list(runs.values())[:2] if HAS_R else (runs["ppql"],) * 2
        for name, run in runs.items():
            gap = max(abs(a - b) / e for a, b, e in zip(run["fit"][0], *exact["fit"], strict=True))
            ratios = (three_figures(other["seconds"] / run["seconds"]) for other in (exact, fast))
            rows.append(
                [
                    f"{grid[0]} × {grid[1]}",
                    name,
                    f"{run['first']:.3g}",
                    f"{run['seconds']:.3g}",
                    *ratios,
                    f"{run['peak']:,.0f}",
                    f"{gap:.2f}",
                ]
            )
        if grid[0] == 50:
            stages("bei at 50 × 100", runs["ppql"])
    header = [
        "Grid",
        "Program",
        "First call, s",
        "Warm, s",
        "Speed over exact",
        "Speed over fast",
        "Peak MiB",
        "Gap in s.e.",
    ]
    version = 'cat(format(packageVersion("spatstat.model")))'
    peer = f", beside spatstat.model {measure('Rscript', '-e', version)[0]}" if HAS_R else ""
    table(f"bei{peer}", header, rows)


def growth(data: Path, scratch: Path) -> None:
    rows = []
    for series in (
        [(10**4, 10**4, count) for count in (4, 40)],
        [(10**k, 10**5, 2) for k in (4, 5, 6)],
        [(10**6, 10**k, 2) for k in (4, 5, 6)],
    ):
        last = None
        for sizes in series:
            ours("simulate", scratch / "case.npz", *sizes)
            now, row = ours("large", scratch / "case.npz"), [f"{size:,}" for size in sizes]
            took = now["seconds"]
            row += [f"{took:.3g}", f"{took / last['seconds']:.1f}" if last else ""]
            rows.append([*row, f"{now['peak']:,.0f}"])
            last = now
    times = ["Seconds", "× row above"]
    table(
        "Growth, on simulated patterns", ["Cells", "Points", "Covariates", *times, "Peak MiB"], rows
    )
    unit = ours("yardstick")["seconds"]
    print(
        f"\nThe largest fit took as long as {now['seconds'] / unit:.0f} FFT round trips of 2000 × "
        f"2000 ({unit:.3f} s each)."
    )


def in_time(data: Path, scratch: Path) -> None:
    sizes = (1, 1096, 120_000), (12, 100, 12_000), (120, 100, 120_000)
    runs = [ours("in_time", *each) for each in sizes]
    rows = []
    for (periods, side, points), run in zip(sizes, runs, strict=True):
        times = f"{run['seconds']:.3g}", f"{run['seconds'] / runs[0]['seconds']:.2f}"
        rows.append([str(periods), f"{side**2:,}", f"{points:,}", *times, f"{run['peak']:,.0f}"])
    table("Time", ["Periods", "Cells", "Points", "Seconds", "× first row", "Peak MiB"], rows)


def polygons(data: Path, scratch: Path) -> None:
    counts = 1000, 10_000, 100_000
    ours("simulate", scratch / "case.npz", 250_000, 20_000, 2)
    times = ours("polygons", scratch / "case.npz", *counts)["seconds"]
    names = ["None", "A raster", *(f"{count:,} polygons" for count in counts)]
    rows = [[n, f"{t:.2f}", f"{t / times[0]:.2f}"] for n, t in zip(names, times, strict=True)]
    table("Polygons over 250,000 cells", ["Added", "Seconds of CPU", "× none"], rows)


def districts(data: Path, scratch: Path) -> None:
    counts = 300, 3000, 30_000
    ours("simulate", scratch / "case.npz", 250_000, 100_000, 2)
    times = ours("districts", scratch / "case.npz", *counts)["seconds"]
    names = ["The points", *(f"{count:,} districts" for count in counts)]
    rows = [[n, f"{t:.2f}", f"{t / times[0]:.2f}"] for n, t in zip(names, times, strict=True)]
    table("Districts over 250,000 cells", ["Data", "Seconds of CPU", "× the points"], rows)


def demography(data: Path, scratch: Path) -> None:
    ours("tropical_plot", scratch / "case.npz", SEED, 300, 9000)
    jobs = "intensities", "together", "together, with the reach", "pooled"
    runs = [ours("demography", scratch / "case.npz", job) for job in jobs]
    rows = [
        [
            job,
            f"{run['seconds']:.1f}",
            f"{run['seconds'] / runs[0]['seconds']:.2f}",
            f"{run['peak']:,.0f}",
        ]
        for job, run in zip(jobs, runs, strict=True)
    ]
    header = ["Job", "Seconds of CPU", "× the intensities", "Peak MiB"]
    table(f"{runs[0]['trees']:,} simulated trees of 300 species", header, rows)


def local_map(data: Path, scratch: Path) -> None:
    rows = []
    for sizes in (2500, 2500), (10**5, 10**5), (10**6, 10**4), (10**6, 10**6):
        ours("simulate", scratch / "case.npz", *sizes, 2)
        run = ours("local_map", scratch / "case.npz")
        fit, *maps = run["seconds"]
        ratios = [f"{own / fit:.2f}" for own in maps]
        rows.append(
            [*(f"{size:,}" for size in sizes), f"{fit:.3g}", *ratios, f"{run['peak']:,.0f}"]
        )
    header = ["Cells", "Points", "Fit, s of CPU", "Map, × fit", "With interval, × fit", "Peak MiB"]
    table("The local map", header, rows)


def marks(data: Path, scratch: Path) -> None:
    times = ours("marks", data)["seconds"]
    pairs = zip(("Files", "A scheme"), times[::2], times[1::2], strict=True)
    rows = [[name, f"{fit:.2f}", f"{own:.2f}", f"{own / fit:.1f}"] for name, fit, own in pairs]
    table("The deaths of scbi", ["From", "fit, s of CPU", "fit_marks", "Ratio"], rows)
    counts = 1000, 10_000, 100_000, 1_000_000
    times = ours("mark_growth", *counts)["seconds"]
    ratios = ["", *(f"{now / last:.1f}" for last, now in pairwise(times))]
    rows = [[f"{n:,}", f"{t:.3g}", r] for n, t, r in zip(counts, times, ratios, strict=True)]
    table("Simulated marks", ["Points", "Seconds of CPU", "× row above"], rows)


def tables(data: Path, scratch: Path) -> None:
    dialects = {
        "Commas, UTF-8": (",", ".", "utf-8"),
        "Semicolons, decimal commas, Windows-1252": (";", ",", "cp1252"),
    }
    rows = []
    for name, dialect in dialects.items():
        peer, *times = ours("table", scratch, *dialect)["seconds"]
        rows.append([name, f"{peer:.2f}", *(f"{t:.2f} ({t / peer:.1f} ×)" for t in times)])
    header = ["File", "pandas.read_csv, told the dialect", "Reading it", "PointPattern.from_file"]
    table("A million simulated rows, in seconds of CPU", header, rows)


def tropical(data: Path, scratch: Path) -> None:
    ours("tropical_plot", scratch / "case.npz", SEED)
    job = partial(ours, "every_species", scratch / "case.npz")
    jobs = {"One core": partial(job, 1), "Two cores": partial(job, 2)}
    jobs["One core, `blur=0`"] = partial(ours, "sharp", *job.args, 1)
    runs = in_turn(jobs | {"unit": partial(ours, "yardstick")}, 3)
    if importlib.util.find_spec("distributed"):
        runs["Dask, two workers"] = job(2, "dask")
    first, unit = runs["One core"], runs.pop("unit")["seconds"]
    rows = [
        [
            name,
            f"{run['seconds']:.1f}",
            f"{run['seconds'] / first['species'] / unit:.2f}",
            f"{first['seconds'] / run['seconds']:.2f}",
            "" if "blur" in name else "yes" if run["table"] == first["table"] else "NO",
        ]
        for name, run in runs.items()
    ]
    header = ["On", "Seconds", "FFT round trips a species", "Speed over one core", "Same table"]
    table(f"{first['species']} simulated species; a round trip takes {unit:.3f} s", header, rows)


def community(data: Path, scratch: Path) -> None:
    ours("tropical_plot", scratch / "case.npz", SEED)
    times = ours("community", scratch / "case.npz")["seconds"]
    rows = [[name, f"{own:.1f}", f"{own / times['fit_each']:.2f}"] for name, own in times.items()]
    table("Those species together", ["Job", "Seconds of CPU", "× the fits"], rows)


def forest(data: Path, scratch: Path) -> None:
    run = ours("forest", data, scratch / "maps")
    runs = {f"ppql, {run['species']} species, from files to GeoTIFFs": run}
    if HAS_R:
        ours("export", data, scratch)
        runs["spatstat, 3 species, fitting alone"] = theirs("scbi", scratch, "litu", "fagr", "acru")
    rows = [
        [name, f"{r['seconds']:.1f}", f"{r['wall']:.1f}", f"{r['peak']:,.0f}"]
        for name, r in runs.items()
    ]
    table("scbi", ["Program", "Seconds", "With start-up", "Peak MiB"], rows)


def landscape(data: Path, scratch: Path) -> None:
    ours("terrain", scratch, 10_000)
    run = ours("landscape", scratch, 10_000)
    _, wall, peak = measure(sys.executable, "-m", "ppql", "--help")
    rows = [
        [
            "A {:,} × {:,} prediction".format(*run["shape"]),
            f"{run['seconds']:.0f}",
            f"{run['peak']:,.0f}",
        ],
        ["`ppql --help`", f"{wall:.2f}", f"{peak:,.0f}"],
    ]
    table("Other jobs", ["Job", "Seconds", "Peak MiB"], rows)
    print(commands.beside_rasterio(scratch, run))


def _listed(times: float | list[float] | dict[str, float]) -> list[float]:
    if isinstance(times, dict):
        return list(times.values())
    return times if isinstance(times, list) else [times]


def beside_release(data: Path, scratch: Path) -> None:
    """The release looked for no blur, so `blur=0` is nearer to its job."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "ppql"])
    subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
    few, wide, large, plot = (scratch / f"{number}.npz" for number in range(4))
    for path, *sizes in (few, 10**5, 10**5, 2), (wide, 10**4, 10**4, 40), (large, 10**6, 10**6, 2):
        ours("simulate", path, *sizes)
    ours("tropical_plot", plot, SEED)
    ours("terrain", scratch, 5000)
    # For each job, the names of its times.
    jobs = {
        ("bei", data, 50, 100, "default"): ["`bei`"],
        ("bei", data, 50, 100, "thomas"): ["`bei`, Thomas"],
        ("bei", data, 50, 100, "mincontrast"): ["`bei`, minimum contrast"],
        ("forest", data, scratch / "maps"): ["A whole forest"],
        ("smooths", data): ["Its smooths"],
        ("large", wide): ["40 covariates"],
        ("large", large): ["A million cells and points"],
        ("local_map", few): ["100,000 cells and points", "Their local map", "With its interval"],
        ("report", few): ["Their report"],
        ("polygons", few, 10_000): ["", "", "With 10,000 polygons"],
        ("marks", data): ["All `scbi`'s trees", "Their deaths", "", ""],
        ("mark_growth", 100_000): ["100,000 marks"],
        ("landscape", scratch, 5000): ["A 5,000 × 5,000 prediction"],
        ("community", plot): [
            "The community",
            "Its page",
            "`pool`",
            "`associations`",
            "`partition`",
            "`clumping`",
        ],
    }
    rows = []
    for job, names in jobs.items():
        runs = ours(*job, package=scratch), ours("sharp", *job), ours(*job)
        times = (_listed(run["seconds"]) for run in runs)
        for name, then, *now in zip(names, *times, strict=True):
            rows += [[name, f"{then:.3g}", *(f"{own / then:.2f}" for own in now)]] if name else []
    table(f"Beside {RELEASE}", ["Job", "Then, s", "Now, with `blur=0`", "Now"], rows)


def script(title: str, path: Path, *arguments: object) -> None:
    """One that prints its own table."""
    output = measure("env", f"PYTHONPATH={ROOT}", sys.executable, path, *arguments)[0]
    print(f"\n### {title}\n\n{output.strip()}", flush=True)


def main() -> None:
    parts = {"bei": against_spatstat, "growth": growth, "scbi": forest, "landscape": landscape}
    parts |= {"polygons": polygons, "local": local_map, "marks": marks, "time": in_time}
    parts |= {"tropical": tropical, "community": community, "tables": tables}
    parts |= {"districts": districts, "demography": demography, "release": beside_release}
    parts["commands"] = lambda *places: table(*commands.whole_jobs(*places))
    parts["reports"] = lambda *places: table(*commands.report_growth(*places))
    parts["tenfold"] = lambda *_: script("Ten times the size", HERE / "tenfold.py")
    parts["smooths"] = lambda data, _: script("Smooths", HERE.parent / "smooth_timing.py", data)
    parts["mgcv"] = lambda data, _: script("Beside mgcv", HERE / "beside_mgcv.py", "--data", data)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("PPQL_TEST_DATA", "../shared/data")
    )
    arguments = parser.parse_args()
    # Without cached bytecode the imports take twice as long, which flatters every ratio to them.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for name in arguments.only:
        needed = NEEDED.get(name)
        if needed and not (arguments.data / needed).is_dir():
            print(
                f"\nSkipped {name}: {arguments.data} has no {needed}. Name its folder with --data."
            )
            continue
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](arguments.data, Path(scratch))


if __name__ == "__main__":
    main()
