"""Stan's NUTS in the embedded engine.

It is called through stanli's C interface, since `stanli.Model.sample` hears no clock, drops all its
draws at Ctrl-C, and withholds the unconstrained ones. The declarations of that interface are
stanli's own, so that they can't fall out of step with its library.
"""

import ctypes
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from stanli import (
    _METRICS,
    SAMPLER_COLUMNS,
    _dptr,
    _lib,
    _MetricOpts,
    _ModelOpts,
    _SampleOpts,
    _SamplePollCallback,
    _SampleProgressCallback,
)

from stanvi._typing import AnyArray
from stanvi.errors import StanVIError
from stanvi.reference.runs import Plan, Run
from stanvi.reference.watching import Watch
from stanvi.stan.engines.constructing import ONE_AT_A_TIME
from stanvi.stan.engines.printing import captured_prints, limited_prints
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.language.stanc import intermediate
from stanvi.stan.loaded import Loaded
from stanvi.stan.rejections import rejection_notes

_UNWRITTEN = -1.2345678901234567e-301  # marks a row that is still to come; NaN is a real output
_TRIALS = 100  # points at which a mistake is looked for, which cost as much as a few draws
_MESSAGE_BYTES = 8192  # as much as stanli itself allows for an error


def run_embedded(model: Loaded, plan: Plan, watch: Watch) -> Run:
    """The function returns the chains of a model of the embedded engine, as far as they got."""
    chains, sampled = _Chains(model, plan, watch), Future[None]()
    with ThreadPoolExecutor(1) as pool:  # the sampler must stay on this thread: see `_threads_for`
        watching = pool.submit(watch.wait_for, [sampled], lambda: int(chains.lengths().sum()))
        try:
            chains.sample()
        finally:
            sampled.set_result(None)
    watching.result()
    watch.check_ending(chains.lengths().max())
    run = chains.run()
    _raise_if_mistaken(model, run, plan.seed)
    return run


def _raise_if_mistaken(model: Loaded, run: Run, seed: int) -> None:
    """The function raises the error of a wrong size or index that the chains diverged on.

    The sampler takes one for a rejection, and doesn't say where it was. So it is looked for
    around the draws from which a path diverged.
    """
    points, column = np.vstack(run.points), run.columns.index("divergent__")
    starts = points[np.vstack(run.chains)[:, column] > 0]
    if len(starts):
        rng = np.random.default_rng(seed)
        steps = points.std(axis=0) * rng.normal(size=(_TRIALS, model.dimension))
        near = rng.choice(starts, _TRIALS) + rng.uniform(size=(_TRIALS, 1)) * steps
        with captured_prints():
            rejection_notes(model, list(near[np.isinf(model.backend.log_density(near))]), 0)


class _Chains:
    """The chains hold the arrays that the sampler fills."""

    def __init__(self, model: Loaded, plan: Plan, watch: Watch) -> None:
        assert model.running
        assert model.recipe
        self._program, self._recipe, self._plan = model.running, model.recipe, plan
        self._columns, self._watch = model.backend.columns, watch
        self._points, self._statistics, self._outputs = (
            np.empty((plan.chains, plan.iterations, width))
            for width in (model.dimension, len(SAMPLER_COLUMNS), len(self._columns))
        )
        self._outputs[..., -1] = _UNWRITTEN

    def lengths(self) -> AnyArray:
        """The method returns each chain's iterations so far. Only the outputs are written live."""
        return np.count_nonzero(self._outputs[..., -1] != _UNWRITTEN, axis=1)

    def run(self) -> Run:
        """The method returns the iterations that were made, once `sample` has ended."""
        rows = list(enumerate(map(slice, self.lengths())))
        return Run(
            [*SAMPLER_COLUMNS, *self._columns],
            [np.hstack([self._statistics[made], self._outputs[made]]) for made in rows],
            [self._points[made] for made in rows],
        )

    def sample(self) -> None:
        """The method runs the chains until they end or the watch stops them."""
        message = ctypes.create_string_buffer(_MESSAGE_BYTES)
        code, data = intermediate(self._program.code).encode(), encode(self._recipe.data)
        settings = _ModelOpts(seed=self._recipe.seed, threads_per_chain=1)
        with limited_prints():
            with ONE_AT_A_TIME:
                handle = _lib.stanli_model_new_with_opts(
                    code, data, settings, message, len(message)
                )
            try:
                has_failed = not handle or self._fill(handle, message)
            finally:
                _lib.stanli_model_free(handle)
        if has_failed:
            said = self._program.locate(message.value.decode(errors="replace"))
            raise StanVIError(f"Stan's NUTS failed: {said}")

    def _fill(self, handle: int, message: ctypes.Array[ctypes.c_char]) -> int:
        """The method returns the number of chains that failed, for the reason in `message`."""
        plan, options, metric = self._plan, _SampleOpts(), _MetricOpts()
        outputs = _lib.stanli_wa_n_columns(handle) or _lib.stanli_n_constrained(handle)
        widths = _lib.stanli_n_unconstrained(handle), outputs
        if widths != (self._points.shape[2], len(self._columns)):  # C would write past the end
            raise StanVIError("the embedded sampler's variables are not the model's")
        _lib.stanli_sample_opts_init(options)
        options.seed, options.chains = plan.seed, plan.chains
        options.num_threads = _threads_for(plan)
        options.warmup, options.samples, options.save_warmup = plan.warmup, plan.draws, True
        options.delta, options.max_depth = plan.adapt_delta, plan.max_treedepth
        if plan.inits is not None:
            inits = np.empty((plan.chains, widths[0]))
            inits[:] = plan.inits
            options.inits = _dptr(inits)
        _lib.stanli_metric_opts_init(metric)
        metric.metric = _METRICS.index(plan.metric)
        if plan.inverse_metric is not None:
            inverse_metrics = np.empty((plan.chains, *widths[:1] * plan.inverse_metric.ndim))
            inverse_metrics[:] = plan.inverse_metric
            metric.inv_metric = _dptr(inverse_metrics)
        arrays = map(_dptr, (self._points, self._statistics, self._outputs))
        poll = _SamplePollCallback(lambda _: self._watch.ending != "finished")
        refresh, no_progress, was_stopped, no_reports = (
            0,
            _SampleProgressCallback(),
            ctypes.c_int(),
            None,
        )
        return _lib.stanli_sample_multi_metric(
            handle, options, metric, refresh, *arrays, no_progress, None, poll, None, was_stopped,
            no_reports, message, len(message),
        )  # fmt: skip


def _threads_for(plan: Plan) -> int:
    """The function returns the number of threads to ask the sampler for.

    Stan needs a stack for derivatives on each thread. The sampler makes one for each of its own
    workers. With a single thread it has none, and crashes on some models off the main thread.
    """
    is_main = threading.current_thread() is threading.main_thread()
    return plan.threads if is_main else max(plan.threads, 2)
