# From a Stan program and its data to chains of draws.

stan_draws <- function(file, data = list(), seed = NULL, draws = NULL, init = NULL,
                       variables = NULL, exact = FALSE, effective_size = NULL, timeout = NULL,
                       cores = getOption("mc.cores"), progress = NULL, focus = NULL) {
  if (!(is.character(file) && length(file) == 1)) refuse("file must be the path of a Stan program.")
  run <- run_program("sample", file, data, init, list(
    seed = seed, draws = draws, variables = variables, focus = focus, exact = exact,
    effective_size = effective_size, timeout = timeout, threads = cores, progress = progress
  ))
  outputs <- lapply(run$chains, function(own) own[!names(own) %in% SAMPLER_COLUMNS])
  structure(posterior::as_draws_array(posterior::as_draws_list(outputs)), stanvi = run$account)
}

SAMPLER_COLUMNS <- c(
  "accept_stat__", "stepsize__", "treedepth__", "n_leapfrog__", "divergent__", "energy__"
)

# `options` are the command's. Each chain is a list of columns, without those of `exclude`.
run_program <- function(command, file, data, init, options, exclude = character()) {
  dir.create(folder <- tempfile("stanvi"))
  on.exit(unlink(folder, recursive = TRUE))
  if (is.null(options$seed) || identical(is.na(options$seed), TRUE)) {
    options$seed <- sample.int(.Machine$integer.max, 1)  # so that set.seed() fixes the draws
  }
  if (is.null(options$progress)) options$progress <- interactive() || isatty(stderr())
  options$data <- write_values(data, "data", file.path(folder, "data.json"))
  options$output_dir <- folder
  words <- c(command, path.expand(file), option_words(options), init_words(init, folder))
  report <- run_stanvi(words, folder)
  for (note in report$warnings) warning(note, call. = FALSE)
  files <- unlist(report$csv_files)
  account <- c(
    list(method = if (command == "fit") "variational" else report$method, seed = options$seed),
    report$diagnostics[c("verdict", "message", "seconds", "gradient_evaluations")]
  )
  list(chains = lapply(files, read_chain, exclude), account = account)
}

option_words <- function(options) {
  if (!(isTRUE(options$exact) || isFALSE(options$exact) || is.null(options$exact))) {
    refuse("exact must be TRUE or FALSE.")
  }
  flags <- c(if (isTRUE(options$exact)) "--exact", if (options$progress) "--progress")
  valued <- Filter(length, options[setdiff(names(options), c("exact", "progress"))])
  c(flags, paste0("--", names(valued), "=", vapply(valued, paste, "", collapse = ",")))
}

# As rstan takes them: "random", a number, a list of values, a list of such lists, or a function.
init_words <- function(init, folder) {
  if (is.function(init)) {
    init <- if ("chain_id" %in% names(formals(init))) init(chain_id = 1) else init()
  }
  if (!length(init) || identical(init, "random")) {
    return(NULL)
  }
  if (identical(init, "0") || (is.numeric(init) && length(init) == 1)) {
    return(paste0("--inits=", init))
  }
  each <- if (is.list(init) && is.null(names(init))) init else list(init)
  files <- file.path(folder, sprintf("init-%d.json", seq_along(each)))
  paste0("--inits=", mapply(write_values, each, "init", files))
}

# A list is an array or a tuple, as the program declares. A complex number is a pair of parts.
plain_value <- function(value) {
  if (is.data.frame(value)) value <- data.matrix(value)
  if (is.complex(value)) {
    return(array(c(Re(value), Im(value)), c(if (is.array(value)) dim(value) else length(value), 2)))
  }
  if (is.array(value)) {
    return(array(value, dim(value)))
  }
  if (is.list(value)) lapply(unclass(value), plain_value) else c(unclass(value))
}

write_values <- function(values, role, file) {
  if (!is.list(values) || sum(nzchar(names(values))) < length(values)) {
    refuse(role, " must be a list in which every element has a name.")
  }
  plain <- lapply(values, plain_value)
  names(plain) <- as.character(names(values))
  text <- jsonlite::toJSON(plain, digits = I(17), na = "string", force = TRUE)
  writeLines(text, file, useBytes = TRUE)
  file
}

# fread is ten times as fast as base R, but must be told where the comments are.
read_chain <- function(file, exclude) {
  connection <- file(file, "r", encoding = "UTF-8")
  on.exit(close(connection))
  top <- character()
  while (sum(!startsWith(top, "#")) < 2 && length(line <- readLines(connection, 1))) {
    top <- c(top, line)
  }
  size <- as.integer(sub(".*= ", "", grep("^# +num_samples = ", top, value = TRUE)))
  if (size == 0) refuse("No draws could be made.")
  dotted <- strsplit(top[!startsWith(top, "#")][1], ",", fixed = TRUE)[[1]]
  kept <- which(!sub("[.:].*", "", dotted) %in% exclude)
  columns <- data.table::fread(
    file = file, sep = ",", dec = ".", quote = "", header = FALSE, skip = length(top) - 1,
    nrows = size, select = kept, colClasses = "double", showProgress = FALSE, data.table = FALSE
  )
  names(columns) <- gsub(".", ",", sub("\\.(.*)", "[\\1]", dotted[kept]), fixed = TRUE)
  as.list(columns)
}
