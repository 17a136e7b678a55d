"""Whole commands, cold and warm, in units of the time that importing JAX, pandas and matplotlib takes.

    python -m benchmarks.speed.commands [NAME...]

Each command writes its report. The first run has an empty cache, and the warm time is the better of the next two.
"""

import os
import subprocess
import sys
import tempfile

import pandas as pd

from benchmarks.speed.harness import timed

COMMANDS = {
    "defaults": "defaults {}/defaults/bankruptcies-monthly.csv",
    "spreads": "spreads {}/spreads/spain-cds-bp.csv --units bp --from 2010-01 --to 2010-04",
    "cds": "cds {}/cds/jc-penney.csv --maturities 1,2,3,5,7,10 --from 2002 --to 2009 --no-posterior",
    "panel": "panel {}/panel/us-banks-weekly-returns.csv --regressor SP500",
    "demo": "demo",
}


def seconds(*arguments, cache=""):
    variables = os.environ | {"JAXCREDIT_CACHE": cache}
    return timed(lambda: subprocess.run([sys.executable, *arguments], env=variables, capture_output=True, check=True))[
        0
    ]


def main():
    rows = {}
    for name in sys.argv[1:] or COMMANDS:
        words = [word.format(os.environ["JAXCREDIT_DATA"]) for word in COMMANDS[name].split()]
        with tempfile.TemporaryDirectory() as folder:
            cold, *warm = (seconds("-m", "jaxcredit", *words, "--out", f"{folder}/out", cache=folder) for _ in range(3))
        unit = sorted(seconds("-c", "import jax, pandas, matplotlib.pyplot") for _ in range(3))[1]
        rows[name] = {
            "cold s": cold,
            "warm s": min(warm),
            "unit s": unit,
            "cold": cold / unit,
            "warm": min(warm) / unit,
        }
    print(pd.DataFrame(rows).T.round(1))


if __name__ == "__main__":
    main()
