"""Samplers that JAX lacks, or has only in a form that loses precision.

Each takes a key and gives one draw, so use `vmap` for many. The exception is `generalized_inverse_gaussian`, which
takes arrays. A sampler with several methods evaluates them all and selects one, as it would under `vmap` anyway.

The noncentral χ² and the inverse Gaussian are continuous laws, but their samplers make a discrete choice, whose effect
autodiff would miss. So each has a rule for its derivative X′, for which E[g′(X) X′] is the slope of E[g(X)].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.scipy.special import erfcx, gammaln, ndtr, ndtri
from jaxtyping import PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.refusal import refuse_second_derivative

_TINY = np.finfo(float).tiny  # the smallest uniform draw, so that its log and its normal quantile are finite

# Inversion takes about `rate` cheap steps, and rejection a few costly ones. Rejection is valid from a rate of 10.
_LARGEST_INVERTED_RATE = 60.0
# Beyond this the rejection test loses its digits, and the skewness that a normal draw ignores is below 1e-5.
_SMALLEST_NORMAL_RATE = 1e10
# In standard deviations. The normal tail's probability is 5e-198 here, and underflows near 38.
_FARTHEST_INVERTED_TAIL = 30

_NO_SECOND_DERIVATIVE = (
    "A draw of a CIR process or of the clock has no second derivative, since its sampler makes a discrete choice. "
    "Take differences of its first derivative, averaged over many keys."
)


class _RejectionState(NamedTuple):
    """The state of a rejection sampler's loop."""

    attempts: Array  # so far. It is folded into the key, which gives each attempt its own uniforms
    draw: Array
    accepted: Array


def poisson(key: PRNGKeyArray, rate: Scalar) -> Scalar:
    """A Poisson draw, as a float. `jax.random.poisson` rounds its rate to float32, which inflates the variance.

    A small rate is drawn by inversion, a large one by rejection, and an enormous one from the rounded normal law.
    """
    uniform_key, rejection_key = jr.split(key)
    small = rate <= _LARGEST_INVERTED_RATE
    enormous = ~(rate < _SMALLEST_NORMAL_RATE)  # true of NaN too, which the rejection loop would never accept

    uniform = jr.uniform(uniform_key, minval=_TINY)
    by_inversion = _poisson_by_inversion(uniform, jnp.where(small, rate, 0.0))
    by_rejection = _poisson_by_rejection(rejection_key, rate, needed=~small & ~enormous)
    by_normal = jnp.round(rate + jnp.sqrt(2 * rate) * lax.erf_inv(2 * uniform - 1))  # rate + √rate Φ⁻¹(uniform)
    return jnp.where(small, by_inversion, jnp.where(enormous, by_normal, by_rejection))


class _InversionState(NamedTuple):
    count: Scalar  # k
    probability: Scalar  # P(N = k)
    remainder: Scalar  # the uniform, less P(N < k)


def _poisson_by_inversion(uniform: Scalar, rate: Scalar) -> Scalar:
    """The smallest k with P(N ≤ k) ≥ `uniform`, counting up by P(N = k + 1) = P(N = k) rate / (k + 1)."""

    def is_too_low(state: _InversionState) -> Array:
        # Rounding can leave the probabilities' total short of the uniform. The loop then ends when they underflow.
        return (state.remainder > state.probability) & (state.probability > 0)

    def count_up(state: _InversionState) -> _InversionState:
        return _InversionState(
            count=state.count + 1,
            probability=state.probability * rate / (state.count + 1),
            remainder=state.remainder - state.probability,
        )

    start = _InversionState(count=jnp.zeros_like(rate), probability=jnp.exp(-rate), remainder=uniform)
    return lax.while_loop(is_too_low, count_up, start).count


def _poisson_by_rejection(key: PRNGKeyArray, rate: Scalar, needed: Array) -> Scalar:
    """Hörmann's (1993) transformed rejection, algorithm PTRS, without its shortcuts around the full test.

    For U uniform on (−½, ½), G(U) is close to the Poisson quantile at U + ½. With V uniform on (0, 1):

        G(U)  = (2a / (½ − |U|) + b) U + rate + 0.43
        G′(U) = a / (½ − |U|)² + b
        accept k = ⌊G(U)⌋ if k ≥ 0 and V ≤ α G′(U) P(N = k)

    α is the probability of accepting. The numbers in a, b, α and G are Hörmann's. If the draw is not `needed`, the loop
    does not run.
    """
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = -0.059 + 0.02483 * b
    inverse_alpha = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(state: _RejectionState) -> _RejectionState:
        uniform, V = jr.uniform(jr.fold_in(key, state.attempts), (2,))
        U = uniform - 0.5
        distance_to_end = 0.5 - jnp.abs(U)
        count = jnp.floor((2 * a / distance_to_end + b) * U + rate + 0.43)
        G_slope = a / distance_to_end**2 + b
        log_probability = count * jnp.log(rate) - rate - gammaln(count + 1)
        accepted = (count >= 0) & (jnp.log(V * inverse_alpha / G_slope) <= log_probability)
        return _RejectionState(state.attempts + 1, count, accepted)

    start = _RejectionState(attempts=jnp.uint32(0), draw=jnp.zeros_like(rate), accepted=~needed)
    return lax.while_loop(lambda state: ~state.accepted, attempt, start).draw


def noncentral_chisquare(key: PRNGKeyArray, degrees_of_freedom: Scalar, noncentrality: Scalar) -> Scalar:
    """A noncentral χ² draw, which is exact for any positive degrees of freedom ν.

    It is a central χ² with ν + 2N degrees of freedom, where N is Poisson with a rate of half the noncentrality.
    """
    poisson_key, gamma_key = jr.split(key)
    rate = noncentrality / 2
    shape = degrees_of_freedom / 2 + poisson(poisson_key, lax.stop_gradient(rate))
    return 2 * _poisson_mixed_gamma(gamma_key, shape, rate)


@jax.custom_jvp
def _poisson_mixed_gamma(key: PRNGKeyArray, shape: Scalar, rate: Scalar) -> Scalar:
    """A gamma draw G, whose `shape` a includes a Poisson count of this `rate`. The rate serves only the derivative.

    A higher rate moves probability from the shape a to a + 1, and so changes the mean of a function g by

        E[g(Gₐ₊₁) − g(Gₐ)] = E[g′(Gₐ₊₁)] = E[g′(Gₐ) Gₐ / a]

    So G / a is an unbiased derivative in the rate. It holds the count fixed, so its own derivative would be biased.
    """
    return jr.gamma(key, shape)


@_poisson_mixed_gamma.defjvp
def _poisson_mixed_gamma_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Scalar, Scalar]:
    key, shape, rate = primals
    _, shape_tangent, rate_tangent = tangents
    # As one array, since a refusal of the rate alone would be dropped as unused.
    shape, _ = refuse_second_derivative(jnp.stack([shape, rate]), _NO_SECOND_DERIVATIVE)
    draw, shape_slope = jax.jvp(lambda shape: jr.gamma(key, shape), (shape,), (jnp.ones_like(shape),))
    return draw, shape_slope * shape_tangent + draw / shape * rate_tangent


@jax.custom_jvp
def inverse_gaussian(key: PRNGKeyArray, mean: Scalar, shape: Scalar) -> Scalar:
    """An inverse Gaussian draw X, of mean μ and shape λ, by the method of Michael, Schucany and Haas (1976).

    λ (X − μ)² / (μ² X) has the law of Z², for a standard normal Z. Given Z, and with h = μ Z² / (2λ), that equation has
    two roots:

        X = μ r  and  X = μ / r,   where r = 1 + h + √(h (h + 2))

    The larger is taken with probability 1 / (1 + r). The usual formula finds the smaller by a subtraction, which loses
    every digit when h is large. An infinite shape gives the mean.
    """
    normal_key, choice_key = jr.split(key)
    h = mean * jr.normal(normal_key) ** 2 / (2 * shape)
    r = 1 + h + jnp.sqrt(h * (h + 2))
    takes_larger = jr.uniform(choice_key) * (1 + r) < 1
    return mean * jnp.where(takes_larger, r, 1 / r)


@inverse_gaussian.defjvp
def _inverse_gaussian_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Scalar, Scalar]:
    """X moves so that its distribution function stays as it is (Figurnov, Mohamed and Mnih, 2018).

    That function depends on y = X / μ and φ = λ / μ alone. With erfcx(z) = exp(z²) erfc(z), it gives

        d log y / d log φ = 1 − √(2π φ y) erfcx((y + 1) √(φ / (2y)))
    """
    key, mean, shape = primals
    _, mean_tangent, shape_tangent = tangents
    mean, shape = refuse_second_derivative(jnp.stack([mean, shape]), _NO_SECOND_DERIVATIVE)
    draw = inverse_gaussian(key, mean, shape)
    is_random = jnp.isfinite(shape)
    finite_shape = jnp.where(is_random, shape, 1.0)
    y = draw / mean
    phi = finite_shape / mean
    elasticity = 1 - jnp.sqrt(2 * np.pi * phi * y) * erfcx((y + 1) * jnp.sqrt(phi / (2 * y)))
    log_phi_tangent = shape_tangent / finite_shape - mean_tangent / mean
    return draw, y * mean_tangent + jnp.where(is_random, draw * elasticity, 0.0) * log_phi_tangent


def positive_normal(key: PRNGKeyArray, mean: Scalar, scale: Scalar) -> Scalar:
    """A draw from N(`mean`, `scale`²) given that it is positive, however far in the tail that is.

    In standard units the draw Z must exceed c = −mean / scale. For a uniform U, inversion gives Z = −Φ⁻¹(U Φ(−c)). Far
    in the tail Φ(−c) underflows, and Z − c is drawn from its limiting law, the exponential of rate c. The mean of that
    law is too high by about 2 / c² of itself.
    """
    uniform = jr.uniform(key, minval=_TINY)
    cutoff = -mean / scale
    excess_by_inversion = -ndtri(uniform * ndtr(-cutoff)) - cutoff
    exponential_excess = -jnp.log(uniform) / cutoff
    excess = jnp.where(cutoff < _FARTHEST_INVERTED_TAIL, excess_by_inversion, exponential_excess)
    return scale * jnp.maximum(excess, _TINY)


def generalized_inverse_gaussian(key: PRNGKeyArray, a: Array, b: Array) -> Array:
    """Draws X with density ∝ x⁻² exp(−(a x + b / x) / 2), one for each entry of `a` and `b`.

    This is Devroye's (2014) rejection on the log scale, whose cost is bounded however small ab is. His method needs an
    index λ ≥ 0, so it draws 1 / X, whose index is 1. With α = √(ab + 1) − 1, write

        X = b / (α + 2) exp(−Y)

    Then Y has a density ∝ exp(ψ(y)), where ψ is concave and has its maximum of zero at y = 0:

        ψ(y) = −α (cosh y − 1) − (eʸ − 1 − y)

    A candidate y comes from an envelope χ ≥ exp(ψ), and is accepted with probability exp(ψ(y)) / χ(y).
    """
    product = a * b
    alpha = product / (jnp.sqrt(product + 1) + 1)  # √(ab + 1) − 1, without the subtraction
    envelope = _devroye_envelope(alpha)

    def attempt(state: _RejectionState) -> _RejectionState:
        uniforms = jr.uniform(jr.fold_in(key, state.attempts), (2, *product.shape), minval=_TINY)
        for_candidate, for_acceptance = uniforms
        candidate, log_envelope = _draw_from_envelope(envelope, for_candidate)
        passes = for_acceptance <= jnp.exp(_psi(candidate, alpha) - log_envelope)
        return _RejectionState(
            attempts=state.attempts + 1,
            draw=jnp.where(state.accepted, state.draw, candidate),
            accepted=state.accepted | passes,
        )

    # An entry that is not finite would never be accepted, so it starts as if it had been.
    start = _RejectionState(attempts=jnp.uint32(0), draw=jnp.zeros_like(product), accepted=~jnp.isfinite(product))
    y = lax.while_loop(lambda state: ~state.accepted.all(), attempt, start).draw
    return b / (alpha + 2) * jnp.exp(-y)


def _psi(y: Array, alpha: Array) -> Array:
    """ψ(y), with cosh y − 1 written as (eʸ − 1)² / (2 eʸ), which keeps its digits near zero."""
    growth = jnp.expm1(y)
    return -alpha * growth**2 / (2 * (1 + growth)) - (growth - y)


def _psi_slope(y: Array, alpha: Array) -> Array:
    return -alpha * jnp.sinh(y) - jnp.expm1(y)


class _DevroyeEnvelope(NamedTuple):
    """χ(y) is 1 from `low` to `high`, and falls exponentially on each side. A tail's scale is also its area."""

    low: Array
    high: Array
    left_scale: Array
    right_scale: Array


def _devroye_envelope(alpha: Array) -> _DevroyeEnvelope:
    """log χ is the least of zero and the tangents to ψ at −s and at t. All three lie above a concave ψ.

    Any positive s and t are valid. These are Devroye's for λ = 1: each is 1, unless ψ has fallen below −2 by then.
    """
    one = jnp.ones(())
    t = jnp.where(-_psi(one, alpha) > 2, jnp.sqrt(2 / (alpha + 1)), 1.0)
    s = jnp.where(-_psi(-one, alpha) > 2, jnp.sqrt(4 / (alpha * jnp.cosh(1.0) + 1)), 1.0)
    left_scale = 1 / _psi_slope(-s, alpha)
    right_scale = -1 / _psi_slope(t, alpha)
    return _DevroyeEnvelope(
        low=-s - left_scale * _psi(-s, alpha),  # where each tangent crosses zero
        high=t + right_scale * _psi(t, alpha),
        left_scale=left_scale,
        right_scale=right_scale,
    )


def _draw_from_envelope(envelope: _DevroyeEnvelope, uniform: Array) -> tuple[Array, Array]:
    """A draw y with density ∝ χ, and log χ(y).

    The uniform picks a point of χ's area, which is laid out as the left tail, the flat middle and the right tail.
    Within a tail, the share of its area that the point has passed is again uniform, and serves as χ(y).
    """
    low, high, left_scale, right_scale = envelope
    area = uniform * (left_scale + high - low + right_scale)
    area_past_middle = area - left_scale - (high - low)  # negative before the right tail
    in_left_tail = area < left_scale
    in_right_tail = area_past_middle > 0

    height = jnp.where(in_right_tail, area_past_middle / right_scale, 1.0)
    height = jnp.where(in_left_tail, area / left_scale, height)
    log_height = jnp.log(height)

    y = jnp.where(in_right_tail, high - right_scale * log_height, high + area_past_middle)
    y = jnp.where(in_left_tail, low + left_scale * log_height, y)
    return y, log_height
