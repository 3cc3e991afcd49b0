// Counts whose log rate is a stationary autoregression, non-centred.
data {
  int N;
  array[N] int count;
}
parameters {
  real a;
  real<lower=-1, upper=1> phi;
  real<lower=0> shock;
  vector[N] z;
}
model {
  vector[N] h = shock * z;
  h[1] /= sqrt(1 - square(phi));
  for (n in 2:N) h[n] += phi * h[n - 1];
  a ~ normal(0, 5);
  phi ~ normal(0, 0.5);
  shock ~ normal(0, 1);
  z ~ std_normal();
  count ~ poisson_log(a + h);
}
