# stanvi::brm against brms on CmdStan: Rscript benchmarks/brms/run.R SIDE [FOLDER [MODEL ...]]
#
# SIDE is `cmdstan` or `stanvi`. Each model's record is kept in FOLDER, and a run resumes from
# there. Delete FOLDER/stanvi after changing the code. Either side ends by printing the table.

suppressPackageStartupMessages(library(brms))
words <- commandArgs(trailingOnly = TRUE)
side <- match.arg(words[1], c("cmdstan", "stanvi"))
folder <- if (length(words) > 1) words[2] else "benchmark-results/brms"
source("benchmarks/brms/models.R")
chosen <- if (length(words) > 2) match.arg(words[-(1:2)], names(MODELS), TRUE) else names(MODELS)
Sys.setenv(OPENBLAS_NUM_THREADS = 1)
invisible(loadNamespace("rstan"))  # both sides need it, and neither should pay for it

LEVELS <- (1:1000 - 0.5) / 1000
CLOSE <- 0.15

# CPU seconds, with those of the compiler, CmdStan and Python.
timed <- function(fitter, arguments, ...) {
  settings <- list(seed = 1, cores = 1, silent = 2, save_pars = save_pars(all = TRUE), ...)
  seconds <- system.time(suppressWarnings({
    fit <- do.call(fitter, c(arguments, settings))
    summary(fit)
  }))
  list(fit = fit, seconds = sum(seconds[c("user.self", "sys.self", "user.child", "sys.child")]))
}

# The parameters block and all that brms derives from it, but for constants.
estimates <- function(fit) {
  draws <- as_draws_array(fit)
  varies <- apply(draws, 3, function(x) isTRUE(sd(x) > 1e-7 * abs(mean(x))))
  draws[, , varies & !posterior::variables(draws) %in% c("lp__", "lprior")]
}

quantiles <- function(draws) apply(draws, 3, quantile, LEVELS, names = FALSE)

# The default run is timed. The reference is a longer and more careful one.
on_cmdstan <- function(arguments) {
  usual <- timed(brm, arguments, backend = "cmdstanr", refresh = 0)
  long <- suppressWarnings(update(
    usual$fit, iter = 5000, warmup = 1000, seed = 2, control = list(adapt_delta = 0.95)
  ))
  draws <- estimates(long)
  list(
    seconds = usual$seconds, sampling = sum(rstan::get_elapsed_time(usual$fit$fit)),
    usual = quantiles(estimates(usual$fit)), quantiles = quantiles(draws), sd = apply(draws, 3, sd),
    r_hat = max(apply(draws, 3, posterior::rhat)), size = min(apply(draws, 3, posterior::ess_bulk)),
    divergent = mean(nuts_params(long, pars = "divergent__")$Value)
  )
}

on_stanvi <- function(arguments) {
  run <- timed(stanvi::brm, arguments)
  account <- run$fit$stanvi[c("method", "verdict")]
  c(run["seconds"], account, list(quantiles = quantiles(estimates(run$fit))))
}

record_file <- function(side, name) file.path(folder, side, paste0(name, ".rds"))

worst_error <- function(quantiles, reference) {
  if (!all(colnames(reference$quantiles) %in% colnames(quantiles))) {
    return(Inf)
  }
  gaps <- quantiles[, colnames(reference$quantiles)] - reference$quantiles
  max(colMeans(abs(gaps)) / reference$sd)
}

compared <- function(name) {
  theirs <- readRDS(record_file("cmdstan", name))
  ours <- readRDS(record_file("stanvi", name))
  data.frame(
    model = name, sound = theirs$r_hat < 1.03 && theirs$size > 200 && theirs$divergent < 0.005,
    method = ours$method, verdict = ours$verdict, error = worst_error(ours$quantiles, theirs),
    nuts_error = worst_error(theirs$usual, theirs), seconds = ours$seconds,
    brms_seconds = theirs$seconds, of_which_sampling = theirs$sampling
  )
}

dir.create(file.path(folder, side), recursive = TRUE, showWarnings = FALSE)
for (name in chosen[!file.exists(record_file(side, chosen))]) {
  message(name)
  record <- if (side == "cmdstan") on_cmdstan(MODELS[[name]]) else tryCatch(
    on_stanvi(MODELS[[name]]),
    error = function(e) list(seconds = NA, method = "failed", verdict = conditionMessage(e))
  )
  saveRDS(record, record_file(side, name))
}

both <- Filter(function(name) all(file.exists(record_file(c("cmdstan", "stanvi"), name))), chosen)
if (length(both)) {
  table <- do.call(rbind, lapply(both, compared))
  options(width = 200)
  print(table, digits = 2, row.names = FALSE)
  with(table, cat(sprintf(
    paste(
      "\nOf %d models, %d have a sound reference. Within %.2f of it: stanvi %d, brms's default %d.",
      "Median CPU seconds: stanvi %.1f, brms %.1f, of which sampling %.1f. Median ratio: %.1f.\n",
      sep = "\n"
    ),
    length(model), sum(sound), CLOSE, sum(error[sound] < CLOSE), sum(nuts_error[sound] < CLOSE),
    median(seconds, na.rm = TRUE), median(brms_seconds), median(of_which_sampling),
    median(brms_seconds / seconds, na.rm = TRUE)
  )))
}
