"""Draws from the count model. `switching_counts` has the model and its letters.

The regimes do not depend on the counts, so their whole path is drawn first. η then follows that one path exactly, with
none of the filter's averaging.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Int, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._model import signal_terms
from jaxcredit.defaults._model.records import ByDate, CountArrays, Covariates, Simulated
from jaxcredit.defaults._model.signal_terms import SignalState
from jaxcredit.processes.internal import markov

if TYPE_CHECKING:
    from jaxcredit.defaults._model.switching_counts import SwitchingCounts


class _SimulatedDate(NamedTuple):
    """What is known of a date before its count is drawn."""

    key: PRNGKeyArray
    exogenous: Scalar  # d + β · X + s, in the date's regime
    regime: Int[Array, ""]
    exposure: Scalar
    dispersion: Scalar | None  # φ, in the date's regime
    mixing_variable: Scalar  # Gamma(φ) / φ, or 1 if there is no dispersion


@cached_jit
def simulate_series(
    model: "SwitchingCounts", key: PRNGKeyArray, length: int, covariates: Covariates | None, exposure: ByDate | None
) -> Simulated:
    """A whole series, started as the filter is."""
    regime_key, path_key = jr.split(key)
    regime = markov.draw_state(jr.uniform(regime_key), model.stationary_distribution())
    return simulate_onward(model, path_key, regime, signal_terms.initial_state(model), length, covariates, exposure)


def simulate_like(model: "SwitchingCounts", key: PRNGKeyArray, arrays: CountArrays) -> ByDate:
    """New counts for a bootstrap: at the covariates and exposure of `arrays`, and missing where its counts are."""
    simulated = simulate_series(model, key, len(arrays.counts), arrays.covariates, arrays.exposure)
    return jnp.where(jnp.isnan(arrays.counts), jnp.nan, simulated.counts)


def simulate_onward(
    model: "SwitchingCounts",
    key: PRNGKeyArray,
    last_regime: Int[Array, ""],
    last_state: SignalState,
    length: int,
    covariates: Covariates | None,
    exposure: ByDate | None,
    first_row: int | Int[Array, ""] = 0,
) -> Simulated:
    """The `length` dates that follow a known regime and state.

    `covariates` and `exposure` cover those dates. `first_row` places the first of them in the seasonal cycle.
    """
    regime_key, count_key, mixing_key = jr.split(key, 3)
    regimes = markov.walk(last_regime, signal_terms.transitions(model, covariates), jr.uniform(regime_key, (length,)))
    exogenous = model.intercept + signal_terms.systematic_term(model, covariates, length, first_row)
    dispersion = None if model.dispersion is None else model.dispersion[regimes]
    dates = _SimulatedDate(
        key=jr.split(count_key, length),
        exogenous=exogenous[jnp.arange(length), regimes],
        regime=regimes,
        exposure=jnp.ones(length) if exposure is None else exposure,
        dispersion=dispersion,
        mixing_variable=jnp.ones(length) if dispersion is None else jr.gamma(mixing_key, dispersion) / dispersion,
    )
    law = model._law

    def step(last: SignalState, date: _SimulatedDate) -> tuple[SignalState, tuple[Scalar, Scalar]]:
        contagion = signal_terms.contagion_term(model, last.feedback)[date.regime]
        signal = date.exogenous + model.persistence[date.regime] * last.signal + contagion
        count = law.draw(date.key, signal, date.exposure, date.dispersion, date.mixing_variable)
        feedback = signal_terms.push_feedback(model, last.feedback, law.feedback(count, date.exposure))
        return SignalState(signal, feedback), (count, law.mean(signal, date.exposure))

    _, (counts, intensity) = lax.scan(step, last_state, dates)
    return Simulated(counts, regimes, intensity)
