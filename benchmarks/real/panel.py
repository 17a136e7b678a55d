"""The default detection on simulated panels that break the paper's assumptions, and on US financial firms."""

import numpy as np
import pandas as pd

import jaxcredit as jc

UNITS, DATES = 13, 347


def garch(rng, units=UNITS, length=DATES):
    """GARCH(0.08, 0.90), and its deviations."""
    variance, rows = np.ones(units), []
    for _ in range(length + 200):
        rows.append((shock := np.sqrt(variance) * rng.normal(size=units), np.sqrt(variance)))
        variance = 0.02 + 0.08 * shock**2 + 0.9 * variance
    return np.array(rows[200:]).swapaxes(0, 1)


def with_factor(rng):
    return garch(rng)[0] + garch(rng, 1)[0] * rng.uniform(0.5, 1.5, UNITS)


def burst(rng):
    values = rng.normal(size=(DATES, UNITS))
    values[-27:, 0] *= 3
    return values


def persistent(rng):
    return pd.DataFrame(garch(rng, length=DATES + 20)[0]).ewm(alpha=0.4, adjust=False).mean().to_numpy()[20:]


DESIGNS = {
    "Gaussian": lambda rng: rng.normal(size=(DATES, UNITS)),
    "GARCH": lambda rng: garch(rng)[0],
    "GARCH with a common factor": with_factor,
    "AR(0.6) with GARCH": persistent,
    "Student's t(4)": lambda rng: rng.standard_t(4, (DATES, UNITS)),
    "One volatility tripled for the last 27 dates": burst,
}


def clean(_, panels=300):
    """Panels of 13 units by 347 dates with no events: the share of them with each finding, and events a panel."""

    def outcome(values):
        found = jc.panel.detect(values)
        events = pd.concat([found.events, found.market_events])
        return {
            "robust": found.errors == "robust",
            "any_event": len(events) > 0,
            "p<0.05": (events["p_value"] < 0.05).any(),
            "shift": (events["type"] == "LS").any(),
            "d_rejected": abs(found.params["d"]) > 1.96 * found.std_errors["d"],
            "events": len(found.events),
            "expected": found.expected_events,
        }

    rows = {
        name: [outcome(draw(np.random.default_rng(seed))) for seed in range(panels)] for name, draw in DESIGNS.items()
    }
    return pd.DataFrame({name: pd.DataFrame(each).mean() for name, each in rows.items()}).T


def power(_, panels=100):
    """The share of events found on their date in GARCH panels, each on a date of the unit's calmest third."""

    def found(seed, kind, size, factor):
        rng = np.random.default_rng(seed)
        values, deviations = garch(rng)
        date = rng.choice(10 + np.argsort(deviations[10:-10, 0])[: DATES // 3])
        values[date : date + 1 if kind == "spike" else None, 0] += rng.choice([-size, size]) * deviations[date, 0]
        events = jc.panel.detect(values + factor * garch(rng, 1)[0]).events
        return (
            (events["unit"] == "unit 1") & (events["date"] == date) & ((events["type"] == "LS") == (kind == "shift"))
        ).any()

    cases = [("spike", 9, False), ("spike", 9, True), ("spike", 6, False), ("shift", 5, False)]
    index = pd.MultiIndex.from_tuples(cases, names=["event", "local deviations", "factor"])
    return pd.DataFrame({"found": [np.mean([found(seed, *case) for seed in range(panels)]) for case in cases]}, index)


def financials(data):
    """The twenty highest-ranked events in daily returns on the index, beside the median firm's absolute return."""
    prices, regressors = jc.io.read_panel(data / "panel/us-financials-prices.csv", regressors=["SP500"])
    returns = jc.panel.log_returns(prices)
    found = jc.panel.detect(returns, jc.panel.log_returns(regressors["SP500"]))
    print(found._finding(), found._by_chance(), f"{len(found.market_events)} market events.")
    top = found.ranked()[["unit", "date", "type", "size", "t", "p_value"]].head(20)
    return top.assign(median_firm=returns.abs().median(axis=1)[top["date"]].to_numpy())


TABLES = {table.__name__: table for table in (financials, power, clean)}
