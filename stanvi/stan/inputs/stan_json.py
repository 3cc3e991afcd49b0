"""Stan's JSON, to and from values whose numbers are NumPy arrays."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import orjson

from stanvi.errors import StanVIError

MAX_DEPTH = 32
_CHARACTERS_QUOTED = 20  # of what can't be read, in a message
_BARE_INF = re.compile(r'("(?:[^"\\]|\\.)*")|\bInf\b')
_KEY = re.compile(r'"([^"]*)"\s*:')


def encode(values: Mapping[str, Any]) -> bytes:
    return orjson.dumps(_encodable(values), option=orjson.OPT_SERIALIZE_NUMPY)


def parse(text: str, source: str) -> dict[str, Any]:
    """Plain files go by a quick reader, which would miss a repeated name and has no NaN."""
    keys = _KEY.findall(text)
    if len(set(keys)) == len(keys) and "\\" not in text:
        with suppress(orjson.JSONDecodeError):
            if isinstance(values := orjson.loads(text), dict):
                return {name: _compact(value) for name, value in values.items()}
    return _parse_carefully(text, source)


def _encodable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _encodable(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_encodable(part) for part in value]
    if not isinstance(value, np.ndarray):
        return value
    if np.isfinite(value).all():
        return np.ascontiguousarray(value) if value.ndim and value.size else value.tolist()
    spelled = value.astype(object)
    spelled[np.isnan(value)] = "NaN"
    spelled[value == np.inf], spelled[value == -np.inf] = "Inf", "-Inf"
    return spelled.tolist()


def _compact(value: Any) -> Any:
    """A list of numbers takes four times the memory of an array. Any other is left to be blamed."""
    with suppress(ValueError):
        if isinstance(value, list) and (array := np.array(value)).dtype.kind in "if":
            return array
    return value


def _parse_carefully(text: str, source: str) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if result.setdefault(key, value) != value and result[key] is not value:
                raise StanVIError(f"{source}: variable {key} is given twice, with different values")
        return result

    if "Inf" in text:  # Stan takes it without quotes
        text = _BARE_INF.sub(lambda match: match[1] or "Infinity", text)
    try:
        values = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        keys = re.findall(r'"(\w+)"\s*:', text[: error.pos])
        near = f", at or after variable {keys[-1]}" if keys else ""
        rest = text[error.pos : error.pos + _CHARACTERS_QUOTED].partition("\n")[0]
        found = f"it has {rest!r}" if rest else "it ends" if text.strip() else "it is empty"
        raise StanVIError(
            f"{source} is not valid JSON at line {error.lineno}, column {error.colno}{near}: "
            f"{error.msg.removesuffix(' at')}, where {found}"
        ) from None
    except RecursionError:
        raise StanVIError(f"{source} is nested more than {MAX_DEPTH} deep") from None
    except ValueError:
        raise StanVIError(f"{source} holds a number with too many digits") from None
    if not isinstance(values, dict):
        raise StanVIError(f'{source} must hold one JSON object, as in {{"N": 3, "y": [1, 2, 3]}}')
    return values
