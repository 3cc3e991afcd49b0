\name{brm}
\alias{brm}
\alias{update.stanvi_brmsfit}
\title{Fit a brms model with stanvi}
\description{
Takes the arguments of \code{\link[brms:brm]{brms::brm}} and returns a \code{brmsfit}, with no
C++ compiler. It makes a variational fit, and stops there if that is good. Otherwise it runs exact
Markov chains from the fit.
}
\usage{
brm(formula, data, family = gaussian(), prior = NULL, ..., fit = NA, init = NULL,
    chains = 4, iter = getOption("brms.iter", 2000), warmup = floor(iter / 2),
    thin = 1, cores = getOption("mc.cores"), algorithm = "sampling", seed = NA,
    exact = FALSE, effective_size = NULL, timeout = NULL, silent = 1, refresh = NULL,
    file = NULL, file_compress = TRUE,
    file_refit = getOption("brms.file_refit", "never"), empty = FALSE, rename = TRUE)

\method{update}{stanvi_brmsfit}(object, formula. = NULL, newdata = NULL, recompile = NULL, ...)
}
\arguments{
\item{formula, data, family, prior, fit, file, file_compress, file_refit, empty, rename}{As in brms.}
\item{...}{Those of brms's arguments that describe the model, such as \code{data2},
  \code{sample_prior}, \code{stanvars} and \code{save_pars}. Those that configure Stan's compiler
  or sampler, such as \code{control} and \code{backend}, are refused by name. \code{update} also
  takes the other arguments of \code{brm}.}
\item{init}{As in brms. Of a list with values for each chain, the fit starts from those where the
  density is highest.}
\item{chains, iter, warmup, thin}{These set the number of draws,
  \code{chains * (iter - warmup) / thin}. stanvi chooses its own chains and warm-up.}
\item{cores}{How many threads share the evaluations of the model. By default, one for each core
  where that pays. The draws don't depend on it.}
\item{algorithm}{\code{"sampling"}, as described above. \code{"meanfield"} and \code{"fullrank"}
  are variational fits alone, with no correlations and with all of them.}
\item{seed}{The same seed gives the same draws. Without one, \code{set.seed} fixes them.}
\item{exact}{Whether to run chains even where the variational fit is good.}
\item{effective_size}{The chains run until all that is judged has so many effective draws: 600 by default.}
\item{timeout}{In seconds. What is returned then is the best that there is.}
\item{silent, refresh}{Progress shows in a console or terminal. \code{silent = 2} or
  \code{refresh = 0} hides it, and a positive \code{refresh} shows it anywhere.}
\item{object, formula., newdata}{As in \code{\link[brms]{update.brmsfit}}.}
\item{recompile}{It has no effect, since nothing is compiled.}
}
\value{
A \code{brmsfit}. \code{fit$stanvi$verdict} is \code{"good"}, \code{"approximate"} or
\code{"unreliable"}, and \code{fit$stanvi$message} says why. The verdict is printed with the fit,
and one that isn't good is a warning. \code{fit$stanvi$method} says where the draws came from.

A variational fit's draws are independent, so R-hat and effective sizes say nothing about them, and
its summary shows these as \code{NA}.

\code{update}, \code{kfold} and \code{reloo} refit with stanvi. Moment matching, bridge sampling
and \code{expose_functions} compile the model with rstan, and so need a compiler.
}
\section{Python}{
The work is done by the Python package stanvi. It is looked for in the Python that the option
\code{stanvi.python} or the environment variable \env{STANVI_PYTHON} names. Without those,
\env{RETICULATE_PYTHON}, \command{python3} and \command{python} are tried, and on Windows
\command{py}. Nothing is downloaded.
}
\seealso{\code{\link{stan_draws}}}
\examples{
\dontrun{
library(brms)
fit <- stanvi::brm(count ~ zAge + Trt + (1 | patient), data = epilepsy, family = poisson())
summary(fit)
}
}
