"""The terms of the signal η, and the transition probabilities. The filter and the simulation share them.

`switching_counts` has the model and its letters. In regime j, with f the feedback of a count (see `count_laws`):

    η[t] = d[j]  +  a[j] η[t−1]  +  b[j] f[t−1] + Σ c[j, l] f[t−l]  +  β[j] · X[t] + s[t]
                                    └────── contagion term ──────┘     └ systematic term ┘
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._model.records import ByDateAndRegime, ByRegime, Covariates
from jaxcredit.numerics.linalg import unrolled_sum

if TYPE_CHECKING:
    from jaxcredit.defaults._model.switching_counts import SwitchingCounts

# f[t−1] as a scalar. With later lags, a vector of f[t−1], f[t−2], … back to the longest lag.
PastFeedback = Float[Array, "*lag"]

_LOWEST_LOG_ODDS = -300  # keeps exp() above zero, so that no row of odds sums to zero


class SignalState(NamedTuple):
    """All that the next signal needs of the past."""

    signal: Scalar
    feedback: PastFeedback


def initial_state(model: "SwitchingCounts") -> SignalState:
    """The state before the first date: the regimes' long-run levels, averaged (the paper's appendix A.1).

        η₀ = Σⱼ δ[j] d[j] / (1 − a[j] − b[j] − Σ c[j, l])

    δ is the stationary distribution of the regimes. Each earlier count is taken to equal its mean at η₀.
    """
    reversion = 1 - model.persistence - model.contagion
    if model.later_contagion is not None:
        reversion = reversion - model.later_contagion.sum(axis=1)
    level = unrolled_sum(model.stationary_distribution() * model.intercept / reversion)
    level = jnp.clip(level, *model._law.start_range)

    feedback = model._law.feedback_at_mean(level)
    if model.later_lags:
        feedback = jnp.full(max(model.later_lags), feedback)
    return SignalState(level, feedback)


def contagion_term(model: "SwitchingCounts", past: PastFeedback) -> ByRegime:
    """b f[t−1] + Σ c[l] f[t−l]."""
    if model.later_contagion is None:
        return model.contagion * past
    at_later_lags = past[np.array(model.later_lags) - 1]
    return model.contagion * past[0] + unrolled_sum(model.later_contagion * at_later_lags, axis=1)


def push_feedback(model: "SwitchingCounts", past: PastFeedback, latest: Scalar) -> PastFeedback:
    """The past feedback one date on: `latest` enters, and the oldest drops out."""
    if model.later_lags:
        return jnp.concatenate([latest[None], past[:-1]])
    return latest


def systematic_term(
    model: "SwitchingCounts", covariates: Covariates | None, length: int, first_row: int | Int[Array, ""] = 0
) -> ByDateAndRegime:
    """β · X[t] + s[t] on `length` dates. `first_row` places the first of them in the seasonal cycle."""
    total = jnp.zeros((length, model.regimes))
    if covariates is not None and model.effects is not None:
        total = unrolled_sum(covariates[:, None, :] * model.effects, axis=2)
    if model.seasonal is None:
        return total
    waves = _seasonal_waves(first_row + np.arange(length), len(model.seasonal), model.period)
    return total + (waves @ model.seasonal)[:, None]


def _seasonal_waves(rows: Int[Array, " time"], count: int, period: float) -> Float[Array, "time wave"]:
    """The first `count` of cos(ω t), sin(ω t), cos(2 ω t), sin(2 ω t), …, where ω = 2π / period and t is the row."""
    waves = np.arange(count)
    harmonics = waves // 2 + 1
    phases = waves % 2 * np.pi / 2  # sin x = cos(x − π/2)
    return jnp.cos(2 * np.pi * rows[:, None] * harmonics / period - phases)


def transitions(model: "SwitchingCounts", covariates: Covariates | None) -> Float[Array, "*time regime regime"]:
    """Γ; or, if covariates move the transitions, the matrix that leads into each date:

        P(S[t] = j | S[t−1] = i) ∝ Γ[i, j] exp(w[j] · X[t])

    w is `switching`, with a row of zeros put first for the first regime.
    """
    if model.switching is None or covariates is None:
        return model.transition
    log_odds = jnp.pad(covariates @ model.switching.T, ((0, 0), (1, 0)))
    log_odds = jnp.maximum(log_odds - log_odds.max(axis=1, keepdims=True), _LOWEST_LOG_ODDS)
    odds = model.transition * jnp.exp(log_odds)[:, None]
    return odds / odds.sum(axis=2, keepdims=True)
