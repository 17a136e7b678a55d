"""The state's law at the first date: known, stationary or diffuse, state by state."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.filters._covariances import Factored, Square, as_matrix
from jaxcredit.filters._sources import DiffuseWeights, Vector
from jaxcredit.numerics.linalg import fused_dot, matmul

StartKind = Literal["known", "stationary", "diffuse"]

_DOUBLINGS = 40  # 2⁴⁰ steps, after which a root of `_LARGEST_ROOT` has left e⁻¹¹⁰ of the first state
_LARGEST_ROOT = 1 - 1e-10
_FORGOTTEN = 1e-20  # what may be left of the first state after those steps


class Start(NamedTuple):
    """x[0] = mean + N(0, covariance) + diffuse · δ, for δ of infinite variance."""

    mean: Vector
    covariance: Square
    diffuse: DiffuseWeights | None = None  # the columns of the identity that belong to the diffuse states

    def factored(self) -> Factored:
        # A diffuse state has no finite covariance with any other, so it is its own coordinate.
        return Factored.of(self.covariance)._replace(diffuse=self.diffuse)


class LinearStep(NamedTuple):
    """x′ = drift + transition · x + N(0, state_covariance)."""

    drift: Vector
    transition: Square
    state_covariance: Square


def make_start(kinds: np.ndarray, mean: Vector, covariance: Square, step: LinearStep) -> Start:
    """The first state's law, from each state's kind of start. `mean` and `covariance` serve the known states."""
    known = kinds == "known"
    if known.all():
        return Start(mean, covariance)
    mean = mean * known
    covariance = covariance * (np.outer(known, known) if covariance.ndim == 2 else known)
    stationary = kinds == "stationary"
    if stationary.any():
        long_run = _stationary_law(step, stationary)
        mean = mean + long_run.mean
        covariance = as_matrix(covariance) + long_run.covariance
    diffuse = kinds == "diffuse"
    return Start(mean, covariance, jnp.eye(len(kinds))[:, diffuse] if diffuse.any() else None)


def repeat_step(step: LinearStep, doublings: int) -> LinearStep:
    """The step taken 2 ** `doublings` times. Two steps make one with d + T d, T T and Q + T Q Tᵀ."""

    def double(step: LinearStep, _: None) -> tuple[LinearStep, None]:
        d, T, Q = step
        return LinearStep(d + fused_dot(T, d), matmul(T, T), Q + matmul(matmul(T, Q), T.T)), None

    in_full = LinearStep(step.drift, as_matrix(step.transition), as_matrix(step.state_covariance))
    repeated, _ = lax.scan(double, in_full, length=doublings)
    return repeated


def _stationary_law(step: LinearStep, stationary: np.ndarray) -> Start:
    """The law a = d + T a, P = T P Tᵀ + Q of the `stationary` states, and zeros for the others.

    It is the law after very many steps, which Smith's (1968) doubling reaches quickly. It is NaN if there is none.
    """
    T = as_matrix(step.transition)
    both = np.outer(stationary, stationary)
    own_step = LinearStep(step.drift * stationary, T * both, as_matrix(step.state_covariance) * both)
    long_run = repeat_step(own_step, _DOUBLINGS)
    stands_alone = (T * np.outer(stationary, ~stationary) == 0).all()
    exists = stands_alone & (abs(long_run.transition) < _FORGOTTEN).all()
    one_or_nan = jnp.where(exists, 1.0, jnp.nan)  # as a factor it spoils the derivatives too
    return Start(long_run.drift * one_or_nan, long_run.state_covariance * one_or_nan)


def require_stationary(transition: np.ndarray, stationary: np.ndarray) -> None:
    """Refuse a stationary start for states that have no stationary law."""
    T: Array = as_matrix(transition)
    if T[np.ix_(stationary, ~stationary)].any():
        raise InputError(
            'The transition makes a "stationary" state depend on one that is not. Give them the same kind of start.'
        )
    root = abs(np.linalg.eigvals(T[np.ix_(stationary, stationary)])).max()
    if root > _LARGEST_ROOT:
        raise InputError(
            f'The "stationary" states have no stationary law: their transition has an eigenvalue of size {root:.6g}. '
            'Make it less than 1, or use start="diffuse" for the states that wander.'
        )
