// The effect of coaching on test scores in eight schools (Rubin 1981), in non-centred form.
data {
  int<lower=0> J;
  vector[J] y;  // each school's estimated effect
  vector<lower=0>[J] sigma;  // and its standard error
}
parameters {
  real mu;
  real<lower=0> tau;
  vector[J] eta;
}
transformed parameters {
  vector[J] theta = mu + tau * eta;
}
model {
  mu ~ normal(0, 5);
  tau ~ cauchy(0, 5);
  eta ~ std_normal();
  y ~ normal(theta, sigma);
}
