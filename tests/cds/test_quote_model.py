import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxcredit as jc
from jaxcredit.cds import QuoteModel

PAPER = (0.004, 0.5, -0.4, 0.3, 8.0, 0.12)
VALUES = {"mu": 0.004, "kappa_p": 0.3, "kappa_q": -0.15, "sigma": 0.07, "alpha": 100.0, "noise": 0.015}
VALUES |= {"persistence": 0.99, "correlation": 0.8, "tilt": -0.7, "white": 0.5, "momentum": 0.15, "tail": 0.15}
VALUES |= {"skew": 0.1, "scale_response": 0.5, "scale_memory": 0.9, "shape_response": 0.1, "white_response": 0.05}
VALUES |= {"shape_memory": 0.98, "clock_response": 0.3, "clock_memory": 0.95}
VALUES |= {"staleness": 0.05, "stale_response": 0.05, "stale_memory": 0.95}
TRUTH = QuoteModel(**VALUES)
TENORS = [1, 5, 10]
DATES = pd.bdate_range("2010-01-04", periods=1000)
OPTIONS = {"roll": False}


@pytest.fixture(scope="module")
def quotes():
    drawn = TRUTH.simulate(jax.random.key(0), 1000, TENORS, start=0.03, tick=1e-5).spreads
    frame = pd.DataFrame(np.array(drawn), DATES, np.array(TENORS, float))
    gaps = np.random.default_rng(0).random(frame.shape) < 0.03
    gaps[[0, -1]] = False
    gaps[850] = True
    return frame.mask(gaps)


@pytest.fixture(scope="module")
def fit(quotes):
    return jc.cds.fit_quotes(quotes, **OPTIONS)


@pytest.fixture(scope="module")
def backtest(quotes):
    return jc.cds.backtest(quotes, holdout_from=DATES[600], refit_every=200, **OPTIONS)


@pytest.mark.parametrize(("alpha", "stated"), [(np.inf, 0.05), (8.0, 0.2)])
def test_without_extensions_the_likelihood_is_the_quadrature_filters(alpha, stated):
    paper = jc.cds.TimeChangedCIR(*PAPER[:4], alpha, PAPER[5])
    spreads = np.array(paper.simulate(jax.random.key(0), 120, TENORS, start=0.1).spreads)
    spreads[40], spreads[60, 1] = np.nan, np.nan
    exact = jc.cds.quadrature_filter(spreads, paper, maturities=TENORS).states
    filtered = QuoteModel(**vars(paper)).filter(spreads, TENORS)
    assert abs(filtered.log_likelihood - exact["log_likelihood"].iloc[1:].sum()) < stated * 118
    assert np.median(abs(filtered.intensity / exact["business_intensity"].to_numpy() - 1)) < 0.01


def test_with_a_still_intensity_it_is_a_kalman_filter_of_the_errors():
    model = QuoteModel(1e-12, 1e-10, 0.0, 1e-9, np.inf, 0.02, persistence=0.9, correlation=0.5, tilt=-0.5, white=0.7)
    values = np.log(0.02) + np.random.default_rng(0).normal(0, 0.03, (120, 3))
    values[0], values[50, 1] = np.log(0.02), np.nan
    scales, apart = 0.02 * (np.array(TENORS) / 5) ** -0.5, abs(np.log2(np.divide.outer(TENORS, TENORS)))
    shocks = np.pad(np.outer(scales, scales) * 0.5**apart, (0, 1))
    # The fourth state is the log of the intensity, which never moves, and which the first date leaves vague.
    prior, loadings = shocks / (1 - 0.81) + np.diag([0, 0, 0, 1.0]), np.c_[np.eye(3), np.ones(3)]
    linear = jc.filters.LinearGaussian(
        0, prior, [0.9, 0.9, 0.9, 1], shocks, loadings, (0.7 * scales) ** 2, offset=values[0]
    )
    exact = jc.filters.kalman_filter(linear, values).log_likelihood_terms[1:].sum()
    assert abs(model.log_likelihood(np.exp(values), TENORS) - exact) < 0.1


def test_the_predictive_density_integrates_to_one(quotes):
    past, logs = quotes[[5.0]].ffill().to_numpy()[:30], np.sinh(np.linspace(-10, 10, 1501)) * 1e-4
    total = jax.jit(jax.vmap(lambda last: TRUTH.log_likelihood(jax.numpy.vstack([past, last]), [5], tick=1e-4)))
    densities = np.exp(total(past[-1] * np.exp(logs)) - total(np.array([np.nan])))
    assert np.trapezoid(densities, logs) == pytest.approx(1, abs=1e-3)


def test_the_fit_recovers_the_parameters(fit):
    assert fit.converged
    assert (abs(fit.params - pd.Series(VALUES)[fit.params.index]) < 4 * fit.std_errors).all()
    assert fit.log_likelihood == pytest.approx(fit.states()["log_likelihood"].sum())
    assert fit.conf_int().notna().all().all()


def test_the_fit_has_only_the_covariance_that_it_documents(fit):
    pd.testing.assert_frame_equal(fit.cov_params(), fit.cov_params("outer_product"))
    for kind in ("hessian", "sandwich"):
        with pytest.raises(jc.InputError, match="outer_product"):
            fit.cov_params(kind)


def test_the_states_find_the_curves_that_repeat(fit, quotes):
    states = fit.states()
    assert list(states) == ["log_likelihood", "intensity", "speed", "error_scale", "stale"]
    largest_change = quotes.diff().abs().max(axis=1, skipna=False)
    assert (states["stale"][largest_change == 0] > 0.9).all()
    assert (states["stale"][largest_change > 1e-4] < 0.1).all()
    assert (largest_change == 0).sum() > 10


def test_the_plot_draws_the_last_quotes_and_the_ranges_of_the_forecast(fit, quotes):
    next_date = fit.forecast()
    forecast = pd.concat({1: next_date, 5: 1.1 * next_date}, names=["steps"])
    history, curve = jc.report.plot_quotes(fit, forecast).axes
    np.testing.assert_allclose(history.lines[0].get_ydata(), 1e4 * quotes[5.0].tail(60).dropna())
    np.testing.assert_allclose(curve.lines[0].get_xydata(), np.c_[TENORS, 1e4 * quotes.iloc[-1]])
    for number, levels in enumerate(([0.01, 0.99], [0.1, 0.9])):
        by_horizon = np.array(history.collections[number].get_segments())
        np.testing.assert_allclose(by_horizon[..., 1], 1e4 * forecast.xs(5.0, level="maturity")[levels])
        by_maturity = np.array(curve.collections[number].get_segments())
        np.testing.assert_allclose(by_maturity[:, 0, 0], TENORS)
        np.testing.assert_allclose(by_maturity[..., 1], 1e4 * next_date[levels])
    assert (history.get_ylabel(), curve.get_xlabel()) == ("5Y spread, bp", "maturity, years")
    with pytest.raises(jc.InputError, match="list of steps"):
        jc.report.plot_quotes(fit, next_date)


def test_the_backtest_is_calibrated_and_beats_the_random_walk(backtest, quotes):
    scores = backtest.table().loc["quote model"]
    assert scores["gap"] > 3 * scores["gap_error"]
    assert list(backtest.log_scores.index) == list(backtest.quantiles.index) == list(DATES[600:].drop(DATES[850]))
    outcomes = backtest.outcomes[5.0].dropna()
    for level in (0.01, 0.1, 0.9, 0.99):
        below = outcomes < backtest.quantiles[5.0, level][outcomes.index]
        assert stats.binomtest(below.sum(), len(below), level).pvalue > 1e-3
        assert ((backtest.pit()[5.0].dropna() < level) == below).all()


def test_the_rival_is_the_stated_one_at_its_best(quotes):
    whole = quotes.ffill().iloc[:300]
    reported = jc.cds.backtest(whole, holdout_from=DATES[200], **OPTIONS).log_scores["random walk"]
    changes = np.diff(np.log(whole), axis=0)

    def scores(point):
        decay, repeats, repeat_decay = special.expit(point[:3])
        degrees_of_freedom, scale = np.exp(point[3:])
        covariance = changes[:60].T @ changes[:60] / 60
        repeat_rate = 0.0
        for change, last in zip(changes, whole.to_numpy(), strict=False):
            rounding = np.diag((1e-5 / last) ** 2 / 6)
            shapes = (rounding, scale * covariance + rounding)
            log_densities = [
                stats.multivariate_t.logpdf(change, shape=shape, df=degrees_of_freedom) for shape in shapes
            ]
            yield special.logsumexp(log_densities, b=[repeats * repeat_rate, 1 - repeats * repeat_rate])
            repeat_rate += (1 - repeat_decay) * ((not change.any()) - repeat_rate)
            if change.any():
                covariance = decay * covariance + (1 - decay) * np.outer(change, change)

    best = optimize.minimize(lambda point: -sum(itertools.islice(scores(point), 199)), [3, 1, 2, 1, -1], tol=1e-3).x
    np.testing.assert_allclose(reported, list(scores(best))[199:], atol=0.1)


def test_later_quotes_change_no_earlier_forecast(backtest, quotes):
    changed = quotes.iloc[:900].copy()
    changed.iloc[810:] *= 7.3217
    rate = pd.Series(np.where(np.arange(900) < 810, 0.03, 0.08), changed.index)
    other = jc.cds.backtest(
        changed, holdout_from=DATES[600], refit_every=200, rate=rate, recovery=0.43 - rate, **OPTIONS
    )
    pd.testing.assert_frame_equal(other.quantiles[: DATES[810]], backtest.quantiles[: DATES[810]], rtol=1e-7)
    pd.testing.assert_frame_equal(other.log_scores[: DATES[809]], backtest.log_scores[: DATES[809]], rtol=1e-7)
    assert "jump by a factor of over 5" in " ".join(other.warnings)


def test_an_update_gives_the_backtests_forecast(backtest, quotes, tmp_path):
    jc.save(jc.cds.fit_quotes(quotes.iloc[:600], **OPTIONS), tmp_path / "fit.npz")
    updated = jc.load(tmp_path / "fit.npz").update(quotes.iloc[590:700]).update(quotes.iloc[700])
    np.testing.assert_allclose(updated.forecast().to_numpy().ravel(), backtest.quantiles.loc[DATES[701]], rtol=1e-7)
    with pytest.raises(jc.InputError, match="no date after"):
        updated.update(quotes.iloc[:700])


def test_simulated_steps_agree_with_the_exact_one_and_widen(fit):
    table = fit.forecast([1, 2, 16], levels=[0.05, 0.95], paths=4000, method="model")
    widths = np.log(table[0.95] / table[0.05]).unstack()
    assert (widths.loc[2] / widths.loc[1]).between(1.05, 1.7).all()
    assert (widths.loc[16] / widths.loc[2]).between(1.8, 3.5).all()


def test_value_at_risk_is_the_loss_on_the_forecast_curve(fit):
    curve, last = fit.hazard_curve(), fit.spreads.iloc[-1]
    for notional, level in ((1e7, 0.99), (-1e7, 0.01)):
        risk, moved = fit.risk(notional, 5, 0.01), fit.forecast(levels=[level])[level][5.0] / last[5.0]
        after = jc.cds.hazard_curve(last * moved, curve.trade_date, roll=False).value(notional, 5, 0.01)
        assert risk.value_at_risk == pytest.approx(risk.value - after.value, rel=0.02)
    levels = (np.arange(2000) + 0.5) / 2000 * 0.01
    falls = last[5.0] - fit.forecast(levels=[*levels, 0.01]).loc[5.0].to_numpy()
    assert risk.expected_shortfall / risk.value_at_risk == pytest.approx(falls[:-1].mean() / falls[-1], rel=0.02)


@pytest.mark.parametrize(
    ("change", "holdout", "said"),
    [
        (lambda y: y, 995, "5 to test"),
        (lambda y: y * 0 + 0.01, 500, "constant"),
        (lambda y: y.add_prefix("Upfront ").add_suffix("Y"), 500, "coupon"),
    ],
)
def test_unusable_input_is_named(quotes, change, holdout, said):
    with pytest.raises(jc.InputError, match=said):
        jc.cds.backtest(change(quotes), holdout_from=DATES[holdout])


def test_the_command_forecasts_without_the_posterior_and_updates(command, quotes, tmp_path):
    table = (1e4 * quotes).round(1).add_suffix("Y").assign(Recovery=[np.nan] * 5 + [0.4] * 995)
    table.to_csv(tmp_path / "quotes.csv")
    given = ["cds", tmp_path / "quotes.csv", "--units", "bp", "--no-roll", "--json"]
    first = command(*given, "--no-posterior", "--to", DATES[-6].date(), "--out", tmp_path / "out").summary
    assert first["findings"][0].startswith(f"The last 5Y quote is {table.iloc[-6, 1]:,.0f} bp")
    assert first["parameters"] == first["quote_parameters"]
    assert first["backtest"]["winner"] == "quote model"
    assert "The recovery starts only on 2010-01-11" in " ".join(first["warnings"])
    later = command(*given, "--update", tmp_path / "out/fit.npz").summary
    assert later["quote_parameters"] == first["quote_parameters"]
    row = later["quote_forecast"][1]
    assert (row["after"], row["last"]) == (str(DATES[-1].date()), table.iloc[-1, 1])
    assert row["1.0%"] < row["last"] < row["99.0%"]
    assert later["position"]["expected_shortfall"] > later["position"]["value_at_risk"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mattel", "marathon-oil", "safeway"])
def test_real_quotes_are_forecast_better_than_by_the_random_walk(data, name):
    spreads = jc.io.read_curves(data / f"cds/{name}-bp.csv", units="bp", end=2011)
    scores = jc.cds.backtest(spreads, holdout_from=2010).table().iloc[0]
    assert min(scores["gap"], scores["gap_when_changed"]) > 0
    assert min(scores["lower_kupiec"], scores["upper_kupiec"]) > 1e-3


def test_an_update_takes_a_correction_and_refuses_another_name(fit, quotes):
    corrected = quotes.copy()
    last = fit.spreads.index[-1]
    corrected.loc[last] *= 1.5
    with pytest.warns(jc.DataWarning, match=f"corrected on 1 date: {last:%Y-%m-%d}"):
        updated = fit.update(corrected[:last])
    assert (updated.forecast()[0.5] > 1.3 * fit.forecast()[0.5]).all()
    assert "No date is added" in " ".join(jc.report.Report(updated, beside=[fit]).findings)
    with pytest.raises(jc.InputError, match="another series"):
        fit.update(3 * quotes)
    with pytest.warns(jc.DataWarning, match="recovery differs from the saved one"):
        fit.update(corrected, recovery=pd.Series(0.25, quotes.index))


def test_a_curve_that_cannot_be_bootstrapped_values_a_position_from_its_own_quote(fit):
    inverted = fit.spreads.tail(1).shift(1, freq="B") * 0 + 0.05 / fit.spreads.columns.to_numpy() ** 1.5
    fit, years = fit.update(inverted), inverted.columns[-1]
    with pytest.raises(jc.InputError, match="No hazard rate"):
        fit.hazard_curve()
    with pytest.warns(jc.DataWarning, match="cannot be bootstrapped"):
        risk = fit.risk(1e7, years, 0.01)
    alone = jc.cds.hazard_curve(inverted.iloc[0][[years]], inverted.index[0], roll=fit._market.roll)
    assert risk.value == pytest.approx(alone.value(1e7, years, 0.01).value)
    assert risk.value_at_risk > 0
    assert any("cannot be bootstrapped" in text for text in jc.report.Report(fit, beside=[risk]).warnings)
