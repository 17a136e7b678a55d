"""Special functions that JAX lacks."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxcredit._base.types import Array, Scalar


def log_scaled_bessel_k1(x: Array) -> Array:
    """log(eˣ K₁(x)) for x > 0: the power series up to 2, and a Chebyshev series in 1/x beyond."""
    near, far = jnp.minimum(x, 2.0), jnp.maximum(x, 2.0)
    k = np.arange(12)[::-1]
    terms, square = 1 / (special.factorial(k) * special.factorial(k + 1)), near**2 / 4
    regular = jnp.polyval(terms * (special.digamma(k + 1) + special.digamma(k + 2)) / 2, square)
    series = 1 / near + near / 2 * (jnp.log(near / 2) * jnp.polyval(terms, square) - regular)
    tail = _far_coefficients() @ chebyshev_basis(4 / far - 1, len(_far_coefficients())).reshape(-1, jnp.size(x))
    return jnp.where(x <= 2, jnp.log(series) + near, jnp.log(tail.reshape(jnp.shape(x)) / jnp.sqrt(far)))


@cache
def _far_coefficients() -> np.ndarray:
    """Of √x eˣ K₁(x) = ∫ exp(−w²/2) (1 + w²/2x) / √(1 + w²/4x) dw over w > 0."""
    w = (np.arange(200)[:, None] + 0.5) * 0.05

    def scaled(position: np.ndarray) -> np.ndarray:
        ratio = w**2 * (position + 1) / 16
        return 0.05 * (np.exp(-(w**2) / 2) * (1 + 2 * ratio) / np.sqrt(1 + ratio)).sum(axis=0)

    return np.polynomial.chebyshev.chebinterpolate(scaled, 19)


def chebyshev_basis(x: Array, count: int) -> Array:
    """T₀(x) to T_{count−1}(x), along a new first axis."""
    basis = [jnp.ones_like(x), x]
    while len(basis) < count:
        basis.append(2 * x * basis[-1] - basis[-2])
    return jnp.stack(basis)


def chebyshev_values(x: Scalar, count: int) -> Array:
    """The same for one number, as a loop, which compiles far faster under autodiff."""
    return lax.scan(
        lambda pair, _: ((pair[1], 2 * x * pair[1] - pair[0]), pair[0]), (jnp.ones_like(x), x), length=count
    )[1]


@cache
def chebyshev_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes from −1 to 1, ends included, and the matrix that turns values there into coefficients."""
    nodes = -np.cos(np.linspace(0, np.pi, count))
    return nodes, np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, count - 1))
