\name{stan_draws}
\alias{stan_draws}
\title{Draw from the posterior of a Stan program}
\description{
Makes a variational fit, and stops there if that is good. Otherwise it runs exact Markov chains
from the fit. It needs no C++ compiler, and finds Python as \code{\link{brm}} does.
}
\usage{
stan_draws(file, data = list(), seed = NULL, draws = NULL, init = NULL,
           variables = NULL, exact = FALSE, effective_size = NULL, timeout = NULL,
           cores = getOption("mc.cores"), progress = NULL, focus = NULL)
}
\arguments{
\item{file}{The path of a Stan program.}
\item{data}{A named list of numbers, vectors, matrices and arrays. A factor stands for its codes.}
\item{draws}{How many to return: 4,000 by default.}
\item{variables}{The names of the variables to keep. All, by default.}
\item{progress}{Whether to show progress. By default, only in a console or terminal.}
\item{focus}{The variables that alone are judged, and that chains wait for. By default, all that
  are not random.}
\item{seed, init, exact, effective_size, timeout, cores}{As for \code{\link{brm}}.}
}
\value{
A \code{\link[posterior]{draws_array}}. Its attribute \code{"stanvi"} has the \code{verdict}, its
\code{message}, and the \code{method} that made the draws. A verdict that isn't \code{"good"} is a
warning.

If the method is \code{"variational"}, there is one chain of independent draws, about which R-hat
and effective sizes say nothing.
}
\examples{
\dontrun{
writeLines("parameters { real x; } model { x ~ normal(0, 1); }", file <- tempfile(fileext = ".stan"))
posterior::summarise_draws(stan_draws(file, seed = 1), "mean", "sd")
}
}
