// Ordered ratings, with crossed varying intercepts.
data {
  int N, K, C, J1, J2;
  matrix[N, K] X;
  array[N] int<lower=1, upper=J1> g1;
  array[N] int<lower=1, upper=J2> g2;
  array[N] int<lower=1, upper=C> y;
}
parameters {
  ordered[C - 1] cut;
  vector[K] b;
  real<lower=0> tau1, tau2;
  vector[J1] z1;
  vector[J2] z2;
}
model {
  cut ~ student_t(3, 0, 2.5);
  b ~ normal(0, 2.5);
  tau1 ~ student_t(3, 0, 2.5);
  tau2 ~ student_t(3, 0, 2.5);
  z1 ~ std_normal();
  z2 ~ std_normal();
  y ~ ordered_logistic(X * b + tau1 * z1[g1] + tau2 * z2[g2], cut);
}
