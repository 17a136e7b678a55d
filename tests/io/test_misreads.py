"""Files that are easy to read wrongly without noticing."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.io import read_counts, read_curves, read_events, read_panel


@pytest.fixture
def workbook(tmp_path):
    def to_file(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return to_file


@pytest.mark.parametrize(
    "text",
    [
        "Date,6M,5Y / ,%,% / 2020-01-13,1.5,2.5",
        "Date,6M,5Y / Unit,bp,percent / 2020-01-13,150,2.5",
        "date,tenor,value,unit / 2020-01-13,6M,1.5,percent / 2020-01-13,5Y,250,bp",
        "date,Maturity (months),spread (%) / 2020-01-13,6,1.5 / 2020-01-13,60,2.5",
        "observation_date,DGS6MO,DGS5 / 2020-01-13,1.5%,2.5%",
    ],
)
def test_units_and_tenors_are_taken_from_wherever_the_file_states_them(write, text):
    assert read_curves(write(text)).iloc[0].to_dict() == {0.5: 0.015, 5.0: 0.025}


def test_a_row_of_units_must_agree_with_the_option(write):
    with pytest.raises(jc.InputError, match="says it is in percent"):
        read_curves(write("Date,1Y,5Y / ,%,% / 2020-01-13,1.5,2.5"), units="bp")


@pytest.mark.parametrize(
    ("reader", "text", "length", "warning"),
    [
        (read_curves, "Date,6M,1J / 2020-01-13,1%,2%", 1, "left out 1J"),
        (read_curves, "Date,6M,1Y,5Y Mid / 2020-01-13,1%,2%,3%", 1, "left out 5Y Mid"),
        (read_counts, "month,n / 2020-01,1 / 2020-02,2 / 2020-03,3 / 2020-04*,4", 3, "line 5"),
        (read_events, "Name,Date / A,2020-01-13 / B,unknown / C,2020-03-15 / D,2020-04-15", 3, "line 3"),
        (read_events, "Name,Date / A,2020-01-13 / B,2020-02-14 / C,2020-03-15 / D, / E,unknown", 3, "lines 5, 6"),
    ],
)
def test_what_may_be_data_is_not_left_out_in_silence(write, reader, text, length, warning):
    with pytest.warns(jc.DataWarning, match=warning):
        assert len(reader(write(text))) == length


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "Trade date,A,Maturity date,B / 2020-01-13,1,2025-01-14,5 / 2020-01-14,2,2025-01-15,6",
            "several date columns",
        ),
        ("Date,A,B / 2020-01-13,1,5 / 2020-01-14,1,5 / Date,A,C / 2020-02-13,1,6", "2 tables.*line 4"),
        ("date,n / " + " / ".join(f"{year}:{part},1" for year in (2019, 2020) for part in range(1, 5)), "quarters"),
        ("date,n / 2009/10,1 / 2010/11,2 / 2011/12,3", "fiscal years"),
        ("date,n / " + " / ".join(pd.bdate_range("2020-01-02", periods=100).strftime("%y/%m/%d,1")), "year first"),
    ],
    ids=["two kinds of date", "second header", "quarters", "fiscal years", "year first"],
)
def test_an_ambiguous_layout_is_refused(write, text, cause):
    with pytest.raises(jc.InputError, match=cause):
        read_panel(write(text))


@pytest.mark.parametrize(
    "text",
    [
        "Date,A,B / 2020-01-13,1,5 / 2020-01-14,2,#VALUE! / 2020-01-15,3,#DIV/0!",
        "date,name,value / 2020-01-13,A,1 / 2020-01-14,A,2 / 2020-01-15,A,3 / 2020-01-13,B,5",
        ",A,B / Dates,PX_LAST,PX_LAST / 1/13/2020,1,5 / 1/14/2020,2, / 1/15/2020,3,",
        "Date,A,B / 2020-01-13,1,5 / Holiday,closed,n/a / 2020-01-14,2, / 2020-01-15,3,",
    ],
)
def test_unbalanced_panels_keep_every_unit(write, text):
    series = read_panel(write(text))[0]
    assert list(series) == ["A", "B"]
    np.testing.assert_array_equal(series, [[1, 5], [2, np.nan], [3, np.nan]])


def test_dates_half_converted_by_a_spreadsheet_are_refused(workbook):
    dates = [datetime.date(2020, 9, 1), datetime.date(2020, 10, 1), "13/01/2020", "14/01/2020"]
    with pytest.raises(jc.InputError, match="half converted"):
        read_counts(workbook(Data=[("Date", "n"), *((date, 1) for date in dates)]))


def test_a_sheet_holds_data_if_it_has_dates(workbook):
    rows = [("Date", "n"), *((datetime.date(2020, month, 1), month) for month in range(1, 13))]
    assert len(read_counts(workbook(Notes=[("a note",)] * 12, Data=rows[:7]))) == 6
    with pytest.raises(jc.InputError, match="--sheet"):
        read_counts(workbook(Data=rows[:7], Old=rows))
