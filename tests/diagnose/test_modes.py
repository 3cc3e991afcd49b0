"""Separate modes: finding, telling apart and weighing them, and what a result then offers."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import integrate, stats

import stanvi
from benchmarks.deceptive.cases import normal, normal_mixture, quadrature
from stanvi import StanVIWarning
from stanvi.diagnose.modes import search
from stanvi.diagnose.modes.cells import cell_of
from stanvi.diagnose.modes.driver_modes import second_mode_draws
from stanvi.diagnose.modes.footholds import footholds
from stanvi.methods import variational
from stanvi.methods.exploring import scene_of
from stanvi.optimize.settings import Outcome
from stanvi.results.draws import record_of
from stanvi.support.weights.bridge import bridge
from stanvi.target import MeteredTarget
from tests.diagnose.test_beyond import CASES, error_of, exact_draws
from tests.support import fit_quietly

TWO = normal_mixture("two", [0.3, 0.7], [-5, 7], [1, 0.5], 2)


@pytest.fixture(scope="module")
def mixture():
    return stanvi.fit(TWO.model(), seed=1)


def one_parameter(statements):
    return stanvi.Model(code=f"parameters {{ real x; }} model {{ {statements} }}")


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(
    ("masses", "means", "others"),
    [
        ([0.3, 0.7], [-4, 4], 1),
        ([0.9, 0.1], [0, 25], 1),
        ([0.5, 0.5], [5, 60], 1),
        ([0.6, 0.4], [0, 30], 100),
    ],
)
def test_far_apart_modes_get_their_masses(masses, means, others, seed):
    case = normal_mixture("", masses, means, [1, 1], others)
    fit = stanvi.fit(case.model(), seed=seed)
    table = fit.modes.sort_values("x[1]")
    np.testing.assert_allclose(table["mass"], masses, atol=0.01)
    np.testing.assert_allclose(table["x[1]"], means, atol=0.3)
    assert (fit.diagnostics.modes, fit.diagnostics.verdict) == (2, "good")
    assert error_of(fit, case) < 0.03


@pytest.mark.parametrize(
    "name",
    ["tenth_among_100", "two_in_20", "spike_and_hill", "angle", "square_root", "known_weights"],
)
def test_modes_of_other_shapes_are_weighed(name):
    fit, (label, valleys) = stanvi.fit(CASES[name].model(), seed=2), CASES[name].valleys
    below = fit.modes["mass"][fit.modes[label] < valleys[0]].item()
    assert below == pytest.approx(
        (exact_draws(CASES[name].exact)[label] < valleys[0]).mean(), abs=0.015
    )


def test_the_best_of_many_periods_is_found():
    assert error_of(stanvi.fit(CASES["period"].model(), seed=1), CASES["period"]) < 0.1


def test_a_far_lower_mode_is_not_returned_even_if_the_starts_prefer_it():
    case = normal_mixture("", [1e-6, 1 - 1e-6], [0, 40], [1, 1], 60)
    fit = stanvi.fit(case.model(), seed=1)
    assert (fit.diagnostics.modes, error_of(fit, case) < 0.06) == (1, True)


@pytest.mark.parametrize("name", ["label_switching", "one_factor"])
def test_of_relabelled_modes_one_is_kept_and_the_user_is_told(name):
    with pytest.warns(StanVIWarning, match="2 separate modes that only relabel or flip the signs"):
        fit = stanvi.fit(CASES[name].model(), seed=1)
    assert fit.modes[["mass", "copies"]].to_numpy().tolist() == [[1, 2]]
    assert (fit.diagnostics.verdict, error_of(fit, CASES[name]) < 0.08) == ("good", True)


def test_modes_that_only_look_like_mirror_images_are_both_kept():
    wider = one_parameter("target += log_sum_exp(-square(x - 9) / 2, -square(x + 9) / 8);")
    np.testing.assert_allclose(stanvi.fit(wider, seed=1).modes["mass"], [2 / 3, 1 / 3], atol=0.01)
    code = "parameters { real<lower=0, upper=10> x; } model { 9 ~ normal(square(x - 5), 1); }"
    modes = stanvi.fit(stanvi.Model(code=code), seed=1).modes
    np.testing.assert_allclose(np.sort(modes["x"]), [2, 8], atol=0.1)


def test_the_kept_one_of_two_mirror_images_has_the_mass_of_both():
    model = one_parameter("target += log_sum_exp([-square(x - 8), -square(x), -square(x + 8)]);")
    with pytest.warns(StanVIWarning, match="cover 2 separate modes.*Others, which only relabel"):
        modes = stanvi.fit(model, seed=1).modes
    np.testing.assert_allclose(modes[["mass", "copies"]], [[2 / 3, 2], [1 / 3, 1]], atol=0.01)


def test_the_modes_that_are_kept_have_the_same_signs():
    code = """parameters { real x, r; }
        model { 4 ~ normal(square(r), 0.3); target += log_mix(0.3, -square(x), -square(x - 6)); }"""
    assert len(np.unique(np.sign(fit_quietly(stanvi.Model(code=code)).stan_variable("r")))) == 1


def test_a_second_peak_of_a_scale_is_found_and_weighed():
    """Either the effects are all noise, as the prior's spike has it, or they are large."""
    code = """data { vector[12] y; }
        parameters { real log_tau; vector[12] z; }
        model {
          target += log_mix(0.5, normal_lpdf(log_tau | -4, 0.4), normal_lpdf(log_tau | 0.5, 0.4));
          z ~ normal(0, exp(log_tau));
          y ~ normal(z, 1);
        }"""
    y, rng = np.linspace(-2, 2, 12), np.random.default_rng(0)

    def density(s):
        data = sum(normal(own, 0, np.hypot(1, np.exp(s))) for own in y)
        return np.logaddexp(normal(s, -4, 0.4), normal(s, 0.5, 0.4)) + data

    model, exact = stanvi.Model(code=code, data={"y": y}), quadrature(density, {"s": (-7, 3)})["s"]
    fit = fit_quietly(model)
    assert (fit.stan_variable("log_tau") < -2).mean() == pytest.approx(
        (exact < -2).mean(), abs=0.03
    )
    member, target = record_of(fit).member.members[1], MeteredTarget(model._loaded.backend)
    own = next(member.chunks(100, rng))[0]
    other = second_mode_draws(target, member.gaussian_layer, own, rng)  # with no start to show it
    assert abs(other[:, 0].mean() - own[:, 0].mean()) > 3


def test_a_small_modes_fit_that_leaks_through_its_wall_is_not_lost():
    case = normal_mixture("small", [0.9, 0.1], [0, 6], [1, 1], 100)
    fit = fit_quietly(stanvi.Model(code=case.code, data=case.data), seed=1)
    assert any("conditional layer, as more" in stage.what for stage in fit.diagnostics.stages)
    assert (fit.stan_variable("x")[:, 0] > 3).mean() == pytest.approx(0.1, abs=0.035)


def test_more_modes_than_are_fitted_make_it_unreliable(monkeypatch):
    monkeypatch.setattr(search, "_MOST_FITS", 2)
    with pytest.warns(StanVIWarning, match="unreliable.*at least 3 separate modes.*only 2"):
        fit = stanvi.fit(CASES["three_in_the_plane"].model(), seed=1)
    assert fit.modes["mass"].isna().all()


def test_chains_mend_each_mode_and_its_mass():
    """Neither a Cauchy's tails nor its mass suit q."""
    code = "target += log_mix(0.35, student_t_lpdf(x | 3, -30, 1), normal_lpdf(x | 30, 2));"
    result = stanvi.sample(one_parameter(code), seed=1, exact=True, effective_size=2000)
    x = result.stan_variable("x")
    assert (result.method, result.diagnostics.verdict) == ("refined", "good")
    assert result.modes["mass"].tolist() == pytest.approx([0.65, 0.35], abs=0.01)
    assert (x < 0).mean() == pytest.approx(0.35, abs=0.01)
    assert stats.kstest(x[x < 0], stats.t(3, -30).cdf).statistic < 0.05
    assert result.summary()["r_hat"].max() < 1.02


def test_sample_weighs_modes_whatever_the_inits_and_however_early_the_fit_gave_way(monkeypatch):
    def giving_way(target, settings, rng):
        found = optimize(target, settings, rng)
        ending = "handed_over" if settings.hands_over else found.ending
        return Outcome(found.member, ending, found.trace, None, found.starts)

    optimize = variational.auto.optimize
    assert error_of(stanvi.sample(TWO.model(), seed=1, inits={"x": [-5]}), TWO) < 0.03
    monkeypatch.setattr(variational.auto, "optimize", giving_way)
    assert error_of(stanvi.sample(TWO.model(), seed=1), TWO) < 0.03


def test_a_mixture_is_a_normalised_distribution(mixture):
    q, grid = mixture.approximation, np.linspace(-12, 12, 2001)
    exact = 0.3 * stats.norm.pdf(grid, -5, 1) + 0.7 * stats.norm.pdf(grid, 7, 0.5)
    margin = np.exp(q.marginal_log_density(0, grid))
    assert integrate.trapezoid(margin, grid) == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(margin, exact, atol=0.01)
    points = np.column_stack([grid, np.zeros((len(grid), 2))])
    np.testing.assert_allclose(2 * np.pi * np.exp(q.log_density(points)), exact, atol=0.01)
    assert (q.sample(2000, seed=1)[:, 0] < 1).mean() == pytest.approx(0.3, abs=0.005)
    assert mixture.diagnostics.elbo == pytest.approx(np.log(2 * np.pi), abs=0.01)


def test_a_mixture_saves_and_is_taken_further(mixture, tmp_path):
    mixture.save(tmp_path / "fit.nc")
    loaded = stanvi.load(tmp_path / "fit.nc")
    for each in (loaded, pickle.loads(pickle.dumps(mixture))):
        assert each.modes.equals(mixture.modes)
        np.testing.assert_array_equal(*(f.approximation.sample(9, seed=1) for f in (each, mixture)))
    refined = loaded.refine(seed=1, exact=True)
    refined.save(tmp_path / "chains.nc")
    assert stanvi.load(tmp_path / "chains.nc").modes.equals(refined.modes)
    longer = stanvi.sample(refined, seed=1, effective_size=2500)
    assert longer.diagnostics.effective_size >= 2500
    for each in (
        loaded.redraw(seed=1),
        loaded.resample(seed=1),
        stanvi.fit(loaded, seed=5),
        longer,
    ):
        assert (len(each.modes), error_of(each, TWO) < 0.03) == (2, True)


def test_a_mixture_compares_and_plots(mixture):
    comparison = stanvi.compare(mixture, mixture.refine(seed=1, exact=True))
    assert comparison.worst_error < 0.1
    figure = mixture.plot()
    assert "1: 0.70 ± 0.00" in figure.get_suptitle()
    panel = figure.axes[1]
    assert panel.get_title() == "x[1]"
    np.testing.assert_allclose([text.get_position()[0] for text in panel.texts], [7, -5], atol=0.2)
    plt.close("all")


def test_any_result_has_a_table_of_modes(schools_fit):
    assert schools_fit.modes[["mass", "mass_se", "copies"]].to_numpy().tolist() == [[1, 0, 1]]
    assert schools_fit.modes["mu"].item() == np.median(schools_fit.stan_variable("mu"))
    with pytest.warns(StanVIWarning, match="disagree"):
        run = stanvi.nuts(TWO.model(), seed=1, chains=2, inits=[{"x": [-5]}, {"x": [7]}], draws=200)
    assert np.isnan(run.modes["mass"].item())


def test_two_cells_divide_the_space_between_parallel_ridges():
    rng = np.random.default_rng(0)
    ridge = rng.multivariate_normal([0, 0], [[1, 0.999], [0.999, 1]], 400)
    first, second, anywhere = ridge, ridge[::-1] + np.array([1, 0]), rng.normal(0, 5, (500, 2))
    one, other = cell_of(first, [second]), cell_of(second, [first])
    assert one.contains(first).all() and other.contains(second).all()
    assert (one.contains(anywhere) != other.contains(anywhere)).all()


def test_a_bridge_finds_a_known_constant_and_knows_its_error():
    rng, target, proposal = np.random.default_rng(0), stats.norm(1, 2), stats.norm(0, 1)
    draws = target.rvs((200, 500), rng), proposal.rvs((200, 800), rng)
    ratios = (3 + target.logpdf(x) - proposal.logpdf(x) for x in draws)
    values, errors = np.array([bridge(*pair, 500) for pair in zip(*ratios, strict=True)]).T
    assert values.mean() == pytest.approx(3, abs=0.01)
    assert errors.mean() == pytest.approx(values.std(), rel=0.2)


def footholds_of(log_density):
    """Around a standard normal's draws; and all the points that were tried."""
    tried, rng = [], np.random.default_rng(1)

    def recorded(point):
        tried.append(point[0])
        return log_density(point[0]), np.array([derivative(point[0])])

    def derivative(x):
        return (log_density(x + 1e-6) - log_density(x - 1e-6)) / 2e-6

    backend = stanvi.Model.from_function(recorded, 1)._loaded.backend
    scene = scene_of(backend, MeteredTarget(backend), rng)
    with np.errstate(all="ignore"):
        return footholds(scene, rng.standard_normal((400, 1)), []), tried


def test_a_far_scan_ends_where_the_density_plunges():
    _, tried = footholds_of(lambda x: -x * x / 2 - np.exp(x))
    assert min(tried) < -60
    assert 5 < max(tried) < 12


def test_a_far_scan_goes_on_across_a_rejected_region():
    found, _ = footholds_of(
        lambda x: -np.inf if 4 < x < 9 else np.logaddexp(-x * x / 2, -((x - 25) ** 2) / 2)
    )
    assert found[:, 0] == pytest.approx([25], abs=1.5)
