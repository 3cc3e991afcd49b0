// Random categories, vectors and matrices.

int stanvi_category(real latent, vector cuts) {
  int category = 1;
  for (k in 2 : rows(cuts)) {
    if (!(cuts[k] > cuts[k - 1])) reject("the cutpoints ", cuts, " are not ordered");
  }
  for (k in 1 : rows(cuts)) category += latent > cuts[k];
  return category;
}

int stanvi_ordered_logistic_rng(real eta, vector cuts) {
  return stanvi_category(logistic_rng(eta, 1), cuts);
}

int stanvi_ordered_probit_rng(real eta, vector cuts) {
  return stanvi_category(normal_rng(eta, 1), cuts);
}

array[] int stanvi_bernoulli_logit_glm_rng(matrix x, vector alpha, vector beta) {
  return bernoulli_logit_rng(alpha + x * beta);
}

array[] int stanvi_bernoulli_logit_glm_rng(row_vector x, vector alpha, vector beta) {
  return bernoulli_logit_rng(alpha + x * beta);
}

array[] int stanvi_multinomial_rng(vector theta, int total) {
  array[rows(theta)] int counts;
  int left = total;
  if (!(abs(sum(theta) - 1) < 1e-8 && min(theta) >= 0)) reject("multinomial_rng: ", theta, " is not a simplex");
  for (k in 1 : rows(theta)) {
    counts[k] = binomial_rng(left, theta[k] / fmax(sum(theta[k : ]), 1e-300));
    left -= counts[k];
  }
  return counts;
}

array[] int stanvi_multinomial_logit_rng(vector gamma, int total) {
  return stanvi_multinomial_rng(softmax(gamma), total);
}

array[] int stanvi_dirichlet_multinomial_rng(vector alpha, int total) {
  return stanvi_multinomial_rng(dirichlet_rng(alpha), total);
}

vector stanvi_multi_student_t_cholesky_rng(real nu, vector mu, matrix L) {
  return mu + multi_normal_cholesky_rng(0 * mu, L) * sqrt(nu / chi_square_rng(nu));
}

array[] vector stanvi_multi_student_t_cholesky_rng(real nu, array[] vector mu, matrix L) {
  array[size(mu)] vector[rows(L)] draws;
  for (n in 1 : size(mu)) draws[n] = stanvi_multi_student_t_cholesky_rng(nu, mu[n], L);
  return draws;
}

vector stanvi_multi_student_t_rng(real nu, vector mu, matrix Sigma) {
  return stanvi_multi_student_t_cholesky_rng(nu, mu, cholesky_decompose(Sigma));
}

array[] vector stanvi_multi_student_t_rng(real nu, array[] vector mu, matrix Sigma) {
  return stanvi_multi_student_t_cholesky_rng(nu, mu, cholesky_decompose(Sigma));
}

// By the onion method of Lewandowski, Kurowicka & Joe (2009).
matrix stanvi_lkj_corr_cholesky_rng(int K, real eta) {
  matrix[K, K] L = identity_matrix(K);
  for (i in 2 : K) {
    real explained = beta_rng((i - 1) / 2.0, eta + (K - i) / 2.0);
    row_vector[i - 1] direction;
    for (j in 1 : i - 1) direction[j] = normal_rng(0, 1);
    L[i, 1 : i - 1] = direction * sqrt(explained / dot_self(direction));
    L[i, i] = sqrt(1 - explained);
  }
  return L;
}

matrix stanvi_lkj_corr_rng(int K, real eta) {
  return multiply_lower_tri_self_transpose(stanvi_lkj_corr_cholesky_rng(K, eta));
}

// Bartlett's factor of a standard Wishart matrix.
matrix stanvi_bartlett_rng(real nu, int K) {
  matrix[K, K] A = rep_matrix(0, K, K);
  for (i in 1 : K) {
    A[i, i] = sqrt(chi_square_rng(nu + 1 - i));
    for (j in 1 : i - 1) A[i, j] = normal_rng(0, 1);
  }
  return A;
}

matrix stanvi_wishart_cholesky_rng(real nu, matrix L) {
  return L * stanvi_bartlett_rng(nu, rows(L));
}

matrix stanvi_wishart_rng(real nu, matrix S) {
  return tcrossprod(stanvi_wishart_cholesky_rng(nu, cholesky_decompose(S)));
}

matrix stanvi_inv_wishart_rng(real nu, matrix S) {
  return crossprod(mdivide_left_tri_low(stanvi_bartlett_rng(nu, rows(S)), cholesky_decompose(S)'));
}

matrix stanvi_inv_wishart_cholesky_rng(real nu, matrix L) {
  return cholesky_decompose(crossprod(mdivide_left_tri_low(stanvi_bartlett_rng(nu, rows(L)), L')));
}
