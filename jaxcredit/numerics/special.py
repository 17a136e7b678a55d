"""Special functions that JAX lacks: the modified Bessel function K₁, and Chebyshev polynomials."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from scipy import special

from jaxcredit._base.types import Array, Scalar

_SERIES_LIMIT = 2.0  # of x. The power series of K₁ cancels more and more beyond it
_SERIES_TERMS = 12  # at that limit, the first term left out is below 1e-17
_CHEBYSHEV_DEGREE = 19  # with it, log K₁ agrees with SciPy's to 1e-12
# The midpoint rule behind the Chebyshev series reaches w = 10, where its integrand is about exp(−50).
_MIDPOINT_NODES = 200
_MIDPOINT_SPACING = 0.05


def log_scaled_bessel_k1(x: Array) -> Array:
    """log(eˣ K₁(x)) for x > 0, where K₁ is the modified Bessel function of the second kind, of order 1."""
    # Each formula sees only arguments in its own range, so the one not chosen cannot put NaN in a derivative.
    small_x = jnp.minimum(x, _SERIES_LIMIT)
    large_x = jnp.maximum(x, _SERIES_LIMIT)
    by_power_series = jnp.log(_k1_by_power_series(small_x)) + small_x
    by_chebyshev_series = jnp.log(_scaled_k1_by_chebyshev_series(large_x))
    return jnp.where(x <= _SERIES_LIMIT, by_power_series, by_chebyshev_series)


def _k1_by_power_series(x: Array) -> Array:
    """K₁(x), by equation 9.6.11 of Abramowitz and Stegun (1964).

    With q = x² / 4 and the digamma function ψ:

        c[k]  = 1 / (k! (k + 1)!)
        K₁(x) = 1 / x + x / 2 × (log(x / 2) Σ c[k] qᵏ − Σ c[k] qᵏ (ψ(k + 1) + ψ(k + 2)) / 2)
    """
    k = np.arange(_SERIES_TERMS)[::-1]  # `polyval` takes the highest power first
    c = 1 / (special.factorial(k) * special.factorial(k + 1))
    q = x**2 / 4
    plain_sum = jnp.polyval(c, q)
    digamma_sum = jnp.polyval(c * (special.digamma(k + 1) + special.digamma(k + 2)) / 2, q)
    return 1 / x + x / 2 * (jnp.log(x / 2) * plain_sum - digamma_sum)


def _scaled_k1_by_chebyshev_series(x: Array) -> Array:
    """eˣ K₁(x) for x ≥ 2. √x eˣ K₁(x) is a smooth function of u = 4 / x − 1, which lies between −1 and 1."""
    coefficients = _k1_chebyshev_coefficients()
    basis = chebyshev_basis(2 * _SERIES_LIMIT / x - 1, len(coefficients))
    series = coefficients @ basis.reshape(-1, jnp.size(x))
    return series.reshape(jnp.shape(x)) / jnp.sqrt(x)


@cache
def _k1_chebyshev_coefficients() -> np.ndarray:
    """The coefficients in u of √x eˣ K₁(x), interpolated from its values by the midpoint rule.

    K₁(x) is the integral of exp(−x cosh t) cosh t over t > 0. Substituting w = 2 √x sinh(t / 2) gives

        √x eˣ K₁(x) = ∫ exp(−w² / 2) (1 + 2z) / √(1 + z) dw   over w > 0, where z = w² / (4x)
    """
    w = (np.arange(_MIDPOINT_NODES)[:, None] + 0.5) * _MIDPOINT_SPACING

    def integral(u: np.ndarray) -> np.ndarray:
        inverse_x = (u + 1) / (2 * _SERIES_LIMIT)
        z = w**2 * inverse_x / 4
        return _MIDPOINT_SPACING * (np.exp(-(w**2) / 2) * (1 + 2 * z) / np.sqrt(1 + z)).sum(axis=0)

    return np.polynomial.chebyshev.chebinterpolate(integral, _CHEBYSHEV_DEGREE)


def chebyshev_basis(x: Array, count: int) -> Float[Array, "count ..."]:
    """The first `count` Chebyshev polynomials at x, along a new first axis. `count` is at least 2.

    They follow from T[0] = 1, T[1] = x and T[n + 1] = 2x T[n] − T[n − 1].
    """
    polynomials = [jnp.ones_like(x), x]
    while len(polynomials) < count:
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return jnp.stack(polynomials)


def chebyshev_values(x: Scalar, count: int) -> Float[Array, " count"]:
    """`chebyshev_basis` for one number, as a loop, which compiles far faster under autodiff."""

    def next_degree(pair: tuple[Scalar, Scalar], _: None) -> tuple[tuple[Scalar, Scalar], Scalar]:
        current, following = pair
        return (following, 2 * x * following - current), current

    _, polynomials = lax.scan(next_degree, (jnp.ones_like(x), x), length=count)
    return polynomials


@cache
def chebyshev_nodes(count: int) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, "degree node"]]:
    """The points for Chebyshev interpolation.

    Returns:
        The `count` Chebyshev-Lobatto nodes, which rise from −1 to 1 and include both ends. Then the matrix that turns a
        function's values at the nodes into the coefficients of its interpolating series.
    """
    nodes = -np.cos(np.linspace(0, np.pi, count))
    basis_at_nodes = np.polynomial.chebyshev.chebvander(nodes, count - 1)
    return nodes, np.linalg.inv(basis_at_nodes)
