"""From the files of the SCBI plot to a community paper's tables and figures.

Usage: python scbi_community.py FOLDER_OF_SCBI
"""

import sys
from pathlib import Path

import ppql

data, out = Path(sys.argv[1]), Path("community")
plot = ppql.Window.from_file(data / "plot.gpkg")
forest = ppql.PointPattern.from_file(data / "trees.gpkg", plot)
covariates = {name: data / f"soil/{name}.tif" for name in ("pH", "K", "Mn")}
covariates["elevation"] = data / "elevation.tif"
groups = {"soil": ["pH", "K", "Mn"], "terrain": "elevation"}
traits = forest.marks.groupby("sp")["dbh"].quantile(0.95).rename("stature")

fits = ppql.fit_each("pH + K + Mn + elevation", forest, covariates, by="sp", cell_size=10)
pooled = fits.pool(traits)
print(pooled.summary())

fits.report(out, groups=groups, traits=traits, distance=10, index_only=True)
tables = {
    "soil": fits.test(groups["soil"]),
    "slopes": pooled.tidy(),
    "community": pooled.community(),
    "partition": fits.partition(groups, grain=20),
    "clumping": fits.clumping(10),
    "pairs": fits.associations(10),
    "pawpaw_and_spicebush": fits.cross_pcf("astr", "libe"),
}
for name, table in tables.items():
    table.to_csv(out / f"{name}.csv", index=False)
pooled.plot().figure.savefig(out / "slopes.pdf")
