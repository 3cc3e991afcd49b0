"""Keeps every BLAS in the process to one thread while a fit runs."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

from threadpoolctl import ThreadpoolController

_LATECOMER = "scipy.linalg"  # it brings a BLAS of its own, and may be imported during a fit
_lock = threading.Lock()
_limits = ExitStack()
_users = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A step's matrices are small: BLAS threads would spin, and make results vary by machine."""
    global _users
    with _lock:
        if _LATECOMER not in sys.modules and _FINDER not in sys.meta_path:
            sys.meta_path.insert(0, _FINDER)
        if not _users:
            _limit_those_loaded()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()


def _limit_those_loaded() -> None:
    _limits.enter_context(_controller(len(sys.modules)).limit(limits=1, user_api="blas"))


@lru_cache(maxsize=1)
def _controller(modules_imported: int) -> ThreadpoolController:
    """Looking for libraries takes milliseconds, and only an import brings new ones."""
    return ThreadpoolController()


class _LimitingLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        with _lock:
            if _users:
                _limit_those_loaded()


class _Finder:
    """Hears of SciPy's import. Loading it beforehand would slow the fits that don't need it."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == _LATECOMER else None
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _LimitingLoader(name, spec.loader.path)
        return spec


_FINDER = _Finder()
