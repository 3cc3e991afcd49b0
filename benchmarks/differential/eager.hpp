// Stan's own functions, with each argument and result evaluated into a plain vector or matrix.
//
// Eigen gives each expression a type of its own, and most of a build goes into compiling the library
// anew for those types. With these in between, all programs share the same few.
namespace eager {
template <typename T>
using Plain = Eigen::Matrix<typename T::Scalar, T::RowsAtCompileTime == 1 ? 1 : -1,
                            T::ColsAtCompileTime == 1 ? 1 : -1>;

template <typename T>
decltype(auto) plain(const T& x) {
  if constexpr (std::is_array_v<T>) {
    return +x;
  } else if constexpr (!stan::is_eigen<T>::value) {
    return x;
  } else if constexpr (std::is_same_v<T, Plain<T>>) {
    return x;
  } else {
    return Plain<T>(x);
  }
}

template <typename T, typename... A>
void assign_plain(T&& target, const A&... a) {
  stan::model::assign(target, a...);
}

template <typename T, typename... A>
void assign(T&& target, const A&... a) {
  assign_plain(target, plain(a)...);
}

template <typename... A>
auto rvalue_plain(const A&... a) {
  return plain(stan::model::rvalue(a...));
}

template <typename... A>
auto rvalue(const A&... a) {
  return rvalue_plain(plain(a)...);
}

#define EAGER(f)                                                                \
  template <typename... A>                                                      \
  auto f##_plain(const A&... a) { return plain(stan::math::f(a...)); }          \
  template <typename... A>                                                      \
  auto f(const A&... a) { return f##_plain(plain(a)...); }

EAGER(add) EAGER(subtract) EAGER(multiply) EAGER(divide) EAGER(elt_multiply) EAGER(elt_divide)
EAGER(minus) EAGER(plus) EAGER(pow) EAGER(transpose) EAGER(mdivide_left) EAGER(mdivide_right)
EAGER(exp) EAGER(sin) EAGER(cosh) EAGER(tanh) EAGER(square) EAGER(inv_logit) EAGER(log_inv_logit)
EAGER(rep_array) EAGER(rep_vector) EAGER(rep_row_vector) EAGER(rep_matrix) EAGER(add_diag)
EAGER(append_row) EAGER(append_col) EAGER(append_array) EAGER(reverse) EAGER(cumulative_sum)
EAGER(sum) EAGER(mean) EAGER(dot_product) EAGER(dot_self) EAGER(log_sum_exp) EAGER(softmax)
EAGER(to_vector) EAGER(to_matrix) EAGER(to_complex) EAGER(get_real) EAGER(get_imag) EAGER(eval)
}  // namespace eager
