"""CDS forecasts over five and ten days, and the risk of portfolios, against filtered historical simulation.

The models were designed on four firms. The other four and the sovereigns are the fair test.
"""

import numpy as np
import pandas as pd

import jaxcredit as jc

DESIGN_FIRMS = ["JCP", "MAT", "MRO", "SWY"]
FIRST_YEARS = {"design firms": (2009, 2012, 2015), "other firms": (2009, 2012, 2015), "sovereigns": (2010, 2013)}
HOLDOUT_YEARS = 3
REFIT_EVERY = 250
MEASURES = ["coverage_90", "lower_breaches", "upper_breaches", "pinball"]


def groups(data):
    def read(file, key):
        parts = jc.io.split_file(data / "cds" / file, key)
        return {name: jc.io.read_curves(part, units="bp") for name, part in parts.items()}

    firms = read("eight-firms-bp.csv", "ticker")
    return {
        "design firms": {name: firms[name] for name in DESIGN_FIRMS},
        "other firms": {name: curves for name, curves in firms.items() if name not in DESIGN_FIRMS},
        "sovereigns": read("euro-sovereigns-bp.csv", "name"),
    }


def through_holdout(curves, year):
    return curves.loc[: str(year + HOLDOUT_YEARS - 1)]


def pooled(backtests):
    """The 5Y measures of the recommended forecaster and of the rival, over all the dates of some backtests."""
    dates = [result.outcomes[5.0].count() for result in backtests]
    tables = np.array([result.table().iloc[[0, -1]][MEASURES] for result in backtests])
    ours, rival = (pd.Series(row, MEASURES) for row in np.average(tables, axis=0, weights=dates))
    ratios = tables[:, 0, -1] / tables[:, 1, -1]
    return {
        "dates": sum(dates),
        **ours.drop("pinball"),
        **rival.drop("pinball").add_prefix("rival_"),
        "pinball_ratio": ours["pinball"] / rival["pinball"],
        "mean_ratio": ratios.mean(),
        "worst_ratio": ratios.max(),
    }


def horizons(data, backtest=jc.cds.backtest, steps=(5, 10)):
    """Three-year holdouts, refitted every 250 dates. The mean ratio gives each name and holdout the same weight."""
    rows = {}
    for group, names in groups(data).items():
        for horizon in steps:
            results = [
                backtest(
                    through_holdout(curves, year), holdout_from=str(year), refit_every=REFIT_EVERY, horizon=horizon
                )
                for curves in names.values()
                for year in FIRST_YEARS[group]
            ]
            rows[group, horizon] = pooled([result.at_horizon for result in results])
    return pd.DataFrame.from_dict(rows, orient="index")


def portfolios_of(names):
    """Ten million a name. A curve trade sells the 5Y and buys about as much CS01 in the 2Y, the other way in turn."""
    signs = np.resize([1, -1], len(names))

    def table(notionals, maturity):
        return pd.DataFrame({"name": names, "notional": notionals, "maturity": maturity, "coupon": 0.01})

    return {
        "all sold": table(1e7, 5),
        "hedged": table(1e7 * signs, 5),
        "curve trades": pd.concat([table(1e7 * signs, 5), table(-2.4e7 * signs, 2)], ignore_index=True),
    }


def portfolios(data, chosen=None, steps=(1, 10)):
    """The 99% value at risk, over the same holdouts. The last group is all eight firms in one portfolio."""
    books = groups(data)
    books["eight firms"] = books["design firms"] | books["other firms"]
    rows = {}
    for group in chosen or books:
        for horizon in steps:
            for kind, positions in portfolios_of(list(books[group])).items():
                results = [
                    jc.cds.portfolio_backtest(
                        {name: through_holdout(curves, year) for name, curves in books[group].items()},
                        positions,
                        holdout_from=str(year),
                        refit_every=REFIT_EVERY,
                        steps=horizon,
                    )
                    for year in FIRST_YEARS.get(group, FIRST_YEARS["design firms"])
                ]
                dates = [len(result.losses) for result in results]
                tables = [result.table()[["breach_rate", "quantile_loss"]] for result in results]
                (rate, loss), (rival_rate, rival_loss) = np.average(tables, axis=0, weights=dates)
                rows[group, horizon, kind] = [sum(dates), rate, rival_rate, loss / rival_loss]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["dates", "breaches", "rival_breaches", "loss_ratio"])


def variance_ratios(data):
    """The variance of the 5Y's ten-day log changes over ten times that of its daily ones. A random walk's is 1."""
    rows = {}
    for group, names in groups(data).items():
        for name, curves in names.items():
            logs = np.log(curves[5.0].dropna())
            rows[group, name] = logs.diff(10).var() / (10 * logs.diff().var())
    return pd.Series(rows).to_frame("ratio")


TABLES = {"variance_ratios": variance_ratios, "horizons": horizons, "portfolios": portfolios}
