"""Run every analysis on simulated data that look like a market's, and write the reports."""

import argparse
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from pathlib import Path
from typing import Any

import jaxcredit as jc

Demo = tuple[str, Any, "jc.report.Report"]  # what was simulated, the data, and the report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("jaxcredit-demo"), metavar="DIR", help="(default: jaxcredit-demo)"
    )


def run(options: argparse.Namespace) -> None:
    jc.configure()
    jc.report.require_writable(options.out)

    print("All the data here are simulated. None are real.", flush=True)
    analyses = {"defaults": _defaults, "spreads": _spreads, "cds": _cds, "panel": _panel}
    with jc.report.Notes(), jc.report.show_compilation(), ThreadPoolExecutor(len(analyses)) as pool:
        running = {name: pool.submit(copy_context().run, analysis) for name, analysis in analyses.items()}
        for name, future in running.items():
            source, data, report = future.result()
            report.title += " (simulated data)"
            report.findings.insert(0, f"Simulated data. {source}")
            report.write(options.out / name)
            data.to_csv(options.out / f"{name}.csv", index_label="date")
            print(f"\n== {name}", *(textwrap.fill(finding, 100) for finding in report.findings[:5]), sep="\n")
            print(f"Report: {options.out / name / 'report.html'}\nData: {options.out / name}.csv", flush=True)


def _in_basis_points(curves: Any) -> Any:
    return (1e4 * curves).round(6).add_suffix(" (bp)")


def _defaults() -> Demo:
    import jax
    import pandas as pd

    truth = jc.defaults.SwitchingCounts([0.3, 0.7], [0.2, 0.2], [0.0, 0.5], [[0.98, 0.02], [0.05, 0.95]])
    simulated = truth.simulate(jax.random.key(0), 400).counts
    counts = pd.Series(simulated, pd.date_range("1990-01-01", periods=400, freq="MS"), name="defaults")
    source = "Do defaults breed defaults? Here calm spells have no contagion, and crises have a coefficient of 0.5."
    return source, counts.astype(int).to_frame(), jc.report.Report(jc.defaults.fit(counts))


def _spreads() -> Demo:
    import jax
    import numpy as np
    import pandas as pd

    errors: dict[str, Any] = {
        "persistence": 0.97,
        "correlation": 0.8,
        "tail": 0.15,
        "scale_response": 0.4,
        "scale_memory": 0.9,
    }
    truth = jc.spreads.RobustVasicek(0.008, 0.3, 0.002, -1.5, [8e-5] * 5, [1, 3, 5, 7, 10], **errors)
    simulated = np.array(truth.simulate(jax.random.key(0), 120).spreads)
    curves = pd.DataFrame(simulated, pd.bdate_range("2024-01-01", periods=120), ["1Y", "3Y", "5Y", "7Y", "10Y"])
    curves.loc["2024-02-12":"2024-02-14", "3Y"] += 0.0015
    curves.loc["2024-04-22":] += 0.003
    source = (
        "Which quotes are wrong, and which moves are real? Here the 3Y is 15 bp too high from 12 to 14 February, and "
        "the whole curve widens by 30 bp on 22 April."
    )
    return source, _in_basis_points(curves.round(6)), jc.report.Report(jc.spreads.forward_search(curves.round(6)))


def _cds() -> Demo:
    import jax
    import numpy as np
    import pandas as pd

    errors: dict[str, Any] = {"persistence": 0.995, "correlation": 0.8, "tilt": -0.5, "white": 0.4, "tail": 0.18}
    errors |= {"scale_response": 0.5, "scale_memory": 0.9, "clock_response": 0.3, "clock_memory": 0.95}
    truth = jc.cds.QuoteModel(0.004, 0.3, -0.15, 0.07, 100.0, 0.012, **errors)
    simulated = np.array(truth.simulate(jax.random.key(0), 600, [1, 3, 5, 10], start=0.015).spreads)
    curves = pd.DataFrame(simulated, pd.bdate_range("2022-01-03", periods=600), ["1Y", "3Y", "5Y", "10Y"]).round(6)
    fit = jc.cds.fit_quotes(curves, roll=False)
    beside = [jc.cds.backtest(curves, holdout_from=curves.index[400], roll=False), fit.risk(1e7, coupon=0.01)]
    source = "Where will tomorrow's quote be, and what can a position lose? Here the quotes follow the quote model."
    return source, _in_basis_points(curves), jc.report.Report(fit, beside=beside)


def _panel() -> Demo:
    import numpy as np
    import pandas as pd

    rng, variances, shocks = np.random.default_rng(0), np.ones(14), np.zeros((300, 14))
    for week in range(300):
        shocks[week] = np.sqrt(variances) * rng.normal(size=14)
        variances = 0.03 + 0.09 * shocks[week] ** 2 + 0.88 * variances
    market = pd.Series(2 * shocks[:, 0], pd.date_range("2019-01-04", periods=300, freq="W-FRI"), name="market")
    returns = pd.DataFrame(
        2 * shocks[:, 2:] + 1.5 * shocks[:, 1:2], market.index, [f"bank {letter}" for letter in "ABCDEFGHIJKL"]
    )
    returns = returns.add(1.2 * market, axis=0)
    returns.loc["2020-03-13"] -= 20
    returns.loc["2021-06-18", "bank C"] += 22
    returns.loc["2023-03-10", "bank H"] -= 30
    source = (
        "Which bank had news of its own? Here weekly returns have changing volatility and a sector factor. All fall "
        "by 20% on 13 March 2020, bank C gains 22% on 18 June 2021, and bank H loses 30% on 10 March 2023."
    )
    returns, market = returns.round(4), market.round(4)
    return source, returns.join(market), jc.report.Report(jc.panel.detect(returns, market))
