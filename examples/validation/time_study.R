# The log intensity in the last year's cells, from a smooth of space and time fitted to the others.
library(mgcv)
cells <- read.csv(commandArgs(TRUE)[1])
is_past <- cells$year < max(cells$year)
fit <- bam(
  as.formula(commandArgs(TRUE)[2]),
  family = quasipoisson, offset = log(weights), data = cells[is_past, ], discrete = TRUE
)
cat(predict(fit, cells[!is_past, ]), sep = "\n")
