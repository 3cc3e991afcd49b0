"""Turns a wrong size or index into an error with the user's line, names and sizes."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import bridgestan
import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.stan.checks.guards import CLOSING, OPENING, certain_mistake, guarded
from stanvi.stan.checks.joining import Built, cross_checked
from stanvi.stan.engines.embedded import build_embedded
from stanvi.stan.engines.messages import MISTAKE, UnsupportedProgramError, mistake
from stanvi.stan.engines.printing import captured_prints
from stanvi.stan.inputs.values import first_of
from stanvi.stan.language import tree as t
from stanvi.stan.language.program import Program
from stanvi.stan.passes.flags.pruning import pruned

# The engine has many ways to refuse a program for a size or an index.
_SUSPICIOUS = re.compile(r"(?i)size|ind(ex|ices)|range|bound|match|view|length|row|square|shape")
_OF_SIZES = re.compile(f"{MISTAKE.pattern}|out of (the declared range|bounds)|match|square")
_OF_BOUNDS = "constraint shapes do not match"  # which the engine says ahead of any guard
_EMPTY = re.compile("has size 0, but must have a non-zero size")
_GUARDS = re.compile(f"{OPENING}(.*?{re.escape(CLOSING)})")
_INDEX = re.compile(r"index (-?\d+) \((\w+)")
_PLACES = 0.1, 2.0, -2.0  # of every parameter: near the origin, and each side of most conditions
_REDRAWS = 200  # of the outputs, in search of a random index that was wrong


class Mistakes:
    """This class finds the mistakes in a program with its data, for the embedded engine."""

    def __init__(self, source: Program, data: Mapping[str, Any], seed: int) -> None:
        source = source.with_tree(pruned(source.tree, data))  # what never runs needs no guard
        self._source, self._data, self._seed = source, data, seed
        self.program = guarded(source, data)
        self.has_guards = self.program is not source

    def built(self) -> Built:
        """The method returns the guarded model, unless a mistake shows as it loads."""
        try:
            model, running = cross_checked(self.program, self._data, self._seed)
        except (RuntimeError, UnsupportedProgramError) as error:
            self.raise_if_guarded(str(error))
            if _SUSPICIOUS.search(str(error)):
                self._locate()
            if _OF_SIZES.search(str(error)):  # then it is in a branch that no point took
                self.raise_if_guarded(certain_mistake(self._source, self._data))
            raise
        for said in _objections(model) if self.has_guards else ():
            self.raise_if_guarded(said)
            if _OF_BOUNDS in said:
                self._locate()
        return model, running

    def raise_if_guarded(self, said: str) -> None:
        """The method raises a guard's message, if that is what the engine said."""
        if not (found := _GUARDS.search(said)):
            return
        message = re.sub(r"\b(1 (row|column))s\b", r"\1", found[1])
        index = _INDEX.search(message)
        held = np.asarray(self._data.get(index[2], 0) if index else 0)
        if index and held.ndim and np.any(is_it := held == int(index[1])):
            where = f", where {index[2]} has {first_of(held, is_it)}"
            message = message.removesuffix(CLOSING) + where + CLOSING
        raise StanVIError(message) from None

    def raise_if_any(self, said: str, points: Array) -> None:
        """The method raises an error if the engine said this of a mistake at one of the points."""
        self.raise_if_guarded(said)
        if _OF_BOUNDS in said or is_mistake(said, self._source):
            self._locate(list(points[np.isfinite(points).all(axis=1)]))
            raise mistake(said, self._source.name)

    def _locate(self, points: Sequence[Array] = ()) -> None:
        """The method raises the first mistake that a copy with every guard meets, if any."""
        copy = guarded(self._source, self._data, is_thorough=True)
        try:
            model = build_embedded(copy, self._data, self._seed, quiet=True)[0]
        except (RuntimeError, UnsupportedProgramError) as error:
            self.raise_if_guarded(str(error))
            return
        if points and copy.is_random_in("generated quantities"):
            points = [points[k % len(points)] for k in range(_REDRAWS)]
        for said in _objections(model, points):
            self.raise_if_guarded(said)


def is_mistake(said: str, program: Program | None) -> bool:
    """The function returns whether an engine's message is of a size or an index."""
    found = MISTAKE.search(said) or _EMPTY.search(said)
    return bool(found and not any(found[0] in text for text in messages_of(program, "reject")))


def messages_of(program: Program | None, statement: str) -> list[str]:
    """The function returns the strings in a program's `reject` or `fatal_error` statements."""
    calls = t.found_in(t.Call, program.tree) if program else ()
    literals = t.found_in(t.Literal, *(call for call in calls if call.name == statement))
    return [literal.text[1:-1] for literal in literals if literal.text.startswith('"')]


def _objections(model: bridgestan.StanModel, points: Sequence[Array] = ()) -> Iterator[str]:
    """The function yields the engine's errors at these points, or else at a few of its own."""
    outputs = partial(model.param_constrain, include_tp=True, include_gq=True, rng=model.new_rng(0))
    for point in points or [np.full(model.param_unc_num(), place) for place in _PLACES]:
        for work in (model.log_density, outputs):
            try:
                with captured_prints():
                    work(np.ascontiguousarray(point))
            except RuntimeError as error:
                yield str(error)
