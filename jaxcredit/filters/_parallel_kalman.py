"""The Kalman filter and smoother as associative scans, of logarithmic depth (Särkkä and García-Fernández, 2021).

Each date of a `DatedSystem` has a step into it, and an observation:

    x = d + T x₋ + w        w ~ N(0, Q), where x₋ is the state of the date before
    y = Z x + e             e ~ N(0, H)

A `_Span` sums up a run of consecutive dates, as a function of the state before the run. Two adjacent spans join into
one, and joining is associative. So `lax.associative_scan` finds the spans from the first date to every other in about
log₂(dates) rounds. The first date's step is the prior, with T = 0, so those spans are the filtered laws.

Vectors are kept as columns, so that `@` works on all dates at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit._base.types import Array
from jaxcredit.filters._linear_gaussian import DatedSystem, FilteredStates, SmoothedStates
from jaxcredit.numerics.linalg import gauss_jordan

Columns = Float[Array, "time state 1"]
Matrices = Float[Array, "time state state"]

_solve_each_date = jax.vmap(gauss_jordan)


class _Span(NamedTuple):
    """A run of dates, given the state x₋ before it.

    In the paper's letters:

        the run's last state, given x₋ and the run's observations   ~ N(A x₋ + b, C)
        the log density of the run's observations, given x₋         = ηᵀx₋ − x₋ᵀJ x₋ / 2 + a constant
    """

    A: Matrices
    b: Columns
    C: Matrices
    eta: Columns
    J: Matrices


def _single_date_spans(system: DatedSystem) -> _Span:
    """Each date as a span of its own. Given x₋, y − Z d has the mean Z T x₋ and the covariance S = Z Q Zᵀ + H.

    With the gain K = Q Zᵀ S⁻¹ and v = y − Z d:

        A = T − K Z T       b = d + K v         C = Q − K Z Q
        η = (Z T)ᵀ S⁻¹ v    J = (Z T)ᵀ S⁻¹ Z T

    S must be invertible, which is more than the sequential filter asks.
    """
    d = system.drift[..., None]
    T = system.transition
    Q = system.state_covariance
    Z = system.loadings

    ZT = Z @ T
    ZQ = Z @ Q
    v = system.values[..., None] - Z @ d
    S = ZQ @ Z.mT + system.noise_covariance
    solutions, _ = _solve_each_date(S, jnp.concatenate([ZT, ZQ, v], axis=-1))
    states = T.shape[-1]
    S_inv_ZT, S_inv_ZQ, S_inv_v = jnp.split(solutions, [states, 2 * states], axis=-1)
    return _Span(
        A=T - ZQ.mT @ S_inv_ZT,
        b=d + ZQ.mT @ S_inv_v,
        C=Q - ZQ.mT @ S_inv_ZQ,
        eta=ZT.mT @ S_inv_v,
        J=ZT.mT @ S_inv_ZT,
    )


def _join(early: _Span, late: _Span) -> _Span:
    """Two adjacent spans as one, by integrating out the state between them.

    With 1 for the early span and 2 for the late one:

        M = (I + C₁ J₂)⁻¹
        A = A₂ M A₁                         b = A₂ M (b₁ + C₁ η₂) + b₂        C = A₂ M C₁ A₂ᵀ + C₂
        η = A₁ᵀ Mᵀ (η₂ − J₂ b₁) + η₁        J = A₁ᵀ Mᵀ J₂ A₁ + J₁
    """
    M = _inverse_of_identity_plus(early.C @ late.J)
    forward = late.A @ M
    backward = early.A.mT @ M.mT
    return _Span(
        A=forward @ early.A,
        b=forward @ (early.b + early.C @ late.eta) + late.b,
        C=forward @ early.C @ late.A.mT + late.C,
        eta=backward @ (late.eta - late.J @ early.b) + early.eta,
        J=backward @ late.J @ early.A + early.J,
    )


def _inverse_of_identity_plus(matrices: Matrices) -> Matrices:
    return jnp.linalg.inv(jnp.eye(matrices.shape[-1]) + matrices)


def filter_states(system: DatedSystem) -> FilteredStates:
    """The filtered laws by a scan, and from them all the predictions and log densities at once."""
    from_start = lax.associative_scan(_join, _single_date_spans(system))

    # Rolling puts the last date before the first. It plays no part there, since the first date's T is zero.
    previous_mean = jnp.roll(from_start.b, 1, axis=0)
    previous_covariance = jnp.roll(from_start.C, 1, axis=0)
    T = system.transition
    predicted_mean = system.drift[..., None] + T @ previous_mean
    predicted_covariance = T @ previous_covariance @ T.mT + system.state_covariance

    terms = _log_densities(system, predicted_mean, predicted_covariance)
    return FilteredStates(
        predicted=predicted_mean[..., 0],
        predicted_covariance=predicted_covariance,
        filtered=from_start.b[..., 0],
        filtered_covariance=from_start.C,
        log_likelihood_terms=terms,
        log_likelihood=terms.sum(),
    )


def _log_densities(system: DatedSystem, mean: Columns, covariance: Matrices) -> Float[Array, " time"]:
    """Of each date's observed cells, given the state's predicted mean x̂ and covariance P.

    The innovation v = y − Z x̂ is N(0, F), with F = Z P Zᵀ + H. The determinant of F is the product of its pivots.
    """
    Z = system.loadings
    v = system.values[..., None] - Z @ mean
    F = Z @ covariance @ Z.mT + system.noise_covariance
    F_inv_v, pivots = _solve_each_date(F, v)
    return -(system.observed * jnp.log(2 * jnp.pi * pivots) + (v * F_inv_v)[..., 0]).sum(axis=1) / 2


def smooth_states(system: DatedSystem) -> SmoothedStates:
    """The two-filter smoother, which inverts no covariance.

    It multiplies each date's filtered law N(b, C) by the density of the later observations, whose η and J are those of
    the span from the next date to the last. With M = (I + C J)⁻¹, the product has the mean M (b + C η) and the
    covariance M C.
    """
    spans = _single_date_spans(system)
    from_start = lax.associative_scan(_join, spans)
    to_end = lax.associative_scan(lambda late, early: _join(early, late), spans, reverse=True)
    eta = _of_next_date(to_end.eta)
    J = _of_next_date(to_end.J)

    M = _inverse_of_identity_plus(from_start.C @ J)
    mean = M @ (from_start.b + from_start.C @ eta)
    return SmoothedStates(smoothed=mean[..., 0], smoothed_covariance=M @ from_start.C)


def _of_next_date(values: Array) -> Array:
    """Each date's successor, and zero for the last date, which no observations follow."""
    return jnp.concatenate([values[1:], 0 * values[:1]])
