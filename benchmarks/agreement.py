"""Whether the embedded engine agrees with compiled Stan, function by function.

Each call is tried in each block, at a point where Stan accepts it, for its value and gradient; and
then with one argument of another size. It needs CmdStan.
"""

import contextlib
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

import stanvi
from benchmarks import coverage, harness
from benchmarks.differential import compiled
from stanvi.stan.backend import Backend
from stanvi.stan.language.program import Program
from stanvi.stan.model import opened

Data, Figures = dict[str, np.ndarray], dict[str, float]

_CALLS_IN_A_BUILD, _MOST_ARGUMENTS, _FEW_SIGNATURES, _ATTEMPTS = 250, 8, 6, 400
_ALL = range(_MOST_ARGUMENTS)
_OPERATORS = {
    "add": "+", "subtract": "-", "multiply": "*", "divide": "/", "elt_multiply": ".*",
    "elt_divide": "./", "mdivide_left": "\\", "mdivide_right": "/",
}  # fmt: skip
# Each kind of argument: its letter, and its type at position k.
_KINDS = {
    "int": ("i", "int"),
    "array[] int": ("j", "array[n{k}] int"),
    "real": ("r", "real"),
    "array[] real": ("a", "array[n{k}] real"),
    "vector": ("v", "vector[n{k}]"),
    "row_vector": ("w", "row_vector[n{k}]"),
    "matrix": ("M", "matrix[n{k}, m{k}]"),
    "array[] vector": ("V", "array[n{k}] vector[m{k}]"),
}
# One number that depends on every element of a result, on their order, and on their count.
_WEIGH = "real weigh(vector v) { return sum(cumulative_sum(v)); }"
# Where a call may stand: which of its arguments are parameters, and the blocks around it.
_PLACES = {
    "model": (_ALL, "model {{ target += {}; }}"),
    "model, of data": (_ALL[1:], "model {{ target += {}; }}"),
    "transformed data": (
        range(0),
        "transformed data {{ real out = {}; }} model {{ target += out; }}",
    ),
    "generated quantities": (_ALL, "generated quantities {{ real out = {}; }}"),
}


class Call(NamedTuple):
    name: str
    kinds: tuple[str, ...]
    result: str

    def names(self, free: range) -> list[str]:
        """Of its arguments: parameters at the `free` positions, and otherwise data."""
        return [
            f"{'p' if k in free and 'int' not in kind else 'd'}{_KINDS[kind][0]}{k}"
            for k, kind in enumerate(self.kinds)
        ]

    def expression(self, free: range) -> str:
        names = self.names(free)
        if self.name in _OPERATORS.values():
            call = f"({names[0]} {self.name} {names[1]})"
        else:
            call = coverage.written_call(self.name, names)
        call += "[1]" * bool(re.match(r"array\[\] (vector|row|matrix)", self.result))
        return call if self.result in ("real", "int") else f"weigh(to_vector({call}))"


class Built:
    """Compiled Stan, with as much of a `Backend` as `evaluated` needs."""

    def __init__(self, entry: compiled.Entry, source: Program, data: Data) -> None:
        self._entry, self._data, self.coordinates = entry, data, []
        for name, own in source.declared_in("parameters").items():
            shape = [int(data[size]) for size in own.sizes]
            places = sorted(np.ndindex(*shape), key=lambda i: i if own.array_rank else i[::-1])
            self.coordinates += [".".join([name, *(str(k + 1) for k in i)]) for i in places]

    def log_density_gradient(self, points: np.ndarray) -> tuple[list[float], list[list[float]]]:
        row = None
        with contextlib.suppress(ChildProcessError):
            row = compiled.answers(self._entry, self._data, 0, lambda _: points)[0].gradient
        value, *slopes = row or [np.nan] * (1 + len(self.coordinates))
        return [value], [slopes]


def calls() -> Iterator[Call]:
    for name, own in sorted(coverage.signatures().items()):
        own = [s for s in own if set(s[0]) <= set(_KINDS) and 0 < len(s[0]) <= _MOST_ARGUMENTS]
        if name.endswith("_rng"):
            continue
        if len(own) > _FEW_SIGNATURES and name not in _OPERATORS:
            widest = max(own, key=lambda s: [s[0].count(kind) for kind in ("matrix", "vector")])
            mixed = [s for s in own if s[0][0].startswith("array") and set(s[0][1:]) == {"real"}]
            own = [*coverage.representatives(own), *[widest] * (len(widest[0]) > 1), *mixed[:1]]
        name = _OPERATORS.get(name, name)
        yield from dict.fromkeys(
            Call(name, tuple(kinds), result)
            for kinds, result in own
            if name.isidentifier() or (len(kinds) == 2 and "int" not in "".join(kinds))
        )


def is_valid(call: Call) -> bool:
    """Some take only data, or belong in another block."""
    with contextlib.suppress(stanvi.StanVIError):
        code = program(_PLACES["model"][1].format(call.expression(_ALL)))
        Program("call", code).check()
        return True
    return False


def program(rest: str) -> str:
    """It declares the data and the parameters that the `rest` uses."""
    blocks = {"d": ["int which;", *(f"int n{k}, m{k};" for k in _ALL)], "p": ["real unused;"]}
    for name in sorted(set(re.findall(r"\b[dp][ijravwMV]\d\b", rest))):
        kind = next(kind for letter, kind in _KINDS.values() if letter == name[1])
        blocks[name[0]].append(f"{kind.format(k=name[2])} {name};")
    data, parameters = (" ".join(blocks[block]) for block in "dp")
    rest = re.sub("(?=model|generated)", f"parameters {{ {parameters} }} ", rest, count=1)
    return f"functions {{ {_WEIGH} }} data {{ {data} }} {rest}"


def values(shapes: np.ndarray, rng: np.random.Generator) -> Data:
    """Of every kind at every position, from among those that Stan's functions ask for."""
    found = {}
    for k, (n, m) in enumerate(shapes):
        shares, root = np.sort(rng.dirichlet(np.full(n, 9))), rng.uniform(0.2, 1, (n, m))
        lower = np.tril(root) / np.linalg.norm(np.tril(root), axis=1, keepdims=True)
        matrices = [root, root / root.sum(axis=1, keepdims=True), lower]
        matrices += [lower @ lower.T] * bool(n == m)
        vector, count = shares * rng.choice([1, 1, 7, -0.5]), rng.integers(1, 4)
        own = {"i": rng.choice([0, 1, 2, 3]), "j": rng.integers(count > 1, count + 1, n)}
        own |= {"r": rng.uniform(0.1, 0.9) * rng.choice([1, 1, 7, -0.4]), "a": vector, "v": vector}
        own |= {"w": vector, "M": matrices[rng.integers(len(matrices))], "V": np.sort(root)}
        found |= {f"d{letter}{k}": np.asarray(value) for letter, value in own.items()}
        found |= {f"n{k}": np.asarray(n), f"m{k}": np.asarray(m)}
    return found


def evaluated(backend: Backend | Built, data: Data, is_generated: bool = False) -> Figures | None:
    """The value and each slope, with parameters set to the data. None if it is refused."""
    point = [
        data[f"d{name[1:]}"][tuple(int(i) - 1 for i in index)] if name != "unused" else 0
        for name, *index in (each.split(".") for each in backend.coordinates)
    ]
    points = np.array([point], dtype=float)
    if is_generated:
        found = {"value": backend.constrain(points, 0)[0][0, -1]}
    else:
        (value,), (slopes,) = backend.log_density_gradient(points)
        found = defaultdict(float, value=value)
        for coordinate, slope in zip(backend.coordinates, slopes, strict=True):
            name, *index = coordinate.split(".")
            # Two ways of reading a symmetric matrix may share a slope differently across it.
            own = data.get(f"d{name[1:]}", np.zeros(1))
            found[str([name, *(sorted(index) if np.array_equal(own, own.T) else index)])] += slope
    return found if np.isfinite(found["value"]) else None


def resized(call: Call, shapes: np.ndarray) -> Iterator[np.ndarray]:
    containers = [k for k, kind in enumerate(call.kinds) if kind not in ("int", "real")]
    for k in containers if len(containers) > 1 or "matrix" in call.kinds else ():
        for axis in range(2 if call.kinds[k] in ("matrix", "array[] vector") else 1):
            for size in (1, shapes[k, axis] + 1):
                other = shapes.copy()
                other[k, axis] = size
                yield other


def trials(call: Call, truth_at) -> list[tuple[Data, Figures | None]]:
    """Data, with what Stan makes of them. The first are accepted."""
    rng = np.random.default_rng(0)
    for attempt in range(_ATTEMPTS):
        shapes = np.full((_MOST_ARGUMENTS, 2), 3)
        if attempt > _ATTEMPTS / 2:
            shapes -= rng.random(shapes.shape) < 0.25
        data = values(shapes, np.random.default_rng(attempt))
        if (truth := truth_at(data)) and np.isfinite(list(truth.values())).all():
            others = [values(s, np.random.default_rng(attempt)) for s in resized(call, shapes)]
            return [(data, truth), *((other, truth_at(other)) for other in others)]
    return []


def embedded(code: str, data: Data) -> Figures | None:
    with contextlib.suppress(stanvi.StanVIError), contextlib.redirect_stdout(io.StringIO()):
        model = stanvi.Model(code=code, data=data | {"which": 0}, engine="embedded")
        return evaluated(opened(model).backend, data, "generated" in code)
    return None


def disagreement(ours: Figures | None, truth: Figures | None) -> str | None:
    if not (ours and truth):
        return "accepts" if ours else "refuses" if truth else None
    pairs = np.array([(ours[name], truth[name]) for name in ours if np.isfinite(truth[name])])
    return None if np.allclose(*pairs.T, rtol=1e-4, atol=1e-7) else "differs"


def compared(call: Call, source: Program, entry: compiled.Entry, which: int) -> harness.Record:
    def truth_at(data: Data) -> Figures | None:
        return evaluated(Built(entry, source, data | {"which": which}), data)

    cases, found = trials(call, truth_at), []
    for place, (free, blocks) in _PLACES.items():
        code = program(blocks.format(call.expression(free)))
        for k, (data, truth) in enumerate(cases):
            kind = disagreement(embedded(code, data), truth)
            if kind == "refuses" and k == 0:
                found.append(["lacks", place, []])
                break
            if kind:
                found.append([kind, place, [data[name].shape for name in call.names(range(0))]])
    return {"cases": len(cases), "found": found}


def summary(records: dict[str, harness.Record]) -> str:
    rows = []
    for call, record in records.items():
        if not record.get("cases"):
            rows.append([call, record.get("failure", "no point that Stan accepts"), "", ""])
        for kind in sorted({kind for kind, _, _ in record.get("found", ())}):
            own = [each for each in record["found"] if each[0] == kind]
            places = "; ".join(dict.fromkeys(place for _, place, _ in own))
            rows.append([call, kind, places, str(own[0][2] or "")])
    agreeing = len(records) - len({row[0] for row in rows})
    table = harness.markdown(["call", "the embedded engine", "in", "sizes"], rows)
    return f"{table}\n\n{agreeing} of {len(records)} calls agree throughout."


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    journal, records = harness.Journal(options.results / "agreement.jsonl"), {}
    every = list(filter(is_valid, calls()))
    for first in range(0, len(every), _CALLS_IN_A_BUILD):
        batch = list(enumerate(every[first : first + _CALLS_IN_A_BUILD]))
        lines = (f"if (which == {k}) target += {call.expression(_ALL)};\n" for k, call in batch)
        source = Program("calls", program(f"model {{\n{''.join(lines)}}}"))
        (entry,) = compiled.build([source.code], options.results / "builds")
        for k, call in batch:
            key = f"{call.name}({', '.join(call.kinds)})"
            records[key] = journal.get(key, partial(compared, call, source, entry, k), 60)
    print(summary(records))


if __name__ == "__main__":
    main()
