"""The covariance side of one Kalman step, in two forms. The data's values play no part in it.

With Z and H the loadings and the noise covariance of a date's cells, and T and Q the transition and the shock's
covariance, `condition` and then `predict` take the state's covariance P from one date to the next:

    P⁺ = P − P Zᵀ (Z P Zᵀ + H)⁻¹ Z P        P′ = T P⁺ Tᵀ + Q

`Plain` holds P itself, and is the faster. `Factored` keeps its digits under a vague prior or a singular covariance.

Both take the cells one at a time, which needs no inverse and lets any cell be left out (Durbin and Koopman, 2012,
section 6.4). That needs independent noises. So correlated noises join the state for the length of the update, and the
cells then observe that longer state with no noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_all
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters._sources import (
    ROUNDING,
    DiffuseWeights,
    Gains,
    Matrix,
    Sources,
    Variables,
    Vector,
    condition,
    decorrelate,
    diffuse_product,
    zero_in_value,
)
from jaxcredit.numerics.linalg import fused_dot, matmul

Loadings = Float[Array, "cell state"]
CellMask = Bool[Array, " cell"]
Square = Float[Array, "*size size"]  # a square matrix, or only its diagonal


class Matrices(NamedTuple):
    """What a step of the covariance depends on. Each is a diagonal, a matrix, or a matrix for each date.

    A diagonal for each date is held as a matrix of one row, with the shape (dates, 1, size).
    """

    transition: Array  # T
    state_covariance: Array  # Q
    loadings: Array  # Z
    noise_covariance: Array  # H

    def dated(self) -> "Matrices":
        """Those that vary, to scan over, and None for the others."""
        return Matrices(*(matrix if matrix.ndim == 3 else None for matrix in self))

    def with_date(self, date: "Matrices") -> "Matrices":
        """One date's matrices, given a row of `dated`."""
        T, Q, Z, H = (own if row is None else row for own, row in zip(self, date, strict=True))
        return Matrices(_unwrap_diagonal(T), _unwrap_diagonal(Q), Z, _unwrap_diagonal(H))


def _unwrap_diagonal(square: Array) -> Square:
    return square[0] if square.ndim == 2 and len(square) == 1 else square


def as_matrix(square: Square) -> Matrix:
    return square if square.ndim == 2 else square * np.eye(len(square))


def diagonal_of(square: Square) -> Vector:
    return lax.slice(square.ravel(), [0], [square.size], [len(square) + 1]) if square.ndim == 2 else square


def times(square: Square, right: Array) -> Array:
    """The product with a matrix or a vector."""
    if right.ndim == 1:
        return fused_dot(square, right) if square.ndim == 2 else square * right
    return matmul(square, right) if square.ndim == 2 else square[:, None] * right


def with_noise_loadings(loadings: Loadings, size: int) -> Array:
    """The loadings on `size` variables: the states, and then any correlated noises."""
    cells, states = loadings.shape
    return loadings if size == states else jnp.concatenate([loadings, jnp.eye(cells)], axis=1)


class Plain(NamedTuple):
    """The covariance itself."""

    matrix: Matrix  # P

    def condition(self, loadings: Loadings, noise: Square, used: CellMask) -> tuple["Plain", Gains]:
        """Kalman's update, for each cell that is `used`."""
        update = _update_by_cell if noise.ndim == 1 else _update_with_noise_matrix
        P, gains = update(self.matrix, loadings, noise, used)
        return Plain(P), gains

    def predict(self, transition: Square, shock: Square) -> "Plain":
        """T P Tᵀ + Q."""
        if transition.ndim == 1:
            return Plain(transition[:, None] * transition * self.matrix + as_matrix(shock))
        P = matmul(matmul(transition, self.matrix), transition.T) + as_matrix(shock)
        return Plain((P + P.T) / 2)  # no update shrinks the rounding errors that are not symmetric

    def to_matrix(self) -> Matrix:
        return self.matrix


def _update_by_cell(P: Matrix, loadings: Loadings, noise: Vector, used: CellMask) -> tuple[Matrix, Gains]:
    """For each cell in turn, with z its loadings and h its noise variance:

    M = P z        F = zᵀM + h        K = M / F        P ← P − K Mᵀ
    """

    def condition_on_cell(P: Matrix, cell: tuple[Vector, Scalar, Array]) -> tuple[Matrix, Gains]:
        z, h, is_used = cell
        M = (z[:, None] * P).sum(axis=0)
        F = fused_dot(z, M) + h
        K = M * (is_used / F)
        return P - K[:, None] * M, Gains(gain=K, variance=F, diffuse=None)

    return lax.scan(condition_on_cell, P, (loadings, noise, used))


def _update_jointly(P: Matrix, loadings: Loadings, noise: Matrix, used: CellMask) -> tuple[Matrix, Gains]:
    """The update of the states and their correlated noises together."""
    joint = block_diag(P, noise)
    joint, gains = _update_by_cell(joint, with_noise_loadings(loadings, len(joint)), jnp.zeros(len(noise)), used)
    return joint[: len(P), : len(P)], gains


@jax.custom_jvp
def _update_with_noise_matrix(P: Matrix, loadings: Loadings, noise: Matrix, used: CellMask) -> tuple[Matrix, Gains]:
    """The joint update, or the quicker one if the matrix turns out to be diagonal."""

    def independently() -> tuple[Matrix, Gains]:
        updated, gains = _update_by_cell(P, loadings, diagonal_of(noise), used)
        # What a cell says of its own noise matters to no other cell.
        return updated, gains._replace(gain=jnp.pad(gains.gain, [(0, 0), (0, len(noise))]))

    is_diagonal = (noise == as_matrix(diagonal_of(noise))).all()
    return lax.cond(unvmap_all(is_diagonal), independently, lambda: _update_jointly(P, loadings, noise, used))


@_update_with_noise_matrix.defjvp
def _update_with_noise_matrix_jvp(primals: tuple, tangents: tuple) -> tuple:
    """A covariance that is zero may still have a derivative, so derivatives always take the joint update."""
    return jax.jvp(_update_jointly, primals, tangents)


class Factored(NamedTuple):
    """The state less its mean is W (u + D δ), for coordinates u with the covariance C, and δ of infinite variance.

    The basis W is chosen to make C diagonal, so that a small variance is never added to a large one.
    """

    basis: Matrix  # W
    covariance: Matrix  # C
    diffuse: DiffuseWeights | None = None  # D

    @staticmethod
    def of(square: Square) -> "Factored":
        """A covariance, factored. What rounding has added to a singular matrix is taken out."""
        identity = jnp.eye(len(square))
        if square.ndim == 1:
            return Factored(identity, as_matrix(square))
        basis = decorrelate(identity, square, floors=ROUNDING * diagonal_of(square))
        covariance = matmul(matmul(basis.to_coordinates, square), basis.to_coordinates.T)
        return Factored(basis.to_variables, zero_in_value(covariance, identity * basis.has_variance == 0))

    def variances(self) -> Vector:
        """The finite part of each state's variance. It is exact if W or C is diagonal, as one of them always is."""
        return fused_dot(self.basis**2, diagonal_of(self.covariance))

    def finite_part(self) -> Matrix:
        """W C Wᵀ."""
        return matmul(matmul(self.basis, self.covariance), self.basis.T)

    def to_matrix(self) -> Matrix:
        """The state's covariance, with an infinite entry wherever δ adds to it."""
        finite = self.finite_part()
        if self.diffuse is None:
            return finite
        on_diffuse = lax.stop_gradient(diffuse_product(self.basis, self.diffuse))
        infinite_part = diffuse_product(on_diffuse, on_diffuse.T)
        return jnp.where(infinite_part == 0, finite, jnp.copysign(jnp.inf, infinite_part))

    def condition(self, loadings: Loadings, noise: "Vector | Factored", used: CellMask) -> tuple["Conditioned", Gains]:
        """Condition the coordinates on the cells that are `used`. The gains move the coordinates, not the state."""
        cells, states = loadings.shape
        joint = self
        if isinstance(noise, Factored):
            joint = self._with_noise(noise)
            noise = jnp.zeros(0)
        size = len(joint.basis)
        width = size + len(noise)
        loadings = with_noise_loadings(loadings, size)
        on_coordinates = matmul(loadings, joint.basis)
        if joint.diffuse is not None:
            on_coordinates = diffuse_product(loadings, joint.basis)
        sources = Sources(joint.covariance, noise)
        variables, gains = condition(
            Variables(jnp.eye(size, width), joint.diffuse),
            sources,
            on_coordinates,
            used,
            floors=ROUNDING**2 * fused_dot(loadings**2, joint.variances()),
            own_weights=jnp.eye(cells, width, size),
        )
        coordinates = jax.tree.map(lambda rows: rows[:states], variables)
        return Conditioned(self, coordinates, sources, joint.basis, on_coordinates), gains

    def _with_noise(self, noise: "Factored") -> "Factored":
        diffuse = None if self.diffuse is None else jnp.pad(self.diffuse, [(0, len(noise.basis)), (0, 0)])
        return Factored(block_diag(self.basis, noise.basis), block_diag(self.covariance, noise.covariance), diffuse)


class Prediction(NamedTuple):
    """The next date's covariance, and how its coordinates depend on this date's sources."""

    covariance: Factored
    weights: Float[Array, "state source"]  # on the shock, and then on the sources of `Conditioned`
    sources: Sources


class Conditioned(NamedTuple):
    """A `Factored` covariance after a date's cells."""

    prior: Factored
    coordinates: Variables  # the prior's coordinates, less what the cells have revealed of them
    sources: Sources  # the prior's coordinates as they were, and then the noises
    joint_basis: Matrix  # of the states and any correlated noises
    loadings: Float[Array, "cell variable"]  # on their coordinates

    def state_gain(self, gains: Gains) -> Float[Array, "cell variable"]:
        """The gain that moves the state itself."""
        return matmul(gains.gain, self.joint_basis.T)

    def to_matrix(self) -> Matrix:
        in_states = matmul(self.prior.basis, self.coordinates.weights)
        diffuse = self.coordinates.diffuse
        if diffuse is not None:
            diffuse = diffuse_product(self.prior.basis, diffuse)
        return Factored(jnp.eye(len(in_states)), self.sources.covariance(in_states), diffuse).to_matrix()

    def predict(self, transition: Square, shock: Factored) -> Prediction:
        """The next state is T W u + the shock. Its weights on the sources are decorrelated to give the next basis."""
        carried = times(transition, self.prior.basis)
        weights = jnp.concatenate([shock.basis, matmul(carried, self.coordinates.weights)], axis=1)
        sources = Sources(block_diag(shock.covariance, self.sources.dense), self.sources.noise_variances)
        largest_variances = times(transition**2, self.prior.variances()) + shock.variances()
        basis = decorrelate(weights, sources.weigh(weights), floors=ROUNDING**2 * largest_variances)
        weights = matmul(basis.to_coordinates, weights)
        covariance = zero_in_value(sources.covariance(weights), ~(basis.has_variance[:, None] & basis.has_variance))

        diffuse = self.coordinates.diffuse
        if diffuse is not None:
            for factor in (self.prior.basis, as_matrix(transition), basis.to_coordinates):
                diffuse = diffuse_product(factor, diffuse)
        return Prediction(Factored(basis.to_variables, covariance, diffuse), weights, sources)


class FactoredStep(NamedTuple):
    conditioned: Conditioned
    gains: Gains  # of the coordinates
    prediction: Prediction


class FactoredStepper:
    """Takes whole factored steps. A covariance that does not vary is factored once, when this is made."""

    def __init__(self, state_covariance: Array, noise_covariance: Array) -> None:
        self._shock = Factored.of(state_covariance) if state_covariance.ndim < 3 else None
        self._noise = factored_noise(_unwrap_diagonal(noise_covariance)) if noise_covariance.ndim < 3 else None

    def __call__(self, prior: Factored, date: Matrices, observed: CellMask) -> FactoredStep:
        shock = Factored.of(date.state_covariance) if self._shock is None else self._shock
        noise = factored_noise(date.noise_covariance) if self._noise is None else self._noise
        conditioned, gains = prior.condition(date.loadings, noise, observed)
        return FactoredStep(conditioned, gains, conditioned.predict(date.transition, shock))


def factored_noise(noise: Square) -> Vector | Factored:
    """Independent noises stay a vector of variances."""
    return noise if noise.ndim == 1 else Factored.of(noise)


def update_mean(
    mean: Vector, values: Float[Array, " cell"], loadings: Array, gain: Float[Array, "cell variable"]
) -> tuple[Vector, Float[Array, " cell"]]:
    """The mean after a date's cells, and their innovations. For each cell y in turn, with its loadings z and gain K:

    v = y − zᵀa        a ← a + K v
    """

    def add_cell(mean: Vector, cell: tuple[Scalar, Vector, Vector]) -> tuple[Vector, Scalar]:
        y, z, K = cell
        v = y - fused_dot(z, mean)
        return mean + K * v, v

    states = len(mean)
    size = gain.shape[1]
    mean = jnp.pad(mean, (0, size - states))  # correlated noises have the mean zero
    mean, innovations = lax.scan(add_cell, mean, (values, with_noise_loadings(loadings, size), gain))
    return mean[:states], innovations
