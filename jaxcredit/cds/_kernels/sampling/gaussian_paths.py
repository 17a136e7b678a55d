"""Whole paths of a linear Gaussian state, each date of which is seen through a Gaussian kernel.

    hₜ = shiftₜ + decayₜ hₜ₋₁ + N(0, varianceₜ)
    Kₜ(hₜ) = exp(bₜ hₜ − aₜ hₜ² / 2)

Up to a constant, a kernel is a normal density with the precision a and the mean b / a. In this form a = b = 0 is a date
that says nothing, and kernels multiply by adding their a and b. The first date has a decay of zero, so its shift and
variance are the prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._kernels.pricing.tabulated_quotes import Path


class GaussianKernels(NamedTuple):
    """One Gaussian kernel a date."""

    precision: Path  # a
    weighted_mean: Path  # b, the precision times the mean


class LinearSteps(NamedTuple):
    """The step into each date."""

    shift: Path
    decay: Path
    variance: Path


class NormalMoments(NamedTuple):
    mean: Array
    variance: Array


def combine(mean: Array, variance: Array, kernel: GaussianKernels) -> NormalMoments:
    """The normal that is proportional to N(mean, variance) times a kernel."""
    shrinkage = 1 / (1 + variance * kernel.precision)
    return NormalMoments(mean=(mean + variance * kernel.weighted_mean) * shrinkage, variance=variance * shrinkage)


def _flat_kernel() -> GaussianKernels:
    return GaussianKernels(precision=jnp.zeros(()), weighted_mean=jnp.zeros(()))


def backward_messages(steps: LinearSteps, kernels: GaussianKernels) -> GaussianKernels:
    """What each date's kernel and all later ones say about its state: the backward information filter.

        Mₜ(h) = Kₜ(h) ∫ N(h′; shiftₜ₊₁ + decayₜ₊₁ h, varianceₜ₊₁) Mₜ₊₁(h′) dh′

    Let Mₜ₊₁ have the precision a and the weighted mean b, and let G = decay / (1 + variance · a). The integral then has
    the precision G · decay · a and the weighted mean G (b − a · shift).
    """

    def pass_back(
        from_later: GaussianKernels, date: tuple[LinearSteps, GaussianKernels]
    ) -> tuple[GaussianKernels, GaussianKernels]:
        step, kernel = date
        a = kernel.precision + from_later.precision
        b = kernel.weighted_mean + from_later.weighted_mean
        G = step.decay / (1 + step.variance * a)
        to_earlier = GaussianKernels(precision=G * step.decay * a, weighted_mean=G * (b - a * step.shift))
        return to_earlier, GaussianKernels(precision=a, weighted_mean=b)

    _, messages = lax.scan(pass_back, _flat_kernel(), (steps, kernels), reverse=True)
    return messages


def draw_path(steps: LinearSteps, kernels: GaussianKernels, normals: Path) -> Path:
    """A path given the kernels, by forward filtering and backward sampling (Carter and Kohn, 1994)."""

    def filter_forward(
        last: NormalMoments, date: tuple[LinearSteps, GaussianKernels]
    ) -> tuple[NormalMoments, NormalMoments]:
        step, kernel = date
        filtered = combine(step.shift + step.decay * last.mean, step.decay**2 * last.variance + step.variance, kernel)
        return filtered, filtered

    def sample_backward(
        from_next: GaussianKernels, date: tuple[LinearSteps, NormalMoments, Scalar]
    ) -> tuple[GaussianKernels, Scalar]:
        """The density of the step into a date that has been drawn is a kernel in the date before."""
        step, filtered, normal = date
        mean, variance = combine(filtered.mean, filtered.variance, from_next)
        drawn = mean + jnp.sqrt(variance) * normal
        to_earlier = GaussianKernels(
            precision=step.decay**2 / step.variance, weighted_mean=step.decay * (drawn - step.shift) / step.variance
        )
        return to_earlier, drawn

    _, filtered = lax.scan(filter_forward, NormalMoments(jnp.zeros(()), jnp.zeros(())), (steps, kernels))
    _, path = lax.scan(sample_backward, _flat_kernel(), (steps, filtered, normals), reverse=True)
    return path
