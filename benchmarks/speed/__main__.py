"""Run each family beside its peer, on the same data and cores, and print the ratios. Linux only."""

import argparse
import os
import platform
import sys
from importlib import import_module, metadata

import pandas as pd

FAMILIES = ["defaults", "spreads", "cds", "quotes", "panel", "robust"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=f"any of {FAMILIES} (default: all)")
    parser.add_argument("--cores", type=int, default=1, help="cores for each side (default: 1)")
    parser.add_argument("--replicates", type=int, default=1000)
    options = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))[-options.cores :]
    print(
        f"{platform.machine()}, {len(cores)} core(s), Python {platform.python_version()}, jax {metadata.version('jax')}"
    )

    agreed = True
    for family in options.families or FAMILIES:
        for row in import_module(f"benchmarks.speed.{family}").compare(options, cores):
            sides = pd.DataFrame(
                [row.ours[:3], row.peer[:3]], ["jaxcredit", row.peer_name], ["set-up s", "run s", "MB"]
            )
            ours, peer = row.ours, row.peer
            print(f"\n{family}: {row.work}\n{sides.round(2)}")
            print(
                "no ratio: the peer's ESS is under 100"
                if not row.rated
                else f"ratio {peer.run_seconds / ours.run_seconds:.1f} without set-up, "
                f"{peer.run_seconds / (ours.run_seconds + ours.compile_seconds):.1f} counting only ours, "
                f"{sum(peer[:2]) / sum(ours[:2]):.1f} counting both"
            )
            print(f"answers {'agree' if row.agrees else 'DISAGREE'}: {row.agreement}", flush=True)
            agreed &= row.agrees
    sys.exit(0 if agreed else 1)


if __name__ == "__main__":
    main()
