"""The Kalman filter and smoother as associative scans, of logarithmic depth (Särkkä and García-Fernández, 2021)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit._base.types import Array
from jaxcredit.filters._linear_gaussian import Dated
from jaxcredit.numerics.linalg import gauss_jordan

Columns = Float[Array, "time state 1"]
Matrices = Float[Array, "time state state"]


class _Span(NamedTuple):
    """Some dates, given the state x before them: the last state is N(gain · x + shift, covariance), and the
    observations' log density is evidenceᵀ x − xᵀ information x / 2."""

    gain: Matrices
    shift: Columns
    covariance: Matrices
    evidence: Columns
    information: Matrices


def _spans(dates: Dated) -> _Span:
    through, spread = dates.loadings @ dates.transition, dates.loadings @ dates.state_covariance
    errors, size = dates.values[..., None] - dates.loadings @ dates.drift[..., None], through.shape[-1]
    variance = spread @ dates.loadings.mT + dates.noise_covariance
    solved = jax.vmap(gauss_jordan)(variance, jnp.concatenate([through, spread, errors], axis=-1))[0]
    of_through, of_spread, of_errors = jnp.split(solved, [size, 2 * size], axis=-1)
    return _Span(
        dates.transition - spread.mT @ of_through,
        dates.drift[..., None] + spread.mT @ of_errors,
        dates.state_covariance - spread.mT @ of_spread,
        through.mT @ of_errors,
        through.mT @ of_through,
    )


def _joined(early: _Span, late: _Span) -> _Span:
    damping = jnp.linalg.inv(jnp.eye(early.gain.shape[-1]) + early.covariance @ late.information)
    onward, back = late.gain @ damping, early.gain.mT @ damping.mT
    return _Span(
        onward @ early.gain,
        onward @ (early.shift + early.covariance @ late.evidence) + late.shift,
        onward @ early.covariance @ late.gain.mT + late.covariance,
        back @ (late.evidence - late.information @ early.shift) + early.evidence,
        back @ late.information @ early.gain + early.information,
    )


def filter_states(dates: Dated) -> tuple[Array, ...]:
    """The predicted means and covariances, the filtered ones, and each date's log-likelihood."""
    found = lax.associative_scan(_joined, _spans(dates))
    # The first date's transition is zero, so what rolls round to it plays no part.
    mean = dates.drift[..., None] + dates.transition @ jnp.roll(found.shift, 1, axis=0)
    covariance = dates.transition @ jnp.roll(found.covariance, 1, axis=0) @ dates.transition.mT + dates.state_covariance
    errors = dates.values[..., None] - dates.loadings @ mean
    solved, pivots = jax.vmap(gauss_jordan)(
        dates.loadings @ covariance @ dates.loadings.mT + dates.noise_covariance, errors
    )
    terms = -(dates.seen * jnp.log(2 * jnp.pi * pivots) + (errors * solved)[..., 0]).sum(axis=1) / 2
    return mean[..., 0], covariance, found.shift[..., 0], found.covariance, terms


def smooth_states(dates: Dated) -> tuple[Array, Array]:
    """The filtered law times the later observations' density, which inverts no covariance."""
    spans = _spans(dates)
    found, rest = (
        lax.associative_scan(_joined, spans),
        lax.associative_scan(lambda late, early: _joined(early, late), spans, reverse=True),
    )
    evidence, information = (jnp.concatenate([part[1:], 0 * part[:1]]) for part in (rest.evidence, rest.information))
    damping = jnp.linalg.inv(jnp.eye(information.shape[-1]) + found.covariance @ information)
    return (damping @ (found.shift + found.covariance @ evidence))[..., 0], damping @ found.covariance
