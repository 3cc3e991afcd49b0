"""What stanvi does to the process around it, and under that process's limits."""

import os
import select
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import stanvi
from stanvi.results.measures import moments
from stanvi.stan.model import opened
from stanvi.stan.threads import ThreadedTarget
from stanvi.support import memory
from tests.support import python

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and signals")


def test_nuts_leaves_the_warning_filters_alone(regression, regression_nuts, monkeypatch):
    """Two threads that each restore the filters can leave one's in place of the user's."""
    before = list(warnings.filters)
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        stanvi.nuts(regression, seed=1, sampler="embedded")
    assert warnings.filters == before


def test_moments_leave_the_warning_filters_alone(monkeypatch):
    values = np.array([[1, np.nan, 2, np.nan], [2, np.nan, 2, 5], [6, np.nan, np.nan, np.nan]])
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        found = moments(values)
    expected = [[3, np.nan, 2, 5], [7**0.5, np.nan, 0, 0], [6 / 7**1.5, np.nan, 0, 0]]
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("between", ["pass", "import scipy.linalg"], ids=["during", "between"])
def test_a_blas_that_is_imported_late_gets_one_thread_too(between):
    script = f"""
import numpy, threadpoolctl
from stanvi.support.blas import one_blas_thread
def show():
    print({{x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}})
show()
with one_blas_thread():
    pass
{between}
with one_blas_thread():
    with one_blas_thread():
        import scipy.sparse.linalg
    show()
show()
"""
    before, during, after = python(
        "-c", script, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    ).stdout.splitlines()
    assert (during, after) == ("{1}", before)


def test_threads_keep_to_a_containers_cpu_quota(regression, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    for quota in (1, 2):
        monkeypatch.setattr("loky.backend.context._cpu_count_cgroup", lambda _, cores=quota: cores)
        target = ThreadedTarget(opened(regression).backend, None)
        target.seconds_per_call = 1.0
        assert target.are_worthwhile == (quota > 1)


def test_threads_do_nothing_between_batches(regression, monkeypatch):
    tasks, submit = [], ThreadPoolExecutor.submit
    monkeypatch.setattr(
        ThreadPoolExecutor, "submit", lambda *a: tasks.append(submit(*a)) or tasks[-1]
    )
    target = ThreadedTarget(opened(regression).backend, 2)
    target.seconds_per_call = 1.0
    assert target.map(abs, [-1, -2, -3]) == [1, 2, 3]
    assert [task.done() for task in tasks] == [True]
    target.close()


STUCK = """
import stanvi
WORK = "import os, signal; print(os.getpid(), flush=True); signal.pause()"
stanvi.fit_many(stanvi.Model.from_function(lambda x: exec(WORK), 1), seeds=[1])
"""


@on_linux
def test_workers_end_when_their_parent_is_terminated():
    command = [sys.executable, "-c", STUCK]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        worker = int(parent.stdout.readline())
        parent.terminate()
        # The pipe closes once every process that inherited it has ended.
        has_ended = select.select([parent.stdout], [], [], 30)[0] and not parent.stdout.read()
        if not has_ended:
            os.kill(worker, signal.SIGKILL)
    assert has_ended


@on_linux
def test_too_many_draws_under_ulimit_are_refused_by_name():
    script = """
import resource, stanvi
model = stanvi.Model(code="parameters { vector[30] x; } model { x ~ std_normal(); }")
fit = stanvi.fit(model, seed=1)
limit = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 2**26
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for call in (lambda n: stanvi.fit(model, draws=n), fit.redraw, lambda n: fit.resample(32 * n)):
    for draws in (limit // 250, limit // 260):  # past the limit, and past what is left of it
        try:
            call(draws)
        except stanvi.StanVIError as error:
            print(error)
"""
    messages = python("-c", script).stdout.splitlines()
    assert ["ulimit -v" in text and "fewer draws" in text for text in messages] == [True] * 6


def test_a_containers_memory_limit_counts(monkeypatch, tmp_path):
    (tmp_path / "v1").write_text("1000000000\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "absent", tmp_path / "v1"])
    with pytest.raises(stanvi.StanVIError, match=r"this machine has 1\.0 GB"):
        memory.check_memory(2 * 10**9, "that", "")
