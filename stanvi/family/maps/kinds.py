"""The kinds of map that a member of the family can have, by the names that saved files use."""

from stanvi.family.maps.base import Map
from stanvi.family.maps.conditional.layer import ConditionalLayer
from stanvi.family.maps.curvature.layer import CurvatureLayer
from stanvi.family.maps.interpolation.layer import InterpolatedLayer
from stanvi.family.maps.learned.layer import LearnedLayer
from stanvi.family.maps.warp import Warp

MAPS: dict[str, type[Map]] = {
    "conditional": ConditionalLayer,
    "curvature": CurvatureLayer,
    "interpolated": InterpolatedLayer,
    "learned": LearnedLayer,
    "warp": Warp,
}
