"""Every family pairs its inputs by date, or refuses to pair them."""

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit._base import calendars
from jaxcredit.cds._data.preparation import prepare as cds_data
from jaxcredit.defaults._data.counts import prepare as count_data
from jaxcredit.panel._data.series import prepare as panel_data
from jaxcredit.spreads._data.curves import prepare as spread_data

DAYS, MONTHS = pd.bdate_range("2024-01-01", periods=60), pd.date_range("2010-01-31", periods=60, freq="ME")
X, Y = np.random.default_rng(0).integers(1, 90, (2, 60)) * 1.0
CURVES = pd.DataFrame({"1Y": X, "5Y": Y}, DAYS) / 1e4 + 0.01


@pytest.mark.parametrize(
    "call",
    [
        lambda: count_data(pd.Series(Y, MONTHS)[::-1], X, None),
        lambda: count_data(pd.Series(Y, MONTHS)[::-1], None, X),
        lambda: panel_data(pd.Series(Y, range(1950, 2010))[::-1], {"x": X}, False),
        lambda: spread_data(CURVES[::-1], None, X[1:]),
        lambda: cds_data(CURVES[::-1], {"recovery": X / 100}),
    ],
)
def test_an_array_beside_unsorted_data_is_refused(call):
    with pytest.raises(jc.InputError, match="not in date order"):
        call()


def test_years_join_by_label():
    series, later = pd.Series(Y, range(1950, 2010)), pd.Series(X, range(1951, 2011), name="x")
    assert panel_data(series[::-1], later, False).regressors["x"][1960] == later[1960]
    with pytest.raises(jc.InputError, match="do not match"):
        count_data(series, later, None)


def test_months_join_whichever_day_dates_them():
    first_days = pd.Series(X, MONTHS.to_period("M").to_timestamp(), name="x")
    np.testing.assert_array_equal(panel_data(pd.Series(Y, MONTHS), first_days, False).regressors["x"], X)


def test_periods_keep_their_anchor():
    weeks, daily = pd.period_range("2020-01-03", periods=60, freq="W-FRI"), pd.date_range("2019-12-01", "2021-06-01")
    joined = count_data(pd.Series(Y, weeks), pd.Series(np.arange(len(daily)), daily), None).covariates
    assert joined.iloc[0, 0] == daily.get_loc("2019-12-31")  # the middle of Saturday to Friday


def test_text_dates_are_read_or_refused():
    assert spread_data(CURVES.set_axis(MONTHS.strftime("%Y/%m/%d")), None, None).gaps[0] == 1 / 12
    with pytest.raises(jc.InputError, match="dates as text"):
        spread_data(CURVES.set_axis(MONTHS.strftime("%d/%m/%Y")), None, None)


def test_stray_or_empty_weekend_rows_leave_the_trading_calendar():
    stray = pd.concat([CURVES, CURVES[:1].set_axis(pd.to_datetime(["2024-01-13"]))])
    for curves in (stray, CURVES.asfreq("D")):
        assert set(spread_data(curves, None, None).gaps) == {cds_data(curves, {}).dt} == {1 / calendars.TRADING_DAYS}


def test_a_cds_gap_stays_a_gap_whatever_the_step():
    assert len(cds_data(CURVES.drop(DAYS[10:30]), {"dt": 1 / 252}).spreads) == 60
    recovery = pd.Series(X / 100, MONTHS).drop(MONTHS[5])
    assert cds_data(CURVES.set_axis(MONTHS), {"recovery": recovery}).recovery.iloc[5] == X[4] / 100


def test_cds_forecasts_are_of_the_contract_that_will_be_quoted():
    before, after = (cds_data(CURVES[:day], {}).maturities_after(1) for day in ("2024-03-18", "2024-03-19"))
    np.testing.assert_allclose([before, after], [[0.753, 4.753], [1.25, 5.25]], atol=1e-3)


def test_unit_names_are_kept_and_price_gaps_are_named():
    assert list(panel_data(pd.DataFrame({10107: X, 14593: Y}), None, False).series) == [10107, 14593]
    with pytest.warns(jc.DataWarning, match="69.3% in logs, of x up to 2024-01-04"):
        jc.panel.log_returns(pd.Series([100, 100, np.nan, 50, 50], DAYS[:5], name="x"))
