// Hidden Markov models and dynamic linear models.

// Each column has the states' probabilities given the data so far, and then that step's log density.
matrix stanvi_hmm_filter(matrix log_omega, matrix Gamma, vector rho) {
  int K = rows(log_omega);
  matrix[K + 1, cols(log_omega)] filtered;
  vector[K] expected = rho;
  real excess = sum(abs(Gamma * rep_vector(1, K) - 1)) + abs(sum(rho) - 1) + sum(abs(Gamma) - Gamma) + sum(abs(rho) - rho);
  if (!(excess < 1e-8 * K)) reject("a hidden Markov model's rho, and each row of its Gamma, must be a simplex");
  for (n in 1 : cols(log_omega)) {
    real level = log_sum_exp(log_omega[ : , n]);
    vector[K] joint = expected .* exp(log_omega[ : , n] - level);
    filtered[ : , n] = append_row(joint / sum(joint), level + log(sum(joint)));
    expected = Gamma' * (joint / sum(joint));
  }
  return filtered;
}

real stanvi_hmm_marginal(matrix log_omega, matrix Gamma, vector rho) {
  return sum(stanvi_hmm_filter(log_omega, Gamma, rho)[rows(rho) + 1]);
}

matrix stanvi_hmm_hidden_state_prob(matrix log_omega, matrix Gamma, vector rho) {
  int N = cols(log_omega);
  matrix[rows(rho), N] smoothed = stanvi_hmm_filter(log_omega, Gamma, rho)[1 : rows(rho)];
  for (back in 1 : N - 1) {
    vector[rows(rho)] filtered = smoothed[ : , N - back];
    smoothed[ : , N - back] = filtered .* (Gamma * (smoothed[ : , N - back + 1] ./ (Gamma' * filtered + 1e-300)));
  }
  return smoothed;
}

// The next state's column of Gamma is picked by a product, which the engine runs far faster than an index.
array[] int stanvi_hmm_latent_rng(matrix log_omega, matrix Gamma, vector rho) {
  int N = cols(log_omega);
  int K = rows(rho);
  matrix[K, N] filtered = stanvi_hmm_filter(log_omega, Gamma, rho)[1 : K];
  vector[K] reaching = rep_vector(1, K);
  array[N] int states;
  for (back in 0 : N - 1) {
    vector[K] joint = filtered[ : , N - back] .* reaching;
    states[N - back] = categorical_rng(joint / sum(joint));
    reaching = Gamma * fmax(1 - abs(linspaced_vector(K, 1, K) - states[N - back]), 0);
  }
  return states;
}

// By the Kalman filter.
real stanvi_gaussian_dlm_obs_lpdf(matrix y, matrix F, matrix G, matrix V, matrix W, vector m0, matrix C0) {
  vector[rows(G)] m = m0;
  matrix[rows(G), rows(G)] C = C0;
  real total = -size(y) * log(2 * pi()) / 2;
  for (t in 1 : cols(y)) {
    matrix[rows(G), rows(G)] R = G * C * G' + W;
    matrix[rows(y), rows(y)] Q = F' * R * F + V;
    matrix[rows(y), rows(y)] L = cholesky_decompose((Q + Q') / 2);
    matrix[rows(y), rows(G)] gain = mdivide_left_tri_low(L, F' * R);
    vector[rows(y)] surprise = mdivide_left_tri_low(L, y[ : , t] - F' * (G * m));
    total -= sum(log(diagonal(L))) + dot_self(surprise) / 2;
    m = G * m + gain' * surprise;
    C = (R + R') / 2 - crossprod(gain);
  }
  return total;
}

real stanvi_gaussian_dlm_obs_lpdf(matrix y, matrix F, matrix G, vector V, matrix W, vector m0, matrix C0) {
  return stanvi_gaussian_dlm_obs_lpdf(y | F, G, diag_matrix(V), W, m0, C0);
}
