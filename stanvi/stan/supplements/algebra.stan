// Functions of numbers, vectors and matrices.

// The lower bound's transform adds its argument to the Jacobian. In parts, it doesn't overflow.
real stanvi_add_jacobian(real x) {
  return sum(lower_bound_jacobian(rep_vector(x / 16, 16), 0));
}

real stanvi_add_jacobian(vector x) {
  return sum(lower_bound_jacobian(x, 0));
}

real stanvi_add_jacobian(matrix x) {
  return sum(lower_bound_jacobian(to_vector(x), 0));
}

// One binary digit at a time.
int stanvi_to_int(real x) {
  int whole = 0;
  int digit = 1073741824;
  if (!(abs(x) < 2147483648.0)) reject("to_int: ", x, " is outside the range of an integer");
  for (place in 1 : 31) {
    whole += digit * (abs(x) - whole >= digit);
    digit = digit %/% 2;
  }
  return whole * (1 - 2 * (x < 0));
}

int stanvi_int_step(real x) {
  return x > 0;
}

int stanvi_modulus(int x, int y) {
  return x % y;
}

real stanvi_inc_beta(real alpha, real beta, real x) {
  return beta_cdf(x | alpha, beta);
}

real stanvi_log_mix(real theta, real one, real other) {
  return log_sum_exp(log(theta) + one, log1m(theta) + other);
}

real stanvi_log_mix(vector theta, vector lambda) {
  if (!(min(theta) >= 0 && max(theta) <= 1)) reject("log_mix: the weights ", theta, " must lie between 0 and 1");
  return log_sum_exp(log(theta) + lambda);
}

real stanvi_log_mix(vector theta, array[] vector lambda) {
  real total = 0;
  for (n in 1 : size(lambda)) total += stanvi_log_mix(theta, lambda[n]);
  return total;
}

real stanvi_log_mix(vector theta, array[] row_vector lambda) {
  real total = 0;
  for (n in 1 : size(lambda)) total += stanvi_log_mix(theta, lambda[n]');
  return total;
}

// The element that has no weight is left out, since it may be infinite.
real stanvi_quantile(vector x, real p) {
  vector[rows(x)] gaps = linspaced_vector(rows(x), 0, rows(x) - 1) - (rows(x) - 1) * p;
  vector[rows(x)] weights = fmax(1 - abs(gaps), 0);
  vector[rows(x)] sorted = sort_asc(x);
  real total = 0;
  if (!(p >= 0 && p <= 1)) reject("quantile: p is ", p, ", but must lie between 0 and 1");
  for (k in 1 : rows(x)) total += weights[k] > 0 ? weights[k] * sorted[k] : 0;
  return total;
}

array[] real stanvi_quantile(vector x, array[] real p) {
  array[size(p)] real found;
  for (k in 1 : size(p)) found[k] = stanvi_quantile(x, p[k]);
  return found;
}

real stanvi_prod(vector x) {
  return prod(append_row(x, 1));
}

real stanvi_prod(matrix x) {
  return prod(append_row(to_vector(x), 1));
}

int stanvi_prod(array[] int x) {
  return prod(x);
}

vector stanvi_cumulative_sum(vector x) {
  return size(x) > 0 ? cumulative_sum(x) : x;
}

row_vector stanvi_cumulative_sum(row_vector x) {
  return size(x) > 0 ? cumulative_sum(x) : x;
}

array[] real stanvi_cumulative_sum(array[] real x) {
  return size(x) > 0 ? cumulative_sum(x) : x;
}

int stanvi_max(array[] int x) {
  int most = -2147483647 - 1;
  for (each in x) most = each > most ? each : most;
  return most;
}

int stanvi_min(array[] int x) {
  int least = x[1];
  for (each in x) least = each < least ? each : least;
  return least;
}

real stanvi_norm1(vector x) {
  return sum(abs(x));
}

real stanvi_norm2(vector x) {
  return sqrt(dot_self(x));
}

real stanvi_distance(vector x, vector y) {
  return sqrt(dot_self(x - y));
}

real stanvi_trace(matrix A) {
  return sum(diagonal(A));
}

real stanvi_trace_quad_form(matrix A, matrix B) {
  return sum(B .* (A * B));
}

real stanvi_trace_quad_form(matrix A, vector B) {
  return dot_product(B, A * B);
}

real stanvi_trace_gen_quad_form(matrix D, matrix A, matrix B) {
  return stanvi_trace(D * B' * A * B);
}

real stanvi_log_determinant_spd(matrix A) {
  return 2 * sum(log(diagonal(cholesky_decompose(A))));
}

matrix stanvi_chol2inv(matrix L) {
  return crossprod(mdivide_left_tri_low(L, identity_matrix(rows(L))));
}

matrix stanvi_symmetrize_from_lower_tri(matrix A) {
  matrix[rows(A), rows(A)] S = A;
  for (i in 2 : rows(A)) S[1 : i - 1, i] = A[i, 1 : i - 1]';
  return S;
}

row_vector stanvi_sub_row(matrix A, int i, int j, int count) {
  return A[i, j : j + count - 1];
}

matrix stanvi_matrix_power(matrix A, int n) {
  matrix[rows(A), rows(A)] product = identity_matrix(rows(A));
  if (n < 0) reject("matrix_power: n is ", n, ", but must not be negative");
  for (k in 1 : n) product *= A;
  return product;
}

matrix stanvi_matrix_exp_multiply(matrix A, matrix B) {
  return matrix_exp(A) * B;
}

matrix stanvi_scale_matrix_exp_multiply(real t, matrix A, matrix B) {
  return matrix_exp(t * A) * B;
}

vector stanvi_csr_matrix_times_vector(int m, int n, vector w, array[] int v, array[] int u, vector b) {
  vector[rows(w)] terms = w .* b[v];
  vector[m] product;
  for (i in 1 : m) product[i] = sum(terms[u[i] : u[i + 1] - 1]);
  return product;
}

matrix stanvi_csr_to_dense_matrix(int m, int n, vector w, array[] int v, array[] int u) {
  matrix[m, n] dense = rep_matrix(0, m, n);
  for (i in 1 : m) {
    for (k in u[i] : u[i + 1] - 1) dense[i, v[k]] = w[k];
  }
  return dense;
}

// A second Cholesky factorisation restores the orthogonality that rounding takes from the first.
matrix stanvi_qr_thin_Q(matrix A) {
  matrix[rows(A), cols(A)] Q = A;
  for (pass in 1 : 2) Q = mdivide_left_tri_low(cholesky_decompose(crossprod(Q)), Q')';
  return Q;
}

matrix stanvi_qr_thin_R(matrix A) {
  matrix[cols(A), cols(A)] R = stanvi_qr_thin_Q(A)' * A;
  for (i in 2 : cols(A)) R[i, 1 : i - 1] = rep_row_vector(0, i - 1);
  return R;
}

// Under a condition on a parameter, the engine takes its own for an elementwise function.
matrix stanvi_quad_form_diag(matrix m, vector v) {
  return diag_post_multiply(diag_pre_multiply(v, m), v);
}
