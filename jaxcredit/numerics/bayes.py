"""Bayes' rule over a few alternatives, with derivatives of any order where a prior probability is zero."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit._base.types import Array, Scalar

ByAlternative = Float[Array, " alternative"]

_LEAST_PRIOR = 1e-300  # so that the data always have some likelihood


def bayes_rule(prior: ByAlternative, log_densities: ByAlternative) -> tuple[Scalar, ByAlternative]:
    """The log-likelihood log Σ πᵢ fᵢ, and the posterior probabilities πᵢ fᵢ / Σ πᵢ fᵢ.

    π enters as a factor. In logs it would have the second derivative −1 / π², which overflows and leaves NaN.
    """
    prior = prior + _LEAST_PRIOR
    largest = lax.stop_gradient((jnp.log(prior) + log_densities).max())  # taken out, so that the sum cannot underflow
    joint = prior * jnp.exp(log_densities - largest)
    return largest + jnp.log(joint.sum()), joint / joint.sum()
