// Correlated varying intercepts and slopes, centred, with Student-t errors.
data {
  int N, J;
  array[N] int<lower=1, upper=J> g;
  vector[N] x, y;
}
parameters {
  vector[2] typical;
  vector<lower=0>[2] tau;
  cholesky_factor_corr[2] L;
  array[J] vector[2] line;
  real<lower=0> sigma;
}
model {
  vector[N] fitted;
  for (n in 1:N) fitted[n] = line[g[n], 1] + line[g[n], 2] * x[n];
  typical ~ normal(0, 2);
  tau ~ gamma(2, 2);
  L ~ lkj_corr_cholesky(2);
  line ~ multi_normal_cholesky(typical, diag_pre_multiply(tau, L));
  sigma ~ exponential(1);
  y ~ student_t(7, fitted, sigma);
}
