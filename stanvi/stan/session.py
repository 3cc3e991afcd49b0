"""The settings under which a model is evaluated many times."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from stanvi.stan.backend import Backend
from stanvi.stan.engines.printing import limited_prints
from stanvi.stan.threads import ThreadedTarget
from stanvi.support.blas import one_blas_thread


@contextmanager
def session(backend: Backend, threads: int | None) -> Iterator[ThreadedTarget]:
    target = ThreadedTarget(backend, threads)
    with closing(target), limited_prints(), one_blas_thread(), np.errstate(all="ignore"):
        yield target
