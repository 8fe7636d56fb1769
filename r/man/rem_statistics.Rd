\name{rem_statistics}
\alias{rem_statistics}
\alias{rem_simulate}
\title{A model's statistics, and events drawn from it}
\description{
  \code{rem_statistics} gives the statistics of every dyad at risk, for a model of your own.
  \code{rem_simulate} draws events from a model with known coefficients.
}
\usage{
rem_statistics(formula = NULL, events, ...)

rem_simulate(formula = NULL, coefficients = NULL, n_events, ...)
}
\arguments{
  \item{formula, events}{As for \code{\link{rem}}.}
  \item{coefficients}{In the formula's order after the baseline, or by name. An actor-oriented model
    takes \code{sender_coefficients} and \code{receiver_coefficients}.}
  \item{n_events}{How many events to draw.}
  \item{\dots}{The model's options, as for \code{\link{rem}}. \code{rem_statistics} also takes
    \code{start} and \code{stop}, to skip that many events and to stop after that one, and
    \code{observed = TRUE} for only the dyads that occurred. \code{rem_simulate} needs
    \code{actors}, and follows \code{\link{set.seed}} unless it has a \code{seed}.}
}
\value{
  A data frame. In that of \code{rem_statistics}, rows with the same \code{step} share a risk set,
  \code{events} counts a dyad's events in it, and \code{wait} is its length.
}
\examples{
events <- rem_simulate(~ psABBA(), c(-3, 2), 300, actors = letters[1:5], seed = 1)
rows <- rem_statistics(~ psABBA(), events)
coef(glm(events ~ psABBA + offset(log(wait)), poisson, rows)) # as rem() gives them
}
