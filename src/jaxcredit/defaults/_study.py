"""The paper's simulation study (section 4.1)."""

from concurrent.futures import Executor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from jaxcredit._checks import require_choice, require_whole
from jaxcredit._errors import warn
from jaxcredit._files import PathLike
from jaxcredit._memory import require_memory
from jaxcredit._types import Array
from jaxcredit.defaults._data import MAX_DATES
from jaxcredit.defaults._estimate import climb_and_order, terms_without_gaps
from jaxcredit.defaults._model import SwitchingCounts
from jaxcredit.inference._ascent import Status
from jaxcredit.inference._covariance import Flag, assess
from jaxcredit.inference._devices import lanes_for
from jaxcredit.inference._layout import Layout, entry_names, lay_out
from jaxcredit.inference._objective import Objective
from jaxcredit.inference._replicate import replicate
from jaxcredit.inference._study import Study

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
    layout, truth = lay_out(SwitchingCounts(*CASES[case]))
    estimates, errors, outcomes = replicate(
        fit_simulated,
        replicates,
        truth,
        layout,
        length,
        seed=seed,
        batch_size=lanes_for(1),
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    names = [*layout.names, *entry_names("stationary", (2,))]
    result = Study(
        f"Default counts, case {case}, {length} dates",
        pd.Series(np.asarray(jax.jit(_reported)(layout, truth)), names),
        pd.DataFrame(estimates, columns=names),
        pd.DataFrame(errors, columns=names),
        pd.DataFrame(outcomes),
    )
    warn(*result._concerns())
    return result


def fit_simulated(
    key: PRNGKeyArray, truth: SwitchingCounts, layout: Layout, length: int
) -> tuple[Array, Array, dict[str, Array]]:
    counts = truth._simulate(key, length, None, None).counts
    objective = Objective(layout, truth, (counts, None, None), terms_without_gaps)
    peak, order = climb_and_order(layout.encode(truth), objective)
    model = objective.decode(peak.point)._permuted(order)
    covariances, flags, _ = assess(objective, jnp.clip(layout.encode(model), *layout.box))

    _, rebuild = ravel_pytree(model)
    jacobian = jax.jacfwd(lambda entries: _reported(layout, rebuild(entries)))(layout.flatten(model))
    errors = jnp.sqrt(jnp.diagonal(jacobian @ covariances["hessian"] @ jacobian.T))
    flagged = flags != Flag.NONE
    converged = (peak.status == Status.CONVERGED) & (flags != Flag.UNIDENTIFIED).all()
    outcomes = {"converged": converged, "on_bound": (flags == Flag.ON_BOUND).any(), "log_likelihood": peak.value}
    return _reported(layout, model), jnp.where(((jacobian != 0) & flagged).any(axis=1), jnp.nan, errors), outcomes


def _reported(layout: Layout, model: SwitchingCounts) -> Array:
    return jnp.concatenate([layout.flatten(model), model.stationary_distribution()])
