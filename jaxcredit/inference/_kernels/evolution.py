"""A rough search by values alone, which leads from a poor start to near the maximum of a noisy log-likelihood.

Far from the maximum the data lie beyond a filter's particles. Its gradient is then mostly noise, whereas the values
of points far apart still differ clearly. Each generation draws points x ~ N(m, C), and keeps the best quarter:

    C ← (1 − c) C + c mean((x − m)(x − m)ᵀ),    then m ← mean(x)

This is the rank-μ update of Hansen, Müller and Koumoutsakos (2003). Measuring from the old m stretches C uphill.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxcredit._base.types import Array, Scalar
from jaxcredit.inference._kernels.damped_scoring import Matrix, Vector

# The first standard deviations. A parameter on the real line, such as an intercept, moves most: otherwise a hidden
# state's variance and persistence grow to make up for its error, and end on a ridge that is hard to leave.
_LINEAR_SPREAD = 2.0  # or half of the parameter's size, if that is more
_OTHER_SPREAD = 0.2  # on a log or logit scale
_KEPT_PER_COORDINATE = 4
_DRAWN_PER_KEPT = 4
_LEARNING_RATE = 0.5  # c
_MOST_GENERATIONS = 50  # with too few particles, the noise alone keeps the values apart


class _Generation(NamedTuple):
    mean: Vector  # m
    covariance: Matrix  # C
    number: Int[Array, ""]
    value_spread: Scalar  # the interquartile range of the last generation's values


def evolve(
    estimate: Callable[[PRNGKeyArray, Float[Array, "run coordinate"]], Float[Array, " run"]],
    start: Vector,
    is_linear: Bool[np.ndarray, " coordinate"],
    key: PRNGKeyArray,
) -> tuple[Vector, Matrix]:
    """The mean m and the covariance C, once the log-likelihoods that `estimate` gives the points are close together."""
    kept = _KEPT_PER_COORDINATE * (len(start) + 1)
    # Points that lie about a standard error from the maximum in each of n coordinates have a spread of about √n.
    close = 1 + len(start) ** 0.5

    def goes_on(generation: _Generation) -> Bool[Array, ""]:
        return ~(generation.value_spread < close) & (generation.number < _MOST_GENERATIONS)

    def advance(generation: _Generation) -> _Generation:
        draw_key, run_key = jr.split(jr.fold_in(key, generation.number))
        moves = jr.normal(draw_key, (_DRAWN_PER_KEPT * kept, len(start))) @ jnp.linalg.cholesky(generation.covariance).T
        values = estimate(run_key, generation.mean + moves)
        values = jnp.where(jnp.isfinite(values), values, -jnp.inf)
        ranking = jnp.argsort(-values)
        best = moves[ranking[:kept]] * jnp.isfinite(values[ranking[:kept], None])  # a failed run counts as no move
        return _Generation(
            mean=generation.mean + best.mean(axis=0),
            covariance=(1 - _LEARNING_RATE) * generation.covariance + _LEARNING_RATE * best.T @ best / kept,
            number=generation.number + 1,
            value_spread=values[ranking[kept]] - values[ranking[-kept]],
        )

    spreads = jnp.where(is_linear, jnp.maximum(abs(start) / 2, _LINEAR_SPREAD), _OTHER_SPREAD)
    first = _Generation(start, jnp.diag(spreads**2), jnp.int32(0), jnp.array(jnp.inf, float))
    last = lax.while_loop(goes_on, advance, first)
    return last.mean, last.covariance
