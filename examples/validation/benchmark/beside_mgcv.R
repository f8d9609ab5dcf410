# The seconds of CPU that mgcv takes for a fit and its summary: a table, formula, family and route.
suppressPackageStartupMessages(library(mgcv))
given <- commandArgs(TRUE)
rows <- read.csv(given[1])
formula <- as.formula(given[2])
fit <- switch(given[4],
  gam = function() gam(formula, get(given[3])(), rows, method = "REML"),
  bam = function() bam(formula, get(given[3])(), rows, discrete = TRUE)
)
seconds <- replicate(as.integer(given[5]), sum(system.time(summary(fit()))[1:2]))
cat(median(seconds))
