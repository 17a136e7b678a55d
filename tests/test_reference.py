"""Every public argument, field and result is documented, and the examples in the docstrings run."""

import dataclasses
import doctest
import enum
import inspect
import re
import typing
from types import ModuleType

import docstring_parser
import pytest

import jaxcredit as jc
from jaxcredit.io._saved.schema import SCHEMAS

PACKAGES = {name: getattr(jc, name) for name in jc.__all__ if isinstance(getattr(jc, name), ModuleType)}
POINTS_ELSEWHERE = re.compile(r"\b(as (for|in|of)|those of|same as|see) `|`\w+`'s (options|arguments)", re.IGNORECASE)
MAIN_VERBS = [
    *(f"{family}.{verb}" for family in ("defaults", "spreads", "cds", "panel") for verb in ("fit", "sample", "study")),
    *(f"{family}.backtest" for family in ("defaults", "spreads", "cds")),
    *(f"statespace.{verb}" for verb in ("fit", "forward_search", "study")),
    "defaults.assess",
    "spreads.forward_search",
    "cds.fit_quotes",
    "cds.hazard_curve",
    "panel.detect",
    "inference.maximize",
    "inference.maximize_each",
    "inference.sample",
    "inference.replicate",
    "inference.run_book",
    "filters.kalman_filter",
    "filters.hamilton_filter",
    "filters.particle_filter",
    "io.read_counts",
    "io.read_curves",
    "io.read_panel",
    "report.write",
    "save",
]


def public_objects():
    """The exported names, and the records that they return. Those can be saved, so the format lists them."""
    found = {name: getattr(jc, name) for name in jc.__all__ if name not in PACKAGES}
    for package, module in PACKAGES.items():
        found |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    return {name: schema.kind for name, schema in SCHEMAS.items()} | found


OBJECTS = public_objects()


def arguments_of(function):
    for parameter in inspect.signature(function).parameters.values():
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            yield from typing.get_args(parameter.annotation)[0].__annotations__
        elif parameter.kind is parameter.VAR_KEYWORD and function not in (jc.inference.run_book,):
            yield f"the options in {parameter.name}, as Unpack[a TypedDict]"
        elif parameter.name not in ("self", "cls"):
            yield parameter.name


def faults_in(name, text, arguments, returns):
    if not text:
        return [f"{name} has no docstring"]
    parsed = docstring_parser.google.parse(text)
    entries = {entry.arg_name.lstrip("*"): entry.description for entry in parsed.params}
    faults = [f"{name} does not document {each}" for each in arguments if not entries.get(each)]
    faults += [
        f"{name} sends the reader elsewhere for {each}" for each in entries if POINTS_ELSEWHERE.search(entries[each])
    ]
    if returns and parsed.returns is None:
        faults.append(f"{name} does not document its result")
    return faults


def function_faults(name, function, text):
    returns = inspect.signature(function).return_annotation is not None
    return faults_in(name, text, list(arguments_of(function)), returns)


def class_faults(name, kind):
    if issubclass(kind, enum.Enum):
        return faults_in(name, kind.__doc__, list(kind.__members__), returns=False)
    if issubclass(kind, Exception):
        return faults_in(name, kind.__doc__, [], returns=False)
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
    else:
        fields = [*kind.__annotations__, *([] if issubclass(kind, tuple) else arguments_of(kind.__init__))]
    faults = faults_in(name, kind.__doc__, [field for field in fields if field[0] != "_"], returns=False)
    for member in dir(kind):
        if member[0] != "_" and member not in fields and not hasattr(tuple, member):
            value = getattr(kind, member)
            text = inspect.getdoc(value)
            if callable(value):
                faults += function_faults(f"{name}.{member}", value, text)
            else:
                faults += faults_in(f"{name}.{member}", text, [], returns=False)
    return faults


@pytest.mark.parametrize("name", OBJECTS)
def test_every_argument_field_and_result_is_documented(name):
    value = OBJECTS[name]
    faults = (
        class_faults(name, value) if isinstance(value, type) else function_faults(name, value, inspect.getdoc(value))
    )
    assert faults == []


def test_the_check_finds_each_kind_of_gap():
    def fit(counts, regimes, seed) -> float:
        """Fit.

        Args:
            counts: One a date.
            seed: As for `sample`.
        """

    assert function_faults("fit", fit, inspect.getdoc(fit)) == [
        "fit does not document regimes",
        "fit sends the reader elsewhere for seed",
        "fit does not document its result",
    ]


@pytest.mark.parametrize("name", MAIN_VERBS)
def test_each_main_verb_has_an_example(name):
    assert ">>> " in OBJECTS[name].__doc__


def beside_its_package(name):
    """In the same process as the package's slow tests, which have compiled some of the same programs."""
    return pytest.param(name, marks=[pytest.mark.slow, pytest.mark.xdist_group(name.partition(".")[0])])


@pytest.mark.parametrize(
    "name", [beside_its_package(name) for name in OBJECTS if ">>> " in (OBJECTS[name].__doc__ or "")]
)
def test_the_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(OBJECTS[name].__doc__, {"__name__": "example"}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert runner.run(example).failed == 0
