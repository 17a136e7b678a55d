"""Each unit's local variance, from its squared innovations qₜ on the dates around each date.

A candidate with the memory ρ, and a prior worth κ dates, is the two-sided average

    hₜ = (Σₛ ρ^(|s − t| − 1) q̃ₛ + κ h̄) / (Σₛ ρ^(|s − t| − 1) + κ)      over the usable dates s ≠ t

where q̃ is q capped at 2.5 standard deviations and rescaled to keep its mean, and h̄ is the unit's usual variance. A
date is left out of its own variance, and a large value counts for its neighbours only up to the cap. So an event does
not hide itself or its neighbours. The local variance is a mixture of five candidates, weighted by how well each
predicts the squares that it leaves out. The cap needs a variance, so the whole is repeated a few times.

Arrays here have one row a date.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit._base.types import Array
from jaxcredit.numerics import student
from jaxcredit.numerics.smoothing import two_sided_exponential_sum

DateByUnit = Float[Array, "time unit"]
DateByUnitMask = Bool[Array, "time unit"]
Candidates = Float[Array, "time candidate unit"]

# For a standard normal z:
MEDIAN_SQUARE = 0.45494  # the median of z²
_CAP = 6.25  # 2.5², which z² exceeds about 1% of the time
_MEAN_CAPPED_SQUARE = 0.97756  # the mean of min(z², _CAP)

# Candidates and cells are weighed by Student's t. This one costs little on normal data, and discounts a large value.
LOSS_DEGREES_OF_FREEDOM = 8.0
_LOSS_SQUARED_SCALE = 6.5 / 8  # of that t when it is fitted to data that are standard normal
_LOSS_CAP = 4 * _CAP  # five standard deviations, so that no one event picks the candidate

_MEMORIES = np.array([[0.85], [0.92], [0.96], [0.985], [1.0]])  # ρ: from a half-life of 4 dates to a constant variance
_PRIOR_DATES = np.array([[3], [4], [5], [6], [1]])  # κ, which steadies the average where few dates are near
_POOLING = 3.0  # in one unit's choice of candidate, the panel's average unit counts as this many more units
_REFINEMENTS = 3


def local_variances(squares: DateByUnit, usable: DateByUnitMask) -> DateByUnit:
    """The mixture of the candidates h. An infinite square stands for a value beyond every cap."""
    mask = 1.0 * usable
    usable_count = jnp.maximum(usable.sum(axis=0), 1)
    total_weights = two_sided_exponential_sum(mask[:, None], _MEMORIES) + _PRIOR_DATES

    def mean_by_unit(values: DateByUnit) -> Float[Array, " unit"]:
        return (values * mask).sum(axis=0) / usable_count

    def refine(_: int, variances: DateByUnit) -> DateByUnit:
        capped = jnp.minimum(squares, _CAP * variances) / _MEAN_CAPPED_SQUARE
        usual_variance = jnp.exp(mean_by_unit(jnp.log(variances)))
        nearby_sums = two_sided_exponential_sum((mask * capped)[:, None], _MEMORIES)
        candidates = (nearby_sums + _PRIOR_DATES * usual_variance) / total_weights
        probabilities = _candidate_probabilities(candidates, jnp.minimum(squares, _LOSS_CAP * variances), mask)
        mixture = (probabilities * candidates).sum(axis=1)

        # Rescale each unit, so that its capped standardised squares have the mean that normal ones do.
        rescaling = mean_by_unit(jnp.minimum(squares / mixture, _CAP)) / _MEAN_CAPPED_SQUARE
        return mixture * jnp.where(rescaling > 0, rescaling, 1.0)

    from_median = jnp.nanmedian(jnp.where(usable & jnp.isfinite(squares), squares, jnp.nan), axis=0) / MEDIAN_SQUARE
    constant = jnp.broadcast_to(jnp.where(from_median > 0, from_median, 1.0), squares.shape)
    return lax.fori_loop(0, _REFINEMENTS, refine, constant)


def _candidate_probabilities(
    candidates: Candidates, squares: DateByUnit, mask: DateByUnit
) -> Float[Array, "candidate unit"]:
    """In proportion to exp(L + 3 L̄), where L is the unit's Student's t log-likelihood and L̄ its mean over the units."""
    distances = squares[:, None] / candidates / _LOSS_SQUARED_SCALE
    terms = student.log_kernel(distances, LOSS_DEGREES_OF_FREEDOM, 1) - jnp.log(candidates) / 2
    log_likelihoods = (terms * mask[:, None]).sum(axis=0)
    return jax.nn.softmax(log_likelihoods + _POOLING * log_likelihoods.mean(axis=1, keepdims=True), axis=0)
