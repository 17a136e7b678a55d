"""The Kalman filter and smoother as associative scans, of logarithmic depth (Särkkä and García-Fernández, 2021).

Each date has a step into it, and an observation:

    x = d + T x₋ + w        w ~ N(0, Q), where x₋ is the state of the date before
    y = Z x + e             e ~ N(0, H)

A `_Span` sums up a run of consecutive dates, as a function of the state before the run. Two adjacent spans join into
one, and joining is associative. So `lax.associative_scan` finds the spans from the first date to every other in about
log₂(dates) rounds.

These formulas subtract covariances, and so lose their digits while a prior is vague. The first few dates therefore go
through the sequential filter. Its last law is the first span, with A = 0, so the spans from there are the filtered
laws.

Vectors are kept as columns, so that `@` works on all dates at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters import _sequential_kalman, _smoothing
from jaxcredit.filters._covariances import as_matrix
from jaxcredit.filters._linear_gaussian import FilteredStates, SmoothedStates, System
from jaxcredit.numerics.linalg import gauss_jordan

Columns = Float[Array, "time state 1"]
Matrices = Float[Array, "time state state"]

# The sequential filter takes this many dates, and two more for each state. That leaves room for some to be missing.
_FIRST_DATES = 16
# The most that a cell's predicted variance may be, over what one date adds to it. It leaves about six digits.
_LARGEST_RATIO = 1e10

_solve_each_date = jax.vmap(gauss_jordan)


class _Dates(NamedTuple):
    """Each date's equations in full. A missing cell has no loadings, and a noise of its own with the variance 1."""

    drift: Float[Array, "time state"]
    transition: Matrices
    state_covariance: Matrices
    loadings: Float[Array, "time cell state"]
    noise_covariance: Float[Array, "time cell cell"]
    values: Float[Array, "time cell"]
    observed: Bool[Array, "time cell"]

    @staticmethod
    def of(system: System, first: int) -> "_Dates":
        """The dates from `first` on, each with the step out of the date before."""
        before = system.during(slice(first - 1, -1))
        own = system.during(slice(first, None))
        dates, cells = own.observed.shape

        def in_full(square: Array) -> Array:
            return square if square.ndim == 3 else jnp.tile(as_matrix(square), (dates, 1, 1))

        both_observed = own.observed[:, None] & own.observed[..., None]
        return _Dates(
            drift=before.drift,
            transition=in_full(before.matrices.transition),
            state_covariance=in_full(before.matrices.state_covariance),
            loadings=own.observed[..., None] * own.matrices.loadings,
            noise_covariance=jnp.where(both_observed, in_full(own.matrices.noise_covariance), jnp.eye(cells)),
            values=own.values,
            observed=own.observed,
        )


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


def _single_date_spans(system: _Dates) -> _Span:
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


def filter_states(system: System) -> FilteredStates:
    """The filtered laws by a scan, and from them all the predictions and log densities at once."""
    first = _sequential_dates(system)
    head = _sequential_kalman.filter_states(system.during(slice(first)))
    if first == len(system.values):
        return head

    tail = _Dates.of(system, first)
    from_start = lax.associative_scan(_join, _spans_after(head, tail))
    predicted_mean, predicted_covariance = _predictions(tail, from_start)
    one_or_nan = _one_if_accurate(tail, predicted_covariance)

    def joined(head_rows: Array, tail_rows: Array) -> Array:
        return jnp.concatenate([head_rows, one_or_nan * tail_rows])

    terms = joined(head.log_likelihood_terms, _log_densities(tail, predicted_mean, predicted_covariance))
    return FilteredStates(
        predicted=joined(head.predicted, predicted_mean[..., 0]),
        predicted_covariance=joined(head.predicted_covariance, predicted_covariance),
        filtered=joined(head.filtered, from_start.b[1:, :, 0]),
        filtered_covariance=joined(head.filtered_covariance, from_start.C[1:]),
        log_likelihood_terms=terms,
        log_likelihood=terms.sum(),
    )


def _sequential_dates(system: System) -> int:
    return min(len(system.values), _FIRST_DATES + 2 * len(system.start.mean))


def _spans_after(head: FilteredStates, tail: _Dates) -> _Span:
    """The last law of the `head` as a span, and then a span for each date of the `tail`."""
    b = head.filtered[-1:, :, None]
    C = head.filtered_covariance[-1:]
    zeros = jnp.zeros_like(C)
    last_law = _Span(A=zeros, b=b, C=C, eta=jnp.zeros_like(b), J=zeros)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), last_law, _single_date_spans(tail))


def _predictions(tail: _Dates, from_start: _Span) -> tuple[Columns, Matrices]:
    """The mean d + T b and the covariance T C Tᵀ + Q, from the filtered law of the date before."""
    T = tail.transition
    return tail.drift[..., None] + T @ from_start.b[:-1], T @ from_start.C[:-1] @ T.mT + tail.state_covariance


def _one_if_accurate(tail: _Dates, predicted_covariance: Matrices) -> Scalar:
    """NaN if the state is so vague that the scan has lost its digits. As a factor it spoils the derivatives too."""

    def of_cells(covariance: Matrices) -> Float[Array, "time cell"]:
        return jnp.einsum("tcs,tss->tc", tail.loadings**2, covariance)

    added = of_cells(tail.state_covariance) + jnp.diagonal(tail.noise_covariance, axis1=1, axis2=2)
    return jnp.where((of_cells(predicted_covariance) <= _LARGEST_RATIO * added).all(), 1.0, jnp.nan)


def _log_densities(system: _Dates, mean: Columns, covariance: Matrices) -> Float[Array, " time"]:
    """Of each date's observed cells, given the state's predicted mean x̂ and covariance P.

    The innovation v = y − Z x̂ is N(0, F), with F = Z P Zᵀ + H. The determinant of F is the product of its pivots.
    """
    Z = system.loadings
    v = system.values[..., None] - Z @ mean
    F = Z @ covariance @ Z.mT + system.noise_covariance
    F_inv_v, pivots = _solve_each_date(F, v)
    return -(system.observed * jnp.log(2 * jnp.pi * pivots) + (v * F_inv_v)[..., 0]).sum(axis=1) / 2


def smooth_states(system: System) -> SmoothedStates:
    """The two-filter smoother, which inverts no covariance.

    It multiplies each date's filtered law N(b, C) by the density of the later observations, whose η and J are those of
    the span from the next date to the last. With M = (I + C J)⁻¹, the product has the mean M (b + C η) and the
    covariance M C. The first dates get that density too, through the sequential smoother.
    """
    first = _sequential_dates(system)
    if first == len(system.values):
        return _smoothing.smooth_states(system)

    head = system.during(slice(first))
    tail = _Dates.of(system, first)
    spans = _spans_after(_sequential_kalman.filter_states(head), tail)
    from_start = lax.associative_scan(_join, spans)
    to_end = lax.associative_scan(lambda late, early: _join(early, late), spans, reverse=True)
    eta = _of_next_date(to_end.eta)
    J = _of_next_date(to_end.J)

    M = _inverse_of_identity_plus(from_start.C @ J)
    mean = M @ (from_start.b + from_start.C @ eta)
    smoothed_tail = SmoothedStates(smoothed=mean[1:, :, 0], smoothed_covariance=(M @ from_start.C)[1:])
    smoothed_head = _smoothing.smooth_states(head, later=_smoothing.Information(eta[0, :, 0], J[0]))
    _, predicted_covariance = _predictions(tail, from_start)
    one_or_nan = _one_if_accurate(tail, predicted_covariance)
    return jax.tree.map(lambda *parts: one_or_nan * jnp.concatenate(parts), smoothed_head, smoothed_tail)


def _of_next_date(values: Array) -> Array:
    """Each date's successor, and zero for the last date, which no observations follow."""
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])
