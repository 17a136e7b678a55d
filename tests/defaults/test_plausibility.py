"""Books with few defaults, last counts that are incomplete, and implausible forecasts."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcredit as jc
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._data.plausibility import incomplete_last_count
from jaxcredit.defaults._results.wording import count_words, probability_words

YEARS = pd.date_range("2000-01-01", periods=20, freq="YS", name="year")
FIRMS = pd.Series(np.random.default_rng(0).integers(250, 350, 20), YEARS, name="firms")


def one_default_in(*years):
    return pd.Series(np.isin(np.arange(20), years).astype(int), YEARS, name="defaults")


@pytest.mark.parametrize("years", [(), (3, 11)])
def test_the_bounds_leave_the_stated_probability_of_so_few_defaults(years):
    bound = jc.defaults.probability_bound(one_default_in(*years), FIRMS, level=0.9, correlation=0.24)
    assert stats.binom.cdf(len(years), FIRMS.sum(), bound.independent) == pytest.approx(0.1)
    rng = np.random.default_rng(1)
    scores = (special.ndtri(bound.correlated) - np.sqrt(0.24) * rng.normal(size=(50_000, 20))) / np.sqrt(0.76)
    share = np.mean(rng.binomial(FIRMS, special.ndtr(scores)).sum(axis=1) <= len(years))
    assert share == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 50_000))
    uncorrelated = jc.defaults.probability_bound(one_default_in(*years), FIRMS, correlation=0)
    assert uncorrelated.correlated == pytest.approx(stats.beta.ppf(0.95, len(years) + 1, FIRMS.sum() - len(years)))


def test_a_book_without_defaults_gets_its_bound(command, tmp_path):
    pd.concat([one_default_in(), FIRMS], axis=1).to_csv(tmp_path / "book.csv")
    run = command("defaults", tmp_path / "book.csv", "--exposure", "firms", "--out", tmp_path / "out", "--json")
    assert run.summary["probability_bound"]["independent"] == pytest.approx(1 - 0.05 ** (1 / FIRMS.sum()))
    assert jc.load(tmp_path / "out/fit.npz").independent == run.summary["probability_bound"]["independent"]


def test_a_late_first_default_leaves_every_year_counted_and_possible():
    fit = jc.defaults.fit(one_default_in(12), exposure=FIRMS, regimes=1, distribution="binomial")
    assert fit.observations == 20
    assert fit.predictions()["default_probability"].min() > 1e-9


def test_a_fractional_exposure_is_named():
    with pytest.raises(jc.InputError, match=r"fractional on 2000-01-01.*\.5"):
        jc.defaults.fit(one_default_in(3), exposure=FIRMS + 0.5, regimes=1, distribution="binomial")


def test_small_figures_keep_two_digits():
    assert list(map(probability_words, [0.000139, 0.0523, 0])) == ["0.014%", "5.23%", "0%"]
    assert list(map(count_words, [0.0504, 0.0999, -3.21, 1234.5, 2.0])) == ["0.050", "0.10", "-3.2", "1,234", "2"]


def test_an_incomplete_last_count_is_questioned_and_a_whole_one_seldom():
    months = pd.date_range("2010-01-01", periods=96, freq="MS")
    rng = np.random.default_rng(0)

    def questioned(reported_share):
        means = 60 * np.exp(np.cumsum(rng.normal(0, 0.04, 96)) + rng.normal(0, 0.1, 96))
        means[-1] *= reported_share
        data = prepare(pd.Series(rng.poisson(means), months), None, None)
        return "looks incomplete" in incomplete_last_count(data)

    assert np.mean([questioned(1.0) for _ in range(200)]) <= 0.03
    assert np.mean([questioned(0.3) for _ in range(50)]) >= 0.9

    counts = pd.Series(np.r_[np.full(95, 60), 6], months)
    shrinking_book = pd.Series(np.r_[np.full(95, 1e3), 1e2], months)
    assert not incomplete_last_count(prepare(counts, None, shrinking_book))


def test_a_forecast_far_beyond_the_record_is_flagged():
    counts = pd.Series(np.random.default_rng(0).poisson(8, 136), pd.period_range("1990Q1", periods=136, freq="Q"))
    fit = jc.defaults.fit(counts, regimes=1, starts=2)
    assert not fit.forecast().attrs["flag"]
    far_too_high = jc.defaults.SwitchingCounts(intercept=4.5, persistence=0, contagion=0, transition=1)
    with pytest.warns(jc.IdentificationWarning, match=f"far beyond the record of {counts.max()}"):
        dataclasses.replace(fit, model=far_too_high).forecast()
