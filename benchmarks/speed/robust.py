"""The robust searches against the paper's, on the same real data. A ratio above 1/3 is within three times the cost."""

import os
from pathlib import Path

from benchmarks.speed.harness import Row, cold_and_warm, isolated


def work(family, errors):
    import jaxcredit as jc

    data = Path(os.environ["JAXCREDIT_DATA"])
    if family == "spreads":
        curves = jc.io.read_curves(data / "spreads/spain-cds-bp.csv", units="bp", start="2010-01", end="2010-04")
        return cold_and_warm(lambda: jc.spreads.forward_search(curves, replicates=1000, errors=errors).errors)
    series, regressors = jc.io.read_panel(data / "panel/us-banks-weekly-returns.csv", regressors=["SP500"])
    return cold_and_warm(lambda: jc.panel.detect(series, regressors, errors=errors).errors, repeats=3)


def compare(options, cores):
    for family, name in {"spreads": "Spain, January to April 2010", "panel": "the weekly banks"}.items():
        ours = isolated(work, family, "auto", cores=cores)
        theirs = isolated(work, family, "paper", cores=cores)
        yield Row(name, "the paper's errors", ours, theirs, ours.answer == "robust", f"auto chose {ours.answer} errors")
