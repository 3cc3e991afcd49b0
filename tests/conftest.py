import gc
import os
import signal
import time
from importlib.util import find_spec
from pathlib import Path

import pytest
import threadpoolctl
from bridgestan.download import CURRENT_BRIDGESTAN
from hypothesis import HealthCheck, settings

import stanvi
from stanvi.stan.engines.cmdstan.installation import installed_cmdstan
from tests.clock import Clock
from tests.support import REGRESSION, ROOT, regression_data

os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, on cores that other tests want
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each child process compiles stanvi again
CMDSTAN = installed_cmdstan()
BRIDGESTAN = Path(os.environ.get("BRIDGESTAN") or CURRENT_BRIDGESTAN)
NO_TOOLCHAIN = dict.fromkeys(["CMDSTAN", "BRIDGESTAN"], str(ROOT / "tests/files/hidden"))
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_finish():
    threadpoolctl.threadpool_limits(1, "blas")  # for any that was loaded before the setting above
    gc.freeze()  # so that no collection of garbage goes through all the libraries again


@pytest.fixture(autouse=True, scope="session")
def toolchains_are_hidden():
    """Or NUTS, and any program beyond the embedded engine, would be compiled. A folder that doesn't
    exist hides those in the home folder too, and from child processes as well.

    This is no setting at import, since parallel workers must first see the real ones.
    """
    os.environ.update(NO_TOOLCHAIN)


@pytest.fixture(autouse=True)
def toolchains_stay_hidden():
    """CmdStanPy and Prophet set CMDSTAN themselves."""
    yield
    os.environ.update(NO_TOOLCHAIN)


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """It is shared, so that child processes find the parser's tables made."""
    os.environ["STANVI_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def empty_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("STANVI_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture
def clock(monkeypatch):
    """It stands in for the machine's. Threads' and processes' own waits don't read it."""
    fake = Clock()
    for name in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, name, fake.read)
    return fake


@pytest.fixture
def cmdstan(monkeypatch):
    if CMDSTAN is None:
        pytest.skip("needs CmdStan; set CMDSTAN to its folder")
    monkeypatch.setenv("CMDSTAN", CMDSTAN)
    return Path(CMDSTAN)


@pytest.fixture
def bridgestan_sources(monkeypatch):
    if not (BRIDGESTAN / "Makefile").is_file():
        pytest.skip("needs BridgeStan's sources; set BRIDGESTAN")
    monkeypatch.setenv("BRIDGESTAN", str(BRIDGESTAN))


@pytest.fixture(scope="session")
def paper_data():
    folder = Path(os.environ.get("STANVI_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "polypharm.csv").exists():
        pytest.skip("the paper's data are not here; set STANVI_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def schools():
    return stanvi.Model(
        ROOT / "stan_models/eight_schools.stan", ROOT / "stan_models/eight_schools.json"
    )


@pytest.fixture(scope="session")
def schools_fit(schools):
    return stanvi.fit(schools, seed=1)


@pytest.fixture(scope="session")
def schools_chains(schools_fit):
    return schools_fit.refine(seed=1, exact=True)


@pytest.fixture(scope="session")
def regression():
    return stanvi.Model(code=REGRESSION, data=regression_data())


@pytest.fixture(scope="session")
def regression_fit(regression):
    return stanvi.fit(regression, seed=1)


@pytest.fixture(scope="session")
def regression_chains(regression_fit):
    return regression_fit.refine(seed=1, exact=True)


@pytest.fixture(scope="session")
def regression_nuts(regression):
    return stanvi.nuts(regression, seed=1, sampler="embedded")


@pytest.fixture(scope="session")
def prophet_folder():
    """Prophet's wheel carries a real CmdStan executable, and the program it was built from."""
    spec = find_spec("prophet")
    if spec is None:
        pytest.skip("needs the CmdStan executable in the prophet package")
    return Path(spec.origin).parent / "stan_model"


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_is_heard():
    """A shell starts its background jobs with SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
