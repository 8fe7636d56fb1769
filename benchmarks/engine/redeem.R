# Rscript redeem.R EVENTS: fits log1p inertia, reciprocity and two degrees with redeem; prints JSON.
suppressMessages(library(redeem))
events <- read.csv(commandArgs(trailingOnly = TRUE)[1])
actors <- sort(unique(c(events$sender, events$receiver)))
events <- cbind(
  time = events$time, from = match(events$sender, actors), to = match(events$receiver, actors)
)
seconds <- system.time({
  fit <- rem(
    events,
    n_nodes = length(actors),
    directed = TRUE,
    formula = ~ Intercept + inertia(transformation = "log") + reciprocity(transformation = "log") +
      general_count_out_sender(transformation = "log") +
      general_count_in_receiver(transformation = "log")
  )
})[["elapsed"]]
estimate <- paste(sprintf("%.12g", fit$model$est_core), collapse = ", ")
cat(sprintf('{"seconds": %f, "estimate": [%s]}', seconds, estimate))
