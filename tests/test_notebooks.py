"""The notebooks run, at small sizes, and are stored with their outputs."""

import nbformat
import pytest
from common import ROOT
from nbclient import NotebookClient


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def pictures(notebook):
    return sum("image/png" in output.get("data", ()) for output in outputs(notebook))


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.setenv("MARGINALSTAN_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    stored, fresh = (nbformat.read(path, as_version=4) for _ in range(2))
    assert all(cell.execution_count for cell in stored.cells if cell.cell_type == "code")
    NotebookClient(fresh, timeout=300, resources={"metadata": {"path": path.parent}}).execute()
    assert outputs(stored)
    assert pictures(fresh) == pictures(stored)
