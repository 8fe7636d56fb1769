\name{rem_send}
\alias{rem_send}
\alias{rem_estimates}
\alias{rem_history}
\title{Use a running service}
\description{
  Sends events to a stream of \command{remstream serve}, and reads its estimates as they are now, or
  as they were after each batch. Events that the stream already has are not sent again.
}
\usage{
rem_send(events, stream, url, formula = NULL, ..., wait = TRUE,
         token = Sys.getenv("REMSTREAM_WRITE_TOKEN"))

rem_estimates(stream, url, level = 0.95, token = Sys.getenv("REMSTREAM_READ_TOKEN"))

rem_history(stream, url, level = 0.95, token = Sys.getenv("REMSTREAM_READ_TOKEN"))
}
\arguments{
  \item{events}{As for \code{\link{rem}}.}
  \item{stream}{The stream's name.}
  \item{url}{The service, such as \code{"http://localhost:8000"}.}
  \item{formula, \dots}{The model and its options, as for \code{\link{rem}}. With them, the stream is
    created if need be.}
  \item{wait}{Whether to wait until the events are fitted.}
  \item{token}{The service's token, if it has one.}
  \item{level}{The level of the intervals.}
}
\value{
  A \code{\link{remstream_fit}}; nothing for \code{wait = FALSE}. \code{rem_history} gives a data
  frame with a row for each batch and coefficient.
}
\examples{
\dontrun{
events <- rem_simulate(~ psABBA(), c(-3, 2), 300, actors = letters[1:5], seed = 1)
url <- "http://localhost:8000"
rem_send(events, "mail", url, ~ psABBA(), actors = letters[1:5], pooling = "exact")
summary(rem_estimates("mail", url))
}
}
