"""The default detection on simulated panels that break the paper's assumptions, and on US financial firms."""

import numpy as np
import pandas as pd

import jaxcredit as jc
from jaxcredit.panel.internal import events_finding, significance_finding

# The size of the panel of weekly bank returns.
UNITS = 13
DATES = 347
BURN_IN = 200


def garch(rng, units=UNITS, length=DATES):
    """GARCH(0.08, 0.90) shocks and their standard deviations, by date and unit."""
    shocks = np.empty((BURN_IN + length, units))
    volatilities = np.empty_like(shocks)
    variance = np.ones(units)
    for date in range(len(shocks)):
        volatilities[date] = np.sqrt(variance)
        shocks[date] = volatilities[date] * rng.normal(size=units)
        variance = 0.02 + 0.08 * shocks[date] ** 2 + 0.9 * variance
    return shocks[BURN_IN:], volatilities[BURN_IN:]


def garch_shocks(rng, units=UNITS, length=DATES):
    shocks, _ = garch(rng, units, length)
    return shocks


def with_factor(rng):
    return garch_shocks(rng) + garch_shocks(rng, 1) * rng.uniform(0.5, 1.5, UNITS)


def burst(rng):
    values = rng.normal(size=(DATES, UNITS))
    values[-27:, 0] *= 3
    return values


def persistent(rng):
    """An exponential average with the weight 0.4 is an AR(1) with the coefficient 0.6. Its first dates are dropped."""
    shocks = pd.DataFrame(garch_shocks(rng, length=DATES + 20))
    return shocks.ewm(alpha=0.4, adjust=False).mean().to_numpy()[20:]


DESIGNS = {
    "Gaussian": lambda rng: rng.normal(size=(DATES, UNITS)),
    "GARCH": garch_shocks,
    "GARCH with a common factor": with_factor,
    "AR(0.6) with GARCH": persistent,
    "Student's t(4)": lambda rng: rng.standard_t(4, (DATES, UNITS)),
    "One volatility tripled for the last 27 dates": burst,
}


def clean(_, panels=300):
    """Panels of 13 units by 347 dates with no events: the share of them with each finding, and events a panel."""

    def outcome(values):
        detection = jc.panel.detect(values)
        events = pd.concat([detection.events, detection.market_events])
        return {
            "robust": detection.errors == "robust",
            "any_event": len(events) > 0,
            "p<0.05": (events["p_value"] < 0.05).any(),
            "shift": (events["type"] == "LS").any(),
            "d_rejected": abs(detection.params["d"]) > 1.96 * detection.std_errors["d"],
            "events": len(detection.events),
            "expected": detection.expected_events,
        }

    means = {}
    for name, draw in DESIGNS.items():
        outcomes = [outcome(draw(np.random.default_rng(seed))) for seed in range(panels)]
        means[name] = pd.DataFrame(outcomes).mean()
    return pd.DataFrame(means).T


def power(_, panels=100):
    """The share of events found on their date in GARCH panels, each on a date of the unit's calmest third."""

    def is_found(seed, event, size, has_factor):
        rng = np.random.default_rng(seed)
        values, volatilities = garch(rng)
        calmest_first = 10 + np.argsort(volatilities[10:-10, 0])  # away from both ends
        date = rng.choice(calmest_first[: DATES // 3])
        end = date + 1 if event == "spike" else DATES
        values[date:end, 0] += rng.choice([-size, size]) * volatilities[date, 0]
        events = jc.panel.detect(values + has_factor * garch_shocks(rng, 1)).events
        in_place = (events["unit"] == "unit 1") & (events["date"] == date)
        right_type = (events["type"] == "LS") == (event == "shift")
        return (in_place & right_type).any()

    cases = [("spike", 9, False), ("spike", 9, True), ("spike", 6, False), ("shift", 5, False)]
    index = pd.MultiIndex.from_tuples(cases, names=["event", "local standard deviations", "factor"])
    shares = [np.mean([is_found(seed, *case) for seed in range(panels)]) for case in cases]
    return pd.DataFrame({"found": shares}, index)


def financials(data):
    """The twenty highest-ranked events in daily returns on the index, beside the median firm's absolute return."""
    prices, regressors = jc.io.read_panel(data / "panel/us-financials-prices.csv", regressors=["SP500"])
    returns = jc.panel.log_returns(prices)
    detection = jc.panel.detect(returns, jc.panel.log_returns(regressors["SP500"]))
    print(events_finding(detection), significance_finding(detection), f"{len(detection.market_events)} market events.")
    top = detection.ranked()[["unit", "date", "type", "size", "t", "p_value"]].head(20)
    return top.assign(median_firm=returns.abs().median(axis=1)[top["date"]].to_numpy())


TABLES = {table.__name__: table for table in (financials, power, clean)}
