"""The public names, signatures and flags of whichever invgd is imported, as plain data.

Run at a release, `python tests/released/interface.py > tests/released/COMMIT.json` pins them.
"""

import argparse
import dataclasses
import importlib
import inspect
import json

from invgd.cli.arguments import build_parser

MODULES = ["invgd", "invgd.operators", "invgd.operators.psf", "invgd.solvers", "invgd.io"]


def signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        own = [
            n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        for name in getattr(module, "__all__", [n for n in own if not n.startswith("_")]):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_warning = inspect.isclass(value) and issubclass(value, Warning)
            found[path] = signature(value) if callable(value) and not is_warning else []
            for member, held in inspect.getmembers(value) if inspect.isclass(value) else ():
                is_ours = "invgd" in str(getattr(getattr(held, "fget", held), "__module__", ""))
                if is_ours and not member.startswith("_"):
                    found[f"{path}.{member}"] = signature(held) if callable(held) else []
            for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
                if not field.name.startswith("_"):
                    found[f"{path}.{field.name}"] = []
    return found


def flags():
    actions = build_parser()._actions
    commands = next(a for a in actions if isinstance(a, argparse._SubParsersAction)).choices
    return {
        f"{command} {flag}": {
            "takes": a.nargs,
            "default": a.default,
            "choices": list(a.choices or ()),
        }
        for command, parser in commands.items()
        for a in parser._actions
        for flag in a.option_strings or [a.metavar]
    }


if __name__ == "__main__":
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (names() | flags()).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
