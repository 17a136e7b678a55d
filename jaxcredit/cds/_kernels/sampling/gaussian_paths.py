"""Whole paths of one Gaussian state: h[t] = shift[t] + decay[t] h[t−1] + noise, seen through Gaussian kernels.

The first date has a decay of zero, so its shift and variance are the prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit._base.types import Array

Path = Float[Array, " time"]


class Kernels(NamedTuple):
    """exp(pull · h − precision · h² / 2) at each date."""

    precision: Path
    pull: Path


class Chain(NamedTuple):
    shift: Path
    decay: Path
    variance: Path


def combine(mean: Array, variance: Array, kernel: Kernels) -> tuple[Array, Array]:
    """The mean and variance of a Gaussian times a kernel."""
    shrink = 1 / (1 + variance * kernel.precision)
    return (mean + variance * kernel.pull) * shrink, variance * shrink


def look_ahead(chain: Chain, kernels: Kernels) -> Kernels:
    """What each date's kernel and all later ones say about its state: the backward information filter."""

    def step(later: Kernels, date: tuple[Chain, Kernels]) -> tuple[Kernels, Kernels]:
        (shift, decay, variance), own = date
        here = Kernels(own.precision + later.precision, own.pull + later.pull)
        passed = decay / (1 + variance * here.precision)
        return Kernels(passed * decay * here.precision, passed * (here.pull - here.precision * shift)), here

    return lax.scan(step, Kernels(jnp.zeros(()), jnp.zeros(())), (chain, kernels), reverse=True)[1]


def draw_path(chain: Chain, kernels: Kernels, normals: Path) -> Path:
    """A draw given the kernels, by forward filtering and backward sampling."""

    def forward(
        state: tuple[Array, Array], date: tuple[Chain, Kernels]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (shift, decay, variance), kernel = date
        return (combine(shift + decay * state[0], decay**2 * state[1] + variance, kernel),) * 2

    def backward(later: Kernels, date: tuple[Chain, Array, Array, Array]) -> tuple[Kernels, Array]:
        (shift, decay, variance), mean, own_variance, normal = date
        mean, own_variance = combine(mean, own_variance, later)
        drawn = mean + jnp.sqrt(own_variance) * normal
        return Kernels(decay**2 / variance, decay * (drawn - shift) / variance), drawn

    zeros = (jnp.zeros(()), jnp.zeros(()))
    filtered = lax.scan(forward, zeros, (chain, kernels))[1]
    return lax.scan(backward, Kernels(*zeros), (chain, *filtered, normals), reverse=True)[1]
