# Rscript mgcv.R ROWS: fits smooth since(inertia()) and since(reciprocity()) with bam; prints JSON.
suppressMessages(library(mgcv))
table <- read.csv(commandArgs(trailingOnly = TRUE)[1])
levels_of <- function(term) as.matrix(table[startsWith(names(table), paste0("since_", term))])
rows <- list(
  events = table$events, wait = table$wait,
  inertia = levels_of("inertia"), reciprocity = levels_of("reciprocity")
)
roughness <- list(crossprod(diff(diag(ncol(rows$inertia)), differences = 2)))
seconds <- system.time({
  fit <- bam(
    events ~ inertia + reciprocity + offset(log(wait)),
    family = poisson, data = rows, method = "fREML",
    paraPen = list(inertia = roughness, reciprocity = roughness)
  )
})[["elapsed"]]
estimate <- paste(sprintf("%.12g", coef(fit)), collapse = ", ")
cat(sprintf('{"seconds": %f, "rows": %d, "estimate": [%s]}', seconds, nrow(table), estimate))
