\name{predict.remstream_fit}
\alias{predict.remstream_fit}
\alias{residuals.remstream_fit}
\alias{simulate.remstream_fit}
\title{Predict, check and simulate with a fit}
\description{
  For a result of \code{\link{rem}}. \code{predict} and \code{residuals} fit the model again, and so
  take at least as long as the fit did.
}
\usage{
\method{predict}{remstream_fit}(object, top = 10, sender = NULL, at = NULL, ...)
\method{residuals}{remstream_fit}(object, type = c("log_loss", "wait", "schoenfeld", "rank"),
          side = NULL, ...)
\method{simulate}{remstream_fit}(object, nsim = 1, seed = NULL,
         n_events = object$sides[[1]]$n_events, ...)
}
\arguments{
  \item{object}{A fit.}
  \item{top}{How many of the likeliest next events to list.}
  \item{sender}{Lists only this actor's events.}
  \item{at}{A later time at which to read windows, recency and the calendar.}
  \item{type}{\code{"log_loss"} is minus the log of the event's probability, and half of its
    deviance. \code{"wait"} is standard exponential if the model is right. \code{"schoenfeld"} is the
    event's statistics less their expected values. \code{"rank"} is 1 for the likeliest dyad.}
  \item{side}{The side of a model with two.}
  \item{nsim, n_events}{How many sequences to draw, and how long.}
  \item{seed}{For \code{\link{set.seed}}.}
  \item{\dots}{More options of the command, such as \code{holdout} or \code{actors}.}
}
\value{
  \code{predict} gives a data frame with \code{sender}, \code{receiver}, \code{probability} and,
  unless the model is ordinal, \code{rate} and the attribute \code{total_rate}. \code{residuals}
  gives a value, or a row, for each modelled event in time order. \code{simulate} gives a data frame
  of events, whose column \code{sim} numbers the sequences. Each starts without a history, and draws
  its own random effects.
}
\examples{
events <- rem_simulate(~ psABBA(), c(-3, 2), 300, actors = letters[1:5], seed = 1)
fit <- rem(~ psABBA(), events)
predict(fit, top = 3)
}
