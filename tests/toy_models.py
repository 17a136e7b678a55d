"""Models that a user might write, with answers known in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import stats

import jaxcredit as jc
from jaxcredit.inference import parameter


class Normal(eqx.Module):
    """Independent normal values. It gives one log-likelihood term an observation."""

    mean: jax.Array = parameter()
    scale: jax.Array = parameter(jc.inference.Positive())

    def log_likelihood_terms(self, values):
        return stats.norm.logpdf(values, self.mean, self.scale)

    def log_likelihood(self, values):
        return self.log_likelihood_terms(values).sum()


class Categories(eqx.Module):
    """A multinomial law. It gives only the total log-likelihood."""

    probabilities: jax.Array = parameter(jc.inference.Simplex())

    def log_likelihood(self, counts):
        return jnp.sum(counts * jnp.log(self.probabilities))


def fit_normal(key, size):
    """One replicate: a fit to `size` draws from N(1, 2²)."""
    return jc.inference.maximize(Normal(0.0, 1.0), 1 + 2 * jax.random.normal(key, (size,)))
