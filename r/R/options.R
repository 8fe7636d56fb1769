# Turns R's values into the command's flags and files. No option is known here by name unless its
# flag differs from it, so those that the command gains need no change.

# All that a call says, with formulas as text and the tables that they name moved out of them.
gather_options <- function(formula, events, ...) {
  options <- Filter(Negate(is.null), list(formula = formula, ...))
  if (!all(nzchar(names(options)))) {
    fail("Name every option, as in `actors = info`.")
  }
  if (is.atomic(options[["actors"]]) && length(options[["actors"]]) > 1) {
    options$actors <- data.frame(name = options[["actors"]])
  }
  options$timezone <- options[["timezone"]] %||% timezone_of(events)
  with_formulas_as_text(with_prior_spread(options))
}

# The zone in which R shows the events' times is the one that hour() and weekend() should follow.
timezone_of <- function(events) {
  dated <- if (is.data.frame(events)) Filter(function(x) inherits(x, "POSIXt"), events)
  if (!length(dated)) {
    return(NULL)
  }
  zone <- c(attr(dated[[1]], "tzone"), "")[1]
  if (!nzchar(zone)) zone <- suppressWarnings(Sys.timezone())
  if (!zone %in% c(NA, "UTC", "Etc/UTC", "GMT")) zone
}

as_flags <- function(options, folder) {
  if (!is.null(options[["directed"]])) {
    options$undirected <- !options[["directed"]]
    options$directed <- NULL
  }
  flags <- Map(function(name, value) {
    flag <- paste0("--", chartr("_", "-", name))
    if (isTRUE(value)) {
      flag
    } else if (is.data.frame(value) || is.matrix(value)) {
      paste0(flag, "=", write_table(value, folder, name))
    } else if (!isFALSE(value)) {
      paste0(flag, "=", as_list_text(value, name))
    }
  }, names(options), options)
  unlist(flags, use.names = FALSE)
}

# `prior = list(mean = 0, sd = 1)` stands for prior_mean and prior_sd.
with_prior_spread <- function(options) {
  prior <- as.list(options[["prior"]])
  options$prior <- NULL
  c(options, stats::setNames(prior, sprintf("prior_%s", names(prior))))
}

as_list_text <- function(value, name) {
  text <- as_text(if (is.list(value)) unlist(value) else value)
  if (!length(text) || anyNA(text)) {
    fail("`", name, "` is empty or NA; give it a value, or leave it out.")
  }
  # Names say which coefficient a number is for. Those that quantile() adds mean nothing.
  is_named <- !is.null(names(value)) && grepl("coefficients|prior|effects", name)
  paste0(if (is_named) paste0(utf8(names(value)), "="), text, collapse = ",")
}

as_text <- function(values) {
  if (inherits(values, "POSIXt")) {
    # format() cuts off where it should round.
    format(as.POSIXct(values) + 5e-7, "%Y-%m-%dT%H:%M:%OS6Z", tz = "UTC")
  } else if (inherits(values, "difftime")) {
    paste0(as_text(as.numeric(values, units = "secs")), "s")
  } else if (is.double(values) && !is.object(values)) {
    text <- sprintf("%.15g", values)
    text[is.na(values)] <- NA
    ifelse(as.numeric(text) == values, text, sprintf("%.17g", values))
  } else {
    utf8(as.character(values))
  }
}

utf8 <- function(text) {
  if (!l10n_info()[["Latin-1"]]) { # in the C locale, R knows nothing of what it read from a file
    Encoding(text)[Encoding(text) == "unknown" & validUTF8(text)] <- "UTF-8"
  }
  enc2utf8(text)
}

events_file <- function(events, folder) {
  if (is.character(events) && length(events) == 1) {
    return(normalizePath(events, mustWork = FALSE))
  }
  if (!is.data.frame(events) && !is.matrix(events)) {
    fail("`events` is a ", class(events)[1], "; expected a data frame, a matrix or a file's name.")
  }
  if (is.null(colnames(events))) { # as relevent has them
    colnames(events) <- c("time", "sender", "receiver", "weight")[seq_len(ncol(events))]
  }
  write_table(events, folder, "events")
}

# JSON keeps numbers, text and missing values apart, so that nothing has to be guessed.
write_table <- function(table, folder, name) {
  table <- as.data.frame(table)
  headings <- vapply(utf8(names(table)), jsonlite::toJSON, "", auto_unbox = TRUE)
  columns <- paste0(headings, ":", vapply(table, json_column, ""), collapse = ",")
  path <- file.path(folder, paste0(name, ".json"))
  writeLines(paste0("{", columns, "}"), path, useBytes = TRUE)
  path
}

json_column <- function(values) {
  if (inherits(values, "difftime")) {
    values <- as.numeric(values, units = "secs")
  }
  if (is.list(values) && !inherits(values, "POSIXlt")) { # several receivers
    return(jsonlite::toJSON(lapply(unname(values), as_text), na = "null"))
  }
  text <- as_text(unname(values))
  if (!is.numeric(values)) {
    return(jsonlite::toJSON(as.character(text), na = "null"))
  }
  text <- ifelse(is.infinite(values), dQuote(text, FALSE), text)
  paste0("[", paste(ifelse(is.na(values), "null", text), collapse = ","), "]")
}
