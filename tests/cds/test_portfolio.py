"""A portfolio's risk and its backtest, on curves whose law is known."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcredit as jc
from jaxcredit.cds._kernels import scenarios
from jaxcredit.cds._kernels.dependence import correlation_root

DATES = pd.bdate_range("2020-01-01", periods=700)
OPTIONS = {"steps": 5, "roll": False}
POSITIONS = pd.DataFrame(
    {
        "name": ["A", "A", "B", "C"],
        "notional": [1e7, -4e6, 6e6, -8e6],
        "maturity": ["5Y", "2Y", "5Y", "2026-06-20"],
        "coupon": [0.01, 0.01, 0.05, 0.01],
    }
)


def curves(seed, names="ABCD", dates=DATES):
    """Random walks in the logs, with a correlation of a half between names."""
    generator = np.random.default_rng(seed)
    market = generator.normal(size=(len(dates), 1))
    quotes = {}
    for name in names:
        shocks = market + generator.normal(size=(len(dates), 1)) + 0.3 * generator.normal(size=(len(dates), 3))
        quotes[name] = pd.DataFrame([0.008, 0.012, 0.015] * np.exp(0.01 * shocks.cumsum(axis=0)), dates, [1, 3, 5])
    return quotes


@pytest.fixture(scope="module")
def quotes():
    return curves(0)


@pytest.fixture(scope="module")
def risk(quotes):
    return jc.cds.portfolio_risk(quotes, POSITIONS, **OPTIONS)


@pytest.fixture(scope="module")
def fit(quotes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxcreditWarning)
        return jc.cds.fit_quotes(quotes["A"], roll=False)


@pytest.mark.parametrize("steps", [1, 10])
@pytest.mark.parametrize(("notional", "maturity"), [(1e7, "5Y"), (-1e7, "4Y")])
def test_one_position_has_its_fits_risk(fit, steps, notional, maturity):
    alone = fit.risk(notional, maturity, 0.01, steps=steps)
    position = {"name": ["A"], "notional": [notional], "maturity": [maturity], "coupon": [0.01]}
    risk = jc.cds.portfolio_risk({"A": fit}, position, steps=steps)
    assert risk.value == pytest.approx(alone.value)
    assert risk.jumps_to_default["A"] == pytest.approx(alone.jump_to_default)
    np.testing.assert_allclose(risk.cs01.loc["A"], alone.cs01)
    assert risk.value_at_risk == pytest.approx(alone.value_at_risk, rel=0.03)
    assert risk.expected_shortfall == pytest.approx(alone.expected_shortfall, rel=0.03)


def test_positions_that_cancel_have_no_risk(quotes):
    both_ways = pd.concat([POSITIONS, POSITIONS.assign(notional=-POSITIONS["notional"])], ignore_index=True)
    risk = jc.cds.portfolio_risk(quotes, both_ways, **OPTIONS)
    assert [risk.value, risk.value_at_risk, risk.expected_shortfall] == pytest.approx([0, 0, 0], abs=1e-6)
    assert "passed its 99% value at risk 0 times" in " ".join(
        jc.cds.portfolio_backtest(quotes, both_ways, holdout_from=DATES[-30], **OPTIONS).summary().split()
    )


def test_contributions_add_up_and_marginal_risks_match_differences(quotes, risk):
    table = risk.contributions
    assert table["expected_shortfall"].sum() == pytest.approx(risk.expected_shortfall)
    assert risk.expected_shortfall == pytest.approx(np.sort(risk.losses)[-200:].mean())
    notionals = table["notional"].to_numpy()
    np.testing.assert_allclose(jax.grad(risk.shortfall)(notionals), table["marginal_shortfall"])
    for row, bump in enumerate(100 * np.eye(len(table))):
        bumped = jc.cds.portfolio_risk(quotes, POSITIONS.assign(notional=notionals + bump), **OPTIONS)
        difference = (bumped.expected_shortfall - risk.expected_shortfall) / 100
        assert difference == pytest.approx(table["marginal_shortfall"][row], rel=1e-3)


def test_the_hedge_is_the_least_shortfall_that_a_search_finds(quotes):
    trade = {"name": "D", "notional": 0.0, "maturity": "5Y", "coupon": np.nan}
    risk = jc.cds.portfolio_risk(quotes, pd.concat([POSITIONS, pd.DataFrame([trade])], ignore_index=True), **OPTIONS)
    search = optimize.minimize_scalar(
        lambda notional: float(risk.shortfall([*POSITIONS["notional"], notional])), bounds=(-3e7, 3e7)
    )
    hedge = risk.hedge("d")
    assert hedge.expected_shortfall == pytest.approx(search.fun, rel=1e-5)
    assert hedge.expected_shortfall < risk.expected_shortfall
    assert hedge.trades["notional"][0] == pytest.approx(search.x, rel=0.01)


def test_a_saved_risk_draws_the_same_scenarios(risk, tmp_path):
    jc.save(risk, tmp_path / "risk.npz")
    assert jc.load(tmp_path / "risk.npz").shortfall(POSITIONS["notional"]) == pytest.approx(risk.expected_shortfall)


def test_names_move_together_as_the_data_do(risk):
    losses = np.asarray(risk._unit_losses())[risk._benchmarks]
    between_names = stats.spearmanr(losses.T).statistic[np.triu_indices(len(losses), 1)]
    assert between_names.mean() == pytest.approx(0.46, abs=0.1)  # Spearman's, for Pearson's 1 / 2.09


def test_a_name_that_starts_late_keeps_its_correlation():
    generator = np.random.default_rng(0)
    scores = (generator.normal(size=(2000, 1)) + generator.normal(size=(2000, 6))) / np.sqrt(2)
    whole = correlation_root(scores, np.arange(6))
    scores[:1500, 0] = np.nan
    late = correlation_root(scores, np.arange(6))
    np.testing.assert_allclose((late.T @ late)[0], (whole.T @ whole)[0], atol=0.06)


@pytest.mark.parametrize(("paths", "level"), [(1000, 0.99), (1030, 0.99), (20_000, 0.975)])
def test_the_shortfall_is_the_mean_of_the_quantiles_beyond_the_level(paths, level):
    losses = np.random.default_rng(paths).standard_t(4, paths)
    levels = level + (1 - level) * (np.arange(100_000) + 0.5) / 100_000
    expected = np.quantile(losses, levels, method="inverted_cdf").mean()
    assert scenarios.expected_shortfall(np.ones(1), losses[None], level) == pytest.approx(expected, rel=1e-4)


def test_late_stale_and_defaulted_names_stay_in_the_total(quotes, risk):
    ragged = quotes | {"A": quotes["A"].iloc[300:].drop(DATES[400:420]), "B": quotes["B"].iloc[:-7]}
    with pytest.warns(jc.DataWarning, match=r"B \(2022-08-26\) end before"):
        result = jc.cds.portfolio_risk(ragged, POSITIONS, **OPTIONS)
    assert result.expected_shortfall == pytest.approx(risk.expected_shortfall, rel=0.25)

    without_b = {name: table for name, table in quotes.items() if name != "B"}
    settled = jc.cds.portfolio_risk(without_b, POSITIONS, defaulted={"B": 0.25}, **OPTIONS).contributions.loc[2]
    assert settled[["value", "expected_shortfall", "jump_to_default"]].tolist() == [-0.75 * 6e6, 0, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": ["A", "A", "B", "ZED"]}, "positions in 'ZED', but no quotes"),
        ({"coupon": 100}, "coupon as a decimal"),
        ({"notional": [1, np.nan, 1, 1]}, "position 1, in A, has no notional"),
        ({"maturity": "2001-06-20"}, "^A: "),
    ],
)
def test_a_bad_position_is_named(quotes, change, message):
    with pytest.raises(jc.InputError, match=message):
        jc.cds.portfolio_risk(quotes, POSITIONS.assign(**change), **OPTIONS)


def test_a_name_that_cannot_be_fitted_stops_the_total(quotes):
    with pytest.raises(jc.InputError, match=r"^B: "):
        jc.cds.portfolio_risk(quotes | {"B": quotes["B"].iloc[-3:]}, POSITIONS, **OPTIONS)


@pytest.mark.filterwarnings("ignore::jaxcredit.JaxcreditWarning")
@pytest.mark.parametrize("steps", [5, pytest.param(1, marks=pytest.mark.slow)])
def test_later_quotes_change_no_earlier_figure(quotes, steps):
    changed = {name: table.mul(np.where(DATES[660] <= DATES, 1.7321, 1), axis=0) for name, table in quotes.items()}
    options = {"holdout_from": DATES[620], "refit_every": 30, "steps": steps, "roll": False}
    before, after = (jc.cds.portfolio_backtest(each, POSITIONS, **options) for each in (quotes, changed))
    last_unchanged = DATES[659 + steps]  # the outcome of the last forecast made before the change
    pd.testing.assert_frame_equal(after.value_at_risk[:last_unchanged], before.value_at_risk[:last_unchanged])
    pd.testing.assert_series_equal(after.losses[: DATES[659]], before.losses[: DATES[659]])
    assert (after.value_at_risk.iloc[-1] != before.value_at_risk.iloc[-1]).all()


def test_the_backtest_judges_the_figure_that_portfolio_risk_gives(quotes):
    positions = POSITIONS.assign(maturity=[5, 2, 5, 3])
    backtest = jc.cds.portfolio_backtest(quotes, positions, holdout_from=DATES[670], **OPTIONS)
    earlier = {name: table.iloc[:670] for name, table in quotes.items()}
    risk = jc.cds.portfolio_risk(earlier, positions, **OPTIONS)
    assert backtest.value_at_risk.iloc[0, 0] == pytest.approx(risk.value_at_risk, rel=0.08)

    # The backtest values under flat hazard rates, and this on the whole bootstrapped curves.
    def value(row):
        total = 0.0
        for name, notional, maturity, coupon in positions.itertuples(index=False):
            curve = jc.cds.hazard_curve(quotes[name].iloc[row], DATES[669], roll=False)
            total += curve.value(notional, maturity, coupon).value
        return total

    assert backtest.losses.iloc[0] == pytest.approx(value(669) - value(674), abs=0.03 * risk.value_at_risk)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.JaxcreditWarning")
def test_the_value_at_risk_holds_its_level():
    """2,400 separate windows, so a true rate of 5% has a standard error of 0.45%."""
    dates = pd.bdate_range("2020-01-01", periods=1500)
    positions = POSITIONS.assign(maturity=[5, 2, 5, 3])
    options = {"holdout_from": dates[500], "level": 0.95, **OPTIONS}
    tables = [jc.cds.portfolio_backtest(curves(seed, "ABC", dates), positions, **options).table() for seed in range(12)]
    assert np.mean([table["breach_rate"] for table in tables], axis=0) == pytest.approx([0.05, 0.05], abs=0.015)
