"""What regime and particle systems share: the observation's law is a mixture, over the regimes or the particles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.filters.internal import Law, law_at, log_density_of
from jaxcredit.statespace._model.recursions import Cells, Levels, Observations, Prediction, as_date

_MOST_COMPONENTS_TO_INVERT = 64  # with more, draws are far quicker than their distribution functions
_DRAWS = 20_000  # for a quantile by simulation. That puts 20 in each 0.1% tail
# Bisection runs on asinh(y / `_RESOLUTION`), within ± `_RANGE`. That covers sizes from 10⁻¹² to 10³¹, to 13 digits.
_RESOLUTION = 1e-12
_RANGE = 100.0
_HALVINGS = 52

_ADD_OBSERVATION = (
    "Residuals, forecasts, backtests and simulation need the whole law of an observation, but this {kind} has only its "
    "log_density. Give it observation= instead, such as observation=lambda {state}: jc.filters.Normal(mean, scale)."
)


def require_observation(system: Any, state: str) -> Callable[..., Law]:
    """The system's `observation`. The message calls its argument `state`."""
    if system.observation is None:
        raise InputError(_ADD_OBSERVATION.format(kind=type(system).__name__, state=state))
    return system.observation


class FilledDate(NamedTuple):
    """The data for a filter that skips the missing dates. Those hold a copy of an observed one, to keep NaN out."""

    date: Any  # as the user's functions take it
    is_missing: Bool[Array, " *time"]

    @staticmethod
    def of(values: Observations, covariates: PyTree) -> "FilledDate":
        missing_cells = jnp.isnan(values).reshape(len(values), -1)
        is_missing = missing_cells.all(axis=1)
        fullest_row = jnp.argmin(missing_cells.sum(axis=1))
        source_rows = jnp.where(is_missing, fullest_row, jnp.arange(len(values)))
        return FilledDate(as_date(values[source_rows], covariates), is_missing)


class Mixture(NamedTuple):
    """The law of a date's observation: Σ wᵢ p(y | state i)."""

    observation: Callable[..., Law]
    states: PyTree  # one row a component
    weights: Float[Array, " component"]  # w
    date: Any  # which gives the covariates

    def predict(self, key: PRNGKeyArray, actual: Cells, levels: Levels) -> Prediction:
        log_densities = self._of_each(lambda law: log_density_of(law, actual))[:, 0]
        means = self._of_each(lambda law: law.mean)
        mean = self.weights @ means
        variance = self.weights @ (self._of_each(lambda law: law.variance) + (means - mean) ** 2)
        missing_or_zero = 0 * actual
        at_most = self._cdf(jnp.nan_to_num(actual))
        below = self._cdf(jnp.nan_to_num(actual) - 1) if self.is_discrete() else at_most
        return Prediction(
            mean=mean,
            variance=variance,
            quantiles=self._quantiles(key, len(actual), levels),
            below=below + missing_or_zero,
            at_most=at_most + missing_or_zero,
            log_density=logsumexp(log_densities, b=self.weights),
        )

    def is_discrete(self) -> bool:
        return bool(law_at(self.observation, jax.tree.map(lambda leaf: leaf[0], self.states), self.date).is_discrete)

    def _of_each(self, function: Callable[[Law], Array]) -> Float[Array, "component cell"]:
        return jax.vmap(lambda state: jnp.ravel(function(law_at(self.observation, state, self.date))))(self.states)

    def _cdf(self, values: Cells) -> Cells:
        return self.weights @ self._of_each(lambda law: law.cdf(values.reshape(jnp.shape(law.mean))))

    def _quantiles(self, key: PRNGKeyArray, cells: int, levels: Levels) -> Float[Array, "cell level"]:
        if len(levels) == 0:
            return jnp.zeros((cells, 0))
        if len(self.weights) <= _MOST_COMPONENTS_TO_INVERT:
            return jax.vmap(lambda level: self._invert_cdf(cells, level), out_axes=1)(levels)
        choice_key, draw_key = jr.split(key)
        chosen = jr.choice(choice_key, len(self.weights), (_DRAWS,), p=self.weights)
        states = jax.tree.map(lambda leaf: leaf[chosen], self.states)
        draws = jax.vmap(draw_observation, (0, None, 0, None))(
            jr.split(draw_key, _DRAWS), self.observation, states, self.date
        )
        return jnp.quantile(draws, levels, axis=0, method="nearest").T

    def _invert_cdf(self, cells: int, level: Array) -> Cells:
        """The least y with P(Y ≤ y) ≥ `level`, by bisection."""
        is_discrete = self.is_discrete()

        def value_at(position: Cells) -> Cells:
            value = _RESOLUTION * jnp.sinh(position)
            return jnp.floor(value) if is_discrete else value

        def halve(_: Array, bracket: tuple[Cells, Cells]) -> tuple[Cells, Cells]:
            low, high = bracket
            middle = (low + high) / 2
            is_too_low = self._cdf(value_at(middle)) < level
            return jnp.where(is_too_low, middle, low), jnp.where(is_too_low, high, middle)

        _, high = lax.fori_loop(0, _HALVINGS, halve, (jnp.full(cells, -_RANGE), jnp.full(cells, _RANGE)))
        return value_at(high)


def draw_observation(key: PRNGKeyArray, observation: Callable[..., Law], state: PyTree, date: Any) -> Cells:
    return jnp.ravel(law_at(observation, state, date).sample(key)).astype(float)


def shape_of_observation(observation: Callable[..., Law], state: PyTree, covariates: PyTree) -> tuple[int, ...]:
    """The shape of the law that one state gives at the first date."""
    date = as_date(jnp.nan, jax.tree.map(lambda leaf: leaf[0], covariates))
    return jnp.shape(law_at(observation, state, date).mean)
