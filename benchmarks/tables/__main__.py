"""Reproduce the papers' simulation tables. Tables are printed, and kept with their figures in benchmarks/results."""

import argparse
from importlib import import_module
from pathlib import Path

import jaxcredit as jc

FAMILIES = ["defaults", "spreads", "cds", "panel"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tables", description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=f"any of {FAMILIES} (default: all)")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "results")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jc.configure()
    for family in options.families or FAMILIES:
        for name, table in import_module(f"benchmarks.tables.{family}").tables(options):
            table.to_csv(options.out / f"{family}-{name}.csv")
            print(f"\n{family}: {name}\n{table.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main()
