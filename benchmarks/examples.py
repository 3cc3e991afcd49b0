"""The paper's two models on its data."""

from collections.abc import Sequence
from pathlib import Path

import stanvi
from stanvi.applications.correlation import score_table
from stanvi.examples import model_path, read_inequality, read_polypharmacy


def example_1(folder: Path) -> stanvi.Model:
    data = read_polypharmacy(_find(folder, "polypharm.csv", "POLYPHARM.*"))
    return stanvi.Model(model_path("mixed_logistic"), data)


def example_2(folder: Path, states: Sequence[str] | None = None) -> stanvi.Model:
    scores = score_table(inequality(folder), states)
    data = {"N": len(scores), "r": scores.shape[1], "x": scores}
    return stanvi.Model(model_path("regularized_correlation"), data)


def inequality(folder: Path):
    return read_inequality(_find(folder, "us_state_gini.csv", "Frank_Gini*"))


def _find(folder: Path, *patterns: str) -> Path:
    for pattern in patterns:
        for file in sorted(folder.glob(pattern)):
            return file
    raise SystemExit(f"{folder} has no {' or '.join(patterns)}; docs/paper.md says where to get it")
