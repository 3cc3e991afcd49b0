// Varying intercepts for four factors and a varying slope, each a variable of its own, as in brms.
data {
  int<lower=1> N, J1, J2, J3, J4;
  array[N] int<lower=1> g1, g2, g3, g4;
  vector[N] x;
  array[N] int<lower=0> trials, y;
}
parameters {
  real a, b;
  real<lower=0> sd1, sd2, sd3, sd4, sd_slope;
  vector[J1] z1, z_slope;
  vector[J2] z2;
  vector[J3] z3;
  vector[J4] z4;
}
model {
  [a, b] ~ student_t(3, 0, 2.5);
  [sd1, sd2, sd3, sd4, sd_slope] ~ exponential(1);
  z1 ~ std_normal();
  z2 ~ std_normal();
  z3 ~ std_normal();
  z4 ~ std_normal();
  z_slope ~ std_normal();
  y ~ binomial_logit(trials, a + (b + sd_slope * z_slope[g1]) .* x
                             + sd1 * z1[g1] + sd2 * z2[g2] + sd3 * z3[g3] + sd4 * z4[g4]);
}
