test_that("a Python without stanvi is named, with the way to install it", {
  before <- options(stanvi.python = "/no/such/python")
  on.exit(options(before))
  expect_error(stan_draws("any.stan"), "not in /no/such/python.*pip .*install \\..*STANVI_PYTHON")
})

skip_without_python()

test_that("data of every shape arrive whole, and draws come back in their places", {
  file <- program("
    data {
      real x; vector[1] one; vector[0] none; matrix[2, 0] hollow; matrix[2, 3] m;
      array[2, 3, 4] int a; array[3] int f; array[2] int flags; real big; array[2] vector[2] rows;
    }
    parameters { real z; }
    model { z ~ normal(one[1], 2); }
    generated quantities {
      real x_out = x; matrix[2, 3] m_out = m; int a_out = a[2, 1, 3];
      vector[4] rest = [f[1], flags[2], is_inf(big), rows[2, 1]]';
      vector[2] unusual = [not_a_number(), negative_infinity()]';
    }")
  data <- list(
    x = pi * 1e-9, one = 5, none = numeric(), hollow = matrix(0, 2, 0), m = matrix(1:6, 2),
    a = array(1:24, 2:4), f = factor(c("c", "a", "b")), flags = c(FALSE, TRUE), big = Inf,
    rows = list(1:2, 3:4)
  )
  draws <- stan_draws(file, data, seed = 1, init = list(list(z = 0), list(z = 4)))
  expect_s3_class(draws, "draws_array")
  expect_equal(attr(draws, "stanvi")$verdict, "good")
  values <- posterior::as_draws_rvars(draws)
  expect_equal(c(mean(values$z), posterior::sd(values$z)), c(5, 2), tolerance = 0.03)
  expect_equal(draws[[1, 1, "x_out"]] / data$x, 1, tolerance = 1e-15)
  expect_identical(c(draws[1, 1, c("unusual[1]", "unusual[2]")]), c(NaN, -Inf))
  expect_equal(mean(values$m_out), data$m, ignore_attr = TRUE)
  expect_equal(c(mean(values$a_out), mean(values$rest)), c(data$a[2, 1, 3], 3, 1, 1, 3))
})

test_that("focus narrows what is judged", {
  file <- program("parameters { real x; vector[2] y; } model { x ~ cauchy(0, 1); y ~ std_normal(); }")
  draws <- stan_draws(file, seed = 1, focus = c("y[1]", "y[2]"))
  expect_equal(attr(draws, "stanvi")$verdict, "good")
  expect_match(attr(draws, "stanvi")$message, "Only y[1], y[2] were judged", fixed = TRUE)
})

test_that("set.seed fixes the draws, and exact gives chains", {
  file <- program("parameters { real x; real y; } model { [x, y] ~ std_normal(); }")
  again <- function() {
    set.seed(1)
    stan_draws(file, draws = 400, exact = TRUE, variables = "y", init = 0)
  }
  first <- again()
  expect_identical(c(first), c(again()))
  expect_gt(posterior::nchains(first), 1)
  expect_equal(posterior::variables(first), c("lp__", "y"))
})

test_that("Python's errors and warnings become R's", {
  file <- program("
    data { real y; } parameters { real x; }
    model { target += log_mix(0.5, normal_lpdf(x | -y, 0.2), normal_lpdf(x | y, 0.2)); }")
  expect_error(stan_draws(file, list(y = NA_real_)), "variable y must hold numbers")
  expect_error(stan_draws(file, list(1)), "every element has a name")
  improper <- program("parameters { real x; } model { target += x; }")
  expect_match(capture_warnings(stan_draws(improper, seed = 1)), "is unreliable", all = FALSE)
})

test_that("progress shows, and an interrupt ends Python and leaves R running", {
  skip_on_os("windows")
  file <- program("parameters { vector[20] x; } model { x ~ std_normal(); }")
  child <- rscript(sprintf(
    "tryCatch(stanvi::stan_draws('%s', exact = TRUE, effective_size = 1e6, progress = TRUE),
      interrupt = function(e) cat('stopped with', length(ps::ps_children(ps::ps_handle())), 'left'))",
    file
  ))
  on.exit(child$kill_tree())
  shown <- ""
  while (child$is_alive() && !grepl("Fitting", shown)) {
    child$poll_io(200)
    shown <- paste0(shown, child$read_error())
  }
  expect_match(shown, "Fitting")
  child$interrupt()
  child$wait(60000)
  if (child$is_alive()) stop("The interrupt was lost.")  # reading on would hang
  expect_equal(child$read_all_output(), "stopped with 0 left")
})
