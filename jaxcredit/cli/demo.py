"""Run every analysis on data simulated from the papers' parameters, and write the reports."""

import argparse
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcredit._base.config import configure
from jaxcredit._base.files import require_writable, write_together
from jaxcredit.cli._output import listening

if TYPE_CHECKING:
    import pandas as pd

    from jaxcredit.report._page import Page

Demo = tuple[str, "pd.DataFrame", "Page"]  # what was simulated, the data, and the report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("jaxcredit-demo"), metavar="DIR", help="(default: jaxcredit-demo)"
    )


def run(options: argparse.Namespace) -> None:
    require_writable(options.out)
    configure()
    from jaxcredit.report._render import to_csv, write_page

    print("All the data here are simulated from the papers' parameters. None are real.", flush=True)
    for name, simulate in {"defaults": _defaults, "spreads": _spreads, "cds": _cds, "panel": _panel}.items():
        print(f"\n== {name}", flush=True)
        with listening(quiet=True):
            source, data, page = simulate()
        page.title += " (simulated data)"
        page.findings.insert(0, source)
        write_page(page, options.out / name)
        write_together(options.out, {f"{name}.csv": to_csv(data.rename_axis("date"))})
        print(*(textwrap.fill(finding, 100) for finding in page.findings), sep="\n")
        print(f"Report: {options.out / name / 'report.html'}\nData: {options.out / name}.csv", flush=True)


def _defaults() -> Demo:
    import jax
    import pandas as pd

    from jaxcredit import defaults
    from jaxcredit.defaults._analyses.study import CASES
    from jaxcredit.report._write import page_of

    simulated = defaults.SwitchingCounts(*CASES[2]).simulate(jax.random.key(0), 400).counts
    counts = pd.Series(simulated, pd.date_range("1990-01-01", periods=400, freq="MS"), name="defaults")
    source = "Simulated from case 2 of Berentsen, Bulla, Maruotti and Støve: contagion is 0.3 in regime 1 and 0.5 in 2."
    return source, counts.astype(int).to_frame(), page_of(defaults.fit(counts))


def _spreads() -> Demo:
    import jax
    import numpy as np
    import pandas as pd

    from jaxcredit import spreads
    from jaxcredit._base.curves import tenor_name
    from jaxcredit.report._write import page_of
    from jaxcredit.spreads._analyses.study import make_design

    design = make_design("vasicek", case=1, length=60, contamination=6.0)
    simulated = np.asarray(design.truth.simulate(jax.random.key(0), 60).spreads) + design.added[:60]
    curves = pd.DataFrame(simulated, pd.bdate_range("2024-01-01", periods=60), design.data.spreads.columns)
    source = "Simulated from Bellini and Riani's Vasicek model, with 2, 5 and 6 February raised by 6 noise deviations."
    search = spreads.forward_search(curves, replicates=500)
    return source, (1e4 * curves).rename(columns=lambda years: f"{tenor_name(years)} (bp)"), page_of(search)


def _cds() -> Demo:
    import jax
    import pandas as pd

    from jaxcredit import cds
    from jaxcredit.report._write import page_of

    ford = cds.TimeChangedCIR(mu=0.004147, kappa_p=0.3299, kappa_q=-0.6419, sigma=0.339, alpha=7.5902, noise=0.1801)
    dates = pd.bdate_range("2023-01-02", periods=256)
    simulated = ford.simulate(jax.random.key(0), 256, [1, 3, 5, 10], start=0.05, dates=dates).spreads
    curves = pd.DataFrame(simulated, dates, ["1Y", "3Y", "5Y", "10Y"])
    source = "Simulated from Gordy and Szerszen's estimates for Ford, in which alpha is 7.6."
    return source, (1e4 * curves).add_suffix(" (bp)"), page_of(cds.sample(curves, chains=2))


def _panel() -> Demo:
    import jax
    import pandas as pd

    from jaxcredit import panel
    from jaxcredit.panel._analyses.study import planted
    from jaxcredit.report._write import page_of

    keys, dates = jax.random.split(jax.random.key(0), 16), pd.date_range("2019-01-04", periods=280, freq="W-FRI")
    market, process = pd.Series(jax.random.normal(keys[0], (280,)), dates, name="market"), panel.ARFIMA(0.6, 0.1, 0.3)
    errors = pd.DataFrame({f"bank {number}": process.simulate(keys[number], 280) for number in range(1, 16)}, dates)
    series = errors.add(market, axis=0) + planted(15, 280, 10.0).T
    source = "Simulated from Chen's design: ARFIMA errors, a slope of 1, and four spikes, four shocks and two shifts."
    return source, series.join(market), page_of(panel.detect(series, market, order=(1, 1)))
