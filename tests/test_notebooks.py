import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebook_is_small_and_runs_without_the_papers_data(file, tmp_path, monkeypatch):
    notebook = nbformat.read(file, as_version=4)
    assert file.stat().st_size < 400_000
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    monkeypatch.setenv("STANVI_QUICK", "1")
    monkeypatch.setenv("STANVI_DATA", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND")
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    printed = "".join(output.get("text", "") for output in outputs(notebook))
    assert "ELBO" in printed
    assert ("simulated" in printed) == ("example" in file.stem)
