"""The progress bars."""

import math
import statistics
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple


class Forecast(NamedTuple):
    effective_size: float  # so far
    gradients: float  # in all, by the end


def is_wanted(progress: bool | None) -> bool:
    """None means: if someone is watching."""
    if progress is None:
        return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())
    return bool(progress)


@contextmanager
def progress_bar(progress: bool | None, label: str) -> Iterator[Callable[[int, float], None]]:
    """Yields a function of the step count and its ELBO."""
    if not is_wanted(progress):
        yield lambda steps, elbo: None
        return
    recent: deque[float] = deque(maxlen=10)
    with _bar(label, "{desc}: {n_fmt} steps [{elapsed}{postfix}]") as bar:

        def report(steps: int, elbo: float) -> None:
            if math.isfinite(elbo):
                recent.append(elbo)
                bar.set_postfix_str(f"ELBO {statistics.median(recent):.2f}", refresh=False)
            bar.update(steps - bar.n)

        yield report


@contextmanager
def chains_bar(
    progress: bool | None, label: str, wanted: int
) -> Iterator[Callable[[int, Forecast | None], None]]:
    """Yields a function of the gradients so far, and of a new forecast if there is one."""
    if not is_wanted(progress):
        yield lambda gradients, forecast: None
        return
    began, latest = time.monotonic(), None
    with _bar(label, "{desc}: {n:,} gradients [{elapsed}{postfix}]") as bar:

        def report(gradients: int, forecast: Forecast | None) -> None:
            nonlocal latest
            text = "warming up"
            if latest := forecast or latest:
                left = (time.monotonic() - began) * max(latest.gradients / gradients - 1, 0)
                text = f"effective size {latest.effective_size:,.0f} of {wanted:,}"
                text += f", about {bar.format_interval(left)} left"
            bar.set_postfix_str(text, refresh=False)
            bar.update(gradients - bar.n)

        yield report


@contextmanager
def counting_bar(progress: bool | None, label: str, total: int) -> Iterator[Callable[[], object]]:
    """Yields a function to call as each of so many jobs ends."""
    if not is_wanted(progress):
        yield lambda: None
        return
    with _bar(label, "{desc}: {n} of {total} [{elapsed}, about {remaining} left]", total) as bar:
        yield bar.update


def _bar(label: str, layout: str, total: int | None = None) -> Any:
    notebook = _in_notebook()
    module = import_module("tqdm.notebook" if notebook and find_spec("ipywidgets") else "tqdm")
    stream = sys.stdout if notebook else sys.stderr  # notebooks paint stderr red
    return module.tqdm(desc=label, bar_format=layout, total=total, file=stream)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None
