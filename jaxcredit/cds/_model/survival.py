"""Default probabilities, for a CIR intensity that runs on the inverse Gaussian clock.

Over a business time s, from the intensity h, survival has the form of a CIR bond price (equation 2):

    S(s; h) = exp(A(s) − B(s) h)

Over a calendar time t the business time T is random, and survival is the mean of S(T; h). Every function gives
1 − survival, so that a small default probability keeps its digits.
"""

from math import comb, factorial
from typing import Protocol

import jax.numpy as jnp

from jaxcredit._base.types import Array, Scalar
from jaxcredit.processes.internal import business_clock, cir

_EXACT_NODES = 96  # for the mean over T. The tests find it within 1e-9 of a far finer sum


class PricingParameters(Protocol):
    """The parameters that prices depend on. Both `TimeChangedCIR` and `QuoteModel` have them."""

    mu: Scalar
    kappa_q: Scalar
    sigma: Scalar
    alpha: Scalar


def business_default(model: PricingParameters, time: Array, intensity: Array) -> Array:
    """1 − S(s; h), over a business time."""
    A, B = cir.bond(time, model.mu, model.kappa_q, model.sigma)
    return -jnp.expm1(A - B * intensity)


def exact_default(model: PricingParameters, time: Array, intensity: Array, nodes: int = _EXACT_NODES) -> Array:
    """1 − E[S(T; h)] over a calendar time, by quadrature over T."""
    business_times, weights = business_clock.quadrature(time, model.alpha, nodes)
    return (weights * business_default(model, business_times, intensity[..., None])).sum(axis=-1)


def series_default(model: PricingParameters, time: Array, intensity: Array, order: int) -> Array:
    """The same by the paper's expansion in powers of 1 / α (equation 3), with S⁽ⁿ⁾ the nth derivative in time:

        E[S(T; h)] ≈ S(t) + Σ α⁻ᵐ c(m, j) tʲ S⁽ᵐ⁺ʲ⁾(t),   over 1 ≤ j ≤ m ≤ order
        c(m, j) = C(2m, m − j) / (2ᵐ m (j − 1)!)

    The series is asymptotic: more terms are not always better.
    """
    without_clock = business_default(model, time, intensity)
    taylor = _survival_taylor(model, time, intensity, 2 * order)
    correction = 0.0  # as a share of S(t)
    for m in range(1, order + 1):
        for j in range(1, m + 1):
            c = comb(2 * m, m - j) / (2**m * m * factorial(j - 1))
            relative_derivative = float(factorial(m + j)) * taylor[m + j]
            correction += model.alpha**-m * c * time**j * relative_derivative
    return without_clock - (1 - without_clock) * correction


def _survival_taylor(model: PricingParameters, time: Array, intensity: Array, degree: int) -> list[Array]:
    """The Taylor coefficients in u of S(t + u) / S(t), up to u ** `degree`.

    Those of B and of log S = A − B h follow from the Riccati equations B′ = 1 − κ B − σ² B² / 2 and A′ = −μ B. Those of
    the ratio then follow from S′ = S (log S)′.
    """
    B = [cir.bond(time, model.mu, model.kappa_q, model.sigma).loading]
    log_ratio = [0.0]
    ratio = [1.0]
    for n in range(1, degree + 1):
        constant = 1.0 if n == 1 else 0.0
        B_squared = sum(B[k] * B[n - 1 - k] for k in range(n))
        B.append((constant - model.kappa_q * B[n - 1] - model.sigma**2 * B_squared / 2) / n)
        log_ratio.append(-model.mu * B[n - 1] / n - intensity * B[n])
        ratio.append(sum(k * log_ratio[k] * ratio[n - k] for k in range(1, n + 1)) / n)
    return ratio
