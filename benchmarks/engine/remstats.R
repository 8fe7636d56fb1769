# Rscript remstats.R EVENTS FORMULA CORES [ACTORS]: fits with remstats and remstimate, and prints JSON.
suppressMessages({
  library(remify)
  library(remstats)
  library(remstimate)
})
given <- commandArgs(trailingOnly = TRUE)
events <- read.csv(given[1], colClasses = c("numeric", "character", "character"))
names(events) <- c("time", "actor1", "actor2")
actors <- NULL
if (length(given) > 3) {
  actors <- read.csv(given[4], colClasses = "character")
  for (column in setdiff(names(actors), "name")) {
    actors[[column]] <- as.numeric(factor(actors[[column]]))
  }
  actors$time <- 0
}
seconds <- system.time({
  history <- remify(events, model = "tie", actors = actors$name)
  statistics <- remstats(history, tie_effects = as.formula(given[2]), attr_actors = actors)
  fit <- remstimate(history, statistics, ncores = as.integer(given[3]))
})[["elapsed"]]
cat(sprintf('{"seconds": %f, "estimate": [%s]}', seconds, paste(coef(fit), collapse = ", ")))
