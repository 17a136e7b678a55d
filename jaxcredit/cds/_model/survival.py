"""Default probabilities in calendar time, for a CIR intensity that runs on the inverse Gaussian clock."""

from math import comb, factorial
from typing import Any

import jax.numpy as jnp

from jaxcredit._base.types import Array
from jaxcredit.processes.internal import business_clock, cir

EXACT_NODES = 96


def business_default(model: Any, time: Array, intensity: Array) -> Array:
    """1 − S(s; ℓ) of equation 2, kept as a default probability so that small ones keep their digits."""
    constant, loading = cir.bond(time, model.mu, model.kappa_q, model.sigma)
    return -jnp.expm1(constant - loading * intensity)


def exact_default(model: Any, time: Array, intensity: Array, nodes: int = EXACT_NODES) -> Array:
    """The mean of that over the business time that passes."""
    elapsed, weights = business_clock.quadrature(time, model.alpha, nodes)
    return (weights * business_default(model, elapsed, intensity[..., None])).sum(axis=-1)


def series_default(model: Any, time: Array, intensity: Array, order: int) -> Array:
    """The expansion (3) in powers of 1/α. It is asymptotic: more terms are not always better."""
    plain = business_default(model, time, intensity)
    taylor = _survival_taylor(model, time, intensity, 2 * order)
    correction = sum(
        model.alpha**-m
        * comb(2 * m, m - j)
        / (2**m * m * factorial(j - 1))
        * time**j
        * factorial(m + j)
        * taylor[m + j]
        for m in range(1, order + 1)
        for j in range(1, m + 1)
    )
    return plain - (1 - plain) * correction


def _survival_taylor(model: Any, time: Array, intensity: Array, count: int) -> list[Array]:
    """Taylor coefficients of S(s + u) / S(s), from the Riccati equations B′ = 1 − κB − σ²B²/2 and A′ = −μB."""
    loading, logs, ratio = [cir.bond(time, model.mu, model.kappa_q, model.sigma).loading], [0.0], [1.0]
    for n in range(1, count + 1):
        square = sum(loading[k] * loading[n - 1 - k] for k in range(n))
        loading.append(((n == 1) - model.kappa_q * loading[-1] - model.sigma**2 * square / 2) / n)
        logs.append(-model.mu * loading[-2] / n - intensity * loading[-1])
        ratio.append(sum(k * logs[k] * ratio[n - k] for k in range(1, n + 1)) / n)
    return ratio
