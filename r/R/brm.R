# brms writes the program and its data, stanvi draws, and brms names the draws.

brm <- function(formula, data, family = gaussian(), prior = NULL, ..., fit = NA, init = NULL,
                chains = 4, iter = getOption("brms.iter", 2000), warmup = floor(iter / 2),
                thin = 1, cores = getOption("mc.cores"), algorithm = "sampling", seed = NA,
                exact = FALSE, effective_size = NULL, timeout = NULL, silent = 1, refresh = NULL,
                file = NULL, file_compress = TRUE,
                file_refit = getOption("brms.file_refit", "never"), empty = FALSE, rename = TRUE) {
  of_the_model <- check_arguments(list(...))
  settings <- sapply(SETTINGS, get, envir = environment(), simplify = FALSE)
  options <- options_for(settings, seed, silent, refresh)
  file_refit <- match.arg(file_refit, c("never", "always", "on_change"))
  if (!is.null(file)) file <- sub("(\\.rds)?$", ".rds", file, ignore.case = TRUE)
  saved <- if (!is.null(file) && file_refit != "always") read_saved(file)
  if (!is.null(saved) && file_refit == "never") {
    return(saved)
  }
  if (brms::is.brmsfit(fit)) {
    model <- fit
  } else {
    model <- do.call(brms::brm, c(list(formula, data, family, prior), of_the_model, UNFITTED))
    attr(model$data, "data_name") <- short_name(substitute(data))
  }
  model$algorithm <- algorithm
  if (empty || chains == 0) {
    return(model)
  }
  if (!is.null(saved) && !brms::brmsfit_needs_refit(
    saved, brms::standata(model), brms::stancode(model), model$data, algorithm, silent > 1
  )) {
    return(saved)
  }
  result <- with_draws(model, settings, options)
  if (rename) result <- rename_pars(result)
  result$file <- file
  if (!is.null(file)) saveRDS(result, file, compress = file_compress)
  result
}

# What a refit takes over from a fit.
SETTINGS <- c(
  "init", "chains", "iter", "warmup", "thin", "cores", "algorithm", "exact", "effective_size",
  "timeout"
)

# The arguments with which brms writes the program and its data.
OF_THE_MODEL <- c(
  "family", "prior", "autocor", "data2", "cov_ranef", "sample_prior", "sparse", "knots",
  "drop_unused_levels", "stanvars", "stan_funs", "save_pars", "save_ranef", "save_mevars",
  "save_all_pars", "normalize", "save_model"
)

# These overrule brms's options, such as brms.backend. Nothing is compiled for an empty model.
UNFITTED <- list(empty = TRUE, backend = "rstan", threads = NULL, opencl = NULL)

VARIATIONAL <- list(
  meanfield = list(rank = 0, conditional = "false"),
  fullrank = list(rank = "full")
)

REFUSED <- c(
  control = "stanvi tunes its own chains",
  backend = "stanvi is the backend",
  threads = "use cores, which share the evaluations of the model",
  future = "use cores, which share the evaluations of the model",
  opencl = "stanvi runs on the CPU",
  stan_model_args = "nothing is compiled",
  inits = "its name is now init"
)

# An argument that asks for nothing, such as control = NULL, is passed over.
check_arguments <- function(given) {
  if (sum(nzchar(names(given))) < length(given)) refuse("Name every argument after prior.")
  for (name in setdiff(names(given), OF_THE_MODEL)) {
    reason <- if (name %in% names(REFUSED)) REFUSED[[name]] else "stanvi has no such setting"
    if (length(given[[name]]) && !(name == "future" && isFALSE(given[[name]]))) {
      refuse("stanvi cannot honour the argument '", name, "': ", reason, ".")
    }
  }
  given[intersect(names(given), OF_THE_MODEL)]
}

# For the command.
options_for <- function(settings, seed, silent, refresh) {
  for (name in c("chains", "iter", "warmup", "thin")) {
    value <- settings[[name]]
    if (!(is.numeric(value) && length(value) == 1 && isTRUE(value >= (name == "thin")))) {
      refuse(name, " must be one number, of at least ", as.integer(name == "thin"), ".")
    }
  }
  if (settings$iter <= settings$warmup) refuse("iter must be more than warmup.")
  options <- list(
    seed = seed, threads = settings$cores, timeout = settings$timeout,
    draws = settings$chains * ceiling((settings$iter - settings$warmup) / settings$thin),
    progress = if (silent > 1) FALSE else if (!is.null(refresh)) refresh > 0
  )
  of_chains <- settings[c("exact", "effective_size")]
  if (identical(settings$algorithm, "sampling")) {
    return(c(options, of_chains))
  }
  if (!isTRUE(settings$algorithm %in% names(VARIATIONAL))) {
    refuse(
      "stanvi cannot honour algorithm = ", deparse(settings$algorithm),
      ": it has \"sampling\", \"meanfield\" and \"fullrank\"."
    )
  }
  if (!isFALSE(of_chains$exact) || !is.null(of_chains$effective_size)) {
    refuse("exact and effective_size are for algorithm = \"sampling\".")
  }
  c(options, VARIATIONAL[[settings$algorithm]])
}

with_draws <- function(model, settings, options) {
  dir.create(folder <- tempfile("brms"))
  on.exit(unlink(folder, recursive = TRUE))
  program <- file.path(folder, "brms.stan")
  writeLines(enc2utf8(brms::stancode(model)), program, useBytes = TRUE)
  command <- if (settings$algorithm == "sampling") "sample" else "fit"
  exclude <- utils::getFromNamespace("exclude_pars", "brms")(model)  # what save_pars leaves out
  run <- run_program(command, program, brms::standata(model), settings$init, options, exclude)
  model$fit <- as_stanfit(run)
  model$criteria <- list()
  model$backend <- "rstan"
  model$algorithm <- settings$algorithm
  # With its namespace in it, a fit that is read from a file loads the methods that it needs.
  model$stanvi <- c(run$account, list(settings = settings, namespace = topenv()))
  class(model) <- c("stanvi_brmsfit", "brmsfit")
  model
}

read_saved <- function(file) {
  if (!file.exists(file)) {
    if (!dir.exists(dirname(file))) refuse("There is no folder ", dirname(file), " for file.")
    return(NULL)
  }
  saved <- readRDS(file)
  if (!brms::is.brmsfit(saved)) refuse(file, " does not hold a brmsfit.")
  saved$file <- file
  saved
}

short_name <- function(expression) substr(deparse(expression, nlines = 1), 1, 50)
