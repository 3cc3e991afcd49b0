"""Programs that never compute a held-out observation's term, and so are free of its wall.

A term that is subtracted still rejects the points at which its observation is impossible. Here the
likelihood is taken out of the model block, and the other observations' terms are added instead.
That makes a gradient several times as dear.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.stan.language import tree as t
from stanvi.stan.language.program import Program
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.passes import building as b
from stanvi.stan.recipe import Recipe
from stanvi.terms import holding_out as h
from stanvi.terms.pruning import TRANSFORMED, needed_for, unconstrained, without
from stanvi.terms.reading import Terms
from stanvi.terms.rejecting import refusals_of
from stanvi.terms.rewriting import program_of, recipe_for, statements, tree_of

_OUTSIDE = "stanvi_outside"  # −∞ for each row that the model block refuses, or else zero
_IS_READ = "stanvi_is_read"  # an output that is left as NaN if anything throws


class Likelihood(NamedTuple):
    """A program's pointwise log likelihood. It is small enough to send to a worker."""

    recipe: Recipe
    name: str
    places: Sequence[int] | None  # of the target's terms that make it up, if they hold no priors


class Omitting:
    def __init__(self, whole: Loaded, likelihood: Likelihood) -> None:
        self._whole, self._name = whole, likelihood.name
        program = program_of(whole, "cross-validation")
        rank = program.declarations[self._name].rank
        self._term = f"{h.term_at(self._name, rank)} + {_OUTSIDE}[{h.ROW}]"
        self._sizes = [f"stanvi_shape[{axis + 1}]" for axis in range(rank)]
        terms = Terms(whole) if likelihood.places else None
        dropped = [terms.terms[place].source for place in likelihood.places or ()] if terms else []
        outputs = tree_of(program).block(h.OUTPUTS)
        tree, by_row = (
            terms.tree if terms else tree_of(program),
            observations_of(program, self._name),
        )
        self._tree = t.rewritten(tree, _for_seen_rows(extremes_in(tree, by_row)))
        refusals = refusals_of(tree, by_row)
        marks = {refusal: _mark(row) for refusal, row in refusals.items()}
        marks |= {each: _marks_of(each, by_row) for each in dropped if isinstance(each, t.Tilde)}
        marked = t.rewritten(tree, lambda node: marks.get(node, node))
        every = (
            *statements(f"vector[stanvi_rows] {_OUTSIDE} = rep_vector(0, stanvi_rows);"),
            *marked.block(TRANSFORMED),
            *marked.block("model"),
            *outputs,
        )
        self._steps = tuple(map(unconstrained, needed_for([self._name, _OUTSIDE], every)))
        self._rest = without(self._tree, {*dropped, *refusals}) if dropped else None

    def prior(self, shape: tuple[int, ...]) -> Loaded | None:
        """The model without any of its likelihood; None if the two can't be told apart."""
        none = np.zeros(shape, dtype=bool)
        return self._loaded(self._rest, ~none, none) if self._rest else None

    def model(self, is_held: AnyArray, is_unseen: AnyArray) -> Loaded | None:
        """The model without the held observations; None if its priors can't be told from them.

        A bound such as `min(y)` passes over those that are unseen.
        """
        if self._rest is None:
            return None
        adding = f"{h.EACH} target += {self._term};"
        model = (
            *self._rest.block("model"),
            h.after(self._steps_where("stanvi_order[{0}]"), adding),
        )
        return self._loaded(self._rest.with_blocks({"model": model}), ~is_held, is_unseen)

    def reader(self, is_held: AnyArray, is_unseen: AnyArray) -> "Reader":
        """What computes the held observations' terms, at the points of such a model."""
        within = "stanvi_order[{0}] >= stanvi_first && stanvi_order[{0}] <= stanvi_last"
        storing = f"{h.EACH} {h.HELD}[stanvi_k] = {self._term};"
        blocks = {
            "parameters": (
                *self._tree.block("parameters"),
                *statements("real stanvi_first, stanvi_last;"),
            ),
            TRANSFORMED: (),
            "model": (),
            h.OUTPUTS: (
                *statements(f"vector[stanvi_count] {h.HELD}; real {_IS_READ} = 1;"),
                h.after(self._steps_where(within), storing),
            ),
        }
        model = self._loaded(self._tree.with_blocks(blocks), is_held, is_unseen)
        return Reader(model, int(is_held.sum()))

    def _steps_where(self, condition: str) -> tuple[t.Statement, ...]:
        """The steps for the chosen terms alone. `{0}` in the condition is a term's indices."""
        return h.only_where(
            h.only_held(self._steps, self._name), self._name, self._sizes, condition
        )

    def _loaded(self, tree: t.Tree, is_chosen: AnyArray, is_unseen: AnyArray) -> Loaded:
        """`stanvi_order` numbers the chosen terms, and is zero for the rest."""
        seen = np.flatnonzero(~is_unseen) + 1
        declared = statements(
            "int stanvi_size; array[stanvi_size] int stanvi_seen;"
            f"array[{is_chosen.ndim}] int stanvi_shape;"
            f"array[{', '.join(self._sizes)}] int stanvi_order;"
        )
        data = h.held_data(is_chosen) | {
            "stanvi_size": np.array(len(seen)),
            "stanvi_seen": seen,
            "stanvi_shape": np.array(is_chosen.shape),
            "stanvi_order": is_chosen.cumsum().reshape(is_chosen.shape) * is_chosen,
        }
        tree = h.taking_held_data(tree, is_chosen.ndim)
        tree = tree.with_blocks({"data": (*tree.block("data"), *declared)})
        return load(recipe_for(self._whole, tree, data))


class Reader:
    """Reads some observations' terms, even at points where others of them throw an error."""

    def __init__(self, model: Loaded, count: int) -> None:
        self._backend, self._count = model.backend, count

    def terms(self, points: Array) -> Array:
        """A row for each point, which is NaN for the observations that throw there."""
        return self._halving(points, 0, self._count)

    def throws_for_all(self, points: Array) -> AnyArray:
        """Whether each point throws in a step that isn't any one observation's."""
        return np.isnan(self._between(points, 0, 0)[:, -1])

    def _halving(self, points: Array, start: int, stop: int) -> Array:
        found = self._between(points, start, stop)
        terms, middle = found[:, start:stop], (start + stop) // 2
        if stop - start > 1 and (throws := np.isnan(found[:, -1])).any():
            halves = (start, middle), (middle, stop)
            terms[throws] = np.hstack([self._halving(points[throws], *half) for half in halves])
        return terms

    def _between(self, points: Array, start: int, stop: int) -> Array:
        """The outputs, of which only this slice of the terms is computed."""
        ends = np.tile([start + 0.5, stop + 0.5], (len(points), 1))
        outputs = self._backend.constrain(np.hstack([points, ends]), 0)[0]
        return outputs[:, self._backend.parameter_count :]


def observations_of(program: Program, name: str) -> set[str]:
    """The data that have one number for each term of a log likelihood that is a vector."""
    ranks = {each: declared.rank for each, declared in program.declarations.items()}
    return {each for each in h.data_by_row(program, name) if ranks[each] == ranks[name] == 1}


def extremes_in(tree: t.Tree, by_row: set[str]) -> list[t.Call]:
    """The calls, such as `min(y)`, that bound a parameter by the most extreme observation."""
    bounds = list(t.found_in(t.Constraint, *tree.block("parameters")))
    derived = needed_for(t.names_in(*bounds), tree.block("transformed data"))
    # Pruning copies the statements that hold others, but never an expression.
    return [
        call
        for call in t.found_in(t.Call, *bounds, *derived)
        if call.name in ("min", "max") and len(call.arguments) == 1
        if isinstance(call.arguments[0], t.Name) and call.arguments[0].name in by_row
    ]


def _for_seen_rows(extremes: Sequence[t.Call]) -> Callable[[t.Node], t.Node]:
    def rule(node: t.Node) -> t.Node:
        if isinstance(node, t.Call) and node in extremes:
            return b.call(node.name, t.Indexed(node.arguments[0], (t.Name("stanvi_seen"),)))
        return node

    return rule


def _mark(row: t.Expression) -> t.Statement:
    return t.Assign(t.Indexed(t.Name(_OUTSIDE), (row,)), "=", b.call("negative_infinity"))


def _marks_of(tilde: t.Tilde, by_row: set[str]) -> t.Statement:
    """What marks the rows that lie beyond its truncation, which a log likelihood seldom checks."""
    variate, ends = tilde.arguments[0], tilde.truncation
    if ends is None or t.variable_in(variate) not in by_row:
        return b.block()
    if isinstance(variate, t.Indexed):
        sides = [(sign, end) for sign, end in (("<", ends.first), (">", ends.last)) if end]
        mark = b.block(_mark(variate.indices[0]))
        return b.block(*(t.If(t.Binary(variate, sign, end), mark) for sign, end in sides))
    one = replace(tilde, arguments=(t.Indexed(variate, (t.Name("stanvi_row"),)),))
    rows = t.Range(b.ONE, t.Name("stanvi_rows"))
    return t.For("stanvi_row", rows, b.block(_marks_of(one, by_row)))
