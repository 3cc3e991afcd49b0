"""One posterior's reference: its margins, how sound they are, and its file."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

import stanvi
from benchmarks.harness import Record
from benchmarks.problems import Problem
from benchmarks.references import quantities
from benchmarks.references.margins import Margins

KEPT = Path(__file__).parent / "kept"
_MOST_R_HAT = 1.03  # the largest of thousands passes 1.01 by chance
_LEAST_SIZE = 400  # effective draws, whose noise alone leaves a worst error near 0.1
_MOST_DIVERGENT = 0.005  # as a share of the draws
_DATA_RESOLUTION = 2.0**-16  # data are hashed to this, since processors round differently
# NUTS from its usual starts never visits this posterior's second mode, in which the components swap
# for one sex. Importance sampling about a run in each mode gives that one a mass of 0.14.
_MISSING_A_MODE = ("brms/mixed_flippers",)


class StaleReferenceError(Exception):
    """A reference was made for another program or other data than its problem now has."""


@dataclass(frozen=True)
class Soundness:
    """How far the draws behind a reference can be trusted, at their worst over its quantities."""

    method: str
    r_hat: float
    bulk_size: float
    tail_size: float
    divergent: float  # as a share of the draws
    misses_a_mode: bool = False  # which no diagnostic of its own draws can show

    @property
    def is_sound(self) -> bool:
        is_mixed = self.r_hat < _MOST_R_HAT and min(self.bulk_size, self.tail_size) >= _LEAST_SIZE
        return is_mixed and self.divergent < _MOST_DIVERGENT and not self.misses_a_mode


@dataclass(frozen=True)
class Reference:
    """What counts as the truth for one posterior."""

    margins: Margins
    soundness: Soundness
    fingerprint: str

    def errors(self, model: stanvi.Model, labels: Sequence[str], values: np.ndarray) -> Record:
        """Returns the worst errors of draws, among the parameters and among derived quantities."""
        if quantities.LOG_DENSITY in self.margins.labels:
            values = np.column_stack([values, quantities.log_densities(model, labels, values)])
            labels = [*labels, quantities.LOG_DENSITY]
        errors = self.margins.errors(quantities.columns_at(labels, values, self.margins.labels))
        names = np.array(self.margins.labels)
        is_parameter = np.isin(names, quantities.parameter_labels(model))
        record: Record = {}
        if is_parameter.any():
            record["worst_error"] = float(errors[is_parameter].max())
            record["mean_error"] = float(errors[is_parameter].mean())
            record["worst_parameter"] = str(names[is_parameter][errors[is_parameter].argmax()])
        if not is_parameter.all():
            record["derived_error"] = float(errors[~is_parameter].max())
            record["worst_derived"] = str(names[~is_parameter][errors[~is_parameter].argmax()])
        return record

    def save(self, file: Path) -> None:
        file.parent.mkdir(parents=True, exist_ok=True)
        facts = json.dumps({"soundness": asdict(self.soundness), "fingerprint": self.fingerprint})
        np.savez_compressed(file, facts=np.array(facts.encode()), **self.margins.packed())

    @classmethod
    def load(cls, file: Path) -> Self:
        with np.load(file) as arrays:
            facts, margins = json.loads(arrays["facts"].item()), Margins.unpacked(arrays)
        return cls(margins, Soundness(**facts["soundness"]), facts["fingerprint"])


def file_of(problem: Problem, folder: Path = KEPT) -> Path:
    """Returns where a problem's reference is kept within a folder of references."""
    return folder / problem.suite / f"{problem.name}.npz"


def stored(problem: Problem, folder: Path = KEPT) -> Reference | None:
    """Returns a problem's reference from a folder, or None. Raises if it is stale."""
    if not (file := file_of(problem, folder)).exists():
        return None
    reference = Reference.load(file)
    if reference.fingerprint != fingerprint(problem):
        raise StaleReferenceError(
            f"the program or data of {problem.key} changed; run `python -m benchmarks.references`"
        )
    soundness = replace(reference.soundness, misses_a_mode=problem.key in _MISSING_A_MODE)
    return replace(reference, soundness=soundness)


def fingerprint(problem: Problem) -> str:
    """Returns a hash of a problem's data and program, without its comments and spacing."""
    code, data = problem.inputs
    digest = hashlib.sha256(re.sub(r"//.*|\s", "", code).encode())
    for name in sorted(data):
        rounded = np.rint(np.asarray(data[name], dtype=float) / _DATA_RESOLUTION) + 0.0  # no -0
        digest.update(f"{name}{rounded.shape}".encode() + rounded.astype("<f4").tobytes())
    return digest.hexdigest()[:16]
