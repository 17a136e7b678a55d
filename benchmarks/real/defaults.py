"""The verdicts on simulated counts, the backtests on real ones, and a replay of 2007 to 2010."""

import jax
import numpy as np
import pandas as pd

import jaxcredit as jc

LENGTH = 393
CASE_2 = ([1.0, 0.3], [0.2, 0.4], [0.3, 0.5], [[0.9, 0.1], [0.1, 0.9]])


def simulated(*parameters, length=LENGTH):
    return lambda seed: np.asarray(
        jc.defaults.SwitchingCounts(*parameters).simulate(jax.random.key(seed), length).counts
    )


DESIGNS = {
    "Independent Poisson": lambda seed: np.random.default_rng(seed).poisson(2.7, LENGTH),
    "Independent negative binomial": lambda seed: np.random.default_rng(seed).negative_binomial(2, 2 / 4.7, LENGTH),
    "Two regimes, no contagion": simulated([0.3, 1.5], [0, 0], [0, 0], [[0.95, 0.05], [0.05, 0.95]]),
    "One regime with contagion": simulated(0.1, 0.4, 0.4, 1.0),
    "The paper's case 2, 500 dates": simulated(*CASE_2, length=500),
}


def verdicts(_, series=200, designs=DESIGNS):
    """How often each is found at the 5% level, in 200 series of each independent kind and 50 of the others."""
    rows = {}
    for name, draw in designs.items():
        seeds = range(series if name.startswith("Independent") else series // 4)
        found = (jc.defaults.assess(jc.defaults.fit(draw(seed), regimes=1, starts=2), seed=seed) for seed in seeds)
        rows[name] = pd.DataFrame(
            [{"contagion": each.contagion_found, "regimes": each.regimes_found} for each in found]
        ).mean()
        print(name, rows[name].to_dict(), flush=True)
    return pd.DataFrame(rows).T


def series(data):
    macro = jc.io.read_columns(data / "defaults/fred-md.csv")
    failures = jc.defaults.count_events(jc.io.read_events(data / "defaults/fdic-banklist.csv"))
    bankruptcies = jc.io.read_counts(data / "defaults/bankruptcies-monthly.csv")
    return bankruptcies, failures, macro.assign(SPREAD=macro["BAA"] - macro["GS10"])


def backtests(data):
    """Refitted every 24 months. The covariates are BAA − GS10 a month back, and UNRATE's change two months back."""
    bankruptcies, failures, macro = series(data)
    known = jc.defaults.make_covariates(macro, ["UNRATE:diff:lag2", "SPREAD:lag1"], bankruptcies) - [0, 2]
    cases = {
        "Bankruptcies from 2000": (bankruptcies, None, "2000"),
        "The same, with covariates": (bankruptcies, known, "2000"),
        "Bank failures from 2008": (failures, None, "2008"),
        "Bank failures from 2012": (failures, None, "2012"),
    }
    rows = {}
    for name, (counts, covariates, year) in cases.items():
        result = jc.defaults.backtest(counts, covariates, holdout_from=year, refit_every=24)
        for each in (result, result.at_horizon):
            (_, own), (_, fitted), (_, rival) = each.table().iterrows()
            low, high = (each.quantiles["defaults", level] for level in (0.05, 0.95))
            rows[name, each.steps] = {
                "rival": rival["log_score"],
                **own[["gap", "gap_error", "coverage_90"]],
                "within_quantiles": each.outcomes["defaults"].between(low, high).mean(),
                "two_poisson_gap": fitted["gap"],
            }
    return pd.DataFrame(rows).T


def replay(data):
    """Given the covariates of 2007-10 to 2010-09, when there were 160 bankruptcies, by the end of the fit."""
    counts, _, macro = series(data)
    models = {
        "Two Poisson regimes": {},
        "One negative binomial regime": {"regimes": 1, "distribution": "negative-binomial"},
        "Two, with switching": {"switching": True},
    }
    rows = {}
    for last in ("2017-09", "2007-09"):
        covariates = jc.defaults.make_covariates(macro, ["UNRATE:diff", "SPREAD:center"], counts[:last])
        for name, options in models.items():
            fit = jc.defaults.fit(counts[:last], covariates, **options)
            totals = fit.stress(covariates["2007-10":"2010-09"]).table().iloc[0]
            rows[last, name] = {"bic": fit.bic, **totals[["mean", "5%", "50%", "95%", "flag"]]}
    return pd.DataFrame(rows).T


TABLES = {table.__name__: table for table in (replay, backtests, verdicts)}
