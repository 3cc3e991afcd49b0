"""The progress bar."""

import math
import statistics
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec

_FORMAT = "{desc}: {n_fmt} steps [{elapsed}{postfix}]"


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
    notebook = _in_notebook()
    bar_type = import_module(
        "tqdm.notebook" if notebook and find_spec("ipywidgets") else "tqdm"
    ).tqdm
    recent: deque[float] = deque(maxlen=10)
    stream = sys.stdout if notebook else sys.stderr  # notebooks paint stderr red
    with bar_type(desc=label, bar_format=_FORMAT, file=stream) as bar:

        def report(steps: int, elbo: float) -> None:
            if math.isfinite(elbo):
                recent.append(elbo)
                bar.set_postfix_str(f"ELBO {statistics.median(recent):.2f}", refresh=False)
            bar.update(steps - bar.n)

        yield report


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None
