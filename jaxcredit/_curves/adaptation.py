"""How the curve filter's scales follow the data. `curve_filter` and `conditioning` define the letters.

Each scale takes a step along the slope of the date's log density in it, as in the score-driven models of Creal, Koopman
and Lucas (2013), and then reverts toward its usual value. Under Student's t that slope is bounded, so one extreme date
cannot inflate a scale without limit.
"""

import jax.numpy as jnp

from jaxcredit._base.types import Array, Scalar
from jaxcredit._curves.conditioning import Innovation, MergedPosterior, NodePosteriors
from jaxcredit._curves.filter_types import (
    Curve,
    CurveMatrix,
    ErrorConstants,
    FilterState,
    Observation,
    StateTransition,
)
from jaxcredit.numerics.linalg import fused_dot, times_transpose


def adapt(
    errors: ErrorConstants,
    filtered: FilterState,
    transition: StateTransition,
    innovation: Innovation,
    nodes: NodePosteriors,
    merged: MergedPosterior,
    level_direction: Curve,
    observation: Observation,
) -> FilterState:
    """The filter's state with the next date's scales and momentum.

    Let Λ be the posterior mean of (F + s z zᵀ)⁻¹ over the nodes. Then M = ω r rᵀ − Λ stands for twice the slope of the
    log density in F. With k quotes, and before each reverts:

        S′ = S + shape_response · exp(λ) S M S
        Wᵢ′ = Wᵢ (1 + white_response · Mᵢᵢ / Λᵢᵢ)
        speed′ = speed · (1 + clock_response · clock score)

    The slopes for S and W are rescaled: S M S has the units of S, and Mᵢᵢ / Λᵢᵢ ≥ −1 keeps W positive.

    λ reverts first: λ′ = scale_memory · λ + scale_response · exp(λ) tr((S + W) M) / k.
    """
    model = errors.model
    scale = jnp.exp(filtered.log_scale)
    S = filtered.shock_shape
    W = filtered.white_variance

    mean_shock_variance = fused_dot(nodes.weights, nodes.shock_variances)
    precision = innovation.F_inv - mean_shock_variance * jnp.outer(innovation.F_inv_z, innovation.F_inv_z)
    M = observation.scored * (merged.student_weight * jnp.outer(merged.residual, merged.residual) - precision)
    M_diagonal = observation.observed * jnp.diagonal(M)
    scaled_SM = scale * times_transpose(S, M)

    shape_step = model.shape_response * times_transpose(scaled_SM, S)
    shape = S + (shape_step + shape_step.T) / 2
    white_variance = W * (1 + model.white_response * M_diagonal / jnp.diagonal(precision))
    count = jnp.maximum(observation.observed.sum(), 1)
    scale_score = (jnp.trace(scaled_SM) + scale * fused_dot(W, M_diagonal)) / count
    speed = filtered.speed * (1 + model.clock_response * _clock_score(transition, nodes, M, observation))
    level_innovation = _level_innovation(innovation, level_direction)
    momentum = observation.scored * model.momentum * merged.student_weight
    return filtered._replace(
        shock_shape=revert(shape, errors.usual_shape, model.shape_memory),
        white_variance=revert(white_variance, errors.usual_white_variance, model.shape_memory),
        log_scale=model.scale_memory * filtered.log_scale + model.scale_response * scale_score,
        speed=revert(speed, 1.0, model.clock_memory),
        momentum_shift=momentum * level_innovation * level_direction,
    )


def revert(value: Array, usual: Array, memory: Scalar) -> Array:
    """Keep the share `memory` of a value's distance from its usual level."""
    return usual + memory * (value - usual)


def _clock_score(
    transition: StateTransition, nodes: NodePosteriors, M: CurveMatrix, observation: Observation
) -> Scalar:
    """Twice the slope of the log density in the log of the clock's speed, which scales the variances of ξ and w.

    The part through w is tr(H₁ᵀ M H₁ Q), divided by the number of states so that it stays above −1.
    """
    H1 = transition.slopes[1]
    through_shock = observation.scored * fused_dot(nodes.weights, nodes.log_variance_scores)
    through_state_noise = (times_transpose(M, H1.T) * H1 * transition.variance).sum() / H1.shape[1]
    return through_shock + through_state_noise


def _level_innovation(innovation: Innovation, direction: Curve) -> Scalar:
    """The generalised least-squares size of the innovation along a direction ℓ: ℓᵀF⁻¹v / ℓᵀF⁻¹ℓ.

    The momentum is b = momentum · ω · this size · ℓ, so an extreme date passes on less of its move.
    """
    return fused_dot(direction, innovation.F_inv_v) / fused_dot(direction, fused_dot(innovation.F_inv, direction))
