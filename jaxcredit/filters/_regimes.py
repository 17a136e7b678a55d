"""Hidden regimes behind any observation density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcredit._base.checks import as_array, is_traced, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters import _hamilton_gray
from jaxcredit.filters._hamilton_gray import IMPOSSIBLE, Pairs, RegimeFilterOutput
from jaxcredit.filters._inputs import as_dates
from jaxcredit.processes.internal import markov

Probabilities = Float[Array, "time regime"]


class RegimeSwitching(eqx.Module):
    """A Markov chain of regimes, and the density of each date's observation in each regime.

    The filter's data are an array, or a tuple or dict of arrays, with one row a date.

    Attributes:
        transition: Row i holds the chances of moving from regime i. To vary in time, one matrix for each date: the
            one that leads into it.
        log_density: `log_density(date)` gives a date's log density in each regime; zeros for a missing date. By default
            the data are those log densities. With a `signal` it is `log_density(signal, date)`, and gives the log
            densities and the new signal, each by regime.
        initial: The first date's regime probabilities; by default those that the first matrix keeps stationary.
        signal: The starting value of something that the regimes hand on, such as a GARCH variance. Each regime keeps
            its mean over the paths that lead there, which is Gray's approximation.
    """

    transition: Pairs = eqx.field(converter=as_array)
    log_density: Callable[..., Any] | None = None
    initial: Any = None
    signal: Any = None

    def __check_init__(self) -> None:
        markov.require_transition(self.transition, varying=True)
        if self.signal is not None and self.log_density is None:
            raise InputError("A signal needs a function log_density(signal, date) that hands it on.")
        if self.initial is not None:
            if (initial := as_array(self.initial, "initial")).shape != self.transition.shape[-1:]:
                raise InputError(f"initial must hold a probability for each of {self.transition.shape[-1]} regimes.")
            require(initial, lambda p: (p >= 0) & (abs(p.sum() - 1) < 1e-5), "initial must be chances that sum to 1")


class FilteredRegimes(NamedTuple):
    """Each regime's probability at each date, from the observations before it and from those up to it."""

    predicted: Probabilities
    filtered: Probabilities
    log_likelihood_terms: Float[Array, " time"]
    log_likelihood: Scalar


def hamilton_filter(model: RegimeSwitching, data: Any) -> FilteredRegimes:
    """The Hamilton filter, with Gray's collapse if the model has a signal."""
    steps = _run(model, data)
    terms = jnp.where(steps.log_likelihood <= IMPOSSIBLE / 2, -jnp.inf, steps.log_likelihood)
    predicted, filtered = (jnp.exp(pairs).sum(axis=1) for pairs in (steps.log_predicted, steps.log_filtered))
    return FilteredRegimes(predicted, filtered, terms, terms.sum())


def hamilton_smoother(model: RegimeSwitching, data: Any) -> Probabilities:
    """Each regime's probability at each date, from all the observations."""
    return _hamilton_gray.smooth_pairs(_run(model, data)).sum(axis=1)


def most_likely_regimes(model: RegimeSwitching, data: Any) -> Int[Array, " time"]:
    """The likeliest whole path of regimes, numbered from zero. It can differ from each date's likeliest regime."""
    return _hamilton_gray.likeliest_path(_run(model, data))


def _run(model: RegimeSwitching, data: Any) -> RegimeFilterOutput:
    (data, length), regimes = as_dates(data), model.transition.shape[-1]
    if model.transition.ndim == 3 and len(model.transition) != length:
        raise InputError(f"transition varies over {len(model.transition)} dates, but the data have {length}.")
    moves = jnp.broadcast_to(model.transition, (length, regimes, regimes))
    initial = markov.stationary_distribution(moves[0]) if model.initial is None else as_array(model.initial)
    density: Any = model.log_density or (lambda date: date)

    def observe(past: Any, _: None, __: Pairs, date: Any) -> tuple[Pairs, Any, None]:
        if model.signal is None:
            found = (jnp.asarray(density(date))[None], None)
        else:
            found = jax.vmap(density, (0, None))(jax.tree.map(lambda leaf: leaf[:, 0], past), date)
        if any(leaf.shape[1:2] != (regimes,) for leaf in jax.tree.leaves(found)) or found[0].ndim != 2:
            raise InputError(f"Each date needs one log density, and any signal, for each of the {regimes} regimes.")
        return jnp.maximum(found[0], IMPOSSIBLE), found[1], None

    signal = jax.tree.map(as_array, model.signal)
    steps = _hamilton_gray.run_filter(moves.at[0].set(initial), initial, (signal, None), observe, data)
    if not is_traced(steps) and not (possible := np.asarray(steps.log_likelihood > IMPOSSIBLE / 2)).all():
        raise InputError(
            f"Row {np.argmin(possible)} is impossible in every regime that can be reached, or its log density is NaN. "
            "Give a missing date a log density of zero."
        )
    return steps
