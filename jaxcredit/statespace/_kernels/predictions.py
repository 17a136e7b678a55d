"""What a model at given parameters says of its states and observations. Each function is one compiled program."""

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array
from jaxcredit.statespace._model.gaussian import GaussianRecursions
from jaxcredit.statespace._model.model import Model, recursions_of
from jaxcredit.statespace._model.recursions import (
    Date,
    Levels,
    Observations,
    Prediction,
    Simulated,
    StateKind,
    StateMoments,
    row_of,
)


@cached_jit
def state_moments(
    key: PRNGKeyArray, model: Model, values: Observations, covariates: PyTree, kind: StateKind
) -> tuple[StateMoments, list[str]]:
    """The state's mean and variance at each date, and its default labels."""
    recursions = recursions_of(model, values, covariates)
    return jax.vmap(recursions.moments)(recursions.state_laws(key, kind)), recursions.state_names()


@cached_jit
def predict(
    key: PRNGKeyArray,
    model: Model,
    values: Observations,
    covariates: PyTree,
    origins: Int[Array, " origin"],
    levels: Levels,
    steps: Int[Array, ""],
    kind: StateKind = "predicted",
) -> Prediction:
    """For each origin t, the law of the observation at t + `steps` − 1, from the state law of this `kind` at t."""
    recursions = recursions_of(model, values, covariates)
    law_key, path_key = jr.split(key)
    laws = recursions.state_laws(law_key, kind)

    def from_origin(origin: Date) -> Prediction:
        origin_key = jr.fold_in(path_key, origin)
        target = origin + steps - 1

        def advance(date: Date, law: PyTree) -> PyTree:
            return recursions.advance(jr.fold_in(origin_key, date), law, date)

        law = lax.fori_loop(origin, target, advance, row_of(laws, origin))
        return recursions.predict(jr.fold_in(origin_key, target), law, target, levels)

    return lax.map(from_origin, origins)


@cached_jit
def standardized_innovations(model: Model, values: Observations, covariates: PyTree) -> Float[Array, "time cell"]:
    """A Gaussian system's innovations over their standard deviations; NaN where missing, or of infinite variance."""
    recursions = recursions_of(model, values, covariates)
    assert isinstance(recursions, GaussianRecursions)
    innovations, law = recursions.run.innovations()
    return jnp.where(law.precision > 0, innovations * jnp.sqrt(law.precision), jnp.nan)


@cached_jit
def future_paths(
    key: PRNGKeyArray, model: Model, values: Observations, covariates: PyTree, first: int, paths: int
) -> Simulated:
    """Histories of the dates from `first` on, given the earlier ones, with one row a path."""
    recursions = recursions_of(model, values, covariates)
    law_key, path_key = jr.split(key)
    law = row_of(recursions.state_laws(law_key, "predicted"), first)
    return jax.vmap(lambda key: recursions.simulate(key, law, first))(jr.split(path_key, paths))


def posterior_states(
    key: PRNGKeyArray, model: Model, values: Observations, covariates: PyTree = None
) -> dict[str, Array]:
    return recursions_of(model, values, covariates).posterior_states(key)


@cached_jit
def is_discrete(model: Model, values: Observations, covariates: PyTree) -> bool:
    """Whether the model's observations are counts. This also checks that it has their whole law."""
    return recursions_of(model, values, covariates).is_discrete()
