// Gaussian processes' covariances. The forms for one set of points, for points that are numbers
// and for a single length scale are generated.

// Sizes are named first, or the engine would take their comparison to depend on the parameters.
matrix stanvi_squared_distances(array[] vector a, array[] vector b, array[] real scales) {
  matrix[size(a), size(b)] squares = rep_matrix(0, size(a), size(b));
  int D = size(scales);
  int count = num_elements(a) + num_elements(b);
  int expected = D * (size(a) + size(b));
  if (count != expected) reject("a covariance's points and length scales must match in size");
  for (d in 1 : D) {
    if (!(scales[d] > 0)) reject("a covariance's length scale is ", scales[d], ", but must be positive");
    squares += square(rep_matrix(to_vector(a[ : , d]), size(b)) - rep_matrix(to_row_vector(b[ : , d]), size(a))) / square(scales[d]);
  }
  return squares;
}

// The root has no gradient at zero.
matrix stanvi_distances(array[] vector a, array[] vector b, array[] real scales) {
  return sqrt(stanvi_squared_distances(a, b, scales) + 1e-200);
}

array[] vector stanvi_points(array[] real x) {
  array[size(x)] vector[1] points;
  for (n in 1 : size(x)) points[n, 1] = x[n];
  return points;
}

matrix stanvi_gp_exp_quad_cov(array[] vector a, array[] vector b, real sigma, array[] real scales) {
  return square(sigma) * exp(-stanvi_squared_distances(a, b, scales) / 2);
}

matrix stanvi_gp_exponential_cov(array[] vector a, array[] vector b, real sigma, array[] real scales) {
  return square(sigma) * exp(-stanvi_distances(a, b, scales));
}

matrix stanvi_gp_matern32_cov(array[] vector a, array[] vector b, real sigma, array[] real scales) {
  matrix[size(a), size(b)] r = sqrt(3) * stanvi_distances(a, b, scales);
  return square(sigma) * (1 + r) .* exp(-r);
}

matrix stanvi_gp_matern52_cov(array[] vector a, array[] vector b, real sigma, array[] real scales) {
  matrix[size(a), size(b)] r = sqrt(5) * stanvi_distances(a, b, scales);
  return square(sigma) * (1 + r + square(r) / 3) .* exp(-r);
}

matrix stanvi_gp_periodic_cov(array[] vector a, array[] vector b, real sigma, real scale, real period) {
  return square(sigma) * exp(-2 * square(sin(pi() * stanvi_distances(a, b, rep_array(period, rows(a[1])))) / scale));
}

matrix stanvi_gp_dot_prod_cov(array[] vector a, array[] vector b, real sigma) {
  matrix[size(a), size(b)] products = rep_matrix(square(sigma), size(a), size(b));
  int D = rows(a[1]);
  int other = rows(b[1]);
  if (other != D) reject("a covariance's points must match in size");
  for (d in 1 : D) products += to_vector(a[ : , d]) * to_row_vector(b[ : , d]);
  return products;
}
