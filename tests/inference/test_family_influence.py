"""The families' influence, against refits without a date."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.inference.internal_kernels import Objective
from jaxcredit.spreads._analyses import robust_fit

SAVED = Path(__file__).parents[1] / "saved"
YEARS = [3, 5, 7, 10]
VASICEK = jc.spreads.Vasicek(0.03, 0.6, 0.01, -0.2, [4e-4, 3e-4, 2e-4, 4e-4], YEARS)
DAYS = pd.bdate_range("2024-01-01", periods=120)


def simulated_spreads():
    return pd.DataFrame(np.array(VASICEK.simulate(jax.random.key(0), len(DAYS)).spreads), DAYS, YEARS)


def assert_tracks(fit, refit_without, dates, name, *, correlation):
    changes = np.array([fit.params[name] - refit_without(date).params[name] for date in dates])
    influence = fit.influence().loc[dates, name].to_numpy()
    assert np.corrcoef(influence, changes)[0, 1] > correlation
    assert 2 / 3 < influence @ changes / (influence @ influence) < 3 / 2


@pytest.mark.slow
def test_default_counts():
    months = pd.period_range("2010-01", periods=96, freq="M")
    counts = pd.Series(np.random.default_rng(0).poisson(5.0, len(months)), months, float).mask(months == "2012-06")
    options = {"regimes": 1, "fixed": {"persistence": 0, "contagion": 0}, "starts": 2}
    fit = jc.defaults.fit(counts, **options)
    assert fit.influence().index.equals(fit.counts.index)
    assert (fit.influence().iloc[29] == 0).all()

    def refit_without(date):
        return jc.defaults.fit(fit.counts.mask(fit.counts.index == date), **options)

    assert_tracks(fit, refit_without, fit.counts.index[3::8], "intercept", correlation=0.99)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.JaxcreditWarning")
def test_spreads():
    spreads = simulated_spreads()
    fit = jc.spreads.fit(spreads, exclude=DAYS[[7]], errors="paper")
    influence = fit.influence()
    assert influence.index.equals(DAYS)
    assert (influence.iloc[7].dropna() == 0).all()
    assert jc.report.Report(fit).summary()["influence"]["parameter"] == "sigma"

    def refit_without(date):
        return jc.spreads.fit(spreads, exclude=[DAYS[7], date], errors="paper")

    ranked = influence["noise[1]"].sort_values().index
    assert_tracks(fit, refit_without, ranked[[0, 1, 2, -3, -2, -1]], "noise[1]", correlation=0.95)


def weighted_terms(model, weights, *inputs):
    return weights * robust_fit.RobustSpreads._terms(model, *inputs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.JaxcreditWarning")
def test_robust_spreads_against_refits_without_a_term(monkeypatch):
    """Errors persist, so to exclude a date is not to drop its term: its move shows again on the next date."""
    spreads = simulated_spreads()
    monkeypatch.setattr(robust_fit, "_TOLERANCE", 1e-6)  # the usual one allows more error than most dates' influence

    def refit_without(date):
        def objective(parameter_map, model, inputs, _):
            weights = np.ones(len(inputs[0]))
            weights[np.flatnonzero(date == DAYS)] = 0
            return Objective(parameter_map, model, (weights, *inputs), weighted_terms)

        monkeypatch.setattr(robust_fit, "Objective", objective)
        return jc.spreads.fit(spreads, errors="robust")

    fit = refit_without(pd.NaT)
    assert jc.report.Report(fit).summary()["influence"]["parameter"] == "sigma"
    assert_tracks(fit, refit_without, DAYS[10::4], "sigma", correlation=0.8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.JaxcreditWarning")
def test_cds_quotes_keep_the_dates_that_were_fitted():
    model = jc.cds.TimeChangedCIR(0.004, 0.5, -0.4, 0.3, 8.0, 0.06)
    days = DAYS[:61]
    quotes = pd.DataFrame(np.array(model.simulate(jax.random.key(0), 61, [1, 5], start=0.06).spreads), days, [1, 5])
    quotes.iloc[30] *= [1.6, 0.7]
    fit = jc.cds.fit_quotes(quotes[:60])
    in_errors = fit.update(quotes[60:]).influence() / fit.std_errors
    assert in_errors.index.equals(days[:60])
    assert in_errors.abs().max(axis=1).idxmax() in days[30:32]


@pytest.mark.parametrize(
    ("file", "message"), [("format-2/spreads.SpreadFit", "Fit the data again"), ("format-3/panel.PanelFit", "detect")]
)
def test_an_old_file_and_a_panel_say_why_they_have_none(file, message):
    with pytest.raises(jc.InputError, match=message):
        jc.load(SAVED / f"{file}.npz").influence()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.JaxcreditWarning")
def test_the_papers_cds_fit_finds_a_bad_quote():
    model = jc.cds.TimeChangedCIR(0.004, 0.5, -0.4, 0.3, 8.0, 0.06)
    days = DAYS[:60]
    quotes = pd.DataFrame(np.array(model.simulate(jax.random.key(0), 60, [1, 5], start=0.06).spreads), days, [1, 5])
    quotes.iloc[30] *= [1.6, 0.7]
    fit = jc.cds.fit(quotes)
    in_errors = fit.influence() / fit.std_errors
    assert in_errors.index.equals(days)
    assert in_errors.abs().max(axis=1).idxmax() in days[30:32]
