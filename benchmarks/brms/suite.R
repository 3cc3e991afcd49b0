# Writes the brms suite's programs and data: Rscript benchmarks/brms/suite.R FOLDER
#
# `suite.py` runs this, once it has put in FOLDER/tables the data sets that R doesn't ship.
# Every model is on real data, and none is in `models.R`.

suppressPackageStartupMessages(library(brms))
folder <- commandArgs(trailingOnly = TRUE)[1]
table_of <- function(name) {
  read.csv(file.path(folder, "tables", paste0(name, ".csv")), stringsAsFactors = TRUE)
}
standard <- function(x) (x - mean(x)) / sd(x)

affairs <- within(table_of("Affairs"), years <- standard(yearsmarried))
articles <- within(table_of("bioChemists")[seq(1, 915, 3), ], mentor <- standard(ment))
cats <- table_of("cats")
crashes <- within(table_of("mcycle"), {
  accel <- accel / 50
  times <- standard(times)
})
fruits <- subset(table_of("Arabidopsis"), rownames %% 3 == 0)
galaxies <- data.frame(speed = table_of("galaxies")$dat / 1000)
herds <- within(table_of("cbpp"), period <- factor(period))
jurors <- table_of("MockJurors")
muscle <- table_of("muscle")
penguins <- na.omit(table_of("penguins"))
prestige <- within(na.omit(table_of("Prestige")), {
  education <- standard(education)
  women <- women / 100
})
quine <- table_of("quine")
sleep <- table_of("sleepstudy")
ticks <- within(subset(table_of("grouseticks"), YEAR == 97), height <- standard(HEIGHT))
trips <- within(table_of("RecreationDemand")[seq(1, 659, 2), ], cost <- standard(log(costS)))
veterans <- within(table_of("veteran"), {
  months <- time / 30
  score <- karno / 100
  karno <- standard(karno)
})
weight_loss <- table_of("wtloss")
wine <- table_of("wine")
air <- within(na.omit(airquality), {
  Temp <- standard(Temp)
  Wind <- standard(Wind)
})
chicks <- subset(as.data.frame(ChickWeight), Time %in% c(0, 4, 8, 12, 16, 20) & Diet %in% 2:3)
earthquakes <- within(quakes[1:200, ], depth <- depth / 100)
eruptions <- within(faithful, wait <- standard(waiting))
growth <- within(as.data.frame(nlme::Orthodont), age <- age - 11)

# A mixture is identified by brms's ordering of its intercepts, and by priors that set them apart.
apart <- function(means, sd) {
  priors <- lapply(seq_along(means), function(k) {
    set_prior(sprintf("normal(%g, %g)", means[k], sd), class = "Intercept", dpar = paste0("mu", k))
  })
  do.call(c, priors)
}

DISTRIBUTIONAL <- list(
  shifted_first_days = list(
    Reaction ~ Days + (1 | Subject), subset(sleep, Days < 4), shifted_lognormal()
  ),
  shifted_first_subjects = list(
    Reaction ~ Days + (Days | Subject), sleep[1:72, ], shifted_lognormal()
  ),
  shifted_spaced_days = list(
    Reaction ~ Days + (Days | Subject), subset(sleep, Days %% 3 == 0), shifted_lognormal()
  ),
  shifted_bitterness = list(response ~ temp + contact + (1 | judge), wine, shifted_lognormal()),
  exgaussian_reactions = list(
    bf(Reaction ~ Days + (1 | Subject), beta ~ Days), subset(sleep, Days %% 2 == 0), exgaussian(),
    prior(normal(3, 0.4), class = Intercept, dpar = beta) + prior(normal(0, 0.1), dpar = beta)
  ),
  varying_spread = list(bf(Reaction ~ Days + (1 | s | Subject), sigma ~ (1 | s | Subject)), sleep),
  student_growth = list(bf(distance ~ age + Sex + (1 | Subject), sigma ~ Sex), growth, student()),
  skewed_ozone = list(bf(Ozone ~ Temp + Wind, sigma ~ Temp, alpha ~ 1), air, skew_normal()),
  smooth_spread = list(bf(accel ~ s(times, k = 10), sigma ~ s(times, k = 5)), crashes),
  gamma_shape = list(bf(Ozone ~ Temp + Wind + (1 | Month), shape ~ Temp), air, Gamma("log")),
  beta_precision = list(bf(confidence ~ verdict * conflict, phi ~ verdict), jurors, Beta()),
  negbinomial_shape = list(bf(Days ~ Eth + Sex + (1 | Age), shape ~ Eth), quine, negbinomial()),
  weibull_shape = list(
    bf(months | cens(1 - status) ~ karno + (1 | celltype), shape ~ score), veterans, weibull(),
    prior(normal(0, 1), class = b) + prior(normal(0, 1), class = b, dpar = shape) +
      prior(normal(0, 1), class = sd)
  ),
  ordinal_discrimination = list(
    bf(rating ~ temp + contact + (1 | judge), disc ~ 0 + warm),
    within(wine, warm <- 1 * (temp == "warm")), cumulative("probit")
  ),
  beta_binomial_herds = list(
    incidence | trials(size) ~ period + (1 | herd), herds, beta_binomial()
  ),
  lognormal_hearts = list(bf(Hwt ~ log(Bwt) + Sex, sigma ~ Bwt + Sex), cats, lognormal())
)

INFLATED <- list(
  zinb_articles = list(
    bf(art ~ fem + kid5 + mentor, zi ~ mentor), articles, zero_inflated_negbinomial()
  ),
  zinb_absence = list(bf(Days ~ Eth + Sex + Age, zi ~ Eth), quine, zero_inflated_negbinomial()),
  zinb_ticks = list(
    bf(TICKS ~ height + (1 | LOCATION), zi ~ height), ticks, zero_inflated_negbinomial(),
    prior(normal(0, 2), class = b, dpar = zi)
  ),
  zinb_fruits = list(
    bf(total.fruits ~ factor(nutrient) + amd + (1 | popu), zi ~ rack), fruits,
    zero_inflated_negbinomial()
  ),
  zinb_seizures = list(
    bf(count ~ zBase + Trt + (1 | patient), zi ~ zAge), epilepsy, zero_inflated_negbinomial(),
    prior(normal(0, 2), class = b, dpar = zi)
  ),
  zip_affairs = list(
    bf(affairs ~ years + rating, zi ~ years + rating + (1 | occupation)), affairs[seq(1, 601, 2), ],
    zero_inflated_poisson()
  ),
  zip_sprays = list(count ~ (1 | spray), InsectSprays, zero_inflated_poisson()),
  zi_binomial_herds = list(
    incidence | trials(size) ~ period + (1 | herd), herds, zero_inflated_binomial()
  ),
  zi_beta_women = list(
    bf(women ~ education + type, zi ~ education), prestige, zero_inflated_beta()
  ),
  hurdle_poisson_articles = list(
    bf(art ~ fem + mentor, hu ~ mentor + kid5), articles, hurdle_poisson()
  ),
  hurdle_negbinomial_trips = list(
    bf(trips ~ quality + ski + cost, hu ~ quality), trips, hurdle_negbinomial()
  ),
  hurdle_gamma_fruits = list(
    bf(total.fruits ~ factor(nutrient) + (1 | p | popu), hu ~ (1 | p | popu)), fruits,
    hurdle_gamma()
  ),
  hurdle_lognormal_ticks = list(
    bf(TICKS ~ height + (1 | LOCATION), hu ~ height, sigma ~ height), ticks, hurdle_lognormal()
  )
)

NONLINEAR <- list(
  weight_decay = list(
    bf(Weight ~ floor + lost * 2^(-Days / half), floor + lost + half ~ 1, nl = TRUE), weight_loss,
    gaussian(),
    prior(normal(90, 30), nlpar = floor) + prior(normal(90, 30), nlpar = lost) +
      prior(normal(120, 60), nlpar = half, lb = 0)
  ),
  pine_asymptote = list(
    bf(
      height ~ top + (start - top) * exp(-exp(rate) * age), top ~ (1 | Seed), start + rate ~ 1,
      nl = TRUE
    ),
    as.data.frame(Loblolly), gaussian(),
    prior(normal(100, 20), nlpar = top) + prior(normal(0, 10), nlpar = start) +
      prior(normal(-3, 1), nlpar = rate)
  ),
  grass_uptake = list(
    bf(
      uptake ~ top * (1 - exp(-exp(rate) * (conc / 100 - offset))),
      top ~ Type * Treatment + (1 | Plant), rate + offset ~ 1, nl = TRUE
    ),
    as.data.frame(CO2), gaussian(),
    prior(normal(0, 30), nlpar = top) + prior(normal(0, 1), nlpar = rate) +
      prior(normal(0.5, 0.5), nlpar = offset)
  ),
  assay_logistic = list(
    bf(
      density ~ top * inv_logit((log(conc) - middle) / width), top ~ (1 | Run), middle + width ~ 1,
      nl = TRUE
    ),
    subset(as.data.frame(DNase), as.integer(Run) <= 5), gaussian(),
    prior(normal(2, 1), nlpar = top) + prior(normal(1, 1), nlpar = middle) +
      prior(normal(1, 1), nlpar = width, lb = 0)
  ),
  two_compartments = list(
    bf(
      conc ~ log(exp(a - exp(fast) * time) + exp(b - exp(slow) * time)),
      a + b ~ (1 | Subject), fast + slow ~ 1, nl = TRUE
    ),
    as.data.frame(Indometh), lognormal(),
    prior(normal(1, 1), nlpar = a) + prior(normal(-1, 1), nlpar = b) +
      prior(normal(1, 0.5), nlpar = fast, lb = 0) + prior(normal(-1.5, 0.5), nlpar = slow, ub = 0) +
      prior(normal(0, 0.5), class = sd, nlpar = a) + prior(normal(0, 0.5), class = sd, nlpar = b)
  ),
  chick_gompertz = list(
    bf(
      weight ~ top - gain * exp(-rate * Time / 10), top + gain ~ (1 | c | Chick), rate ~ 1,
      nl = TRUE
    ),
    chicks, lognormal(),
    prior(normal(6, 1), nlpar = top) + prior(normal(2, 1), nlpar = gain) +
      prior(normal(0.5, 0.5), nlpar = rate, lb = 0)
  ),
  muscle_shortening = list(
    bf(Length ~ top - drop * exp(-Conc / scale), top ~ (1 | Strip), drop + scale ~ 1, nl = TRUE),
    muscle, gaussian(),
    prior(normal(30, 10), nlpar = top) + prior(normal(30, 15), nlpar = drop) +
      prior(lognormal(0, 1), nlpar = scale, lb = 0)
  ),
  braking_power = list(
    bf(dist ~ a * (speed / 15)^power, a + power ~ 1, sigma ~ speed, nl = TRUE), datasets::cars,
    student(), prior(normal(40, 20), nlpar = a, lb = 0) + prior(normal(2, 1), nlpar = power)
  ),
  nile_change = list(
    bf(
      flow ~ before + change * inv_logit(5 * (decade - when)), before + change + when ~ 1,
      nl = TRUE
    ),
    data.frame(flow = as.numeric(Nile) / 100, decade = 1:100 / 10), gaussian(),
    prior(normal(10, 3), nlpar = before) + prior(normal(0, 3), nlpar = change) +
      prior(normal(4, 2), nlpar = when, lb = 0, ub = 10)
  ),
  ozone_hinge = list(
    bf(Ozone ~ base + rise * log1p_exp(4 * (Temp - knot)) / 4, base + rise + knot ~ 1, nl = TRUE),
    air, negbinomial(),
    prior(normal(3, 1), nlpar = base) + prior(normal(0, 2), nlpar = rise) +
      prior(normal(0, 1), nlpar = knot)
  ),
  claims_development = list(
    bf(
      cum ~ ultimate * (1 - exp(-(dev / theta)^omega)), ultimate ~ (1 | AY), omega + theta ~ 1,
      nl = TRUE
    ),
    within(loss, cum <- cum / 1000), gaussian(),
    prior(normal(5, 1), nlpar = ultimate) + prior(normal(1, 2), nlpar = omega, lb = 0) +
      prior(normal(45, 10), nlpar = theta, lb = 0)
  )
)

MIXTURES <- list(
  mixed_waiting = list(waiting ~ 1, faithful, mixture(gaussian, gaussian), apart(c(55, 80), 10)),
  mixed_eruptions = list(
    bf(eruptions ~ 1, theta2 ~ wait), eruptions, mixture(gaussian, gaussian),
    apart(c(2, 4.3), 0.2) + prior(normal(0, 5), dpar = theta2, lb = 0)
  ),
  mixed_galaxies = list(
    bf(speed ~ 1, sigma2 = "sigma1", sigma3 = "sigma1"), galaxies, mixture(gaussian, nmix = 3),
    apart(c(10, 21, 32), 3)
  ),
  mixed_depths = list(
    depth ~ mag, earthquakes, mixture(gaussian, gaussian),
    apart(c(1.5, 5.5), 0.5) + prior(normal(0, 1), dpar = mu1) + prior(normal(0, 1), dpar = mu2)
  ),
  mixed_flippers = list(
    bf(flipper_length_mm ~ sex, theta2 ~ (1 | year)), penguins[seq(1, 333, 2), ],
    mixture(gaussian, gaussian),
    apart(c(190, 215), 5) + prior(normal(0, 10), dpar = mu1) + prior(normal(0, 10), dpar = mu2) +
      prior(normal(0, 1), class = sd, dpar = theta2)
  ),
  mixed_sprays = list(count ~ 1, InsectSprays, mixture(poisson, poisson), apart(c(1, 2.5), 1)),
  mixed_petals = list(
    Petal.Length ~ 1, iris, mixture(student, gaussian, order = "mu"), apart(c(1.5, 5), 1)
  ),
  mixed_absence = list(
    bf(Days ~ 1, mu2 ~ Eth + (1 | Age)), quine, mixture(poisson, negbinomial, order = "mu"),
    apart(c(1, 3), 0.5) + prior(normal(0, 1), dpar = mu2) +
      prior(normal(0, 0.5), class = sd, dpar = mu2)
  )
)

MODELS <- c(DISTRIBUTIONAL, INFLATED, NONLINEAR, MIXTURES)
for (name in names(MODELS)) {
  model <- MODELS[[name]]
  names(model) <- c("object", "data", "family", "prior")[seq_along(model)]
  writeLines(suppressMessages(do.call(stancode, model)), file.path(folder, paste0(name, ".stan")))
  jsonlite::write_json(
    unclass(lapply(do.call(standata, model), function(x) if (is.array(x)) I(x) else x)),
    file.path(folder, paste0(name, ".json")),
    auto_unbox = TRUE, digits = NA, factor = "integer"
  )
}
