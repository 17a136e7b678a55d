"""The simulation study of Berentsen, Bulla, Maruotti and Støve (their section 4.1)."""

from concurrent.futures import Executor
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.files import PathLike
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_REPLICATE, untraced
from jaxcredit.defaults._data.counts import MAX_DATES
from jaxcredit.defaults._kernels.replicates import reported_values, simulated_count_fit
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.inference import Study, replicate
from jaxcredit.inference.internal_kernels import entry_names


class _StudyCase(NamedTuple):
    """The first fields of a `SwitchingCounts`, which cannot be made before JAX is configured."""

    intercept: list[float]
    persistence: list[float]
    contagion: list[float]
    transition: list[list[float]]


# The paper's Table 1.
CASES = {
    1: _StudyCase(
        intercept=[0.5, 0.3], persistence=[-0.5, 0.4], contagion=[-0.35, 0.5], transition=[[0.95, 0.05], [0.05, 0.95]]
    ),
    2: _StudyCase(
        intercept=[1.0, 0.3], persistence=[0.2, 0.4], contagion=[0.3, 0.5], transition=[[0.9, 0.1], [0.1, 0.9]]
    ),
}

_SHORTEST_SERIES = 32  # four counts for each of the eight free parameters, as `fit` requires
_BYTES_A_REPLICATE = 1000  # about 30 numbers, with space for a few copies


@untraced(USE_REPLICATE)
def study(
    *,
    case: Literal[1, 2] = 2,
    length: int = 500,
    replicates: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Study:
    """Repeat one cell of the paper's Table 2: simulate series with two regimes, and fit each from the true values.

    Args:
        case: The true parameters, from the paper's Table 1. In case 1 the regimes are far apart, with mean counts of
            about 1 and 16. In case 2 they are closer, at about 8 and 16.
        length: The number of dates in each series, from 32 up. The paper has 200, 500 and 1,000.
        replicates: The number of series.
        seed: Sets every random number.
        executor: Runs the fits elsewhere, such as in a process pool or on a Dask cluster.
        checkpoint: A folder in which to keep finished work. The same call resumes from it.
        progress: Whether to show a progress bar on standard error.

    Returns:
        Each series' estimates and standard errors, for the parameters and the stationary distribution. Its `table` sets
        their bias and spread beside the mean standard error.

    Examples:
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> result = jc.defaults.study(case=1, length=1000, replicates=200)
        >>> result.estimates.shape
        (200, 12)
        >>> bool(result.table()["bias"].abs().max() < 0.05)
        True
    """
    require_choice(case, "case", CASES)
    require_whole(length, "length", _SHORTEST_SERIES, MAX_DATES)
    require_whole(replicates, "replicates", 1)
    require_memory(_BYTES_A_REPLICATE * replicates, "This study", "fewer replicates")
    work = simulated_count_fit(SwitchingCounts(*CASES[case]), length)
    parameter_map = work.objective.parameter_map
    truth = work.objective.model
    fits = replicate(
        work,
        replicates,
        seed=seed,
        batch_size=work.core_batch_size,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    names = [*parameter_map.names, *entry_names("stationary", (truth.regimes,))]
    true_values = np.asarray(cached_jit(reported_values)(parameter_map, truth))
    result = Study(
        title=f"Default counts, case {case}, {length} dates",
        truth=pd.Series(true_values, names),
        estimates=pd.DataFrame(fits.estimates, columns=names),
        reported_errors=pd.DataFrame(fits.std_errors, columns=names),
        outcomes=pd.DataFrame(fits.outcomes),
    )
    warn(*result._concerns())
    return result
