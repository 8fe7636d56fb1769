# What a fit says of itself, without running the command again.

# One side, or all of them. Only coefficients of several sides have their side in their names.
sides_of <- function(fit, side = NULL) {
  if (!all(side %in% names(fit$sides))) {
    fail("`side` is ", toString(side), "; expected ", toString(names(fit$sides)), ".")
  }
  fit$sides[side %||% names(fit$sides)]
}

warnings_of <- function(fit) {
  in_r_terms(as.character(unique(unlist(lapply(fit$sides, `[[`, "warnings")))))
}

# The command's table, with a row for each coefficient.
rows_of <- function(fit, side = NULL) {
  sides <- sides_of(fit, side)
  tables <- Map(function(name, each) {
    rows <- each$coefficients
    rows$label <- each$labels %||% rows$name
    rows$df <- each[["df"]] %||% Inf
    rows$side <- name
    if (length(sides) > 1) rows$name <- paste(name, rows$name, sep = ".")
    rows
  }, names(sides), sides)
  do.call(rbind, unname(tables))
}

coef.remstream_fit <- function(object, side = NULL, ...) {
  rows <- rows_of(object, side)
  stats::setNames(rows$estimate, rows$name)
}

vcov.remstream_fit <- function(object, side = NULL, ...) {
  rows <- rows_of(object, side)
  covariance <- matrix(0, nrow(rows), nrow(rows), dimnames = list(rows$name, rows$name))
  for (name in unique(rows$side)) {
    covariance[rows$side == name, rows$side == name] <- object$sides[[name]]$covariance
  }
  covariance
}

confint.remstream_fit <- function(object, parm, level = 0.95, side = NULL, ...) {
  rows <- rows_of(object, side)
  tails <- c(1 - level, 1 + level) / 2
  if (isTRUE(all.equal(level, object$sides[[1]]$level))) {
    limits <- cbind(rows$lower, rows$upper)
  } else if (identical(object$sides[[1]]$method, "bayes")) {
    fail("Credible intervals come from the draws. Fit with `level = ", level, "`.")
  } else {
    limits <- rows$estimate + outer(rows$se * stats::qt(tails[2], rows$df), c(-1, 1))
  }
  dimnames(limits) <- list(rows$name, paste(format(100 * tails, trim = TRUE, digits = 3), "%"))
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

nobs.remstream_fit <- function(object, side = NULL, ...) {
  first <- sides_of(object, side)[[1]]
  first$n_modelled %||% first$n_events
}

has_likelihood <- function(fit) {
  !is.null(fit$sides[[1]]$aic)
}

logLik.remstream_fit <- function(object, side = NULL, ...) {
  if (!has_likelihood(object)) {
    fail("Only one fit of all events has a log-likelihood; streams and multilevel fits have none.")
  }
  total <- function(field) sum(vapply(sides_of(object, side), `[[`, 0, field))
  # The AIC has counted variances and the effective coefficients of smooth terms.
  df <- round(total("aic") / 2 + total("loglik"), 6)
  structure(total("loglik"), df = df, nobs = nobs(object, side), class = "logLik")
}

# nolint start: object_name_linter. The names of these arguments are broom's.
tidy.remstream_fit <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE,
                               side = NULL, networks = FALSE, ...) {
  # nolint end
  if (networks) {
    return(networks_of(x, side))
  }
  rows <- rows_of(x, side)
  table <- data.frame(
    term = rows$name, estimate = rows$estimate, std.error = rows$se, statistic = rows$z,
    p.value = rows$p
  )
  if (conf.int) {
    table[c("conf.low", "conf.high")] <- confint(x, level = conf.level, side = side)
  }
  if (exponentiate) {
    logs <- intersect(c("estimate", "conf.low", "conf.high"), names(table))
    table[logs] <- exp(table[logs])
  }
  cbind(table, rows[c("label", if (length(unique(rows$side)) > 1) "side")])
}

networks_of <- function(fit, side) {
  networks <- only_side(fit, side)[["networks"]] %||% fail("This is no multilevel fit.")
  tables <- Map(function(name, own, shrunken) {
    data.frame(
      network = name, term = own$name, estimate = shrunken$estimate, std.error = shrunken$se,
      own.estimate = own$estimate, own.std.error = own$se
    )
  }, networks$name, networks$own$coefficients, networks$shrunken$coefficients)
  do.call(rbind, unname(tables))
}

only_side <- function(fit, side) {
  sides <- sides_of(fit, side)
  if (length(sides) > 1) {
    fail("Choose one side: ", paste0("`side = \"", names(sides), "\"`", collapse = " or "), ".")
  }
  sides[[1]]
}

glance.remstream_fit <- function(x, side = NULL, ...) {
  first <- sides_of(x, side)[[1]]
  facts <- list(
    nobs = nobs(x, side), n_events = first$n_events, n_networks = first$n_networks,
    n_actors = first$data$n_actors, riskset = first$data$riskset, se_type = first$se_type
  )
  if (has_likelihood(x)) {
    loglik <- logLik(x, side)
    facts[c("df", "logLik", "AIC", "BIC")] <-
      list(attr(loglik, "df"), c(loglik), stats::AIC(loglik), stats::BIC(loglik))
  }
  as.data.frame(Filter(Negate(is.null), facts))
}
