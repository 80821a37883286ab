"""A program written against any release keeps working."""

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


def positional(parameters):
    return [name for name, (kind, _) in parameters.items() if kind != "KEYWORD_ONLY"]


@pytest.mark.parametrize(("name", "promise"), [x for x in RELEASED if " " not in x.values[0]])
def test_a_released_function_takes_what_it_took(name, promise):
    now = FUNCTIONS[name]
    assert {parameter: now.get(parameter) for parameter in promise} == promise
    assert positional(now)[: len(positional(promise))] == positional(promise)
    assert all(default != "required" for x, (_, default) in now.items() if x not in promise)


@pytest.mark.parametrize(("name", "promise"), [x for x in RELEASED if " " in x.values[0]])
def test_a_released_flag_takes_what_it_took(name, promise):
    assert FLAGS[name]["takes"] == promise["takes"]
    assert set(FLAGS[name]["choices"]) >= set(promise["choices"])
