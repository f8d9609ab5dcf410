"""A simulated tropical plot of 50 ha: 225 species on ten covariates and 100 × 200 cells.

Most species are rare. Each follows the covariates, and has tight clumps within broad patches.
"""

import numpy as np
import xarray as xr

import ppql

SPECIES, FEWEST, MOST = 225, 20, 40_000
PLOT = ppql.Window.from_bounds(0, 0, 1000, 500)
FORMULA = " + ".join(f"z{number}" for number in range(10))


def _field(scale: float, rng: np.random.Generator, nu: float = 0.5) -> xr.DataArray:
    return ppql.simulate_field(PLOT, scale, covariance="matern", nu=nu, cell_size=5, rng=rng)


def _covariates(rng: np.random.Generator) -> list[xr.DataArray]:
    """Seven smooth ones that go together, as kriged soils do, and three as rough as terrain."""
    fertility = _field(80, rng, 1.5)
    soils = [fertility + _field(scale, rng, 1.5) for scale in np.geomspace(20, 100, 7)]
    maps = soils + [_field(scale, rng) for scale in (15, 50, 150)]
    return [(own - own.mean()) / own.std() for own in maps]


def _species(size: int, maps: list[xr.DataArray], rng: np.random.Generator) -> np.ndarray:
    patches = rng.uniform(0, 1.2) * _field(rng.uniform(30, 150), rng)
    rate = np.exp(sum(rng.normal(0, 0.25) * own for own in maps) + patches)
    rate *= 1.5 * size / (25 * rate.sum().item())
    clumps = ppql.pcf.Thomas(10 ** rng.uniform(-4, -2.3), 10 ** rng.uniform(0.4, 1.3))
    while len(xy := ppql.simulate_pattern(PLOT, rate, clumps, rng=rng).xy) < size:
        pass
    return rng.permutation(xy)[:size]


def write(path: str, seed: int, species: int = SPECIES, most: int = MOST) -> None:
    """Save it as the benchmark's other simulated cases are, with each tree's species."""
    rng = np.random.default_rng(seed)
    maps = _covariates(rng)
    sizes = np.rint(FEWEST * (most / FEWEST) ** np.linspace(0, 1, species) ** 2).astype(int)
    sizes = rng.permutation(sizes)
    xy = np.vstack([_species(size, maps, rng) for size in sizes])
    np.savez(path, xy=xy, maps=maps, x=maps[0].x, y=maps[0].y, sp=np.repeat(range(species), sizes))
