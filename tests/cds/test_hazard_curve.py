import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import jaxcredit as jc
from jaxcredit.cds._data.preparation import prepare

TENORS = [1, 2, 3, 5, 7, 10]
CURVES = {
    "rising": ([40, 60, 85, 130, 160, 180], 0.03, "2024-05-02"),
    "inverted": ([2200, 1900, 1700, 1450, 1300, 1200], 0.045, "2009-03-19"),
    "negative rates": ([20, 28, 37, 55, 70, 82], -0.006, "2020-09-25"),
}


def by_quantlib(spreads, rate, date, maturity, coupon):
    """The clean upfront by its ISDA engine, on its own bootstrap."""
    today = ql.Settings.instance().evaluationDate = ql.Date(date, "%Y-%m-%d")
    rule = ql.DateGeneration.CDS2015 if date > "2016" else ql.DateGeneration.CDS
    discounts = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))
    terms = (0, ql.WeekendsOnly(), ql.Quarterly, ql.Following, rule, ql.Actual360(), 0.4, discounts, True, True)
    helpers = [
        ql.SpreadCdsHelper(
            float(spread),
            ql.Period(years, ql.Years),
            *terms,
            ql.Date(),
            ql.Actual360(True),
            True,
            ql.CreditDefaultSwap.ISDA,
        )
        for spread, years in zip(spreads, TENORS, strict=True)
    ]
    hazards = ql.PiecewiseFlatHazardRate(today, helpers, ql.Actual365Fixed())
    hazards.enableExtrapolation()
    end = ql.cdsMaturity(today, ql.Period(maturity, ql.Years), rule)
    dates = ql.Schedule(
        today, end, ql.Period(ql.Quarterly), ql.WeekendsOnly(), ql.Following, ql.Unadjusted, rule, False
    )
    settled = ql.WeekendsOnly().advance(today, 3, ql.Days)
    swap = ql.CreditDefaultSwap(
        ql.Protection.Buyer,
        1.0,
        0.0,
        coupon,
        dates,
        ql.Following,
        ql.Actual360(),
        True,
        True,
        today + 1,
        settled,
        None,
        ql.Actual360(True),
        True,
        today,
    )
    swap.setPricingEngine(ql.IsdaCdsEngine(ql.DefaultProbabilityTermStructureHandle(hazards), 0.4, discounts))
    return swap.fairUpfront()


@pytest.mark.parametrize("name", CURVES)
def test_the_curve_reprices_its_quotes_and_quantlib_agrees(name):
    quotes, rate, date = CURVES[name]
    spreads = np.array(quotes) / 1e4
    curve = jc.cds.hazard_curve(spreads, date, rate, maturities=TENORS)
    np.testing.assert_allclose([curve.par_spread(years) for years in TENORS], spreads, rtol=0, atol=1e-10)

    def peer(bump=0.0, shift=0.0):
        return -1e7 * by_quantlib(spreads + bump, rate + shift, date, 6, 0.01)

    position = curve.value(1e7, 6, 0.01)
    assert position.value == pytest.approx(peer(), abs=1)
    np.testing.assert_allclose(position.cs01, [(peer(bump) - peer(-bump)) / 2 for bump in 1e-4 * np.eye(6)], atol=0.05)
    assert position.rate_sensitivity == pytest.approx((peer(shift=1e-4) - peer(shift=-1e-4)) / 2, abs=0.05)
    assert position.jump_to_default == pytest.approx(-6e6 - position.value)


def test_a_curve_too_inverted_for_any_hazard_names_the_maturity():
    with pytest.raises(jc.InputError, match="3Y quote of 2024-05-02: it is too low"):
        jc.cds.hazard_curve({"1Y": 0.2, "2Y": 0.15, "3Y": 0.05, "5Y": 0.2}, "2024-05-02")


@pytest.mark.slow
def test_upfronts_are_converted_date_by_date_and_price_their_own_curve(tmp_path):
    dates, rate = pd.bdate_range("2024-03-14", periods=8), jc.cds.Svensson([4, -2, 1, 3], [2, 9])
    spreads = pd.DataFrame(np.outer(np.linspace(1, 1.2, 8), [0.004, 0.02]), dates, [1.0, 5.0])
    points = spreads.apply(lambda column: [float(jc.cds.upfront(s, d, column.name, rate)) for d, s in column.items()])
    (100 * points).set_axis(["PUF 1Y", "PUF 5Y"], axis=1).to_csv(tmp_path / "points.csv")
    with pytest.raises(jc.InputError, match="--coupon"):
        jc.io.read_curves(tmp_path / "points.csv", units="percent")
    read = jc.io.read_curves(tmp_path / "points.csv", units="percent", upfronts=True)
    np.testing.assert_allclose(prepare(read, {"coupon": 0.01, "rate": rate}).spreads, spreads, rtol=0, atol=1e-7)
    curve = jc.cds.hazard_curve(read.iloc[-1], dates[-1], rate, coupon=0.01)
    assert curve.value(-1, 5, 0.01).value == pytest.approx(points.iloc[-1, 1])
    with pytest.raises(jc.InputError, match="No hazard rate gives the upfronts"):
        prepare(100 * read, {"coupon": 0.01})
