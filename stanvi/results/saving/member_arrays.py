"""A member of the family as the named arrays of a saved fit."""

from collections.abc import Sequence
from itertools import count, takewhile
from typing import Any

from stanvi.family.conditional.layer import Coefficients, ConditionalLayer
from stanvi.family.copula import Copula
from stanvi.family.correlations.base import Correlation
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.correlations.network import NO_LINKS, Links, Network
from stanvi.family.curvature.curves import Curves
from stanvi.family.curvature.layer import CurvatureLayer
from stanvi.family.curvature.scales import Budget, Scales
from stanvi.family.curvature.term import Blocks, Term
from stanvi.family.curvature.warp import Warp
from stanvi.family.driven import GaussianLayer
from stanvi.family.generators import GENERATORS
from stanvi.family.interpolation.basis import Basis
from stanvi.family.interpolation.layer import InterpolatedLayer
from stanvi.family.interpolation.triangle import Triangle
from stanvi.family.interpolation.zero_sums import ZeroSums
from stanvi.family.margins import Margins
from stanvi.family.member import Member
from stanvi.family.transforms import build_transform

_ORDER = "drivers", "others", "stage_ends"
_INTERPOLATED = "drivers", "others", "center", "shifts", "log_scales", "narrowed", "constraints"
_INTERPOLATED_PARTS: dict[str, tuple[Any, Sequence[str]]] = {
    "basis": (Basis, ("center", "root", "knots")),
    "triangle": (Triangle, ("stage_ends", "rows", "columns", "sparse", "border", "tail")),
    "zero_sums": (ZeroSums, ZeroSums._fields),
    "warp": (Warp, Warp._fields),
}
_TERMS, _TERM = ("prior", "data"), ("rows", "columns", "values", "tabulated", "changes")
_SAVED_AS = {"basis_root": "basis_frame"} | {f"{t}_tabulated": f"{t}_changers" for t in _TERMS}


def to_arrays(member: Member) -> dict[str, Any]:
    copula, layer, curvature = member
    margins, correlation = copula.margins, copula.correlation
    arrays = {"location": margins.location, "scale": margins.scale, "shape": margins.shape}
    arrays["generator"] = copula.generator.parameters
    if isinstance(correlation, FullCorrelation):
        arrays["root"] = correlation.root
    else:
        assert isinstance(correlation, FactorCorrelation)
        arrays["rows"] = correlation.rows
        if links := correlation.links:
            arrays |= {"children": links.network.children, "parents": links.network.parents}
            arrays["weights"] = links.weights
    if layer:
        arrays |= {"drivers": layer.drivers, "center": layer.center, "spread": layer.spread}
        arrays |= layer.coefficients._asdict()
    if isinstance(curvature, CurvatureLayer):
        arrays |= _curvature_arrays(curvature)
    elif isinstance(curvature, InterpolatedLayer):
        arrays |= _interpolated_arrays(curvature)
    return {_SAVED_AS.get(name, name): array for name, array in arrays.items()}


def from_arrays(
    arrays: dict[str, Any], generator: str, transforms: Sequence[str], curved: bool
) -> Member:
    arrays = arrays | {own: arrays[saved] for own, saved in _SAVED_AS.items() if saved in arrays}
    size = len(arrays["location"])
    correlation: Correlation
    if "root" in arrays:
        correlation = FullCorrelation(arrays["root"])
    else:
        links = NO_LINKS
        if "weights" in arrays:
            links = Links(Network(size, arrays["children"], arrays["parents"]), arrays["weights"])
        correlation = FactorCorrelation(arrays["rows"][:, 1:], arrays["rows"][:, 0].copy(), links)
    transform = build_transform(transforms)
    margins = Margins(transform, arrays["location"], arrays["scale"], arrays["shape"])
    copula = Copula(margins, GENERATORS[generator](size, arrays["generator"]), correlation)
    curvature: GaussianLayer | None = _curvature(arrays) if "curvature_drivers" in arrays else None
    if "interpolated_drivers" in arrays:
        curvature = _interpolated(arrays)
    if "drivers" not in arrays:
        return Member(copula, None, curvature)
    coefficients = Coefficients(*(arrays[name] for name in Coefficients._fields))
    scaling = arrays["drivers"], arrays["center"], arrays["spread"]
    return Member(copula, ConditionalLayer(*scaling, coefficients, curved), curvature)


def _curvature_arrays(curvature: CurvatureLayer) -> dict[str, Any]:
    parts: list[tuple[str, Any, Sequence[str]]] = [
        ("curvature", curvature, _ORDER),
        ("curves", curvature.curves, Curves._fields),
        ("warp", curvature.warp, Warp._fields),
    ]
    for name, term in zip(_TERMS, curvature.terms, strict=True):
        parts += [(name, term, _TERM), (f"{name}_scales", term.scales, ["tables"])]
        parts += [
            (f"{name}_budget{k}", b, Budget._fields) for k, b in enumerate(term.scales.budgets)
        ]
        parts += [(f"{name}_blocks{k}", kind, Blocks._fields) for k, kind in enumerate(term.blocks)]
    return {f"{name}_{field}": getattr(part, field) for name, part, own in parts for field in own}


def _curvature(arrays: dict[str, Any]) -> CurvatureLayer:
    def part(name: str, fields: Sequence[str]) -> dict[str, Any]:
        return {field: arrays[f"{name}_{field}"] for field in fields}

    def numbered(name: str, kind: Any) -> tuple[Any, ...]:
        names = takewhile(lambda each: f"{each}_members" in arrays, (f"{name}{k}" for k in count()))
        return tuple(kind(**part(each, kind._fields)) for each in names)

    def term(name: str) -> Term:
        scales = Scales(arrays[f"{name}_scales_tables"], numbered(f"{name}_budget", Budget))
        return Term(**part(name, _TERM), scales=scales, blocks=numbered(f"{name}_blocks", Blocks))

    return CurvatureLayer(
        **part("curvature", _ORDER),
        curves=Curves(**part("curves", Curves._fields)),
        terms=tuple(map(term, _TERMS)),
        warp=Warp(**part("warp", Warp._fields)),
    )


def _interpolated_arrays(layer: InterpolatedLayer) -> dict[str, Any]:
    arrays = {f"interpolated_{field}": getattr(layer, field) for field in _INTERPOLATED}
    for name, (_, fields) in _INTERPOLATED_PARTS.items():
        arrays |= {f"{name}_{field}": getattr(getattr(layer, name), field) for field in fields}
    return arrays


def _interpolated(arrays: dict[str, Any]) -> InterpolatedLayer:
    own = {field: arrays[f"interpolated_{field}"] for field in _INTERPOLATED}
    for name, (kind, fields) in _INTERPOLATED_PARTS.items():
        own[name] = kind(**{field: arrays[f"{name}_{field}"] for field in fields})
    return InterpolatedLayer(**own)
