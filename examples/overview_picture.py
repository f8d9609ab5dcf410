"""Draw docs/overview.png from the simulated forest that `make demo` writes."""

from matplotlib.figure import Figure

import ppql

fit = ppql.load("demo/results/fit.ppql")
figure = Figure((10, 3.3), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(3, 2))
fit.plot(ax=left).set_title("Simulated oaks on their fitted intensity", fontsize="medium")
fit.plot("coefficients", ax=right)
figure.savefig("docs/overview.png", dpi=100, bbox_inches="tight")
