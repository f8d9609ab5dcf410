"""Writing one band to a tiled, compressed GeoTIFF, block by block."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from rasterio.windows import Window

from ppql._base.types import Array, PathLike
from ppql._files.paths import atomic

# By default GDAL keeps blocks in a twentieth of the machine's memory.
_CACHE_BYTES = 64 * 2**20


def write_geotiff(
    path: PathLike,
    blocks: Iterable[tuple[int, int, Array]],
    *,
    shape: tuple[int, int],
    transform: Affine,
    crs: Any,
    name: str,
    units: str,
) -> None:
    """Write blocks, each given with its first row and column. The rest is nodata."""
    profile = {"driver": "GTiff", "count": 1, "dtype": "float32", "nodata": np.nan}
    profile |= {"height": shape[0], "width": shape[1], "transform": transform, "crs": crs}
    profile |= {"tiled": True, "compress": "deflate", "predictor": 3, "bigtiff": "if_safer"}
    with atomic(path) as scratch, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with rasterio.open(scratch, "w", **profile) as file:
            file.descriptions, file.units = (name,), (units,)
            for row, column, image in blocks:
                place = Window(column, row, image.shape[1], image.shape[0])
                with np.errstate(over="ignore"):
                    file.write(image.astype(np.float32), 1, window=place)
        # GDAL does not raise when the disk fills as it closes a file, so read the result back.
        with rasterio.open(scratch) as file:
            for _, place in file.block_windows(1):
                file.read(1, window=place)
