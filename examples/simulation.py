"""What the simulation studies share: a design, its runs in parallel, and a table."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field

import joblib
import numpy as np
import xarray as xr
from scipy import ndimage
from tqdm.auto import tqdm

import ppql
from ppql.pcf import Cauchy, Gaussian, Matern

CELL = 0.02
# With these, a fit is the paper's estimator under the best single family.
FIVE_FAMILIES = [Gaussian, Cauchy, *(Matern.family(nu=nu) for nu in (0.25, 0.5, 1.0))]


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


@dataclass(frozen=True)
class Families(Design):
    """Clusters made here and not by ppql, in the unit square.

    Each of ``generations`` is the number of children of each parent, the first for each unit of
    area, and their spread east and north. The points are the children of the last.
    """

    generations: tuple[float, ...] = ()
    spreads: tuple[tuple[float, float], ...] = ()
    streaks: tuple[float, float] | None = None

    def draw(self, rng: np.random.Generator) -> ppql.QuadratureScheme:
        z = ppql.simulate_field(self.window, self.field_scale, cell_size=CELL, rng=rng)
        if self.streaks:
            blur = np.divide(self.streaks[::-1], CELL)
            noise = ndimage.gaussian_filter(rng.normal(size=z.shape), blur, mode="wrap")
            z = z.copy(data=noise / noise.std())
        intensity = np.exp(self.truth[0] + self.slope * z.values)
        xy = rng.uniform(-0.5, 1.5, (rng.poisson(4 * self.generations[0]), 2))
        children = [*self.generations[1:], intensity.max() / np.prod(self.generations)]
        for count, spread in zip(children, self.spreads, strict=True):
            xy = np.repeat(xy, rng.poisson(count, len(xy)), axis=0)
            xy += rng.normal(0, spread, xy.shape)
        xy = xy[((xy > 0) & (xy < 1)).all(axis=1)]
        column, from_south = (xy // CELL).astype(int).T
        kept = rng.uniform(0, intensity.max(), len(xy)) < intensity[::-1][from_south, column]
        return ppql.build_quadrature(ppql.PointPattern(xy[kept], self.window), {"z": z})


def square(side: float) -> ppql.Window:
    return ppql.Window.from_bounds(0, 0, side, side)


def make_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=1000, help="runs of each setting")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; -1 means all cores")
    parser.add_argument("--seed", type=int, default=2015)
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler to run on")
    return parser


def _one(measure: Callable, design: Design, seed: list[int]) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppql.PpqlWarning)
        return measure(design, design.draw(np.random.default_rng(seed)))


def run(
    measure: Callable, designs: Sequence[Design], arguments: argparse.Namespace, first: int = 0
) -> np.ndarray:
    """``measure`` of each run of each design. Every run has its own seed, whatever the workers."""
    jobs = [
        joblib.delayed(_one)(measure, design, [arguments.seed, number, run])
        for number, design in enumerate(designs, first)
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


def percent(hits: np.ndarray) -> str:
    """A share, with its Monte Carlo error."""
    return f"{100 * hits.mean():.1f} ± {100 * np.std(hits) / np.sqrt(len(hits)):.1f}"


def print_table(header: list[str], rows: list[list[object]]) -> None:
    for line in header, ["---"] * len(header), *rows:
        print(f"| {' | '.join(map(str, line))} |")
