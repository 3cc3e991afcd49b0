import pickle
import shutil

import bridgestan
import numpy as np
import pytest
import stanli

import stanvi
from stanvi import StanVIError
from stanvi.stan.language.program import Program
from tests.stan.test_data import ENCODINGS
from tests.support import fit_quietly

NORMAL = "// moyenne à estimer\nparameters { real mu; }\nmodel { mu ~ normal(%s, 1); }\n"


def mode(model):
    """Of a unit normal, from its gradient at zero."""
    return model._loaded.backend.log_density_gradient(np.zeros((1, 1)))[1][0, 0]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_programs_and_includes_however_they_were_saved(tmp_path, encoding):
    folder = tmp_path / "mes modèles"
    (folder / "lib").mkdir(parents=True)
    files = {
        "modèle 1.stan": 'functions {\n#include "lib/a b.stan" // é\n}\n// #include absent\n'
        + NORMAL % "f()",
        "lib/a b.stan": "#include c.stan\nreal f() { return g() + 1; }",
        "lib/c.stan": "/* ü */ real g() { return 2; }",
    }
    for name, text in files.items():
        (folder / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    folder.chmod(0o555)
    model = stanvi.Model(folder / "modèle 1.stan")
    assert (mode(model), model.name) == (3, "modèle 1")
    assert len(list(folder.rglob("*"))) == 4
    packed = pickle.dumps(model)
    folder.chmod(0o755)
    shutil.rmtree(folder)
    assert mode(pickle.loads(packed)) == 3


def test_an_edited_program_or_include_is_read_again(tmp_path):
    (tmp_path / "lib").mkdir()
    for value in (1, 2):
        (tmp_path / "lib/c.stan").write_text(f"real c = {value};")
        program = "transformed data {\n#include <c.stan>\n}" + NORMAL % f"c + {10 * value}"
        (tmp_path / "m.stan").write_text(program, "utf-8")
        assert mode(stanvi.Model(tmp_path / "m.stan", include_paths=tmp_path / "lib")) == 11 * value


@pytest.mark.parametrize(
    ("main", "included", "message"),
    [
        (
            "#include b.stan\nmodel { x ~ normal(0, 1) }",
            "parameters {\n real x;\n}",
            r"a\.stan, line 2",
        ),
        ("#include b.stan\nmodel {}", "parameters {\n reel x;\n}", r"b\.stan, line 2"),
        ("parameters {\n real x; }\nmodel { x ~ normal(y, 1); }", "", r'(?s)a\.stan, line 3.*"y"'),
        ("\n#include absent.stan", "", r"a\.stan, line 2: cannot find .*absent\.stan"),
        ("model {\n target += \x1b1; }" + "\n// text" * 20, "", r"a\.stan, line 2, column 11"),
        ("#include b.stan", "#include b.stan", "includes itself"),
        ("#include b.stan\n" * 2000, "", "past a limit"),
        ("model { target += " + "(" * 10**5 + "1" + ")" * 10**5 + "; }", "", "nests brackets"),
    ],
    ids=range(8),
)
def test_errors_point_at_the_users_own_file_and_line(tmp_path, main, included, message):
    (tmp_path / "a.stan").write_text(main)
    (tmp_path / "b.stan").write_text(included)
    with pytest.raises(StanVIError, match=message):
        stanvi.Model(tmp_path / "a.stan")


def test_declarations_are_found_among_statements():
    found = Program(
        "m",
        """
        functions { real f(real x) { real hidden; return x; } }
        data { int<lower=0, upper=(2 > 1)> N, M; array[N, max({1, 2})] vector<lower=0>[M] v; }
        transformed data { int other = 1; }
        parameters { cholesky_factor_corr[2] L; /* real no; */ tuple(real, array[2] int) t; }
        generated quantities {
          for (n in 1:N) { real local; } array[2] int k = {1, 2}, j; print("real s;");
          if (N > 1) k[1] = 2; else { k[2] = 1; } complex_matrix[2, 2] z; real w = N > 1 ? 1 : 2;
        }""",
    ).declarations
    assert {name: (d.kind, d.rank) for name, d in found.items()} == {
        **dict.fromkeys("NM", ("int", 0)), "v": ("real", 3), "L": ("real", 2), "t": ("tuple", 0),
        **dict.fromkeys("kj", ("int", 1)), "z": ("complex", 2), "w": ("real", 0),
    }  # fmt: skip


def test_draws_come_in_their_declared_shapes():
    model = stanvi.Model(
        code="""
        parameters { array[2] vector[3] a; matrix[2, 3] m; simplex[3] s; vector[0] none; }
        transformed parameters { array[2] matrix[2, 3] both = {m, -m}; }
        model { for (i in 1:2) for (j in 1:3) {
            a[i, j] ~ normal(10 * i + j, 0.01); m[i, j] ~ normal(10 * i + j, 0.01); } }
        generated quantities { array[2, 1] int k = {{3}, {4}}; real one = 1; }"""
    )
    fit = fit_quietly(model, draws=50)
    draws, expected = fit.stan_variables(), np.array([[11, 12, 13], [21, 22, 23]])
    shapes = {
        "a": (2, 3),
        "m": (2, 3),
        "s": (3,),
        "none": (0,),
        "both": (2, 2, 3),
        "k": (2, 1),
        "one": (),
    }
    assert {name: value.shape for name, value in draws.items()} == {
        n: (50, *s) for n, s in shapes.items()
    }
    for found in (draws["a"], draws["m"], -draws["both"][:, 1]):
        np.testing.assert_allclose(found.mean(axis=0), expected, atol=0.01)
    np.testing.assert_allclose(draws["s"].sum(axis=1), 1)
    unconstrained = dict(
        zip(model.unconstrained_names, fit.approximation.sample(1, 0)[0], strict=True)
    )
    assert [round(unconstrained[name]) for name in ("a[1,2]", "a[2,1]", "m[1,2]")] == [12, 21, 12]


def test_a_users_own_stan_model_and_its_overridden_methods():
    own = stanli.bridgestan_model(stan_code=NORMAL % 3)
    assert stanvi.fit(own, seed=1).stan_variable("mu").mean() == pytest.approx(3, abs=0.06)

    class Tempered(bridgestan.StanModel):
        def log_density_gradient(self, theta, **options):
            value, gradient = super().log_density_gradient(theta, **options)
            return value / 4, gradient / 4

    tempered = Tempered(own.lib_path, own.data, warn=False)
    assert stanvi.fit(tempered, seed=1).stan_variable("mu").std() == pytest.approx(2, rel=0.05)
    with pytest.raises(StanVIError, match="can't be pickled"):
        pickle.dumps(stanvi.Model(own))


def test_python_functions():
    model = stanvi.Model.from_function(lambda x: -2 * x @ x, 2, gradient=lambda x: -4 * x, name="z")
    np.testing.assert_allclose(
        stanvi.fit(model, seed=1).stan_variable("z").std(axis=0), 0.5, rtol=0.05
    )
    for function, message in (
        (lambda x: 0.0, "and its gradient"),
        (lambda x: (0.0, [1]), "gradient of 2"),
    ):
        with pytest.raises(StanVIError, match=message):
            stanvi.fit(stanvi.Model.from_function(function, 2))


def test_random_transformed_data_follow_the_models_seed():
    code = "transformed data { real c = normal_rng(0, 100); }" + NORMAL % "c"
    first, same, other = (stanvi.Model(code=code, seed=seed) for seed in (1, 1, 2))
    assert mode(first) == mode(same) != mode(other)
    with pytest.warns(stanvi.StanVIWarning, match="model's seed"):
        reference = stanvi.nuts(first, seed=7, sampler="embedded")
    assert reference.stan_variable("mu").mean() == pytest.approx(mode(first), abs=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Stan file or code="),
        ({"source": "absent.stan"}, "cannot read absent.stan"),
        ({"source": NORMAL % 0}, r"Model\(code="),
        ({"source": print}, "from_function"),
        ({"code": NORMAL % 0, "engine": "fast"}, "'auto', 'embedded', 'native'"),
    ],
)
def test_wrong_ways_to_make_a_model(arguments, message):
    with pytest.raises(StanVIError, match=message):
        stanvi.Model(**arguments)
