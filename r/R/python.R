# Finding the Python package, and running its command.

found <- new.env()

# Without -P, a folder called stanvi in the working directory would be taken for the package.
STANVI <- c("-P", "-m", "stanvi")

refuse <- function(...) stop(..., call. = FALSE)

find_python <- function() {
  chosen <- getOption("stanvi.python", Sys.getenv("STANVI_PYTHON"))
  usual <- c(Sys.getenv("RETICULATE_PYTHON"), Sys.which(c("python3", "python")))
  candidates <- if (nzchar(chosen)) path.expand(chosen) else unique(usual[nzchar(usual)])
  for (python in candidates) {
    if (identical(python, found$python) || has_stanvi(python)) {
      return(found$python <- python)
    }
  }
  refuse(
    "R needs the Python package stanvi, version ", utils::packageVersion("stanvi"), " or later, ",
    if (length(candidates)) paste0("and it is not in ", paste(candidates, collapse = " or "))
    else "and no Python was found",
    ".\nWith Python 3.11 or later, run this in stanvi's checkout:\n",
    "  python3 -m venv ~/stanvi-env\n",
    "  ~/stanvi-env/bin/pip install .\n",
    "Then, in R, set options(stanvi.python = \"~/stanvi-env/bin/python\"), ",
    "or the environment variable STANVI_PYTHON."
  )
}

has_stanvi <- function(python) {
  tryCatch(
    {
      said <- processx::run(python, c(STANVI, "--version"))$stdout
      numeric_version(regmatches(said, regexpr("[0-9]+(\\.[0-9]+)+", said))) >=
        utils::packageVersion("stanvi")
    },
    error = function(e) FALSE
  )
}

# Returns what the command reports. However this function ends, Python ends with it.
run_stanvi <- function(words, folder) {
  output <- file.path(folder, "report.json")
  process <- processx::process$new(
    find_python(), c(STANVI, words, "--json"),
    stdout = output, stderr = "|", encoding = "UTF-8", env = c("current", PYTHONUTF8 = "1")
  )
  on.exit(process$kill())
  said <- relay(process)
  process$wait()
  status <- process$get_exit_status()
  report <- tryCatch(jsonlite::read_json(output), error = function(e) NULL)
  if (status == 130) refuse("The fit was interrupted.")
  if (!is.null(report[["error"]])) refuse(report[["error"]])
  if (status != 0 || is.null(report)) refuse("Python ended with status ", status, ".\n", said)
  report
}

# Shows the progress and the program's prints. Warnings and errors come again in the report.
relay <- function(process) {
  said <- ""
  while (process$is_incomplete_error()) {
    process$poll_io(200)
    text <- process$read_error()
    said <- paste0(said, text)
    cat(gsub("stanvi: (warning|error): [^\r]*", "", text), file = stderr())
  }
  substring(said, nchar(said) - 2000)
}
