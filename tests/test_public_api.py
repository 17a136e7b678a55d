"""The public names, signatures and flags are promises. After adding one, run this file to add it to the record."""

import argparse
import ast
import dataclasses
import enum
import inspect
from pathlib import Path
from types import ModuleType

import pytest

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
        if dataclasses.is_dataclass(kind):
            fields = [field.name for field in dataclasses.fields(kind)]
        else:
            fields = list(kind.__annotations__)
            yield from [] if issubclass(kind, tuple) else [f"{name}{signature(kind.__init__)}"]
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


def recorded():
    return RECORD.read_text(encoding="utf-8").splitlines()


def parameters(text):
    """The positional and the keyword-only parameters with their defaults, and which catch-alls there are."""
    found = ast.parse(f"def f({text}: pass").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    lists = [
        [(name.arg, default and ast.unparse(default)) for name, default in zip(*pair, strict=True)]
        for pair in ((found.args, defaults), (found.kwonlyargs, found.kw_defaults))
    ]
    return *lists, {kind for kind in ("vararg", "kwarg") if getattr(found, kind)}


def with_corrected_default(line):
    """The record shows kind='hessian' for these two methods, but that default always meant the kind of `std_errors`.

    It is spelt None, which behaves the same.
    """
    if line.partition("(")[0].endswith((".cov_params", ".conf_int")):
        return line.replace("kind='hessian'", "kind=None")
    return line


def holds(old, new):
    """Whether a program written against the old line works with the new one."""
    old = with_corrected_default(old)
    if ": " in old and "(" not in old:
        return new == old or new.startswith(old if old.endswith(" ") else f"{old}, ")
    (name, bracket, before), (other, _, after) = old.partition("("), new.partition("(")
    if old == new or name != other or not (bracket and after):
        return old == new
    (positional, keywords, catchalls), (now_positional, now_keywords, now_catchalls) = map(parameters, (before, after))
    added = now_positional[len(positional) :]
    return (
        now_positional[: len(positional)] == positional
        and [each for each in now_keywords if each in keywords] == keywords
        and all(default for each in added + now_keywords if each not in keywords for default in each[1:])
        and catchalls <= now_catchalls
        and not (added and "vararg" in catchalls)
    )


def test_every_recorded_line_holds_and_every_public_name_is_recorded():
    now = current()
    assert [old for old in recorded() if not any(holds(old, new) for new in now)] == []
    assert sorted(set(now) - set(recorded())) == []


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("f(a, b=1, *, c=2, new=0, d=3)", True),
        ("f(a, b=1, new=0, *, c=2, d=3, **options)", True),
        ("f(a, b=1, *, c=2)", False),
        ("f(a, b=1, *, d=3, c=2)", False),
        ("f(a, new=0, b=1, *, c=2, d=3)", False),
        ("f(a, b=5, *, c=2, d=3)", False),
        ("f(a, b=1, *, c=2, d=3, required)", False),
        ("f", False),
    ],
)
def test_an_added_keyword_is_accepted_and_a_removed_or_reordered_one_is_not(new, accepted):
    assert holds("f(a, b=1, *, c=2, d=3)", new) == accepted


@pytest.mark.parametrize(
    ("old", "new", "accepted"),
    [
        ("Fit.cov_params(kind='hessian')", "Fit.cov_params(kind=None)", True),
        ("Fit.conf_int(alpha=0.05, *, kind='hessian')", "Fit.conf_int(alpha=0.05, *, kind=None)", True),
        ("Fit.conf_int(alpha=0.05, *, kind='hessian')", "Fit.conf_int(alpha=0.1, *, kind=None)", False),
        ("Fit.cov_params(kind='hessian')", "Fit.cov_params(kind='sandwich')", False),
        ("Fit.cov_params(kind='sandwich')", "Fit.cov_params(kind=None)", False),
        ("Fit.contagion_test(kind='hessian')", "Fit.contagion_test(kind=None)", False),
    ],
)
def test_only_the_default_kind_of_covariance_may_become_none(old, new, accepted):
    assert holds(old, new) == accepted


def test_fields_may_be_added_only_at_the_end():
    assert [holds("C: a, b", f"C: {fields}") for fields in ("a, b, c", "b, a", "a", "a, bc")] == [True] + [False] * 3


def test_the_command_line_touches_no_private_name():
    for path in Path(jc.__file__).with_name("cli").glob("*.py"):
        attributes = [node.attr for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)]
        assert [name for name in attributes if name[0] == "_" and name[1] != "_" and name != "_exit"] == []


def test_the_manual_names_every_public_name_and_flag():
    docs = Path(__file__).parents[1] / "docs"
    api, command_line = ((docs / name).read_text(encoding="utf-8") for name in ("api.md", "command-line.md"))
    modules = [jc, *(value for name in jc.__all__ if isinstance(value := getattr(jc, name), ModuleType))]
    assert [name for module in modules for name in module.__all__ if name not in api] == []
    assert [flag for flag in flags() if flag.split()[-1] not in command_line] == []


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted({*recorded(), *current()})) + "\n", encoding="utf-8")
