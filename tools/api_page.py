"""Writes docs/api.md from the docstrings: python tools/api_page.py"""

import inspect
import re
import textwrap
from pathlib import Path

import stanvi
from stanvi.checked import Result
from stanvi.compat import CmdStanModel
from stanvi.results.draws import Draws

PAGE = Path(__file__).resolve().parent.parent / "docs" / "api.md"
SECTIONS = {
    "Models": ["Model"],
    "Fitting and sampling": ["fit", "sample", "nuts", "fit_many", "load"],
    "Results": ["Fit", "Posterior", "NutsFit", "Diagnostics", "Approximation"],
    "Checking": ["Score", "Evidence"],
    "Comparing": ["compare", "Comparison"],
    "Correlations": ["fit_correlation", "CorrelationFit"],
    "Errors": ["StanVIError", "StanVIWarning"],
}
_FIELDS = re.compile(r"(?m)^(Parameters|Attributes)\n-+\n")


def prose(thing: object) -> str:
    """A NumPy-style docstring, with its fields as a list."""
    text, *rest = _FIELDS.split((inspect.getdoc(thing) or "").replace("``", "`"))
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        fields, _, after = body.partition("\n\n")
        items = [
            f"- `{'`, `'.join(names.split(', '))}`: {' '.join(meaning.split())}"
            for names, meaning in re.findall(r"(?m)^(\S.*)\n((?: .*\n?)+)", fields)
        ]
        listed = "\n".join(textwrap.fill(item, 100, subsequent_indent="    ") for item in items)
        text += f"{title}:\n\n{listed}\n\n{after}"
    return text.strip()


def call(name: str, function: object) -> str:
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    plain = inspect.Signature([p.replace(annotation=p.empty) for p in given])
    return f"`{name}{plain}`"


def entry(name: str, thing: object) -> list[str]:
    is_called = not inspect.isclass(thing) or thing in (stanvi.Model, CmdStanModel)
    parts = [f"### stanvi.{name}", *([call(name, thing)] if is_called else []), prose(thing)]
    return parts + members(thing) if inspect.isclass(thing) else parts


def members(kind: type) -> list[str]:
    parts = []
    for name, member in vars(kind).items():
        if name[0] == "_":
            continue
        if isinstance(member, property):
            parts += [f"#### {name}", prose(member)]
        elif inspect.isroutine(method := getattr(kind, name)) and method.__name__[0] != "_":
            parts += [f"#### {name}", call(name, method), prose(method)]
    return parts


def page() -> str:
    parts = ["# API reference", "<!-- Written by tools/api_page.py from the docstrings. -->"]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        parts += ["### Every result", prose(Draws), *members(Draws)] if title == "Results" else []
        parts += ["### Every check", prose(Result), *members(Result)] if title == "Checking" else []
        parts += [part for name in names for part in entry(name, getattr(stanvi, name))]
    parts += ["## For CmdStanPy's users", *entry("compat.CmdStanModel", CmdStanModel)]
    parts += ["## Examples", prose(stanvi.examples)]
    for name in stanvi.examples.__all__:
        parts += [f"### stanvi.examples.{name}", *entry(name, getattr(stanvi.examples, name))[1:]]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
