"""Every public function has an example, and the example runs."""

import doctest
import inspect
import re
from operator import attrgetter

import pytest
import scanpy as sc
from release import surface

import svhc_sc as sv

PUBLIC = sorted(surface.functions())


@pytest.fixture(scope="module")
def pbmc():
    """Most examples start from these cells, which are slow to read."""
    return sc.datasets.pbmc68k_reduced()


@pytest.mark.parametrize("name", PUBLIC)
def test_example_runs(name, pbmc, tmp_path, monkeypatch):
    monkeypatch.setattr(sc.datasets, "pbmc68k_reduced", pbmc.copy)
    monkeypatch.chdir(tmp_path)  # examples may write files
    docstring = inspect.getdoc(attrgetter(name)(sv))
    example = doctest.DocTestParser().get_doctest(docstring, {}, name, None, None)
    assert any(f"sv.{name}(" in line.source for line in example.examples)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described(name):
    function = attrgetter(name)(sv)
    docstring = inspect.getdoc(function)
    headings = re.findall(r"^(\w+(?:, \w+)*)\n    \S", docstring, re.MULTILINE)
    described = {parameter for heading in headings for parameter in heading.split(", ")}
    assert set(inspect.signature(function).parameters) <= described
