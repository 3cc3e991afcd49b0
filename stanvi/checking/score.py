"""The result of cross-validation."""

from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stanvi._typing import Array
from stanvi.checking.verdicts import Checked
from stanvi.support.weights.psis import RELIABLE_K


class Scored(NamedTuple):
    kind: str  # "loo" or "kfold"
    pointwise: Array
    noise: float
    fitted: float  # the log predictive density of the data that were fitted
    draws: int
    pareto_k: Array | None
    good_k: float = RELIABLE_K
    refitted: Sequence[int] = ()


class Score(Checked):
    """How well a model predicts what it wasn't fitted to. Made by a result's `loo` and `kfold`.

    Attributes
    ----------
    elpd, se, mcse
        The expected log predictive density, summed over the observations; its standard error,
        from their spread; and its Monte Carlo error.
    pointwise, pareto_k
        In the log likelihood's shape. Only `loo` has the second, from before any refit.
    refits
        A table of each refit's score, method and verdict.
    verdict, message
        As for a fit. The message names the refits that are in doubt.
    """

    def __init__(self, scored: Scored, refits: pd.DataFrame, verdict: str, message: str) -> None:
        self._scored, self.refits, self.verdict, self.message = scored, refits, verdict, message
        self.pointwise, self.pareto_k, self.mcse = scored.pointwise, scored.pareto_k, scored.noise
        self.elpd = float(self.pointwise.sum())
        self.se = float(np.sqrt(self.pointwise.size * self.pointwise.var()))

    def to_arviz(self) -> Any:
        """An ``ELPDData``, for ``arviz.compare``. Compare scores of the same folds."""
        import xarray as xr

        scored, is_doubted = self._scored, self.verdict != "good"
        dims = [f"log_lik_dim_{k}" for k in range(self.pointwise.ndim)]
        coords = {dim: np.arange(n) for dim, n in zip(dims, self.pointwise.shape, strict=True)}
        pointwise = xr.DataArray(self.pointwise, coords, dims)
        # As in R's loo, an observation that was refitted has no k to answer for.
        k = np.zeros(pointwise.shape) if self.pareto_k is None else self.pareto_k.copy()
        k.flat[list(scored.refitted)] = 0
        loo, parameters = {"pareto_k": pointwise.copy(data=k)}, scored.fitted - self.elpd
        shared: dict[str, Any] = {"n_samples": scored.draws, "n_data_points": pointwise.size}
        shared |= {"warning": is_doubted, "scale": "log", "good_k": scored.good_k}
        if version("arviz").startswith("0."):  # which knows no k-fold, and reads fields by position
            fields = {"elpd_loo": self.elpd, "se": self.se, "p_loo": parameters} | shared
            fields |= {"loo_i": pointwise.rename("loo_i")} | loo
            return import_module("arviz").ELPDData(list(fields.values()), list(fields))
        module, is_loo = import_module("arviz_stats.utils"), scored.kind == "loo"
        fields = {"elpd": self.elpd, "se": self.se, "p": parameters, "elpd_i": pointwise} | shared
        fields |= loo if is_loo else {"n_folds": len(self.refits)}
        if own := getattr(module, "ELPDDataLOO" if is_loo else "ELPDDataLOOKFold", None):
            return own(**fields)
        return module.ELPDData(kind="loo" if is_loo else "loo_kfold", **fields)  # early in 1.x

    def _lines(self) -> list[str]:
        count, refits = self.pointwise.size, len(self.refits)
        title = f"{refits}-fold cross-validation of {count:,} observations"
        if self._scored.kind == "loo":
            title = f"Leave-one-out cross-validation of {count:,} observations, {refits} refitted"
        return [title, f"elpd {self.elpd:.1f} +/- {self.se:.1f}, Monte Carlo error {self.mcse:.2f}"]
