"""Why the model turned draws down: a rejection, which Stan allows, or a mistake, which stops it."""

import re
from collections.abc import Sequence

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.stan.model import Model

# BridgeStan passes on an exception's text, but not its type.
_MISTAKE = re.compile(r"index (-?\d+ )?out of range|must match in size|must be the same size")
_LARGE_SHARE = 0.1


def rejection_notes(model: Model, points: Sequence[Array], share: float) -> list[str]:
    """`points` are some of the rejected draws. It raises if one ran into a mistake."""
    said = [model._backend.rejection(point) for point in points if np.isfinite(point).all()]
    messages = [message for message in said if message]
    own_words = re.findall(r'"([^"\n]*)"', model._program.code if model._program else "")
    for message in messages if model.engine != "python" else ():
        mistake = _MISTAKE.search(message)
        if mistake and not any(mistake[0] in text for text in own_words):
            raise StanVIError(
                f"{model.name} has an index or a size that is wrong for some values of its "
                f"parameters, on which Stan would stop. It said: {message}"
            )
    if share < _LARGE_SHARE:
        return []
    reason = f"It said: {messages[0]}" if messages else "Its log density is not finite there."
    return [f"The model rejects {share:.0%} of the draws, and they were replaced. {reason}"]
