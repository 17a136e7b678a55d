"""The compiled work behind a fit's tables: all that the filter and the smoother say, in one program.

Equation numbers are those of Berentsen, Bulla, Maruotti and Støve.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit_unoptimized
from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._model import filtering, signal_terms
from jaxcredit.defaults._model.records import ByDate, ByDateAndRegime, CountArrays, Filtered, Smoothed
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.filters.internal import Pairs, RegimeFilterOutput, hamilton_gray
from jaxcredit.processes.internal import markov

SIGNAL_PARTS = ("baseline", "systematic", "contagion")


class SeriesDescription(NamedTuple):
    """A model's account of a series, with one row a date. A pair is the previous regime and the current one."""

    filtered: Filtered
    smoothed: Smoothed
    log_likelihood_terms: ByDate
    predicted_pairs: Pairs  # each pair's probability, given the earlier counts
    smoothed_pairs: Pairs  # the same, given all the counts
    pair_means: Pairs  # the expected count under each pair
    signal_parts: Float[Array, "time part"]  # in the order of SIGNAL_PARTS


@cached_jit_unoptimized
def describe(model: SwitchingCounts, arrays: CountArrays) -> SeriesDescription:
    output = filtering.run_filter(model, arrays)
    smoothed_pairs = hamilton_gray.smooth_pairs(output)
    return SeriesDescription(
        filtered=filtering.filter_counts(model, arrays),
        smoothed=filtering.smooth_counts(model, arrays),
        log_likelihood_terms=output.log_likelihood,
        predicted_pairs=jnp.exp(output.log_predicted),
        smoothed_pairs=smoothed_pairs,
        pair_means=filtering.pair_means(model, output, arrays.exposure),
        signal_parts=_signal_parts(model, arrays, output, smoothed_pairs),
    )


def _signal_parts(
    model: SwitchingCounts, arrays: CountArrays, output: RegimeFilterOutput, smoothed_pairs: Pairs
) -> Float[Array, "time part"]:
    """The smoothed η, split by its causes (2.3).

    η[t] = u[t] + a η[t−1] is linear in its input u, which is the sum of the intercept, the systematic term and the
    contagion term. So each of those is run through that recursion alone, with the filter's weights on the regimes. The
    starting value of η goes with the intercept.
    """
    length = len(arrays.counts)
    start = signal_terms.initial_state(model)
    feedback_before_date = jnp.concatenate([start.feedback[None], output.feedback[:-1]])
    intercepts = jnp.broadcast_to(model.intercept, (length, model.regimes))
    systematic = signal_terms.systematic_term(model, arrays.covariates, length)
    contagion = jax.vmap(partial(signal_terms.contagion_term, model))(feedback_before_date)

    transitions = signal_terms.transitions(model, arrays.covariates)
    transposed = model.recursion == "transposed"

    def smoothed_response(inputs: ByDateAndRegime, first_value: Scalar) -> ByDate:
        by_pair = hamilton_gray.propagate(output, transitions, model.persistence, inputs, first_value, transposed)
        return (smoothed_pairs * by_pair).sum(axis=(1, 2))

    first_values = jnp.array([start.signal, 0.0, 0.0])
    return jax.vmap(smoothed_response, out_axes=1)(jnp.stack([intercepts, systematic, contagion]), first_values)


def smoothed_states(_key: PRNGKeyArray, model: SwitchingCounts, *arrays: Array | None) -> dict[str, Array]:
    """What a posterior keeps for each date, at one draw of the parameters. It needs no random numbers."""
    smoothed = filtering.smooth_counts(model, CountArrays(*arrays))
    return {"regime_probability": smoothed.smoothed, "intensity": smoothed.intensity}


@cached_jit_unoptimized
def stationary_and_durations(
    transition: Float[Array, "regime regime"],
) -> tuple[Float[Array, "2 regime"], Float[Array, "2 regime regime regime"]]:
    """The stationary distribution stacked on the expected durations, and their derivatives by each entry of Γ."""

    def stacked(transition: Array) -> Array:
        return jnp.stack([markov.stationary_distribution(transition), markov.expected_durations(transition)])

    return stacked(transition), jax.jacfwd(stacked)(transition)
