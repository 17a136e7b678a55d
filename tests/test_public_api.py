"""The public names, signatures and flags are promises. After adding one, run this file to record it."""

import argparse
import dataclasses
import enum
import inspect
from pathlib import Path
from types import ModuleType

import jaxcredit as jc
from jaxcredit.cli import build_parser

RECORD = Path(__file__).with_name("public_api.txt")


def signature(function):
    def shown(parameter):
        plain = parameter.default is parameter.empty or isinstance(parameter.default, str | int | float | tuple | None)
        return parameter.replace(annotation=parameter.empty, default=parameter.default if plain else ...)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([shown(each) for each in parameters if each.name != "self"]))


def members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
    elif issubclass(kind, Exception):
        yield f"{name}({', '.join(base.__name__ for base in kind.__bases__)})"
    else:
        fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
        yield f"{name}: {', '.join(field for field in fields if not field.startswith('_'))}"
        for member in dir(kind):
            if not member.startswith("_") and member not in fields and not hasattr(tuple, member):
                value = getattr(kind, member)
                yield f"{name}.{member}{signature(value) if callable(value) else ''}"


def names(module, prefix):
    for name in module.__all__:
        value = getattr(module, name)
        if isinstance(value, ModuleType):
            yield from names(value, f"{prefix}.{name}")
        elif isinstance(value, type):
            yield from members(f"{prefix}.{name}", value)
        else:
            yield f"{prefix}.{name}{signature(value)}"


def flags():
    commands = next(action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield from (
            f"jaxcredit {name} {action.option_strings[-1]}" for action in command._actions if action.option_strings
        )


def current():
    return sorted([*names(jc, "jc"), *flags()])


def test_the_public_api_is_as_recorded():
    assert current() == RECORD.read_text(encoding="utf-8").splitlines()


def test_the_manual_names_every_public_name_and_flag():
    docs = Path(__file__).parents[1] / "docs"
    api, command_line = ((docs / name).read_text(encoding="utf-8") for name in ("api.md", "command-line.md"))
    modules = [jc, *(value for name in jc.__all__ if isinstance(value := getattr(jc, name), ModuleType))]
    assert [name for module in modules for name in module.__all__ if name not in api] == []
    assert [flag for flag in flags() if flag.split()[-1] not in command_line] == []


if __name__ == "__main__":
    RECORD.write_text("\n".join(current()) + "\n", encoding="utf-8")
