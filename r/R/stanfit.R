# The object in which brms keeps its draws. rstan's own reader can't leave variables out.

as_stanfit <- function(run) {
  columns <- c(setdiff(names(run$chains[[1]]), c("lp__", SAMPLER_COLUMNS)), "lp__")
  variables <- sub("\\[.*", "", columns)
  last <- columns[!duplicated(variables, fromLast = TRUE)]
  indices <- strsplit(gsub("^[^[]*\\[?|\\]", "", last), ",")
  dims <- stats::setNames(lapply(indices, as.integer), unique(variables))
  chains <- length(run$chains)
  size <- length(run$chains[[1]]$lp__)
  algorithm <- switch(run$account$method, variational = , resampled = "variational", "hmc")
  arguments <- lapply(seq_len(chains), function(chain) list(
    chain_id = chain, iter = size, warmup = 0, thin = 1, seed = run$account$seed,
    method = "sampling", algorithm = algorithm, sampler_t = paste("stanvi", run$account$method)
  ))
  samples <- Map(function(own, args) structure(
    own[columns],
    sampler_params = own[SAMPLER_COLUMNS], args = args,
    mean_pars = vapply(own[utils::head(columns, -1)], mean, 0), mean_lp__ = mean(own$lp__),
    elapsed_time = c(warmup = 0, sample = run$account$seconds / chains)
  ), run$chains, arguments)
  sim <- list(
    samples = samples, chains = chains, iter = size, warmup = 0, thin = 1,
    n_save = rep(size, chains), warmup2 = rep(0, chains),
    permutation = replicate(chains, sample.int(size), simplify = FALSE),
    pars_oi = names(dims), dims_oi = dims, fnames_oi = columns, n_flatnames = length(columns)
  )
  methods::new(
    "stanfit",
    model_name = "brms", model_pars = names(dims), par_dims = dims, mode = 0L, sim = sim,
    stan_args = arguments, date = date(), .MISC = new.env(parent = emptyenv())
  )
}
