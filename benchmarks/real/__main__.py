"""Judge each family on real data, and print the tables of docs/results.md. JAXCREDIT_DATA names the data's folder."""

import argparse
import os
import warnings
from importlib import import_module
from pathlib import Path

import jaxcredit as jc


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real", description=__doc__)
    parser.add_argument("family", choices=["defaults", "spreads", "cds", "risk", "panel"])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="(default: all of the family's)")
    options = parser.parse_args()
    if not os.environ.get("JAXCREDIT_DATA"):
        parser.error("JAXCREDIT_DATA is not set")
    jc.configure()
    warnings.simplefilter("ignore", jc.JaxcreditWarning)
    tables = import_module(f"benchmarks.real.{options.family}").TABLES
    for name in options.tables or tables:
        table = tables[name](Path(os.environ["JAXCREDIT_DATA"]))
        print(f"\n{name}: {tables[name].__doc__}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


if __name__ == "__main__":
    main()
