// Counts whose log rate is a random walk with a trend of its own, both in terms of their shocks.
data {
  int<lower=2> T;
  array[T] int<lower=0> count;
  array[T] int<lower=1, upper=12> month;
}
parameters {
  real first;
  vector[T] shock, turn;
  sum_to_zero_vector[12] season;
  real<lower=0> step, bend, inverse_root_shape;
}
model {
  vector[T] level = first + cumulative_sum(step * shock + bend * cumulative_sum(turn));
  first ~ normal(5, 2);
  shock ~ std_normal();
  turn ~ std_normal();
  season ~ normal(0, 0.5);
  step ~ normal(0, 0.1);
  bend ~ normal(0, 0.003);
  inverse_root_shape ~ gamma(2, 10);
  count ~ neg_binomial_2_log(level + season[month], inv_square(inverse_root_shape));
}
