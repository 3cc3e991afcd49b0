"""How many programs the checks compile. The embedded engine runs each in the compiler's stead."""

from dataclasses import replace

import pytest

import stanvi
from stanvi.stan.engines import native
from stanvi.stan.engines.embedded import build_embedded

COMPLEX = "complex z = to_complex(mu, 1);"
CODE = """data { vector[8] y; }
    parameters { real mu; real<lower=0> sigma; }
    model { mu ~ normal(0, 3); sigma ~ lognormal(0, 1); y ~ normal(mu, sigma); }
    generated quantities {
      vector[8] log_lik; for (n in 1 : 8) log_lik[n] = normal_lpdf(y[n] | mu, sigma); %s }"""
DATA = {"y": [0.1, -0.4, 0.5, 1.2, -0.8, 0.3, 0.2, 9]}


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """The fixture is the set of the programs that have been built."""
    programs = set()

    def run(program, data, seed):
        programs.add(program.code)
        return build_embedded(replace(program, code=program.code.replace(COMPLEX, "")), data, seed)[
            0
        ]

    monkeypatch.setattr(native, "toolchain", lambda: tmp_path)
    monkeypatch.setattr(native, "build_library", lambda program: program)
    monkeypatch.setattr(native, "load_library", run)
    return programs


@pytest.mark.filterwarnings("ignore::stanvi.StanVIWarning")
@pytest.mark.parametrize(("engine", "more", "total"), [("native", "", 3), ("auto", COMPLEX, 1)])
def test_only_the_terms_and_the_refits_are_compiled_and_only_if_need_be(
    compiled, engine, more, total
):
    model = stanvi.Model(code=CODE % more, data=DATA, engine=engine)
    fit = stanvi.fit(model, seed=1, variables=["mu", "sigma"])
    assert (model.engine, len(compiled)) == ("native", 1)
    fit.loo(seed=1)
    fit.log_evidence(seed=1)
    assert len(compiled) == total
