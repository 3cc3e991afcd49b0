test_that("an argument that can't be honoured is refused by name", {
  refused <- list(
    control = list(adapt_delta = 0.99), backend = "cmdstanr", threads = 2, future = TRUE,
    algorithm = "pathfinder", chians = 2, thin = 0, warmup = 5000
  )
  for (name in names(refused)) {
    expect_error(do.call(brm, c(list(mpg ~ wt, mtcars), refused[name])), name)
  }
})

skip_without_python()

# With flat priors the coefficients have a t distribution about least squares.
FLAT <- c(brms::set_prior("", class = "Intercept"), brms::set_prior("", class = "sigma"))
line <- brm(mpg ~ wt, mtcars, prior = FLAT, seed = 1, control = NULL)

expect_least_squares <- function(fit, formula, data) {
  exact <- summary(stats::lm(formula, data))
  freedom <- exact$df[2] - 1
  sds <- exact$coefficients[, 2] * sqrt(exact$df[2] / (freedom - 2))
  expect_lt(max(abs(brms::fixef(fit)[, 1] - exact$coefficients[, 1]) / sds), 0.15)
  expect_lt(max(abs(brms::fixef(fit)[, 2] / sds - 1)), 0.12)
}

test_that("a regression has its exact posterior, and prints its verdict", {
  expect_s3_class(line, "brmsfit")
  expect_least_squares(line, mpg ~ wt, mtcars)
  expect_equal(brms::ndraws(line), 4000)
  expect_output(print(line), "Data: mtcars.*Verdict: good")
})

test_that("a variational fit has no R-hat, and a poor one warns", {
  expect_warning(
    poor <- brm(mpg ~ wt + disp + cyl, mtcars, algorithm = "meanfield", seed = 1),
    "The fit is (approximate|unreliable)"
  )
  expect_true(all(is.na(c(summary(poor)$fixed$Rhat, summary(poor)$spec_pars$Rhat, rhat(poor)))))
  expect_output(print(poor), "not a Markov chain")
  expect_message(suppressWarnings(update(poor, refresh = 0, seed = 1)), "The refit is")
})

test_that("brms's tools work on a multilevel model", {
  growth <- data.frame(age = rep(-2:2, 20), child = rep(letters[1:20], each = 5))
  set.seed(1)
  effects <- stats::rnorm(20, 0, 3)
  growth$y <- rep(effects, each = 5) + rep(stats::rnorm(20, 1), each = 5) * growth$age +
    stats::rnorm(100, 0, 0.5)
  fit <- brm(y ~ age + (age | child), growth, seed = 1, iter = 500, exact = TRUE)
  expect_true("cor_child__Intercept__age" %in% brms::variables(fit))
  expect_false(any(startsWith(brms::variables(fit), "z_")))
  expect_gt(stats::cor(brms::ranef(fit)$child[, "Estimate", "Intercept"], effects), 0.99)
  expect_lt(max(summary(fit)$fixed$Rhat), 1.1)
  expect_equal(sum(brms::nuts_params(fit, pars = "n_leapfrog__")$Value >= 1), brms::ndraws(fit))
  expect_gt(stats::cor(stats::predict(fit)[, "Estimate"], growth$y), 0.98)
  expect_gt(brms::hypothesis(fit, "age > 0")$hypothesis$Post.Prob, 0.95)
  expect_named(brms::conditional_effects(fit), "age")
  expect_s3_class(brms::pp_check(fit, ndraws = 5), "ggplot")
})

test_that("update refits a new formula on new data, and keeps the settings", {
  manual <- mtcars[mtcars$am == 0, ]
  wider <- update(line, . ~ . + hp, newdata = manual, iter = 3000, exact = TRUE, seed = 1)
  expect_least_squares(wider, mpg ~ wt + hp, manual)
  expect_output(print(wider), "Data: manual")
  again <- update(wider, . ~ . - hp, seed = 1)
  expect_equal(brms::ndraws(again), brms::ndraws(wider))
  expect_gte(brms::ndraws(again), 6000)
  expect_gt(brms::nchains(again), 1)
  expect_error(update(line, control = list(adapt_delta = 0.9)), "'control'")
})

test_that("kfold and reloo give the exact predictive densities", {
  exact <- function(left) {
    model <- stats::lm(mpg ~ wt, mtcars[-left, ])
    guess <- stats::predict(model, mtcars[left, ], se.fit = TRUE)
    scale <- sqrt((guess$se.fit^2 + guess$residual.scale^2) * guess$df / (guess$df - 1))
    stats::dt((mtcars$mpg[left] - guess$fit) / scale, guess$df - 1, log = TRUE) - log(scale)
  }
  set.seed(1)
  folds <- rep(1:2, 16)
  folded <- suppressMessages(brms::kfold(line, folds = folds))$pointwise[, "elpd_kfold"]
  expect_equal(folded[folds == 1], exact(which(folds == 1)), tolerance = 0.03, ignore_attr = TRUE)

  k <- brms::loo(line)$diagnostics$pareto_k
  threshold <- mean(sort(k, decreasing = TRUE)[1:2])
  refitted <- suppressMessages(brms::loo(line, reloo = TRUE, k_threshold = threshold))
  worst <- which.max(k)
  expect_equal(refitted$diagnostics$pareto_k[worst], 0)
  expect_equal(refitted$pointwise[worst, "elpd_loo"], exact(worst), tolerance = 0.05, ignore_attr = TRUE)
})

test_that("sample_prior draws from the prior, alone or beside the posterior", {
  prior <- brms::set_prior("normal(3, 2)", class = "b")
  only <- brm(mpg ~ wt, mtcars, prior = prior, sample_prior = "only", seed = 1)
  expect_equal(brms::fixef(only)["wt", 1:2], c(3, 2), tolerance = 0.06, ignore_attr = TRUE)
  both <- update(only, sample_prior = "yes", seed = 1)
  slopes <- brms::prior_draws(both)$b
  expect_equal(c(mean(slopes), stats::sd(slopes)), c(3, 2), tolerance = 0.06)
  expect_lt(brms::fixef(both)["wt", "Estimate"], -3)
})

test_that("a file is reused until the model changes, and works in a new session", {
  file <- tempfile()
  first <- brm(mpg ~ wt, mtcars, file = file, chains = 1)
  same <- brm(mpg ~ wt, mtcars, file = file, file_refit = "on_change")
  expect_identical(as.matrix(same), as.matrix(first))
  expect_identical(as.matrix(brm(mpg ~ hp, mtcars, file = file)), as.matrix(first))
  other <- brm(mpg ~ hp, mtcars, file = file, file_refit = "on_change", silent = 2, chains = 1)
  expect_true("b_hp" %in% brms::variables(other))
  session <- rscript(sprintf("print(readRDS('%s.rds'))", file))
  expect_match(session$read_all_output(), "hp.*Verdict")
})
