"""The probe of an ODE model has the model's density, and gives up where the solver crawls."""

import numpy as np
import pytest

import stanvi
from stanvi.stan.model import opened
from stanvi.target import MeteredTarget

NEW = "vector f(real t, vector y, real k) { return [k * y[2], -k * y[1]]'; }"
OLD = """array[] real f(real t, array[] real y, array[] real k, array[] real r, array[] int i) {
    return {k[1] * y[2], -k[1] * y[1]}; }"""
NEW_START, OLD_START = "f, [1, 0]', 0, {1.0}", "f, {1.0, 0}, 0, {1.0}, {k}, {0.0}, {0}"


def oscillator(function, call):
    code = f"""functions {{ {function} }} parameters {{ real k; }}
    model {{ target += {call}[1, 1]; }}"""
    return opened(stanvi.Model(code=code))


@pytest.mark.parametrize(
    ("function", "call"),
    [
        (NEW, f"ode_rk45({NEW_START}, k)"),
        (NEW, f"ode_ckrk({NEW_START}, k)"),
        (NEW, f"ode_bdf({NEW_START}, k)"),
        (NEW, f"ode_adams_tol({NEW_START}, 1e-9, 1e-9, 10000000, k)"),
        (OLD, f"integrate_ode_rk45({OLD_START})"),
        (OLD, f"integrate_ode_bdf({OLD_START}, 1e-9, 1e-9, 1e7)"),
    ],
    ids=lambda text: text.partition("(")[0],
)
def test_it_is_the_model_but_where_the_solver_crawls(function, call):
    model, points = oscillator(function, call), np.array([[2.0], [5000.0]])
    values, gradients = model.backend.log_density_gradient(points)
    own, own_gradients = model.probe.log_density_gradient(points)
    assert (own[0], own_gradients[0, 0]) == (values[0], gradients[0, 0])
    assert (own[0], own_gradients[0, 0]) == pytest.approx((np.cos(2), -np.sin(2)), abs=1e-4)
    assert (np.isfinite(values[1]), own[1]) == (True, -np.inf)


def test_a_lower_limit_of_the_users_stays():
    model = oscillator(NEW, f"ode_rk45_tol({NEW_START}, 1e-6, 1e-6, 20, k)")
    assert np.isfinite(model.probe.log_density(np.array([[0.1], [100.0]]))).tolist() == [1, 0]


def test_it_answers_only_while_probing_and_only_if_it_accepts_the_posterior():
    model, far = oscillator(NEW, f"ode_rk45({NEW_START}, k)"), np.array([[5000.0]])
    target = MeteredTarget(model.backend, probe=model.probe)
    with target.probing(np.ones((1, 1))):
        assert target.log_density(far) == -np.inf
    assert np.isfinite(target.log_density(far))
    with target.probing(far):
        assert np.isfinite(target.log_density(far))


def test_a_model_without_a_solver_has_none(schools):
    assert opened(schools).probe is None
