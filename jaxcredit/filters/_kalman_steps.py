"""One date of the general Kalman filter, and of the way back.

Every quantity of a date is a row of weights on its sources: the last state's coordinates, the shock and the noise.
Conditioning is then Gram-Schmidt on those rows, which never subtracts variances, so that a vague prior, a singular
covariance and a noise of zero all keep their digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters._linear_gaussian import DatedSystem

Vector = Float[Array, "*time state"]
Matrix = Float[Array, "*time state state"]

_ROUNDING = 32 * np.finfo(float).eps


class KalmanState(NamedTuple):
    """state = mean + basis · u, for coordinates u with mean zero and a covariance that is diagonal to rounding."""

    mean: Vector
    basis: Matrix
    covariance: Matrix


class Backward(NamedTuple):
    """The last date's coordinates given this date's: shift + gain · u + a remainder with this covariance."""

    shift: Vector
    gain: Matrix
    covariance: Matrix


class StepOutput(NamedTuple):
    log_likelihood: Scalar
    predicted_mean: Vector
    predicted_covariance: Matrix
    filtered: KalmanState
    backward: Backward
    weights: Float[Array, "2 state source"]  # of this date's coordinates, and of that remainder


class _Rows(NamedTuple):
    """Random variables. Their tags go through the same row operations, and so record them."""

    weights: Float[Array, "row source"]
    tags: Float[Array, "row tag"]


def filter_step(last: KalmanState, date: DatedSystem) -> tuple[KalmanState, StepOutput]:
    cells, size = date.loadings.shape
    shock_basis, _, shock_covariance = _independent(date.state_covariance)
    sources = block_diag(last.covariance, shock_covariance, date.noise_covariance)
    earlier, shocks, noises = jnp.split(jnp.eye(len(sources)), [size, 2 * size])
    mean, state = (
        date.drift + date.transition @ last.mean,
        date.transition @ last.basis @ earlier + shock_basis @ shocks,
    )
    weights = jnp.concatenate([date.loadings @ state + noises, state, earlier])
    errors = jnp.pad(date.values - date.loadings @ mean, (0, 2 * size))
    floors = _ROUNDING**2 * (abs(weights) @ abs(sources) * abs(weights)).sum(axis=1)

    (weights, errors), variances, _ = _project(_Rows(weights, errors[:, None]), sources, floors[:cells])
    terms = jnp.log(2 * jnp.pi * variances) + errors[:cells, 0] ** 2 / variances
    change, shift = jnp.split(-errors[cells:, 0], 2)
    basis, coordinates = _decorrelate(weights[cells:-size], sources)
    filtered = KalmanState(mean + change, basis, coordinates @ sources @ coordinates.T)

    both = _Rows(jnp.concatenate([coordinates, weights[-size:]]), jnp.eye(2 * size, size))
    (weights, gain), _, _ = _project(both, sources, floors[cells:-size])
    left = weights[size:]
    backward = Backward(shift, -gain[size:], left @ sources @ left.T)
    total = -jnp.where(date.observed, terms, 0.0).sum() / 2
    return filtered, StepOutput(
        total, mean, state @ sources @ state.T, filtered, backward, jnp.stack([coordinates, left])
    )


def draw_sources(date: DatedSystem, normals: Array) -> Array:
    """A date's shock and noise, from as many standard normals."""
    _, rows, covariance = _independent(date.state_covariance)
    shock, noise = jnp.split(normals, [len(rows)])
    shock = rows @ _cholesky(date.state_covariance) @ shock
    return jnp.append(_zeroed(shock, jnp.diagonal(covariance) == 0), _cholesky(date.noise_covariance) @ noise)


def _independent(covariance: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """A basis, its inverse, and the covariance in it. What rounding has added to a singular matrix is taken out."""
    basis, rows = _decorrelate(jnp.eye(len(covariance)), covariance)
    own = rows @ covariance @ rows.T
    real = jnp.diagonal(own) > _ROUNDING * jnp.diagonal(abs(rows) @ abs(covariance) @ abs(rows).T)
    return basis, rows, _zeroed(own, ~jnp.diag(real))


def _zeroed(values: Array, where: Array) -> Array:
    """Zero in value only: a parameter may still move it."""
    return values - lax.stop_gradient(values * where)


def _cholesky(covariance: Matrix) -> Matrix:
    """Of a matrix that may be singular."""
    identity = jnp.eye(len(covariance))
    _, variances, shares = _project(_Rows(identity, identity[:, :0]), covariance, jnp.zeros(len(covariance)))
    return (identity + shares.T) * jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1.0)), 0.0)


def _regress(weights: Array, pivot: Array, sources: Array, floor: Scalar) -> tuple[Array, Scalar]:
    """Each row's slope on the pivot, and the pivot's variance. Both are zero if that variance is only rounding."""
    pulled = sources @ pivot
    variance = pivot @ pulled
    real = variance > floor + _ROUNDING * (abs(pivot) @ abs(sources) @ abs(pivot))
    return real * (weights @ pulled) / jnp.where(real, variance, 1.0), real * variance


def _project(rows: _Rows, sources: Array, floors: Array) -> tuple[_Rows, Array, Array]:
    """Take each of the first rows, one for each floor, out of the rows after it. Gives variances and shares too."""

    def step(rows: _Rows, inputs: tuple[Array, Scalar]) -> tuple[_Rows, tuple[Scalar, Array]]:
        index, floor = inputs
        slopes, variance = _regress(rows.weights, rows.weights[index], sources, floor)
        shares = slopes * (np.arange(len(slopes)) > index)
        return _Rows(*(part - shares[:, None] * part[index] for part in rows)), (variance, shares)

    rows, (variances, shares) = lax.scan(step, rows, (np.arange(len(floors)), floors))
    return rows, variances, shares


def _decorrelate(weights: Array, sources: Array) -> tuple[Matrix, Array]:
    """A basis, and uncorrelated rows that it turns back into the given ones. The largest variance goes first.

    Any basis represents the state exactly, so it is held constant, and derivatives stay right where a variance is zero.
    """
    size, held = len(weights), lax.stop_gradient(sources)

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        basis, weights, waiting = carry
        values = lax.stop_gradient(weights)
        index = jnp.argmax(jnp.where(waiting, (values @ held * values).sum(axis=1), -jnp.inf))
        chosen = np.arange(size) == index
        shares = _regress(values, values[index], held, 0.0)[0] * (waiting & ~chosen)
        return (basis + shares[:, None] * chosen, weights - shares[:, None] * weights[index], waiting & ~chosen), None

    return lax.scan(step, (jnp.eye(size), weights, jnp.ones(size, bool)), length=size - 1)[0][:2]
