"""The curve filter's measurement update. `curve_filter` has the model and its letters.

Let v = y − ĉ be the innovation, and F = V + R its covariance without the shock ξ. That shock moves the curve by z ξ.
At a node where ξ has mean m and variance s, the innovation is therefore Student's t, with location z m and scale matrix
F + s z zᵀ. This is a rank-one change to F, so one inverse a date serves every node.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool

from jaxcredit._base.types import Array, Scalar
from jaxcredit._curves.filter_types import (
    ByNode,
    Curve,
    CurveByState,
    CurveMatrix,
    ErrorConstants,
    FilterState,
    Observation,
    ShockMixture,
)
from jaxcredit.numerics import student
from jaxcredit.numerics.linalg import fused_dot, gauss_jordan, times_transpose


class Innovation(NamedTuple):
    """v, with the products of F⁻¹ that the later steps share."""

    v: Curve  # zero at a missing cell
    z: Curve
    R: Curve  # the diagonal; huge at a missing cell
    F_inv: CurveMatrix
    F_inv_v: Curve
    F_inv_z: Curve
    log_determinant: Scalar  # of F, over the observed cells


def innovation_of(
    errors: ErrorConstants, predicted: FilterState, noise_variance: Curve, z: Curve, observation: Observation
) -> Innovation:
    R = jnp.where(observation.observed, noise_variance, errors.missing_variance)
    F_inv, pivots = gauss_jordan(predicted.curve_covariance + jnp.diag(R), jnp.eye(len(R)))
    v = jnp.where(observation.observed, observation.values - predicted.curve, 0.0)
    return Innovation(
        v=v,
        z=z,
        R=R,
        F_inv=F_inv,
        F_inv_v=fused_dot(F_inv, v),
        F_inv_z=fused_dot(F_inv, z),
        log_determinant=fused_dot(observation.observed, jnp.log(pivots)),
    )


class NodePosteriors(NamedTuple):
    """What the quotes say at each node of ξ."""

    log_likelihood: Scalar  # of the quotes, over all the nodes
    weights: ByNode  # each node's posterior probability
    shock_means: ByNode
    shock_variances: ByNode
    student_weights: ByNode  # E[1 / g]: near 1 on a usual date, and small on an extreme one
    log_variance_scores: ByNode  # twice the slope of the node's log density in log s


def condition_on_nodes(
    errors: ErrorConstants, innovation: Innovation, shock: ShockMixture, observation: Observation
) -> NodePosteriors:
    """Each node's density and posterior, by the formula of Sherman and Morrison.

    With the information I = zᵀF⁻¹z, the score U = zᵀF⁻¹(v − z m) and k quotes:

        D = det(F + s z zᵀ) / det F = 1 + s I
        δ = (v − z m)ᵀ (F + s z zᵀ)⁻¹ (v − z m) = vᵀF⁻¹v − m (zᵀF⁻¹v + U) − U² s / D
        density ∝ (D det F)^(−1/2) (1 + δ / ν)^(−(ν + k) / 2)
        ξ given v has mean m + U s / D and variance s / D, and E[1 / g] = (ν + k) / (ν + δ)
    """
    nu = errors.degrees_of_freedom
    count = observation.observed.sum()

    information = fused_dot(innovation.z, innovation.F_inv_z)
    score_at_zero = fused_dot(innovation.z, innovation.F_inv_v)
    scores = score_at_zero - shock.means * information
    determinant_ratios = 1 + shock.variances * information
    shock_variances = shock.variances / determinant_ratios
    distance_without_shock = fused_dot(innovation.v, innovation.F_inv_v)
    distances = distance_without_shock - shock.means * (score_at_zero + scores) - shock_variances * scores**2

    log_kernels = student.log_kernel(distances, nu, count)
    largest = lax.stop_gradient(log_kernels.max())  # taken out, so that the sum cannot underflow
    weights = shock.weights * jnp.exp(log_kernels - largest) / jnp.sqrt(determinant_ratios)
    log_likelihood = largest + jnp.log(weights.sum()) + errors.log_constants[count] - innovation.log_determinant / 2

    student_weights = (nu + count) / (nu + distances)
    return NodePosteriors(
        log_likelihood=log_likelihood,
        weights=weights / weights.sum(),
        shock_means=shock.means + shock_variances * scores,
        shock_variances=shock_variances,
        student_weights=student_weights,
        log_variance_scores=shock_variances * (student_weights * scores**2 / determinant_ratios - information),
    )


class MergedPosterior(NamedTuple):
    """The nodes' posteriors as one, with the mixture's mean and variance."""

    shock_mean: Scalar  # ξ̄
    shock_variance: Scalar  # τ
    student_weight: Scalar  # ω, the mean of E[1 / g]
    residual: Curve  # r = F⁻¹(v − z ξ̄)


def merge_nodes(innovation: Innovation, nodes: NodePosteriors) -> MergedPosterior:
    mean = fused_dot(nodes.weights, nodes.shock_means)
    return MergedPosterior(
        shock_mean=mean,
        shock_variance=fused_dot(nodes.weights, nodes.shock_variances + (nodes.shock_means - mean) ** 2),
        student_weight=fused_dot(nodes.weights, nodes.student_weights),
        residual=innovation.F_inv_v - mean * innovation.F_inv_z,
    )


def update(
    predicted: FilterState, innovation: Innovation, merged: MergedPosterior, scored: Bool[Array, ""]
) -> FilterState:
    """The law of (x, c) given the quotes.

    Given ξ this is Kalman's update with the innovation v − z ξ. Its means are linear in ξ: that of x has the slope
    j = (1, 0, …)ᵀ − CᵀF⁻¹z, and that of c the slope R F⁻¹z. Averaging over ξ, of mean ξ̄ and variance τ:

        x̂⁺ = x̂ + CᵀF⁻¹v + j ξ̄           P⁺ = P − CᵀF⁻¹C + τ j jᵀ
        ĉ⁺ = ĉ + v − R r                 C⁺ = R (F⁻¹C + τ F⁻¹z jᵀ)
                                         V⁺ = R − R (F⁻¹ − τ F⁻¹z zᵀF⁻¹) R

    An extreme date probably had large white noise too. So the part of V⁺ that x does not explain is divided by ω. This
    last step is an approximation of ours: the exact posterior is not normal.
    """
    R = innovation.R
    F_inv_z = innovation.F_inv_z
    C = predicted.cross_covariance
    tau = merged.shock_variance

    j = jnp.eye(len(predicted.state))[0] - fused_dot(C.T, F_inv_z)
    F_inv_C = times_transpose(innovation.F_inv, C.T)
    new_P = predicted.state_covariance - times_transpose(C.T, F_inv_C.T) + tau * jnp.outer(j, j)
    new_C = R[:, None] * (F_inv_C + tau * jnp.outer(F_inv_z, j))
    new_V = jnp.diag(R) - jnp.outer(R, R) * (innovation.F_inv - tau * jnp.outer(F_inv_z, F_inv_z))

    explained = _explained_by_state(new_C, new_P)
    unexplained = new_V - explained
    student_weight = jnp.where(scored, merged.student_weight, 1.0)
    return predicted._replace(
        state=predicted.state + fused_dot(C.T, innovation.F_inv_v) + merged.shock_mean * j,
        curve=predicted.curve + innovation.v - R * merged.residual,
        state_covariance=(new_P + new_P.T) / 2,
        cross_covariance=new_C,
        curve_covariance=(explained + explained.T + (unexplained + unexplained.T) / student_weight) / 2,
    )


def _explained_by_state(C: CurveByState, P: Array) -> CurveMatrix:
    """C P⁻¹ Cᵀ."""
    C_P_inv = C / P if len(P) == 1 else gauss_jordan(P, C.T)[0].T
    return times_transpose(C, C_P_inv)
