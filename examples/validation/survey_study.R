# mgcv's model of a survey: its formula, family and table are given, and it predicts the other rows.
suppressPackageStartupMessages(library(mgcv))
given <- commandArgs(TRUE)
rows <- read.csv(given[1])
is_fitted <- !is.na(rows$response)
family <- if (given[3] == "binomial") binomial() else nb()
seconds <- system.time({
  fit <- gam(as.formula(given[2]), family, rows[is_fitted, ], method = "REML")
  predicted <- predict(fit, rows[!is_fitted, ], type = "response")
})[["elapsed"]]
cat(seconds, predicted, sep = "\n")
