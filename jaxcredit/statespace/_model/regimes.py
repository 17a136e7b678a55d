"""The recursions of a `RegimeSwitching` system.

Its state law is the probability of each history: of each regime, or with `lags` of each vector of the latest ones.
"""

import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.filters import RegimeSwitching, hamilton_filter, hamilton_smoother
from jaxcredit.filters.internal import chain_of_histories, filter_regimes, regime_histories, smooth_regimes
from jaxcredit.numerics.refusal import refuse_derivative
from jaxcredit.processes.internal import markov
from jaxcredit.statespace._model.mixtures import FilledDate, Mixture, draw_observation, require_observation
from jaxcredit.statespace._model.recursions import (
    Date,
    Levels,
    Observations,
    Prediction,
    Recursions,
    Simulated,
    StateKind,
    StateMoments,
    as_date,
)

Probabilities = Float[Array, "*time history"]

_NO_DERIVATIVE = (
    "A path of regimes is a discrete draw, and has no derivative in their probabilities. Wrap those in "
    "jax.lax.stop_gradient."
)


class RegimeRecursions(Recursions):
    """Hamilton's filter."""

    def __init__(self, system: RegimeSwitching, values: Observations, covariates: PyTree) -> None:
        super().__init__(values, covariates)
        self.system = system
        self.data = as_date(values, covariates)
        if system.log_density is None and system.observation is None:
            raise InputError("The RegimeSwitching that system() returns needs an observation, or a log_density.")
        # An `observation` skips missing cells itself, and only the user knows what a missing date does to a signal.
        if system.log_density is not None and system.signal is None:
            self.system = _skipping_missing_dates(system)
            self.data = FilledDate.of(values, covariates)

    def log_likelihood_terms(self, key: PRNGKeyArray) -> Float[Array, " time"]:
        terms = hamilton_filter(self.system, self.data).log_likelihood_terms
        return jnp.where(jnp.isnan(self.table).all(axis=1), 0.0 * terms, terms)  # exactly, so that it is not counted

    def state_laws(self, key: PRNGKeyArray, kind: StateKind) -> Probabilities:
        if self.system.signal is not None and kind == "smoothed":
            return hamilton_smoother(self.system, self.data)
        if self.system.signal is not None:
            return getattr(hamilton_filter(self.system, self.data), kind)
        chain = chain_of_histories(self.system, self.data)
        return smooth_regimes(chain)[0] if kind == "smoothed" else getattr(filter_regimes(chain), kind)

    def first_law(self, key: PRNGKeyArray) -> Probabilities:
        return chain_of_histories(self.system, self.data).initial

    def advance(self, key: PRNGKeyArray, law: Probabilities, date: Date) -> Probabilities:
        transition = chain_of_histories(self.system, self.data).transition
        return law @ (transition if transition.ndim == 2 else transition[date + 1])

    def moments(self, law: Probabilities) -> StateMoments:
        """Those of each regime's indicator."""
        by_regime = self._by_current_regime(law)
        return StateMoments(by_regime, jnp.maximum(by_regime * (1 - by_regime), 0.0))

    def state_names(self) -> list[str]:
        return [f"regime {number + 1}" for number in range(self.system.transition.shape[-1])]

    def predict(self, key: PRNGKeyArray, law: Probabilities, date: Date, levels: Levels) -> Prediction:
        return self._mixture(law, date).predict(key, self.table[date], levels)

    def simulate(self, key: PRNGKeyArray, law: Probabilities, first: int) -> Simulated:
        observation = require_observation(self.system, "regime")
        transition = chain_of_histories(self.system, self.data).transition
        law, transition = refuse_derivative((law, transition), _NO_DERIVATIVE)
        dates = jnp.arange(first, len(self.table))
        path_key, observation_key = jr.split(key)

        uniforms = jr.uniform(path_key, dates.shape)
        start = markov.draw_state(uniforms[0], law)
        later = markov.walk(start, transition if transition.ndim == 2 else transition[first + 1 :], uniforms[1:])
        histories = regime_histories(self.system)[jnp.append(start, later)]
        keys = jr.split(observation_key, len(dates))
        draws = jax.vmap(draw_observation, (0, None, 0, 0))(keys, observation, histories, jax.vmap(self.row)(dates))
        return Simulated(draws, histories[:, 0] if self.system.lags else histories)

    def posterior_states(self, key: PRNGKeyArray) -> dict[str, Array]:
        return {"probability": hamilton_smoother(self.system, self.data)}

    def is_discrete(self) -> bool:
        return self._mixture(jnp.zeros(0), 0).is_discrete()

    def _mixture(self, law: Probabilities, date: Date) -> Mixture:
        return Mixture(require_observation(self.system, "regime"), regime_histories(self.system), law, self.row(date))

    def _by_current_regime(self, law: Probabilities) -> Float[Array, " regime"]:
        return law.reshape(self.system.transition.shape[-1], -1).sum(axis=1)


def _skipping_missing_dates(system: RegimeSwitching) -> RegimeSwitching:
    """The system for a `FilledDate`."""
    own_log_density = system.log_density
    assert own_log_density is not None

    def log_density(filled: FilledDate) -> Array:
        return jnp.where(filled.is_missing, 0.0, jnp.asarray(own_log_density(filled.date)))

    return dataclasses.replace(system, log_density=log_density)
