# Puts a fit to use. Each method runs the command again, with the fit's events and options.

predict.remstream_fit <- function(object, top = 10, sender = NULL, at = NULL, ...) {
  asked <- gather_options(NULL, NULL, top = top, sender = sender, at = at, json = TRUE, ...)
  prediction <- again(object, "predict", asked)
  structure(prediction$events, total_rate = prediction$total_rate)
}

residuals.remstream_fit <- function(object, type = c("log_loss", "wait", "schoenfeld", "rank"),
                                    side = NULL, ...) {
  type <- match.arg(type)
  only_side(object, side)
  document <- again(object, "diagnose", gather_options(NULL, NULL, json = TRUE, ...))
  events <- (document[[names(sides_of(object, side))]] %||% document)$events
  values <- events[[if (type == "wait") "wait_residual" else type]]
  if (is.null(values)) fail("This model has no residuals of the type \"", type, "\".")
  if (is.data.frame(values)) as.matrix(values) else values
}

simulate.remstream_fit <- function(object, nsim = 1, seed = NULL,
                                   n_events = object$sides[[1]]$n_events, ...) {
  options <- options_for(object, "simulate")
  if (!is.null(object$options[["modelled_types"]])) {
    fail("Events of the types that are not modelled cannot be simulated.")
  }
  for (side in names(object$sides)) {
    name <- if (side %in% c("tie", "start")) "coefficients" else paste0(side, "_coefficients")
    options[[name]] <- unname(coef(object, side))
  }
  effects <- do.call(c, unname(lapply(object$sides, `[[`, "random_effects")))
  options$random_effects <- unlist(lapply(effects, `[[`, "sd"))
  options$origin <- options[["origin"]] %||% object$sides[[1]]$data$start
  given <- list(...)
  options[names(given)] <- given
  options$actors <- options[["actors"]] %||% actors_in(object)
  if (!is.null(seed)) set.seed(seed)
  options$seed <- NULL
  sequences <- lapply(seq_len(nsim), function(sim) {
    cbind(sim, do.call(rem_simulate, c(options, n_events = n_events)))
  })
  do.call(rbind, sequences)
}

actors_in <- function(fit) {
  columns <- c(fit$options[["sender_column"]] %||% NA, fit$options[["receiver_column"]] %||% NA)
  events <- as.data.frame(fit$events)
  usual <- if (all(c("sender", "receiver") %in% names(events))) c("sender", "receiver")
  columns <- ifelse(is.na(columns), usual %||% names(events)[2:3], columns)
  actors <- unique(unlist(lapply(events[intersect(columns, names(events))], as_text)))
  if (length(actors) != fit$sides[[1]]$data$n_actors) {
    fail("Say who can act, as in `simulate(fit, actors = info)`.")
  }
  data.frame(name = actors)
}

# Those of the fit's options that another command takes too.
options_for <- function(fit, command) {
  if (is.null(fit[["events"]])) {
    fail("This needs a result of rem(), which keeps its events.")
  }
  fit$options[intersect(names(fit$options), setdiff(options_of(command), "report"))]
}

again <- function(fit, command, asked) {
  options <- options_for(fit, command)
  options[names(asked)] <- asked
  withCallingHandlers(remstream(command, fit$events, options), warning = function(condition) {
    if (conditionMessage(condition) %in% warnings_of(fit)) invokeRestart("muffleWarning")
  })
}
