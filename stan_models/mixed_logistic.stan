// Logistic regression with a random intercept for each subject: Example 1 of Smith & Loaiza-Maya,
// "Implicit copula variational inference".
// Every term keeps its normalising constant, so the ELBO bounds the log marginal likelihood.
data {
  int<lower=0> N;  // observations
  int<lower=1> P;  // fixed effects, the intercept among them
  int<lower=1> J;  // subjects
  matrix[N, P] X;
  array[N] int<lower=1, upper=J> subject;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  vector[P] beta;
  real zeta;  // log of the random intercepts' standard deviation
  vector[J] u;
}
model {
  target += normal_lpdf(beta | 0, 10);
  target += normal_lpdf(zeta | 0, 10);
  target += normal_lpdf(u | 0, exp(zeta));
  target += bernoulli_logit_glm_lpmf(y | X, u[subject], beta);
}
