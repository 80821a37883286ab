"""The public functions and flags, as plain values. Run it to record a release."""

import inspect
import json

import svhc_sc as sv
from svhc_sc._cli.arguments import parser


def public():
    top = {name: getattr(sv, name) for name in sv.__all__}
    return {name: x for name, x in top.items() if callable(x)} | {
        f"{module}.{name}": getattr(x, name)
        for module, x in top.items()
        for name in getattr(x, "__all__", ())
    }


def functions():
    """Each function's parameters, in order: name to (kind, default)."""
    return {
        name: {
            x.name: [x.kind.name, "required" if x.default is x.empty else repr(x.default)]
            for x in inspect.signature(function).parameters.values()
        }
        for name, function in public().items()
    }


def flags():
    """Each flag of each command: where its value goes, how it is read, and its choices."""
    top = parser()
    commands = {"svhc-sc": top, **next(x for x in top._actions if x.dest == "command").choices}
    return {
        f"{name} {flag}": {
            "takes": [x.dest, x.nargs, getattr(x.type, "__name__", None), repr(x.default)],
            "choices": list(x.choices or ()),
        }
        for name, command in commands.items()
        for x in command._actions
        for flag in x.option_strings or [x.dest]
    }


if __name__ == "__main__":
    entries = (f" {json.dumps(k)}: {json.dumps(v)}" for k, v in (functions() | flags()).items())
    print("{\n" + ",\n".join(entries) + "\n}")
