"""The manual's example files are read as the manual shows."""

import re
from pathlib import Path

import pandas as pd
import pytest

import jaxcredit as jc

PAGE = Path(__file__).parents[2] / "docs" / "input.md"


def example_file(page, name):
    """The first block of text after the paragraph that starts with the file's name."""
    return re.search(rf"^`{re.escape(name)}`.*?```text\n(.*?)```", page, re.DOTALL | re.MULTILINE)[1]


def printed_by(reader, path, options):
    with jc.report.Notes() as notes:
        try:
            result = reader(path, **options)
        except jc.InputError as error:
            return f"jaxcredit: error: {error}"
    assert notes.warnings == []
    values = result[0] if reader is jc.io.read_panel else result
    return "\n".join([*notes.inputs, "", pd.DataFrame(values).to_string()])


@pytest.mark.parametrize(
    ("name", "reader", "options"),
    [
        ("quotes.csv", jc.io.read_curves, {}),
        ("quotes.csv", jc.io.read_curves, {"units": "bp"}),
        ("insolvenzen.csv", jc.io.read_counts, {}),
        ("book.csv", jc.io.read_curves, {}),
        ("book.csv", jc.io.read_curves, {"where": {"ticker": "ZENITH"}}),
        ("banks.csv", jc.io.read_panel, {}),
    ],
)
def test_the_example_prints_what_the_manual_shows(tmp_path, name, reader, options):
    page = PAGE.read_text(encoding="utf-8")
    (tmp_path / name).write_text(example_file(page, name), encoding="utf-8")
    printed = printed_by(reader, tmp_path / name, options)
    assert " ".join(printed.split()) in " ".join(page.split())
