"""The layers of formats 1 to 5, which had fixed names, as the numbered maps of later formats."""

import re
from typing import Any

import numpy as np

# For each kind from the outermost: an array that shows it, and patterns with their new names.
_RENAMED = {
    "curvature": (
        "curvature_drivers",
        {
            "curvature_(.+)": r"\1",
            "(curves_.+)": r"\1",
            "prior_(.+)": r"terms0_\1",
            "data_(.+)": r"terms1_\1",
        },
    ),
    "interpolated": (
        "interpolated_drivers",
        {"interpolated_(.+)": r"\1", "((basis|triangle|zero_sums)_.+)": r"\1"},
    ),
    "warp": ("warp_drivers", {"warp_(.+)": r"\1"}),
    "conditional": (
        "drivers",
        {"(drivers|center|spread|curved)": r"\1", "(anchor|log_scale|shift)": r"coefficients_\1"},
    ),
}
_FIELDS = {"_frame": "_root", "_changers": "_tabulated", "_budget": "_scales_budgets"}


def with_numbered_maps(arrays: dict[str, Any], curved: bool) -> tuple[dict[str, Any], list[str]]:
    """One member's arrays, and the kinds of its maps."""
    older, kinds, renamed = arrays | {"curved": np.array([curved])}, list[str](), {}
    if "warp_slopes" in older and not _is_identity(older):
        older["warp_drivers"] = older.get("curvature_drivers", older.get("interpolated_drivers"))
    for kind, (sign, patterns) in _RENAMED.items():
        if sign not in older:
            continue
        for name, array in older.items():
            for pattern, template in patterns.items():
                if found := re.fullmatch(pattern, name):
                    renamed[f"map{len(kinds)}_{_respelled(found.expand(template))}"] = array
        kinds.append(kind)
    return arrays | renamed, kinds


def _is_identity(arrays: dict[str, Any]) -> bool:
    knots, slopes, first = (arrays[f"warp_{name}"] for name in ("knots", "slopes", "first"))
    return bool((slopes == 1).all() and (first == knots[:, 0]).all())


def _respelled(name: str) -> str:
    return re.sub("|".join(_FIELDS), lambda found: _FIELDS[found.group()], name)
