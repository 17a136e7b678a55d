"""The priors of the paper's model."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar


class Priors(eqx.Module):
    """The priors of `TimeChangedCIR`'s parameters, for `sample`. They are independent, and by default weak.

    All are proper. The paper's flat prior on alpha would leave the posterior improper, since the likelihood levels off
    at plain CIR's as alpha grows.

    Attributes:
        mu: The median of a lognormal, and the standard deviation of its log.
        kappa_p: The mean and standard deviation of a normal, which is then cut off at zero.
        kappa_q: The mean and standard deviation of a normal.
        sigma: The median of a lognormal, and the standard deviation of its log.
        alpha: The median of a lognormal, and the standard deviation of its log.
        noise: The shape and scale of an inverse gamma, for the square of the noise.
    """

    mu: tuple[float, float] = (0.002, 2.5)
    kappa_p: tuple[float, float] = (0.0, 3.0)
    kappa_q: tuple[float, float] = (0.0, 1.0)
    sigma: tuple[float, float] = (0.2, 1.5)
    alpha: tuple[float, float] = (10.0, 2.0)
    noise: tuple[float, float] = (1.0, 1e-4)

    def __check_init__(self) -> None:
        for name, pair in vars(self).items():
            if not _is_valid(pair, signed_mean=name.startswith("kappa")):
                raise InputError(f"The prior of {name} must be two finite numbers as Priors describes, not {pair}.")

    def _log_density(self, point: Array) -> Scalar:
        """Up to a constant, of the point (log mu, kappa_q, log sigma, log alpha). Without a clock it has no alpha."""
        means = np.array([np.log(self.mu[0]), self.kappa_q[0], np.log(self.sigma[0]), np.log(self.alpha[0])])
        std_devs = np.array([self.mu[1], self.kappa_q[1], self.sigma[1], self.alpha[1]])
        size = len(point)
        return -jnp.sum(((point - means[:size]) / std_devs[:size]) ** 2) / 2


def _is_valid(pair: tuple[float, float], signed_mean: bool) -> bool:
    if np.shape(pair) != (2,) or not np.isfinite(pair).all():
        return False
    return pair[1] > 0 and (signed_mean or pair[0] > 0)
