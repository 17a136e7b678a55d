"""The filter for curves whose pricing errors persist, have heavy tails and change in scale, one date at a time.

A state x, such as an intensity, sets model prices p(x). The true curve c is those prices plus errors e, and the quotes
y are the true curve plus white noise. With x̂ the filter's mean of x, and a prime for the next date:

    x′ = x̂ + d + A (x − x̂) + w + (ξ, 0, …)ᵀ      w ~ N(0, g Q)
    e′ = ρ e + b + u                             u ~ N(0, g exp(λ) S)
    c  = p₀ + H₀ (x − x̂) + e                     prices are linear near x̂
    c′ = p₁ + H₁ (x′ − x̂) + e′
    y′ = c′ + n                                  n ~ N(0, g R), R = exp(λ) W + rounding variance

The family supplies d, A, Q, the prices p and their slopes H (`StateTransition`), and the mixture of normals that ξ
comes from (`ShockMixture`); g scales the variance of ξ too. A, Q and W are diagonal.
 ρ is the errors' `persistence`. The mixing variable g is ν over a χ² draw with ν degrees of
freedom. All of a date's shocks share it, which makes them Student's t. With probability π the curve is stale instead:
nothing moves, and the last quotes are repeated.

The filter keeps one normal law for (x, c), with covariances P = cov(x), C = cov(c, x) and V = cov(c). It carries c and
not e, because the quotes pin c down far more tightly than either of its parts. Each date takes four steps:

1. `predict` that law, without ξ.
2. Condition on the quotes at each node of ξ, and merge the results into one normal law (`conditioning`).
3. Move λ, S, W and the clock's speed along the likelihood's score, and set the momentum b (`adaptation`).
4. Weigh that result against a stale repeat.

The manual's page on the quote filter derives each step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Bool, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit._curves import adaptation, conditioning
from jaxcredit._curves.error_model import CurveErrors
from jaxcredit._curves.filter_types import (
    Curve,
    CurveByState,
    ErrorConstants,
    FilterOutput,
    FilterState,
    Observation,
    ShockMixture,
    State,
    StateTransition,
)
from jaxcredit.numerics import student
from jaxcredit.numerics.bayes import bayes_rule
from jaxcredit.numerics.linalg import correlated_normals, fused_dot, times_transpose

# A missing cell gets a noise of 100 times a large error. That says nothing, and keeps all matrices one size.
_MISSING_VARIANCE = 1e4
_MOST_PERSISTENT = 1 - 1e-4  # for the first date's errors, which have no stationary law at ρ = 1
_LEAST_WHITE = 1e-50  # a draw takes the root of W, which has no derivative at zero


def prepare(model: CurveErrors, usual_scales: Curve, maturities: Curve, large_error: Scalar = 1.0) -> ErrorConstants:
    """What all dates share. The usual S has the entries sᵢ sⱼ `correlation` ** |log₂(Tᵢ / Tⱼ)|.

    Args:
        model: The errors' parameters.
        usual_scales: s, the usual scale of the errors' shock u at each maturity.
        maturities: T, in years.
        large_error: The size of an error that would be enormous, in the units of the quotes.
    """
    doublings_apart = jnp.abs(jnp.log2(maturities[:, None] / maturities))
    correlations = (model.correlation + 1e-100) ** doublings_apart  # 0 ** 0 has no derivative
    degrees_of_freedom = student.degrees_of_freedom(model.tail)
    return ErrorConstants(
        model=model,
        usual_shape=jnp.outer(usual_scales, usual_scales) * correlations,
        usual_white_variance=((model.white + _LEAST_WHITE) * usual_scales) ** 2,
        degrees_of_freedom=degrees_of_freedom,
        log_constants=student.log_constants(degrees_of_freedom, len(maturities)),
        missing_variance=_MISSING_VARIANCE * large_error**2,
    )


def initial_state(
    errors: ErrorConstants, state: State, variance: State, prices: Curve, slopes: CurveByState, last_quotes: Curve
) -> FilterState:
    """The filter's start: x ~ N(`state`, diag(`variance`)), and e from its stationary law N(0, S / (1 − ρ²))."""
    persistence = jnp.minimum(errors.model.persistence, _MOST_PERSISTENT)
    error_covariance = errors.usual_shape / (1 - persistence**2)
    cross_covariance = variance * slopes
    return FilterState(
        state=state,
        curve=prices,
        state_covariance=jnp.diag(variance),
        cross_covariance=cross_covariance,
        curve_covariance=times_transpose(cross_covariance, slopes) + error_covariance,
        shock_shape=errors.usual_shape,
        white_variance=errors.usual_white_variance,
        log_scale=jnp.zeros(()),
        speed=jnp.ones(()),
        momentum_shift=jnp.zeros_like(prices),
        stale_probability=errors.model.staleness,
        last_quotes=last_quotes,
    )


def predict(errors: ErrorConstants, last: FilterState, transition: StateTransition) -> FilterState:
    """The law of (x′, c′) before the date's quotes, at ξ = 0 and g = 1.

    Eliminating e from the model, with G = H₁ A − ρ H₀ and ĉ the mean of c:

        c′ = p₁ + H₁ d + ρ (ĉ − p₀) + b  +  G (x − x̂) + ρ (c − ĉ) + H₁ w + u

        P′ = A P A + Q
        C′ = (G P + ρ C) A + H₁ Q
        V′ = ρ² V + G P Gᵀ + ρ (G Cᵀ + C Gᵀ) + H₁ Q H₁ᵀ + exp(λ) S
    """
    rho = errors.model.persistence
    p0, p1 = transition.prices
    H0, H1 = transition.slopes
    C = last.cross_covariance

    G = transition.decay * H1 - rho * H0
    GP = times_transpose(G, last.state_covariance)
    H1Q = H1 * transition.variance
    # V′'s middle terms as a matrix plus its transpose, so that rounding leaves V′ symmetric.
    half = times_transpose(G, rho * C + GP / 2) + times_transpose(H1Q, H1) / 2
    APA = jnp.outer(transition.decay, transition.decay) * last.state_covariance
    return last._replace(
        state=last.state + transition.drift,
        curve=p1 + fused_dot(H1, transition.drift) + rho * (last.curve - p0) + last.momentum_shift,
        state_covariance=APA + jnp.diag(transition.variance),
        cross_covariance=transition.decay * (GP + rho * C) + H1Q,
        curve_covariance=rho**2 * last.curve_covariance + half + half.T + jnp.exp(last.log_scale) * last.shock_shape,
    )


def filter_step(
    errors: ErrorConstants,
    last: FilterState,
    transition: StateTransition,
    shock: ShockMixture,
    level_direction: Curve,
    observation: Observation,
) -> tuple[FilterState, FilterOutput]:
    """Take one date's quotes.

    Args:
        errors: From `prepare`.
        last: The filter's state after the date before.
        transition: The state's step into this date.
        shock: The law of ξ.
        level_direction: How the curve moves when its level does. Momentum acts along it.
        observation: The quotes.

    Returns:
        The filter's state after this date, and its report on the date.
    """
    scored = observation.scored & (observation.observed.sum() > 0)
    observation = observation._replace(scored=scored)
    shock_loadings = transition.slopes[1, :, 0]  # z: how ξ moves the curve
    noise_variance = jnp.exp(last.log_scale) * last.white_variance + observation.rounding_variance

    predicted = predict(errors, last, transition)
    innovation = conditioning.innovation_of(errors, predicted, noise_variance, shock_loadings, observation)
    nodes = conditioning.condition_on_nodes(errors, innovation, shock, observation)
    merged = conditioning.merge_nodes(innovation, nodes)
    moved = conditioning.update(predicted, innovation, merged, scored)
    moved = adaptation.adapt(errors, moved, transition, innovation, nodes, merged, level_direction, observation)
    outcome = _weigh_against_repeat(errors, last, moved, nodes.log_likelihood, observation)

    after = outcome.filter_state
    node_locations = predicted.curve[:, None] + shock_loadings[:, None] * shock.means
    variance_without_shock = jnp.diagonal(predicted.curve_covariance) + noise_variance
    node_variances = variance_without_shock[:, None] + shock_loadings[:, None] ** 2 * shock.variances
    relative_variance = jnp.exp(after.log_scale) * jnp.trace(after.shock_shape) / jnp.trace(errors.usual_shape)
    return after, FilterOutput(
        log_likelihood=jnp.where(scored, outcome.log_likelihood, 0.0),
        weights=jnp.append((1 - last.stale_probability) * shock.weights, last.stale_probability),
        locations=jnp.column_stack([node_locations, last.last_quotes]),
        scales=jnp.sqrt(jnp.column_stack([node_variances, _repeat_variance(observation)])),
        state=after.state,
        speed=after.speed,
        error_scale=jnp.sqrt(relative_variance),
        stale_probability=outcome.stale_probability,
    )


class _Outcome(NamedTuple):
    filter_state: FilterState
    log_likelihood: Scalar
    stale_probability: Scalar  # given the date's quotes


def _repeat_variance(observation: Observation) -> Curve:
    """Of a stale quote around the last one. Both are rounded."""
    return 2 * observation.rounding_variance


def _weigh_against_repeat(
    errors: ErrorConstants,
    last: FilterState,
    moved: FilterState,
    log_density_if_moved: Scalar,
    observation: Observation,
) -> _Outcome:
    """Bayes' rule between a curve that moved and a stale one, which leaves the filter as it was.

        likelihood = π t(y; last quotes, repeat variance) + (1 − π) density if moved

    Each field of the new `FilterState` is the mean of the two, weighted by their posterior probabilities. That leaves
    the distance between the two means out of the covariances: an approximation. π then moves toward the posterior
    probability of a repeat by `stale_response`, and reverts to `staleness`.
    """
    model = errors.model
    prior = last.stale_probability
    count = observation.observed.sum()
    variance = _repeat_variance(observation)

    distance = jnp.where(observation.observed, (observation.values - last.last_quotes) ** 2 / variance, 0.0).sum()
    log_constant = errors.log_constants[count] - fused_dot(observation.observed, jnp.log(variance)) / 2
    log_kernel = student.log_kernel(distance, errors.degrees_of_freedom, count)
    log_likelihood, posteriors = bayes_rule(
        prior=jnp.stack([prior, 1 - prior]), log_densities=jnp.stack([log_constant + log_kernel, log_density_if_moved])
    )
    posterior = observation.scored * posteriors[0]

    mixed = jax.tree.map(lambda new, old: new + posterior * (old - new), moved, last)
    responded = prior + observation.scored * model.stale_response * (posterior - prior)
    after = mixed._replace(
        stale_probability=adaptation.revert(responded, model.staleness, model.stale_memory),
        last_quotes=jnp.where(observation.observed, observation.values, last.last_quotes),
    )
    return _Outcome(after, log_likelihood, posterior)


class DrawnErrors(NamedTuple):
    """One date's draw of all that `CurveErrors` describes."""

    errors: Curve  # e′
    white_noise: Curve  # n, before any rounding
    mixing_variable: Scalar  # g. The family must scale the variance of the state's shocks by it too
    stale: Bool[Array, ""]  # if true, the date repeats the last one and the rest of the draw is not used


def draw_errors(key: PRNGKeyArray, errors: ErrorConstants, last_errors: Curve, last: FilterState) -> DrawnErrors:
    """Draw the next date's errors from e = `last_errors`, at the scales that the filter's state holds."""
    mixing_key, stale_key, normal_key = jr.split(key, 3)
    mixing_variable = errors.degrees_of_freedom / jr.chisquare(mixing_key, errors.degrees_of_freedom)
    scale = jnp.sqrt(mixing_variable * jnp.exp(last.log_scale))
    for_shock, for_noise = scale * jr.normal(normal_key, (2, len(last_errors)))
    expected = errors.model.persistence * last_errors + last.momentum_shift
    return DrawnErrors(
        errors=expected + correlated_normals(last.shock_shape, for_shock),
        white_noise=jnp.sqrt(last.white_variance) * for_noise,
        mixing_variable=mixing_variable,
        stale=jr.uniform(stale_key) < last.stale_probability,
    )


def round_to_tick(quotes: Curve, tick: Scalar) -> Curve:
    """The nearest multiples of the tick. With a tick of zero the quotes keep their values and their derivatives."""
    divisor = jnp.where(tick > 0, tick, 1.0)
    return jnp.where(tick > 0, jnp.round(quotes / divisor) * divisor, quotes)
