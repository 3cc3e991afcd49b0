import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebook_is_small_and_shows_a_plot(file):
    notebook = nbformat.read(file, as_version=4)
    assert file.stat().st_size < 400_000
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.long
@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebook_runs_without_the_papers_data(file, tmp_path, monkeypatch):
    notebook = nbformat.read(file, as_version=4)
    monkeypatch.setenv("STANVI_QUICK", "1")
    monkeypatch.setenv("STANVI_DATA", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND")
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    printed = "".join(output.get("text", "") for output in outputs(notebook))
    assert "ELBO" in printed
    assert ("simulated" in printed) == ("example" in file.stem)


def test_a_plot_appears_once_whether_or_not_it_is_the_cells_value(tmp_path, monkeypatch):
    code = "parameters { real x; } model { x ~ std_normal(); }"
    start = f"import stanvi; fit = stanvi.fit(stanvi.Model(code={code!r}), seed=1)"
    sources = [start, "fit.plot()", "stanvi.compare(fit, fit).plot()", "figure = fit.plot()"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    monkeypatch.delenv("MPLBACKEND")
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    images = [
        sum("image/png" in o.get("data", {}) for o in cell.outputs) for cell in notebook.cells
    ]
    assert images == [0, 1, 1, 1]
