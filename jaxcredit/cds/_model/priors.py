"""The priors of the posterior."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar


class Priors(eqx.Module):
    """Independent, weak and proper. A flat prior on alpha would leave the posterior improper.

    Attributes:
        mu: The median of a lognormal, and the deviation of its log.
        kappa_p: The mean and deviation of a normal, cut off at zero.
        kappa_q: The mean and deviation of a normal.
        sigma: The median of a lognormal, and the deviation of its log.
        alpha: The median of a lognormal, and the deviation of its log.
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
            if np.shape(pair) != (2,) or not np.isfinite(pair).all() or min(pair[name.startswith("kappa") :]) <= 0:
                raise InputError(f"The prior of {name} must be two finite numbers as Priors describes, not {pair}.")

    def _log_density(self, point: Array) -> Scalar:
        """Of log mu, kappa_q, log sigma and, if there is one, log alpha; up to a constant."""
        means = np.array([np.log(self.mu[0]), self.kappa_q[0], np.log(self.sigma[0]), np.log(self.alpha[0])])
        deviations = np.array([self.mu[1], self.kappa_q[1], self.sigma[1], self.alpha[1]])
        return -jnp.sum(((point - means[: len(point)]) / deviations[: len(point)]) ** 2) / 2
