"""The bundled Stan programs, and readers for the data of the paper's two examples."""

from stanvi.applications.bundled import model_path
from stanvi.applications.datasets import read_inequality, read_polypharmacy

__all__ = ["model_path", "read_inequality", "read_polypharmacy"]
