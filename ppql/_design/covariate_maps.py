"""Covariates that are drawn on a new grid: `krige` and `distance_to`."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ppql._base.checks import DEFAULT_CELLS, one_of
from ppql._base.notes import Caution, Note, Notes, PpqlError, amount, announce, listing
from ppql._base.types import CellSize
from ppql._base.wrapping import unwrap
from ppql._covariates.sample_maps import TRANSFORMS, UnmappableError, attributes, krige_column
from ppql._covariates.samples import Samples, read_samples
from ppql._covariates.shapes import Shapes, distance_from, read_shapes
from ppql._design.grid_choice import choose_grid
from ppql._design.mesh import Mesh
from ppql._design.overlay import overlay_all
from ppql._geo.occurrences import require_living
from ppql._geo.pattern import PointPattern
from ppql._geo.raster import history
from ppql._geo.window import Window, WindowData, require_window
from ppql._io.tables import find_column

_FEWEST_CELLS, _CELLS_PER_SAMPLE = 10_000, 4
_ROUND_SIDES = np.array([1, 1.5, 2, 2.5, 4, 5, 7.5, 10])


def blank_mesh(window: WindowData, cell_size: CellSize | None, samples: int = 0) -> Mesh:
    """The cells that touch the window. By default they are squares of a round size."""
    notes: Notes = ()
    if cell_size is None:
        wanted = np.sqrt(window.area / max(_FEWEST_CELLS, _CELLS_PER_SAMPLE * samples))
        minx, miny, maxx, maxy = window.bounds
        cell_size = _rounded(max(wanted, np.sqrt((maxx - minx) * (maxy - miny) / DEFAULT_CELLS)))
        coarse = Caution(
            f"The window fills so little of its bounds that one raster has cells of "
            f"{amount(cell_size)} {window.unit}. Make one for each of its parts, set cell_size, or "
            "give the samples or lines themselves as the covariate.",
            "large_cells",
        )
        notes = (coarse,) if cell_size >= 4 * wanted else ()
    grid, reason = choose_grid(window, {}, cell_size)
    return replace(overlay_all(window, window.geometry, grid, {}), reason=reason, notes=notes)


def _rounded(side: float) -> float:
    """The nearest round size below."""
    sides = _ROUND_SIDES * 10 ** np.floor(np.log10(side))
    return float(f"{sides[sides <= 1.001 * side].max():.3g}")


class KrigedMap(NamedTuple):
    values: xr.DataArray
    error: xr.DataArray


def krige(
    samples: Any,
    window: Window,
    *,
    columns: str | Sequence[str] | None = None,
    cell_size: CellSize | None = None,
    transform: str | Mapping[str, str] | None = None,
    layer: str | int | None = None,
    where: str | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    outliers: str | None = None,
) -> xr.Dataset:
    """A raster for each column of some samples, by ordinary kriging.

    A Matérn covariance and a nugget are fitted by restricted likelihood, and the map is of the
    signal without the nugget. A column with no spatial structure is left out, with a warning.

    Parameters
    ----------
    samples
        A file of any form that points may have, a GeoDataFrame, or a DataFrame with coordinates.
        Samples outside the window are used too. A value such as ``"<0.05"`` counts as half that.
        Where there is a row for each depth, choose the depth with ``where``.
    window
        The region to cover. Cells that do not touch it are NaN.
    columns
        The columns to map. By default, all that hold measurements.
    cell_size
        A number or (dx, dy). By default, a round size that gives 10,000 cells or more.
    transform
        ``"log"`` or ``"sqrt"`` for skewed values, or a mapping from some columns to those. The map
        is the mean in the original unit, and its error is in that unit too. By default a column is
        kriged as it is, but on the log scale if a long tail would distort the map. ``"none"`` rules
        that out, and says that a few whole numbers are a quantity, and not codes of classes.
    outliers
        ``"keep"`` or ``"drop"``, for samples that are far from all their neighbours. By default it
        is an error if they would distort the map, since they may be slips.
    layer, where, x, y, crs, encoding, decimal
        As for `PointPattern.from_file`.

    Returns
    -------
    Dataset
        A map for each column, so it can be given to `fit` as it is. The prediction error of
        ``"pH"`` is its coordinate ``"pH_error"``. A map's ``attrs`` hold its covariance, its
        leave-one-out scores, such as ``"loo_r2"``, and its notes, and `plot_variogram` draws its
        fit.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppql
    >>> rng = np.random.default_rng(1)
    >>> cores = pd.DataFrame(rng.uniform(0, 100, (80, 2)), columns=["x", "y"])
    >>> cores["pH"] = 5 + np.sin(cores["x"] / 15) + rng.normal(0, 0.2, 80)
    >>> soil = ppql.krige(cores, ppql.Window.from_bounds(0, 0, 100, 100), cell_size=5)
    >>> list(soil), soil["pH"].attrs["loo_r2"] > 0.8, bool(soil["pH_error"].mean() < 0.2)
    (['pH'], True, True)
    """
    plot = unwrap(require_window(window))
    placed, plot = read_samples(samples, layer, where, x, y, crs, encoding, decimal).placed(plot)
    mesh = blank_mesh(plot, cell_size, placed.count_in(plot))
    maps, notes = krige_all(placed, mesh, columns, transform, outliers)
    announce(plot.notes + mesh.notes + notes, window.notes)
    require_maps(maps, notes)
    dataset = xr.Dataset({name: kriged.values for name, kriged in maps.items()})
    dataset.attrs["notes"] = "\n".join(mesh.notes + notes)
    errors = {_error_name(name, maps): kriged.error.variable for name, kriged in maps.items()}
    return dataset.assign_coords(errors)


def require_maps(maps: Sized, notes: Notes) -> None:
    if not maps:
        raise PpqlError(" ".join(note for note in notes if note.kind == "unmappable"))


def _error_name(name: str, taken: Mapping[str, Any]) -> str:
    return _error_name(f"{name}_error", taken) if f"{name}_error" in taken else f"{name}_error"


def krige_all(
    samples: Samples,
    mesh: Mesh,
    columns: str | Sequence[str] | None,
    transform: str | Mapping[str, str] | None,
    outliers: str | None = None,
) -> tuple[dict[str, KrigedMap], Notes]:
    """The maps of the columns that have one."""
    if outliers is not None:
        one_of("outliers", outliers, ("keep", "drop"))
    names, notes = _chosen(samples, columns)
    maps, notes = {}, samples.notes + notes
    for name, kind in _transforms(samples, names, transform).items():
        try:
            kriged = krige_column(samples, name, kind, outliers)
        except UnmappableError as error:
            notes += (Caution(str(error), "unmappable"),)
            continue
        explained, remarks = kriged.assessed(mesh.window)
        parts = kriged.predict(mesh.grid.centres(mesh.cells), with_variance=True)
        values, errors = (mesh.image(part, name) for part in parts)
        values.attrs |= attributes(kriged, explained, mesh.window.unit) | history(remarks)
        maps[name], notes = KrigedMap(values, errors), notes + remarks
    return maps, tuple(dict.fromkeys(notes))


def _chosen(samples: Samples, columns: str | Sequence[str] | None) -> tuple[list[str], Notes]:
    notes: Notes = ()
    if columns is None:
        names = samples.require_variables()
        if skipped := [name for name in samples.table if name not in names]:
            text = f"In {samples.source}, {listing(skipped)} did not look like measurements."
            notes = (Note(f"{text} Name any such column to have it kriged.", "columns_skipped"),)
    else:
        given = [columns] if isinstance(columns, str) else columns
        names = [find_column(samples.table, str(name), samples.source) for name in given]
    if not names or {"x", "y"} & set(names):
        raise PpqlError("columns must name one or more columns, and none of them x or y.")
    return names, notes


def _transforms(
    samples: Samples, names: list[str], transform: str | Mapping[str, str] | None
) -> dict[str, str | None]:
    given = transform if isinstance(transform, Mapping) else dict.fromkeys(names, transform)
    kinds = {find_column(samples.table, n, samples.source): kind for n, kind in given.items()}
    return {n: one_of("transform", kinds[n], TRANSFORMS) if kinds.get(n) else None for n in names}


def distance_to(
    shapes: Any,
    window: Window | None = None,
    *,
    cell_size: CellSize | None = None,
    layer: str | int | None = None,
    where: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """The distance from each cell's centre to the nearest shape, in the window's unit.

    Shapes outside the window count. Within a polygon the distance is zero; for the distance to its
    edge from both sides, give its ``.boundary``. Where the map's distances are off by over 10%, as
    across the antimeridian, all are measured on the ellipsoid instead.

    Parameters
    ----------
    shapes
        Points, lines or polygons: a vector file, a table of points, a GeoDataFrame, shapely's, or a
        `PointPattern`.
    window
        The region to cover. Cells that do not touch it are NaN. By default, the pattern's.
    cell_size
        A number or (dx, dy). By default, a round size that gives 10,000 cells or more.
    layer, where, crs, encoding
        As for `PointPattern.from_file`.

    Returns
    -------
    DataArray
        The distances, on y and x.

    Examples
    --------
    >>> import ppql, shapely
    >>> stream = shapely.LineString([(0, -5), (0, 5)])
    >>> ppql.distance_to(stream, ppql.Window.from_bounds(0, 0, 3, 1), cell_size=1).values
    array([[0.5, 1.5, 2.5]])
    """
    if window is None and isinstance(shapes, PointPattern):
        window = shapes.window
    window = require_window(window)
    plot = unwrap(window)
    if isinstance(shapes, PointPattern):
        chosen = shapes if where is None else shapes.subset(where)
        require_living([unwrap(chosen)])
        shapes, where = chosen.to_geopandas().geometry, None
    placed, plot = read_shapes(shapes, "the shapes", layer, where, crs, encoding).placed(plot)
    mesh = blank_mesh(plot, cell_size)
    array, notes = distances(placed, mesh, "distance")
    announce(plot.notes + mesh.notes + notes, window.notes)
    return array


def distances(shapes: Shapes, mesh: Mesh, name: str) -> tuple[xr.DataArray, Notes]:
    window = mesh.window
    distance = distance_from(shapes, window)
    unit = None if window.unit == "unit" else window.unit
    array = mesh.image(distance(mesh.grid.centres(mesh.cells)), name, unit)
    return array, shapes.notes + distance.cautions(window)
