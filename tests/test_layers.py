"""What each package may import."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import svhc_sc

ROOT = Path(svhc_sc.__file__).parent
CORE = [
    "runtime",
    "kernels",
    "data",
    "distances",
    "trees",
    "validation",
    "populations",
    "modules",
    "stats",
]
ADATA = ["columns", "messages", "input", "result", "downstream"]
LAYERS = [
    ["_docs", "_types"],
    *([f"_core.{name}"] for name in CORE),
    *([f"_adata.{name}"] for name in ADATA),
    ["_read"],
    ["datasets", "get", "metrics", "pl", "pp", "tl"],
    ["_report"],
    ["_cli"],
]
"""From the bottom up. A package imports only itself and the layers before its own."""
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


@cache
def imports(module):
    path = FILES[module]
    found = set()
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            found.update(x if (x := f"{base}.{a.name}") in FILES else base for a in node.names)
    return found


def place(module):
    """(layer, package), or None outside all layers."""
    for layer, packages in enumerate(LAYERS):
        for package in packages:
            if f"{module}.".startswith(f"svhc_sc.{package}."):
                return layer, package
    return None


def test_every_file_has_a_layer():
    outside = {"svhc_sc", "svhc_sc.__main__", "svhc_sc._core", "svhc_sc._adata"}
    assert {x for x in FILES if not place(x)} == outside


@pytest.mark.parametrize("package", [x for layer in LAYERS for x in layer])
def test_a_package_imports_only_those_beneath_it(package):
    own = place(f"svhc_sc.{package}")
    used = {name for module in FILES if place(module) == own for name in imports(module)}
    assert not [x for x in used if place(x) and place(x) != own and place(x)[0] >= own[0]]
    if package.startswith("_core"):
        assert not {x.split(".")[0] for x in used} & {"anndata", "matplotlib", "pandas", "scanpy"}


def test_no_files_import_each_other():
    graph = {module: imports(module) & set(FILES) for module in FILES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)
