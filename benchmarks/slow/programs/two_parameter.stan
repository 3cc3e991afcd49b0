// Binary item responses in long form, with difficulties and slopes that are partly pooled.
data {
  int<lower=1> N, I, J;
  array[N] int<lower=1, upper=I> item;
  array[N] int<lower=1, upper=J> person;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  vector[J] ability;
  vector[I] z_difficulty, z_slope;
  real mean_difficulty, mean_slope;
  real<lower=0> sd_difficulty, sd_slope;
}
model {
  vector[I] difficulty = mean_difficulty + sd_difficulty * z_difficulty;
  vector[I] slope = exp(mean_slope + sd_slope * z_slope);
  ability ~ std_normal();
  z_difficulty ~ std_normal();
  z_slope ~ std_normal();
  [mean_difficulty, mean_slope, sd_difficulty, sd_slope] ~ normal(0, 2);
  y ~ bernoulli_logit(slope[item] .* (ability[person] - difficulty[item]));
}
