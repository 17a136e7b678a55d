"""Posteriors by blackjax's NUTS."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from jaxcredit._base.checks import key_from, require_fraction, require_whole
from jaxcredit._base.config import require_float64
from jaxcredit._base.errors import FitError, warn
from jaxcredit._base.machine import require_memory
from jaxcredit._base.types import Scalar
from jaxcredit.inference._kernels.chains import nuts_chain
from jaxcredit.inference._kernels.climb import starting_point
from jaxcredit.inference._kernels.devices import map_batch
from jaxcredit.inference._kernels.objective import Objective, as_data
from jaxcredit.inference._model.constraints import Constraint
from jaxcredit.inference._model.layout import Fixed, lay_out
from jaxcredit.inference._results.posterior import Posterior, posterior_fields


def sample(
    model: Any,
    *data: Any,
    log_prior: Callable[[Any], Scalar] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    fixed: Fixed = (),
    shared: Collection[str] = (),
    constraints: Mapping[str, Constraint] | None = None,
    target_acceptance: float = 0.85,
    seed: int = 0,
) -> Posterior:
    """Draw from the posterior of a model's declared parameters by NUTS, with the chains spread over the devices.

    Where a model's likelihood cannot tell labels apart, a method `relabel(*data)` that returns it in a standard
    order is applied to every draw.

    Args:
        model: An equinox module. The chains start near its values, so a fitted model is best.
        data: The arguments of its `log_likelihood`.
        log_prior: The log prior density of a model, in natural units. The default is the model's own method
            `log_prior()` if it has one, and otherwise flat inside the constraints.
        chains: Independent chains.
        draws: Draws kept from each chain.
        warmup: Steps spent on tuning each chain.
        fixed: As for `maximize`.
        shared: As for `maximize`.
        constraints: As for `maximize`.
        target_acceptance: Higher values take smaller steps, and diverge less.
        seed: Sets every random number.
    """
    require_float64()
    require_whole(chains, "chains", 1, 1024)
    require_whole(draws, "draws", 10)
    require_whole(warmup, "warmup", 20)
    require_fraction(target_acceptance, "target_acceptance")
    layout, model = lay_out(model, fixed, shared, constraints)
    objective = Objective(layout, model, as_data(data))
    require_memory(200 * chains * draws * len(layout.names), "This posterior", "fewer draws")
    prior = log_prior or getattr(type(model), "log_prior", None)
    start = starting_point(layout, model)
    # One chain at a time on each device: batched chains would all wait for the deepest tree.
    entries, diverging, finite = map_batch(
        nuts_chain,
        np.arange(chains),
        key_from(seed),
        start,
        objective,
        prior,
        draws,
        warmup,
        target_acceptance,
        lanes=1,
    )
    if not finite.all():
        raise FitError("The posterior density is not finite at the model's values. Start from a fitted model.")
    posterior = Posterior(**posterior_fields(layout, model, entries), diverging=diverging)
    warn(*posterior._concerns())
    return posterior
