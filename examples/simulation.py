"""What the two simulation studies share: a design, its runs in parallel, and a table."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field

import joblib
import numpy as np
import xarray as xr
from tqdm.auto import tqdm

import ppql

CELL = 0.02


@dataclass(frozen=True)
class Design:
    """λ = exp(β₀ + β₁Z) for a Gaussian field Z, with ``density`` points expected per unit area."""

    pcf: ppql.pcf.PairCorrelation
    slope: float
    window: ppql.Window = field(default_factory=lambda: square(1))
    density: float = 400
    field_scale: float = 0.1
    field_covariance: str = "exponential"

    @property
    def truth(self) -> np.ndarray:
        return np.array([np.log(self.density) - self.slope**2 / 2, self.slope])

    def draw(self, rng: np.random.Generator) -> ppql.QuadratureScheme:
        z = ppql.simulate_field(
            self.window, self.field_scale, covariance=self.field_covariance, cell_size=CELL, rng=rng
        )
        intensity: xr.DataArray = z.copy(data=np.exp(self.truth[0] + self.slope * z.values))
        return ppql.build_quadrature(
            ppql.simulate_pattern(self.window, intensity, self.pcf, rng=rng), {"z": z}
        )


def square(side: float) -> ppql.Window:
    return ppql.Window.from_bounds(0, 0, side, side)


def parse_arguments(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=1000, help="runs of each setting")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; -1 means all cores")
    parser.add_argument("--seed", type=int, default=2015)
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler to run on")
    return parser.parse_args()


def _one(measure: Callable, design: Design, seed: list[int]) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppql.PpqlWarning)
        return measure(design, design.draw(np.random.default_rng(seed)))


def run(measure: Callable, designs: Sequence[Design], arguments: argparse.Namespace) -> np.ndarray:
    """``measure`` of each run of each design. Every run has its own seed, whatever the workers."""
    jobs = [
        joblib.delayed(_one)(measure, design, [arguments.seed, number, run])
        for number, design in enumerate(designs)
        for run in range(arguments.runs)
    ]
    with _cluster(arguments.dask):
        results = joblib.Parallel(arguments.jobs, return_as="generator")(jobs)
        values = np.array(list(tqdm(results, total=len(jobs), unit="run", mininterval=1)))
    return values.reshape(len(designs), arguments.runs, *values.shape[1:])


def _cluster(address: str | None):
    if address is None:
        return nullcontext()
    from distributed import Client

    client = Client(address)
    client.upload_file(__file__, load=False)
    return joblib.parallel_config(backend="dask", client=client)


def cut(errors: np.ndarray, baseline: np.ndarray) -> str:
    """The cut in mean squared error, in %, with its Monte Carlo error, from paired runs."""
    kept = np.isfinite(errors) & np.isfinite(baseline)
    errors, baseline = errors[kept], baseline[kept]
    ratio = errors.mean() / baseline.mean()
    spread = (errors - ratio * baseline).std() / (baseline.mean() * np.sqrt(len(errors)))
    return f"{100 * (1 - ratio):.1f} ± {100 * spread:.1f}"


def print_table(header: list[str], rows: list[list[object]]) -> None:
    for line in header, ["---"] * len(header), *rows:
        print(f"| {' | '.join(map(str, line))} |")
