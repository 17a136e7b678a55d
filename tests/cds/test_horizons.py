"""Forecasts beyond one date, their rival, and tests that allow for overlapping windows."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcredit as jc
from jaxcredit._curves.historical import History
from jaxcredit._curves.horizon_forecasts import horizon_laws
from jaxcredit.numerics import forecast_tests
from jaxcredit.numerics.johnson import JohnsonLaw

pytestmark = pytest.mark.filterwarnings("ignore::jaxcredit.JaxcreditWarning")


def lagging_quotes(seed, length):
    """Each day's change carries on half of the last, so ten days' variance is 2.6 times ten daily ones."""
    shocks = np.random.default_rng(seed).standard_t(5, (length, 3)) @ np.array([[1, 1], [0.3, 0], [0, 0.3]])
    changes = pd.DataFrame(0.02 * shocks).ewm(alpha=0.5, adjust=False).mean()
    table = [0.01, 0.015] * np.exp(changes.cumsum().to_numpy())
    return pd.DataFrame(table, pd.bdate_range("2015-01-01", periods=length), [3.0, 5.0])


@pytest.mark.parametrize(("tail", "skew"), [(0.1, 0.0), (0.8, 0.3), (1.5, -0.7)])
def test_johnsons_law_is_scipys(tail, skew):
    law = JohnsonLaw(np.array(0.2), np.array(0.05), tail, skew)
    width = 0.05 / (tail * np.cosh(skew))
    same = stats.johnsonsu(-skew / tail, 1 / tail, loc=0.2 - width * np.sinh(skew), scale=width)
    levels = np.array([0.001, 0.3, 0.5, 0.99])
    values = law.quantiles(levels)
    np.testing.assert_allclose(values, same.ppf(levels))
    np.testing.assert_allclose(law.cdf(values), levels)
    np.testing.assert_allclose(law.log_density(values), same.logpdf(values))
    slope = (same.logpdf(0.25 + 1e-6) - same.logpdf(0.25 - 1e-6)) / 2e-6
    assert jax.grad(law.log_density)(0.25) == pytest.approx(slope, rel=1e-6)


def test_ten_day_intervals_hold_where_moves_go_on():
    """3,000 separate windows. Intervals that scale one day's by √10 would cover about 70%."""
    probabilities = []
    for seed in range(40):
        quotes = lagging_quotes(seed, 1510)
        changes = (np.log(quotes).shift(-10) - np.log(quotes)).to_numpy()
        probabilities.append(horizon_laws(quotes, 10, 750).cdf(changes)[750:-10:10, 1])
    probabilities = np.concatenate(probabilities)
    assert np.mean(abs(probabilities - 0.5) < 0.45) == pytest.approx(0.9, abs=0.03)
    # These tails are lighter than the priors expect, so the far quantiles err on the safe side.
    assert 0 < np.mean(probabilities > 0.99) < 0.015
    assert 0 < np.mean(probabilities < 0.01) < 0.015


def test_the_rivals_scenarios_are_past_changes_at_todays_volatility():
    logs = np.log(lagging_quotes(0, 200)[[5.0]])
    values = logs.to_numpy()[:, 0]

    def volatility(row):
        squares = np.diff(values[: row + 1]) ** 2
        return np.sqrt((np.average(squares, weights=0.94 ** np.arange(row)[::-1]) + squares.mean()) / 2)

    expected = [(values[row + 10] - values[row]) / volatility(row) * volatility(150) for row in range(20, 141)]
    np.testing.assert_allclose(History.of(logs, np.array(1e-9), 10).scenarios(150)[20:, 0], expected)


@pytest.mark.parametrize("family", ["cds", "spreads"])
def test_the_backtest_at_a_horizon_uses_no_later_quote(family):
    quotes = lagging_quotes(1, 400)
    changed = quotes.mul(np.where(np.arange(400) >= 360, 1.7321, 1), axis=0)
    options = {"holdout_from": quotes.index[300], "horizon": 10, "level": 0.975}
    before, after = (getattr(jc, family).backtest(each, **options).at_horizon for each in (quotes, changed))
    assert (before.steps, before.level, before.rival) == (10, 0.975, "filtered historical simulation")
    pd.testing.assert_frame_equal(after.quantiles[: quotes.index[369]], before.quantiles[: quotes.index[369]])
    assert (after.quantiles.loc[quotes.index[370]] != before.quantiles.loc[quotes.index[370]]).all()
    assert "above its 97.5% quantile" in " ".join(jc.report.Report(before).findings)


def test_the_forecast_is_the_one_that_is_backtested():
    quotes = lagging_quotes(1, 400)
    backtest = jc.cds.backtest(quotes, holdout_from=quotes.index[300], horizon=10).at_horizon
    fit = jc.cds.fit_quotes(quotes.iloc[:300])
    np.testing.assert_allclose(fit.forecast(10).to_numpy().ravel(), backtest.quantiles.iloc[0], rtol=1e-6)
    with pytest.warns(jc.IdentificationWarning, match="No backtest covers it"):
        fit.forecast(61, paths=1000)


def test_the_tests_keep_their_size_on_overlapping_windows():
    """Taken as independent, these windows would have a right forecast rejected about 40% of the time."""
    generator = np.random.default_rng(0)
    p_values = []
    for _ in range(1000):
        sums = np.convolve(generator.normal(size=1009), np.ones(10), "valid") / np.sqrt(10)
        breaches = sums > stats.norm.ppf(0.95)
        gap = forecast_tests.diebold_mariano(sums, 10).p_value
        p_values.append([forecast_tests.kupiec(breaches, 0.05, 10), forecast_tests.christoffersen(breaches, 10), gap])
    assert (np.mean(np.array(p_values) < 0.05, axis=0) < [0.07, 0.07, 0.1]).all()
    assert forecast_tests.kupiec(sums > stats.norm.ppf(0.8), 0.05, 10) < 0.05


def test_the_traffic_light_has_basels_zones():
    zones = [forecast_tests.traffic_light(np.arange(250) < count, 0.01) for count in (0, 4, 5, 9, 10)]
    assert zones == ["green", "green", "yellow", "yellow", "red"]
