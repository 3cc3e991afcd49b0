"""Which of Stan's functions the embedded engine lacks, found by loading a program for each.

The signatures come from CmdStan's compiler. Those with complex numbers or tuples
are left out, since the engine has neither.
"""

import contextlib
import io
import re
import subprocess
import textwrap
from collections import defaultdict
from functools import partial
from pathlib import Path

import cmdstanpy
import numpy as np

import stanvi
from benchmarks.harness import isolated
from stanvi.stan.model import opened

_BLOCKS = {
    "transformed data": "transformed data {{ real x = 0.5; {} }} parameters {{ real p; }}",
    "model": "parameters {{ real x; }} model {{ {} }}",
    "generated quantities": "parameters {{ real x; }} generated quantities {{ real out; {} }}",
}
_VALUES = {
    "int": "2",
    "real": "x",
    "vector": "[x, 1 - x]'",
    "row_vector": "[x, 1 - x]",
    "matrix": "[[x, 1 - x], [1 - x, x]]",
}
_LACKING = re.compile(r"it calls|unsupported|not supported")


def signatures() -> dict[str, list[tuple[list[str], str]]]:
    command = [Path(cmdstanpy.cmdstan_path()) / "bin" / "stanc", "--dump-stan-math-signatures"]
    found = defaultdict(list)
    for line in subprocess.run(command, capture_output=True, text=True).stdout.splitlines():
        name, arguments, result = re.fullmatch(r"(\w+)\((.*)\) => (.*)", line).groups()
        if not re.search(r"complex|tuple|\[,|=>|__$", f"{arguments} {result} {name}"):
            found[name].append(
                (arguments.replace("data ", "").split(", ")[: len(arguments)], result)
            )
    return found


def representatives(own: list[tuple[list[str], str]]) -> list[tuple[list[str], str]]:
    """For each number of arguments: the one with most reals, and the one with most vectors."""
    chosen = []
    for count in sorted({len(arguments) for arguments, _ in own}):
        alike = [signature for signature in own if len(signature[0]) == count]
        for kinds in (("real", "int"), ("vector", "array[] int")):
            best = max(alike, key=lambda s: [s[0].count(kind) for kind in kinds])
            chosen += [] if best in chosen else [best]
    return chosen


def written_call(name: str, values: list[str]) -> str:
    """A distribution's function takes a bar after its first argument."""
    if re.search(r"_(lpdf|lpmf|cdf|lcdf|lccdf)$", name) and len(values) > 1:
        return f"{name}({values[0]} | {', '.join(values[1:])})"
    return f"{name}({', '.join(values)})"


def statement(name: str, arguments: list[str], result: str, block: str) -> str:
    values = [_VALUES[kind.removeprefix("array[] ")] for kind in arguments]
    values = [f"{{{v}, {v}}}" if "[]" in k else v for v, k in zip(values, arguments, strict=True)]
    call = written_call(name, values) + "[1]" * ("[]" in result)
    number = f"sum({call})" if re.search("vector|matrix", result) else call
    return {"model": "target +=", "transformed data": "real out ="}.get(
        block, "out ="
    ) + f" {number};"


def is_lacking(code: str) -> bool:
    """Values outside a function's domain raise other errors, which show that it is there."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            said = opened(stanvi.Model(code=code)).backend.rejection(np.array([0.6])) or ""
    except stanvi.StanVIError as error:
        said = str(error)
    return bool(_LACKING.search(said))


def lacking_in(name: str, own: list[tuple[list[str], str]]) -> dict[str, list[bool]]:
    return {
        block: [
            is_lacking(template.format(statement(name, *signature, block)))
            for signature in representatives(own)
        ]
        for block, template in _BLOCKS.items()
        if not (block == "model" and name.endswith("_rng"))
    }


def main() -> None:
    stanvi.Model(code="model {}")  # so that each fork has the compiler loaded
    groups, every = defaultdict(list), signatures()
    for name, own in sorted(every.items()):
        found = isolated(partial(lacking_in, name, own), 60)
        blocks = [block for block, lacks in found.items() if block == "failure" or any(lacks)]
        where = "anywhere" if len(blocks) == len(found) else f"in {' or '.join(blocks)}"
        if blocks:
            is_partial = "failure" not in found and not all(all(found[b]) for b in blocks)
            groups[where].append(f"`{name}`{'†' * is_partial}")
    print(f"{len(every) - sum(map(len, groups.values()))} of {len(every)} load in every block.\n")
    for where, names in sorted(groups.items()):
        print(textwrap.fill(f"- Not {where}: {', '.join(names)}", 100, subsequent_indent="  "))


if __name__ == "__main__":
    main()
