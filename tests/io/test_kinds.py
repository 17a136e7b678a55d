"""Files that pass for something else, and keys and periods as offices write them."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.io import read_counts, read_curves, read_discount_curves

DAYS = pd.bdate_range("2024-01-01", periods=30, name="date")
YEARS = np.array([1.0, 2, 5, 10])
WALK = np.random.default_rng(0).normal(size=(30, 1)).cumsum(axis=0)

pytestmark = pytest.mark.filterwarnings("error::jaxcredit.JaxcreditWarning")


def as_csv(values, columns=("1Y", "2Y", "5Y", "10Y")):
    return pd.DataFrame(values, DAYS, columns).to_csv()


@pytest.mark.parametrize("level", [-0.005, 0.01, 0.12])
@pytest.mark.parametrize(("scale", "units"), [(1, None), (1, "percent"), (1, "decimal"), (100, "percent")])
def test_discount_factors_are_recognised(write, level, scale, units):
    yields = level + 0.001 * YEARS + 4e-4 * WALK
    factors = scale * np.exp(-yields * YEARS)
    with pytest.warns(jc.DataWarning, match="holds discount factors"):
        np.testing.assert_allclose(read_discount_curves(write(as_csv(factors)), units=units), yields)


def test_factors_may_be_named(write):
    factors = np.exp(-0.04 * np.ones((30, 1)) * 5)
    np.testing.assert_allclose(read_discount_curves(write(as_csv(factors, ["5Y"])), units="factor"), 0.04)
    np.testing.assert_allclose(read_discount_curves(write(as_csv(factors, ["DF 5Y"]))), 0.04)


@pytest.mark.parametrize("percent", [np.ones((30, 4)), 0.96 - 0.03 * YEARS + 0.02 * WALK, 0.9 + 0.1 * YEARS + 0 * WALK])
def test_yields_near_one_percent_stay_yields(write, percent):
    np.testing.assert_allclose(read_discount_curves(write(as_csv(percent)), units="percent"), percent / 100)


@pytest.mark.parametrize("units", [None, "percent", "bp"])
def test_index_prices_are_recognised(write, units):
    prices = 104 + 0.2 * WALK
    with pytest.warns(jc.DataWarning, match="100 less the price"):
        np.testing.assert_allclose(
            read_curves(write(as_csv(prices, ["5Y"])), units=units, upfronts=True), 1 - prices / 100
        )


def test_upfronts_stay_upfronts_and_low_prices_may_be_named(write):
    for values, header, units, size in [
        (104 + 3 * WALK, "5Y", "bp", 1e-4),
        (104 + 0 * WALK, "Upfront 5Y", "bp", 1e-4),
        (55 + WALK, "5Y", "percent", 0.01),
    ]:
        np.testing.assert_allclose(
            read_curves(write(as_csv(values, [header])), units=units, upfronts=True), size * values
        )
    np.testing.assert_allclose(
        read_curves(write(as_csv(55 + WALK, ["5Y"])), units="price", upfronts=True), 0.45 - WALK / 100
    )


def test_a_name_in_two_cases_is_one_unless_they_share_dates(write):
    rows = [f"{day:%Y-%m-%d},{'ACME' if number < 25 else 'Acme'},100" for number, day in enumerate(DAYS)]
    with pytest.warns(jc.DataWarning, match="ACME, Acme. They are taken as one"):
        assert len(read_curves(write("\n".join(["date,ticker,5Y", *rows])), units="bp", where={"ticker": "ACME"})) == 30
    rows = [f"{year},{rating},{count}" for year in range(2000, 2010) for rating, count in (("AA", 1), ("Aa", 2))]
    with pytest.warns(jc.DataWarning, match="kept apart"):
        assert set(read_counts(write("\n".join(["year,rating,n", *rows])), where={"rating": "Aa"})) == {2}


def test_counts_are_summed_over_any_number_of_keys(write):
    rows = itertools.product(range(2000, 2010), ["North", "South"], ["Shops", "Farms"], ["small", "large"], [2])
    path = write("\n".join(["year,region,sector,size,n", *(",".join(map(str, row)) for row in rows)]))
    assert set(read_counts(path, total=["region", "sector,size"])) == {16}
    with pytest.warns(jc.DataWarning, match="also over"):
        assert set(read_counts(path, total="sector")) == {16}


def test_a_sum_over_a_blank_key_names_the_cause(write):
    with pytest.raises(jc.InputError, match="where rating is blank"):
        read_counts(write("year,rating,n / 2020,,1 / 2020,,2 / 2021,,3 / 2021,,4"), total="rating")


@pytest.mark.parametrize(
    ("periods", "form", "last"), [(12, "{}", "2021-12-01"), (4, "{}", "2021-10-01"), (9, "M{:02d}", "2021-09-01")]
)
def test_a_year_with_a_period_number_gives_dates(write, periods, form, last):
    rows = [f"{year},{form.format(number + 1)},7" for year in (2020, 2021) for number in range(periods)]
    counts = read_counts(write("\n".join(["year,period,value", *rows])))
    assert (len(counts), counts.index[-1]) == (2 * periods, pd.Timestamp(last))


@pytest.mark.parametrize("row", ["{0},80,160,{0},,", "{0},,,{0},80,160", "{0},80,160,,#N/A,#N/A"])
def test_an_empty_block_of_columns_is_left_out(write, row):
    path = write("\n".join(["date,X 1Y,X 5Y,date,X 1Y,X 5Y", *(row.format(f"{day:%Y-%m-%d}") for day in DAYS)]))
    with pytest.warns(jc.DataWarning, match="no values for X 1Y"):
        np.testing.assert_allclose(read_curves(path, units="bp"), np.tile([0.008, 0.016], (30, 1)))


@pytest.mark.parametrize(
    ("last", "maturities"),
    [("ACME HLD SNR MM14 7Y", 3), ("ZENITH HOLDINGS SNR MM 7Y", 2), ("ACME HOLDINGS SUB MM 7Y", 2)],
)
def test_a_row_of_tenors_joins_a_renamed_column_of_the_same_debt(write, last, maturities):
    header = [f"Name,ACME HOLDINGS SNR MM 2Y,ACME HOLDINGS SNR MM 4Y,{last}", "Code,A2E,A4E,A7E", ",2,4,7"]
    with pytest.warns(jc.DataWarning) as warned:
        curves = read_curves(write("\n".join([*header, *(f"{day:%Y-%m-%d},80,120,160" for day in DAYS)])), units="bp")
    assert curves.shape == (30, maturities)
    assert not any("undated" in str(warning.message) for warning in warned)


def test_lone_svensson_parameters_are_named(write):
    with pytest.raises(jc.InputError, match="4 are missing, BETA2, BETA3, TAU1, TAU2"):
        read_discount_curves(write(as_csv(3 + WALK * [0.1, 0.2], ["ECB.B0", "ECB.B1"])))


def test_changes_that_grow_with_the_level_draw_the_advice_to_take_logs():
    rng = np.random.default_rng(0)
    months = pd.date_range("2010-01-01", periods=144, freq="MS")
    season = 1 + 0.3 * (months.month == 12).astype(float)[:, None]
    trend = np.linspace(0, 1, 144)[:, None]
    with pytest.warns(jc.DataWarning, match="Take logs"):
        jc.panel.differences(pd.DataFrame(100 * season * np.exp(trend + rng.normal(0, 0.01, (144, 3))), months))
    for _ in range(30):
        jc.panel.differences(pd.DataFrame(100 * (season + 2 * trend) + rng.normal(0, 2, (144, 3)), months))
