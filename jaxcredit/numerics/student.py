"""Student's t, with its tail given as 1 / degrees of freedom so that zero is the normal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float
from scipy import special

from jaxcredit._base.types import Array, Scalar
from jaxcredit.numerics.quantiles import bracket_quantiles

_LEAST_TAIL = 1e-7
_REACH, _CELLS = 20.0, 20_000  # of the table of the distribution function, in arcsinh of the deviation


def degrees_of_freedom(tail: Scalar) -> Scalar:
    return 1 / (tail + _LEAST_TAIL)


def log_constants(freedom: Scalar, most: int) -> Array:
    """The density's constant in 0 to `most` dimensions."""
    sizes = np.arange(most + 1)
    return gammaln((freedom + sizes) / 2) - gammaln(freedom / 2) - sizes / 2 * jnp.log(freedom * jnp.pi)


def log_kernel(distance: Array, freedom: Scalar, size: Scalar) -> Array:
    """The rest of it, at a squared Mahalanobis distance."""
    return -(freedom + size) / 2 * jnp.log1p(distance / freedom)


class StudentMixture(NamedTuple):
    """The laws of single cells, each a mixture over the last axis. Fields broadcast."""

    weights: Float[np.ndarray, "*cell component"]
    locations: Float[np.ndarray, "*cell component"]
    scales: Float[np.ndarray, "*cell component"]
    tail: float

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return (
            self.weights
            * special.stdtr(degrees_of_freedom(self.tail), (values[..., None] - self.locations) / self.scales)
        ).sum(-1)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Along a new last axis, by bisection between the components' own on a table of their distribution."""
        freedom, (weights, locations, scales) = (
            degrees_of_freedom(self.tail),
            (each[..., None, :] for each in (self.weights, self.locations, self.scales)),
        )
        table = special.stdtr(freedom, np.sinh(np.linspace(-_REACH, _REACH, _CELLS + 1)))
        own = locations + scales * special.stdtrit(freedom, levels[:, None])

        def cdf(values: np.ndarray) -> np.ndarray:
            place = np.clip(
                (np.arcsinh((values[..., None] - locations) / scales) / _REACH + 1) * _CELLS / 2, 0, _CELLS - 1
            )
            cell = np.nan_to_num(place).astype(int)
            return (weights * (table[cell] + (place - cell) * (table[cell + 1] - table[cell]))).sum(axis=-1)

        halvings = 26 if own.shape[-1] > 1 else 0
        low, high = bracket_quantiles(cdf, levels, own.min(axis=-1), own.max(axis=-1), halvings)
        return (low + high) / 2
