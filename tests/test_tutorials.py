"""The tutorials and the README's example run, offline, in an empty folder."""

import re
from pathlib import Path

import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient
from nbformat import read, v4

import svhc_sc as sv

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, since starting it takes as long as a notebook."""
    manager = AsyncKernelManager()
    run_sync(manager.start_kernel)()
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # of Jupyter's machinery; the notebooks' own are checked
@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, kernel, tmp_path):
    notebook = read(path, as_version=4)
    fresh_start = f"__import__('os').chdir({str(tmp_path)!r})\n%reset -f"
    notebook.cells.insert(0, v4.new_code_cell(fresh_start))
    client = NotebookClient(notebook, km=kernel, timeout=None, startup_timeout=900)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [
        x["text"] for x in outputs if re.search(r"svhc_sc\S*: \w*Warning", x.get("text", ""))
    ]


@pytest.mark.filterwarnings("ignore:::scanpy", "ignore:::anndata", "ignore:FigureCanvasAgg")
def test_readme_example():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S):
        exec(code, names)
    adata = names["adata"]
    assert any({"NKG7", "GNLY"} <= set(x) for x in sv.get.hubs(adata).values())
    groups = sv.get.populations(adata, n_markers=0)["groups"].tolist()
    assert not any({"CD19+ B", "CD56+ NK"} <= set(x) for x in groups)
    assert any({"CD8+ Cytotoxic T", "CD56+ NK"} <= set(x) for x in groups)
