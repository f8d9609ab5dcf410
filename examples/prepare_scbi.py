"""Make the scbi data set from the published files, which are partly in plot coordinates."""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd
import rasterio
import rasterio.shutil
import shapely
from affine import Affine

CRS = "EPSG:26917"
# From metres in the plot to UTM: its south-west corner, and its turn from north.
TO_MAP = Affine.translation(747_385.521, 4_308_506.438) * Affine.rotation(1.329341)
SOILS = {
    "SCBI VG.means.txt": ("\t", ["pH", "Al", "Ca", "K", "Mg", "Mn"]),
    "CRC_soil nutrients.csv": (",", ["P"]),
}


def on_map(shapes: list) -> gpd.GeoSeries:
    return gpd.GeoSeries(shapes, crs=CRS).affine_transform(TO_MAP.to_shapely())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trees", type=Path, help="a row a tree: sp, gx, gy, and dbh in mm")
    parser.add_argument("folder", type=Path, help="where to write; it has as_published/ in it")
    given = parser.parse_args()
    folder, published = given.folder, given.folder / "as_published"
    trees = pd.read_csv(given.trees)
    places = on_map(shapely.points(trees.pop("gx"), trees.pop("gy")))
    gpd.GeoDataFrame(trees, geometry=places).to_file(folder / "trees.gpkg")
    on_map([shapely.box(-0.01, -0.01, 400.01, 640.01)]).to_file(folder / "plot.gpkg")
    rasterio.shutil.copy(published / "dem-sigeo", folder / "elevation.tif", driver="GTiff")
    (folder / "soil").mkdir(exist_ok=True)
    profile = {"width": 40, "height": 64, "count": 1, "dtype": "float32", "crs": CRS}
    profile["transform"] = TO_MAP * Affine(10, 0, 0, 0, -10, 640)
    for file, (separator, names) in SOILS.items():
        table = pd.read_csv(published / file, sep=separator)
        for name in names:
            with rasterio.open(folder / f"soil/{name}.tif", "w", **profile) as raster:
                raster.write(table.pivot(index="y", columns="x", values=name).to_numpy()[::-1], 1)


if __name__ == "__main__":
    main()
