"""From event dates to counts, and from macro series to covariates."""

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.defaults import count_events, make_covariates

EVENTS = ["2020-03-31", "2020-01-06", "2020-01-05", "2020-04-01"]


def test_events_are_counted_with_zeros_between():
    assert list(count_events(EVENTS)) == [2, 0, 1, 1]
    assert list(count_events(EVENTS, "quarter")) == [3, 1]
    assert list(count_events(EVENTS, "week")) == [1, 1, *[0] * 11, 2]
    assert list(count_events(EVENTS, start="2020-02", end="2020-03")) == [0, 1]


def test_doubtful_windows_draw_a_warning():
    with pytest.warns(jc.DataWarning, match="only part"):
        count_events(EVENTS, end="2020-03-15")
    with pytest.warns(jc.DataWarning, match="8 of the months lie outside"):
        count_events(EVENTS, end="2020")


def test_transforms_and_lags_go_by_date():
    months = pd.date_range("2000-01-01", periods=48, freq="MS")
    table = pd.DataFrame({"Output": 100 * 1.01 ** np.arange(48), "rate": np.arange(48.0) ** 2}, months).drop(months[13])
    made = make_covariates(table, ["output:growth", "rate:diff:lag2"], pd.Series(1, months[30:]))
    assert made.loc["2002-07-01"].tolist() == pytest.approx([100 * (1.01**12 - 1), 28**2 - 16**2])
    assert np.isnan(made.loc["2002-02-01", "Output:growth"])
    quarterly = make_covariates(table, "rate", pd.Series(1, months[::3]))
    assert quarterly.iloc[0, 0] == pytest.approx((0 + 1 + 4) / 3)
    with pytest.raises(jc.InputError, match="Unknown transform 'cube'"):
        make_covariates(table, "rate:cube", pd.Series(1, months))
