"""Term structures: tenors, units, and risk-free yields."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcredit as jc
from jaxcredit._base.tenors import split_tenor
from jaxcredit.io import read_curves

CURVES = pd.DataFrame(
    np.random.default_rng(0).integers(50, 400, (6, 3)) / 1e4, pd.bdate_range("2020-01-13", periods=6), [0.5, 5.0, 10.0]
)


@pytest.mark.parametrize(
    ("label", "years"),
    [
        *[(label, 5) for label in ("5Y", "5 yr", "60M", "Spread5y", "5", 5.0, "5-Year", "CDS_5Y (bp)")],
        *[(label, None) for label in ("7Y_5Y", "10Y-2Y", "10-2Y", "5y5y", "2s10s", "Recovery", "2019")],
    ],
)
def test_tenors_are_read_and_slopes_are_not(label, years):
    tenor = split_tenor(label)
    assert (tenor.years if tenor else None) == years


@given(
    unit=st.sampled_from([("bp", 1e4, "bp"), ("percent", 100, "%"), ("decimal", 1, "")]),
    written=st.booleans(),
    names=st.sampled_from([["6M", "5Y", "10Y"], ["0.5", "5", "10"], ["Spread6m", "SPREAD5Y", "spread 120M"]]),
    long=st.booleans(),
    seed=st.integers(0, 2**31),
)
def test_units_shape_and_order_do_not_matter(tmp_path_factory, unit, written, names, long, seed):
    rng = np.random.default_rng(seed)
    path = tmp_path_factory.getbasetemp() / "curves.csv"
    unit_name, per_one, sign = unit
    suffix = sign if written else ""
    cells = CURVES.map(lambda value: f"{value * per_one:.10g}{suffix}")
    table = cells.set_axis(names, axis=1).reset_index(names="Date")
    table = table.melt("Date", var_name="Tenor") if long else table.assign(**{"10Y_5Y": 1.0, "Rating5y": "BBB"})
    table.iloc[rng.permutation(len(table)), rng.permutation(table.shape[1])].to_csv(path, index=False)
    read = read_curves(path, units=None if suffix else unit_name)
    np.testing.assert_allclose(read, CURVES, rtol=1e-14)
    assert list(read.columns) == [0.5, 5, 10]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("date,5Y\n2020-01-01,120\n", {}, "--units"),
        ("date,5Y (bp)\n2020-01-01,120\n", {"units": "percent"}, "says it is in bp"),
        ("date,Bid5Y,Ask5Y\n2020-01-01,120,125\n", {"units": "bp"}, "--column"),
        ("date,5Y,60M\n2020-01-01,120,125\n", {"units": "bp"}, "two columns"),
        ("date,5Y\n2020-01-01,120\n", {"units": "bp", "maturities": [7]}, "no maturity 7"),
        ("date,tenor,x\n2020-01-01,5Y,120\n2020-01-01,5Y,125\n", {"units": "bp"}, "--duplicates"),
    ],
)
def test_an_ambiguous_curve_is_refused(tmp_path, text, options, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(jc.InputError, match=cause):
        read_curves(tmp_path / "a.csv", **options)


def test_riskfree_yields_are_subtracted_month_by_month(tmp_path):
    (tmp_path / "a.csv").write_text("date,3Y,5Y\n2020-01-01,3,4\n2020-02-01,3.5,4.5\n2020-03-01,3,4\n")
    (tmp_path / "b.csv").write_text("date,5Y,3Y,30Y\n2020-01-31,2,1.5,3\n2020-02-29,2,1,3\n")
    with pytest.warns(jc.DataWarning, match="no yields on 2020-03-01"):
        spreads = read_curves(tmp_path / "a.csv", riskfree=tmp_path / "b.csv", units="percent")
    np.testing.assert_allclose(spreads, [[0.015, 0.02], [0.025, 0.025]])
    with pytest.warns(jc.DataWarning, match="implausible"):
        read_curves(tmp_path / "a.csv", units="decimal")


def test_vendor_files(data):
    penney = read_curves(data / "cds/jc-penney.csv")
    assert (penney.shape, penney.iloc[0, 1]) == ((4652, 11), 0.1405)
    assert 5 in read_curves(data / "cds/danske-bank.xlsx", "Par Spread", units="decimal").columns
    with pytest.warns(jc.DataWarning, match="34 undated rows"):
        assert list(read_curves(data / "cds/citi-monthly.csv", units="bp").columns) == [0.5, 1, 2, 3, 4, 5, 7, 10]


def test_svensson_markers_are_missing_but_huge_betas_are_not(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Date,BETA0,BETA1,BETA2,BETA3,TAU1,TAU2\n1975-01-02,4,-1,2,0,1,-999.99\n"
        "2010-05-11,4,-4,-24473.6,24473.2,3,3.001\n"
    )
    curves = jc.io.read_discount_curves(tmp_path / "a.csv")
    assert (curves["beta2"].iloc[1], curves.isna().sum().sum()) == (-24473.6, 1)
