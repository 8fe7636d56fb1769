# The functions that work on a table of events. Their help pages are in man/.

rem <- function(formula = NULL, events, ...) {
  options <- gather_options(formula, events, ...)
  fit <- new_fit(remstream("fit", events, c(options, json = TRUE)))
  fit[c("call", "formula", "events", "options")] <- list(match.call(), formula, events, options)
  fit
}

rem_multilevel <- function(formula = NULL, events, by = "network", ...) {
  options <- gather_options(formula, events, by = by, ...)
  renamed <- c(draws = "iterations", d = "prior_scale") # from Python's names to the command's
  differs <- names(options) %in% names(renamed)
  names(options)[differs] <- renamed[names(options)[differs]]
  fit <- new_fit(remstream("multilevel", events, c(options, json = TRUE)))
  fit[c("call", "formula")] <- list(match.call(), formula)
  fit
}

rem_statistics <- function(formula = NULL, events, ...) {
  options <- gather_options(formula, events, ...)
  with_dates(remstream("statistics", events, options, read_csv), options[["timezone"]])
}

rem_simulate <- function(formula = NULL, coefficients = NULL, n_events, ...) {
  options <- gather_options(formula, NULL, coefficients = coefficients, n_events = n_events, ...)
  options$seed <- options[["seed"]] %||% sample.int(.Machine$integer.max, 1) # follows set.seed()
  with_dates(remstream("simulate", NULL, options, read_csv), options[["timezone"]])
}

# The command's document holds one model's estimates, or those of each side under its name.
new_fit <- function(document) {
  sides <- Filter(function(x) is.list(x) && "coefficients" %in% names(x), document)
  if ("coefficients" %in% names(document)) {
    sides <- list(tie = document)
  }
  for (side in sides) {
    if (!length(side$coefficients)) fail("There are no estimates yet. ", side$reason)
  }
  structure(list(sides = sides), class = "remstream_fit")
}
