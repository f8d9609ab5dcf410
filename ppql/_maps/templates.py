"""Prediction on a given raster's own pixels, in its own CRS."""

import os
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine

from ppql._base.errors import PpqlError
from ppql._base.limits import CELLS, STREAMED_CELLS
from ppql._base.notes import Notes
from ppql._base.progress import Progress
from ppql._base.types import Array, CellSize, PathLike
from ppql._base.wrapping import unwrap
from ppql._covariates.polygons import Polygons
from ppql._crs import crs as crs_
from ppql._files.geotiff import write_geotiff
from ppql._files.paths import existing
from ppql._fitting.estimate import Estimate
from ppql._maps.sites import Sites
from ppql._maps.surfaces import VARIABLES, units, with_ratio
from ppql._maps.targets import home_of
from ppql._patterns import placing
from ppql._patterns.window import Window, require_window
from ppql._quadrature.grid import Grid
from ppql._quadrature.registration import register
from ppql._rasters.raster import Raster, apply, as_raster
from ppql._rasters.read_raster import load_raster

_SUBJECT = "the raster given as like="
# The locations along a side of a pixel, at most and where there are polygons; and of a block.
_MOST_SPLITS, _SPLITS_OF_POLYGONS, _BLOCK_SIDE = 16, 4, 768


class Template:
    """A pixel has the mean over locations spread within it, as closely as the fit's cells are."""

    def __init__(
        self,
        fitted: Estimate,
        like: Any,
        covariates: Any,
        window: Window | None,
        cell_size: CellSize | None,
    ) -> None:
        if cell_size is not None:
            raise PpqlError("like= sets the grid, so cell_size= has no use. Leave one of them out.")
        self._fitted = fitted
        self._array, home = _read(like), home_of(fitted).window
        raster = as_raster(self._array, _SUBJECT)
        raster = raster.in_unit(home.metres_for(raster.crs))
        self._crs, self._notes = placing.assume(home, raster.crs, raster.bounds, _SUBJECT)
        self._raster, self._mask = raster, window and unwrap(require_window(window))
        column, row = np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1) * np.c_[raster.shape[::-1],]
        spots = np.column_stack(apply(raster.transform, column, row))
        if self._crs and self._crs.is_geographic:
            spots[:, 1] = spots[:, 1].clip(-90, 90)
        if self._mask:
            moved = crs_.move_geometry(self._mask.geometry, self._mask.crs or home.crs, self._crs)
            spots = np.reshape(moved.bounds, (2, 2))
            spots = np.vstack([spots, spots.ravel()[[[0, 3], [2, 1]]]])
        self._reach, self._sites = spots, Sites(fitted, covariates, spots, self._crs)
        self._splits = self._settle_grid()

    def _settle_grid(self) -> int:
        """Pixels that are finer than the fit's cells get covariates as fine. Gives the splits."""
        sites, raster = self._sites, self._raster
        placed = register(
            Raster(raster.pixels, raster.transform, self._crs, None, _SUBJECT), sites.window
        )
        sides, grain = placed.pixel_size, min(sites.grid.dx, sites.grid.dy)
        if np.prod(sides) < 1.1 * sites.grid.dx * sites.grid.dy:
            corner = placed.corner if placed.is_north_up else sites.window.bounds[:2]
            sites.grid = Grid.covering(sites.window.bounds, corner, *sides)
            grain = max(sides)
        lines = np.array(sites.grid.to_cells(np.add(placed.corner, [(0, 0), sides])))
        # Pixels that are made of whole cells take those cells' patches, with no interpolation.
        self._is_aligned = placed.is_north_up and np.allclose(lines, lines.round(), 0, 1e-4)
        for name, source in sites.target.sources.items():
            if isinstance(source, Polygons):
                grain = min(grain, max(sides) / _SPLITS_OF_POLYGONS)
            elif isinstance(source, Raster) and sites.is_sharp(name):
                grain = min(grain, max(register(source, sites.window).pixel_size))
        return int(np.clip(np.ceil(max(sides) / grain - 0.05), 1, _MOST_SPLITS))

    def _blocks(
        self, alpha: float, wanted: Collection[str]
    ) -> Iterator[tuple[int, int, dict[str, Array]]]:
        """Images, each with its first row and column."""
        reached = np.array(apply(~self._raster.transform, *self._reach.T))[::-1]
        if self._crs and self._crs.is_geographic and np.ptp(self._raster.bounds[::2]) > 180:
            reached[1] = np.linspace(0, self._raster.shape[1], len(self._reach))
        first = np.floor(reached.min(axis=1)).clip(0).astype(int)
        last = np.minimum(np.ceil(reached.max(axis=1)), self._raster.shape).astype(int)
        size = np.maximum(last - first, 0)
        STREAMED_CELLS.check(size.prod(), "That raster", "Give a window, or a coarser raster.")
        blocks = list(Grid(0, 0, 1, 1, *size).blocks(_BLOCK_SIDE // self._splits))
        with Progress("Predicting", len(blocks)) as bar:
            for row, column, block in blocks:
                corner = int(first[0] + row), int(first[1] + column)
                if images := self._images(*corner, block.shape, alpha, wanted):
                    yield *corner, images
                bar.done += 1
        self.notes()

    def _images(
        self, top: int, left: int, shape: tuple[int, int], alpha: float, wanted: Collection[str]
    ) -> dict[str, Array]:
        splits, sites = self._splits, self._sites
        row, column = (np.indices([size * splits for size in shape]).reshape(2, -1) + 0.5) / splits
        xy = sites.placed(np.column_stack(apply(self._raster.transform, column + left, row + top)))
        is_shown = np.isfinite(xy).all(axis=1)
        if self._mask:
            crs = self._mask.crs or sites.window.crs
            is_shown &= self._mask.covers(crs_.move(xy, sites.window.crs, crs))
        if not is_shown.any():
            return {}
        pixel = (row.astype(int) * shape[1] + column.astype(int))[is_shown]
        images = {}
        for name, values in sites.surfaces(
            xy[is_shown], alpha, wanted, not self._is_aligned
        ).items():
            is_known = ~np.isnan(values)
            own = pixel[is_known], values[is_known], shape[0] * shape[1]
            with np.errstate(invalid="ignore"):
                means = np.bincount(*own) / np.bincount(own[0], None, own[2])
            images[name] = (np.ceil(means) if name == "extrapolation" else means).reshape(shape)
        return with_ratio(images)

    def dataset(self, alpha: float) -> xr.Dataset:
        raster = self._raster
        CELLS.check(raster.pixels.size, "That raster", "Use to_geotiff, which takes any size.")
        whole = {name: np.full(raster.shape, np.nan) for name in VARIABLES}
        for row, column, images in self._blocks(alpha, VARIABLES):
            for name, own in images.items():
                whole[name][row : row + own.shape[0], column : column + own.shape[1]] = own
        dims, window = raster.pixels.dims, self._sites.window
        coords = {dim: self._array[dim].variable for dim in dims if dim in self._array.coords}
        maps = xr.Dataset(
            {n: (dims, whole[n], {"units": units(self._fitted, n, window)}) for n in whole}, coords
        )
        maps = maps.rio.set_spatial_dims(*dims[::-1])
        maps = maps.rio.write_crs(self._crs, inplace=True) if self._crs else maps
        for own in maps.values():
            own.encoding |= {"grid_mapping": "spatial_ref", "_FillValue": np.nan}
        return maps.rio.write_transform(raster.transform)

    def write(self, path: PathLike, variable: str, alpha: float) -> None:
        blocks = ((r, c, images[variable]) for r, c, images in self._blocks(alpha, [variable]))
        write_geotiff(
            path,
            blocks,
            shape=self._raster.shape,
            transform=Affine(*self._raster.transform[:6]),
            crs=self._crs,
            name=variable,
            units=units(self._fitted, variable, self._sites.window),
            sparse=self._mask is not None,
        )

    def notes(self) -> Notes:
        """Without a window the raster is only a frame, which the covariates need not fill."""
        notes = self._notes + self._sites.notes("pixels")
        blanks = () if self._mask else ("cells_not_predicted", "covariates_resampled")
        return tuple(note for note in notes if note.kind not in blanks)


def _read(like: Any) -> xr.DataArray:
    """Of several bands or variables, any will do."""
    if isinstance(like, str | os.PathLike):
        try:
            return load_raster(existing(like), None, None).array
        except PpqlError as error:
            try:
                return load_raster(existing(like), 1, None).array
            except PpqlError:
                raise error from None
    if isinstance(like, xr.Dataset):
        like = next((own for own in like.values() if own.ndim >= 2), like)
    if not isinstance(like, xr.DataArray):
        raise PpqlError(
            f"like must be the path of a raster, or a DataArray, not this {type(like).__name__}."
        )
    return like.isel(
        {dim: 0 for dim in like.dims[:-2] if like.ndim > 2 and dim in ("band", "time")}
    )
