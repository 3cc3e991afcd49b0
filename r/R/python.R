# Finding the Python package, and running its command.

found <- new.env()

# Without -P, a folder called stanvi in the working directory would be taken for the package.
STANVI <- c("-P", "-m", "stanvi")

refuse <- function(...) stop(..., call. = FALSE)

on_windows <- function() .Platform$OS.type == "windows"

find_python <- function() {
  candidates <- python_candidates()
  for (python in candidates) {
    if (identical(python, found$python) || has_stanvi(python)) {
      return(found$python <- python)
    }
  }
  refuse(
    "R needs the Python package stanvi, version ", utils::packageVersion("stanvi"), " or later, ",
    if (length(candidates)) paste0("and it is not in ", paste(candidates, collapse = " or "))
    else "and no Python was found",
    ".\n", installing_advice()
  )
}

# Returns the Pythons to try, in order. Python's installer for Windows puts only `py` on the PATH,
# and `python3` is there mostly a link to Microsoft's shop.
python_candidates <- function() {
  chosen <- getOption("stanvi.python", Sys.getenv("STANVI_PYTHON"))
  if (nzchar(chosen)) {
    return(path.expand(sub('^"(.*)"$', "\\1", chosen))) # cmd's `set` keeps the quotes
  }
  commands <- if (on_windows()) c("python", "py", "python3") else c("python3", "python")
  usual <- c(Sys.getenv("RETICULATE_PYTHON"), Sys.which(commands))
  unique(usual[nzchar(usual)])
}

# Returns commands that the system's own shell takes. On Windows, cmd doesn't expand `~`, R expands
# it to Documents, and PowerShell doesn't run a command whose name is in quotes.
installing_advice <- function() {
  if (on_windows()) {
    launcher <- if (nzchar(Sys.which("py"))) "py" else "python"
    folder <- chartr("\\", "/", file.path(Sys.getenv("USERPROFILE"), "stanvi-env"))
    steps <- sprintf(c('%s -m venv "%s"', '%s -m pip --python "%s" install .'), launcher, folder)
    python <- file.path(folder, "Scripts", "python.exe")
  } else {
    steps <- c("python3 -m venv ~/stanvi-env", "~/stanvi-env/bin/pip install .")
    python <- "~/stanvi-env/bin/python"
  }
  paste0(
    "With Python 3.11 or later, run this in stanvi's checkout:\n",
    paste0("  ", steps, "\n", collapse = ""),
    "Then, in R, set options(stanvi.python = \"", python, "\"), ",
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
    text <- gsub("\r\n", "\n", process$read_error(), fixed = TRUE) # a lone \r begins a bar
    said <- paste0(said, text)
    cat(gsub("stanvi: (warning|error): [^\r]*", "", text), file = stderr())
  }
  substring(said, nchar(said) - 2000)
}
