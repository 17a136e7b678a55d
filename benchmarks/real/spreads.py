"""The default search on real windows with planted bad quotes, on clean simulations, and the backtests."""

import jax
import numpy as np
import pandas as pd

import jaxcredit as jc
from benchmarks.real.cds import FIRMS, MATURITIES, TYPICAL

WINDOW, REPLICATES = 80, 200


def names(data):
    yield "Spain", jc.io.read_curves(data / "spreads/spain-cds-bp.csv", units="bp")
    yield (
        "Danske Bank",
        jc.io.read_curves(data / "cds/danske-bank.xlsx", "Par Spread", units="decimal", maturities=MATURITIES),
    )
    for firm, (file, units) in FIRMS.items():
        yield firm, jc.io.read_curves(data / "cds" / file, units=units, maturities=MATURITIES)


def windows(data, each=14):
    """Evenly spaced windows of 80 days, as given and with one maturity off by 6 deviations of its daily change."""
    rng, rows = np.random.default_rng(0), []
    for name, curves in names(data):
        curves = curves.dropna(how="all")
        for first in np.linspace(0, len(curves) - WINDOW, each).astype(int):
            window = curves.iloc[first : first + WINDOW]
            column, start, length = rng.integers(window.shape[1]), rng.integers(2, WINDOW - 5), rng.integers(1, 4)
            planted, dates = window.copy(), window.index[start : start + length]
            planted.iloc[start : start + length, column] += rng.choice([-6, 6]) * window.iloc[:, column].diff().std()
            try:
                given, changed = (jc.spreads.forward_search(each, replicates=REPLICATES) for each in (window, planted))
            except jc.InputError:
                rows.append({"name": name, "refused": True})
                continue
            rows.append(
                {
                    "name": name,
                    "refused": False,
                    "robust": given.errors == "robust",
                    "misfit": given.verdict == "misfit",
                    "untouched_named": given.bad_quotes["date"].nunique() / WINDOW,
                    "planted_found": dates.isin(changed.bad_quotes["date"]).all(),
                }
            )
    table = pd.DataFrame(rows).set_index("name").astype(float)
    return pd.concat([table.groupby("name", sort=False).mean(), table.mean().to_frame(f"All {len(table)}").T])


def clean(_, series=150):
    """How often the default raises an alarm on 80 clean dates whose errors persist, cluster and have heavy tails."""
    errors = {name: TYPICAL[name] for name in ("correlation", "scale_response", "scale_memory")}
    model = jc.spreads.RobustVasicek(
        0.02, 0.4, 0.004, -0.2, [1e-4] * 4, [1, 3, 5, 10], persistence=0.95, tail=0.25, **errors
    )

    def own(seed):
        return np.array(model.simulate(jax.random.key(seed), WINDOW).spreads)

    def garch(seed):
        rng, variance, error, rows = np.random.default_rng(seed), np.ones(4), np.zeros(4), []
        for _ in range(WINDOW + 100):
            shock = np.sqrt(variance / 2) * (0.6 * rng.standard_t(4) + 0.8 * rng.standard_t(4, 4))
            error, variance = 0.9 * error + shock, 0.05 + 0.1 * shock**2 + 0.85 * variance
            rows.append(1e-4 * error)
        prices = jc.spreads.Vasicek(0.02, 0.4, 0.004, -0.2, [1e-7] * 4, [1, 3, 5, 10])
        return np.array(prices.simulate(jax.random.key(seed), WINDOW).spreads) + rows[100:]

    def alarms(draw):
        searches = (
            jc.spreads.forward_search(draw(seed), maturities=[1, 3, 5, 10], replicates=REPLICATES, seed=seed)
            for seed in range(series)
        )
        return pd.DataFrame(
            [{"robust": each.errors == "robust", "alarm": each.verdict != "none"} for each in searches]
        ).mean()

    return pd.DataFrame({"the robust model": alarms(own), "AR(1)-GARCH, each maturity its own t(4)": alarms(garch)}).T


def backtests(data):
    """The last 500 dates, one day ahead: the gap in log score to the random walk, and the 5Y pinball loss over its."""
    rows = {}
    for name, curves in names(data):
        table = jc.spreads.backtest(curves, holdout_from=curves.index[-min(500, len(curves) // 3)]).table()
        (_, own), (_, paper), (_, rival) = table.iterrows()
        rows[name] = {
            **own[["gap", "gap_error", "gap_when_changed", "lower_breaches", "upper_breaches"]],
            "pinball": own["pinball"] / rival["pinball"],
            "papers_gap": paper["gap"],
        }
    return pd.DataFrame(rows).T


TABLES = {table.__name__: table for table in (windows, clean, backtests)}
