"""Simulating the coming counts, at the estimates or over their uncertainty."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array
from jaxcredit.defaults._model.switching_counts import Simulated, SwitchingCounts
from jaxcredit.filters.internal import RegimeFilterOutput
from jaxcredit.inference.internal_kernels import Objective
from jaxcredit.processes.internal import markov

ANY_REGIME = -1


def _from_row(
    model: SwitchingCounts,
    key: PRNGKeyArray,
    found: RegimeFilterOutput,
    row: Array,
    regime: Any,
    steps: int,
    paths: int,
    *inputs: Any,
) -> Simulated:
    """Paths whose first date is `row`, from the filter's state on the date before. `inputs` cover those steps."""
    filtered, signals = (
        jnp.exp(found.log_filtered[row - 1]).sum(axis=0),
        (found.origin * found.signal).sum(axis=1)[row - 1],
    )

    def one(key: PRNGKeyArray) -> Simulated:
        first, rest = jr.split(key)
        start = jnp.where(regime == ANY_REGIME, markov.draw_state(jr.uniform(first), filtered), regime)
        return model._continue(rest, (start, signals[start], found.feedback[row - 1]), steps, inputs[0], inputs[1], row)

    return jax.vmap(one)(jr.split(key, paths))


def _ahead(values: Array | None, row: Array, steps: int) -> Array | None:
    return None if values is None else lax.dynamic_slice_in_dim(values, row, steps)


@cached_jit
def simulate_ahead(
    model: SwitchingCounts, key: PRNGKeyArray, data: tuple[Any, ...], row: Array, regime: Array, steps: int, paths: int
) -> Simulated:
    """`data` go on past `row` with missing counts."""
    inputs = (_ahead(each, row, steps) for each in data[1:])
    return _from_row(model, key, model._run(*data), row, regime, steps, paths, *inputs)


def simulate_at(draw: tuple[Array, Array], objective: Objective, key: PRNGKeyArray, *rest: Any) -> Simulated:
    """The same for one numbered draw of the parameters."""
    return simulate_ahead(objective.decode(draw[1]), jr.fold_in(key, draw[0]), *rest)


@cached_jit
def at_horizon(
    model: SwitchingCounts, key: PRNGKeyArray, data: tuple[Any, ...], first: Array, stop: Array, steps: int, paths: int
) -> tuple[Float[Array, " row"], Float[Array, "row path"]]:
    """From each row in a range: the log probability of the count `steps` dates on, and draws of it.

    Covariates stay at the first step's value, since the later ones are not known yet.
    """
    (counts, covariates, exposure), found, law = data, model._run(*data), model._law

    def one(row: Array) -> tuple[Array, Array]:
        held = None if covariates is None else jnp.broadcast_to(covariates[row], (steps, covariates.shape[1]))
        drawn = _from_row(
            model, jr.fold_in(key, row), found, row, ANY_REGIME, steps, paths, held, _ahead(exposure, row, steps)
        )
        count, size = counts[row + steps - 1], 1.0 if exposure is None else exposure[row + steps - 1]
        phi = None if model.dispersion is None else model.dispersion[drawn.regimes[:, -1]]
        signal = law.signal(drawn.intensity[:, -1] / size)
        chances = law.log_constant(count, size, phi) + law.log_kernel(count, signal, law.offset(size), phi)
        return jax.nn.logsumexp(jnp.nan_to_num(chances, nan=-jnp.inf), b=1 / paths), drawn.counts[:, -1]

    def skip(_: Array) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.zeros(paths)

    return lax.map(lambda row: lax.cond((row >= first) & (row < stop), one, skip, row), np.arange(len(counts)))
