"""Posteriors by blackjax's NUTS."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxcredit._checks import key_from, require_fraction, require_whole
from jaxcredit._config import require_float64
from jaxcredit._errors import FitError, warn
from jaxcredit._memory import require_memory
from jaxcredit._types import Array, Scalar
from jaxcredit.inference._constraints import Constraint
from jaxcredit.inference._devices import map_batch
from jaxcredit.inference._layout import Coordinates, Fixed, lay_out
from jaxcredit.inference._maximize import starting_point
from jaxcredit.inference._objective import Objective, as_data
from jaxcredit.inference._posterior import Posterior, posterior_fields

_START_SPREAD = 0.1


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
        _run_chain,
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


def _run_chain(
    chain: Array,
    key: PRNGKeyArray,
    start: Coordinates,
    objective: Objective,
    log_prior: Callable[[Any], Scalar] | None,
    draws: int,
    warmup: int,
    target_acceptance: float,
) -> tuple[Array, Array, Array]:
    import blackjax  # importing it starts JAX's backend

    layout = objective.layout
    start_key, warmup_key, draw_key = jr.split(jr.fold_in(key, chain), 3)

    def log_density(line: Coordinates) -> Scalar:
        point = layout.from_line(line)
        prior = 0.0 if log_prior is None else log_prior(objective.decode(point))
        return objective.value(point) + prior + layout.log_volume(line, objective.model)

    centre = layout.to_line(start, inset=0.01)
    moved = centre + _START_SPREAD * jr.normal(start_key, centre.shape)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density,
        is_mass_matrix_diagonal=layout.size > warmup // 20,
        target_acceptance_rate=target_acceptance,
        adaptation_info_fn=lambda *_: None,
    )
    (state, tuning), _ = adaptation.run(warmup_key, jnp.where(jnp.isfinite(log_density(moved)), moved, centre), warmup)
    kernel = blackjax.nuts(log_density, **tuning)

    def step(state: Any, key: PRNGKeyArray) -> tuple[Any, Any]:
        state, info = kernel.step(key, state)
        return state, (_entries(objective, layout.from_line(state.position)), info.is_divergent)

    state, (entries, diverging) = lax.scan(step, state, jr.split(draw_key, draws))
    return entries, diverging, jnp.isfinite(state.logdensity)


def _entries(objective: Objective, point: Coordinates) -> Array:
    model = objective.decode(point)
    if not hasattr(model, "relabel"):
        return objective.layout.flatten(model)
    return objective.layout.flatten(objective.layout.relabelled(model, model.relabel(*objective.data)))
