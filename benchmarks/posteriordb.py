"""Read models, data and reference draws from a posteriordb checkout."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

HIERARCHICAL = (
    "radon_all-radon_variable_intercept_slope_noncentered",
    "radon_mn-radon_hierarchical_intercept_centered",
    "GLMM_data-GLMM1_model",
    "rats_data-rats_model",
    "seeds_data-seeds_model",
    "surgical_data-surgical_model",
    "irt_2pl-irt_2pl",
    "lsat_data-lsat_model",
    "Mth_data-Mth_model",
    "dogs-dogs_nonhierarchical",
    "butterfly-multi_occupancy",
    "science_irt-grsm_latent_reg_irt",
)


@dataclass(frozen=True)
class Posterior:
    """One entry of the database."""

    name: str
    stan_file: Path
    data_file: Path
    draws_file: Path | None

    def data(self) -> dict[str, Any]:
        return dict(_read_zipped_json(self.data_file))

    def inputs(self) -> tuple[Path, dict[str, Any]]:
        """Returns the program's file and its data."""
        return self.stan_file, self.data()

    def divergences(self) -> list[int]:
        """Returns how many divergences the database reports for each published chain."""
        if self.draws_file is None:
            raise LookupError(f"{self.name} has no published draws")
        file = self.draws_file.parents[1] / "info" / f"{self.name}.info.json"
        return json.loads(file.read_text("utf-8"))["diagnostics"]["divergent_transitions"]

    def reference_draws(self) -> dict[str, np.ndarray]:
        """The published draws by element (``beta[1]``), with the chains joined."""
        if self.draws_file is None:
            raise LookupError(f"{self.name} has no published draws")
        chains = _read_zipped_json(self.draws_file)
        return {name: np.concatenate([chain[name] for chain in chains]) for name in chains[0]}


def read_posteriors(checkout: Path) -> dict[str, Posterior]:
    """Every posterior of the checkout, by name."""
    root = checkout / "posterior_database"
    if not (root / "posteriors").is_dir():
        raise SystemExit(f"{checkout} is not a posteriordb checkout: it has no {root.name}/")
    posteriors = {}
    for path in sorted((root / "posteriors").glob("*.json")):
        entry = json.loads(path.read_text(encoding="utf-8"))
        draws = root / "reference_posteriors" / "draws" / "draws" / f"{path.stem}.json.zip"
        posteriors[path.stem] = Posterior(
            name=path.stem,
            stan_file=root / "models" / "stan" / f"{entry['model_name']}.stan",
            data_file=root / "data" / "data" / f"{entry['data_name']}.json.zip",
            draws_file=draws if draws.exists() else None,
        )
    return posteriors


def _read_zipped_json(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))
