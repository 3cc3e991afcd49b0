"""Each of the optimiser's special rules, on the failure that it is there to prevent."""

from dataclasses import replace

import numpy as np
import pytest

import stanvi
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.member import Member
from stanvi.linalg.lbfgs import evaluate
from stanvi.linalg.lockstep import together
from stanvi.optimize import auto
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.corrections.recentring import recentred
from stanvi.optimize.proposal import Proposal, accepted
from stanvi.optimize.schedule import Schedule
from stanvi.optimize.settings import Settings, Start
from stanvi.optimize.start.mean_field import _best_along, _relax
from stanvi.optimize.start.search import find_starts
from stanvi.optimize.steps.batch import evaluate_batch, mirrored_noise
from stanvi.optimize.steps.misfit import Misfit
from stanvi.optimize.steps.stepper import Stepper
from stanvi.optimize.stopping import ROUGH, Monitor
from stanvi.optimize.structure import growth
from stanvi.optimize.structure.drivers import find_drivers
from stanvi.optimize.window import Window
from stanvi.stan.model import opened
from stanvi.target import Halt, MeteredTarget
from tests.support import fit_quietly, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def metered(log_density, size):
    return MeteredTarget(opened(stanvi.Model.from_function(log_density, size)).backend)


def ascent_on(log_density, size=3, at=0.0):
    member = growth.from_start(Start(np.full(size, at), np.ones(size), 0.0), Settings(), True)
    return Ascent(metered(log_density, size), member, Settings(), np.random.default_rng(0))


def progress(elbos, moves=0.0, deficit=0.0, gradients=100, size=2):
    """After windows with these ELBOs, whose margins go back and forth by `moves`."""
    windows = []
    for k, (elbo, own) in enumerate(np.broadcast(elbos, deficit)):
        odd, means = np.full((4, 2), own**0.5), np.zeros(size) + k % 2 * moves
        misfit = Misfit(FullCorrelation.independent(2), 0 * odd, odd, 0 * odd)
        windows.append(Window(None, elbo, 2.0, 20.0, misfit, means, np.full(size, 0.8), 100, 1.0))
    monitor = Monitor(windows[0], 100)
    return [monitor.read(window, 100 * k, gradients) for k, window in enumerate(windows[1:], 2)][-1]


def test_a_rise_that_each_window_hides_in_its_noise_is_creep():
    assert not progress(3.0 * np.arange(15)).is_rising(0.04)
    assert not progress(3.0 * np.arange(15)).has_converged
    assert progress(np.minimum(3.0 * np.arange(15), 20)).has_converged


def test_a_creep_that_never_ends_is_given_up_in_time():
    assert progress(3.0 * np.arange(15), gradients=10**8).has_converged


@pytest.mark.parametrize(("moves", "pairs"), [(0.1, 8), (0.4, 128)])
def test_a_level_elbo_is_not_the_top_while_margins_jump_and_batches_can_grow(moves, pairs):
    ascent = ascent_on(lambda x: (-x @ x / 2, -x))
    level = progress([0, 0, 0], moves, deficit=3, gradients=10**7)
    ascent._next_progress = iter([level] * 9).__next__
    ascent.converge()
    assert level.has_converged and ascent._schedule.pairs == pairs


def test_margins_that_go_back_and_forth_get_an_allowance():
    assert progress([0, 0, 0], moves=0.06).has_converged
    assert not progress([0, 0], moves=0.06).has_converged


def test_the_tolerance_loosens_with_effort_and_with_what_q_cannot_match():
    assert not progress([0, 0, 0], moves=0.3, deficit=2).has_converged
    assert progress([0, 0, 0], moves=0.3, deficit=2, gradients=10**6).has_converged
    assert not progress([0, 0, 0], moves=0.3, gradients=10**6).has_converged
    assert progress([0, 0, 0], moves=0.3, gradients=10**8).has_converged


def test_a_deficit_that_only_noise_brought_does_not_loosen_it():
    assert not progress([0, 0, 0], moves=0.3, deficit=[0, 0, 2], gradients=10**6).has_converged


def test_a_few_of_thousands_of_poor_margins_may_keep_moving():
    moves = np.append([5.0] * 3, np.zeros(2997))
    assert progress([0, 0, 0], moves, deficit=1, size=3000).has_converged
    assert not progress([0, 0, 0], moves, size=3000).has_converged


def test_the_step_size_is_cut_only_once_the_batches_can_grow_no_more():
    schedule, seen = Schedule(ascent_on(lambda x: (0, x)).best, 0), []
    for _ in range(5):
        schedule.after_unsettled(is_rising=False, is_drifting=False)
        seen.append((schedule.pairs, schedule.step_size))
    assert seen == [(16, 0.5), (32, 0.5), (64, 0.5), (128, 0.5), (128, 0.5 / 1.5)]


def test_a_q_that_is_near_already_takes_no_further_window():
    ascent = ascent_on(lambda x: (-x @ x / 2, -x))
    ascent.converge()
    steps = len(ascent.trace)
    ascent.approach(ROUGH, windows=5)
    assert len(ascent.trace) == steps


def test_damping_lets_mean_field_settle_among_collinear_parameters():
    fit = fit_quietly(
        gaussian(np.ones(40), np.linalg.inv(0.05 * np.eye(40) + 0.95)),
        rank=0,
        conditional=False,
        transform="identity",
        draws=10,
    )
    total = fit.approximation.sample(4000, seed=1).sum(axis=1)
    assert fit.diagnostics.converged
    assert total.mean() == pytest.approx(40, abs=0.3)
    assert np.median(fit.diagnostics.elbo_trace[-10:]) == pytest.approx(fit.diagnostics.elbo, abs=4)


def test_clipping_keeps_one_wild_gradient_from_moving_q():
    calls = iter(range(10**6))
    ascent = ascent_on(lambda x: (-x @ x / 2, -x + 1e6 * (next(calls) == 150)))
    member = ascent.advance().average
    np.testing.assert_allclose(member.copula.margins.location, 0, atol=0.04)


def first_step(log_density, size):
    """The margins after it, from standard ones."""
    ascent, stepper = ascent_on(log_density, size), Stepper()
    member, rng = ascent.best, ascent.rng
    stepper.refresh(member, rng)
    batch = evaluate_batch(ascent.target, member, mirrored_noise(member.copula, 8, rng))
    return stepper.step(member, batch, 0.5).copula.margins


@pytest.mark.parametrize(("far", "length"), [(1, 2), (90, 10**0.5)])
def test_the_trust_region_bounds_a_step_towards_a_far_mode_in_one_direction_or_in_all(far, length):
    mode = 1e4 * (np.arange(90) < far)
    margins = first_step(lambda x: (-np.sum((x - mode) ** 2) / 2, mode - x), 90)
    assert np.linalg.norm(margins.location) == pytest.approx(length, rel=0.3)


def test_the_trust_region_bounds_a_change_of_shape():
    margins = first_step(lambda x: (np.sum(x - np.exp(3 * x)), 1 - 3 * np.exp(3 * x)), 2)
    assert np.abs(margins.shape).max() == pytest.approx(0.2)


def test_rejected_draws_keep_q_from_crossing_a_wall_that_no_gradient_shows():
    ascent = ascent_on(lambda x: (-((x[0] - 3) ** 2) / 2 if x[0] < 0 else -np.inf, 3 - x), 1, -1.0)
    assert min(ascent.advance().accepted_share for _ in range(8)) > 0.2
    assert ascent._schedule.step_size == 0.5  # so no rollback did it


def test_a_window_whose_elbo_fell_far_is_run_again_with_smaller_steps():
    calls = iter(range(1, 10**6))
    ascent = ascent_on(lambda x: (-x @ x / 2, -x + 30 * (160 < next(calls) <= 320)))
    assert ascent.advance().elbo == pytest.approx(ascent.advance().elbo, abs=0.01)
    assert ascent._schedule.step_size == 0.5 / 1.5


def test_a_window_that_the_model_has_begun_to_reject_is_rolled_back():
    calls = iter(range(1, 10**6))

    def log_density(x):
        if 160 < (call := next(calls)) <= 320:  # the second window, whose few draws look splendid
            return (50.0 if call % 5 == 0 else -np.inf), 30 - x
        return -0.5 * x @ x, -x

    ascent = ascent_on(log_density)
    assert [ascent.advance().accepted_share for _ in range(2)] == [1, 1]
    np.testing.assert_allclose(ascent.best.copula.margins.location, 0, atol=0.01)


def test_a_start_walks_back_out_of_a_funnels_neck():
    def funnel(x):
        squares = x[1:] @ x[1:] * np.exp(-2 * x[0])
        gradient = np.append(squares - 20 - x[0], -x[1:] * np.exp(-2 * x[0]))
        return -squares / 2 - 20 * x[0] - x[0] ** 2 / 2, gradient

    target, points = metered(funnel, 21), np.outer([0, -10, -20], np.eye(1, 21))
    search = _best_along(target, evaluate(target, points, np.ones(21)), np.random.default_rng(0))
    assert together(target, [search])[0].location[0] > -15


def relaxed(log_density, size, scale=1.0):
    """A mean-field start from zero, and the gradients that it took."""
    target, start = metered(log_density, size), Start(np.zeros(size), np.full(size, scale), -1e3)
    (found,) = together(target, [_relax(target, start, np.random.default_rng(0))])
    return found, target.gradient_evaluations


def test_a_start_that_overshoots_into_a_wall_backs_off_without_losing_a_round():
    def log_density(x):
        return -np.sum((x - [4, 40]) ** 2) / 2 if x[0] < 5.5 else -np.inf, [4, 40] - x

    found, gradients = relaxed(log_density, 2)
    assert found.location == pytest.approx([4, 40], abs=0.1) and gradients < 300


def test_a_start_goes_back_on_a_round_that_threw_it_far():
    calls = iter(range(1, 10**6))

    def log_density(x):
        """After its first round, the gradient leads away from the peak."""
        return -1e3 * x @ x, -2e3 * x if next(calls) <= 40 else 1e3 - 2e3 * (x - x.round(0))

    assert abs(relaxed(log_density, 1, scale=0.5)[0].location[0]) < 0.2


def test_a_start_stops_on_a_ridge_that_is_all_but_level():
    def log_density(x):
        return 0.02 * x.sum() - (x[0] - x[1]) ** 2 / 2, 0.02 + x[::-1] - x

    assert relaxed(log_density, 2)[1] < 300


@pytest.mark.parametrize(("middle", "peak"), [(-np.inf, -3), (100, 0)])
def test_climbs_from_the_mirror_image_and_from_near_zero_find_what_the_first_misses(middle, peak):
    """The first is at 3, and there are too many parameters for scouts."""

    def log_density(x):
        if abs(x[0]) < 1:
            return middle - 20 * x @ x, -40 * x
        return -np.sum((x - 3 * np.sign(x[0])) ** 2), -2 * (x - 3 * np.sign(x[0]))

    starts = find_starts(metered(log_density, 60), np.random.default_rng(0), np.full(60, 3.0))
    assert peak in [round(start.location[0]) for start in starts]


def test_a_cold_start_rescues_climbs_that_all_ended_on_a_poor_peak(monkeypatch):
    def two_peaks(x):
        if x[0] < 5:
            return -x @ x / 2, -x
        return -1e4 - 1e3 * np.sum((x - 10) ** 2), -2e3 * (x - 10)

    monkeypatch.setattr(
        auto, "find_starts", lambda *_: [Start(np.full(60, 10.0), np.full(60, 0.3), 0.0)]
    )
    outcome = auto.optimize(metered(two_peaks, 60), Settings(drivers=()), np.random.default_rng(0))
    np.testing.assert_allclose(outcome.member.copula.margins.location, 0, atol=0.1)


@pytest.fixture(scope="module")
def wrong(schools):
    """A q whose layer is another posterior's."""
    other = stanvi.Model(
        code=opened(schools).program.code, data={"J": 8, "y": np.arange(8) * 9, "sigma": [3] * 8}
    )
    return stanvi.fit(other, seed=1)._record.member


def test_a_layer_whose_elbo_is_clearly_lower_is_not_taken(schools, schools_fit, wrong):
    plain = Ascent(
        MeteredTarget(opened(schools).backend),
        schools_fit._record.member,
        Settings(),
        np.random.default_rng(0),
    )
    plain.advance()
    proposals = [Proposal("a layer", member, windows=1) for member in (wrong, plain.result)]
    assert accepted(plain, proposals).fixed == plain.fixed
    assert [stage.what[:4] for stage in plain.target.ledger.stages] == ["Drop", "Kept"]


def test_a_layer_beneath_which_the_ascent_breaks_down_is_given_up(schools, monkeypatch):
    converge = Ascent.converge

    def only_without_a_layer(ascent):
        if ascent.fixed:
            raise Halt("unstable")
        converge(ascent)

    monkeypatch.setattr(Ascent, "converge", only_without_a_layer)
    fit = fit_quietly(schools)
    assert fit.diagnostics.converged and not fit._record.member.fixed


def test_a_layer_that_was_taken_on_trust_and_stays_poor_is_given_up(schools, wrong, monkeypatch):
    layers = iter([[Proposal("a layer", wrong, windows=1)], []])
    monkeypatch.setattr(auto, "PROPOSERS", [lambda _: next(layers)])
    monkeypatch.setattr("stanvi.optimize.proposal._SLACK", np.inf)
    monkeypatch.setattr(auto, "POOR", 0.0)
    fit = fit_quietly(schools)
    assert "Dropped the Gaussian layer: poor" in [stage.what for stage in fit.diagnostics.stages]
    assert not fit._record.member.fixed


@pytest.mark.parametrize("rank", [1, "full"])
def test_recentring_moves_the_rest_along_their_regressions(rank):
    covariance = np.array([[1, 0.8], [0.8, 1]])
    narrow = np.array([[0.81, 0.648], [0.648, 0.8784]])  # the same regression on the first
    start = growth.from_start(
        Start(np.array([0.2, 0.16]), np.sqrt(narrow.diagonal()), 0), Settings(), True
    )
    root = np.linalg.cholesky(narrow) / np.sqrt(narrow.diagonal())[:, None]
    form = (
        FullCorrelation(root)
        if rank == "full"
        else FactorCorrelation(root[:, :1], np.array([1e-3, root[1, 1]]))
    )
    member = growth.with_layer(Member(replace(start.copula, correlation=form)), np.array([0]))
    target = MeteredTarget(opened(gaussian(np.zeros(2), covariance)).backend)
    moved = recentred(target, member, np.random.default_rng(0))
    draws = stanvi.Approximation(moved).sample(20_000, seed=1)
    np.testing.assert_allclose(draws.mean(axis=0), 0, atol=0.04)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.06)


def test_recentring_undoes_the_pull_towards_where_the_rest_fit_better():
    """Pairs whose correlation grows with u, which is standard normal. Mean field misses them."""
    pairs = 400

    def log_density(x):
        (a, b), r = x[1:].reshape(2, -1), 0.15 + 0.005 * x[0]
        gradient = [[-x[0] + 0.005 * (a @ b - pairs * r / (1 - r * r))], r * b - a, r * a - b]
        return -x @ x / 2 + r * a @ b + pairs * np.log1p(-r * r) / 2, np.concatenate(gradient)

    model = stanvi.Model.from_function(log_density, 1 + 2 * pairs)
    plain = fit_quietly(
        model, rank=0, conditional=False, transform="identity", draws=1
    )._record.member
    member = growth.with_layer(plain, np.array([0]))
    corrected = recentred(MeteredTarget(opened(model).backend), member, np.random.default_rng(0))
    assert plain.copula.margins.location[0] < -0.25
    assert abs(corrected.copula.margins.location[0]) < 0.06


def test_recentring_widens_a_driver_and_one_wild_draw_does_not_move_it():
    def log_density(x):
        wall = max(x[1] - 2.5, 0)  # which about one draw in 160 runs into
        gradient = [-(x[0] - 0.1) / 1.15**2, -x[1] - 2e4 * wall]
        return -(((x[0] - 0.1) / 1.15) ** 2 + x[1] ** 2) / 2 - 1e4 * wall**2, np.array(gradient)

    target = MeteredTarget(opened(stanvi.Model.from_function(log_density, 2)).backend)
    plain = fit_quietly(
        gaussian(np.zeros(2), np.eye(2)), conditional=False, transform="identity", draws=1
    )._record.member
    member = growth.with_layer(plain, np.array([0]))
    margins = recentred(target, member, np.random.default_rng(0)).copula.margins
    assert (margins.location[0], margins.scale[0]) == pytest.approx((0.1, 1.15), abs=0.03)


@pytest.mark.parametrize("count", [8, 12])
def test_shares_are_drivers_and_effects_whose_data_sum_to_zero_are_not(count):
    code = """data { int K; vector[K + 4] y; }
        parameters { real<lower=0> sigma, tau; simplex[K] share; vector[K] z; vector[4] w; }
        model { z ~ std_normal(); w ~ std_normal(); sigma ~ normal(0, 1); tau ~ normal(0, 1);
                share ~ dirichlet(rep_vector(0.5, K));
                y ~ normal(tau * append_row(z .* sqrt(share), w), sigma); }"""
    y = [*np.resize([1, -2, 3, 1, 2, -1, 2, 1], count), 0, 0, 0, 2]
    model, rng = stanvi.Model(code=code, data={"K": count, "y": y}), np.random.default_rng(0)
    center, unit = np.full((2, model.dimension), 0.4)
    found = find_drivers(MeteredTarget(opened(model).backend), center, unit, rng)
    assert sorted(found) == list(range(count + 1))


def test_a_fit_that_is_cut_short_has_the_rank_that_was_asked_for():
    assert fit_quietly(gaussian(np.zeros(5), np.eye(5)), rank=3, max_steps=2).info.rank == 3
