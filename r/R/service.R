# Sends events to a running service, and reads its estimates.

rem_send <- function(events, stream, url, formula = NULL, ..., wait = TRUE,
                     token = Sys.getenv("REMSTREAM_WRITE_TOKEN")) {
  options <- gather_options(formula, events, stream = stream, url = url, json = wait, ...)
  secret <- if (nzchar(token)) c(REMSTREAM_WRITE_TOKEN = token) # other users can see arguments
  if (!wait) {
    return(invisible(remstream("send", events, options, function(path) NULL, secret)))
  }
  new_fit(remstream("send", events, options, env = secret))
}

rem_estimates <- function(stream, url, level = 0.95, token = Sys.getenv("REMSTREAM_READ_TOKEN")) {
  fit <- new_fit(fetch(url, stream, paste0("estimates?level=", as_text(level)), token))
  for (text in warnings_of(fit)) warning(text, call. = FALSE)
  fit
}

rem_history <- function(stream, url, level = 0.95, token = Sys.getenv("REMSTREAM_READ_TOKEN")) {
  route <- paste0("history?format=csv&level=", as_text(level))
  with_dates(fetch(url, stream, route, token, read_csv), "UTC")
}

fetch <- function(url, stream, route, token, read = read_json) {
  address <- paste(sub("/$", "", url), "v1/streams", curl::curl_escape(stream), route, sep = "/")
  handle <- curl::new_handle()
  if (nzchar(token)) {
    curl::handle_setheaders(handle, Authorization = paste("Bearer", token))
  }
  path <- tempfile("answer")
  on.exit(unlink(path))
  answer <- tryCatch(curl::curl_fetch_disk(address, path, handle), error = function(error) {
    fail("Cannot reach ", url, ": ", conditionMessage(error), ". Is `remstream serve` running?")
  })
  if (answer$status_code != 200) {
    is_explained <- grepl("problem+json", answer$type, fixed = TRUE)
    detail <- if (is_explained) read_json(path)$detail
    fail("The service answered ", answer$status_code, ". ", detail)
  }
  read(path)
}
