"""Laws of a date's observation given the hidden state, for the `observation` of a regime or a particle model.

A law has one entry for each cell, and the cells are independent. Its members have the names that NumPyro's
distributions use, so that those serve too.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.scipy import special, stats
from jaxtyping import PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.random import poisson
from jaxcredit.numerics.refusal import refuse_derivative

_MEMBERS = ("log_prob", "cdf", "sample", "mean", "variance", "is_discrete")
_NO_DERIVATIVE = "A count is a discrete draw, and has no derivative. Wrap the model in jax.lax.stop_gradient."


class Law(Protocol):
    """What an `observation` function returns."""

    @property
    def is_discrete(self) -> bool: ...

    @property
    def mean(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    def log_prob(self, value: ArrayLike) -> Array: ...

    def cdf(self, value: ArrayLike) -> Array: ...

    def sample(self, key: PRNGKeyArray) -> Array: ...


class _Law(eqx.Module):
    """The public methods of the package's own laws. A subclass gives the formulas."""

    is_discrete: ClassVar[bool] = False

    def log_prob(self, value: ArrayLike) -> Array:
        """The log of the density, or for a count the log of the probability.

        Args:
            value: A value for each cell.

        Returns:
            One number for each cell.
        """
        return self._log_prob(as_array(value, "value"))

    def cdf(self, value: ArrayLike) -> Array:
        """The distribution function.

        Args:
            value: A value for each cell.

        Returns:
            For each cell, the probability of at most that value.
        """
        return self._cdf(as_array(value, "value"))

    def sample(self, key: PRNGKeyArray) -> Array:
        """Draw once.

        Args:
            key: A JAX random key.

        Returns:
            A float for each cell.
        """
        return self._sample(key)

    @property
    def _shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(self)))

    def __check_init__(self) -> None:
        shapes = {name: field.shape for name, field in vars(self).items()}
        try:
            jnp.broadcast_shapes(*shapes.values())
        except ValueError:
            raise InputError(f"The fields of {type(self).__name__} have shapes that do not match: {shapes}.") from None

    _log_prob: eqx.AbstractClassVar[Callable[..., Array]]
    _cdf: eqx.AbstractClassVar[Callable[..., Array]]
    _sample: eqx.AbstractClassVar[Callable[..., Array]]


class Normal(_Law):
    """The normal law of each cell of an observation.

    Attributes:
        loc: The mean: one number, or one for each cell.
        scale: The standard deviation, likewise.
    """

    loc: Array = eqx.field(converter=as_array)
    scale: Array = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        require(self.scale, lambda scale: scale > 0, "scale must be positive")

    @property
    def mean(self) -> Array:
        """Each cell's mean."""
        return jnp.broadcast_to(self.loc, self._shape)

    @property
    def variance(self) -> Array:
        """Each cell's variance."""
        return jnp.broadcast_to(self.scale**2, self._shape)

    def _log_prob(self, value: Array) -> Array:
        return stats.norm.logpdf(value, self.loc, self.scale)

    def _cdf(self, value: Array) -> Array:
        return stats.norm.cdf(value, self.loc, self.scale)

    def _sample(self, key: PRNGKeyArray) -> Array:
        return self.loc + self.scale * jr.normal(key, self._shape)


class StudentT(_Law):
    """Student's t law of each cell of an observation: `loc` + `scale` × a standard t variable.

    Attributes:
        df: The degrees of freedom, over 1: one number, or one for each cell.
        loc: The mean, likewise.
        scale: The scale, likewise.
    """

    df: Array = eqx.field(converter=as_array)
    loc: Array = eqx.field(converter=as_array)
    scale: Array = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        require(self.df, lambda df: df > 1, "df must be over 1")
        require(self.scale, lambda scale: scale > 0, "scale must be positive")

    @property
    def mean(self) -> Array:
        """Each cell's mean."""
        return jnp.broadcast_to(self.loc, self._shape)

    @property
    def variance(self) -> Array:
        """Each cell's variance, which is infinite for up to 2 degrees of freedom."""
        return jnp.broadcast_to(jnp.where(self.df > 2, self.scale**2 * self.df / (self.df - 2), jnp.inf), self._shape)

    def _log_prob(self, value: Array) -> Array:
        return stats.t.logpdf(value, self.df, self.loc, self.scale)

    def _cdf(self, value: Array) -> Array:
        z = (value - self.loc) / self.scale
        tail = special.betainc(self.df / 2, 0.5, self.df / (self.df + z**2)) / 2
        return jnp.where(z < 0, tail, 1 - tail)

    def _sample(self, key: PRNGKeyArray) -> Array:
        return self.loc + self.scale * jr.t(key, self.df, self._shape)


class Poisson(_Law):
    """The Poisson law of each count of an observation.

    Attributes:
        rate: The mean: one number, or one for each cell.
    """

    rate: Array = eqx.field(converter=as_array)

    is_discrete: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require(self.rate, lambda rate: rate >= 0, "rate must not be negative")

    @property
    def mean(self) -> Array:
        """Each cell's mean."""
        return self.rate

    @property
    def variance(self) -> Array:
        """Each cell's variance."""
        return self.rate

    def _log_prob(self, value: Array) -> Array:
        log_probability = _times_log(value, self.rate) - self.rate - special.gammaln(value + 1)
        return jnp.where(_is_count(value), log_probability, -jnp.inf)

    def _cdf(self, value: Array) -> Array:
        return jnp.where(value < 0, 0.0, special.gammaincc(jnp.maximum(jnp.floor(value), 0) + 1, self.rate))

    def _sample(self, key: PRNGKeyArray) -> Array:
        rates = refuse_derivative(self.rate, _NO_DERIVATIVE).ravel()
        return jax.vmap(poisson)(jr.split(key, len(rates)), rates).reshape(self._shape)


class Binomial(_Law):
    """The binomial law of each count of an observation, such as the defaults among a rating's firms.

    Attributes:
        trials: The number of firms: one number, or one for each cell.
        probability: Each one's probability of being counted, likewise.
    """

    trials: Array = eqx.field(converter=as_array)
    probability: Array = eqx.field(converter=as_array)

    is_discrete: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require(self.trials, lambda trials: (trials >= 0) & (trials % 1 == 0), "trials must be whole numbers")
        require(self.probability, lambda share: (share >= 0) & (share <= 1), "probability must be from 0 to 1")

    @property
    def mean(self) -> Array:
        """Each cell's mean."""
        return self.trials * self.probability

    @property
    def variance(self) -> Array:
        """Each cell's variance."""
        return self.mean * (1 - self.probability)

    def _log_prob(self, value: Array) -> Array:
        others = self.trials - value
        log_choices = special.gammaln(self.trials + 1) - special.gammaln(value + 1) - special.gammaln(others + 1)
        log_probability = log_choices + _times_log(value, self.probability) + _times_log(others, 1 - self.probability)
        return jnp.where(_is_count(value) & (others >= 0), log_probability, -jnp.inf)

    def _cdf(self, value: Array) -> Array:
        count = jnp.clip(jnp.floor(value), 0, jnp.maximum(self.trials - 1, 0))
        inside = special.betainc(jnp.maximum(self.trials - count, 1), count + 1, 1 - self.probability)
        return jnp.select([value < 0, value >= self.trials], [0.0, 1.0], inside)

    def _sample(self, key: PRNGKeyArray) -> Array:
        trials, probability = refuse_derivative((self.trials, self.probability), _NO_DERIVATIVE)
        return jr.binomial(key, trials, probability, self._shape)


def _is_count(value: Array) -> Array:
    return (value >= 0) & (value == jnp.floor(value))


def _times_log(count: Array, probability: Array) -> Array:
    """count × log(probability). Where the probability is zero, its derivative is zero and not NaN."""
    is_possible = probability > 0
    at_zero = jnp.where(count > 0, -jnp.inf, 0.0)
    return jnp.where(is_possible, count * jnp.log(jnp.where(is_possible, probability, 1.0)), at_zero)


def law_at(observation: Callable[..., Law], state: PyTree, date: PyTree) -> Law:
    """The law that `observation` gives for one state. A date is the observation, or a pair of it and covariates."""
    covariates = date[1:] if isinstance(date, tuple) else ()
    law: Any = observation(state, *covariates)
    if not all(hasattr(type(law), member) or hasattr(law, member) for member in _MEMBERS):
        raise InputError(
            f"observation must return a law, such as jc.filters.Normal(mean, scale), not a {type(law).__name__}."
        )
    return law


def log_density_at(observation: Callable[..., Law], state: PyTree, date: PyTree) -> Scalar:
    """The log density of a date's observed cells, given one state."""
    return log_density_of(law_at(observation, state, date), date[0] if isinstance(date, tuple) else date)


def log_density_of(law: Law, values: Array) -> Scalar:
    """The log density of the cells that are not NaN."""
    mean = lax.stop_gradient(law.mean)
    if jnp.ndim(mean) > 1 or jnp.size(mean) != jnp.size(values):
        raise InputError(
            f"observation gives a law of shape {jnp.shape(mean)}, but a date has {jnp.size(values)} observed columns. "
            "Give the law one entry for each."
        )
    values = jnp.reshape(values, jnp.shape(mean))
    is_missing = jnp.isnan(values)
    possible_values = jnp.floor(mean) if law.is_discrete else mean  # NaN itself would spoil the derivatives
    return jnp.where(is_missing, 0.0, law.log_prob(jnp.where(is_missing, possible_values, values))).sum()


def require_one_density(log_density: Any, observation: Any) -> None:
    """Check the two fields by which a model may give its observation's density."""
    if log_density is not None and observation is not None:
        raise InputError("Give log_density or observation, not both.")
    for name, field in {"log_density": log_density, "observation": observation}.items():
        if field is not None and not callable(field):
            raise InputError(f"{name} must be a function, not a {type(field).__name__}. Wrap it in a lambda.")
