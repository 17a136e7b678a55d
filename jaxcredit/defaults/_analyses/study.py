"""The paper's simulation study (section 4.1)."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd

from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.files import PathLike
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit.defaults._data.counts import MAX_DATES
from jaxcredit.defaults._kernels.replicates import fit_simulated, reported
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference import Study, replicate
from jaxcredit.inference.internal_kernels import CoreBatchSize, entry_names, map_parameters

# Table 1: intercept, persistence, contagion and transition.
CASES = {
    1: ([0.5, 0.3], [-0.5, 0.4], [-0.35, 0.5], [[0.95, 0.05], [0.05, 0.95]]),
    2: ([1.0, 0.3], [0.2, 0.4], [0.3, 0.5], [[0.9, 0.1], [0.1, 0.9]]),
}


def study(
    *,
    case: int = 2,
    length: int = 500,
    replicates: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Study:
    """One cell of the paper's Table 2: simulate series from a case of Table 1, and fit each from the true values."""
    require_choice(case, "case", CASES)
    require_whole(length, "length", 32, MAX_DATES)
    require_whole(replicates, "replicates", 1)
    require_memory(1000 * replicates, "This study", "fewer replicates")
    parameter_map, truth = map_parameters(SwitchingCounts(*CASES[case]))
    estimates, errors, outcomes = replicate(
        fit_simulated,
        replicates,
        truth,
        parameter_map,
        length,
        seed=seed,
        batch_size=CoreBatchSize(1),
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    names = [*parameter_map.names, *entry_names("stationary", (2,))]
    result = Study(
        f"Default counts, case {case}, {length} dates",
        pd.Series(np.asarray(cached_jit(reported)(parameter_map, truth)), names),
        pd.DataFrame(estimates, columns=names),
        pd.DataFrame(errors, columns=names),
        pd.DataFrame(outcomes),
    )
    warn(*result._concerns())
    return result
