"""The programs that the studies of models and maps compare with: mgcv, spatstat and MaxEnt."""

import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import ppql

MOST_PRESENCES = 1000


def mgcv(
    formula: str, tables: Sequence[pd.DataFrame], by: str = "bam", select: bool = False
) -> list[pd.DataFrame]:
    """For each table of cells, log λ up to a constant: ``whole``, and of ``covariates`` alone."""
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{number}.csv" for number in range(len(tables))]
        for table, file in zip(tables, files, strict=True):
            table.to_csv(file, index=False)
        script, terms = Path(__file__).with_suffix(".R"), "select" if select else "all"
        command = ["Rscript", script, formula, by, terms, *files]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        pairs = zip(files, printed.split(), strict=True)
        return [pd.read_csv(file).assign(seconds=float(time)) for file, time in pairs]


def kernel_density(pattern: ppql.PointPattern, sites: pd.DataFrame) -> np.ndarray:
    """λ up to a constant, by spatstat. A floor keeps a tree far from all others from scoring −∞."""
    parts = map(shapely.geometry.polygon.orient, shapely.get_parts(pattern.window.geometry))
    rings = [np.array(ring.coords)[:-1] for ring in shapely.get_rings(list(parts))]
    rings = [pd.DataFrame(xy, columns=["x", "y"]).assign(ring=n) for n, xy in enumerate(rings)]
    tables = pd.DataFrame(pattern.xy, columns=["x", "y"]), sites, pd.concat(rings)
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{number}.csv" for number in range(3)]
        for table, file in zip(tables, files, strict=True):
            table.to_csv(file, index=False)
        command = ["Rscript", Path(__file__).with_name("kernel_density.R"), *files]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    values = np.array(printed.split(), float)
    return values + 1e-3 * values.mean()


def maxent(table: pd.DataFrame, names: list[str]) -> np.ndarray:
    """Log λ up to a constant, by elapid's defaults. Every cell that was seen is background.

    Its time grows faster than the number of trees, so a common species is thinned at random.
    """
    import elapid

    seen = table.dropna()
    present = seen.loc[seen.index.repeat(seen["count"].astype(int))]
    present = present.sample(min(len(present), MOST_PRESENCES), random_state=0)
    labels = np.repeat([1, 0], [len(present), len(seen)])
    model = elapid.MaxentModel(transform="raw", n_cpus=1)
    model.fit(pd.concat([present, seen], ignore_index=True)[names], labels)
    return np.log(np.ravel(model.predict(table[names])))
