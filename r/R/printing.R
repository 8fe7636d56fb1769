# Prints and draws a fit.

print.remstream_fit <- function(x, digits = 4, ...) {
  for (side in names(x$sides)) {
    writeLines(heading(x, side))
    print(coef(x, side), digits = digits)
  }
  if (length(warnings_of(x))) writeLines("There are warnings; summary() shows them.")
  invisible(x)
}

summary.remstream_fit <- function(object, ...) {
  rows <- rows_of(object)
  test <- if (all(is.finite(rows$df))) "t" else "z"
  table <- as.matrix(rows[c("estimate", "se", "z", "p")])
  headings <- c("Estimate", "Std. Error", paste(test, "value"), sprintf("Pr(>|%s|)", test))
  dimnames(table) <- list(rows$name, headings)
  structure(list(fit = object, coefficients = table), class = "summary.remstream_fit")
}

print.summary.remstream_fit <- function(x, digits = 3, ...) {
  rows <- rows_of(x$fit)
  for (side in names(x$fit$sides)) {
    table <- x$coefficients[rows$side == side, , drop = FALSE]
    rownames(table) <- rows$label[rows$side == side]
    writeLines(c(heading(x$fit, side), ""))
    stats::printCoefmat(table, digits = digits, signif.legend = FALSE, ...)
    writeLines(c("", notes(x$fit$sides[[side]]), if (length(x$fit$sides) > 1) ""))
  }
  writeLines(strwrap(sprintf("Warning: %s", warnings_of(x$fit)), exdent = 2))
  invisible(x)
}

# How the estimates were made, and from how much.
heading <- function(fit, name) {
  side <- fit$sides[[name]]
  made <- if (!is.null(side$n_networks)) {
    sprintf("Multilevel fit (%s) of %d networks with", side$method, side$n_networks)
  } else if (identical(side$kind, "pooled")) {
    sprintf("Stream (%s pooling) of %d batches with", side$pooling, side$n_batches)
  } else {
    if (is.null(side[["sample"]])) "Exact fit of" else "Sampled fit of"
  }
  paste0(
    if (name != "tie") paste0(name, ": "), made, " ", count(side$n_events), " events",
    if (nobs(fit, name) != side$n_events) paste0(" (", count(nobs(fit, name)), " modelled)")
  )
}

# sprintf() gives nothing for a field that the result lacks.
notes <- function(side) {
  spreads <- vapply(side[["random_effects"]], `[[`, 0, "sd")
  c(
    sprintf("%s actors, %s risk set", count(side$data$n_actors), side$data$riskset),
    sprintf("Standard errors: %s", side$se_type),
    if (!is.null(side$prior)) "With a prior: these are posterior modes",
    sprintf("Sampled, with %d controls for each event", side[["sample"]]),
    sprintf("Earlier events fade: %s = %s", names(side$discounting), side$discounting),
    sprintf("About %.2f standard errors from the exact fit", side$distance),
    sprintf("SD of %s effects: %.3f", names(spreads), spreads),
    sprintf("SD between networks of %s: %.3f", side$between$name, side$between$sd),
    sprintf("Log-likelihood %.2f, AIC %.2f, BIC %.2f", side$loglik, side$aic, side$bic)
  )
}

count <- function(number) {
  prettyNum(number, big.mark = ",")
}

plot.remstream_fit <- function(x, level = 0.95, side = NULL, xlab = "Change in the log rate", ...) {
  table <- tidy(x, conf.int = TRUE, conf.level = level, side = side)
  is_effect <- table$label != "baseline" # which would dwarf the others
  shown <- table[rev(which(is_effect | !any(is_effect))), ]
  labels <- if (is.null(shown$side)) shown$label else paste0(shown$side, ": ", shown$label)
  at <- seq_along(labels)
  margins <- graphics::par("mai")
  margins[2] <- max(graphics::strwidth(labels, "inches")) + 0.4
  before <- graphics::par(mai = margins)
  on.exit(graphics::par(before))
  frame <- list(xlim = range(0, shown$conf.low, shown$conf.high), ylim = c(0.5, max(at) + 0.5))
  frame <- utils::modifyList(c(frame, yaxt = "n", ylab = "", xlab = xlab, pch = 19), list(...))
  do.call(graphics::plot, c(list(shown$estimate, at), frame))
  graphics::abline(v = 0, lty = "dotted")
  graphics::segments(shown$conf.low, at, shown$conf.high, at)
  graphics::axis(2, at, labels, las = 1)
  invisible(table)
}
