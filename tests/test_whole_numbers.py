"""R has no integers unless they are asked for, so its whole numbers arrive as floats."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import stanvi

NORMAL = "parameters { vector[2] x; } model { x ~ std_normal(); }"


def results(whole):
    """Of every public argument that takes a whole number."""
    model, seed = stanvi.Model(code=NORMAL, seed=whole(3)), whole(1)
    common = {"seed": seed, "draws": whole(1000), "threads": whole(1)}
    fit = stanvi.fit(model, rank=whole(1), max_steps=whole(900), **common)
    chains = {"chains": whole(2), "warmup": whole(200), "max_treedepth": whole(8)}
    with ThreadPoolExecutor(1) as pool:
        many = stanvi.fit_many(model, seeds=[seed], draws=whole(20), executor=pool)
        many += stanvi.fit_many(model, [{}], executor=pool, **common)
    drawn = [
        fit,
        *many,
        fit.redraw(whole(20), seed=seed),
        fit.resample(whole(20), seed=seed),
        fit.generate_quantities(seed=seed),
        stanvi.sample(model, effective_size=whole(300), exact=True, **common),
        stanvi.nuts(model, sampler="embedded", **chains, **common),
    ]
    return [
        *(result.stan_variable("x") for result in drawn),
        repr(fit.info),
        fit.create_inits(seed, chains=whole(1)),
        fit.approximation.sample(whole(3), seed),
        fit.approximation.marginal_log_density(whole(1), [0.5]),
        repr(stanvi.Model.from_function(lambda x: (0, x), whole(2)).dimension),
    ]


def test_a_float_does_what_the_integer_does():
    np.testing.assert_equal(results(float), results(int))


@pytest.mark.parametrize("seed", [1.5, True, np.True_, np.nan, np.inf, -1.0, "1"], ids=repr)
def test_other_values_are_still_refused(regression, seed):
    with pytest.raises(stanvi.StanVIError, match="seed must be a whole number"):
        stanvi.fit(regression, seed=seed)
