"""A member of the family as the named arrays of a saved fit."""

from collections.abc import Sequence
from itertools import count, takewhile
from typing import Any

from stanvi.family.copula import Copula
from stanvi.family.correlation import Correlation, FactorCorrelation, FullCorrelation
from stanvi.family.curvature.curves import Curves
from stanvi.family.curvature.layer import CurvatureLayer
from stanvi.family.curvature.scales import Budget, Scales
from stanvi.family.curvature.term import Blocks, Term
from stanvi.family.curvature.warp import Warp
from stanvi.family.generators import GENERATORS
from stanvi.family.layer import Coefficients, ConditionalLayer
from stanvi.family.linked import LinkedCorrelation
from stanvi.family.margins import Margins
from stanvi.family.member import Member
from stanvi.family.network import Network
from stanvi.family.transforms import build_transform

_ORDER = "drivers", "others", "stage_ends"
_TERMS, _TERM = ("prior", "data"), ("rows", "columns", "values", "changers", "changes")


def to_arrays(member: Member) -> dict[str, Any]:
    copula, layer, curvature = member
    margins, correlation = copula.margins, copula.correlation
    arrays = {"location": margins.location, "scale": margins.scale, "shape": margins.shape}
    arrays["generator"] = copula.generator.parameters
    if isinstance(correlation, FullCorrelation):
        arrays["root"] = correlation.root
    elif isinstance(correlation, LinkedCorrelation):
        network = correlation.network
        arrays["rows"] = FactorCorrelation(correlation.loadings, correlation.specific).rows
        arrays |= {"children": network.children, "parents": network.parents}
        arrays["weights"] = correlation.weights
    else:
        assert isinstance(correlation, FactorCorrelation)
        arrays["rows"] = correlation.rows
    if layer:
        arrays |= {"drivers": layer.drivers, "center": layer.center, "spread": layer.spread}
        arrays |= layer.coefficients._asdict()
    return arrays | (_curvature_arrays(curvature) if curvature else {})


def from_arrays(
    arrays: dict[str, Any], generator: str, transforms: Sequence[str], curved: bool
) -> Member:
    size = len(arrays["location"])
    correlation: Correlation
    if "root" in arrays:
        correlation = FullCorrelation(arrays["root"])
    else:
        correlation = factors = FactorCorrelation.independent(size).with_rows(arrays["rows"])
        if "weights" in arrays:
            network = Network(size, arrays["children"], arrays["parents"])
            correlation = LinkedCorrelation(
                factors.loadings, factors.specific, arrays["weights"], network
            )
    transform = build_transform(transforms)
    margins = Margins(transform, arrays["location"], arrays["scale"], arrays["shape"])
    copula = Copula(margins, GENERATORS[generator](size, arrays["generator"]), correlation)
    curvature = _curvature(arrays) if "curvature_drivers" in arrays else None
    if "drivers" not in arrays:
        return Member(copula, None, curvature)
    coefficients = Coefficients(*(arrays[name] for name in Coefficients._fields))
    frame = arrays["drivers"], arrays["center"], arrays["spread"]
    return Member(copula, ConditionalLayer(*frame, coefficients, curved), curvature)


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
