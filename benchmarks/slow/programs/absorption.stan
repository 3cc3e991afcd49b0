// A drug that is taken by mouth and eliminated at a rate that saturates, solved for each patient.
functions {
  vector change(real t, vector amount, vector own, real half) {
    real absorbed = own[1] * amount[1];
    return [-absorbed, absorbed - own[2] * half * amount[2] / (half + amount[2])]';
  }
}
data {
  int<lower=1> J, T;
  vector[J] dose;
  array[J, T] real time;
  array[J] vector[T] concentration;
}
parameters {
  vector[3] typical; // the logs of two rates and a volume
  vector<lower=0>[3] spread;
  matrix[3, J] z;
  real<lower=0> half, sigma;
}
model {
  typical ~ normal([0.5, -2.3, -0.7], 0.5);
  spread ~ normal(0, 0.5);
  half ~ lognormal(3, 0.7);
  sigma ~ normal(0, 1);
  to_vector(z) ~ std_normal();
  for (j in 1 : J) {
    vector[3] own = exp(typical + spread .* z[ : , j]);
    array[T] vector[2] amount = ode_rk45(change, [dose[j], 0]', 0, time[j], own, half);
    concentration[j] ~ normal(to_vector(amount[ : , 2]) / own[3], sigma);
  }
}
