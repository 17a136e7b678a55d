"""Constraints that keep an autoregression stationary: `Stationary` for one series, and `StableVAR` for several.

Both build the coefficients from partial autocorrelations, which may each take any value between −1 and 1. That cannot
hold a chosen coefficient fixed. So if some are fixed, the coordinates are the other coefficients, and a point outside
the stationary region decodes to NaN.
"""

from types import ModuleType
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import ArrayLike, Bool, Float

from jaxcredit._base.checks import is_traced, require
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array
from jaxcredit.inference._model.constraints import GAP_TO_UNIT_ROOT, Constraint, Context, require_scale
from jaxcredit.numerics.linalg import fused_dot, times_transpose

Lags = Float[Array, "lag series series"]
Filters = Float[Array, "series weight"]  # each row is a combination of present and past values

# With some coefficients fixed, a unit of a coordinate moves another by this much, so most random starts stay stable.
_COEFFICIENT_STEP = 0.1
_NEAR_LIMIT = 1e-5  # the search only approaches the limit on a root, and ends far closer to it than this share
_SQUARINGS = 60  # they reach the power 1e18, at which any root that float64 can tell from 1 has died away


class Stationary(Constraint):
    """The coefficients c of a stationary autoregression, for which this has every root outside the unit circle:

        1 − c₁ z − … − cₚ zᵖ

    The coordinates are the partial autocorrelations, which give such coefficients exactly when each lies between −1
    and 1. If some coefficients are fixed, the coordinates are the other coefficients themselves. Those decode to NaN
    outside the stationary region, so the optimiser rejects a step that leaves it.

    Attributes:
        limit: The largest absolute value of a partial autocorrelation. If one reaches it, all the coefficients are
            flagged "on bound".
    """

    limit: float = eqx.field(static=True, default=1 - GAP_TO_UNIT_ROOT)
    _joint_axes: ClassVar[int] = 2

    def box(self, fixed: np.ndarray) -> tuple[float, float]:
        if fixed.any():
            return -np.inf, np.inf
        return -self.limit, self.limit

    def decode(self, coordinates: Array, context: Context) -> Array:
        if not context.fixed.any():
            return from_partial_autocorrelations(jnp.atleast_1d(coordinates)).reshape(coordinates.shape)
        coefficients = jnp.where(context.fixed, context.held, coordinates)
        stationary = (jnp.abs(partial_autocorrelations(jnp.atleast_1d(coefficients))) < 1).all()
        return jnp.where(stationary, coefficients, jnp.nan)

    def encode(self, value: Array, context: Context) -> Array:
        if context.fixed.any():
            return value
        return partial_autocorrelations(jnp.atleast_1d(value)).reshape(value.shape)

    def on_bound(self, value: Array, on_edge: Array) -> Array:
        return jnp.broadcast_to(on_edge.any(), value.shape)

    def _check(self, name: str, value: Array, fixed: np.ndarray) -> None:
        if value.ndim > 1 and value.size > len(value):
            raise InputError(
                f"{name} has the shape {value.shape}, but Stationary takes the lags of one series. "
                "For a vector autoregression, use StableVAR()."
            )

    def _log_slopes(self, coordinates: Array, context: Context) -> Array:
        """Order k multiplies the k − 1 earlier coefficients by I − rₖ J, where J reverses them."""
        if context.fixed.any():
            return jnp.where(jnp.isnan(self.decode(coordinates, context)), -jnp.inf, 0.0)
        earlier = np.arange(coordinates.size).reshape(coordinates.shape)
        return (earlier + 1) // 2 * jnp.log1p(-coordinates) + earlier // 2 * jnp.log1p(coordinates)


def from_partial_autocorrelations(partial: Array) -> Array:
    """An autoregression's coefficients c from its partial autocorrelations r, by the Durbin-Levinson recursion.

    From order k − 1 to order k:

        cⱼ ← cⱼ − rₖ cₖ₋ⱼ  for j < k,    cₖ = rₖ
    """
    coefficients = partial[:0]
    for order in range(len(partial)):
        coefficients = jnp.append(coefficients - partial[order] * coefficients[::-1], partial[order])
    return coefficients


def partial_autocorrelations(coefficients: Array) -> Array:
    """The Durbin-Levinson recursion run backward.

    From order k to order k − 1:

        rₖ = cₖ,    cⱼ ← (cⱼ + rₖ cₖ₋ⱼ) / (1 − rₖ²)  for j < k
    """
    partial = coefficients[:0]
    while len(coefficients):
        last = coefficients[-1]
        earlier = coefficients[:-1]
        partial = jnp.append(last, partial)
        coefficients = (earlier + last * earlier[::-1]) / (1 - last**2)
    return partial


class StableVAR(Constraint):
    """The matrices of a stable vector autoregression: one of shape (n, n), or p lags of shape (p, n, n).

        yₜ = A₁ yₜ₋₁ + … + Aₚ yₜ₋ₚ + shock

    It allows exactly those whose companion matrix has every eigenvalue, or root, below `limit` in modulus. As in Ansley
    and Kohn (1986), they are built from the partial autocorrelations that the process would have if its shocks were
    standard normal. Each entry has one such correlation r, and the unbounded coordinate x = r / √(1 − r²).

    If some entries are fixed, the coordinates are the other entries themselves, times 10. Those decode to NaN outside
    the stable region, so the optimiser rejects a step that leaves it.

    Attributes:
        scale: Each series' typical size, in its own units. Only their ratios count, so series that share their units
            need none. It sets the spread of random starts and the length of the first steps.
        limit: The bound on the roots' modulus. If a root reaches it, all the entries are flagged "on bound".
    """

    scale: ArrayLike = eqx.field(default=1.0, converter=require_scale)
    limit: float = eqx.field(static=True, default=1 - GAP_TO_UNIT_ROOT)
    _joint_axes: ClassVar[int] = 3

    def __check_init__(self) -> None:
        if not 0 < self.limit <= 1:
            raise InputError(f"StableVAR needs a limit above 0 and at most 1, not {self.limit}.")

    def decode(self, coordinates: Array, context: Context) -> Array:
        units = self._units(coordinates.shape)
        if not context.fixed.any():
            return units * _from_lattice(_as_lags(coordinates)).reshape(coordinates.shape)
        matrices = jnp.where(context.fixed, context.held, units * _COEFFICIENT_STEP * coordinates)
        return matrices + jnp.where(_is_stable(_as_lags(matrices / units)), 0.0, jnp.nan)

    def encode(self, value: Array, context: Context) -> Array:
        standard = value / self._units(value.shape)
        if context.fixed.any():
            coordinates = standard / _COEFFICIENT_STEP
        else:
            coordinates = _to_lattice(_as_lags(standard)).reshape(value.shape)
        return coordinates + jnp.where(_is_stable(_as_lags(standard)), 0.0, jnp.nan)

    def on_bound(self, value: Array, on_edge: Array) -> Array:
        well_inside = _is_stable(_as_lags(value / self._units(value.shape)), radius=1 - _NEAR_LIMIT)
        return jnp.broadcast_to(~well_inside, value.shape)

    def _check(self, name: str, value: Array, fixed: np.ndarray) -> None:
        if value.ndim not in (2, 3) or value.shape[-1] != value.shape[-2]:
            raise InputError(
                f"{name} has the shape {value.shape}, but StableVAR needs (n, n), or (p, n, n) for p lags. "
                "For one series, use Stationary()."
            )
        if np.shape(self.scale) not in ((), value.shape[-1:]):
            raise InputError(f"The scale of {name} must be one number for each of its {value.shape[-1]} series.")
        require(value, np.isfinite, f"{name} must be finite")
        if is_traced(value) or fixed.all():
            return
        modulus = np.abs(np.linalg.eigvals(_companion(_as_lags(np.asarray(value)), np))).max()
        if not modulus < self.limit:
            raise InputError(
                f"{name} has a root of modulus {modulus:.6g}, and StableVAR needs them all below {self.limit}. "
                "Start from a stable value, such as 0.9 times the identity or zero, with any fixed entries in place."
            )

    def _log_slopes(self, coordinates: Array, context: Context) -> Array | None:
        if not context.fixed.any():
            return None
        log_slopes = jnp.log(self._units(coordinates.shape) * _COEFFICIENT_STEP)
        return jnp.where(jnp.isnan(self.decode(coordinates, context)), -jnp.inf, log_slopes)

    def _units(self, shape: tuple[int, ...]) -> Array:
        """Entry (i, j) of lag k is in units of limitᵏ scaleᵢ / scaleⱼ. In them the roots' bound is 1."""
        scales = jnp.broadcast_to(self.scale, shape[-1])
        lags = np.arange(1, np.prod(shape[:-2], dtype=int) + 1)
        return (self.limit ** lags[:, None, None] * (scales[:, None] / scales)).reshape(shape)


def _as_lags(matrices: Array) -> Lags:
    return matrices.reshape(-1, *matrices.shape[-2:])


def _companion(matrices: Lags, xp: ModuleType = jnp) -> Float[Array, "state state"]:
    """The transition matrix of the state (yₜ, yₜ₋₁, …, yₜ₋ₚ₊₁)."""
    lags, series, _ = matrices.shape
    first_rows = matrices.transpose(1, 0, 2).reshape(series, -1)
    return xp.concatenate([first_rows, np.eye((lags - 1) * series, lags * series)])


def _is_stable(matrices: Lags, radius: float = 1.0) -> Bool[Array, ""]:
    """Whether every root is below `radius` in modulus: then the powers of the companion matrix over it die away."""
    transition = lax.stop_gradient(_companion(matrices)) / radius
    power = lax.fori_loop(0, _SQUARINGS, lambda _, power: times_transpose(power, power.T), transition)
    return (power == 0).all()


class _Lattice(NamedTuple):
    """The errors of predicting forward and backward from the lags so far. Each set is uncorrelated, of variance 1."""

    forward: Filters
    backward: Filters


def _rotate(forward: Float[Array, " weight"], backward: Filters, x: Float[Array, " series"]) -> _Lattice:
    """Take out of one forward error a its correlation rⱼ with each backward error bⱼ in turn.

    With xⱼ = rⱼ / √(1 − rⱼ²) and cⱼ = √(1 + xⱼ²), each step is a hyperbolic rotation, which keeps both variances at 1:

        aⱼ = cⱼ aⱼ₋₁ − xⱼ bⱼ,    bⱼ ← (bⱼ − xⱼ aⱼ) / cⱼ

    All the steps are taken at once, since aⱼ = Cⱼ (a₀ − Σₖ xₖ bₖ / Cₖ) over k ≤ j, where Cⱼ = c₁ ⋯ cⱼ.
    """
    up_to = np.tri(len(x))
    log_c = jnp.log1p(x**2) / 2
    C = jnp.exp(fused_dot(up_to, log_c))
    rotated = C[:, None] * (forward - times_transpose(up_to * (x / C), backward.T))
    return _Lattice(forward=rotated[-1], backward=(backward - x[:, None] * rotated) * jnp.exp(-log_c)[:, None])


def _from_lattice(coordinates: Lags) -> Lags:
    """The matrices Aₖ from the coordinates, by Whittle's recursion in its normalised lattice form.

    It starts from a process z of covariance I, whose errors with no lags are zₜ itself. Each lag moves the backward
    errors a date into the past, and rotates every forward error against them. That leaves the standard shocks
    Σ aₖ zₜ₋ₖ, where a₀ is lower triangular. The process y = a₀ z has those shocks, and Aₖ = −aₖ a₀⁻¹.
    """
    lags, series, _ = coordinates.shape

    def rotate_row(backward: Filters, row: tuple[Array, Array]) -> tuple[Filters, Array]:
        forward, x = row
        rotated = _rotate(forward, backward, x)
        return rotated.backward, rotated.forward

    def add_lag(lattice: _Lattice, x: Float[Array, "series series"]) -> tuple[_Lattice, None]:
        earlier = jnp.roll(lattice.backward, series, axis=1)
        backward, forward = lax.scan(rotate_row, earlier, (lattice.forward, x))
        return _Lattice(forward, backward), None

    present = jnp.eye(series, (lags + 1) * series)
    lattice, _ = lax.scan(add_lag, _Lattice(present, present), coordinates)
    weights = lattice.forward.reshape(series, lags + 1, series).transpose(1, 0, 2)
    return -weights[1:] @ solve_triangular(weights[0], jnp.eye(series), lower=True)


def _to_lattice(matrices: Lags) -> Lags:
    """The inverse of `_from_lattice`, which follows each filter's weights on its oldest date alone.

    The inverse Cholesky factor of the covariance of p successive dates holds the forward errors with 0 to p − 1 lags,
    and those with p lags are the shocks. A forward error gets its oldest weights f from the backward errors', W:

        f = −w W,    wⱼ = xⱼ cⱼ₊₁ ⋯ cₙ,    and so    xⱼ = wⱼ / √(1 + wⱼ₊₁² + … + wₙ²)
    """
    lags, series, _ = matrices.shape
    newest_first = _stationary_covariance(matrices).reshape(lags, series, lags, series)
    root = jnp.linalg.cholesky(newest_first[::-1, :, ::-1].reshape(lags * series, -1))
    oldest_weights = solve_triangular(root, jnp.eye(lags * series, series), lower=True)
    later = 1 - np.tri(series)

    def solve_row(W: Filters, f: Float[Array, " series"]) -> tuple[Filters, Float[Array, " series"]]:
        w = -solve_triangular(W, f, lower=True, trans="T")
        x = w / jnp.sqrt(1 + fused_dot(later, w**2))
        return _rotate(jnp.zeros(series), W, x).backward, x

    forward_weights = jnp.concatenate([oldest_weights[series:], -matrices[-1]])
    _, coordinates = lax.scan(solve_row, oldest_weights[:series], forward_weights)
    return coordinates.reshape(matrices.shape)


def _stationary_covariance(matrices: Lags) -> Float[Array, "state state"]:
    """Σ Fᵏ Q Fᵏᵀ for the companion matrix F and standard shocks. Each step doubles the number of terms."""
    transition = _companion(matrices)
    shocked = np.arange(len(transition)) < matrices.shape[-1]

    def double(_: int, sum_and_power: tuple[Array, Array]) -> tuple[Array, Array]:
        total, power = sum_and_power
        return total + power @ total @ power.T, power @ power

    covariance, _ = lax.fori_loop(0, _SQUARINGS, double, (np.diag(shocked.astype(float)), transition))
    return covariance
