# The arguments of `brm` for each model. The data are R's own, brms's, or simulated here.

set.seed(1)
n <- 150
sim <- data.frame(x = rnorm(n), z = runif(n, -2, 2), g = factor(rep(1:15, 10)))
sim <- within(sim, {
  other <- factor(sample(15, n, replace = TRUE))
  u <- rnorm(15, 0, 0.7)[g]
  y <- 1 + 0.8 * x + u + rnorm(n)
  curved <- sin(2 * z) + rnorm(n, 0, 0.4)
  share <- rbeta(n, 10 * plogis(0.5 * x), 10 * plogis(-0.5 * x))
  bounded <- ifelse(runif(n) < 0.15, rbinom(n, 1, 0.5), share)
  visits <- rbinom(n, 1, 0.7) * rpois(n, exp(1 + 0.4 * x))
  spent <- rbinom(n, 1, plogis(1 + z)) * rlnorm(n, 1 + 0.5 * x, 0.6)
  angle <- rvon_mises(n, 2 * atan(0.4 * x), 4)
  seconds <- 0.2 + rlnorm(n, -1 + 0.2 * x, 0.4)
  two <- rnorm(n, ifelse(runif(n) < 0.4, -2.5, 2.5))
  noisy <- x + rnorm(n, 0, 0.4)
  positive <- abs(y) + 0.01
})
wide <- as.data.frame(matrix(rnorm(100 * 20), 100))
wide$y <- 2 * wide$V1 - wide$V2 + rnorm(100)
schools <- data.frame(
  y = c(28, 8, -3, 7, -1, 1, 18, 12), se = c(15, 10, 16, 11, 9, 11, 10, 18), school = 1:8
)
cells <- expand.grid(row = 1:6, column = 1:6)
neighbours <- 1 * (as.matrix(dist(cells)) == 1)
cells <- within(cells, {
  cell <- factor(seq_along(row))
  cases <- rpois(36, exp(2 + sin(row / 2) + 0.2 * rnorm(36)))
})
air <- as.data.frame(scale(airquality[1:80, c("Ozone", "Wind", "Temp")]))
cars <- within(mtcars, hp <- hp / 100)
lake <- data.frame(level = as.numeric(LakeHuron) - 579, decade = (1:98 - 50) / 10)
growth <- within(as.data.frame(nlme::Orthodont), age <- age - 11)
slopes <- prior(normal(0, 2), class = b)

MODELS <- list(
  gaussian = list(mpg ~ wt + hp, cars),
  student = list(stack.loss ~ Air.Flow + Water.Temp, stackloss, student()),
  skew_normal = list(mpg ~ wt, cars, skew_normal()),
  quantile = list(bf(y ~ x, quantile = 0.25), sim, asym_laplace()),
  distributional = list(bf(len ~ dose + supp, sigma ~ dose), ToothGrowth),
  bernoulli = list(case ~ spontaneous + induced + age, infert, bernoulli()),
  binomial_monotonic = list(
    ncases | trials(ncases + ncontrols) ~ mo(agegp) + mo(alcgp), esoph, binomial()
  ),
  poisson_intercepts = list(count ~ zAge + zBase * Trt + (1 | patient), epilepsy, poisson()),
  negbinomial = list(breaks ~ wool * tension, warpbreaks, negbinomial()),
  zero_inflated = list(bf(visits ~ x, zi ~ z), sim, zero_inflated_poisson()),
  hurdle = list(bf(spent ~ x, hu ~ z), sim, hurdle_lognormal()),
  gamma = list(Volume ~ log(Girth) + log(Height), trees, Gamma("log")),
  beta = list(share ~ x, sim, Beta()),
  zero_one_inflated = list(bounded ~ x, sim, zero_one_inflated_beta()),
  von_mises = list(angle ~ x, sim, von_mises(), slopes),
  shifted_lognormal = list(seconds ~ x, sim, shifted_lognormal()),
  censored_weibull = list(time | cens(censored) ~ age + sex + (1 | patient), kidney, weibull()),
  cox = list(time | cens(censored) ~ age + sex, kidney, brmsfamily("cox")),
  truncated = list(positive | trunc(lb = 0) ~ x, sim, gaussian(), slopes),
  cumulative = list(rating ~ period + carry + treat, inhaler, cumulative()),
  category_specific = list(rating ~ period + cs(treat), inhaler[1:286 * 2, ], sratio(), slopes),
  categorical = list(
    Species ~ Sepal.Length, iris, categorical(),
    prior(normal(0, 5), dpar = muversicolor) + prior(normal(0, 5), dpar = muvirginica)
  ),
  mixture = list(two ~ 1, sim, mixture(gaussian, gaussian)),
  varying_slopes = list(distance ~ age * Sex + (age | Subject), growth),
  crossed = list(y ~ x + (1 | g) + (1 | other), sim),
  multi_membership = list(y ~ x + (1 | mm(g, other)), sim),
  meta_analysis = list(y | se(se) ~ 1 + (1 | school), schools),
  multivariate = list(bf(mvbind(Sepal.Length, Sepal.Width) ~ Species) + set_rescor(TRUE), iris),
  spline = list(curved ~ s(z), sim),
  approximate_gp = list(curved ~ gp(z, k = 12, c = 1.5), sim),
  exact_gp = list(curved ~ gp(z), sim[1:25, ]),
  autoregressive = list(level ~ decade + ar(p = 2), lake),
  spatial = list(
    cases ~ car(W, gr = cell, type = "bym2"), cells, poisson(),
    data2 = list(W = neighbours)
  ),
  nonlinear = list(
    bf(rate ~ top * conc / (half + conc), top + half ~ 1, nl = TRUE), Puromycin, gaussian(),
    prior(normal(200, 50), nlpar = top) + prior(normal(0, 0.5), nlpar = half, lb = 0)
  ),
  measurement_error = list(y ~ me(noisy, 0.4), sim[1:60, ]),
  missing_values = list(
    bf(Temp ~ mi(Ozone) + Wind) + bf(Ozone | mi() ~ Wind) + set_rescor(FALSE), air
  ),
  horseshoe = list(y ~ ., wide, gaussian(), prior(horseshoe(1), class = b)),
  r2d2 = list(y ~ ., wide, gaussian(), prior(R2D2(), class = b))
)
