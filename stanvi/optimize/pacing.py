"""The rate, the batch size and the length of a window, and how they change."""

from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.member import Member

_FEWEST_LAYER_PAIRS, _MAX_PAIRS = 24, 128
_MAX_BATCH_ELEMENTS = 1_000_000
_SHORT_WINDOW, _LONG_WINDOW, _LONGEST_WINDOW = 10, 60, 200
_SLOWEST = 0.02


class Pace:
    def __init__(self, member: Member, rollbacks: int, earlier_pairs: int) -> None:
        """For a new structure of q. What made the last one slow down still counts."""
        size = member.copula.dimension
        mean_field = member.copula.correlation.num_parameters == 0 and size > 1 and not member.layer
        self.rate = (0.35 if mean_field else 0.5) / 1.5**rollbacks
        self.steps = _SHORT_WINDOW
        self.most_pairs = max(4, min(_MAX_PAIRS, _MAX_BATCH_ELEMENTS // (2 * size)))
        self.pairs = 0
        self.widen_to(max(_first_pairs(member), earlier_pairs // 2))

    def widen_to(self, pairs: int) -> None:
        self.pairs = min(max(self.pairs, pairs), self.most_pairs)

    def work_harder(self, rising: bool, onward: bool) -> None:
        """Movement that keeps its direction gets more steps. Movement that doesn't is noise, and
        gets larger batches."""
        if rising or (onward and self.steps < _LONG_WINDOW):
            self.steps = max(self.steps, min(int(self.steps * 1.25), _LONG_WINDOW))
        elif self.pairs < self.most_pairs:
            self.widen_to(2 * self.pairs)
        else:
            self.rate, self.steps = self.rate / 1.5, min(int(self.steps * 1.5), _LONGEST_WINDOW)

    def after_decline(self) -> None:
        self.rate = max(self.rate / 1.3, _SLOWEST)

    def after_rollback(self) -> None:
        self.rate /= 1.5
        self.widen_to(self.pairs * 3 // 2)


def _first_pairs(member: Member) -> int:
    """A step's noise grows with the number of coefficients that each coordinate has."""
    (copula, layer, _), size = member, member.copula.dimension
    features = len(layer.features.levels) if layer else 0
    if isinstance(copula.correlation, FullCorrelation):
        return max(8 + size // 5 + features // 2, _FEWEST_LAYER_PAIRS if layer else 0)
    rank = copula.correlation.noise_dimension - size
    return (16 + features if layer else 8) + 3 * rank // 4
