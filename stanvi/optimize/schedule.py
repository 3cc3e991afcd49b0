"""The step size, the batch size and the length of a window.

The step size is cut in two places, both here: after a window that diverged, and when noise keeps
the margins moving although the batches can grow no more.
"""

from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.member import Member

_FIRST_STEP_SIZE, _CUT = 0.5, 1.5  # of a natural-gradient step, for which 1 is Newton's
_FIRST_WINDOW, _LONG_WINDOW, _LONGEST_WINDOW, _LENGTHENING = 10, 60, 200, 1.25  # in steps

# A batch is so many mirrored pairs of draws. A step's noise grows with the number of coefficients
# that each coordinate has, and so does the first batch.
_FEWEST_PAIRS, _USUAL_PAIRS, _MOST_PAIRS, _MOST_VALUES = 4, 8, 128, 500_000
_PAIRS_PER_ROW, _PAIRS_PER_FACTOR, _FEWEST_WITH_LAYER = 0.2, 0.75, 24


class Schedule:
    def __init__(self, member: Member, rollbacks: int) -> None:
        """For a new structure of q. The rollbacks of earlier ones still count."""
        self.step_size, self.steps = _FIRST_STEP_SIZE / _CUT**rollbacks, _FIRST_WINDOW
        affordable = _MOST_VALUES // member.copula.dimension
        self.most_pairs = max(_FEWEST_PAIRS, min(_MOST_PAIRS, affordable))
        self.pairs = min(_first_pairs(member), self.most_pairs)

    @property
    def may_grow_batches(self) -> bool:
        return self.pairs < self.most_pairs

    def after_unsettled(self, is_rising: bool, is_drifting: bool) -> None:
        """Movement that keeps its direction gets more steps. Movement that doesn't is noise, and
        gets larger batches or, failing that, smaller steps."""
        if is_rising or (is_drifting and self.steps < _LONG_WINDOW):
            self.steps = max(self.steps, min(int(self.steps * _LENGTHENING), _LONG_WINDOW))
        elif self.may_grow_batches:
            self.pairs = min(2 * self.pairs, self.most_pairs)
        else:
            self.step_size /= _CUT
            self.steps = min(int(self.steps * _CUT), _LONGEST_WINDOW)

    def after_rollback(self) -> None:
        self.step_size /= _CUT
        self.pairs = min(int(self.pairs * _CUT), self.most_pairs)


def _first_pairs(member: Member) -> int:
    copula, layer, size = member.copula, member.conditional, member.dimension
    features = len(layer.features.levels) if layer else 0
    if isinstance(copula.correlation, FullCorrelation):
        pairs = _USUAL_PAIRS + int(_PAIRS_PER_ROW * size) + features // 2
        return max(pairs, _FEWEST_WITH_LAYER) if layer else pairs
    rank = copula.correlation.noise_dimension - size
    return (2 * _USUAL_PAIRS + features if layer else _USUAL_PAIRS) + int(_PAIRS_PER_FACTOR * rank)
