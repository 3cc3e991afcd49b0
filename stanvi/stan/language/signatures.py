"""The result types of Stan's operators, of its indices and of its commonest functions.

Each rule takes the expression to be valid, and gives None for what it leaves to Stan's compiler.
"""

from collections.abc import Sequence

Plain = tuple[str, int]  # a type's name, and the rank of its array

_INT, _REAL = ("int", 0), ("real", 0)
_VECTOR, _ROW, _MATRIX = ("vector", 0), ("row_vector", 0), ("matrix", 0)
_LOGICAL = "==", "!=", "<", "<=", ">", ">=", "&&", "||"
_PRODUCTS = {
    (_MATRIX, _MATRIX): _MATRIX,
    (_MATRIX, _VECTOR): _VECTOR,
    (_ROW, _MATRIX): _ROW,
    (_ROW, _VECTOR): _REAL,
    (_VECTOR, _ROW): _MATRIX,
}
# By which of a matrix's two dimensions are left.
_OF_A_MATRIX = {(True, True): "matrix", (True, False): "vector", (False, True): "row_vector"}
_DENSITIES = "_lpdf", "_lpmf", "_cdf", "_lcdf", "_lccdf"

_BY_RESULT = {
    _INT: "size rows cols num_elements is_nan is_inf",
    _REAL: """dot_product dot_self mean sd variance trace log_determinant pi not_a_number
        negative_infinity positive_infinity machine_precision target""",
    _VECTOR: """rep_vector to_vector zeros_vector ones_vector col sub_col diagonal
        rows_dot_product rows_dot_self csr_matrix_times_vector""",
    _ROW: "rep_row_vector to_row_vector row sub_row columns_dot_product columns_dot_self",
    _MATRIX: """rep_matrix to_matrix diag_matrix identity_matrix block cholesky_decompose inverse
        inverse_spd crossprod tcrossprod diag_pre_multiply diag_post_multiply quad_form_diag
        multiply_lower_tri_self_transpose add_diag""",
    ("int", 1): "dims",
}
RESULTS = {name: result for result, names in _BY_RESULT.items() for name in names.split()}
_ELEMENTWISE = """exp expm1 log log1p log1m log1m_exp log1p_exp sqrt square inv inv_sqrt inv_logit
    logit log_inv_logit log1m_inv_logit inv_cloglog Phi Phi_approx lgamma tanh sin cos"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())
AS_THEIR_FIRST = frozenset({"abs", "head", "tail", "segment", "reverse", "cumulative_sum"})
REDUCTIONS = frozenset({"sum", "min", "max"})


def of_unary(operator: str, operand: Plain) -> Plain:
    """The function returns the type of a sign, a negation or a transpose."""
    if operator == "'":
        return {_VECTOR: _ROW, _ROW: _VECTOR}.get(operand, operand)
    return _INT if operator == "!" else operand


def of_binary(left: Plain, operator: str, right: Plain) -> Plain | None:
    """The function returns the type of an operator's result."""
    containers = [operand for operand in (left, right) if operand not in (_INT, _REAL)]
    if operator in _LOGICAL:
        return _INT
    if left[1] or right[1] or operator == "\\":
        return None
    if not containers:
        return _INT if left == right == _INT and "^" not in operator else _REAL
    if len(containers) == 2 and operator in ("*", "/"):
        return _PRODUCTS.get((left, right)) if operator == "*" else None
    return containers[0]


def of_indexed(base: Plain, are_single: Sequence[bool]) -> Plain:
    """The function returns the type that is left, where each single index drops its dimension."""
    name, rank = base
    first, second, *_ = (*(not is_single for is_single in are_single[rank:]), True, True)
    if name == "matrix":
        name = _OF_A_MATRIX.get((first, second), "real")
    elif not first:
        name = "real"
    return name, rank - sum(are_single[:rank])


def of_call(function: str, arguments: Sequence[Plain]) -> Plain | None:
    """The function returns the type of the result of one of Stan's own functions."""
    if function.endswith(_DENSITIES):
        return _REAL
    if function in RESULTS or not arguments:
        return RESULTS.get(function)
    name, rank = arguments[0]
    if function in ELEMENTWISE:
        return "real" if name == "int" else name, rank
    if function in REDUCTIONS:
        return _INT if all(argument[0] == "int" for argument in arguments) else _REAL
    if function == "rep_array":
        return name, rank + len(arguments) - 1
    return arguments[0] if function in AS_THEIR_FIRST else None
