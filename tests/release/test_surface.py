"""A program written against any release keeps working."""

import inspect
import json

import pytest
from helpers import DATA
from release import surface

RELEASED = [
    pytest.param(name, promise, id=f"{path.stem}: {name}")
    for path in sorted(DATA.glob("surface_*.json"))
    for name, promise in json.loads(path.read_text()).items()
]
FUNCTIONS, FLAGS = surface.functions(), surface.flags()


def is_chosen_now(name, parameter):
    """These defaults always meant "choose for me", and now say so. CHANGELOG.md lists them."""
    of_heatmap = name == "pl.svhc_heatmap" and parameter in ("values", "assigned_only", "annotate")
    return parameter == "key" or of_heatmap


def positional(parameters):
    return [name for name, (kind, _) in parameters.items() if kind != "KEYWORD_ONLY"]


@pytest.mark.parametrize(("name", "promise"), [x for x in RELEASED if " " not in x.values[0]])
def test_a_released_function_takes_what_it_took(name, promise):
    now = FUNCTIONS[name]
    for parameter, (kind, default) in promise.items():
        assert now[parameter] == [kind, "None" if is_chosen_now(name, parameter) else default]
    assert positional(now)[: len(positional(promise))] == positional(promise)
    assert all(default != "required" for x, (_, default) in now.items() if x not in promise)


@pytest.mark.parametrize(("name", "promise"), [x for x in RELEASED if " " in x.values[0]])
def test_a_released_flag_takes_what_it_took(name, promise):
    assert FLAGS[name]["takes"] == promise["takes"]
    assert set(FLAGS[name]["choices"]) >= set(promise["choices"])


def test_passing_a_default_is_the_same_as_leaving_it_out():
    plain = (type(None), type(...), bool, int, float, str, tuple, type)
    for function in surface.public().values():
        parameters = inspect.signature(function).parameters.values()
        assert not [x for x in parameters if type(x.default) not in plain]
