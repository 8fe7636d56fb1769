\name{remstream_fit}
\alias{remstream_fit}
\alias{coef.remstream_fit}
\alias{vcov.remstream_fit}
\alias{confint.remstream_fit}
\alias{logLik.remstream_fit}
\alias{nobs.remstream_fit}
\alias{summary.remstream_fit}
\alias{print.remstream_fit}
\alias{print.summary.remstream_fit}
\alias{plot.remstream_fit}
\alias{tidy.remstream_fit}
\alias{glance.remstream_fit}
\alias{tidy}
\alias{glance}
\title{Read a fit}
\description{
  The usual methods, for a result of \code{\link{rem}}, \code{\link{rem_multilevel}} or a service.
  \code{AIC}, \code{BIC} and \code{update} work too. \code{fit$sides} has all that the command
  reported.
}
\usage{
\method{coef}{remstream_fit}(object, side = NULL, ...)
\method{vcov}{remstream_fit}(object, side = NULL, ...)
\method{confint}{remstream_fit}(object, parm, level = 0.95, side = NULL, ...)
\method{logLik}{remstream_fit}(object, side = NULL, ...)
\method{nobs}{remstream_fit}(object, side = NULL, ...)
\method{summary}{remstream_fit}(object, ...)
\method{print}{remstream_fit}(x, digits = 4, ...)
\method{plot}{remstream_fit}(x, level = 0.95, side = NULL, xlab = "Change in the log rate", ...)
\method{tidy}{remstream_fit}(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE,
     side = NULL, networks = FALSE, ...)
\method{glance}{remstream_fit}(x, side = NULL, ...)
}
\arguments{
  \item{object, x}{A fit.}
  \item{side}{One side of a model with two: \code{"sender"} or \code{"receiver"}, \code{"start"} or
    \code{"end"}. Without it, coefficients are named like \code{sender.baseline}, the sides are
    taken as independent, and \code{nobs} is that of the first.}
  \item{parm}{The coefficients, by name or position; by default all.}
  \item{level, conf.level}{The level of the intervals.}
  \item{digits}{How many significant digits to print.}
  \item{xlab}{The title of the horizontal axis.}
  \item{conf.int}{Whether to add intervals.}
  \item{exponentiate}{Whether to give rate ratios.}
  \item{networks}{For a multilevel fit: whether to give each network's estimates, shrunken and its
    own, in place of the means.}
  \item{\dots}{For \code{plot}, graphical parameters.}
}
\value{
  What the same method gives for a \code{glm}. \code{nobs} counts the modelled events. With
  \code{se = "blocks"}, intervals and tests use Student's t. \code{tidy} adds a \code{label}, such
  as "inertia, last 5 min". \code{plot} draws the estimates and their intervals, but for the
  baseline.
}
\examples{
events <- rem_simulate(~ psABBA(), c(-3, 2), 300, actors = letters[1:5], seed = 1)
fit <- rem(~ psABBA() + inertia(memory = "window", memory_value = 10), events)
confint(fit)
tidy(fit, exponentiate = TRUE)
glance(fit)
plot(fit)
}
