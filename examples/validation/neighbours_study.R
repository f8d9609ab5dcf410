# A mixed model as forest papers fit it. The arguments are a table of trees, and the family.
suppressMessages(library(glmmTMB))
given <- commandArgs(TRUE)
trees <- read.csv(given[1])
model <- y ~ log(dbh) + own + (1 | sp) + (1 | quadrat)
seconds <- system.time(fit <- glmmTMB(model, trees, family = given[2]))[["elapsed"]]
cat(summary(fit)$coefficients$cond["own", 1:2], seconds)
