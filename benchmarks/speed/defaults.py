"""The default-count study against R's TMB with nlminb, which the paper's authors used.

On Debian or Ubuntu: apt-get install r-cran-tmb r-base-dev. Elsewhere install R, then run install.packages("TMB").
Both sides fit the same series from the true values, in the same region, and find standard errors by the exact
Hessian. Our time also includes simulating the series.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed.harness import Measured, Row, cold_and_warm, isolated

LENGTH = 500  # dates: the middle one of the paper's three lengths
SAME_MAXIMUM = 1e-3  # log-likelihoods this close count as equal
SAME_ERROR = 1e-3  # the most that the standard errors may differ by at the median, as a share


def ours(case, replicates):
    import jaxcredit as jc
    from jaxcredit.defaults._analyses.study import CASES

    compiling, running, study = cold_and_warm(
        lambda: jc.defaults.study(case=case, length=LENGTH, replicates=replicates)
    )
    truth = jc.defaults.SwitchingCounts(*CASES[case])
    series = jc.inference.replicate(lambda key: truth.simulate(key, LENGTH).counts, replicates)
    start = np.r_[truth.intercept, truth.persistence, truth.persistence + truth.contagion, np.diag(truth.transition)]
    return compiling, running, (series, start, study.outcomes, study.reported_errors["intercept[1]"])


def peer(series, start, cores):
    if not shutil.which("Rscript"):
        raise SystemExit(f"This comparison needs R.\n{__doc__}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(Path(__file__).with_name("switching.cpp"), folder)
        np.savetxt(folder / "series.csv", series, "%d", ",")
        np.savetxt(folder / "start.csv", start)
        subprocess.run(
            ["Rscript", Path(__file__).with_name("switching.R"), str(len(cores))],
            cwd=folder,
            check=True,
            stdout=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
        )
        return Measured(*np.loadtxt(folder / "cost.csv"), np.loadtxt(folder / "fits.csv", delimiter=","))


def compare(options, cores):
    for case in (1, 2):
        mine = isolated(ours, case, options.replicates, cores=cores)
        series, start, outcomes, errors = mine.answer
        theirs = peer(series, start, cores)
        their_maxima, their_statuses, their_errors = theirs.answer[:, :3].T
        gap = outcomes["log_likelihood"].to_numpy() - their_maxima
        higher = int((gap > SAME_MAXIMUM).sum())
        lower = int((gap < -SAME_MAXIMUM).sum())
        error_gap = np.nanmedian(np.abs(errors / their_errors - 1))
        # Two optimisers sometimes end at different local maxima. A sign test checks that ours is not more often lower.
        as_good = lower <= higher + 3 * np.sqrt(higher + lower)
        yield Row(
            f"case {case}, {options.replicates} series of {LENGTH} dates, with standard errors",
            "TMB and nlminb",
            mine,
            theirs,
            as_good and error_gap < SAME_ERROR,
            f"our maximum is higher on {higher} series and lower on {lower} (mean gap {gap.mean():+.4f}); "
            f"not converged: {(~outcomes['converged']).sum()} against {int((their_statuses != 0).sum())}; "
            f"standard errors differ by {error_gap:.0e} at the median",
        )
