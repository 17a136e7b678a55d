"""One item's maximum from several starts, which take turns in the item's slot of a batch."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PyTree

from jaxcredit._base.types import Array
from jaxcredit.inference._kernels.damped_scoring import Status
from jaxcredit.inference._kernels.optimization import Maximization, OptimizeResult, Search
from jaxcredit.inference._kernels.refill import Iteration
from jaxcredit.numerics.trees import tree_where

Starts = Float[Array, "start coordinate"]

# In log-likelihood: far more than is left when a start has converged. A later start must gain this much, so that a
# maximum with its regimes in another order does not replace the first.
TIE = 1e-6


class _Turns(NamedTuple):
    search: Search  # from the current start
    ended: Int[Array, ""]  # how many starts have
    best: OptimizeResult
    values: Float[Array, " start"]  # where each start ended


class BestOfStarts(Iteration):
    """The highest maximum that converged, or failing that the highest.

    Attributes:
        maximization: Its `prepare` gives several starts, with one row each. It has no optax optimiser, and takes no
            quasi-Newton steps. Its `conclude` gets a result whose `description` holds each start's log-likelihood.
    """

    maximization: Maximization

    def start(self, item: PyTree) -> tuple[tuple[PyTree, Starts], _Turns]:
        own_data, starts = self.maximization.prepare(item)
        search = self.maximization.first_search(starts[0])
        nothing = OptimizeResult(starts[0], jnp.array(-jnp.inf, float), jnp.int32(Status.NOT_FINITE), jnp.int32(0))
        return (own_data, starts), _Turns(search, jnp.int32(0), nothing, jnp.zeros(len(starts)))

    def step(self, inputs: tuple[PyTree, Starts], state: _Turns) -> _Turns:
        own_data, starts = inputs
        search = self.maximization.step(own_data, state.search)
        latest = self.maximization.result_of(search)
        next_turn = _Turns(
            search=self.maximization.first_search(starts[jnp.minimum(state.ended + 1, len(starts) - 1)]),
            ended=state.ended + 1,
            best=tree_where(_is_better(latest, state.best), latest, state.best),
            values=jnp.where(jnp.arange(len(starts)) == state.ended, latest.value, state.values),
        )
        return tree_where(self.maximization.is_running(search), state._replace(search=search), next_turn)

    def is_running(self, state: _Turns) -> Bool[Array, ""]:
        return state.ended < len(state.values)

    def finish(self, inputs: tuple[PyTree, Starts], state: _Turns) -> Any:
        own_data, _ = inputs
        result = state.best._replace(description=state.values)
        return self.maximization.conclude(self.maximization.objective_for(own_data), result)


def _is_better(latest: OptimizeResult, best: OptimizeResult) -> Bool[Array, ""]:
    has_converged = latest.status == Status.CONVERGED
    is_alike = has_converged == (best.status == Status.CONVERGED)
    return jnp.where(is_alike, latest.value > best.value + TIE, has_converged)
