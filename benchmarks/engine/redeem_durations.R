# Rscript redeem_durations.R EVENTS: fits log1p inertia and reciprocity to starts, and inertia to
# ends, with redeem; prints JSON.
suppressMessages(library(redeem))
events <- read.csv(commandArgs(trailingOnly = TRUE)[1])
actors <- sort(unique(c(events$sender, events$receiver)))
dyads <- cbind(from = match(events$sender, actors), to = match(events$receiver, actors))
events <- rbind(cbind(time = events$time, dyads, type = 1), cbind(events$end, dyads, 0))
events <- events[!is.na(events[, "time"]), ]
seconds <- system.time({
  fit <- dem(
    events[order(events[, "time"]), ],
    n_nodes = length(actors),
    directed = TRUE,
    formula_0_1 = ~ Intercept + inertia(transformation = "log") +
      reciprocity(transformation = "log"),
    formula_1_0 = ~ Intercept + inertia(transformation = "log")
  )
})[["elapsed"]]
estimate <- c(fit$model_0_1$est_core, fit$model_1_0$est_core)
estimate <- paste(sprintf("%.12g", estimate), collapse = ", ")
cat(sprintf('{"seconds": %f, "estimate": [%s]}', seconds, estimate))
