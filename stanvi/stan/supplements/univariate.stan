// Random numbers from one-dimensional distributions. Their vectorised forms are generated.

real stanvi_positive(real x) {
  if (!(x > 0) || is_inf(x)) reject("a random number's scale or shape is ", x, ", but must be positive and finite");
  return x;
}

int stanvi_beta_neg_binomial_rng(real r, real alpha, real beta) {
  real p = beta_rng(alpha, beta);
  return stanvi_neg_binomial_rng(r, p / (1 - p));
}

real stanvi_beta_proportion_rng(real mu, real kappa) {
  return beta_rng(mu * stanvi_positive(kappa), (1 - mu) * kappa);
}

int stanvi_discrete_range_rng(int first, int last) {
  return first + stanvi_to_int(uniform_rng(0, last + 1.0 - first));
}

real stanvi_exp_mod_normal_rng(real mu, real sigma, real lambda) {
  return normal_rng(mu, sigma) + exponential_rng(lambda);
}

real stanvi_frechet_rng(real alpha, real sigma) {
  return 1 / weibull_rng(alpha, 1 / sigma);
}

int stanvi_hypergeometric_rng(int draws, int a, int b) {
  int found = 0;
  if (draws < 0 || a < 0 || b < 0 || draws > a + b) reject("hypergeometric_rng: can't draw ", draws, " of ", a, " and ", b);
  for (n in 1 : draws) found += bernoulli_rng((a - found) / (a + b + 1.0 - n));
  return found;
}

real stanvi_inv_chi_square_rng(real nu) {
  return 1 / chi_square_rng(nu);
}

real stanvi_loglogistic_rng(real alpha, real beta) {
  return exp(logistic_rng(log(alpha), 1 / beta));
}

int stanvi_neg_binomial_rng(real alpha, real beta) {
  return neg_binomial_2_rng(alpha / beta, alpha);
}

real stanvi_pareto_rng(real y_min, real alpha) {
  return stanvi_positive(y_min) * exp(exponential_rng(alpha));
}

real stanvi_pareto_type_2_rng(real mu, real lambda, real alpha) {
  return mu + stanvi_positive(lambda) * expm1(exponential_rng(alpha));
}

real stanvi_rayleigh_rng(real sigma) {
  return weibull_rng(2, sqrt2() * sigma);
}

real stanvi_scaled_inv_chi_square_rng(real nu, real sigma) {
  return nu * square(stanvi_positive(sigma)) / chi_square_rng(nu);
}

real stanvi_skew_double_exponential_rng(real mu, real sigma, real tau) {
  return mu + stanvi_positive(sigma) / 2 * (exponential_rng(tau) - exponential_rng(1 - tau));
}

real stanvi_skew_normal_rng(real xi, real omega, real alpha) {
  return xi + (alpha * abs(normal_rng(0, omega)) + normal_rng(0, omega)) / hypot(1, alpha);
}

// By the rejection sampler of Best & Fisher (1979).
real stanvi_von_mises_rng(real mu, real kappa) {
  real center = mu - 2 * pi() * floor(mu / (2 * pi()));
  real r = (1 + hypot(1, 2 * kappa)) / (2 * kappa);
  real cosine = 2;
  if (!(kappa >= 0) || is_inf(kappa)) reject("von_mises_rng: kappa is ", kappa, ", but must be finite and not negative");
  if (kappa < 1e-8) return center + uniform_rng(-pi(), pi());
  while (cosine > 1) {
    real z = cos(uniform_rng(0, pi()));
    real f = fmax(-1, fmin(1, (1 + r * z) / (r + z)));
    real c = kappa * (r - f);
    if (log(c) + 1 - c >= -exponential_rng(1)) cosine = f;
  }
  return center + (2 * bernoulli_rng(0.5) - 1) * acos(cosine);
}

int stanvi_yule_simon_rng(real alpha) {
  return 1 + neg_binomial_2_rng(expm1(exponential_rng(alpha)), 1);
}
