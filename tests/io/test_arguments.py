"""Dates in arguments, and options that are repeated or unused."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit._base.date_arguments import window
from jaxcredit.cds._data.contracts import contract_dates
from jaxcredit.cli import build_parser


@pytest.mark.parametrize(
    "value",
    [
        20180413,
        "20180413",
        20180413.0,
        "13/04/2018",
        "4/13/18",
        "13 Apr 2018",
        "2018-04-13T17:00",
        datetime.date(2018, 4, 13),
        np.datetime64("2018-04-13"),
    ],
)
def test_a_date_reads_as_it_would_in_a_file(value):
    assert jc.io.read_date(value) == pd.Timestamp(contract_dates(value, 5)[0]) == pd.Timestamp("2018-04-13")


@pytest.mark.parametrize(
    ("value", "cause"), [("12/09/2017", "2017-09-12 or 2017-12-09"), (43203, "day number"), (None, "Cannot read")]
)
def test_an_ambiguous_date_is_refused(value, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.cds.upfront(0.02, value, "2022-12-20")


@pytest.mark.parametrize(
    ("text", "days"),
    [("2017", 365), (622, 365), ("2017Q3", 92), ("Sep 2017", 30), (201709, 30), ("2017-W39", 7), ("30.9.2017", 1)],
)
def test_a_period_counts_whole(text, days):
    first, last = window(text, text)
    assert (last - first).days + 1 == days


def test_the_date_order_reaches_the_window_and_the_shading(tmp_path):
    pd.Series(1, pd.date_range("2020-01-01", "2020-12-31", name="date"), name="count").to_csv(tmp_path / "daily.csv")
    assert len(jc.io.read_counts(tmp_path / "daily.csv", start="01/02/2020", end="03/02/2020", date_order="dmy")) == 3
    assert jc.io.read_periods("01/02/2020:03/02/2020", date_order="mdy") == [window("2020-01-02", "2020-03-02")]


def test_a_repeated_option_adds_up_or_is_refused(capsys):
    def parse(line):
        return build_parser().parse_args(line.split())

    assert parse("cds f --maturities 1,3 --maturities 5 --seed 1 --seed 1").maturities == ["1", "3", "5"]
    both = parse("defaults --scenarios a --scenarios b f --lags 1 --lags 12 --switching x --switching y")
    assert ([path.name for path in both.scenarios], both.lags, both.switching) == (["a", "b"], [1, 12], ["x", "y"])
    for line in ("cds f --tenor 3Y --tenor 5Y", "cds f --curve a --curve b", "study cds --case 1 --case 2"):
        with pytest.raises(SystemExit):
            parse(line)
        assert "given twice" in capsys.readouterr().err


def test_an_option_without_effect_is_named(command, tmp_path):
    run = command("cds", tmp_path / "absent.csv", "--no-posterior", "--chains", 4, "--curve-units", "bp")
    assert "--chains is not used, since --no-posterior" in run.err
    assert "--curve-units is not used, since there is no --curve" in run.err
