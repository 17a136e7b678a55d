"""Run every analysis on data simulated from the papers' parameters, and write the reports."""

import argparse
import textwrap
from pathlib import Path
from typing import Any

import jaxcredit as jc
from jaxcredit.cli._output import listening

Demo = tuple[str, Any, Any]  # what was simulated, the data, and the result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("jaxcredit-demo"), metavar="DIR", help="(default: jaxcredit-demo)"
    )


def run(options: argparse.Namespace) -> None:
    jc.configure()
    jc.report.require_writable(options.out)

    print("All the data here are simulated from the papers' parameters. None are real.", flush=True)
    for name, simulate in {"defaults": _defaults, "spreads": _spreads, "cds": _cds, "panel": _panel}.items():
        print(f"\n== {name}", flush=True)
        with listening(quiet=True):
            source, data, result = simulate()
            report = jc.report.Report(result)
        report.title += " (simulated data)"
        report.findings.insert(0, source)
        report.write(options.out / name)
        data.to_csv(options.out / f"{name}.csv", index_label="date")
        print(*(textwrap.fill(finding, 100) for finding in report.findings), sep="\n")
        print(f"Report: {options.out / name / 'report.html'}\nData: {options.out / name}.csv", flush=True)


def _defaults() -> Demo:
    import jax
    import pandas as pd

    truth = jc.defaults.SwitchingCounts([1.0, 0.3], [0.2, 0.4], [0.3, 0.5], [[0.9, 0.1], [0.1, 0.9]])
    simulated = truth.simulate(jax.random.key(0), 400).counts
    counts = pd.Series(simulated, pd.date_range("1990-01-01", periods=400, freq="MS"), name="defaults")
    source = "Simulated from case 2 of Berentsen, Bulla, Maruotti and Støve: contagion is 0.3 in regime 1 and 0.5 in 2."
    return source, counts.astype(int).to_frame(), jc.defaults.fit(counts)


def _spreads() -> Demo:
    import jax
    import numpy as np
    import pandas as pd

    truth = jc.spreads.Vasicek(0.03, 0.6, 0.01, -0.002, [0.0081, 0.0090, 0.0012, 0.0091], [3, 5, 7, 10])
    simulated = np.array(truth.simulate(jax.random.key(0), 60).spreads)
    simulated[24:27, :2] += 6 * np.array(truth.noise[:2])
    curves = pd.DataFrame(simulated, pd.bdate_range("2024-01-01", periods=60), ["3Y", "5Y", "7Y", "10Y"])
    source = "Simulated from Bellini and Riani's Vasicek model, with 2, 5 and 6 February raised by 6 noise deviations."
    search = jc.spreads.forward_search(curves, replicates=500)
    return source, (1e4 * curves).add_suffix(" (bp)"), search


def _cds() -> Demo:
    import jax
    import pandas as pd

    ford = jc.cds.TimeChangedCIR(mu=0.004147, kappa_p=0.3299, kappa_q=-0.6419, sigma=0.339, alpha=7.5902, noise=0.1801)
    dates = pd.bdate_range("2023-01-02", periods=256)
    simulated = ford.simulate(jax.random.key(0), 256, [1, 3, 5, 10], start=0.05, dates=dates).spreads
    curves = pd.DataFrame(simulated, dates, ["1Y", "3Y", "5Y", "10Y"])
    source = "Simulated from Gordy and Szerszen's estimates for Ford, in which alpha is 7.6."
    return source, (1e4 * curves).add_suffix(" (bp)"), jc.cds.sample(curves, chains=2)


def _panel() -> Demo:
    import jax
    import numpy as np
    import pandas as pd

    keys, dates = jax.random.split(jax.random.key(0), 16), pd.date_range("2019-01-04", periods=280, freq="W-FRI")
    market, process = (
        pd.Series(jax.random.normal(keys[0], (280,)), dates, name="market"),
        jc.panel.ARFIMA(0.6, 0.1, 0.3),
    )
    errors = pd.DataFrame({f"bank {number}": process.simulate(keys[number], 280) for number in range(1, 16)}, dates)
    series = errors.add(market, axis=0)
    series.iloc[[49, 99], [4, 14]] += 10
    for date in (119, 179):
        series.iloc[date:, [7, 11]] += 10 * np.array(process.impulse_response(280))[:-date, None]
    series.iloc[129:, [9, 12]] += 10
    source = "Simulated from Chen's design: ARFIMA errors, a slope of 1, and four spikes, four shocks and two shifts."
    return source, series.join(market), jc.panel.detect(series, market, order=(1, 1))
