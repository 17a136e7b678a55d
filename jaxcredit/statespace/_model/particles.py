"""The recursions of a `ParticleModel`, whose state law is a weighted cloud of particles."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters import ParticleModel, particle_filter
from jaxcredit.filters.internal import filter_with_history, smoothed_history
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
    row_of,
)


class Cloud(NamedTuple):
    states: PyTree  # one row a particle
    weights: Float[Array, "*time particle"]  # they sum to 1


class ParticleRecursions(Recursions):
    """The particle filter and its smoother."""

    def __init__(self, system: ParticleModel, values: Observations, covariates: PyTree, particles: int) -> None:
        super().__init__(values, covariates)
        self.system = system
        self.particles = particles
        self._filter_inputs = (_skipping_missing_dates(system), FilledDate.of(values, covariates))

    def log_likelihood_terms(self, key: PRNGKeyArray) -> Float[Array, " time"]:
        terms = particle_filter(key, *self._filter_inputs, particles=self.particles).log_likelihood_terms
        if self.system.log_ratio is not None or self.system.look_ahead is not None:
            return terms  # a missing date's term is then not zero, and is needed to keep the likelihood unbiased
        return jnp.where(jnp.isnan(self.table).all(axis=1), 0.0 * terms, terms)  # exactly, so that it is not counted

    def state_laws(self, key: PRNGKeyArray, kind: StateKind) -> Cloud:
        if kind == "smoothed":
            history = smoothed_history(key, *self._filter_inputs, self.particles)
            return Cloud(history.states, history.weights)
        filter_key, start_key, move_key = jr.split(key, 3)
        history = filter_with_history(filter_key, *self._filter_inputs, self.particles).filtered
        filtered = Cloud(history.states, history.weights)
        if kind == "filtered":
            return filtered

        def shifted(first: Array, by_date: Array) -> Array:
            return jnp.concatenate([first[None], by_date[:-1]])

        before = jax.tree.map(shifted, self._before_first_date(start_key, self.particles), filtered)
        dates = jnp.arange(len(self.table))
        return jax.vmap(self.advance)(jr.split(move_key, len(dates)), before, dates - 1)

    def first_law(self, key: PRNGKeyArray) -> Cloud:
        """A single particle, since only one history is drawn from it."""
        start_key, move_key = jr.split(key)
        return self.advance(move_key, self._before_first_date(start_key, 1), -1)

    def advance(self, key: PRNGKeyArray, law: Cloud, date: Date) -> Cloud:
        keys = jr.split(key, len(law.weights))
        return law._replace(states=jax.vmap(self._transition(), (0, 0, None))(keys, law.states, self.row(date + 1)))

    def moments(self, law: Cloud) -> StateMoments:
        numbers = jax.vmap(_flattened)(law.states)
        mean = law.weights @ numbers
        return StateMoments(mean, law.weights @ (numbers - mean) ** 2)

    def state_names(self) -> list[str]:
        """A dictionary's or a named tuple's own names, or else "state". An array's entries are numbered from 1."""
        names: list[str] = []
        for path, leaf in jax.tree.leaves_with_path(jax.eval_shape(self.system.start, jr.key(0))):
            is_named = bool(path) and not isinstance(path[0], jax.tree_util.SequenceKey)
            name = jax.tree_util.keystr(path, simple=True, separator=" ") if is_named else None
            for number in range(1, int(np.prod(leaf.shape)) + 1):
                entry = f"{name} {number}" if leaf.shape else name
                names.append(f"state {len(names) + 1}" if name is None else str(entry))
        return names

    def predict(self, key: PRNGKeyArray, law: Cloud, date: Date, levels: Levels) -> Prediction:
        return self._mixture(law, date).predict(key, self.table[date], levels)

    def simulate(self, key: PRNGKeyArray, law: Cloud, first: int) -> Simulated:
        observation = require_observation(self.system, "state")
        move = self._transition()
        dates = jnp.arange(first, len(self.table))
        choice_key, move_key, observation_key = jr.split(key, 3)

        def step(state: PyTree, inputs: tuple[PRNGKeyArray, Date]) -> tuple[PyTree, PyTree]:
            date_key, date = inputs
            return move(date_key, state, self.row(jnp.minimum(date + 1, dates[-1]))), state

        start = row_of(law.states, jr.choice(choice_key, len(law.weights), p=law.weights))
        _, states = lax.scan(step, start, (jr.split(move_key, len(dates)), dates))
        keys = jr.split(observation_key, len(dates))
        draws = jax.vmap(draw_observation, (0, None, 0, 0))(keys, observation, states, jax.vmap(self.row)(dates))
        return Simulated(draws, states)

    def posterior_states(self, key: PRNGKeyArray) -> dict[str, Array]:
        """The ancestors of one of the last particles, which is drawn by its weight."""
        filter_key, choice_key = jr.split(key)
        history = filter_with_history(filter_key, *self._filter_inputs, self.particles).filtered

        def step_back(particle: Array, date: Date) -> tuple[Array, Array]:
            return history.parents[date, particle], _flattened(row_of(history.states, (date, particle)))

        last = jr.choice(choice_key, self.particles, p=history.weights[-1]).astype(history.parents.dtype)
        _, path = lax.scan(step_back, last, jnp.arange(len(self.table)), reverse=True)
        return {"state": path}

    def is_discrete(self) -> bool:
        return self._mixture(self._before_first_date(jr.key(0), 1), 0).is_discrete()

    def _before_first_date(self, key: PRNGKeyArray, count: int) -> Cloud:
        return Cloud(jax.vmap(self.system.start)(jr.split(key, count)), jnp.full(count, 1 / count))

    def _mixture(self, law: Cloud, date: Date) -> Mixture:
        return Mixture(require_observation(self.system, "state"), law.states, law.weights, self.row(date))

    def _transition(self) -> Callable[..., PyTree]:
        if self.system.log_ratio is not None:
            raise InputError(
                "Predictions and simulation need the model's own transition, but this ParticleModel's move is a guided "
                "proposal. Let move draw from the transition, and drop log_ratio."
            )
        return self.system.move


def _flattened(state: PyTree) -> Float[Array, " number"]:
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(state)])


def _skipping_missing_dates(system: ParticleModel) -> ParticleModel:
    """The system for a `FilledDate`. A proposal that looks at the copied observation is still a valid one."""

    def on_filled_date(function: Callable[..., Any] | None) -> Any:
        if function is None:
            return None
        return lambda *arguments: function(*arguments[:-1], arguments[-1].date)

    def log_density(state: PyTree, filled: FilledDate) -> Scalar:
        return jnp.where(filled.is_missing, 0.0, system._log_density(state, filled.date))

    wrapped = {
        name: on_filled_date(getattr(system, name)) for name in ("move", "log_ratio", "look_ahead", "log_transition")
    }
    return dataclasses.replace(system, log_density=log_density, observation=None, **wrapped)
