"""The default search on real windows with planted bad quotes, on clean simulations, and the backtests."""

import jax
import numpy as np
import pandas as pd

import jaxcredit as jc
from benchmarks.real.cds import FIRMS, MATURITIES, TYPICAL

WINDOW = 80  # dates: about the four months of the paper's example
REPLICATES = 200


def names(data):
    """Each name, with its real curves."""
    yield "Spain", jc.io.read_curves(data / "spreads/spain-cds-bp.csv", units="bp")
    yield (
        "Danske Bank",
        jc.io.read_curves(data / "cds/danske-bank.xlsx", "Par Spread", units="decimal", maturities=MATURITIES),
    )
    for firm, (file, units) in FIRMS.items():
        yield firm, jc.io.read_curves(data / "cds" / file, units=units, maturities=MATURITIES)


def windows(data, windows_a_name=14):
    """Evenly spaced windows, as given and with one maturity off by 6 standard deviations of its daily change."""
    rng = np.random.default_rng(0)
    rows = []
    for name, curves in names(data):
        curves = curves.dropna(how="all")
        for first in np.linspace(0, len(curves) - WINDOW, windows_a_name).astype(int):
            window = curves.iloc[first : first + WINDOW]
            column = rng.integers(window.shape[1])
            start = rng.integers(2, WINDOW - 5)
            length = rng.integers(1, 4)
            dates = window.index[start : start + length]
            planted = window.copy()
            planted.iloc[start : start + length, column] += rng.choice([-6, 6]) * window.iloc[:, column].diff().std()
            try:
                given = jc.spreads.forward_search(window, replicates=REPLICATES)
                changed = jc.spreads.forward_search(planted, replicates=REPLICATES)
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

    def robust_model(seed):
        return np.array(model.simulate(jax.random.key(seed), WINDOW).spreads)

    def garch(seed):
        rng = np.random.default_rng(seed)
        variance = np.ones(4)
        error = np.zeros(4)
        rows = []
        for _ in range(WINDOW + 100):
            shock = np.sqrt(variance / 2) * (0.6 * rng.standard_t(4) + 0.8 * rng.standard_t(4, 4))
            error = 0.9 * error + shock
            variance = 0.05 + 0.1 * shock**2 + 0.85 * variance
            rows.append(1e-4 * error)
        prices = jc.spreads.Vasicek(0.02, 0.4, 0.004, -0.2, [1e-7] * 4, [1, 3, 5, 10])
        return np.array(prices.simulate(jax.random.key(seed), WINDOW).spreads) + rows[100:]

    def alarms(draw):
        searches = (
            jc.spreads.forward_search(draw(seed), maturities=[1, 3, 5, 10], replicates=REPLICATES, seed=seed)
            for seed in range(series)
        )
        return pd.DataFrame(
            [{"robust": search.errors == "robust", "alarm": search.verdict != "none"} for search in searches]
        ).mean()

    rates = {"the robust model": alarms(robust_model), "AR(1)-GARCH, each maturity its own t(4)": alarms(garch)}
    return pd.DataFrame(rates).T


def surges(_, series=120):
    """Clean curves with one surge of 15% to 150% that rises over 3 to 15 dates and falls back likewise."""
    shapes = {
        "straight": lambda rng, dates: np.arange(1, dates + 1) / dates,
        "S-shaped": lambda rng, dates: (1 - np.cos(np.pi * np.arange(1, dates + 1) / dates)) / 2,
        "speeding up": lambda rng, dates: (np.arange(1, dates + 1) / dates) ** 2,
        "uneven": lambda rng, dates: np.cumsum(rng.dirichlet(np.full(dates, 2.0))),
    }
    rows = []
    for maturities in ([5], [1, 3, 5, 7, 10]):
        for seed in range(series):
            rng = np.random.default_rng([seed, len(maturities), WINDOW])
            name = list(shapes)[seed % len(shapes)]
            rise_dates, fall_dates = rng.integers(3, 16, 2)
            rise = shapes[name](rng, rise_dates)
            fall = shapes[name](rng, fall_dates)
            start = rng.integers(15, 45)
            hump = np.zeros(WINDOW)
            hump[start : start + len(rise) + len(fall) - 1] = np.r_[rise, fall[-2::-1]]
            # Every second series of a shape is three times as volatile during its surge.
            volatility = 0.008 * np.where(hump > 0, 1 + 2 * (seed // len(shapes) % 2), 1)
            logs = np.cumsum(volatility * rng.standard_t(5, WINDOW))[:, None]
            logs = logs + 0.003 * rng.normal(size=(WINDOW, len(maturities))) + 0.2 * np.log(maturities)
            curves = 0.015 * np.exp(logs) * (1 + 0.15 * 10 ** rng.uniform() * hump[:, None])
            search = jc.spreads.forward_search(curves.round(6), maturities=maturities, replicates=REPLICATES, seed=seed)
            rows.append(
                {
                    "maturities": len(maturities),
                    "robust": search.errors == "robust",
                    "quote_replaced": len(search.bad_quotes) > 0,
                    "move_listed": len(search.market_moves) > 0,
                }
            )
    return pd.DataFrame(rows).groupby("maturities").mean()


def backtests(data):
    """The last 500 dates, one day ahead: the gap in log score to the random walk, and the 5Y pinball loss over its."""
    rows = {}
    for name, curves in names(data):
        table = jc.spreads.backtest(curves, holdout_from=curves.index[-min(500, len(curves) // 3)]).table()
        robust = table.loc["robust model"]
        rows[name] = {
            **robust[["gap", "gap_error", "gap_when_changed", "lower_breaches", "upper_breaches"]],
            "pinball": robust["pinball"] / table.loc["random walk", "pinball"],
            "papers_gap": table.loc["paper's model", "gap"],
        }
    return pd.DataFrame(rows).T


TABLES = {table.__name__: table for table in (windows, surges, clean, backtests)}
