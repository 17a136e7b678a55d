"""Encodings, separators, dates and numbers, in tables with one row a date."""

import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcredit as jc
from jaxcredit.io import read_columns, read_counts, read_events


@given(
    seed=st.integers(0, 2**31),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    form=st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d", "%Y/%m/%d 17:00"]
    ),
    missing=st.sampled_from(["", "NA", "#N/A", ".", "ND"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    titled=st.booleans(),
)
def test_any_way_of_saving_reads_the_same(write, seed, marks, encoding, form, missing, ending, titled):
    rng = np.random.default_rng(seed)
    dates = pd.bdate_range("1999-12-01", periods=40, name="Date")
    frame = pd.DataFrame(rng.normal(0, 900, (40, 2)).round(2), dates, ["Société", "b"]).mask(rng.random((40, 2)) < 0.1)
    saved = frame.iloc[rng.permutation(40)].reset_index().iloc[:, rng.permutation(3)]
    text = saved.to_csv(sep=marks[0], decimal=marks[1], date_format=form, na_rep=missing, index=False)
    if titled:
        text = f"Quarterly report\nAs of 2020-01-01\n\n{text}\nSource: our own books\n"
    read = read_columns(write(text.replace("\n", ending), encoding))
    np.testing.assert_array_equal(read[frame.columns], frame)
    assert list(read.index) == list(dates)


@pytest.mark.parametrize("row", ["January {day}, 2020|1.5", "2020-01-{day}|1,5"])
def test_bars_separate_cells_that_hold_commas(write, row):
    rows = [row.format(day=day) for day in range(13, 23)]
    assert read_columns(write(" / ".join(["date|x", *rows])))["x"].tolist() == [1.5] * 10


def test_commas_separate_cells_that_hold_bars(write):
    rows = [f"2020-01-{day},ACME|SNR,1.5" for day in range(13, 23)]
    assert read_columns(write(" / ".join(["date,name|tier,x", *rows])))["x"].tolist() == [1.5] * 10


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_workbooks_and_parquet(tmp_path, suffix):
    frame = pd.DataFrame(
        {"count": [1.0, np.nan, 1.234]}, pd.date_range("2001-01-31", periods=3, freq="ME", name="when")
    )
    (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(tmp_path / f"a.{suffix}")
    read = read_counts(tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(read, frame["count"])
    assert list(read.index) == list(frame.index)


@pytest.mark.parametrize(
    ("rows", "last"),
    [
        ("month,n\n2001-01,1\n2001-02,2", "2001-02-01"),
        ("period,n\n2001Q1,1\n2001Q2,2", "2001-04-01"),
        ("date,n\nJan-01,1\nFeb-01,2", "2001-02-01"),
        ("date,n\n2001M01,1\n2001M02,2", "2001-02-01"),
        ("Year,Month,n\n2001,1,1\n2001,2,2", "2001-02-01"),
        ("rownames,time,n\n1,622,1\n2,623,2", "0623-01-01"),
        ("date,n\n36892,1\n36923,2", "2001-02-01"),
        ("2001-01-01,1\n2001-02-01,2", "2001-02-01"),
        ("date,n\nTransform:,5\n1/13/59,1\n1/14/59,2\nTotal,3", "1959-01-14"),
    ],
)
def test_forms_of_date(write, rows, last):
    read = read_counts(write(rows))
    assert (list(read), read.index.to_numpy()[-1]) == ([1, 2], np.datetime64(last))


def test_a_regular_calendar_settles_day_and_month_and_nothing_else_does(write):
    monthly = "date,n\n" + "".join(f"01/{month:02}/{year},1\n" for year in (2001, 2002) for month in range(1, 13))
    assert read_counts(write(monthly)).index[1] == pd.Timestamp("2001-02-01")
    ambiguous = write("date\n01/02/2001\n05/03/2001\n")
    with pytest.raises(jc.InputError, match=r"'01/02/2001' on line 2.*--date-order"):
        read_events(ambiguous)
    assert read_events(ambiguous, date_order="dmy")[1] == pd.Timestamp("2001-03-05")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("date,n\n", "no rows"),
        ("a,b\nx,1\ny,2", "no column of dates"),
        ("date,n\n2001-01-01,1\n2001-02-30,2\n2001-03-01,2", "line 3: '2001-02-30' is not a date"),
        ("date,n\n2001-01-01,1\n2001-01-02,l2\n2001-01-03,2", "line 3.*'l2' is not a number"),
        ("date,n\n13/01/2001,1\n01/14/2001,2", "mixes date orders"),
        ("date,n\n2001-01-01,1\n2001-01-01,2", "--duplicates"),
        ("date,n\n2001-01-01,1\n2001-01-02,1,234", "line 3: the row has more cells"),
        ("date;n\n2001-01-01;1,000\n2001-01-02;2", "--decimal"),
        ("date,n\n2001-01-01,1%\n2001-01-02,2", "one unit"),
        ("date,n,n\n2001-01-01,1,2\n2001-01-02,2,3", "n, n"),
        ("opened,closed,n\n2001-01-01,2002-01-01,1\n2001-01-02,2002-01-01,1", "--date-column"),
    ],
)
def test_a_faulty_or_ambiguous_file_is_refused_with_the_cause(write, text, cause):
    with pytest.raises(jc.InputError, match=cause):
        read_counts(write(text))


def test_what_is_left_out_is_said(write, caplog):
    path = write("date,n,note\n2001-01-01,1,\n,7,\n2001-02-01,2,x\n2001-02-01,3,\n2001-03-31,4,\n2001-04-01,5,")
    with (
        caplog.at_level(logging.INFO, "jaxcredit"),
        pytest.warns(jc.DataWarning, match="1 undated row, left out: line 3"),
    ):
        assert list(read_counts(path, duplicates="last", end="2001-03")) == [1, 3, 4]
    for said in ("repeat a date: line 4", "1 row outside the window", "not used: note"):
        assert said in caplog.text
