"""Models that a user might write, with answers known in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import stats

import jaxcredit as jc
from jaxcredit.inference import parameter


class Normal(eqx.Module):
    mean: jax.Array = parameter()
    scale: jax.Array = parameter(jc.inference.Positive())

    def log_likelihood_terms(self, values):
        return stats.norm.logpdf(values, self.mean, self.scale)

    def log_likelihood(self, values):
        return self.log_likelihood_terms(values).sum()


class Categories(eqx.Module):
    chances: jax.Array = parameter(jc.inference.Simplex())

    def log_likelihood(self, counts):
        return jnp.sum(counts * jnp.log(self.chances))


def fit_normal(key, size):
    return jc.inference.maximize(Normal(0.0, 1.0), 1 + 2 * jax.random.normal(key, (size,)))
