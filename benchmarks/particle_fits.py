"""Whether a particle fit's errors are right: `python -m benchmarks.particle_fits volatility|frailty [fits]`.

It fits one simulated series many times, each with another seed. A filter on a fine grid gives the exact likelihood,
whose maximum the fits should miss by about their stated Monte Carlo errors.
"""

import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from jax.scipy.stats import binom, norm
from scipy.special import expit

import jaxcredit as jc

_GRID = np.linspace(-6, 6, 101)  # in standard deviations of the stationary law
_FIRMS = np.array([900, 1000, 150])  # by rating
LEVELS = np.array([-5.0, -3.3, -1.2])  # their true log odds of default


def grid_filter(persistence: jax.Array, log_densities: jax.Array) -> jax.Array:
    """The likelihood's terms for an autoregression of variance 1, from log densities by date and point of the grid."""
    shocks = (_GRID - persistence * _GRID[:, None]) / jnp.sqrt(1 - persistence**2)
    transition = jax.nn.softmax(-(shocks**2) / 2, axis=1)

    def step(predicted: jax.Array, log_density: jax.Array) -> tuple[jax.Array, jax.Array]:
        joint = predicted * jnp.exp(log_density - log_density.max())
        return joint / joint.sum() @ transition, jnp.log(joint.sum()) + log_density.max()

    _, terms = jax.lax.scan(step, jax.nn.softmax(-(_GRID**2) / 2), log_densities)
    return terms


class Volatility(eqx.Module):
    """Returns whose log variance is an autoregression."""

    mean: jax.Array = jc.inference.parameter()
    persistence: jax.Array = jc.inference.parameter(jc.inference.Interval(-1, 1))
    shock: jax.Array = jc.inference.parameter(jc.inference.Positive())

    def stationary_scale(self) -> jax.Array:
        return self.shock / jnp.sqrt(1 - self.persistence**2)

    def log_likelihood_terms(self, key: jax.Array, returns: jax.Array) -> jax.Array:
        model = jc.filters.ParticleModel(
            start=lambda key: self.stationary_scale() * jr.normal(key),
            move=lambda key, state, _: self.persistence * state + self.shock * jr.normal(key),
            log_density=lambda state, value: norm.logpdf(value, scale=jnp.exp((self.mean + state) / 2)),
        )
        return jc.filters.particle_filter(key, model, returns, particles=200).log_likelihood_terms


class VolatilityOnGrid(Volatility):
    def log_likelihood_terms(self, returns: jax.Array) -> jax.Array:  # type: ignore[override]  # it needs no key
        scales = jnp.exp((self.mean + self.stationary_scale() * _GRID) / 2)
        return grid_filter(self.persistence, norm.logpdf(returns[:, None], scale=scales))


class Frailty(eqx.Module):
    """Defaults by rating, whose log odds share one autoregressive factor. Each year pins the factor down sharply."""

    level: jax.Array = jc.inference.parameter()
    loading: jax.Array = jc.inference.parameter(jc.inference.Positive())
    persistence: jax.Array = jc.inference.parameter(jc.inference.Interval(-1, 1))

    def log_density(self, factor: jax.Array, defaults: jax.Array) -> jax.Array:
        return binom.logpmf(defaults, _FIRMS, jax.nn.sigmoid(self.level + self.loading * factor)).sum()

    def log_likelihood_terms(self, key: jax.Array, defaults: jax.Array) -> jax.Array:
        def move(key: jax.Array, factor: jax.Array, _: jax.Array) -> jax.Array:
            return self.persistence * factor + jnp.sqrt(1 - self.persistence**2) * jr.normal(key)

        model = jc.filters.ParticleModel(jr.normal, move, self.log_density)
        return jc.filters.particle_filter(key, model, defaults, particles=300).log_likelihood_terms


class FrailtyOnGrid(Frailty):
    def log_likelihood_terms(self, defaults: jax.Array) -> jax.Array:  # type: ignore[override]  # it needs no key
        by_point = jax.vmap(self.log_density, in_axes=(0, None))
        return grid_filter(self.persistence, jax.vmap(by_point, in_axes=(None, 0))(_GRID, defaults))


def simulate_defaults(years: int) -> np.ndarray:
    """Counts by year and rating, with a loading of 0.6 and a persistence of 0.5."""
    rng = np.random.default_rng(0)
    factors = [rng.normal()]
    for _ in range(years - 1):
        factors.append(0.5 * factors[-1] + np.sqrt(1 - 0.5**2) * rng.normal())
    return rng.binomial(_FIRMS, expit(LEVELS + 0.6 * np.array(factors)[:, None]))


def simulate_returns(dates: int) -> np.ndarray:
    """Returns with a mean log variance of −1, a persistence of 0.9 and shocks of 0.4."""
    rng = np.random.default_rng(0)
    states = [0.4 / np.sqrt(1 - 0.9**2) * rng.normal()]
    for _ in range(dates - 1):
        states.append(0.9 * states[-1] + 0.4 * rng.normal())
    return np.exp((np.array(states) - 1) / 2) * rng.normal(size=dates)


def misses(fit: jc.inference.ParticleFit, exact: jc.inference.Fit) -> pd.Series:
    """The estimates' and the log-likelihood's distances from the exact ones, in Monte Carlo errors."""
    found = (fit.params - exact.params) / fit.monte_carlo_errors
    found["log_likelihood"] = (fit.log_likelihood - exact.log_likelihood) / fit.log_likelihood_error
    return found


def main(name: str, count: int) -> None:
    jc.configure()
    model, on_grid, data = {
        "volatility": (Volatility(0.0, 0.5, 0.5), VolatilityOnGrid(0.0, 0.5, 0.5), simulate_returns(200)),
        "frailty": (Frailty(np.zeros(3), 1.0, 0.0), FrailtyOnGrid(LEVELS, 0.6, 0.5), simulate_defaults(40)),
    }[name]
    exact = jc.inference.maximize(on_grid, data)
    fits = []
    for seed in range(count):
        start = time.process_time()
        fits.append(jc.inference.maximize(model, data, seed=seed))
        print(f"{fits[-1].status.name} in {fits[-1].steps} steps and {time.process_time() - start:.1f} s", flush=True)

    by_fit = pd.DataFrame([misses(fit, exact) for fit in fits])
    error_ratios = pd.DataFrame([fit.std_errors / exact.std_errors for fit in fits])
    table = {
        "mean miss": by_fit.mean(),
        "root mean square miss": np.sqrt((by_fit**2).mean()),
        "Monte Carlo / standard error": sum(fit.monte_carlo_errors for fit in fits) / count / exact.std_errors,
        "standard error / exact": error_ratios.mean(),
        "its standard deviation": error_ratios.std(),
    }
    print(pd.DataFrame(table).round(2).to_string())


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 20)
