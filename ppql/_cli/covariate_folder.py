"""The folder that ``ppql covariates`` writes, and what it prints."""

from collections.abc import Mapping
from pathlib import Path

import click
import pandas as pd
import xarray as xr

from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, Notes, listing
from ppql._cli.wording import in_flags
from ppql._derived.krige import KrigedMap
from ppql._derived.variogram_plot import plot_variogram
from ppql._files.gdal_rasters import is_raster, tags_of
from ppql._files.geotiff import write_geotiff
from ppql._files.publishing import staging
from ppql._files.table import write_table
from ppql._quadrature.mesh import Mesh
from ppql._report.summary import bullets

# What is not a covariate has a folder of its own, where --covariate does not look.
_KRIGING = "kriging"
# The tag by which a later run knows the files that it may replace.
_MARK = "ppql_covariates"
_SCORES = "samples", "loo_r2", "loo_rmse", "explained", "variance", "nugget", "scale", "nu"


def write(
    out: Path, mesh: Mesh, layers: Mapping[str, xr.DataArray], kriged: Mapping[str, KrigedMap]
) -> None:
    """All the files or none. The keys are the files' stems."""
    rasters = {Path(f"{stem}.tif"): array for stem, array in layers.items()}
    rasters |= {Path(_KRIGING, f"{stem}_error.tif"): own.error for stem, own in kriged.items()}
    for path in (out / name for name in rasters):
        if path.exists() and _MARK not in tags_of(path):
            raise PpqlError(f"{str(path)!r} would be overwritten. Choose another --out.")
    with staging(out) as scratch:
        for name, array in rasters.items():
            _write_raster(array, mesh, scratch / name)
        for stem, own in kriged.items():
            _draw(own.values, scratch / _KRIGING / f"{stem}_variogram.png")
        if kriged:
            scores = pd.DataFrame([own.values.attrs for own in kriged.values()])
            scores = scores.assign(name=list(kriged))[["name", *_SCORES]]
            write_table(scores, scratch / _KRIGING / "scores.csv")


def _write_raster(array: xr.DataArray, mesh: Mesh, path: Path) -> None:
    write_geotiff(
        path,
        [(0, 0, array.to_numpy())],
        shape=mesh.grid.shape,
        transform=mesh.grid.transform,
        crs=mesh.window.crs,
        name=path.stem,
        units=array.attrs.get("units", ""),
        tags={**array.attrs, _MARK: 1},
    )


def _draw(kriged: xr.DataArray, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((5, 3.6), dpi=110, layout="constrained")
    plot_variogram(kriged, figure.subplots())
    figure.savefig(path, metadata={"Software": None})


def tell(out: Path, mesh: Mesh, layers: Mapping[str, xr.DataArray], notes: Notes) -> None:
    rows = {
        f"{stem}.tif": [float(array.min()), float(array.mean()), float(array.max())]
        for stem, array in layers.items()
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["least", "mean", "most"])
    click.echo(f"Grid  {mesh.describe()}\n\n{table.to_string(float_format='{:.4g}'.format)}\n")
    for title, is_grave in ("Warnings", True), ("Notes", False):
        if own := [in_flags(note) for note in notes if isinstance(note, Caution) == is_grave]:
            click.echo(f"{title}\n{bullets(own)}\n")
    click.echo(f"Wrote {len(rows)} GeoTIFF{'s' * (len(rows) > 1)}, for --covariate {out}")
    others = [p for p in sorted(out.iterdir()) if p.name not in rows and p.name[0] != "."]
    if names := [path.name for path in others if is_raster(path, is_found=True)]:
        click.echo(f"That would also take {listing(names)}, which were there already.")
    if any("loo_r2" in array.attrs for array in layers.values()):
        click.echo(f"The errors, variograms and scores of the kriging are in {out / _KRIGING}")
