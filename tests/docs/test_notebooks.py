import nbformat
import pytest
from nbclient import NotebookClient
from running import ROOT

# As conftest.py does for the tests in its own process.
SMALL_PHONE_NETWORK = """
from sslspeech.alignment.auto import network
network.PHRASES, network.STEPS = 150, 80
"""


SLOW = ("self_training", "search", "units_and_topics")
NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.slowest] if path.stem in SLOW else [])
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SMALL_PHONE_NETWORK))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
