"""A model's log density, gradient and transforms, against closed forms and SciPy."""

import gzip
import json
import pickle
from functools import partial

import numpy as np
import pytest
from scipy import optimize, special, stats

import stanvi
from stanvi import StanVIError, StanVIWarning
from stanvi.stan.engines.interpreter import interpreted
from stanvi.stan.evaluating.parameters import ParameterReader
from stanvi.stan.inputs.values import Values
from stanvi.stan.language.program import Program
from tests.support import REGRESSION, central_differences, fit_quietly, regression_data

KNOWN = """
parameters { real<lower=0> s; vector[2] v; real<lower=1, upper=3> b; }
transformed parameters { real twice = 2 * s; }
model { target += gamma_lpdf(s | 3, 2) + normal_lpdf(v | b, s) + normal_lpdf(b | 1.5, 1); }
generated quantities { real noise = normal_rng(s, 1); matrix[0, 2] none; }
"""
CONSTRAINED = {
    "real<lower=a> lower_": (),
    "vector<upper=2>[2] upper_": (2,),
    "row_vector<lower=a, upper=a + 2>[3] between": (3,),
    "real<offset=a, multiplier=3> moved": (),
    "array[2, 3] real<lower=0> grid": (2, 3),
    "array[3] vector[2] vectors": (3, 2),
    "array[2] matrix<lower=0>[3, 2] matrices": (2, 3, 2),
    "array[2, 1] simplex[3] shares": (2, 1, 3),
    "array[2] ordered[3] cuts": (2, 3),
    "positive_ordered[2] sizes": (2,),
    "array[2] sum_to_zero_vector[3] effects": (2, 3),
    "sum_to_zero_matrix[3, 2] table": (3, 2),
    "array[2] cov_matrix[2] covariances": (2, 2, 2),
    "corr_matrix[3] correlations": (3, 3),
    "array[2] cholesky_factor_corr[3] roots": (2, 3, 3),
    "cholesky_factor_cov[3, 2] loadings": (3, 2),
    "simplex[1] certain": (1,),
    "vector[0] empty": (0,),
}
WALLED = """
parameters { real a; }
transformed parameters { real<upper=5> t = a; }
model { if (a < -5) reject("too low"); target += a > 4 ? sqrt(4 - a) : -a ^ 2; }
generated quantities { real<lower=0> g = a; }
"""


@pytest.fixture(scope="module")
def known():
    return stanvi.Model(code=KNOWN)


@pytest.fixture(scope="module")
def every_kind():
    return stanvi.Model(code=f"parameters {{ real a; {'; '.join(CONSTRAINED)}; }}")


def points_of(model, count=5):
    return np.random.default_rng(0).uniform(-1, 1, (count, model.dimension))


def exact(x, jacobian=True):
    s, share = np.exp(x[0]), special.expit(x[3])
    b = 1 + 2 * share
    density = stats.gamma(3, scale=0.5).logpdf(s) + stats.norm(b, s).logpdf(x[1:3]).sum()
    return density + stats.norm(1.5).logpdf(b) + jacobian * np.log(s * 2 * share * (1 - share))


@pytest.mark.parametrize("jacobian", [True, False])
def test_the_density_and_gradient_are_scipys(known, jacobian):
    points = points_of(known)
    values, gradients = known.log_density_gradient(points, jacobian=jacobian)
    np.testing.assert_allclose(known.log_density(points, jacobian=jacobian), values)
    for point, value, gradient in zip(points, values, gradients, strict=True):
        assert value == pytest.approx(exact(point, jacobian), rel=1e-12)
        slopes = central_differences(lambda x: exact(x, jacobian), point)
        np.testing.assert_allclose(gradient, slopes, atol=1e-7)
        alone = known.log_density_gradient(list(point), jacobian=jacobian)
        assert (alone[0], alone[1].tolist()) == (value, gradient.tolist())
        assert type(known.log_density(point, jacobian=jacobian)) is type(alone[0]) is float


def test_a_tilde_drops_its_constants():
    model = stanvi.Model(code="parameters { real a; } model { a ~ normal(0, 2); }")
    assert model.log_density(3) == -9 / 8


def test_an_optimiser_finds_least_squares_without_the_jacobian():
    data = regression_data()
    model = stanvi.Model(code=REGRESSION, data=data)

    def loss(x):
        value, gradient = model.log_density_gradient(x, jacobian=False)
        return -value, -gradient

    mode = model.constrain(optimize.minimize(loss, np.zeros(3), jac=True).x)
    estimate, squares, *_ = np.linalg.lstsq(data["X"], data["y"])
    np.testing.assert_allclose(mode["beta"], estimate, rtol=1e-5)
    assert mode["sigma"] == pytest.approx(np.sqrt(squares[0] / data["N"]), rel=1e-5)


def test_a_programs_own_jacobian_goes_with_the_rest():
    model = stanvi.Model(
        code="""parameters { real u; } transformed parameters { real s = exp(u); jacobian += u; }
        model { target += -s; }"""
    )
    assert model.log_density([2]) == pytest.approx(2 - np.exp(2))
    assert model.log_density([2], jacobian=False) == pytest.approx(-np.exp(2))


@pytest.mark.parametrize(
    ("declaration", "free"),
    [
        ("vector<lower=1, upper=4>[2]", np.ravel),
        ("positive_ordered[3]", np.ravel),
        ("array[2] simplex[3]", lambda y: y[:, :2].ravel()),
        ("cov_matrix[3]", lambda y: y[np.tril_indices(3)]),
        ("corr_matrix[3]", lambda y: y[np.tril_indices(3, -1)]),
        ("cholesky_factor_corr[3]", lambda y: y[np.tril_indices(3, -1)]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_jacobian_is_that_of_constrain(declaration, free):
    model = stanvi.Model(code=f"parameters {{ {declaration} y; }}")
    point, nudges = points_of(model)[0], 1e-6 * np.eye(model.dimension)
    above, below = (map(free, model.constrain(point + step)["y"]) for step in (nudges, -nudges))
    slopes = (np.array(list(above)) - list(below)) / 2e-6
    assert model.log_density(point) == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)
    assert model.log_density(point, jacobian=False) == 0


def test_every_constraint_has_its_shape_and_comes_back(every_kind):
    points = points_of(every_kind)
    draws, one = every_kind.constrain(points), every_kind.constrain(points[2])
    for declaration, shape in CONSTRAINED.items():
        name = declaration.split()[-1]
        assert (draws[name].shape, one[name].shape) == ((5, *shape), shape)
        np.testing.assert_array_equal(draws[name][2], one[name])
    np.testing.assert_allclose(every_kind.unconstrain(draws), points, atol=1e-9, strict=True)
    np.testing.assert_allclose(every_kind.unconstrain(one), points[2], atol=1e-9, strict=True)
    for count in (0, 1):
        again = every_kind.unconstrain(every_kind.constrain(points[:count]))
        np.testing.assert_allclose(again, points[:count], atol=1e-9, strict=True)
    np.testing.assert_allclose(draws["shares"].sum(axis=-1), 1)
    np.testing.assert_allclose(draws["effects"].sum(axis=-1), 0, atol=1e-12)
    np.testing.assert_allclose(np.square(draws["roots"]).sum(axis=-1), 1)
    assert (np.diff(draws["cuts"]) > 0).all()
    assert (np.linalg.eigvalsh(draws["covariances"]) > 0).all()


def test_coordinates_are_in_the_order_of_their_names(every_kind):
    point = points_of(every_kind)[0]
    values, seen = every_kind.constrain(point), 0
    for label, coordinate in zip(every_kind.unconstrained_names, point, strict=True):
        name, _, indices = label.rstrip("]").partition("[")
        if transform := {"grid": np.exp, "matrices": np.exp, "vectors": float}.get(name):
            index, seen = tuple(int(i) - 1 for i in indices.split(",")), seen + 1
            assert values[name][index] == pytest.approx(transform(coordinate))
    assert seen == 6 + 6 + 12
    assert values["lower_"] == pytest.approx(point[0] + np.exp(point[1]))


def test_a_unit_vector_comes_back_with_length_one():
    model = stanvi.Model(code="parameters { unit_vector[2] u; }")
    np.testing.assert_allclose(model.unconstrain(model.constrain([3, 4])), [0.6, 0.8])


def test_derived_values_follow_the_seed(known):
    points = np.zeros((2000, 4))
    values = known.constrain(points, seed=1)
    assert list(values) == ["s", "v", "b", "twice", "noise", "none"]
    assert (values["twice"] == 2).all()
    assert stats.kstest(values["noise"], stats.norm(1).cdf).pvalue > 0.001
    np.testing.assert_array_equal(values["noise"], known.constrain(points, seed=1)["noise"])
    assert known.constrain(points[0])["noise"] != known.constrain(points[0])["noise"]
    assert "noise" not in stanvi.Model(code=KNOWN, generated_quantities=False).constrain(points)


def test_a_results_draws_go_there_and_back():
    model = stanvi.Model(code=REGRESSION, data=regression_data())
    fit = fit_quietly(model, seed=1, draws=200)
    draws, frame = fit.stan_variables(), fit.draws_pd()
    points = model.unconstrain(draws)
    np.testing.assert_allclose(points, np.column_stack([draws["beta"], np.log(draws["sigma"])]))
    np.testing.assert_allclose(model.log_density(points), frame["lp__"])
    np.testing.assert_allclose(model.constrain(points)["log_lik"], draws["log_lik"])
    np.testing.assert_array_equal(model.unconstrain(frame), points)
    np.testing.assert_array_equal(model.unconstrain(frame.iloc[7]), points[7])
    fresh = model.constrain(fit.approximation.sample(200, seed=2))
    assert {n: v.shape for n, v in fresh.items()} == {n: v.shape for n, v in draws.items()}


def test_a_table_of_elements_fills_a_matrix():
    model = stanvi.Model(code="parameters { matrix[2, 3] m; }")
    columns = {f"m[{i},{j}]": [10 * i + j, 0] for i in (1, 2) for j in (1, 2, 3)}
    assert model.unconstrain(columns).tolist() == [[11, 21, 12, 22, 13, 23], [0] * 6]
    del columns["m[2,2]"]
    with pytest.raises(StanVIError, match=r"variable m\[2,2\] is missing"):
        model.unconstrain(columns)


def test_values_come_in_the_forms_of_data(known, tmp_path):
    from_r = {"s": [1], "v": [[3], [4]], "b": [2], "label": "unused"}
    (tmp_path / "v.json.gz").write_bytes(gzip.compress(json.dumps(from_r).encode()))
    (tmp_path / "v.R").write_text("s <- 1\nv <- c(3, 4)\nb <- 2")
    for values in (from_r, tmp_path / "v.json.gz", tmp_path / "v.R"):
        assert known.unconstrain(values).tolist() == [0, 3, 4, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"v": ...}, "variable v is missing"),
        ({"s": ..., "S": 1}, "variable s is missing .*'S'"),
        ({"v": [1, 2, 3]}, r"variable v should be shape \(2\), but is shape \(3\)"),
        ({"s": [1, 2]}, "s should be a single number.* every parameter has one axis more"),
        ({"s": [1, 2], "b": [2, 2], "v": np.ones((2, 3))}, r"v should be shape \(2\)"),
        ({"s": [1, 2], "b": [2, 2], "v": np.ones((3, 2))}, "s has 2 draws, but v has 3"),
        ({"s": -1}, "values: variable s breaks its constraint: Lower bounded variable is -1,"),
        ({"s": [1, 2], "b": [2, 4], "v": np.ones((2, 2))}, r"draw 2: variable b .*\[1, 3\]$"),
        ({"v": [1, np.nan]}, r"variable v has nan at \[2\]"),
        ({"v": [1, None]}, "variable v must hold numbers"),
        ({"s": 1j}, "variable s holds complex"),
    ],
)
def test_bad_values_are_named(known, change, message):
    values = {"s": 1, "v": [3, 4], "b": 2} | change
    with pytest.raises(StanVIError, match=message):
        known.unconstrain({name: value for name, value in values.items() if value is not ...})


def test_a_value_on_its_bound_is_infinite(known):
    with pytest.warns(StanVIWarning, match="s is on its bound in 1 of the draws"):
        points = known.unconstrain({"s": [0, 1], "v": np.ones((2, 2)), "b": [2, 2]})
    assert points.tolist() == [[-np.inf, 1, 1, 0], [0, 1, 1, 0]]


@pytest.mark.parametrize("method", ["log_density", "log_density_gradient", "constrain"])
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.zeros(3), r"must have shape \(4,\).* but has \(3,\)"),
        (np.zeros((4, 1)), r"or \(n, 4\) for n points, but has \(4, 1\)"),
        (np.zeros((1, 1, 4)), "must have shape"),
        (0.5, "must have shape"),
        ({"s": 1}, "unconstrain makes"),
        ([0, 0, "a", 0], r"x must hold numbers, but has 'a' at \[3\]"),
        (np.array([0, np.nan, 0, 0]), r"x has nan at \[2\]"),
        (np.zeros(4, dtype=complex), "complex"),
    ],
    ids=lambda value: "",
)
def test_bad_points_are_named(known, method, x, message):
    with pytest.raises(StanVIError, match=message):
        getattr(known, method)(x)


def test_any_layout_in_memory_will_do(known):
    points = np.asfortranarray(points_of(known, 6), dtype=np.float32)[::2]
    np.testing.assert_allclose(known.log_density(points), list(map(exact, points.astype(float))))


@pytest.mark.parametrize("jacobian", [True, False])
def test_a_rejected_point_has_no_density_and_one_warning(jacobian):
    model = stanvi.Model(code=WALLED)
    with pytest.warns(StanVIWarning, match="rejects 3 of the 4 points.*too low"):
        values, slopes = model.log_density_gradient([[-6], [1], [4.5], [6]], jacobian=jacobian)
    np.testing.assert_array_equal(values, [-np.inf, -1, -np.inf, -np.inf])
    np.testing.assert_array_equal(slopes.ravel(), [np.nan, -2, np.nan, np.nan])
    assert model.log_density([6], jacobian=jacobian) == -np.inf  # a second warning would be raised


def test_what_cannot_be_computed_is_nan():
    with pytest.warns(StanVIWarning, match="at 2 of the 3 points, and are NaN.* g "):
        values = stanvi.Model(code=WALLED).constrain([[-1], [1], [6]])
    expected = {"a": [-1, 1, 6], "t": [-1, 1, np.nan], "g": [np.nan, 1, np.nan]}
    np.testing.assert_equal(values, expected)


def test_a_mistake_stops_as_it_would_stop_stan():
    model = stanvi.Model(
        code="""parameters { vector[2] v; } model { target += v[1 + 2 * (v[1] > 9)]; }"""
    )
    assert model.log_density([3, 0]) == 3
    with pytest.raises(StanVIError, match=r"line 1: in v.*index 3 .* is out of range"):
        model.log_density([10, 0])


def test_a_python_function():
    def root(x):
        if x[0] < 0:
            raise ValueError("negative")
        return -x @ x, -2 * x

    model, point = stanvi.Model.from_function(root, 2, name="w"), np.array([1.0, 2.0])
    assert model.log_density(point) == model.log_density(point, jacobian=False) == -5
    assert model.log_density_gradient([point])[1].tolist() == [[-2, -4]]
    values = model.constrain(point)
    assert model.unconstrain(values).tolist() == values["w"].tolist() == [1, 2]
    assert not np.shares_memory(values["w"], point)
    with pytest.warns(StanVIWarning, match="rejects x.*ValueError: negative"):
        assert model.log_density(-point) == -np.inf


def test_a_given_model_needs_no_program(known):
    model, points = stanvi.Model(interpreted(Program.from_code(KNOWN, []), {})), points_of(known)
    np.testing.assert_allclose(model.log_density(points), list(map(exact, points)))
    np.testing.assert_allclose(model.unconstrain(model.constrain(points)), points)
    with pytest.raises(StanVIError, match="jacobian=False"):  # which this StanModel can't do
        model.log_density(points, jacobian=False)


def test_a_model_without_parameters():
    model = stanvi.Model(code="model { target += 2; } generated quantities { real g = 3; }")
    assert (model.log_density([]), model.constrain([])) == (2, {"g": 3})
    assert model.unconstrain({}).shape == (0,)


def test_a_model_that_has_been_used_can_be_pickled(known):
    point = points_of(known)[0]
    known.unconstrain(known.constrain(point))
    before = known.log_density(point, jacobian=False)
    assert pickle.loads(pickle.dumps(known)).log_density(point, jacobian=False) == before


@pytest.mark.parametrize(
    "pairs",
    [
        [(1, ([2, 3], 4 + 5j)), (6, ([7, 8], 9 + 10j))],
        [{"1": 1, "2": {"1": [2, 3], "2": [4, 5]}}, {"1": 6, "2": {"1": [7, 8], "2": [9, 10]}}],
    ],
    ids=["python", "json"],
)
def test_tuples_and_complex_numbers_are_laid_out_as_stan_writes_them(pairs):
    inner = "1", "2:1.1", "2:1.2", "2:2.real", "2:2.imag"
    reader = ParameterReader([f"p.{i}:{part}" for i in (1, 2) for part in inner], {})
    for given, count in ((pairs, 1), ([pairs] * 3, 3)):
        rows, is_single = reader.rows(Values({"p": given}, "the values"))
        assert (rows.tolist(), is_single) == ([list(range(1, 11))] * count, count == 1)
    with pytest.raises(StanVIError, match="variable p has no element 2"):
        reader.rows(Values({"p": [(1,), (2,)]}, "the values"))


@pytest.mark.long
@pytest.mark.usefixtures("cmdstan")
def test_the_native_engine_agrees_and_has_tuples_and_complex_numbers(every_kind):
    further = """array[2] tuple(real<lower=0>, array[2] simplex[3]) pairs; complex z;
        complex_matrix[2, 3] w; row_stochastic_matrix[2, 3] moves;"""
    code = f"""parameters {{ real a; {"; ".join(CONSTRAINED)}; {further} }}
        model {{ if (a > 9) reject("too high"); target += normal_lpdf(pairs[2].1 | 0, 2); }}"""
    model, shared = stanvi.Model(code=code, engine="native"), every_kind.dimension
    points = points_of(model)
    draws = model.constrain(points)
    assert model.unconstrained_names[:shared] == every_kind.unconstrained_names
    for name, values in every_kind.constrain(points[:, :shared]).items():
        np.testing.assert_allclose(draws[name], values, atol=1e-12, strict=True)
    np.testing.assert_allclose(model.unconstrain(draws), points, atol=1e-9)
    np.testing.assert_allclose(model.unconstrain(model.constrain(points[1])), points[1], atol=1e-9)

    coordinates = dict(zip(model.unconstrained_names, points.T, strict=True))
    scales = np.exp(coordinates["pairs[2]:1"])
    np.testing.assert_allclose([pairs[1][0] for pairs in draws["pairs"]], scales)
    np.testing.assert_allclose(draws["w"][:, 0, 1].imag, coordinates["w[1,2].imag"])
    densities = model.log_density(points, jacobian=False)
    np.testing.assert_allclose(densities, stats.norm(0, 2).logpdf(scales))
    for jacobian in (True, False):
        slopes = central_differences(partial(model.log_density, jacobian=jacobian), points[0])
        gradient = model.log_density_gradient(points[0], jacobian=jacobian)[1]
        np.testing.assert_allclose(gradient, slopes, atol=1e-6)

    with pytest.warns(StanVIWarning, match="too high"):
        assert model.log_density(np.r_[10, points[0, 1:]], jacobian=False) == -np.inf
    with pytest.raises(StanVIError, match=r"draw 1: .* its constraint: Lower.* line 1, col"):
        model.unconstrain(draws | {"grid": -draws["grid"]})
