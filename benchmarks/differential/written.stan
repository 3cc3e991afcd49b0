// Programs for what the generator doesn't write. Each begins at a line that names it.

// case: sizes of expressions in conditions
functions { real f(vector v) { if (rows(v) == 2) return v[1]; return 0; } }
transformed data { matrix[2, 3] X = [[1, 2, 3], [4, 5, 7]]; }
parameters { vector[3] b; }
model {
  if (size(X * b) == 2) target += b[1];
  if (cols((X * b)') != 2) target += b[2];
  target += (dims(X' * X * b)[1] == 3 ? b[3] : 0) + f(X * b) + (rows(X' * (X * b)) > 2) * b[1];
}

// case: loops that repeat one term
transformed data { int none = 0; int less = -2; }
parameters { real m; }
model {
  for (t in 3 : none) target += normal_lpdf(m | 0, 2);
  for (t in 1 : less) m ~ normal(1, 2);
  if (m > 0) for (t in 1 : 2) m ~ normal(0, 2);
}

// case: a branch that is known in a loop's first step only
parameters { real m; }
model {
  int left = 0;
  real total = 0;
  for (i in 1 : 3) if (!left) { real b = 2 * m; if (m > 0) left = 1; target += b * m; }
  for (i in 1 : 2) if (total == 0) { real b = 3 * m; int k = 0; while (k < 2) k += 1; total = b * k; }
  target += total;
}

// case: arrays chosen by a parameter
functions {
  array[] vector f(real m, vector v) { if (m > 0) return {v, 2 * v}; return {3 * v, v + 1}; }
}
parameters { real m; vector[3] v; }
transformed parameters { array[2] vector[3] a = reverse(f(m, v)); }
model {
  array[2, 2] int k = {{1, 1}, {1, 1}};
  if (m < 0) k[1, 2] += 1;
  target += m * k[1 : 1, 1 : 2][1, 2] + a[1, 2];
}
generated quantities { array[2] vector[3] b = reverse(m > 0 ? {v, 2 * v} : {3 * v, v + 1}); }

// case: random arguments are drawn once
functions {
  real twice(real x) { return x - x; }
  real ignored(real x) { return 1; }
  vector repeated(int n, real x) { if (n < 2) return [x, x]'; vector[2] r = repeated(n - 1, x); return r + x; }
}
transformed data {
  real unused = normal_rng(0, 1);
  vector[4] nested;
  real a = twice(normal_rng(0, 1)) + 2;
  real b = ignored(normal_rng(0, 1));
  vector[2] c = repeated(2, normal_rng(0, 1));
  for (n in 1 : 4) nested[n] = binomial_rng(100, inv_logit(normal_rng(0, 1)));
  real d = fmax(normal_rng(0, 1), -9);
  real e = sum(normal_rng(nested, 1));
  real f = nested[categorical_rng([0.1, 0.2, 0.3, 0.4]')];
  vector[2] g = rep_vector(normal_rng(0, 1), 2);
  real h = mean(exp(to_vector(normal_rng({0, 1}, 1))));
  real last = normal_rng(0, 1);
}
parameters { real m; }
generated quantities {
  vector[15] early = append_row(append_row(nested, append_row(c, g)), [a, b, d, e, f, h, last]');
  real zero = twice(normal_rng(m, 1));
  array[3] int y;
  for (n in 1 : 3) y[n] = m > 0 ? 0 : binomial_rng(100, inv_logit(normal_rng(m, 1)));
  real after = normal_rng(0, 1);
}

// case: random numbers
parameters { real m; real<lower=0> s; simplex[3] p; }
generated quantities {
  array[11] int k;
  vector[15] x;
  k[1] = bernoulli_rng(p[1]); k[2] = bernoulli_logit_rng(m); k[3] = binomial_rng(30, p[2]);
  k[4] = beta_binomial_rng(20, s, 2); k[5] = categorical_rng(p); k[6] = categorical_logit_rng(3 * p);
  k[7] = neg_binomial_2_rng(9 * s, 2); k[8] = neg_binomial_2_log_rng(2 + m, s); k[9] = poisson_rng(9 * s);
  k[10] = poisson_log_rng(2 + m); k[11] = sum(poisson_rng(9 * p));
  x[1] = beta_rng(s, 2); x[2] = cauchy_rng(m, s); x[3] = chi_square_rng(3 * s);
  x[4] = double_exponential_rng(m, s); x[5] = exponential_rng(s); x[6] = gamma_rng(3, s);
  x[7] = gumbel_rng(m, s); x[8] = inv_gamma_rng(3, s); x[9] = logistic_rng(m, s);
  x[10] = lognormal_rng(m, s); x[11] = normal_rng(m, s); x[12] = std_normal_rng();
  x[13] = student_t_rng(4, m, s); x[14] = uniform_rng(m, m + s); x[15] = weibull_rng(2, s);
  vector[3] d = dirichlet_rng(5 * p);
  vector[2] a = multi_normal_rng([m, s]', [[2, 0.5], [0.5, 1]]);
  vector[2] b = multi_normal_cholesky_rng([m, s]', [[2, 0], [0.5, 1]]);
  array[3] real c = normal_rng(p, {1, 2, 3});
}

// case: constants and sequences
parameters { real m; }
model {
  target += m * (e() + pi() + sqrt2() + log2() + log10() + 1e15 * machine_precision());
  target += m * (linspaced_vector(3, 1, 2)[2] + linspaced_row_vector(4, 0, 1)[2] + linspaced_array(5, 0, 1)[2]);
  target += fmin(m, positive_infinity()) + fmax(m, negative_infinity());
  target += m * is_nan(not_a_number());
}

// case: a matrix as an array
transformed data { array[2, 3] real a = to_array_2d([[1, 2, 3], [4, 5, 7]]); }
parameters { real m; }
model { target += m * a[2, 1]; }

// case: functions whose arguments must suit each other closely
transformed data {
  array[3] int v = {1, 2, 2}, k = {1, 3, 2};
  array[4] int u = {1, 3, 3, 4};
  matrix[3, 2] X = [[1, 2], [-1, 0.5], [0.3, 0]];
  real dense = csr_to_dense_matrix(3, 2, [1, 2, 3]', v, u)[1, 2];
}
parameters { vector[3] w; vector[2] b; array[3] ordered[2] cuts; }
model {
  target += dot_self(csr_matrix_times_vector(3, 2, w, v, u, b)) + dense * b[1];
  target += ordered_logistic_lpmf(k | w, cuts) + ordered_probit_lpmf(k | w, cuts);
  target += binomial_logit_glm_lpmf(k | {3, 4, 5}, X, w, b);
}

// case: infinite values in a quantile
parameters { real m; }
generated quantities {
  array[3] real q = quantile([m, 2, 3, positive_infinity()], {0, 0.3, 0.5});
}

// case: a second name in a declaration
parameters { real<lower=0> s; }
generated quantities {
  array[2] real unused = {1, 2}, ranges = {9, s};
  real kernel = gp_exp_quad_cov({[0, 0]', [0, 1]'}, 1.0, ranges)[1, 2];
}

// case: transforms
transformed data { vector[2] low = [-1, 2]'; }
parameters {
  real<upper=1> a; vector<lower=low>[2] b; real<lower=a, upper=2> c; real<offset=a, multiplier=c - a> d;
  array[2] ordered[3] o; positive_ordered[2] q; array[2] simplex[3] s; unit_vector[3] u;
  sum_to_zero_vector[3] z; sum_to_zero_matrix[2, 3] Z; corr_matrix[3] R; cov_matrix[2] S;
  cholesky_factor_corr[3] L; cholesky_factor_cov[3, 2] C;
}
model { target += d + o[2, 1] + q[2] + s[2, 1] + u[1] + z[1] + Z[2, 1] + R[1, 3] + S[1, 2] + L[3, 2] + C[3, 1]; }

// case: transforms as functions
parameters { real a; vector[3] v; vector[2] w; matrix[2, 2] M; }
transformed parameters {
  real l = lower_bound_jacobian(a, 1); real u = upper_bound_jacobian(a, 1);
  vector[3] b = lower_upper_bound_jacobian(v, 0, 2); real o = offset_multiplier_jacobian(a, 1, exp(w[1]));
  vector[3] r = ordered_jacobian(v); vector[3] p = positive_ordered_jacobian(v);
  vector[4] s = simplex_jacobian(v); vector[4] z = sum_to_zero_jacobian(v); vector[3] n = unit_vector_jacobian(v);
  matrix[3, 3] L = cholesky_factor_corr_jacobian(v, 3); matrix[2, 2] C = cholesky_factor_cov_jacobian(v, 2, 2);
  matrix[3, 3] R = corr_matrix_jacobian(v, 3); matrix[2, 2] S = cov_matrix_jacobian(v, 2);
  matrix[3, 2] P = stochastic_column_jacobian(M); matrix[2, 3] Q = stochastic_row_jacobian(M);
  if (a > 0) jacobian += 2 * a;
}
model { target += s[2] + L[3, 2] + R[1, 3] + S[1, 2] + P[1, 2] + Q[2, 1] + n[1] + z[2] + C[2, 1]; }

// case: truncation
functions {
  real own_lpdf(real y, real s) { if (y < 0) return negative_infinity(); return log(s) - s * y; }
  real own_lcdf(real y, real s) { return log1m_exp(-s * y); }
  real own_lccdf(real y, real s) { return -s * y; }
}
transformed data { vector[2] y = [0.5, 1.5]'; array[2] int k = {1, 3}; }
parameters { real m; real<lower=0> s; }
model {
  y ~ normal(m, s) T[0, 2];
  y[1] ~ normal(m, s) T[ , 2];
  k ~ poisson(s) T[1, ];
  y[2] ~ own(s) T[0.1, 3];
  for (n in 1 : 2) if (m > 0) y[n] ~ normal(m, 1) T[m - 2, ];
  m ~ normal(0, 1) T[-0.5, ];
}

// case: reading the target
functions { real so_far_lp(real m) { return m * target(); } }
parameters { real m; }
model { target += normal_lpdf(m | 1, 2); target += tanh(target()); profile("rest") { target += so_far_lp(m); } }

// case: unnormalised densities
functions {
  real inner_lpdf(real y, real s) { if (y > 0) return normal_lupdf(y | 0, s); return cauchy_lupdf(y | 0, s); }
  real count_lpmf(int k, vector rate) { return poisson_lupmf(k | sum(exp(rate))); }
}
parameters { real m; }
model {
  m ~ inner(2);
  target += inner_lpdf(m | 3) + inner_lupdf(2 * m | 4);
  if (m > 0) { 3 ~ count(m * [1, 2]'); target += count_lpmf(2 | m * [1, 2]'); }
}

// case: overloads
functions {
  real f(real x) { return 2 * x; }
  real f(int x) { return 3 * x; }
  real f(vector v) { return f(v[1]) + f(2); }
  real f(array[] real a) { return f(2 * to_vector(a)); }
  real square(real x, real y) { return square(x) * y; }
}
parameters { real m; }
model { target += m * f(1) + f(m) + f({m, 1}) + m * f({1, 2}) + square(m, 3); }
generated quantities { real g = f({m, 1}); }

// case: void functions that reject
functions {
  void check(real x) { if (x < 0.5) return; reject("too large"); }
  void check_each(vector v, int n) { if (n > 0) { check(v[n]); check_each(v, n - 1); } }
}
parameters { vector[2] v; }
model { check_each(v, 2); v ~ std_normal(); }

// case: loops over rows and elements in transformed data
transformed data {
  array[2] vector[3] A = {[1, 2, 3]', [4, 5, 7]'};
  array[2, 2] int K = {{1, 2}, {3, 5}};
  array[0] int none;
  real total = sum(none) + size(none);
  for (row in A) total = 2 * total + row[2];
  for (row in K) for (k in row) total = 2 * total + k;
  for (x in [[1, 2], [3, 4]]) total = 2 * total + x;
  for (x in [[1, 2], [3, 4]]) { total = 2 * total + x; break; }
  for (k in none) total += 100;
}
parameters { real m; }
model { target += m * total; }

// case: reduce_sum and map_rect
functions {
  real part_lpmf(array[] int k, int first, int last, vector eta) {
    if (first > last) return 0;
    return poisson_log_lupmf(k | eta[first : last]);
  }
  real plain(array[] real x, int first, int last, real m) { real t = 0; for (e in x) { if (e < 0) continue; t += e * m; } return t; }
  vector shard(vector shared, vector own, array[] real x, array[] int k) { return [shared[1] * x[1] + own[1] * k[1]]'; }
}
transformed data { array[3] int k = {1, 0, 4}; array[2, 1] real x = {{0.5}, {2}}; array[2, 1] int j = {{3}, {1}}; }
parameters { vector[3] eta; }
model {
  target += reduce_sum(part_lupmf, k, 1, eta) + reduce_sum_static(plain, {1.0, -2, 3}, 2, eta[1]);
  target += dot_self(map_rect(shard, eta, {eta[2 : 2], eta[3 : 3]}, x, j));
}

// case: differential equations
functions {
  vector slope(real t, vector y, real k) { if (t < 0) return y; return [-k * y[1], k * y[1] - y[2]]'; }
}
transformed data { array[2] real ts = {0.5, 1}; }
parameters { real<lower=0> k; vector[2] y0; }
transformed parameters {
  array[4, 2] vector[2] y = {ode_rk45(slope, y0, 0, ts, k), ode_bdf(slope, y0, 0, ts, k),
                             ode_adams(slope, y0, 0, ts, k), ode_ckrk(slope, y0, 0, ts, k)};
  array[4, 2] vector[2] z = {
    ode_rk45_tol(slope, y0, 0, ts, 1e-8, 1e-8, 10000, k), ode_bdf_tol(slope, y0, 0, ts, 1e-8, 1e-8, 10000, k),
    ode_adams_tol(slope, y0, 0, ts, 1e-8, 1e-8, 10000, k), ode_ckrk_tol(slope, y0, 0, ts, 1e-8, 1e-8, 10000, k)};
}
model { for (n in 1 : 4) target += n * y[n, 2, 2] + z[n, 1, 1]; }

// case: a solver's function that returns early, and is also called directly
functions {
  vector decay(vector y, real k) { vector[2] d; for (i in 1 : 2) d[i] = -k * y[i]; return d; }
  real rate(real t, real k) { for (i in 1 : 3) { if (t < 0.1 * i) return k * i; } return k; }
  vector slope(real t, vector y, real k) { if (k > 1) return decay(y, 2 * k); return decay(y, rate(0.15, k)); }
}
parameters { real<lower=0> k; }
model { target += ode_rk45(slope, [1, 2]', 0, {1.0}, k)[1, 2] + slope(0, [k, 1]', k)[1]; }

// case: containers returned from branches and loops
functions {
  matrix first(array[] vector b) {
    for (s in 1 : 3) if (b[1, s] >= 0) return rep_matrix(b[2, s], 2, 2);
    return [[1, 1], [1, 0.5]];
  }
  vector doubled(real m) { vector[2] v; for (i in 1 : 2) v[i] = i * m; return v; }
}
parameters { array[2] vector[3] u; }
model {
  target += first(u);
  target += u[1, 1] > 0 ? doubled(u[2, 2]) : u[2, 1 : 2];
}

// case: the target in a recursive function's branches
functions {
  void add_lp() { target += 1; }
  void f_lp(int d, real a, real b) { if (d < 1) return; f_lp(d - 1, a > 0 ? b : -b, a); if (a > 0.2) add_lp(); }
}
parameters { real m; }
model { f_lp(3, 1, m); }

// case: assignments that overlap what they read
functions { vector same(vector v) { return v; } }
parameters { real m; vector[3] v; }
transformed parameters {
  vector[3] a = 2 * v, b = 3 * v, c = 4 * v, d = 5 * v;
  if (m > 0) { a[2 : 3] = a[1 : 2]; b[{2, 3, 1}] = b; c[{2, 3, 1}] = to_vector(c); d[{2, 3, 1}] = same(d); }
}
model { target += [1, 2, 4] * (a + b + c + d); }

// case: data that stay data in a call
functions { void f_lp(real m, vector v) { if (m < 0) return; 1 ~ normal(v, 1.5); v[1] ~ lognormal(m, v[2]); } }
transformed data { matrix[2, 2] X = [[1, 2], [3, 5]]; }
parameters { real m; }
model { f_lp(m, X[ : , 2]); f_lp(m + 0.3, exp(m) * X[ : , 1]); }

// case: an overlapping assignment in a loop with a branch
parameters { matrix[2, 3] B; }
generated quantities {
  matrix[3, 3] A = rep_matrix(1, 3, 3);
  real count = 0;
  for (j in 1 : 3) { A = [B[2], j * B[1], A[j]]; if (B[1, 1] > 0) count += 1; }
}

// case: outputs that begin as constants
functions { real last(real m) { vector[2] v = [1, 1]'; if (m > 0) v = [m, 2 * m]'; return v[2]; } }
parameters { vector[3] b; }
generated quantities {
  vector[2] chosen = [1, 1]';
  vector[3] filled = rep_vector(1, 3);
  vector[3] blank;
  array[3] int counts = rep_array(0, 3);
  if (b[1] > 0) chosen = b[2 : 3];
  for (j in 1 : 3) { filled[j] = b[j]; blank[j] = 2 * b[j]; if (b[j] > 0) counts[j] += 1; }
  int second = counts[2];
  vector[4] read = [chosen[2], filled[2], blank[2], last(b[1])]';
  real one = chosen[2], other = filled[2], third = blank[3];
}

// case: values that a branch or a loop changes
parameters { real m; }
model {
  array[3] int k = {2, 1, 1}, j = {1, 2, 3};
  if (m > 0) { k = reverse(k); j[3] = 6; }
  int a = k[3];
  int b = j[3];
  target += (a + 10 * b) * m;
}
generated quantities {
  real level = 1;
  for (n in 1 : 5) { int k = 0; while (k < 1 && level > 0) { k += 1; level += m; } }
}

// case: a rejection whose function's result is unused
functions {
  real checked(real a) { if (a > 0.5) reject("too large"); return a; }
  int passing(real a) { real unused = checked(a); return 1; }
}
parameters { real m; }
generated quantities { real late = passing(m) + (m > 0 ? passing(m - 0.2) : 0); }

// case: rows of integers
transformed data {
  array[2, 3] int k = rep_array(0, 2, 3);
  array[2, 2, 2] int c = rep_array(0, 2, 2, 2);
  array[3] int flat = {1, 1, 1};
  k[2] = {3, 1, 2};
  k[1, 3] = 5 - k[2, 1];
  k[1, 1 : 2] = {2, 3};
  c[2] = {{1, 2}, {3, 1}};
  c[ : , 1, 1] = {2, 3};
  flat[2 : 3] = {3, 2};
  array[4] int picked = {k[1, 3], k[1, 2] - 1, c[2, 2, 1] + c[1, 1, 1] - 4, flat[2] + 0};
}
parameters { vector[3] v; }
model { target += [1, 2, 4, 8] * v[picked] + v[k[2, 1]] + 16 * v[sum(k[ : , 2]) - 3]; }

// case: the gradient of an empty cumulative sum
parameters { row_vector[2] r; vector[0] none; }
model { target += r; target += cumulative_sum(none); }

// case: differential equations by the adjoint
functions { vector slope(real t, vector y, real k) { return [-k * y[1], k * y[1] - y[2]]'; } }
transformed data { vector[2] tolerance = rep_vector(1e-10, 2); }
parameters { real<lower=0> k; vector[2] y0; }
model {
  target += ode_adjoint_tol_ctl(slope, y0, 0, {0.5, 1}, 1e-10, tolerance, 1e-10, tolerance, 1e-10, 1e-10,
                                100000, 150, 1, 2, 2, k)[2, 2];
}

// case: differential equations in the older form
functions {
  array[] real slope(real t, array[] real y, array[] real k, array[] real x, array[] int j) {
    if (t < 0) return y;
    return {-k[1] * y[1], x[1] * y[1] - j[1] * y[2]};
  }
}
transformed data { array[2] real ts = {0.5, 1}; array[1] real x = {0.7}; array[1] int j = {2}; }
parameters { array[1] real<lower=0> k; array[2] real y0; }
model {
  target += integrate_ode_rk45(slope, y0, 0, ts, k, x, j)[2, 2] + integrate_ode_bdf(slope, y0, 0, ts, k, x, j)[1, 2];
  target += integrate_ode_adams(slope, y0, 0, ts, k, x, j)[2, 1] + integrate_ode(slope, y0, 0, ts, k, x, j)[1, 1];
}

// case: differential algebraic equations
functions { vector residual(real t, vector y, vector dy, real k) { return [dy[1] + k * y[1], y[1] + y[2] - 1]'; } }
parameters { real<lower=0> k; }
generated quantities {
  real a = dae(residual, [1, 0]', [-k, k]', 0, {0.5}, k)[1, 2];
  real b = dae_tol(residual, [1, 0]', [-k, k]', 0, {0.5}, 1e-9, 1e-9, 10000, k)[1, 2];
}

// case: roots
functions {
  vector gap(vector x, real a) { return [x[1] ^ 3 + x[1] - a]'; }
  vector old_gap(vector x, vector a, array[] real r, array[] int j) { return [x[1] ^ 3 + x[1] - a[1]]'; }
}
transformed data { array[0] real r; array[0] int j; vector[1] guess = [0.3]'; }
parameters { real a; }
model {
  target += solve_newton(gap, guess, a) + 2 * solve_powell(gap, guess, a);
  target += solve_newton_tol(gap, guess, 1e-3, 1e-9, 200, a) + solve_powell_tol(gap, guess, 1e-10, 1e-9, 1000, a);
  target += algebra_solver(old_gap, guess, [a]', r, j) + algebra_solver_newton(old_gap, guess, [a]', r, j);
}

// case: integrals
functions {
  real kernel(real x, real xc, array[] real a, array[] real r, array[] int j) { if (x > 50) return 0; return exp(-a[1] * x * x); }
}
transformed data { array[0] real r; array[0] int j; }
parameters { real<lower=0> a; real b; }
model { target += integrate_1d(kernel, b, 2, {a}, r, j); }

// case: hidden Markov models
parameters { matrix[2, 4] log_omega; array[2] simplex[2] g; simplex[2] rho; }
transformed parameters { matrix[2, 2] Gamma = [g[1]', g[2]']; }
model { target += hmm_marginal(log_omega, Gamma, rho); }
generated quantities {
  real total = hmm_marginal(log_omega, Gamma, rho);
  matrix[2, 4] smoothed = hmm_hidden_state_prob(log_omega, Gamma, rho);
}

// case: complex numbers in transformed data
transformed data { complex z = to_complex(1, 2) * (3 + 1i); real a = get_real(z) + 2 * get_imag(conj(z)) + abs(z); }
parameters { real m; }
model { target += a * m; }

// case: a stochastic matrix
parameters { row_stochastic_matrix[2, 3] P; }

// case: a tuple in a function
functions { real f(real x) { tuple(real, int) pair = (2 * x, 3); return pair.1 * pair.2; } }
parameters { real m; }
model { target += f(m); }

// case: recursion to a depth that a parameter sets
functions { real halved(real x) { if (x < 0.1) return x; return halved(x / 2); } }
parameters { real m; }
model { target += halved(m); }

// case: a vector under one density in each step of a loop
functions { void each_lp(vector y, vector mu) { for (k in 1:5) y ~ normal(mu[k], 2); } }
transformed data { vector[5] y = [0.3, -1.2, 0.8, 2.1, -0.4]'; }
parameters { vector[5] mu, z; real<lower=0> s; }
transformed parameters {
  vector[5] terms;
  for (k in 1:5) terms[k] = z[k] + normal_lpdf(y | mu[k], s);
}
model {
  array[5] vector[5] same = rep_array(z, 5);
  target += log_sum_exp(terms);
  for (k in 1:5) y ~ student_t(3, mu[k], s);
  for (k in 1:5) y ~ cauchy(z * mu[k], s);
  for (k in 1:5) y[1:3] ~ normal(mu[k], exp(z[1:3]));
  for (k in 1:5) same[k] ~ normal(mu, s);
  for (k in 1:5) y ~ normal(mu[k], s) T[-3, ];
  each_lp(y, mu);
}
generated quantities { vector[5] each; for (k in 1:5) each[k] = normal_lpdf(y | mu[k], s); }

// case: a vector under one density in statements that are written out
transformed data { vector[4] y = [0.3, -1.2, 0.8, 2.1]'; }
parameters { vector[4] mu; }
model { y ~ normal(mu[1], 2); y ~ normal(mu[2], 2); y ~ normal(mu[3], 2); y ~ normal(mu[4], 2); }

// case: the same term in each step of an inner loop
parameters { real m; }
model { for (n in 1:40) { for (k in 1:2) 1 ~ normal(m, 1.5); if (sin(m) > 0.2) target += 1; } }

// case: containers added to the target in a long loop
parameters { vector[3] v; vector[0] none; array[2] vector[2] u; }
model { for (n in 1:40) { if (v[1 + n % 3] < 0.3) target += v; target += none; target += u; } }

// case: densities between data that a parameter picks or reaches
functions {
  real twice(real x) { real y = 2 * x; return y; }
  void picked_lp(real x, vector v) { v[1 + (x > 0)] ~ normal(0, 1); }
}
transformed data { vector[2] y = [1, 3]'; }
parameters { real m; vector[2] v; }
model {
  if (m > 0) 1 ~ normal(twice(3), 1);
  target += normal_lupdf(m > 0 ? y[1] : y[2] | 0, 2);
  picked_lp(m, y);
  picked_lp(m, v);
}

// case: a scale that a parameter picks from the data
transformed data { vector[2] s = [1, 3]'; }
parameters { real m; }
model { 0 ~ normal(m, s[1 + (m > 0)]); }

// case: a scale that a function makes of data in a branch
functions { real twice(real x) { real y = 2 * x; return y; } }
parameters { real m; }
model { if (m > 0) 0 ~ normal(m, twice(3)); }

// case: a draw that decides on a call
functions { real twice(real x) { real y = 2 * x; return y; } }
parameters { real m; }
generated quantities {
  array[6] real x;
  array[6] int k;
  for (n in 1:6) {
    x[n] = bernoulli_rng(0.5) ? 1 : twice(m);
    k[n] = bernoulli_rng(0.5) && twice(m) > -5;
  }
}

// case: calls in the heads of loops
functions { int count(vector v) { int n = size(v); return n; } }
parameters { real m; }
model {
  real s = m;
  int n = 0;
  for (a in rep_vector(s, 0)) s = a;
  for (k in 1:count([m, m]')) s *= m;
  while (n < count([m, m, m]') && s < 0.5) { n += 1; s += 0.2; }
  target += s;
}

// case: sizes measured on a variable of a branch in a loop
parameters { real m; }
model {
  for (n in 1:3) {
    if (m > 0) {
      array[2, 2] real a = rep_array(m, 2, 2);
      int count = size(a[1]);
      array[size(a[2])] real b = a[1];
      target += count * b[1];
    }
  }
}

// case: a while loop whose first step is certain
parameters { real m; }
model {
  int n = 0;
  while (n < 3) {
    n += 1;
    vector[2] v = [m, n]';
    target += dot_self(v);
    if (m > 0) break;
  }
}

// case: shallow recursion in a branch in a loop
functions {
  vector doubled_lp(int depth, vector v) {
    if (depth < 1) return v;
    v ~ normal(0, 2);
    return doubled_lp(depth - 1, 2 * v);
  }
  vector halved(int depth, vector v) { return depth < 1 ? v : halved(depth - 1, v / 2); }
}
parameters { vector[2] v; }
model { for (n in 1:2) if (v[n] > 0) target += sum(doubled_lp(5, v)); }
generated quantities {
  real x = 0;
  if (v[1] > 0) for (each in halved(3, v)) x += each;
}

// case: a choice between arrays of vectors in a branch
parameters { real m; }
model {
  if (m > -0.5) {
    array[2] vector[2] r = size({m}) > m ? rep_array([m, 1]', 2) : rep_array([m, m]', 2);
    target += r[1, 1] + r[2, 2];
  }
}

// case: the same sum stored in each step of a loop
parameters { array[2] vector[3] a; }
transformed parameters { vector[6] terms; for (n in 1:6) terms[n] = sum(a[1]); }
model { target += log_sum_exp(terms); }

// case: the same density of a vector mixed in each step of a loop
parameters { array[2] vector[6] a; vector[6] w; }
model { for (n in 1:6) target += log_mix(0.3, w[n], normal_lpdf(a[1] | 0, 1)); }

// case: a truncated density of one's own with a branch
functions {
  real own_lpdf(real y, real m) { if (y > m) return normal_lupdf(y | m, 1); return m - y; }
  real own_lccdf(real y, real m) { return logistic_lccdf(y | m, 1); }
  real own_lcdf(real y, real m) { return logistic_lcdf(y | m, 1); }
}
parameters { real m; }
model { 0.1 ~ own(m) T[-2, ]; }

// case: loops that change what they go through
parameters { vector[3] v; }
transformed parameters {
  vector[3] a = v, b = v, c = v;
  array[2] vector[3] d = {v, v};
  for (x in a) a[3] += x;
  for (x in b[1:3]) b[3] += x;
  for (x in 2 * c) c[3] += x;
  for (x in d[1]) d[1, 3] += x;
}
model { target += a[3] + 2 * b[3] + 3 * c[3] + 4 * d[1, 3]; }
generated quantities {
  array[2] vector[3] e = {v, v};
  for (x in e[1]) e[1, 3] += x;
  if (v[1] > 0) for (x in e[2]) e[2, 3] += x;
}

// case: truncated containers
transformed data { vector[3] y = [0.3, 0.9, 0.5]'; array[2] real few = {0.2, 0.7}; vector[0] none; }
parameters {
  real m; vector[3] v; real<upper=-0.2> L; real<lower=1.2> U; vector<lower=0, upper=1>[3] s;
}
model {
  s ~ logistic(m, 1) T[0, ];
  s' ~ logistic(m, U) T[, U];
  s[2 : 3] ~ cauchy(m, 1) T[L, U];
  y ~ logistic(m, 1) T[L, ];
  few ~ gamma(2, U) T[0.1, U];
  none ~ logistic(m, 1) T[L, U];
  y ~ logistic(v, 1) T[L, ];
  s ~ logistic(2 * v, s + U) T[L, U];
  0.4 ~ logistic(v, 1) T[L, U];
  s ~ student_t(3, y, 2) T[0, ];
  y ~ logistic(v, 1) T[, ];
  y ~ logistic(m, 1) T[m, ];
}

// case: truncated counts
transformed data { array[3] int k = {2, 3, 5}; }
parameters { real m; vector<lower=0, upper=1>[3] p; }
model {
  k ~ poisson(exp(m)) T[1, ];
  k ~ neg_binomial_2(exp(m), p[1]) T[, 6];
  k ~ binomial(7, p[1]) T[2, 5];
  k ~ binomial({7, 8, 9}, p) T[2, 5];
  3 ~ poisson(p) T[1, ];
}

// case: truncations in branches, loops and functions
functions {
  real bell_lpdf(vector y, real m) { return -dot_self(y - m); }
  real bell_lcdf(real y, real m) { return log_inv_logit(y - m); }
  real bell_lccdf(real y, real m) { return log1m_inv_logit(y - m); }
  real waits_lpmf(array[] int y, real p) { return sum(y) * log(p); }
  real waits_lcdf(int y, real p) { return log1m(p ^ (y + 1)); }
  real waits_lccdf(int y, real p) { return (y + 1) * log(p); }
  real cut_lp(vector v, real m) { v ~ logistic(m, 1) T[0, ]; return m; }
}
transformed data { vector[3] y = [0.3, 0.9, 0.5]'; }
parameters { real m; real<upper=-0.2> L; vector<lower=0, upper=1>[3] s; }
transformed parameters { real same = cut_lp(s, m); }
model {
  y ~ bell(m) T[L, ];
  s ~ bell(m) T[L, 2];
  {2, 3} ~ waits(s[1]) T[1, ];
  if (m > 0) y ~ logistic(m, 1) T[L, ]; else s ~ logistic(y * m, 1) T[L, 2];
  if (m > 0) y ~ logistic(0, 2) T[0, ];
  for (n in 1 : 40) s ~ logistic(y * m * 0.02 * n, 1) T[L, 2];
}

// case: data that reach a density through functions in a branch
functions {
  real twice(real a) { real b = 2 * a; return b; }
  real half(int n) { return n + 0.5; }
  int is_positive(real a) { return a > 0; }
  void scaled_lp(real a, real s) { a ~ normal(0, 2 * s); }
  void each_lp(real a, vector s) { for (one in 2 * s) a ~ normal(0, one); }
  real bell_lpdf(real a, real s) { return normal_lupdf(a | 0, s); }
  real wider_lpdf(real a, real s) { return bell_lupdf(a | twice(s)); }
}
transformed data { real x = 0.4; vector[2] scales = [1.5, 2.5]'; }
parameters { real m; real q; }
model {
  if (q > 0) {
    scaled_lp(m, twice(x));
    m ~ bell(twice(x));
    m ~ wider(2);
    x ~ normal(0, half(is_positive(m)));
    for (one in scales * twice(x)) m ~ normal(0, one);
    each_lp(m, scales);
  }
  if (int_step(m)) q ~ student_t(twice(x), 0, 1);
  scaled_lp(m, scales[1 + (q > 0)]);
}

// case: unnormalised densities whose values are used
functions {
  real twice(real a) { real b = 2 * a; return b; }
  real part_lpdf(array[] real a, int first, int last, real m, real s) {
    return m > 0 ? normal_lupdf(a | m, 2 * s) : 0;
  }
}
transformed data { real x = 0.4; }
parameters { real m; real q; }
model {
  target += log_sum_exp(normal_lupdf(m | 0, twice(x)), normal_lupdf(q | 0, 1));
  target += q * normal_lupdf(x | 0, twice(x));
  target += reduce_sum(part_lupdf, {1.5, 2.5}, 1, q, x);
  m ~ normal(0, twice(x));
  target += 0.1 * q * target();
}

// case: a recursion with data and parameters for one scale
functions {
  void again_lp(real a, real s, int n) { a ~ normal(0, 2 * s); if (n > 0) again_lp(a, s, n - 1); }
}
parameters { real m; real q; }
model { if (q > 0) { again_lp(m, 0.4, 2); again_lp(m, exp(q), 1); } }

// case: an empty local index
transformed data { array[2] int censored = {0, 0}; vector[2] y = [1, 2]'; }
parameters { real m; }
model {
  array[sum(censored)] int rows_censored;
  for (n in 1 : 2) if (censored[n]) rows_censored[n] = n;
  y ~ normal(m, 1);
  target += normal_lccdf(y[rows_censored] | m, 1);
}

// case: a loop that begins at an element of a local array
transformed data { array[3] int k = {1, 2, 3}; }
parameters { real m; }
generated quantities {
  real total = 0;
  array[3] int least = k[1 : 3];
  for (i in 1 : 3) { int first = least[i]; for (n in first : 5) total += m * n; }
}

// case: a while in which sizes change
functions {
  real in_runs(vector v, array[] int lengths) {
    real total = 0;
    int i = 1;
    while (i <= size(lengths)) {
      array[lengths[i]] int picked = linspaced_int_array(lengths[i], 1, lengths[i]);
      vector[lengths[i]] part = v[picked];
      total += dot_self(part) * i;
      i += lengths[i] == 2 ? 2 : 1;
    }
    return total;
  }
}
transformed data { array[5] int lengths = {3, 2, 1, 4, 2}; }
parameters { vector[4] v; }
model { target += -in_runs(v, lengths); }

// case: a scale that comes with a change to the target
functions {
  void scaled_lp(real a, real s) { a ~ normal(0, 2 * s); }
  real added_lp(real a) { target += a; return a + 1; }
}
parameters { real m; real q; }
model { if (q > 0) scaled_lp(m, added_lp(0.4)); }

// case: a loop in which sizes change, and which sets what a branch changes
transformed data { array[3] int lengths = {3, 1, 2}; }
parameters { vector[3] v; }
model {
  vector[3] state = zeros_vector(3);
  for (i in 1 : 3) {
    int n = lengths[i];
    vector[n] part = v[1 : n];
    state[i] = dot_self(part);
    if (v[i] > 0) state[1] += 1;
  }
  target += -dot_self(state);
}

// case: a scaled matrix in a branch
transformed data { matrix[2, 2] S = [[1, 0.5], [0.2, 2]]; vector[2] v = [1, 2]'; }
parameters { real b; }
model { if (b > 0) target += sum(quad_form_diag(S, b * v)) + quad_form_diag(S * b, v')[1, 2]; }

// case: large Jacobians
functions { real scaled_jacobian(real x) { jacobian += 30000 * x; return 2 * x; } }
parameters { real m; vector[2] v; }
transformed parameters {
  real twice = scaled_jacobian(m);
  jacobian += 50000 * m;
  jacobian += 9000 * v;
  if (m > 0) jacobian += scaled_jacobian(v[1]);
  for (n in 1 : 40) jacobian += {v, 0.1 * n * v};
}

// case: a Jacobian beside the library's
functions { real both_jacobian(real x) { jacobian += x; return lower_bound_jacobian(x, 1); } }
parameters { real m; real q; }
transformed parameters { real above = both_jacobian(m); jacobian += 50000 * q; }

// case: effects among what is printed
functions { real added_lp(real x) { target += -x ^ 2; return x; } }
parameters { real m; }
model { print(added_lp(m)); if (m > 0) print("and ", added_lp(2 * m)); }
generated quantities {
  print("it is ", uniform_rng(0, 1), normal_rng([m, m], 1));
  real u = uniform_rng(0, 1);
}

// case: stochastic matrices that aren't parameters
transformed data { array[1] column_stochastic_matrix[2, 1] fixed = {[[0.3], [0.7]]}; }
parameters { real m; vector[2] v; }
transformed parameters { row_stochastic_matrix[1, 2] a = [softmax(v)' + (m > 0.5)]; }
model { target += a[1, 1] * fixed[1, 1, 1]; }
generated quantities { array[2, 1] column_stochastic_matrix[2, 1] b = {{a'}, {a' + (m < -0.3)}}; }

// case: a number over a matrix
parameters { real m; }
model { target += sum(m / [[1, 2, 3], [3, 4, m + 5]]); }

// case: a bound that a parameter chooses
parameters {
  real m;
  array[2] vector[2] u;
  array[2, 2] real<upper=(m < 0.2 ? rep_array(u[:, 1], 2) : rep_array(u[:, 2], 2))> below;
}

// case: a constant that a branch replaces, and a later one tests
functions {
  real capped(real x) { real t = 0; if (x > 0) t = 2 * x; if (t > 1) return 5; return t; }
}
parameters { real m; }
transformed parameters { real a = 0; real b = 0; if (m > 0) a = 2 * m; if (a > 1) b = 5; }
model {
  real t = 0;
  vector[2] v = [0, 0]';
  if (m > 0) { t = 2 * m; v[1] = m; }
  real copy = t;
  if (copy > 1) target += 3 * m;
  target += b + capped(m) + (v[1] > 0.5 ? m : 0);
}
generated quantities { real c = 0; real d = 0; if (m > 0) c = 2 * m; if (c > 1) d = 5; }

// case: a container that a function makes of data and a branch drops
functions {
  void both_lp(real m, vector y) {
    if (m > 0) { [y[1], y[2]] ~ normal(0.94, 1.42); m ~ normal(0, {y[1], y[2]}); }
  }
}
parameters { real m; }
model { both_lp(m, [0.66, 0.94]'); }
