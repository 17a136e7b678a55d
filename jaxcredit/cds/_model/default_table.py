"""Prices as short sums.

Both legs are linear in the default probability as a function of time. So that function is tabulated once for given
parameters, on Chebyshev nodes in √time and in log(1 + intensity / bend), and each contract's legs are sums whose
weights hold its coupon dates, discount curve and recovery.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxcredit._base.types import Array, Scalar
from jaxcredit.cds._model import survival
from jaxcredit.cds._model.schedule import GAUSS_NODES, GAUSS_WEIGHTS, QUARTER
from jaxcredit.numerics.special import chebyshev_nodes

Table = Float[Array, "node basis"]


class LegWeights(NamedTuple):
    """With D the default probabilities at the nodes, the par spread is protection · D / (annuity − premium · D)."""

    protection: Float[Array, "*time maturity node"]
    premium: Float[Array, "*time maturity node"]
    annuity: Float[Array, "*time maturity"]  # the premium leg with no default


def time_nodes(longest: float, count: int) -> np.ndarray:
    """Without the node at time zero, which holds nothing."""
    return longest * ((chebyshev_nodes(count)[0][1:] + 1) / 2) ** 2


def intensity_nodes(bend: Scalar, highest: Scalar, count: int, xp: Any = np) -> Array:
    return bend * xp.expm1((chebyshev_nodes(count)[0] + 1) / 2 * xp.log1p(highest / bend))


def position(intensity: Array, bend: Scalar, highest: Scalar) -> Array:
    """Where an intensity falls between −1 and 1. Prices take a negative one as zero."""
    inside = jnp.where(intensity < 0, 0.0, jnp.minimum(intensity, highest))
    return 2 * jnp.log1p(inside / bend) / jnp.log1p(highest / bend) - 1


def tabulate(model: Any, times: Array, intensities: Array, clock_nodes: int | None) -> Table:
    """Chebyshev coefficients in the intensity of the default probability at each time. No nodes mean no clock."""
    if clock_nodes:
        defaults = survival.exact_default(model, times[:, None], intensities, clock_nodes)
    else:
        defaults = survival.business_default(model, times[:, None], intensities)
    return defaults @ chebyshev_nodes(len(intensities))[1].T


def leg_weights(
    first: Float[np.ndarray, " time"],
    coupons: np.ndarray,
    loss: Float[np.ndarray, " time"],
    zero_yields: Callable[[np.ndarray], np.ndarray],
    longest: float,
    count: int,
) -> LegWeights:
    """For contracts with these years to their first coupon and these numbers of coupons, by date and maturity."""
    to_coefficients = chebyshev_nodes(count)[1]
    ends = first[:, None] + QUARTER * np.arange(coupons.max())
    periods = np.minimum(ends, QUARTER)
    times = np.concatenate([(ends - periods)[..., None] + periods[..., None] * GAUSS_NODES, ends[..., None]], axis=-1)
    discounts = np.exp(-times * zero_yields(times.reshape(len(times), -1)).reshape(times.shape)) * periods[..., None]
    protection, premium = np.empty((2, *coupons.shape, count))
    derivative = chebyshev.chebder(to_coefficients)
    for phase in np.unique(first):
        rows = np.flatnonzero(first == phase)
        roots = np.sqrt(times[rows[0]] / longest)
        slopes = chebyshev.chebvander(2 * roots[:, :-1] - 1, count - 2) @ derivative / (longest * roots[:, :-1, None])
        values = chebyshev.chebvander(2 * roots[:, -1] - 1, count - 1) @ to_coefficients
        included = np.arange(coupons.max()) < coupons[rows][..., None]
        protection[rows] = included @ np.einsum("tqg,qgj->tqj", discounts[rows, :, :-1] * GAUSS_WEIGHTS, slopes)
        premium[rows] = (included * discounts[rows, None, :, -1]) @ values
    annuity = np.take_along_axis(discounts[..., -1].cumsum(axis=1), coupons - 1, axis=1)
    return LegWeights(protection[..., 1:] * loss[:, None, None], premium[..., 1:], annuity)
