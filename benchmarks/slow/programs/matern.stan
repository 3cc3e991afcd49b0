// Binary outcomes whose log odds are an exact Gaussian process in two dimensions.
data {
  int<lower=1> N;
  array[N] vector[2] x;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  real a;
  real<lower=0> size, range;
  vector[N] z;
}
model {
  matrix[N, N] root = cholesky_decompose(add_diag(gp_matern52_cov(x, size, range), 1e-6));
  a ~ normal(0, 2);
  size ~ normal(0, 2);
  range ~ inv_gamma(5, 8);
  z ~ std_normal();
  y ~ bernoulli_logit(a + root * z);
}
