"""Stan's R dump format, as `dump()` and `stan_rdump()` write it. Nothing in it is run."""

import re
from typing import Any, NoReturn

import numpy as np

from stanvi.errors import StanVIError

_MAX_ELEMENTS = 10**8
_MAX_DEPTH = 32
_TOKEN = re.compile(
    r"""#[^\n]*|<-|"[^"\n]*"|'[^'\n]*'|`[^`\n]*`"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?|[A-Za-z.][\w.]*|\S"
)
_CONSTANTS = {"inf": np.inf, "infinity": np.inf, "nan": np.nan, "true": 1.0, "false": 0.0}


class RScalar(float):
    """R has no scalars: a lone number may stand for an array of one."""


def parse_rdump(text: str, source: str) -> dict[str, Any]:
    return _Parser(text, source).assignments()


class _Parser:
    def __init__(self, text: str, source: str) -> None:
        self._text, self._source = text, source
        self._matches = (match for match in _TOKEN.finditer(text) if match[0][0] != "#")
        self._next = next(self._matches, None)
        self._position = self._generated = 0
        self._name = ""

    def assignments(self) -> dict[str, Any]:
        values: dict[str, Any] = {}
        while self._next:
            self._name = ""
            name = self._take().strip("\"'`")
            if not (self._accept("<-") or self._accept("=")):
                self._fail(f"expected <- after {name[:40]!r}; the file is neither JSON nor R dump")
            self._name = name
            if name in values:
                self._fail("it is given twice")
            value = self._value(0)
            values[name] = RScalar(value) if isinstance(value, float) else value
            self._accept(";")
        return values

    def _value(self, depth: int) -> Any:
        if depth > _MAX_DEPTH:
            self._fail(f"it is nested more than {_MAX_DEPTH} deep")
        token = self._take()
        if self._accept("("):
            return self._call(token, depth)
        first = self._scalar(token)
        if not self._accept(":"):
            return first
        last = self._scalar(self._take())
        if not (isinstance(first, float) and isinstance(last, float)):
            self._fail("a range needs two numbers")
        steps = np.arange(self._reserve(abs(last - first) + 1))
        return first + (steps if last >= first else -steps)

    def _call(self, function: str, depth: int) -> Any:
        plain, named = [], {}
        while not self._accept(")"):
            if self._next and self._text.startswith("=", self._after_spaces(self._next.end())):
                key = self._take().lstrip(".").lower()
                self._take()
                named[key] = self._value(depth + 1)
            else:
                plain.append(self._value(depth + 1))
            if not self._accept(",") and not (self._next and self._next[0] == ")"):
                self._fail("expected a comma or a closing bracket")
        if function == "c":
            parts = [*plain, *named.values()]
            return np.hstack(parts) if any(map(np.ndim, parts)) else np.array(parts)
        if function in ("integer", "double", "numeric", "logical"):
            return np.zeros(self._reserve(plain[0] if plain else 0.0))
        if function == "structure" and len(plain) == 1:
            values, shape = np.atleast_1d(plain[0]), np.atleast_1d(named.get("dim", -1.0))
            try:
                return values.reshape(shape.astype(int), order="F")
            except (ValueError, TypeError):
                self._fail(f"its {values.size} values do not fill the dimensions {shape.tolist()}")
        if function in ("list", "factor"):  # fine in dimnames, or in a variable that isn't used
            return f"{function}(...)"
        self._fail(f"{function}(...) is not part of Stan's R dump format")

    def _scalar(self, token: str) -> float | str | None:
        sign = -1.0 if token == "-" else 1.0
        token = self._take() if token in "+-" else token
        if token[0] in "\"'":
            return token[1:-1]
        if token == "NULL" or token.startswith("NA_") or token == "NA":
            return None
        try:
            return sign * float(_CONSTANTS.get(token.lower(), token.removesuffix("L")))
        except ValueError:
            self._fail(f"{token[:40]!r} is not a number")

    def _reserve(self, count: Any) -> int:
        if not (isinstance(count, float) and 0 <= count <= _MAX_ELEMENTS - self._generated):
            self._fail(f"ranges and zeros may make at most {_MAX_ELEMENTS:,} values")
        self._generated += int(count)
        return int(count)

    def _after_spaces(self, position: int) -> int:
        while self._text[position : position + 1].isspace():
            position += 1
        return position

    def _accept(self, token: str) -> bool:
        return bool(self._next and self._next[0] == token and self._take())

    def _take(self) -> str:
        if self._next is None:
            self._fail("the file ends too soon")
        token, self._position = self._next[0], self._next.start()
        self._next = next(self._matches, None)
        return token

    def _fail(self, problem: str) -> NoReturn:
        line = self._text.count("\n", 0, self._position) + 1
        variable = f", variable {self._name}" if self._name else ""
        raise StanVIError(f"{self._source}, line {line}{variable}: {problem}")
