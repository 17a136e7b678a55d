"""Whether maximum likelihood recovers the paper's estimates from curves simulated at them."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxcredit._base.checks import require_choice, require_whole
from jaxcredit._base.errors import JaxcreditError
from jaxcredit._base.files import PathLike
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit.cds._analyses.fit import FEWEST_DATES, MODELS, estimate
from jaxcredit.cds._data.market import MAX_DATES
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._model.intensity import PAPER_MATURITIES, TimeChangedCIR
from jaxcredit.inference import Study
from jaxcredit.inference.internal import replicate_uncompiled

# Table 2: mu, kappa_p, kappa_q, sigma, alpha and the noise.
CASES = {
    1: ("Ford", (0.004147, 0.3299, -0.6419, 0.339, 7.5902, 0.1801)),
    2: ("Alcoa", (0.000688, 0.6590, -0.3787, 0.2238, 7.1439, 0.1583)),
}
_START = 0.03  # both firms' long-run means are so near zero that a short series from there would show little


def study(
    *,
    model: str = "time-changed",
    case: int = 1,
    length: int = 250,
    replicates: int = 50,
    nodes: int = 256,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Study:
    """Simulate daily curves from an intensity of 300 bp, and `fit` each without knowledge of the truth.

    `case` takes the parameters that the paper's Table 2 has for Ford (1) or Alcoa (2). `model="cir"` stops the clock.
    """
    require_choice(model, "model", MODELS)
    require_choice(case, "case", CASES)
    require_whole(length, "length", FEWEST_DATES, MAX_DATES)
    require_whole(replicates, "replicates", 1)
    require_whole(nodes, "nodes", 32, 2048)
    require_memory(1000 * replicates, "This study", "fewer replicates")
    firm, values = CASES[case]
    truth = pd.Series(values, ["mu", "kappa_p", "kappa_q", "sigma", "alpha", "noise"])
    simulated = TimeChangedCIR(**dict(truth) | ({"alpha": np.inf} if model == "cir" else {}))
    job = (_fit_simulated, replicates, simulated, model, length, nodes)
    *tables, outcomes = replicate_uncompiled(
        *job, seed=seed, executor=executor, checkpoint=checkpoint, progress=progress
    )
    free = truth.index.drop(["alpha"] if model == "cir" else [])
    estimates, errors = (pd.DataFrame(each, columns=truth.index)[free] for each in tables)
    result = Study(
        f"CDS curves, {model}, {firm}, {length} dates", truth[free], estimates, errors, pd.DataFrame(outcomes)
    )
    warn(*result._concerns())
    return result


def _fit_simulated(
    key: PRNGKeyArray, truth: TimeChangedCIR, model: str, length: int, nodes: int
) -> tuple[np.ndarray, np.ndarray, dict[str, bool]]:
    spreads = truth.simulate(key, length, start=_START).spreads
    try:
        fit = estimate(prepare(spreads, {"maturities": PAPER_MATURITIES}), model, (), nodes)[0]
    except JaxcreditError:
        return np.full(6, np.nan), np.full(6, np.nan), {"converged": False, "on_bound": False}
    outcomes = {"converged": fit.converged, "on_bound": (fit.flags == "on bound").any()}
    return fit.params.to_numpy(), fit.std_errors.to_numpy(), outcomes
