"""One verdict from several doubts, and how a check shows it."""

from collections.abc import Sequence

from stanvi.results.records import Account
from stanvi.support.html import banner, paragraph

_ORDER = "unreliable", "approximate", "good"


def worst_of(doubts: Sequence[tuple[str, str]], otherwise: str) -> tuple[str, str]:
    """The worst verdict, with all the messages from the gravest down."""
    own = sorted((each for each in doubts if each[0] != "good"), key=lambda d: _ORDER.index(d[0]))
    return (own[0][0], " ".join(message for _, message in own)) if own else ("good", otherwise)


class Checked:
    verdict: str
    message: str

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(Account(self._lines(), self.verdict, self.message))

    def _repr_html_(self) -> str:
        return banner(self.verdict, self.message) + paragraph(self._lines())
