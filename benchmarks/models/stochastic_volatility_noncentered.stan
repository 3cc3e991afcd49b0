// The posterior of stochastic_volatility.stan, in a form where NUTS mixes: for its reference only.
data {
  int<lower=2> T;
  vector[T] y;
}
parameters {
  real mu;
  real<lower=-1, upper=1> phi;
  real<lower=0> sigma;
  real first; // stays centred, or it forms a funnel with mu as phi nears 1
  vector[T - 1] shock;
}
transformed parameters {
  vector[T] h = append_row(first, (1 - phi) * mu + sigma * shock);
  for (t in 2 : T) {
    h[t] += phi * h[t - 1];
  }
}
model {
  mu ~ normal(0, 3);
  (phi + 1) / 2 ~ beta(20, 1.5);
  sigma ~ normal(0, 1);
  first ~ normal(mu, sigma / sqrt(1 - square(phi)));
  shock ~ std_normal();
  y ~ normal(0, exp(h / 2));
}
