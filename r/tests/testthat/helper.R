# A Python that is named must work, so that a broken one can't pass by skipping.
skip_without_python <- function() {
  if (!nzchar(Sys.getenv("STANVI_PYTHON"))) {
    tryCatch(find_python(), error = function(e) skip("needs the Python package stanvi"))
  }
}

program <- function(code) {
  writeLines(code, file <- tempfile("a program ", fileext = ".stan"))
  file
}

rscript <- function(code) {
  processx::process$new(file.path(R.home("bin"), "Rscript"), c("-e", code), stdout = "|", stderr = "|")
}
