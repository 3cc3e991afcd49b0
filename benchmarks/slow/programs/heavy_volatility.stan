// Stochastic volatility in terms of its shocks, with Student's t for the returns.
data {
  int<lower=2> T;
  vector[T] y;
}
parameters {
  real level;
  real<lower=0, upper=1> persistence;
  real<lower=0> spread;
  real<lower=2> degrees;
  vector[T] shock;
}
model {
  vector[T] h;
  h[1] = spread * shock[1] / sqrt(1 - square(persistence));
  for (t in 2 : T) {
    h[t] = persistence * h[t - 1] + spread * shock[t];
  }
  level ~ normal(0, 3);
  persistence ~ beta(20, 1.5);
  spread ~ normal(0, 0.5);
  degrees ~ gamma(2, 0.1);
  shock ~ std_normal();
  y ~ student_t(degrees, 0, exp((level + h) / 2));
}
