# Runs the remstream command, and turns what it says into R's messages, warnings and errors.

known_options <- new.env()

fail <- function(...) {
  stop(errorCondition(paste0(...), class = "remstream_error"))
}

`%||%` <- function(given, otherwise) if (is.null(given)) otherwise else given

find_command <- function() {
  # RStudio does not always have the PATH of a terminal, so pipx's and uv's folder is tried too.
  places <- getOption("remstream.command", c("remstream", "~/.local/bin/remstream"))
  found <- Filter(nzchar, Sys.which(path.expand(places)))
  if (!length(found)) {
    fail(
      "The remstream command was not found (tried ", toString(places), "). Install it with ",
      "`pipx install .` in a clone of remstream, which needs Python 3.11 or later. If it is ",
      "installed, say where: options(remstream.command = \"/path/to/remstream\")."
    )
  }
  found[[1]]
}

# The options that a command takes, by their names in R. Its help is the only list of them.
options_of <- function(command) {
  key <- paste(find_command(), command)
  if (is.null(known_options[[key]])) {
    lines <- run(c(command, "--help"), readLines)
    flags <- regmatches(lines, regexpr("^  (-\\w, )?--[a-z-]+", lines))
    known_options[[key]] <- c("directed", chartr("-", "_", sub(".*--", "", flags)))
  }
  known_options[[key]]
}

# `read` is given the file that holds the command's output.
remstream <- function(command, events, options, read = read_json, env = NULL) {
  unknown <- setdiff(names(options), options_of(command))
  if (length(unknown)) {
    near <- agrep(unknown[1], options_of(command), value = TRUE)
    fail(
      "There is no option `", unknown[1], "` here.",
      if (length(near)) paste0(" Did you mean `", near[1], "`?")
    )
  }
  folder <- tempfile("remstream")
  dir.create(folder)
  on.exit(unlink(folder, recursive = TRUE))
  file <- if (!is.null(events)) events_file(events, folder)
  run(c(command, file, as_flags(options, folder)), read, env, folder)
}

run <- function(arguments, read, env = NULL, folder = tempdir()) {
  output <- tempfile("output", folder)
  on.exit(unlink(output))
  # Without a mark of their encoding, the bytes pass unchanged in any locale. There is no shell.
  arguments <- utf8(arguments)
  Encoding(arguments) <- "unknown"
  has_ended <- FALSE
  show_progress <- function(line, process) {
    has_ended <<- has_ended || grepl("^(Warning|Error|Usage|Traceback)", line)
    if (!has_ended) message(line)
  }
  done <- processx::run(
    find_command(), arguments,
    stdout = output, stderr_line_callback = show_progress, error_on_status = FALSE,
    env = replace(python_environment(), names(env), env), encoding = "UTF-8"
  )
  said <- gsub(paste0(folder, "/"), "", done$stderr, fixed = TRUE)
  said <- trimws(strsplit(said, "\n(?=Warning: |Error: )", perl = TRUE)[[1]])
  for (text in said[startsWith(said, "Warning: ")]) {
    warning(in_r_terms(text), call. = FALSE)
  }
  if (done$status != 0) {
    errors <- said[startsWith(said, "Error: ")]
    if (length(errors)) fail(in_r_terms(errors[1]))
    fail("The remstream command ended with status ", done$status, ".\n", done$stderr)
  }
  read(output)
}

# R puts the system's libraries first, where Python would find another build's libpython. They are
# searched anyway.
python_environment <- function() {
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  folders <- folders[!grepl("^/usr/lib(64)?(/[^/]*-linux-[^/]*)?/?$", folders)]
  variables <- c(Sys.getenv())
  variables[c("LD_LIBRARY_PATH", "PYTHONUTF8")] <- c(paste(folders, collapse = ":"), "1")
  variables
}

# Messages name options as "se='blocks' (--se blocks)" or as "--batch-size".
in_r_terms <- function(text) {
  text <- gsub(" \\(--[a-z][^()]*\\)", "", sub("^(Warning|Error): ", "", text))
  flags <- gregexpr("(?<=^|[ '])--[a-z][a-z-]+", text, perl = TRUE)
  regmatches(text, flags) <- lapply(regmatches(text, flags), function(flag) {
    chartr("-", "_", substring(flag, 3))
  })
  gsub("=False", "=FALSE", gsub("=True", "=TRUE", text, fixed = TRUE), fixed = TRUE)
}

read_json <- function(path) {
  jsonlite::read_json(path, simplifyVector = TRUE)
}

# Actors' names and types stay text, whatever they look like.
read_csv <- function(path) {
  table <- utils::read.csv(
    path,
    colClasses = "character", na.strings = character(), check.names = FALSE, encoding = "UTF-8"
  )
  is_text <- names(table) %in% c("side", "sender", "receiver", "type", "name")
  # The command puts a quote before text that a spreadsheet would run.
  table[is_text] <- lapply(table[is_text], sub, pattern = "^'(\\s*[=+@-])", replacement = "\\1")
  table[!is_text] <- lapply(table[!is_text], utils::type.convert, as.is = TRUE)
  table
}

# The command gives date-times as text, in UTC.
with_dates <- function(table, timezone) {
  for (name in intersect(c("time", "start", "end"), names(table))) {
    if (is.character(table[[name]])) {
      times <- as.POSIXct(chartr("T", " ", table[[name]]), "UTC", format = "%Y-%m-%d %H:%M:%OS")
      table[[name]] <- .POSIXct(times, timezone %||% "UTC")
    }
  }
  table
}
