# Where a fit of stanvi's must not behave as one of Stan's would.

# brms's kfold and reloo refit through this too.
update.stanvi_brmsfit <- function(object, formula. = NULL, newdata = NULL, recompile = NULL, ...) {
  given <- list(...)
  if ("data" %in% names(given)) refuse("Give new data as newdata.")
  is_ours <- names(given) %in% setdiff(names(formals(brm)), OF_THE_MODEL)
  of_the_model <- check_arguments(given[!is_ours])
  settings <- object$stanvi$settings
  if ("iter" %in% names(given)) settings$warmup <- NULL
  settings[names(given)[is_ours]] <- given[is_ours]
  class(object) <- "brmsfit"
  model <- do.call(update, c(
    list(object, formula., newdata, recompile = TRUE), of_the_model, UNFITTED
  ))
  name <- if (is.null(newdata)) attr(object$data, "data_name") else short_name(substitute(newdata))
  attr(model$data, "data_name") <- name
  result <- do.call(brm, c(list(fit = model), settings))
  # brms's refits ask for no progress, and silence every warning.
  if (identical(given[["refresh"]], 0) && isTRUE(result$stanvi$verdict != "good")) {
    message("The refit is ", result$stanvi$verdict, ". ", result$stanvi$message)
  }
  result
}

summary.stanvi_brmsfit <- function(object, ...) {
  # The verdict counts divergences, and brms's advice on them is for another sampler.
  result <- withCallingHandlers(NextMethod(), warning = function(w) {
    if (grepl("adapt_delta", conditionMessage(w))) invokeRestart("muffleWarning")
  })
  result$stanvi <- object$stanvi[c("verdict", "message")]
  result$sampler <- SOURCES[[object$stanvi$method]]
  if (!has_chains(object)) {
    result$algorithm <- "variational"
    result <- without_mixing(result)
  }
  class(result) <- c("stanvi_brmssummary", class(result))
  result
}

print.stanvi_brmssummary <- function(x, ...) {
  NextMethod()
  cat(strwrap(paste0("Verdict: ", x$stanvi$verdict, ". ", x$stanvi$message)), sep = "\n")
  invisible(x)
}

rhat.stanvi_brmsfit <- function(x, ...) {
  values <- NextMethod()
  if (has_chains(x)) values else values * NA
}

SOURCES <- c(
  variational = "stanvi's variational fit, which is not a Markov chain",
  resampled = "stanvi's variational fit, with importance resampling",
  refined = "stanvi's Hamiltonian chains",
  nuts = "Stan's NUTS, started from stanvi's variational fit"
)

has_chains <- function(fit) !fit$stanvi$method %in% c("variational", "resampled")

# Independent draws mix perfectly, however wrong they are.
without_mixing <- function(part) {
  if (is.data.frame(part)) {
    for (name in intersect(names(part), c("Rhat", "Bulk_ESS", "Tail_ESS"))) {
      part[[name]] <- part[[name]] * NA
    }
  } else if (identical(class(part), "list") || inherits(part, "brmssummary")) {
    part[] <- lapply(part, without_mixing)
  }
  part
}
