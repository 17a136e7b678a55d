"""One Markov chain over a model's declared parameters, by blackjax."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.layout import Coordinates

_START_SPREAD = 0.1


def nuts_chain(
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
