// The model of bym2.stan, with the spatial effects constrained to sum to zero exactly.
data {
  int N, E;
  array[E] int<lower=1, upper=N> from, to;
  array[N] int count;
  vector[N] log_exposure;
  real scaling;
}
parameters {
  real a;
  real<lower=0> tau;
  real<lower=0, upper=1> rho;
  sum_to_zero_vector[N] spatial;
  vector[N] own;
}
model {
  a ~ normal(0, 5);
  tau ~ normal(0, 1);
  rho ~ beta(1, 1);
  own ~ std_normal();
  target += -dot_self(spatial[from] - spatial[to]) / 2;
  count ~ poisson_log(log_exposure + a + tau * (sqrt(rho / scaling) * spatial + sqrt(1 - rho) * own));
}
