import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy import integrate, stats

import jaxcredit as jc
from jaxcredit.cds import TimeChangedCIR
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._data.tabulation import tabulate_for, tabulate_market
from jaxcredit.cds._kernels.pricing.tabulated_quotes import fitted_spreads
from jaxcredit.cds._model.schedule import standard_coupons

PLAIN = TimeChangedCIR(0.000829, 0.4794, -0.2526, 0.1877, np.inf, 0.1627)
ALCOA = TimeChangedCIR(0.000688, 0.6590, -0.3787, 0.2238, 7.1439, 0.1583)
RADIOSHACK = TimeChangedCIR(0.000388, 1.3374, -0.6591, 0.1968, 1.7946, 0.2561)


@pytest.mark.parametrize(
    ("model", "intensity", "exact", "second_order"),
    [
        (PLAIN, 0.005, [36.7301, 64.0799, 81.2738], [36.73, 64.08]),
        (ALCOA, 0.0005, [6.4808, 23.1987, 40.2141], [6.48, 23.20]),
        (ALCOA, 0.5, [3718.8785, 4534.7625, 4549.8094], [3716.89, 4534.75]),
        (RADIOSHACK, 0.0005, [8.4857, 31.3765, 51.6004], [8.58, 30.95]),
        (RADIOSHACK, 0.5, [3859.7481, 4843.6068, 4857.1573], [3559.39, 4850.25]),
    ],
)
def test_par_spreads_at_the_papers_estimates(model, intensity, exact, second_order):
    spreads = model.par_spread([1, 5, 10], intensity)
    np.testing.assert_allclose(1e4 * spreads, exact, atol=1e-3, rtol=0)
    np.testing.assert_allclose(1e4 * model.par_spread([1, 5], intensity, order=2), second_order, atol=0.006, rtol=0)
    np.testing.assert_allclose(model.implied_intensity([1, 5, 10], spreads), intensity, rtol=1e-8)


@pytest.mark.parametrize("time", [0.01, 1.0, 30.0])
def test_survival_averages_cir_over_the_clock(time):
    plain, shape = TimeChangedCIR(**vars(RADIOSHACK) | {"alpha": np.inf}), 1.7946 * time**2
    times = time * np.geomspace(1e-5, 1e4, 20_001)
    density = stats.invgauss.pdf(times, time / shape, scale=shape) * times
    expected = integrate.trapezoid(density * plain.survival(times, 0.2), np.log(times))
    assert RADIOSHACK.survival(time, 0.2) == pytest.approx(expected, abs=1e-9)


def test_the_series_closes_in_when_the_clock_is_precise():
    model = TimeChangedCIR(**vars(ALCOA) | {"alpha": 200.0})
    errors = [abs(model.survival(3.0, 0.1, order=order) - model.survival(3.0, 0.1)) for order in range(5)]
    assert (np.diff(np.log10(errors)) < -1).all()


def test_prices_differentiate_under_transformations():
    assert RADIOSHACK.calendar_intensity(0.1) == pytest.approx(
        float(1 - RADIOSHACK.survival(1e-4, 0.1)) / 1e-4, rel=1e-3
    )
    assert PLAIN.calendar_intensity(0.1) == pytest.approx(0.1)
    price = jax.jit(lambda model, maturity: model.par_spread(maturity, 0.01))
    for model in (PLAIN, ALCOA):
        slopes = jax.grad(price)(model, 5.0)
        moved = TimeChangedCIR(**vars(model) | {"sigma": model.sigma + 1e-6})
        assert slopes.sigma == pytest.approx(float(price(moved, 5.0) - price(model, 5.0)) / 1e-6, rel=1e-4)
        assert np.isfinite(jax.tree.leaves(slopes)).all()
    with pytest.raises(jc.InputError, match="zero intensity"):
        ALCOA.implied_intensity([1, 5, 10], [1e-4] * 3)


def test_a_constant_hazard_with_accrual_gives_the_credit_triangle():
    flat = TimeChangedCIR(1e-14, 1.0, 0.0, 1e-7, np.inf, 0.1)
    assert flat.par_spread(4.9, 0.3, 0.0, 0.25, accrual=True) == pytest.approx(0.75 * 0.3, rel=1e-9)


@pytest.mark.parametrize("level", [0.02, 1.5])
def test_the_default_table_prices_like_the_model(level):
    dates = pd.bdate_range("2015-12-10", "2016-07-01")
    tenors = np.array([0.5, 5, 30])
    curves = pd.DataFrame(
        {"BETA0": np.linspace(3, 5, len(dates)), "BETA1": -2, "BETA2": 1, "BETA3": 2, "TAU1": 2, "TAU2": 9}, dates
    )
    recovery = pd.Series(np.linspace(0.2, 0.5, len(dates)), dates)
    market = prepare(pd.DataFrame(level, dates, tenors), {"rate": curves.drop(dates[12]), "recovery": recovery})
    quotes = tabulate_market(market)
    path = np.linspace(0, 2 * level, quotes.length)
    fast = np.asarray(fitted_spreads(ALCOA, quotes, path))
    for row in (0, 12, 140):
        years = standard_coupons(dates[[row]], tenors).maturities()[0]
        curve = jc.cds.Svensson([curves["BETA0"].iloc[row - (row == 12)], -2, 1, 2], [2, 9])
        np.testing.assert_allclose(fast[row], ALCOA.par_spread(years, path[row], curve, recovery.iloc[row]), rtol=5e-4)


def test_curves_match_quantlib():
    times, today = np.array([0.3, 1.0, 2.6, 9.0]), ql.Date(1, 1, 2021)
    nodes = ql.DiscountCurve(
        [today + 365 * n for n in (0, 1, 10)], np.exp([0, 0.01, -0.3]).tolist(), ql.Actual365Fixed()
    )
    ours = jc.cds.ZeroCurve([1, 10], [-0.01, 0.03])
    np.testing.assert_allclose(np.exp(-times * ours.zero_yield(times)), [nodes.discount(t) for t in times])
    fitted = ql.FittedBondDiscountCurve(
        today, ql.SvenssonFitting(), [0.04, -0.02, 0.01, 0.03, 1 / 2, 1 / 9], today + 9999, ql.Actual365Fixed()
    )
    ours = jc.cds.Svensson([4, -2, 1, 3], [2, 9])
    np.testing.assert_allclose(np.exp(-times * ours.zero_yield(times)), [fitted.discount(t) for t in times])


@pytest.mark.parametrize(
    ("model", "intensity", "published"),
    [
        (PLAIN, 5, [17.2, 17.6, 18.9, 20.0, 21.5, 23.3, 25.2, 28.9, 32.2]),
        (PLAIN, 50, [42.7, 47.2, 54.1, 58.5, 63.6, 69.1, 74.3, 83.9, 90.9]),
        (ALCOA, 5, [17.5, 17.5, 21.2, 22.5, 23.1, 23.7, 24.7, 32.7, 61.8]),
        (ALCOA, 50, [17.5, 40.7, 68.8, 72.5, 74.3, 76.1, 79.3, 104.5, 177.6]),
    ],
)
def test_forecast_quantiles_reproduce_table_5(model, intensity, published):
    np.testing.assert_allclose(1e4 * jc.cds.forecast(model, intensity / 1e4).iloc[0], published, rtol=0.03)


def test_value_at_risk_is_the_spread_move_times_the_annuity():
    low, high = jc.cds.forecast(ALCOA, 0.005, levels=[0.01, 0.99]).iloc[0]
    for notional, spread in ((1e6, high), (-1e6, low)):
        annuity = ALCOA.legs(5, ALCOA.implied_intensity(5, spread)).premium
        expected = notional * (spread - ALCOA.par_spread(5, 0.005)) * annuity
        assert jc.cds.value_at_risk(ALCOA, 0.005, notional=notional) == pytest.approx(float(expected))


@pytest.mark.slow
def test_daily_kurtosis_follows_the_short_step_limit():
    model = TimeChangedCIR(0.004, 0.2, 0.2, 0.1, np.inf, 0.0)
    kurtosis = jc.cds.kurtosis(model, [10, np.inf], [1 / 250], draws=400_000)[1 / 250]
    # A normal whose variance is a gamma intensity of shape 0.8 times the clock.
    np.testing.assert_allclose(kurtosis, 3 * (1 + 1 / 0.8) * np.array([1 + 250 / 10, 1]), rtol=0.15)


def quantlib_upfront(trade, tenor, spread, coupon, rate, recovery):
    today = ql.Date(trade, "%Y-%m-%d")
    ql.Settings.instance().evaluationDate = today
    rule = ql.DateGeneration.CDS2015 if trade >= "2015-12-20" else ql.DateGeneration.CDS
    end = ql.cdsMaturity(today, ql.Period(tenor), rule)
    schedule = ql.Schedule(today, end, ql.Period("3M"), ql.WeekendsOnly(), ql.Following, ql.Unadjusted, rule, False)
    settlement = ql.WeekendsOnly().advance(today, 3, ql.Days)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

    def contract(running):
        terms = (schedule, ql.Following, ql.Actual360(), True, True, today, settlement, ql.FaceValueClaim())
        return ql.CreditDefaultSwap(ql.Protection.Buyer, 1.0, 0.0, running, *terms, ql.Actual360(True), True, today)

    hazard = contract(spread).impliedHazardRate(
        0, curve, ql.Actual365Fixed(), recovery, 1e-13, ql.CreditDefaultSwap.ISDA
    )
    default = ql.FlatHazardRate(today, ql.QuoteHandle(ql.SimpleQuote(hazard)), ql.Actual365Fixed())
    swap = contract(coupon)
    swap.setPricingEngine(ql.IsdaCdsEngine(ql.DefaultProbabilityTermStructureHandle(default), recovery, curve))
    return swap.fairUpfront()


@pytest.mark.parametrize("trade", ["2009-05-21", "2012-03-20", "2016-08-01", "2020-06-19", "2021-03-19", "2023-06-19"])
def test_upfronts_match_quantlibs_isda_engine(trade):
    for tenor, spread, coupon, rate, recovery in [
        ("5Y", 0.0123, 0.01, 0.03, 0.4),
        ("5Y", 0.002, 0.05, -0.008, 0.4),
        ("5Y", 0.6, 0.05, 0.05, 0.2),
        ("6M", 1.5, 0.05, -0.005, 0.25),
    ]:
        ours = jc.cds.upfront(spread, trade, tenor, rate, recovery, coupon=coupon)
        assert ours == pytest.approx(quantlib_upfront(trade, tenor, spread, coupon, rate, recovery), abs=1e-6, rel=0)
        assert jc.cds.quoted_spread(ours, trade, tenor, rate, recovery, coupon=coupon) == pytest.approx(
            spread, rel=1e-8
        )


def test_an_impossible_upfront_is_refused():
    with pytest.raises(jc.InputError, match="1 − recovery"):
        jc.cds.quoted_spread(0.7, "2020-01-06", 5)


@pytest.mark.parametrize("seed", range(10))
def test_the_table_is_refined_until_it_is_right_for_any_model(seed):
    """From a name at a few basis points whose loading is in the tens of thousands, to one in distress."""
    rng = np.random.default_rng(seed)
    mu, sigma, alpha, level = np.exp(rng.uniform(np.log([1e-8, 0.004, 0.3, 1e-5]), np.log([0.05, 1.5, 100, 2])))
    extreme = {0: ((7e-8, 2, -0.86, 0.005, 0.6), 2.5e-5), 1: ((0.05, 1, 2.0, 1.5, 2.0), 4.0)}
    values, level = extreme.get(seed, ((mu, 1, rng.uniform(-1.5, 1.5), sigma, alpha), level))
    model = TimeChangedCIR(*values, 0.1)
    path = level * np.geomspace(0.7, 1.4, 16)
    exact = np.array(model.par_spread(np.array([1, 5, 10]), path[:, None]))
    quotes = tabulate_for(prepare(exact, {"maturities": [1, 5, 10]}), model)
    np.testing.assert_allclose(fitted_spreads(model, quotes, path), exact, rtol=0.006)
