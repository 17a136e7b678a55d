"""The ten-day risk of a large portfolio over 20,000 scenarios, in import units, as the names double.

    python -m benchmarks.speed.portfolio [NAMES...]

Each name has 1,250 dates of six maturities, and four positions. A size runs in a process of its own, which calls
`portfolio_risk` twice. The first call loads or compiles its programs. Both include fitting each name's horizon model.
"""

import json
import resource
import subprocess
import sys

import numpy as np
import pandas as pd

from benchmarks.speed.commands import seconds
from benchmarks.speed.harness import timed

TENORS = np.array([1, 2, 3, 5, 7, 10])


def book(size):
    generator = np.random.default_rng(0)
    dates = pd.bdate_range("2020-01-01", periods=1250)
    market = generator.standard_t(4, (len(dates), 1))
    quotes = {}
    for number in range(size):
        walk = (0.01 * (market + generator.standard_t(4, market.shape))).cumsum(axis=0)
        errors = 0.01 * generator.normal(size=(len(dates), len(TENORS)))
        quotes[f"name {number}"] = pd.DataFrame(0.006 * TENORS**0.4 * np.exp(walk + errors), dates, TENORS).round(6)
    positions = {
        "name": np.repeat(list(quotes), 4),
        "notional": 1e6 * generator.integers(-10, 15, 4 * size),
        "maturity": np.tile([2, 4, 6, 9], size),
        "coupon": generator.choice([0.01, 0.05], 4 * size),
    }
    return quotes, positions


def measure(size):
    import jaxcredit as jc

    jc.configure()
    quotes, positions = book(size)
    first, second = (timed(lambda: jc.cds.portfolio_risk(quotes, positions, steps=10))[0] for _ in range(2))
    return {"first s": first, "second s": second, "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def main():
    rows = {}
    for size in map(int, sys.argv[1:] or [31, 62, 125, 250]):
        code = f"import json, {__spec__.name} as bench; print(json.dumps(bench.measure({size})))"
        rows[size] = json.loads(subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True).stdout)
    table = pd.DataFrame(rows).T.rename_axis("names")
    unit = sorted(seconds("-c", "import jax, pandas, matplotlib.pyplot") for _ in range(3))[1]
    print(table.assign(first=table["first s"] / unit, second=table["second s"] / unit, unit=unit).round(1))


if __name__ == "__main__":
    main()
