\name{rem}
\alias{rem}
\alias{remstream}
\alias{rem_multilevel}
\title{Fit a relational event model}
\description{
  \code{rem} fits one sequence of events. \code{rem_multilevel} fits many networks, and lets the
  coefficients vary between them.
}
\usage{
rem(formula = NULL, events, ...)

rem_multilevel(formula = NULL, events, by = "network", ...)
}
\arguments{
  \item{formula}{Terms as in remstats, such as \code{~ inertia(scaling = "std") + send("age")}.
    For an actor-oriented model give \code{sender_formula}, \code{receiver_formula} or both.}
  \item{events}{A data frame with the columns \code{time}, \code{sender} and \code{receiver}, a
    matrix with these in this order, or the name of a file. Times are numbers, dates or date-times.}
  \item{by}{The column that tells the networks apart.}
  \item{\dots}{Options under their Python names. The usual ones are below.}
}
\section{Options}{
  \describe{
    \item{\code{actors}}{Names, or a data frame with \code{name} and attributes.}
    \item{\code{dyads}, \code{banned}, \code{ties}}{Data frames with \code{sender} and
      \code{receiver}: the only dyads at risk, those that are not, and attributes for \code{tie()}.}
    \item{\code{directed}, \code{ordinal}, \code{two_mode}}{\code{TRUE} or \code{FALSE}.}
    \item{\code{riskset}}{\code{"full"}, \code{"active"} or \code{"growing"}.}
    \item{\code{memory}, \code{memory_value}}{Such as \code{"decay"} and \code{"7d"}.}
    \item{\code{origin}, \code{burn_in}, \code{end}}{When observation began, up to when events only
      make the history, and when observation ended.}
    \item{\code{se}}{\code{"model"}, \code{"robust"} or \code{"blocks"}. On real data the first
      are often several times too small.}
    \item{\code{prior}}{Such as \code{list(mean = 0, sd = 2)}.}
    \item{\code{batch_size}, \code{pooling}}{To fit in batches, as a stream does.}
    \item{\code{sample}, \code{seed}}{To sample the risk set of a very large network.}
    \item{\code{method}, \code{random}}{For \code{rem_multilevel}: \code{"reml"}, \code{"ml"} or
      \code{"bayes"}, and the names of the coefficients that vary.}
  }
  So is every other flag of \command{remstream fit --help}, with \code{_} for \code{-}.
}
\section{Formulas}{
  Variables in a term's arguments are taken from the formula's environment, and so is a table, as in
  \code{send("age", attr_actors = info)}. A factor among the actors' attributes gives dummies, with
  its first level as the reference. \code{hour()} and \code{weekend()} follow the time zone of the
  events' times, unless \code{timezone} is given.
}
\section{The command}{
  All work is done by the \command{remstream} command, which is looked for on the \env{PATH} and in
  \file{~/.local/bin}. If it is elsewhere, set \code{options(remstream.command = "...")}. Its
  warnings become R's, its errors have the class \code{remstream_error}, and a long fit gives a
  message on its progress every ten seconds.
}
\value{
  A \code{\link{remstream_fit}}.
}
\examples{
info <- data.frame(name = letters[1:6], age = c(23, 31, 38, 44, 52, 60))
events <- rem_simulate(~ psABBA() + send("age"), c(-4, 2, 0.02), 500, actors = info, seed = 1)
summary(rem(~ psABBA() + send("age"), events, actors = info, se = "blocks"))

events$team <- rep(1:5, each = 100)
rem_multilevel(~ psABBA(), events, by = "team", random = "baseline")
}
