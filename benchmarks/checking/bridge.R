# The log evidence by the bridgesampling package: Rscript bridge.R DRAWS.csv
# It asks for each log density by printing the point, and reads the answer from its input.
draws <- as.matrix(read.csv(commandArgs(TRUE)[1]))
input <- file("stdin", "r")
ask <- function(x, data) {
  cat("point", format(x, digits = 17), "\n")
  flush(stdout())
  as.numeric(readLines(input, 1))
}
ends <- setNames(rep(Inf, ncol(draws)), colnames(draws))
set.seed(1)
found <- bridgesampling::bridge_sampler(
  draws, log_posterior = ask, data = NULL, lb = -ends, ub = ends, method = "warp3",
  repetitions = 1, silent = TRUE
)
cat("evidence", format(found$logml, digits = 12), "\n")
