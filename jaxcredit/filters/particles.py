"""Weights, resampling and evenly spread uniforms for particle filters."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxcredit._base.types import Array, Scalar

Particles = Float[Array, " particle"]


def normalize(log_weights: Particles) -> tuple[Particles, Scalar, Scalar]:
    """Weights that sum to one, the log of their mean, and their effective sample size."""
    top = log_weights.max()
    weights = jnp.exp(log_weights - top)
    total = weights.sum()
    return weights / total, top + jnp.log(total / len(weights)), total**2 / (weights**2).sum()


def resample(uniform: Scalar, weights: Particles) -> Int[Array, " particle"]:
    """Systematic resampling in linear time, by counting the offspring of each particle instead of searching."""
    count = len(weights)
    ends = jnp.ceil(jnp.cumsum(weights)[:-1] * count - uniform).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))


def lattice(shift: Scalar, count: int, stride: float) -> Particles:
    """Points that cover (0, 1) evenly for an irrational stride. Each is uniform when the shift is."""
    return jnp.clip((shift + np.arange(count) * stride % 1) % 1, 1e-16, 1 - 1e-16)


def ranking(values: Particles) -> Int[Array, " particle"]:
    """The order of the values, to single precision. XLA sorts one integer far faster than a value and a position."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    keys = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits).astype(jnp.int64) << 32 | np.arange(len(values))
    return (lax.sort(keys, is_stable=False) & 0xFFFFFFFF).astype(jnp.int32)
