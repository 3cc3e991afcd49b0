"""CmdStanPy's ways with arguments and errors."""

import inspect
import secrets
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
from cmdstanpy.model import CmdStanModel

from stanvi.errors import StanVIError, whole_number
from stanvi.results.inits import Several, read_inits
from stanvi.stan.inputs.values import Values
from stanvi.stan.loaded import Loaded
from stanvi.support.text import PathLike

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class CmdStanError(StanVIError, RuntimeError, ValueError):
    """Code that is written for CmdStanPy catches one of the last two."""


def as_in_cmdstanpy(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Beyond its own, the method takes only the arguments that the installed CmdStanPy's does."""
    theirs = getattr(CmdStanModel, method.__name__)
    known = {*inspect.signature(method).parameters, *inspect.signature(theirs).parameters}

    @wraps(method)
    def call(*positional: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        if unknown := sorted(named.keys() - known):
            raise TypeError(
                f"{method.__qualname__}() got an unexpected keyword argument {unknown[0]!r}"
            )
        try:
            return method(*positional, **named)
        except StanVIError as error:
            raise CmdStanError(str(error)) from None

    return call


def source_of(stan_file: PathLike | None, exe_file: PathLike | None) -> Path:
    """An executable stands for the program beside it. Stan adds `_model` to a program's name."""
    if stan_file is not None:
        return Path(stan_file).expanduser().resolve()
    if exe_file is None:
        raise StanVIError("give the program as stan_file=")
    path = Path(exe_file).expanduser().resolve()
    for name in (path.stem, path.stem.removesuffix("_model")):
        if (source := path.with_name(f"{name}.stan")).is_file():
            return source
    raise StanVIError(f"stanvi runs a program's text, and there is no {source}; give stan_file=")


def seed_from(seed: int | Sequence[int] | None) -> int:
    """Of a seed for each chain, the first."""
    given = seed[0] if isinstance(seed, Sequence) and seed else seed
    return secrets.randbits(31) if given is None else whole_number("seed", given, 0, 2**32 - 1)


def seed_for_chains(seed: int, ids: Sequence[int]) -> int:
    """The function returns a seed that differs with the chains' ids, as CmdStan's streams do.

    The transformed data keep `seed` itself, so that all chains have one posterior.
    """
    return int(np.random.SeedSequence([seed, *ids]).generate_state(1)[0])


def count(name: str, value: Any, usual: int) -> int:
    return usual if value is None else whole_number(name, value, 1)


def ids_from(chain_ids: int | Sequence[int] | None, chains: int) -> list[int]:
    if not isinstance(chain_ids, Sequence):
        first = count("chain_ids", chain_ids, 1)
        return list(range(first, first + chains))
    if len(set(chain_ids)) != chains or len(chain_ids) != chains:
        raise StanVIError(f"chain_ids must be {chains} different numbers, not {chain_ids!r}")
    return [whole_number("chain_ids", chain, 1) for chain in chain_ids]


def inits_from(given: Any, model: Loaded) -> Any:
    """CmdStan passes over the names that a program doesn't have."""
    inits = read_inits(given)
    if isinstance(inits, Several):
        return Several([inits_from(start, model) for start in inits.each])
    if isinstance(inits, Values):
        known = {name: inits.by_name[name] for name in inits.by_name if name in model.declarations}
        return Values(known, inits.source)
    return inits
