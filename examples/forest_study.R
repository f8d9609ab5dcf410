# Prints z for the decoy in each case that forest_study.py wrote, or NA where the fit fails.
suppressMessages(library(spatstat))
arguments <- commandArgs(trailingOnly = TRUE)
plot <- owin(c(0, 400), c(0, 640))
for (number in seq_len(as.integer(arguments[2])) - 1) {
  stem <- file.path(arguments[1], number)
  xy <- read.table(paste0(stem, ".xy"))
  z <- im(as.matrix(read.table(paste0(stem, ".z"))), xrange = c(0, 400), yrange = c(0, 640))
  statistic <- tryCatch(suppressWarnings({
    trees <- ppp(xy[[1]], xy[[2]], window = plot)
    first <- kppm(trees ~ z, "Thomas", data = list(z = z))
    fit <- improve.kppm(first, type = "quasi", dimyx = c(64, 40), vcov = TRUE)
    coef(fit)[["z"]] / sqrt(fit$vcov[2, 2])
  }), error = function(error) NA)
  cat(statistic, "\n")
}
