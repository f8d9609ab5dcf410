# spatstat's kernel estimate with the bandwidth of bw.ppl, from tables of points, sites and rings.
# density() is undefined in a hole, so its formula is carried on there: the sum of the kernels, over
# the share of a kernel that is in the window.
suppressMessages(library(spatstat))
tables <- lapply(commandArgs(trailingOnly = TRUE), read.csv)
points <- tables[[1]]
sites <- tables[[2]]
rings <- lapply(split(tables[[3]][c("x", "y")], tables[[3]]$ring), as.list)
window <- owin(poly = unname(rings), check = FALSE)
sigma <- as.numeric(suppressWarnings(bw.ppl(ppp(points$x, points$y, window, check = FALSE))))
kernel <- function(from, to) dnorm(outer(from, to, "-"), sd = sigma)
mask <- as.mask(window, dimyx = 320)
cover <- rowSums((kernel(sites$y, mask$yrow) %*% mask$m) * kernel(sites$x, mask$xcol))
x <- unique(sites$x)
sums <- rowSums(kernel(x, points$x)[match(sites$x, x), ] * kernel(sites$y, points$y))
cat(sums / pmax(cover, 1e-300), sep = "\n")
