// The correlation matrix of a Gaussian copula, with a non-centred horseshoe prior on the spherical
// angles of its Cholesky factor: Example 2 of Smith & Loaiza-Maya, "Implicit copula variational
// inference" (section 4.2 and Part C). The prior keeps its constants. The likelihood is that of
// the copula alone, without the margins' densities.
functions {
  // The Cholesky factor whose angles are pi * Phi(eta). Sines and cosines come from the normal
  // tail itself, which stays exact long after Phi has rounded to one.
  matrix spherical_factor(vector eta, int r, array[] int row_start, array[] int first,
                          array[] int past_last, array[] int source) {
    vector[rows(eta)] z = eta / sqrt2();
    vector[rows(eta)] cosine = -sin(0.5 * pi() * erf(z));
    vector[rows(eta) + 1] log_sines
      = append_row(0, cumulative_sum(log(sin(0.5 * pi() * erfc(abs(z))) + 1e-100)));
    vector[rows(eta)] below = cosine .* exp(head(log_sines, rows(eta)) - log_sines[row_start]);
    vector[r] on_diagonal = exp(log_sines[past_last] - log_sines[first]);
    return to_matrix(append_row(append_row(below, on_diagonal), 0)[source], r, r);
  }
}
data {
  int<lower=1> N;
  int<lower=2> r;
  matrix[N, r] x;  // normal scores
}
transformed data {
  int S = (r * (r - 1)) %/% 2;
  // The angles are stacked row by row. These index vectors build the factor with no loop.
  array[S] int row_start;
  array[r] int first;
  array[r] int past_last;
  array[r * r] int source = rep_array(S + r + 1, r * r);
  {
    int s = 1;
    for (i in 1 : r) {
      first[i] = s;
      for (j in 1 : (i - 1)) {
        row_start[s] = first[i];
        source[i + (j - 1) * r] = s;
        s += 1;
      }
      past_last[i] = s;
      source[i + (i - 1) * r] = S + i;
    }
  }
  // Where Phi saturates, Omega is singular to rounding. This keeps the density finite there.
  matrix[r, r] nugget = diag_matrix(rep_vector(1e-12, r));
  // The data enter only through x'x, which is root * root'.
  matrix[r, min(N, r)] root;
  if (N > r) {
    root = cholesky_decompose(crossprod(x) + N * nugget);
  } else {
    root = x';
  }
  real constant = 0.5 * sum(square(x)) - 0.5 * S * log(2 * pi())
                  + (S + 1) * (0.5 * log(20) - log(pi()));
}
parameters {
  vector[S] tau;
  vector[S] log_chi;  // local variances
  real log_xi;  // the global variance
  vector[S] log_nu;
  real log_kappa;
}
model {
  matrix[r, r] L = spherical_factor(tau .* exp(0.5 * (log_xi + log_chi)), r, row_start, first,
                                    past_last, source);
  matrix[r, r] C = cholesky_decompose(multiply_lower_tri_self_transpose(L) + nugget);
  target += constant - N * sum(log(diagonal(C)))
            - 0.5 * dot_self(to_vector(mdivide_left_tri_low(C, root)));
  // chi | nu ~ inv_gamma(1/2, 1/nu) and nu ~ inv_gamma(1/2, 20), on the log scale; xi and kappa alike.
  target += -0.5 * dot_self(tau);
  target += -sum(log_nu) - 0.5 * sum(log_chi) - sum(exp(-log_nu - log_chi)) - 20 * sum(exp(-log_nu));
  target += -log_kappa - 0.5 * log_xi - exp(-log_kappa - log_xi) - 20 * exp(-log_kappa);
}
generated quantities {
  matrix[r, r] Omega = multiply_lower_tri_self_transpose(
    spherical_factor(tau .* exp(0.5 * (log_xi + log_chi)), r, row_start, first, past_last, source));
  matrix[r, r] spearman = 6 / pi() * asin(0.5 * Omega);
}
