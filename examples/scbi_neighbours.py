"""Do the trees of a real plot do worse near their own kind? The argument is the folder `scbi`."""

import sys
from pathlib import Path

import ppql

plot = ppql.Window.from_bounds(0, 0, 400, 640)
trees = ppql.PointPattern.from_file(Path(sys.argv[1]) / "fates.csv", plot, where="dbh > 0")
basal_area = "np.pi * (dbh / 2000) ** 2"
near = {
    "own": ppql.neighbours(trees, 5, weights=basal_area, by="sp"),
    "other": ppql.neighbours(trees, 5, weights=basal_area, by="sp", others=True),
}
responses = {
    "mortality": ("fate", trees),
    "growth": ("dbh_2018 - dbh", trees.subset("dbh_2018 > 0")),
}
for name, (response, census) in responses.items():
    formula = f"{response} ~ log(dbh) + np.sqrt(own) + np.sqrt(other)"
    together = ppql.fit_marks(f"{formula} + sp", census, near, exposure="years")
    print(name, together.terms(), together.test("np.sqrt(own) = np.sqrt(other)"), sep="\n")
    fits = ppql.fit_each(formula, census, near, by="sp", exposure="years")
    print(fits.pool(trait_formula="log(abundance)").summary())
    fits.report(name, trait_formula="log(abundance)", index_only=True)
