"""Each draw's log p and log q. Those of the model that the verdict didn't need are found when
they are first asked for."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stanvi._typing import AnyArray
from stanvi.results.drawing.sample import Sample
from stanvi.results.origin import Origin
from stanvi.stan.session import session


class Densities(Mapping[str, AnyArray]):
    def __init__(self, sample: Sample, origin: Origin) -> None:
        self._log_p, self._log_q = sample.log_p[: sample.size], sample.log_q[: sample.size]
        self._origin, self._replay = origin, replace(sample.replay, first=[])

    def __getitem__(self, name: str) -> AnyArray:
        if name == "log_p":
            self._complete()
        return {"log_p": self._log_p, "log_q": self._log_q}[name]

    def __iter__(self) -> Iterator[str]:
        return iter(("log_p", "log_q"))

    def __len__(self) -> int:
        return 2

    def __getstate__(self) -> dict[str, Any]:
        if self._origin.recipe is None:  # the model won't be there to ask
            self._complete()
        return vars(self)

    def _complete(self) -> None:
        if (known := len(self._log_p)) < (size := len(self._log_q)):
            with session(self._origin.model(variables=()).backend, None) as target:
                more = self._replay.log_densities(target, known, size)
            self._log_p = np.append(self._log_p, more)
