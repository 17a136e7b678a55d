"""The verdicts on simulated counts, the backtests on real ones, and a replay of 2007 to 2010."""

import jax
import numpy as np
import pandas as pd

import jaxcredit as jc
from jaxcredit.defaults._analyses.study import CASES

LENGTH = 393  # the months in the paper's sample, whose mean count is 2.7


def simulated(*parameters, length=LENGTH):
    """Makes a function from a seed to the counts of the `SwitchingCounts` with these parameters."""

    def draw(seed):
        model = jc.defaults.SwitchingCounts(*parameters)
        return np.asarray(model.simulate(jax.random.key(seed), length).counts)

    return draw


DESIGNS = {
    "Independent Poisson": lambda seed: np.random.default_rng(seed).poisson(2.7, LENGTH),
    "Independent negative binomial": lambda seed: np.random.default_rng(seed).negative_binomial(2, 2 / 4.7, LENGTH),
    "Two regimes, no contagion": simulated([0.3, 1.5], [0, 0], [0, 0], [[0.95, 0.05], [0.05, 0.95]]),
    "One regime with contagion": simulated(0.1, 0.4, 0.4, 1.0),
    "The paper's case 2, 500 dates": simulated(*CASES[2], length=500),
}


def verdicts(_, series=200, designs=DESIGNS):
    """How often each is found at the 5% level, in 200 series of each independent kind and 50 of the others."""
    rows = {}
    for name, draw in designs.items():
        claims = []
        for seed in range(series if name.startswith("Independent") else series // 4):
            # The tests take only the data from the fit, so the cheapest one will do.
            assessment = jc.defaults.assess(jc.defaults.fit(draw(seed), regimes=1, starts=2), seed=seed)
            claims.append({"contagion": assessment.contagion_found, "regimes": assessment.regimes_found})
        rows[name] = pd.DataFrame(claims).mean()
        print(name, rows[name].to_dict(), flush=True)
    return pd.DataFrame(rows).T


def read_bankruptcies(data):
    return jc.io.read_counts(data / "defaults/bankruptcies-monthly.csv")


def read_macro(data):
    """The FRED-MD series, and the credit spread of Baa bonds over ten-year Treasuries."""
    macro = jc.io.read_columns(data / "defaults/fred-md.csv")
    return macro.assign(SPREAD=macro["BAA"] - macro["GS10"])


def backtests(data):
    """Refitted every 24 months. The covariates are BAA − GS10 a month back, and UNRATE's change two months back."""
    bankruptcies = read_bankruptcies(data)
    failures = jc.defaults.count_events(jc.io.read_events(data / "defaults/fdic-banklist.csv"))
    known = jc.defaults.make_covariates(read_macro(data), ["UNRATE:diff:lag2", "SPREAD:lag1"], bankruptcies)
    known["SPREAD:lag1"] -= 2  # a round number near its mean. `center` would use the held-out dates
    cases = {
        "Bankruptcies from 2000": (bankruptcies, None, "2000"),
        "The same, with covariates": (bankruptcies, known, "2000"),
        "Bank failures from 2008": (failures, None, "2008"),
        "Bank failures from 2012": (failures, None, "2012"),
    }
    rows = {}
    for name, (counts, covariates, year) in cases.items():
        result = jc.defaults.backtest(counts, covariates, holdout_from=year, refit_every=24)
        for ahead in (result, result.at_horizon):
            table = ahead.table()
            quantiles = ahead.quantiles["defaults"]
            rows[name, ahead.steps] = {
                "rival": table.loc[ahead.rival, "log_score"],
                **table.loc[ahead.recommended, ["gap", "gap_error", "coverage_90"]],
                "within_quantiles": ahead.outcomes["defaults"].between(quantiles[0.05], quantiles[0.95]).mean(),
                "two_poisson_gap": table.loc["fitted model", "gap"],
            }
    return pd.DataFrame(rows).T


def replay(data):
    """The total under the covariates of 2007-10 to 2010-09, when there were 160 bankruptcies.

    Each model is fitted twice: to the whole sample, and to the months before that crisis.
    """
    counts = read_bankruptcies(data)
    macro = read_macro(data)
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
