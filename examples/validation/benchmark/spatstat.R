# Times spatstat on one job. Prints the seconds of the first call and of a warm one, and then the
# estimates and their errors.
#   Rscript spatstat.R bei ROWS COLUMNS exact|fast
#   Rscript spatstat.R scbi FOLDER SPECIES...
suppressMessages(library(spatstat))
args <- commandArgs(trailingOnly = TRUE)

quasi <- function(formula, data, grid, fast) {
  first <- kppm(formula, "Thomas", data = data)
  improve.kppm(first, "quasi", dimyx = grid, vcov = TRUE, fast.vcov = fast)
}

if (args[1] == "bei") {
  # As warmed_up() in jobs.py: one call, and then at least three more and five seconds of them.
  times <- c()
  while (length(times) < 4 || sum(times[-1]) < 5) {
    took <- system.time(fit <- quasi(bei ~ elev + grad, bei.extra, as.integer(args[2:3]), args[4] == "fast"))
    times <- c(times, took[["elapsed"]])
  }
  seconds <- c(times[1], median(times[-1]))
} else {
  invisible(quasi(bei ~ elev + grad, bei.extra, c(10, 20), TRUE))  # load all code before timing
  read <- function(name) read.csv(file.path(args[2], paste0(name, ".csv")))
  cells <- read("cells")
  images <- lapply(c(pH = "pH", K = "K", Al = "Al"), function(name) as.im(cells[c("x", "y", name)]))
  plot <- owin(poly = read("outline"))
  trees <- read("trees")
  took <- system.time(for (species in args[-(1:2)]) {
    own <- trees[trees$sp == species, ]
    points <- suppressWarnings(ppp(own$x, own$y, window = plot))
    fit <- suppressWarnings(quasi(points ~ pH + K + Al, images, dim(images$pH), FALSE))
  })
  seconds <- rep(took[["elapsed"]], 2)
}
cat(seconds, coef(fit), sqrt(diag(fit$vcov)), "\n")
