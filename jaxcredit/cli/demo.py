"""Run every analysis on simulated data that look like a market's, and write the reports."""

# The manual's pages run their commands on the files that this writes, and show the output. A change to the simulated
# data changes those pages.

import argparse
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jaxcredit as jc

if TYPE_CHECKING:
    import pandas as pd

_SEED = 0
_PRINTED_FINDINGS = 5  # of each report: what was simulated, and the answer. The report has the diagnostics too
_TERMINAL_WIDTH = 100  # characters
_QUOTE_DECIMALS = 6  # a spread is rounded to 0.01 bp, as a vendor's would be
_RETURN_DECIMALS = 4  # of a return in percent


class _Demo(NamedTuple):
    description: str  # the question, and what was planted in the data for the analysis to find
    data: "pd.DataFrame"  # as the CSV file has them
    report: "jc.report.Report"
    positions: "pd.DataFrame | None" = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("jaxcredit-demo"),
        metavar="DIR",
        help="the folder for the simulated data and the reports (default: jaxcredit-demo)",
    )


def run(options: argparse.Namespace) -> None:
    jc.configure()
    jc.report.require_writable(options.out)

    print("All the data here are simulated. None are real.", flush=True)
    demos = {
        "defaults": _defaults_demo,
        "spreads": _spreads_demo,
        "cds": _cds_demo,
        "portfolio": _portfolio_demo,
        "panel": _panel_demo,
    }
    # They run in threads, so that they compile at once. `Notes` keeps their warnings off the terminal; each report
    # has its own.
    with jc.report.Notes(), jc.report.show_compilation(), ThreadPoolExecutor(len(demos)) as pool:
        futures = {name: pool.submit(copy_context().run, demo) for name, demo in demos.items()}
        for name, future in futures.items():
            _publish_demo(name, future.result(), options.out)


def _publish_demo(name: str, demo: _Demo, folder: Path) -> None:
    report = demo.report
    report.title += " (simulated data)"
    report.findings.insert(0, f"Simulated data. {demo.description}")
    report.write(folder / name)
    data_file = folder / f"{name}.csv"
    demo.data.to_csv(data_file, index_label="date")
    if demo.positions is not None:
        demo.positions.to_csv(folder / "positions.csv", index=False)

    print(f"\n== {name}")
    for finding in report.findings[:_PRINTED_FINDINGS]:
        print(textwrap.fill(finding, _TERMINAL_WIDTH))
    print(f"Report: {folder / name / 'report.html'}")
    print(f"Data: {data_file}", flush=True)


def _in_basis_points(curves: "pd.DataFrame") -> "pd.DataFrame":
    """The headers state the unit, so that the file can be read with no `--units`."""
    return (1e4 * curves).round(_QUOTE_DECIMALS).add_suffix(" (bp)")


def _defaults_demo() -> _Demo:
    """Monthly counts from two regimes, of which only the second is contagious."""
    import jax
    import pandas as pd

    months = pd.date_range("1990-01-01", periods=400, freq="MS")
    truth = jc.defaults.SwitchingCounts(
        intercept=[0.3, 0.7],
        persistence=[0.2, 0.2],
        contagion=[0.0, 0.5],
        transition=[[0.98, 0.02], [0.05, 0.95]],
    )
    simulated = truth.simulate(jax.random.key(_SEED), len(months))
    counts = pd.Series(simulated.counts, index=months, name="defaults")
    return _Demo(
        description="Do defaults breed defaults? Here calm spells have no contagion, and crises have a coefficient of "
        "0.5.",
        data=counts.astype(int).to_frame(),
        report=jc.report.Report(jc.defaults.fit(counts)),
    )


def _spreads_demo() -> _Demo:
    """Daily curves with persistent pricing errors, three bad quotes, and one real move."""
    import jax
    import numpy as np
    import pandas as pd

    days = pd.bdate_range("2024-01-01", periods=120)
    maturities = [1, 3, 5, 7, 10]
    truth = jc.spreads.RobustVasicek(
        theta=0.008,
        kappa=0.3,
        sigma=0.002,
        risk_premium=-1.5,
        noise=[8e-5] * len(maturities),
        maturities=maturities,
        persistence=0.97,
        correlation=0.8,
        tail=0.15,
        scale_response=0.4,
        scale_memory=0.9,
    )
    simulated = truth.simulate(jax.random.key(_SEED), len(days))
    curves = pd.DataFrame(np.array(simulated.spreads), index=days, columns=[f"{years}Y" for years in maturities])
    curves.loc["2024-02-12":"2024-02-14", "3Y"] += 0.0015
    curves.loc["2024-04-22":] += 0.003
    curves = curves.round(_QUOTE_DECIMALS)
    return _Demo(
        description="Which quotes are wrong, and which moves are real? Here the 3Y is 15 bp too high from 12 to 14 "
        "February, and the whole curve widens by 30 bp on 22 April.",
        data=_in_basis_points(curves),
        report=jc.report.Report(jc.spreads.forward_search(curves)),
    )


def _cds_demo() -> _Demo:
    """Daily CDS curves from the quote model, with a backtest on their last third and the risk of a position."""
    import jax
    import numpy as np
    import pandas as pd

    days = pd.bdate_range("2022-01-03", periods=600)
    maturities = [1, 3, 5, 10]
    truth = jc.cds.QuoteModel(
        mu=0.004,
        kappa_p=0.3,
        kappa_q=-0.15,
        sigma=0.07,
        alpha=100.0,
        noise=0.012,
        persistence=0.995,
        correlation=0.8,
        tilt=-0.5,
        white=0.4,
        tail=0.18,
        scale_response=0.5,
        scale_memory=0.9,
        clock_response=0.3,
        clock_memory=0.95,
    )
    simulated = truth.simulate(jax.random.key(_SEED), len(days), maturities, start=0.015, tick=1e-6)
    curves = pd.DataFrame(np.array(simulated.spreads), index=days, columns=[f"{years}Y" for years in maturities])
    curves = curves.round(_QUOTE_DECIMALS)

    fit = jc.cds.fit_quotes(curves, roll=False)
    backtest = jc.cds.backtest(curves, holdout_from=days[400], roll=False)
    risk = fit.risk(notional=1e7, coupon=0.01)
    return _Demo(
        description="Where will tomorrow's quote be, and what can a position lose? Here the quotes follow the quote "
        "model.",
        data=_in_basis_points(curves),
        report=jc.report.Report(fit, beside=[backtest, risk]),
    )


def _portfolio_demo() -> _Demo:
    """Four names' daily curves, and the ten-day risk of five positions in them.

    With independent shocks for the market, each name and each of its maturities:

        change in a log quote = 2% × market shock + 1.5% × name's shock + 0.5% × maturity's shock
    """
    import numpy as np
    import pandas as pd

    days = pd.bdate_range("2021-01-04", periods=860)
    five_year_spreads = {"AUTO": 0.02, "BANK": 0.008, "RETAIL": 0.03, "UTILITY": 0.005}
    shape = pd.Series({"1Y": 0.5, "3Y": 0.8, "5Y": 1.0})
    quote_names = [f"{name} {tenor}" for name in five_year_spreads for tenor in shape.index]
    walks = _garch_shocks(days, ["market", *five_year_spreads, *quote_names]).cumsum()
    walks -= walks.iloc[-1]  # so that the curves end at those spreads
    quotes = {}
    for name, spread in five_year_spreads.items():
        own = walks.filter(like=f"{name} ").set_axis(shape.index, axis="columns")
        logs = (0.005 * own).add(0.02 * walks["market"] + 0.015 * walks[name], axis="index")
        quotes[name] = (spread * shape * np.exp(logs)).round(_QUOTE_DECIMALS)

    positions = pd.DataFrame(
        {
            "name": ["AUTO", "RETAIL", "RETAIL", "BANK", "UTILITY"],
            "notional": [10_000_000, 5_000_000, -4_000_000, -15_000_000, 10_000_000],
            "maturity": ["5Y", "5Y", "3Y", "5Y", "3Y"],
            "coupon": [0.01, 0.05, 0.05, 0.01, 0.01],
        }
    )
    risk = jc.cds.portfolio_risk(quotes, positions, steps=10, roll=False)
    backtest = jc.cds.portfolio_backtest(quotes, positions, holdout_from=days[-250], steps=10, roll=False)
    return _Demo(
        description="What can a portfolio lose in ten days? Here four names move with one market, and protection "
        "bought on BANK hedges that sold on the others.",
        data=_in_basis_points(pd.concat(quotes, names=["ticker"])).reset_index("ticker"),
        report=jc.report.Report(risk, beside=[backtest]),
        positions=positions,
    )


def _panel_demo() -> _Demo:
    """Twelve banks' weekly returns in percent, with one crash that all share and news at two of them.

    With independent shocks for the market, the sector and each bank:

        market return = 2 × market shock
        bank's return = 1.2 × market return + 1.5 × sector shock + 2 × bank's shock
    """
    import pandas as pd

    weeks = pd.date_range("2019-01-04", periods=300, freq="W-FRI")
    banks = [f"bank {letter}" for letter in "ABCDEFGHIJKL"]
    shocks = _garch_shocks(weeks, ["market", "sector", *banks])
    market = 2 * shocks["market"]
    returns = (2 * shocks[banks]).add(1.5 * shocks["sector"], axis="index").add(1.2 * market, axis="index")
    returns.loc["2020-03-13"] -= 20
    returns.loc["2021-06-18", "bank C"] += 22
    returns.loc["2023-03-10", "bank H"] -= 30
    returns = returns.round(_RETURN_DECIMALS)
    market = market.round(_RETURN_DECIMALS)
    return _Demo(
        description="Which bank had news of its own? Here weekly returns have changing volatility and a sector factor. "
        "All fall by 20% on 13 March 2020, bank C gains 22% on 18 June 2021, and bank H loses 30% on 10 March 2023.",
        data=returns.join(market),
        report=jc.report.Report(jc.panel.detect(returns, market)),
    )


def _garch_shocks(dates: "pd.DatetimeIndex", names: list[str]) -> "pd.DataFrame":
    """An independent GARCH(1, 1) series for each name. The coefficients add up to 1, so its mean variance is 1."""
    import numpy as np
    import pandas as pd

    generator = np.random.default_rng(_SEED)
    variances = np.ones(len(names))
    shocks = np.zeros((len(dates), len(names)))
    for row in range(len(dates)):
        shocks[row] = np.sqrt(variances) * generator.normal(size=len(names))
        variances = 0.03 + 0.09 * shocks[row] ** 2 + 0.88 * variances
    return pd.DataFrame(shocks, index=dates, columns=names)
