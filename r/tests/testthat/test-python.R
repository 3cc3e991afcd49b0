# Windows is simulated where these tests run elsewhere.

with_variables <- function(values, code) {
  before <- Sys.getenv(names(values), unset = NA, names = TRUE)
  on.exit({
    Sys.unsetenv(names(values))
    if (!all(is.na(before))) do.call(Sys.setenv, as.list(before[!is.na(before)]))
  })
  do.call(Sys.setenv, as.list(values))
  code
}

# Returns a folder that has a command of each name.
commands <- function(names) {
  dir.create(folder <- tempfile("a folder "))
  files <- file.path(folder, paste0(names, if (.Platform$OS.type == "windows") ".bat"))
  for (file in files) writeLines(c("#!/bin/sh", "exit 1"), file)
  Sys.chmod(files, "755")
  folder
}

test_that("the advice for Windows has its layout, and quotes a folder with spaces", {
  local_mocked_bindings(on_windows = function() TRUE)
  said <- with_variables(
    c(USERPROFILE = "C:\\Users\\Ada O'Neil", STANVI_PYTHON = "none", PATH = commands("py")),
    tryCatch(find_python(), error = conditionMessage)
  )
  lines <- strsplit(said, "\n")[[1]]
  expect_equal(trimws(lines[3:4]), c(
    "py -m venv \"C:/Users/Ada O'Neil/stanvi-env\"",
    "py -m pip --python \"C:/Users/Ada O'Neil/stanvi-env\" install ."
  ))
  setting <- str2lang(regmatches(lines[5], regexpr("options\\(.*\\)", lines[5])))
  expect_equal(setting$stanvi.python, "C:/Users/Ada O'Neil/stanvi-env/Scripts/python.exe")
  expect_match(with_variables(c(PATH = commands("python")), installing_advice()), "python -m venv")
})

test_that("only on Windows is its launcher tried", {
  unnamed <- c(STANVI_PYTHON = "", RETICULATE_PYTHON = "", PATH = commands(c("python3", "py")))
  tried <- function(is_windows) {
    local_mocked_bindings(on_windows = function() is_windows)
    tools::file_path_sans_ext(basename(with_variables(unnamed, python_candidates())))
  }
  expect_equal(tried(TRUE), c("py", "python3"))
  expect_equal(tried(FALSE), "python3")
})

test_that("quotes around a Python's path are no part of it", {
  path <- "C:/Program Files/Python312/python.exe"
  expect_equal(with_variables(c(STANVI_PYTHON = dQuote(path, FALSE)), python_candidates()), path)
})

test_that("an error of several lines is not shown twice, however its lines end", {
  for (end in c("\\n", "\\r\\n")) {
    text <- gsub("|", end, "a print|stanvi: error: first|second|", fixed = TRUE)
    child <- rscript(sprintf("cat('%s', file = stderr())", text))
    child$wait()
    expect_equal(capture.output(said <- relay(child), type = "message"), "a print")
    expect_match(said, "first\nsecond")
  }
})
