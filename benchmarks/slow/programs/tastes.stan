// Mixed logit with independent tastes, written a choice at a time.
data {
  int<lower=1> N, A, K, J;
  array[N] matrix[A, K] X;
  array[N] int<lower=1, upper=J> household;
  array[N] int<lower=1, upper=A> chosen;
}
parameters {
  vector[K] mean_taste;
  vector<lower=0>[K] sd_taste;
  array[J] vector[K] z;
}
model {
  array[J] vector[K] taste;
  for (j in 1 : J) {
    z[j] ~ std_normal();
    taste[j] = mean_taste + sd_taste .* z[j];
  }
  mean_taste ~ normal(0, 5);
  sd_taste ~ normal(0, 3);
  for (n in 1 : N) {
    chosen[n] ~ categorical_logit(X[n] * taste[household[n]]);
  }
}
