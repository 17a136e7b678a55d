"""Whether maximum likelihood recovers the paper's estimates from curves simulated at them."""

from concurrent.futures import Executor
from typing import Literal, get_args

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxcredit._base.checks import require_choice, require_model_name, require_whole
from jaxcredit._base.errors import JaxcreditError
from jaxcredit._base.files import PathLike
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.transformations import USE_REPLICATE, untraced
from jaxcredit.cds._analyses.fit import ModelName, estimate
from jaxcredit.cds._data.market import MAX_DATES
from jaxcredit.cds._data.preparation import FEWEST_DATES, prepare
from jaxcredit.cds._model.intensity import PAPER_MATURITIES, TimeChangedCIR
from jaxcredit.cds._model.intensity_grid import FEWEST_NODES, MOST_NODES
from jaxcredit.inference import Study
from jaxcredit.inference.internal import replicate_uncompiled

Case = Literal[1, 2]

_FIRMS = {1: "Ford", 2: "Alcoa"}
# The posterior means of the time-changed model in the paper's Table 2.
_ESTIMATES = {
    "Ford": {"mu": 0.004147, "kappa_p": 0.3299, "kappa_q": -0.6419, "sigma": 0.339, "alpha": 7.5902, "noise": 0.1801},
    "Alcoa": {"mu": 0.000688, "kappa_p": 0.6590, "kappa_q": -0.3787, "sigma": 0.2238, "alpha": 7.1439, "noise": 0.1583},
}
_START = 0.03  # both firms' long-run means are so near zero that a short series from there would show little
_BYTES_A_REPLICATE = 1000


@untraced(USE_REPLICATE)
def study(
    *,
    model: ModelName = "time-changed",
    case: Case = 1,
    length: int = 250,
    replicates: int = 50,
    nodes: int = 256,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Study:
    """Simulate daily curves at the paper's estimates, and fit each by maximum likelihood, blind to the truth.

    Each series starts from an intensity of 300 bp, and has the maturities 1, 2, 3, 5, 7 and 10 years.

    Args:
        model: "time-changed", or "cir" to simulate and fit with an infinite alpha.
        case: The parameters of the paper's Table 2 for Ford (1) or Alcoa (2).
        length: The dates in each series; at least 20.
        replicates: How many series.
        nodes: The size of the quadrature filter's grid of intensities, from 32 to 2,048.
        seed: Sets every random number.
        executor: Runs the replicates in other processes or on a cluster. By default they run here.
        checkpoint: A folder that holds the finished replicates. The same call resumes from it.
        progress: Show a progress bar on standard error.

    Returns:
        The `truth`, each replicate's `estimates` and `reported_errors`, and its `outcomes`, which are whether it
        `converged` and whether an estimate was `on_bound`. Its `table()` sums them up.

    Examples:
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> result = jc.cds.study(model="cir", length=40, replicates=2, nodes=64)
        >>> result.estimates.shape
        (2, 5)
        >>> list(result.truth.index)
        ['mu', 'kappa_p', 'kappa_q', 'sigma', 'noise']
    """
    require_model_name(model, get_args(ModelName))
    require_choice(case, "case", get_args(Case))
    require_whole(length, "length", FEWEST_DATES, MAX_DATES)
    require_whole(replicates, "replicates", 1)
    require_whole(nodes, "nodes", FEWEST_NODES, MOST_NODES)
    require_memory(_BYTES_A_REPLICATE * replicates, "This study", "fewer replicates")

    firm = _FIRMS[case]
    truth = pd.Series(_ESTIMATES[firm])
    free = truth.index
    if model == "cir":
        truth["alpha"] = np.inf
        free = free.drop("alpha")
    estimates, std_errors, outcomes = replicate_uncompiled(
        _fit_simulated,
        replicates,
        TimeChangedCIR(**truth),
        model,
        length,
        nodes,
        seed=seed,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    result = Study(
        title=f"CDS curves, {model}, {firm}, {length} dates",
        truth=truth[free],
        estimates=pd.DataFrame(estimates, columns=truth.index)[free],
        reported_errors=pd.DataFrame(std_errors, columns=truth.index)[free],
        outcomes=pd.DataFrame(outcomes),
    )
    warn(*result._concerns())
    return result


def _fit_simulated(
    key: PRNGKeyArray, truth: TimeChangedCIR, model: ModelName, length: int, nodes: int
) -> tuple[np.ndarray, np.ndarray, dict[str, bool]]:
    """The estimates, their standard errors and the outcomes. A plain tuple, since a checkpoint keeps no names."""
    spreads = truth.simulate(key, length, start=_START).spreads
    try:
        fit = estimate(prepare(spreads, {"maturities": PAPER_MATURITIES}), model, fixed=(), nodes=nodes).fit
    except JaxcreditError:
        missing = np.full(len(vars(truth)), np.nan)
        return missing, missing, {"converged": False, "on_bound": False}
    outcomes = {"converged": fit.converged, "on_bound": (fit.flags == "on bound").any()}
    return fit.params.to_numpy(), fit.std_errors.to_numpy(), outcomes
