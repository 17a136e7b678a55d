"""Fits that several files share, so that each is compiled and made once."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc


@pytest.fixture(scope="session")
def case_1():
    """The paper's first case: two regimes that are far apart, of which the second is contagious."""
    return jc.defaults.SwitchingCounts(
        intercept=[0.5, 0.3], persistence=[-0.5, 0.4], contagion=[-0.35, 0.5], transition=[[0.95, 0.05], [0.05, 0.95]]
    )


@pytest.fixture(scope="session")
def counts(case_1):
    months = pd.date_range("1990-01-31", periods=390, freq="ME")
    return pd.Series(case_1.simulate(jax.random.key(1), len(months)).counts, months)


@pytest.fixture(scope="session")
def fitted(counts):
    return jc.defaults.fit(counts, starts=16)


@pytest.fixture(scope="session")
def regression():
    """A Poisson regression on one covariate, `spread`. Its forecasts have a law in closed form."""
    months = pd.date_range("1990-01-01", periods=390, freq="MS")
    spread = pd.DataFrame({"spread": np.sin(np.arange(390) / 10)}, months)
    defaults = pd.Series(np.random.default_rng(0).poisson(np.exp(1 + 0.5 * spread["spread"])), months)
    return jc.defaults.fit(defaults, spread, regimes=1, fixed={"persistence": 0, "contagion": 0}, starts=2)


@pytest.fixture(scope="session")
def spread_path():
    """Makes a scenario for that regression: a year at one spread."""

    def at(spread):
        return pd.DataFrame({"spread": spread}, pd.date_range("2022-07-01", periods=12, freq="MS"))

    return at
