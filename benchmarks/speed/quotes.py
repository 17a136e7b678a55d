"""The quote model against the posterior that it stands in for, and an update against a start of the program.

Both sides of the first row have the same cores, and count all their set-up. The quote model fits all 2,000 dates.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from benchmarks.speed.harness import Measured, Row, cold_and_warm, isolated, timed


def jc_penney():
    """The last 2,000 dates up to 2009, with their discount curves and recoveries."""
    import jaxcredit as jc
    from jaxcredit.cds._data.preparation import prepare

    jc.configure(cache=False)
    folder = Path(os.environ["JAXCREDIT_DATA"], "cds")
    spreads = jc.io.read_curves(folder / "jc-penney.csv", maturities=[1, 2, 3, 5, 7, 10], start=2002, end=2009)
    rate = jc.io.read_discount_curves(folder / "svensson-1989-2018.xlsx")
    market = prepare(spreads, {"rate": rate, "recovery": jc.io.read_recoveries(folder / "jc-penney.csv")})
    return market.at(slice(-2000, None))


def work(name):
    import jaxcredit as jc

    market = jc_penney()
    spreads = market.spreads
    options = {"rate": market.curves, "recovery": market.recovery}

    def quotes():
        jc.cds.backtest(spreads, holdout_from=spreads.index[1500], window=None, **options)
        return jc.cds.fit_quotes(spreads, window=None, **options).converged

    warnings.simplefilter("ignore", jc.JaxcreditWarning)
    return cold_and_warm(quotes if name == "quotes" else lambda: jc.cds.sample(spreads, **options).converged)


def commands():
    """The best of three times for an update, for the command that it spares, and for the imports alone."""
    import pandas as pd

    spreads = jc_penney().spreads
    with tempfile.TemporaryDirectory() as folder:
        days = pd.bdate_range("2002-01-01", periods=2000)
        spreads.set_axis(days).to_csv(Path(folder, "quotes.csv"))

        def run(*options):
            line = [sys.executable, "-m", "jaxcredit", "cds", "quotes.csv", "--units", "decimal", "--quiet", *options]
            variables = os.environ | {"JAXCREDIT_CACHE": folder}
            return timed(lambda: subprocess.run(line, cwd=folder, env=variables, capture_output=True, check=True))[0]

        earlier = ("--no-posterior", "--to", str(days[-2].date()))
        run(*earlier, "--out", "saved")
        update = min(run("--update", "saved/fit.npz") for _ in range(3))
        warm = min(run(*earlier) for _ in range(3))
        imports = [sys.executable, "-c", "import jaxcredit as jc; jc.configure(); jc.report"]
        start = min(timed(lambda: subprocess.run(imports, check=True))[0] for _ in range(3))
    return 0.0, update, (warm, start)


def compare(options, cores):
    ours = isolated(work, "quotes", cores=cores)
    theirs = isolated(work, "posterior", cores=cores)
    yield Row("a fit and a backtest, on 2,000 dates", "the posterior", ours, theirs, ours.answer, "the fit converged")
    update = isolated(commands, cores=cores)
    warm, start = update.answer
    note = f"importing the package alone takes {start:.1f} s"
    yield Row("one more date, by --update", "the warm command", update, Measured(0.0, warm, 0.0, None), True, note)
