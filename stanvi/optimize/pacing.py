"""The rate and the batch size that each structure of q starts with."""

from stanvi.family.correlation import FullCorrelation
from stanvi.family.member import Member

_FEWEST_LAYER_PAIRS, _MAX_PAIRS = 24, 128
_MAX_BATCH_ELEMENTS = 1_000_000


def first_rate(member: Member) -> float:
    independent = member.copula.correlation.num_parameters == 0 and member.layer is None
    return 0.35 if independent and member.copula.dimension > 1 else 0.5


def first_pairs(member: Member) -> int:
    """A step's noise grows with the number of coefficients that each coordinate has."""
    (copula, layer), size = member, member.copula.dimension
    features = len(layer.features.levels) if layer else 0
    if isinstance(copula.correlation, FullCorrelation):
        return max(8 + size // 5 + features // 2, _FEWEST_LAYER_PAIRS if layer else 0)
    rank = copula.correlation.noise_dimension - size
    return (16 + features if layer else 8) + 3 * rank // 4


def most_pairs(member: Member) -> int:
    return max(4, min(_MAX_PAIRS, _MAX_BATCH_ELEMENTS // (2 * member.copula.dimension)))
