"""Pieces of HTML for notebooks and reports. Styles are inline, and suit dark themes too."""

import dataclasses
from collections.abc import Iterable
from html import escape
from typing import Any

_COLOURS = {"good": "0,158,115", "approximate": "230,159,0", "unreliable": "213,60,0"}


def banner(verdict: str, message: str, title: str = "Verdict") -> str:
    """Any word that is no verdict is shown as a warning."""
    colour = _COLOURS.get(verdict, _COLOURS["approximate"])
    style = f"border-left:6px solid rgb({colour});background:rgba({colour},.13);padding:.6em .9em"
    heading = f"{title}: {verdict}." if verdict else f"{title}."
    return (
        f'<div class="verdict" style="{style};margin:.5em 0;max-width:60em">'
        f'<strong style="font-size:1.15em">{escape(heading)}</strong> {escape(message)}</div>'
    )


def paragraph(lines: Iterable[str]) -> str:
    return f"<p>{'<br>'.join(map(escape, lines))}</p>"


class Judged:
    """A dataclass with a verdict and a message, which a notebook shows above its other fields."""

    def _repr_html_(self: Any) -> str:
        names = [f.name for f in dataclasses.fields(self) if f.repr]
        values = {name: getattr(self, name) for name in names if name not in ("verdict", "message")}
        rows = "".join(
            f"<tr><th>{name}</th><td>{_shown(value)}</td></tr>"
            for name, value in values.items()
            if value is not None
        )
        return f"{banner(self.verdict, self.message)}<table>{rows}</table>"


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.2f}"
    return f"{value:,}" if type(value) is int else escape(str(value))
