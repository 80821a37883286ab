"""The tutorials and the README's example run, offline, in an empty folder."""

import re
from pathlib import Path

import pytest
from nbclient import NotebookClient
from nbformat import read

import svhc_sc as sv

ROOT = Path(__file__).parents[1]


@pytest.mark.filterwarnings("ignore")  # of Jupyter's machinery; the notebooks' own are checked
@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    notebook = read(path, as_version=4)
    NotebookClient(
        notebook, timeout=None, startup_timeout=900, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [
        x["text"] for x in outputs if re.search(r"svhc_sc\S*: \w*Warning", x.get("text", ""))
    ]


@pytest.mark.filterwarnings("ignore:::scanpy", "ignore:::anndata", "ignore:FigureCanvasAgg")
def test_readme_example():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1], names)
    assert any({"NKG7", "GNLY"} <= set(x) for x in sv.get.hubs(names["adata"]).values())
