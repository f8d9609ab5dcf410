# Hmsc's slopes for a table of counts, whose first column is the covariate. Quadrats are random effects.
suppressMessages(library(Hmsc))
paths <- commandArgs(trailingOnly = TRUE)
counts <- read.csv(paths[1])
quadrats <- data.frame(quadrat = factor(seq_len(nrow(counts))))
level <- setPriors(HmscRandomLevel(units = levels(quadrats$quadrat)), nfMin = 2, nfMax = 4)
model <- Hmsc(Y = as.matrix(counts[-1]), XData = counts[1], XFormula = ~z, distr = "lognormal poisson",
              studyDesign = quadrats, ranLevels = list(quadrat = level))
set.seed(1)
took <- system.time(model <- sampleMcmc(model, samples = 250, thin = 4, transient = 1000, verbose = 0))
slopes <- sapply(poolMcmcChains(model$postList), function(draw) draw$Beta[2, ])
ends <- apply(slopes, 1, quantile, c(0.025, 0.975))
write.csv(data.frame(estimate = rowMeans(slopes), lower = ends[1, ], upper = ends[2, ],
                     seconds = took[["user.self"]], row.names = names(counts)[-1]), paths[2])
