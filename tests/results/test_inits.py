"""Initial values as Stan's users give them."""

import numpy as np
import pytest

import stanvi
from stanvi import StanVIError
from stanvi.results.inits import point_from, read_inits
from stanvi.stan.model import opened

# A start chooses the mode, and the one at -20 is the higher.
TWO_PLACES = """
parameters { real x; }
model { target += log_mix(0.6, normal_lpdf(x | -20, 1), normal_lpdf(x | 20, 1)); }
"""
ONLY_NEAR_ZERO = """
parameters { real<lower=0> x; vector[50] y; }
model {
  if (abs(log(x)) + max(abs(y)) > 0.2) reject("far");
  x ~ normal(1, 0.01);
  y ~ normal(0, 0.01);
}
"""


def test_a_number_is_a_radius_on_the_unconstrained_scale():
    model, rng = opened(stanvi.Model(code=ONLY_NEAR_ZERO)), np.random.default_rng(1)
    assert not point_from(read_inits(0), model, rng).any()
    point = point_from(read_inits(0.1), model, rng)
    assert -0.1 < point.min() < -0.08 < 0.08 < point.max() < 0.1


def test_nuts_takes_numbers_where_its_own_start_fails():
    model, options = (
        stanvi.Model(code=ONLY_NEAR_ZERO),
        dict(seed=1, chains=2, warmup=100, draws=600),
    )
    with pytest.raises(StanVIError):
        stanvi.nuts(model, **options)
    for inits in (0, [0.05, {"x": 1, "y": np.zeros(50)}]):
        run = stanvi.nuts(model, inits=inits, **options)
        assert run.stan_variable("y").std() == pytest.approx(0.01, rel=0.1)


@pytest.mark.filterwarnings("ignore::stanvi.StanVIWarning")
@pytest.mark.parametrize(("places", "mode"), [([19, -25, 30], 20), ([25, -19], -20)])
def test_a_fit_starts_from_the_best_of_a_list(places, mode):
    fit = stanvi.fit(stanvi.Model(code=TWO_PLACES), seed=1, inits=[{"x": x} for x in places])
    assert fit.stan_variable("x").mean() == pytest.approx(mode, abs=0.2)


@pytest.mark.parametrize(
    ("inits", "message"),
    [
        (-1, "0 or a positive radius"),
        (True, "0 or a positive radius"),
        (np.nan, "0 or a positive radius"),
        ([], "empty"),
        ([{"x": 1}, {"z": 1}], "no parameter z"),
        (0, "inits=0 can't start the fit: .*not zero"),
    ],
)
def test_inits_that_cannot_be_used_are_named(inits, message):
    code = 'parameters { real x; } model { if (x == 0) reject("not zero"); x ~ std_normal(); }'
    with pytest.raises(StanVIError, match=message):
        stanvi.sample(stanvi.Model(code=code), inits=inits)
