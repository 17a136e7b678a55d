"""How a book's time and memory grow with its names, and a file's reading time with its rows. Linux only.

    python -m benchmarks.speed.books [FOLDER]

The names have 250 simulated dates of four maturities. The first run fills the cache. FOLDER keeps the reports.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcredit as jc
from benchmarks.speed.harness import timed

COMMANDS = {"cds": ["--no-posterior"], "spreads": []}


def long_table(names, length=250):
    errors = {"persistence": 0.99, "correlation": 0.8, "white": 0.4, "tail": 0.15, "scale_response": 0.4}
    truth = jc.cds.QuoteModel(0.004, 0.3, -0.15, 0.07, 100.0, 0.012, scale_memory=0.9, **errors)
    quotes = jc.inference.replicate(
        lambda key: truth.simulate(key, length, [1, 3, 5, 10], start=0.015, tick=1e-6).spreads, names
    )
    keys = [[f"FIRM{number}" for number in range(names)], pd.bdate_range("2020-01-01", periods=length)]
    index = pd.MultiIndex.from_product([*keys, ["1Y", "3Y", "5Y", "10Y"]], names=["ticker", "date", "tenor"])
    return pd.Series(np.round(1e4 * quotes.ravel(), 2), index, name="spread (bp)").reset_index()


def resident_mb(pid):
    """Of a process and all its descendants."""
    with suppress(OSError, TypeError):
        own = int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024
        children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split()
        return own + sum(map(resident_mb, children))
    return 0.0


def run(line, folder):
    start, peak, variables = time.perf_counter(), 0.0, os.environ | {"JAXCREDIT_CACHE": str(folder / "cache")}
    with subprocess.Popen([sys.executable, "-m", "jaxcredit", *map(str, line)], env=variables) as process:
        while process.poll() is None:
            peak = max(peak, resident_mb(process.pid))
            time.sleep(0.2)
    return {"s": time.perf_counter() - start, "MB": peak, "status": process.returncode}


def main(folder):
    jc.configure()
    table, rows = long_table(100), {}
    for names in (10, 100):
        table[: len(table) * names // 100].to_csv(file := folder / f"{names}.csv", index=False)
        seconds = min(timed(lambda file=file: jc.io.read_curves(file, where={"ticker": "FIRM3"}))[0] for _ in range(3))
        print(f"Reading one of {names} names takes {seconds:.2f} s", flush=True)
    for command, options in COMMANDS.items():
        for label, names in {"10, cold": 10, "10": 10, "100": 100}.items():
            out = folder / f"{command} {label}"
            line = [command, folder / f"{names}.csv", "--each", "ticker", "--quiet", "--out", out, *options]
            rows[command, label] = run(line, folder)
    print(pd.DataFrame(rows).T.round())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path([scratch, *sys.argv[1:]][-1]))
