"""A whole program: a seed's share of the constructs, and a tangle that has more of them inside."""

import re
from dataclasses import replace
from random import Random
from typing import Any, NamedTuple

from benchmarks.differential.generator import plan
from benchmarks.differential.generator.shapes import (
    DATA,
    PARAMETERS,
    REAL,
    Scope,
    Signature,
    Variable,
)
from benchmarks.differential.generator.sites import CHECKING, DECLARING, Additions, Site
from benchmarks.differential.generator.statements import Statements, braced, weighed
from stanvi.stan.language.tree import TITLES

_BLOCKS = "transformed data", "transformed parameters", "model", "generated quantities"
_CALLERS = {"functions": _BLOCKS, "_lp": _BLOCKS[1:3], "_jacobian": _BLOCKS[1:2]}
_MARKED_ARRAY = re.compile(r"array(\[[\w, ]+\]) ((?:(?!array\[)[^;])*?) (old\d+)(?=;| =)")
_MARKED_ARGUMENT = re.compile(r"array(\[,*\]) (\w+) (old\d+)")


class Case(NamedTuple):
    code: str
    data: dict[str, Any]
    outdated: str | None = None  # the same with arrays as before Stan 2.33, for the engine to read


def generated(seed: int) -> Case:
    share = plan.share_of(seed)
    return _Programs(Random(seed)).program(share) if share.tasks else Case("", {})


class _Programs(Statements):
    def __init__(self, rng: Random) -> None:
        super().__init__(rng)
        self._additions = Additions()

    def program(self, share: plan.Share) -> Case:
        title = self._title(share)
        effects = "_lp" if title in _BLOCKS[1:3] else "_rng"
        variables = [*DATA, *PARAMETERS * (title != "transformed data")]
        scope = Scope(variables, effects=effects, has_target=title == "model", has_total=True)
        definitions, blocks = [], dict[str, list[str]]()
        for number in range(self.rng.choice([0, 1, 1, 2, 2])):
            signature, text = self.function(scope, number)
            scope = replace(scope, functions=(*scope.functions, signature))
            definitions.append(text)
        lines = ["real total = 0;"]
        if share.place in DECLARING:
            blocks[share.place] = self._written(share, Scope())
        elif share.place == title:
            lines += self._written(share, scope)
        else:
            call, text = self._host(share, scope)
            definitions.append(text)
            lines.append(f"total += {call};")
        known = len(scope.variables)
        lines += [self.declaration(scope, title, f.result) for f in scope.functions if f.result]
        lines += [self.declaration(scope, title) for _ in range(known + 2 - len(scope.variables))]
        lines += [self.void_call(scope, f) for f in scope.functions if not f.result]
        lines += [self.statement(scope) for _ in range(self.rng.randint(1, 3))]
        results = [v for v in scope.variables[known:] if v.is_mutable]
        blocks |= {title: lines, "functions": [*self._additions.functions, *definitions]}
        self._observe(blocks, title, [Variable("total", REAL), *results])
        return self._assembled(blocks)

    def construct(self, scope: Scope) -> str | None:
        places = {"functions", "_lp"} if scope.has_target else {"functions"}
        fitting = [c for c in plan.constructs() if places & set(c.places) and not c.is_refused]
        adding = [c for c in fitting if "functions" not in c.places]
        construct = self.rng.choice(adding if adding and self.chance(0.4) else fitting)
        site = Site(self, self._additions, scope, "functions", "", self.rng.choice(construct.forms))
        return construct.write(site)

    def _title(self, share: plan.Share) -> str:
        """The method returns the block that has the tangle, and the constructs or their call."""
        if share.place in _BLOCKS:
            return share.place
        titles = _CALLERS.get(share.place, _BLOCKS)
        has_parameters = share.source == "parameters" or share.place == "parameters"
        return self.rng.choice([t for t in titles if t != _BLOCKS[0] or not has_parameters])

    def _written(self, share: plan.Share, scope: Scope) -> list[str]:
        site = Site(self, self._additions, scope, share.place, share.source, False)
        texts = (c.write(replace(site, is_container=form)) for c, form in share.tasks)
        return [text for text in texts if text]

    def _host(self, share: plan.Share, outer: Scope) -> tuple[str, str]:
        """The method returns the call and the text of a function that holds the constructs."""
        suffix = self.rng.choice(["", outer.effects]) if share.place == "functions" else share.place
        scope = replace(
            outer,
            variables=list(outer.variables),
            effects=suffix * (suffix == outer.effects),
            has_target=suffix == "_lp",
            function=Signature(f"host{suffix}", REAL, ()),
            depth=1,
        )
        lines = ["real total = 0;", *self._written(share, scope), self.statement(scope)]
        body = braced([*lines, "return total;"])
        taken = [v for v in outer.variables if v.name in re.findall(r"\w+", body)]
        arguments = ", ".join(
            f"{'data ' * (v in DATA and self.chance(0.3))}{v.shape.unsized} {v.name}" for v in taken
        )
        call = f"host{suffix}({', '.join(v.name for v in taken)})"
        return call, f"real host{suffix}({arguments}) {body}"

    def _observe(self, blocks: dict[str, list[str]], title: str, results: list[Variable]) -> None:
        """The method makes every element of these variables show in the density or the outputs."""
        model = blocks.setdefault("model", [])
        if title == "transformed data":
            blocks[_BLOCKS[3]] = [_plain(v, "out_", f" = {v.name}") for v in results]
        if title != "generated quantities":
            model += [weighed(v.name, v.shape, "target += (2 + mu) * ") for v in results]
        if observations := " ".join(self._additions.observations):
            observations = re.sub(r"\btotal\b", "declared", observations)
            model += ["real declared = 0;", observations, "target += (2 + mu) * declared;"]

    def _assembled(self, blocks: dict[str, list[str]]) -> Case:
        used = {"N", "M", "Z", "mu", *re.findall(r"\w+", str(blocks).replace("\\n", " "))}
        data = {v: value for v, value in DATA.items() if v.name in used}
        blocks["data"] = [*self._additions.declarations, *blocks.get("data", ())]
        for title, declared in (("data", data), ("parameters", PARAMETERS)):
            blocks[title] = [_plain(v) for v in declared if v.name in used] + blocks.get(title, [])
        titles = [t for t in TITLES if blocks.get(t) or (t not in CHECKING and self.chance(0.3))]
        code = "\n".join(f"{title} {braced(blocks[title])}" for title in titles)
        outdated = _MARKED_ARGUMENT.sub(r"\2\1 \3", _MARKED_ARRAY.sub(r"\2 \3\1", code))
        values = {v.name: value for v, value in data.items()} | self._additions.data
        return Case(code, values, None if outdated == code else outdated)


def _plain(variable: Variable, prefix: str = "", rest: str = "") -> str:
    kind = variable.shape.sized(constraints="<lower=0>" * variable.is_positive)
    return f"{kind} {prefix}{variable.name}{rest};"
