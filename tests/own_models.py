"""Users' models, which the tests of `jc.statespace` share."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

import jaxcredit as jc
from jaxcredit.filters import (
    Binomial,
    LinearGaussian,
    NonlinearGaussian,
    Normal,
    ParticleModel,
    RegimeSwitching,
)
from jaxcredit.inference import Covariance, Interval, Positive, Simplex, parameter


class Level(jc.statespace.Model):
    noise: jax.Array = parameter(Positive())
    drift: jax.Array = parameter(Positive())

    def system(self):
        return LinearGaussian(0.0, 1e8, 1.0, self.drift, 1.0, self.noise)


class TrendWithRegressor(jc.statespace.Model):
    """A diffuse level, slope and coefficient. The covariate is the coefficient's loading."""

    noise: jax.Array = parameter(Positive())
    shocks: jax.Array = parameter(Positive())

    state_names = ("level", "slope", "coefficient")

    def system(self, regressor):
        loadings = jnp.stack([jnp.ones_like(regressor), jnp.zeros_like(regressor), regressor], axis=1)
        return LinearGaussian(
            transition=[[1, 1, 0], [0, 1, 0], [0, 0, 1]],
            state_covariance=jnp.append(self.shocks, 0.0),
            loadings=loadings[:, None],
            noise_covariance=self.noise,
            start="diffuse",
        )


class Factor(jc.statespace.Model):
    """One stationary factor behind several series."""

    persistence: jax.Array = parameter(Interval(-1, 1))
    loadings: jax.Array = parameter()
    noise: jax.Array = parameter(Positive())

    def system(self):
        return LinearGaussian(
            transition=self.persistence,
            state_covariance=1.0,
            loadings=self.loadings[:, None],
            noise_covariance=self.noise,
            start="stationary",
        )


class CorrelatedNoise(jc.statespace.Model):
    drift: jax.Array = parameter(Positive())
    noise: jax.Array = parameter(Covariance())

    def system(self):
        return LinearGaussian(0.0, 4.0, 1.0, self.drift, [[1.0], [0.5]], self.noise)


class LogIntensity(jc.statespace.Model):
    mean: jax.Array = parameter()
    shock: jax.Array = parameter(Positive())
    noise: jax.Array = parameter(Positive())

    def system(self):
        def transition(state):
            return self.mean + 0.8 * (state - self.mean)

        return NonlinearGaussian(self.mean, self.shock / 0.36, transition, self.shock, jnp.exp, self.noise)


class SwitchingMean(jc.statespace.Model):
    transition: jax.Array = parameter(Simplex())
    means: jax.Array = parameter()
    variances: jax.Array = parameter(Positive())

    def system(self):
        def observation(regime):
            return Normal(self.means[regime], self.variances[regime] ** 0.5)

        return RegimeSwitching(self.transition, observation=observation)


class SharedRegime(jc.statespace.Model):
    transition: jax.Array = parameter(Simplex())
    threshold: jax.Array = parameter()
    shift: jax.Array = parameter(Positive())

    def system(self, firms):
        def observation(regime, firms):
            return Binomial(firms, ndtr(self.threshold + regime * self.shift))

        return RegimeSwitching(self.transition, observation=observation)


class NoisyAutoregression(jc.statespace.Model):
    persistence: jax.Array = parameter(Interval(-1, 1))
    noise: jax.Array = parameter(Positive())

    def system(self):
        return LinearGaussian(0.0, self.persistence**2 + 1, self.persistence, 1.0, 1.0, self.noise)


class ByParticles(NoisyAutoregression):
    """The same model, so that the Kalman filter gives its exact answers."""

    def system(self):
        return ParticleModel(
            start=jax.random.normal,
            move=lambda key, state, _: self.persistence * state + jax.random.normal(key),
            observation=lambda state: Normal(state, self.noise**0.5),
            log_transition=lambda state, moved, _: -((moved - self.persistence * state) ** 2) / 2,
        )
