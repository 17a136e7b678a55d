"""How a report's tables reach a reader: their cells, their headings, and their layout in the terminal."""

import numpy as np
import pandas as pd
import pytest

from jaxcredit.report._page import Page
from jaxcredit.report._render import table_as_text, to_csv, to_html
from jaxcredit.report._tables import Column, Table, as_shown, format_cell, with_index_as_columns


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.123456, "0.1235"),
        (-12.3456, "-12.35"),
        (1234567.89, "1,234,568"),  # every digit before the point
        (2.5, "2.5"),
        (100.0, "100"),
        (1000.0, "1,000"),
        (0.99996, "1"),
        (0.0, "0"),
        (0.00001234, "0.00001234"),
        (1.234e-6, "1.23e-06"),
        (1.234e15, "1.23e+15"),
        (np.inf, "inf"),
        (np.float32(0.1), "0.1"),
        (2017, "2017"),  # a whole number may be a year
    ],
)
def test_a_number_gets_four_significant_digits(value, text):
    assert format_cell(value) == text


@pytest.mark.parametrize(
    ("value", "format", "text"),
    [(0.1234, ".1%", "12.3%"), (12345, ",.0f", "12,345"), (0.04567, "p", "0.046"), (0.0004, "p", "< 0.001")],
)
def test_a_columns_format_sets_the_digits(value, format, text):
    assert format_cell(value, format) == text


@pytest.mark.parametrize("format", ["", "p", ",.1f"])
@pytest.mark.parametrize(
    ("value", "text"),
    [
        (np.nan, "–"),
        (None, "–"),
        (pd.NaT, "–"),
        (True, "yes"),
        (np.False_, "no"),
        ("on bound", "on bound"),
        (pd.Timestamp("2017-09-30"), "2017-09-30"),
        (pd.Period("2017Q3"), "2017-07-01"),
    ],
)
def test_what_is_not_a_number_ignores_the_format(value, format, text):
    assert format_cell(value, format) == text


def test_a_heading_is_the_tables_own_or_a_common_one_or_the_fields_name():
    frame = pd.DataFrame(
        {"lower": [0.25], "std_error": [0.5], "first_date": ["x"]}, index=pd.Index([5.0], name="maturity")
    )
    columns = {"maturity": Column("maturity (years)"), "lower": Column("lowest rate", ".0%")}
    shown = as_shown(Table("rates", frame, columns=columns), most_rows=10)
    assert shown.header == ["maturity (years)", "lowest rate", "standard error", "first date"]
    assert shown.rows == [["5", "25%", "0.5", "x"]]


def test_a_reader_sees_the_view_and_the_csv_file_keeps_the_fields_and_their_digits():
    frame = pd.DataFrame({"p_value": [0.000123456789], "unit": ["=A1"]})
    table = Table("events", frame, view=frame[["p_value"]])
    shown = as_shown(table, most_rows=10)
    assert shown.header == ["p-value"]
    assert shown.rows == [["< 0.001"]]
    assert to_csv(table.frame) == b"p_value,unit\n0.000123456789,'=A1\n"


@pytest.mark.parametrize(
    ("index", "columns"),
    [
        (pd.RangeIndex(2), ["size"]),
        (pd.RangeIndex(2, name="step"), ["step", "size"]),
        (pd.date_range("2017-01-01", periods=2), ["date", "size"]),
        (pd.Index(["a", "b"]), ["row", "size"]),
        (pd.Index(["a", "b"], name="size"), ["size", "size"]),
        (pd.MultiIndex.from_tuples([(1, "a"), (1, "b")], names=["regime", "unit"]), ["regime", "unit", "size"]),
    ],
)
def test_an_index_becomes_columns_unless_it_only_numbers_the_rows(index, columns):
    assert list(with_index_as_columns(pd.DataFrame({"size": [1, 2]}, index=index)).columns) == columns


def test_the_terminal_aligns_the_columns_and_counts_the_rows_left_out():
    frame = pd.DataFrame({"estimate": [0.5, -12.25, 3.0]}, index=pd.Index(["mu", "sigma", "nu"], name="name"))
    assert table_as_text(as_shown(Table("parameters", frame, "Parameters"), most_rows=2)).splitlines() == [
        "Parameters",
        "name   estimate",
        "mu          0.5",
        "sigma    -12.25",
        "and 1 more row",
    ]


@pytest.mark.parametrize(
    ("column_count", "heading_lines"),
    [
        (3, ["robust standard error (bp)"]),
        (5, ["robust standard", "error (bp)"]),
        (8, ["robust", "standard", "error (bp)"]),
    ],
)
def test_headings_wrap_only_as_far_as_the_terminal_needs(column_count, heading_lines):
    frame = pd.DataFrame(np.ones((1, column_count)), index=pd.Index(["a"], name="unit"))
    columns = dict.fromkeys(frame.columns, Column("robust standard error (bp)"))
    _title, *header, row = table_as_text(as_shown(Table("errors", frame, columns=columns), most_rows=1)).split("\n")
    assert [line.split("  ")[-1].strip() for line in header] == heading_lines
    assert header[-1].startswith("unit")
    assert {len(line) for line in header} == {len(row)}
    assert len(row) <= 100


def test_the_page_escapes_its_cells_and_lets_only_sentences_wrap():
    sentence = "its mean is driven by a few explosive paths"
    table = Table("forecast", pd.DataFrame({"unit": ["<b>"], "flag": [sentence]}), "Forecast")
    html = to_html(Page("A report", result=None, findings=[], summary={}, plots=[], tables=[table], warnings=[]))
    assert html.startswith("<!doctype html>")
    assert "<td>&lt;b&gt;</td>" in html
    assert f'<td class="sentences">{sentence}</td>' in html
