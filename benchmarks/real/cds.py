"""The quote model against the random walk, part by part, and the errors of its approximations."""

import jax
import numpy as np
import pandas as pd

import jaxcredit as jc

MATURITIES = [1, 2, 3, 5, 7, 10]
FIRMS = {
    "J.C. Penney": ("jc-penney.csv", None),
    "Mattel": ("mattel-bp.csv", "bp"),
    "Marathon Oil": ("marathon-oil-bp.csv", "bp"),
    "Safeway": ("safeway-bp.csv", "bp"),
}
FIRST_YEARS = (2008, 2010, 2012, 2015, 2017)  # of the two-year holdouts
PARTS = {
    "persistent errors": ["persistence", "momentum"],
    "correlated errors": ["correlation", "shape_response"],
    "white noise": ["white"],
    "heavy tails": ["tail"],
    "changing scales": ["scale_response", "shape_response", "white_response"],
    "clustering of the clock": ["clock_response"],
    "momentum": ["momentum"],
    "skew": ["skew"],
    "stale curves": ["staleness", "stale_response"],
}
TYPICAL_EXTENSIONS = {
    "persistence": 0.995,
    "correlation": 0.8,
    "tilt": -0.7,
    "white": 0.5,
    "momentum": 0.15,
    "tail": 0.18,
    "skew": 0.1,
    "scale_response": 0.5,
    "scale_memory": 0.9,
    "shape_response": 0.1,
    "white_response": 0.05,
    "shape_memory": 0.98,
    "clock_response": 0.3,
    "clock_memory": 0.95,
    "staleness": 0.05,
    "stale_response": 0.05,
    "stale_memory": 0.95,
}
TYPICAL = {
    "mu": 0.004,
    "kappa_p": 0.3,
    "kappa_q": -0.15,
    "sigma": 0.07,
    "alpha": 100.0,
    "noise": 0.015,
    **TYPICAL_EXTENSIONS,
}


def holdouts(data, years=FIRST_YEARS):
    for firm, (file, units) in FIRMS.items():
        spreads = jc.io.read_curves(data / "cds" / file, units=units, maturities=MATURITIES)
        yield from (((firm, year), spreads.loc[: str(year + 1)]) for year in years)


def backtests(data):
    """Two-year holdouts, one day ahead, fitted once before each. Pinball loss and breaches are at five years."""
    danske = jc.io.read_curves(data / "cds/danske-bank.xlsx", "Par Spread", units="decimal", maturities=MATURITIES)
    rows = {}
    for name, spreads in [*holdouts(data), (("Danske Bank", 2022), danske)]:
        result = jc.cds.backtest(spreads, holdout_from=str(name[1]))
        scores = result.table()
        rival = scores.loc["random walk"]
        kept = scores.loc["quote model"][
            ["gap", "gap_error", "gap_when_changed", "pinball", "lower_breaches", "upper_breaches"]
        ]
        rows[name] = {
            "dates": len(result.outcomes),
            "rival": rival["log_score"],
            **kept,
            "rival_pinball": rival["pinball"],
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    pooled = table.drop(columns="gap_error").apply(np.average, weights=table["dates"])
    table.loc[("Pooled", ""), :] = {**pooled, "dates": table["dates"].sum()}
    return table.assign(pinball=table["pinball"] / table.pop("rival_pinball"))


def parts(data):
    """The log score lost a day when one part is turned off and the rest fitted again, on the 2010 and 2015 holdouts."""
    cases = dict(holdouts(data, (2010, 2015)))

    def scores(fixed=(), **market):
        tested = (
            jc.cds.backtest(spreads, holdout_from=str(year), fixed=fixed, **market)
            for (_, year), spreads in cases.items()
        )
        return np.array([result.log_scores["quote model"].mean() for result in tested])

    whole = scores()
    off = {name: dict.fromkeys(fields, 0.0) for name, fields in PARTS.items()}
    off["the whole clock"] = {"alpha": np.inf, "clock_response": 0.0, "skew": 0.0}
    losses = {name: whole - scores(fixed) for name, fixed in off.items()}
    still = {"sigma": 1e-5, "kappa_p": 1e-6, "mu": 1e-9, "kappa_q": 0.0}
    losses["the intensity"] = whole - scores(off["the whole clock"] | still, roll=False)
    losses["the roll dates"] = whole - scores(roll=False)
    losses["every extension"] = whole - scores(dict.fromkeys(TYPICAL_EXTENSIONS, 0.0))
    return pd.DataFrame(losses).agg(["mean", "min", "max"]).T


def filter_error(_):
    """With its extensions off, the log-likelihood a date less the quadrature filter's, on ten years of each kind."""
    ford = (0.004147, 0.3299, -0.6419, 0.339, 7.5902, 0.1801)
    alcoa = (0.000688, 0.6590, -0.3787, 0.2238, 7.1439, 0.1583)
    cases = {
        "Ford without the clock, from 1,000 bp": ((*ford[:4], np.inf, ford[5]), 0.1),
        "Ford, from 1,000 bp": (ford, 0.1),
        "Alcoa, from 10 bp": (alcoa, 0.001),
    }
    rows = {}
    for name, (values, start) in cases.items():
        paper = jc.cds.TimeChangedCIR(*values)
        rows[name] = []
        for seed in range(10):
            spreads = np.array(paper.simulate(jax.random.key(seed), 250, start=start).spreads)
            exact = (
                jc.cds.quadrature_filter(spreads, paper, maturities=MATURITIES).states["log_likelihood"].iloc[1:].sum()
            )
            rows[name].append(float(jc.cds.QuoteModel(*values).log_likelihood(spreads) - exact) / 249)
    return pd.DataFrame(rows).agg(["mean", "median", "min", "max"]).T


def pricing_error(_):
    """Default probabilities on the clustered clock over those that prices use, less one, by its present speed."""
    model = jc.cds.QuoteModel(**TYPICAL | {"staleness": 0.0})

    def one(key):
        drawn = model.simulate(key, 2750, start=0.02, tick=1e-6)
        return model.filter(drawn.spreads[:250]).speed[-1], drawn.clock[250:].cumsum()[np.array([249, 1249, 2499])]

    speeds, elapsed = jc.inference.replicate(one, 2000, batch_size=1)
    calendar = jc.cds.QuoteModel(**TYPICAL | {"alpha": np.inf}).intensity_model()
    clustered = 1 - calendar.survival(elapsed, 0.02)
    priced = 1 - model.intensity_model().survival([1, 5, 10], 0.02)
    table = pd.DataFrame(np.array(clustered / priced - 1), columns=["1Y", "5Y", "10Y"]).assign(speed=speeds)
    return table.groupby(pd.qcut(speeds, [0, 0.1, 0.9, 1], ["slowest tenth", "middle", "fastest tenth"])).mean()


def recovery(_, replicates=60):
    """Fits to 1,250 simulated dates, and how often the 95% intervals cover."""
    truth = pd.Series(TYPICAL)
    model = jc.cds.QuoteModel(**TYPICAL)
    drawn = (model.simulate(jax.random.key(seed), 1250, start=0.02, tick=1e-6).spreads for seed in range(replicates))
    fits = [jc.cds.fit_quotes(np.array(spreads), maturities=MATURITIES) for spreads in drawn]
    estimates = pd.DataFrame([fit.params for fit in fits])
    errors = pd.DataFrame([fit.std_errors for fit in fits])
    covered = pd.DataFrame([truth.between(*fit.conf_int().T.to_numpy()) for fit in fits]).mean()
    columns = {"truth": truth, "median": estimates.median(), "std_dev": estimates.std(), "error": errors.median()}
    return pd.DataFrame(columns | {"covered": covered})


TABLES = {table.__name__: table for table in (backtests, parts, filter_error, pricing_error, recovery)}
