"""A backtest's verdict, table and plots, on forecasters whose laws are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcredit as jc
from jaxcredit.inference.internal import Forecasts, backtest_finding, backtest_winner, run_backtest
from jaxcredit.numerics.quantiles import QUANTILE_LEVELS
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._render import table_as_text
from jaxcredit.report._tables import as_shown

MEAN = 0.01
SCALE = 0.001
SPREADS = pd.DataFrame(
    np.random.default_rng(0).normal(MEAN, SCALE, (420, 2)), pd.bdate_range("2020-01-01", periods=420), [1.0, 5.0]
)
HELD_OUT = SPREADS.iloc[20:]


def normal_forecaster(scale):
    law = stats.norm(MEAN, scale)

    def forecast(rows):
        outcomes = SPREADS.to_numpy()[rows]
        quantiles = np.tile(law.ppf(QUANTILE_LEVELS), (*outcomes.shape, 1))
        return Forecasts(law.logpdf(outcomes).sum(axis=1), quantiles, law.cdf(outcomes))

    return forecast


def backtest_of(model_scale, rival_scale):
    forecasters = {"model": normal_forecaster(model_scale), "rival": normal_forecaster(rival_scale)}
    return run_backtest(SPREADS, 20, 150, forecasters, ())


@pytest.fixture(scope="module")
def backtest():
    return backtest_of(SCALE, 2 * SCALE)


@pytest.mark.parametrize(
    ("model_scale", "rival_scale", "winner", "verdict", "direction"),
    [
        (SCALE, 2 * SCALE, "model", "the model beat the rival", "higher"),
        (2 * SCALE, SCALE, "rival", "the rival beat the model", "lower"),
        (SCALE, SCALE, None, "the model and the rival did about equally well", "higher"),
    ],
)
def test_the_finding_names_the_winner_and_gives_the_models_figures(
    model_scale, rival_scale, winner, verdict, direction
):
    backtest = backtest_of(model_scale, rival_scale)
    finding = backtest_finding(backtest)
    pit = stats.norm.cdf(HELD_OUT[5.0], MEAN, model_scale)
    gap = backtest.table().loc["model", "gap"]
    assert backtest_winner(backtest) == winner
    assert finding.startswith(f"In a backtest on 400 dates from 2020-01-29, {verdict}.")
    assert f"held {np.mean(abs(pit - 0.5) < 0.45):.0%} of the 5Y quotes" in finding
    assert f"{np.mean(pit < 0.01):.1%} fell below its 1% quantile, and {np.mean(pit > 0.99):.1%} above" in finding
    assert float(finding.partition("the model's was ")[2].split()[0]) == pytest.approx(abs(gap), abs=0.005)
    assert f"{direction} on the average date" in finding


def test_a_reader_sees_one_row_a_measure_and_the_file_keeps_its_fields(backtest):
    table = backtest_page(backtest, ()).tables[0]
    pd.testing.assert_frame_equal(table.frame, backtest.table())
    shown = as_shown(table, 60)
    cells = {measure: values for measure, *values in shown.rows}
    assert shown.header == ["measure", "model", "rival"]
    assert len(shown.rows) == len(table.frame.columns)
    assert cells["Lead in log score over the rival"] == [f"{table.frame.loc['model', 'gap']:+.3f}", "–"]
    losses = cells["Quantile error (pinball loss in bp; lower is better)"]
    assert losses == [f"{1e4 * loss:.3f}" for loss in table.frame["pinball"]]
    assert max(map(len, table_as_text(shown).splitlines())) <= 100


def test_the_calibration_plot_draws_each_forecasters_histogram(backtest):
    figure = jc.report.plot_pit(backtest, "1Y")
    for panel, name, scale in zip(figure.axes, ["model", "rival"], [SCALE, 2 * SCALE], strict=True):
        densities, _ = np.histogram(stats.norm.cdf(HELD_OUT[1.0], MEAN, scale), 20, range=(0, 1), density=True)
        np.testing.assert_allclose([bar.get_height() for bar in panel.containers[0]], densities)
        band = panel.patches[0]
        half_width = 1.96 * stats.binom.std(400, 1 / 20) / 20
        np.testing.assert_allclose([band.get_y(), band.get_height()], [1 - half_width, 2 * half_width])
        assert panel.get_title("left") == f"{name}, 1Y"
        assert panel.get_xlabel()
    assert figure.axes[0].get_ylabel() == "density"


def test_the_breach_plot_draws_the_errors_the_band_and_the_running_lead(backtest):
    top, bottom = jc.report.plot_breaches(backtest).axes
    errors = 1e4 * (HELD_OUT[5.0] - MEAN)
    limit = 1e4 * stats.norm.ppf(0.99, 0, SCALE)
    points, crosses = top.lines
    np.testing.assert_allclose(points.get_ydata(), errors)
    assert list(crosses.get_xdata()) == list(errors.index[abs(errors) > limit])
    assert len(crosses.get_xdata()) > 0
    band_heights = top.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band_heights.min(), band_heights.max()], [-limit, limit])

    gaps = stats.norm.logpdf(HELD_OUT, MEAN, SCALE) - stats.norm.logpdf(HELD_OUT, MEAN, 2 * SCALE)
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), gaps.sum(axis=1).cumsum())
    assert top.get_ylabel() == "5Y less median forecast, bp"
    assert bottom.get_ylabel() == "lead in log score"
