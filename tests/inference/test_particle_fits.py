"""`maximize` on likelihoods that call a particle filter, against exact likelihoods."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from toy_models import Normal

import jaxcredit as jc
from benchmarks.particle_fits import (
    LEVELS,
    Frailty,
    FrailtyOnGrid,
    Volatility,
    VolatilityOnGrid,
    misses,
    simulate_defaults,
    simulate_returns,
)
from jaxcredit.filters.internal import independent_run
from jaxcredit.inference import ParticleFit, Status, maximize, parameter
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._kernels.particle_likelihood import is_particle_likelihood, with_key
from jaxcredit.inference._model.parameter_map import map_parameters

VALUES = np.random.default_rng(0).normal(3.0, 2**0.5, size=20)


def estimate(key, mean, values, draw=jr.normal):
    """Of independent values ~ N(mean, 2), so the exact estimate is their mean."""
    model = jc.filters.ParticleModel(
        start=lambda key: 0.0,
        move=lambda key, state, value: mean + draw(key),
        log_density=lambda state, value: norm.logpdf(value, state),
    )
    return jc.filters.particle_filter(key, model, values, particles=100).log_likelihood


class KeyAsArgument(eqx.Module):
    mean: jax.Array = parameter()

    def log_likelihood(self, key, values):
        return estimate(key, self.mean, values)


class KeyAsField(eqx.Module):
    mean: jax.Array = parameter()
    key: jax.Array = eqx.field(default_factory=lambda: jr.PRNGKey(1))

    def log_likelihood(self, values):
        return estimate(self.key, self.mean, values)


class KeyInCompiledCode(eqx.Module):
    mean: jax.Array = parameter()
    unused: jax.Array = parameter(jc.inference.Positive())

    @jax.jit
    def log_likelihood(self, values):
        return estimate(jr.key(1), self.mean, values)


class Discrete(eqx.Module):
    chance: jax.Array = parameter(jc.inference.Interval(0, 1))

    def log_likelihood(self, key, values):
        return estimate(key, 2.0, values, draw=lambda key: 2.0 * jr.bernoulli(key, self.chance))


def assert_is_exact(fit):
    assert fit.converged
    assert abs(fit.params["mean"] - VALUES.mean()) < 4 * fit.monte_carlo_errors["mean"]
    assert fit.monte_carlo_errors["mean"] < 0.1 * fit.std_errors["mean"]
    assert fit.std_errors["mean"] == pytest.approx((2 / len(VALUES)) ** 0.5, rel=0.05)
    assert fit.observations == len(VALUES)


def test_a_filter_is_found_and_redrawn_wherever_its_key_comes_from():
    def is_found(model, *data):
        return is_particle_likelihood(Objective(*map_parameters(model), with_key(model, data, seed=0)))

    assert is_found(KeyAsArgument(0.0), VALUES)
    assert is_found(KeyAsArgument(0.0), jr.key(3), VALUES)
    assert is_found(KeyAsField(0.0), VALUES)
    assert not is_found(Normal(0.0, 1.0), VALUES)

    compiled = KeyInCompiledCode(3.0, 1.0)
    usual = compiled.log_likelihood(VALUES)
    assert is_found(compiled, VALUES)
    with independent_run(np.uint32(7)):
        assert compiled.log_likelihood(VALUES) != usual
    assert compiled.log_likelihood(VALUES) == usual


@pytest.mark.slow
def test_stochastic_volatility_comes_within_its_monte_carlo_error_of_the_grid_filter():
    returns = pd.Series(simulate_returns(200), pd.bdate_range("2024-01-01", periods=200))
    exact = maximize(VolatilityOnGrid(0.0, 0.5, 0.5), returns)
    fits = [maximize(Volatility(0.0, 0.5, 0.5), returns, seed=seed) for seed in range(3)]
    by_fit = np.array([misses(fit, exact) for fit in fits])
    assert abs(by_fit).max() < 4
    assert 0.3 < np.sqrt(np.mean(by_fit**2)) < 2
    for fit in fits:
        assert fit.converged
        assert (fit.monte_carlo_errors < 0.3 * exact.std_errors).all()
        np.testing.assert_allclose(fit.std_errors, exact.std_errors, rtol=0.25)
        np.testing.assert_allclose(fit.table()["sandwich_error"], exact.table()["sandwich_error"], rtol=0.4)
        assert (fit.influence().corrwith(exact.influence()) > 0.9).all()


@pytest.mark.slow
def test_a_frailty_is_fitted_from_a_start_that_no_particle_explains():
    defaults = simulate_defaults(40)
    exact = maximize(FrailtyOnGrid(LEVELS, 0.6, 0.5), defaults)
    fits = [maximize(Frailty(np.zeros(3), 1.0, 0.0), defaults, seed=seed) for seed in range(3)]
    for fit in fits:
        assert fit.converged
        assert (abs(fit.params - exact.params) < 0.5 * exact.std_errors).all()
    # Means over seeds, since one fit's loading can miss by four Monte Carlo errors.
    assert (np.mean([abs(misses(fit, exact)) for fit in fits], axis=0) < 4).all()
    assert (np.mean([fit.monte_carlo_errors for fit in fits], axis=0) < 0.4 * exact.std_errors).all()
    # A known limit, which the manual states: on these 40 dates the standard errors are 15% to 30% too small.
    assert (np.mean([fit.std_errors for fit in fits], axis=0) / exact.std_errors).between(0.6, 1.3).all()


@pytest.mark.slow
def test_a_constant_key_a_far_start_and_an_unused_parameter(tmp_path):
    with pytest.warns(jc.IdentificationWarning, match="unused"):
        fit = maximize(KeyInCompiledCode(-20.0, 1.0), VALUES, starts=2)
    assert_is_exact(fit)
    assert fit.starts_at_best == 2
    assert "monte_carlo_error" in fit.summary()

    jc.save(fit, tmp_path / "fit.npz")
    loaded = jc.load(tmp_path / "fit.npz", models=[KeyInCompiledCode])
    assert isinstance(loaded, ParticleFit)
    assert loaded.summary() == fit.summary()


@pytest.mark.slow
def test_the_fit_runs_in_compiled_code_but_refuses_a_derivative():
    def fit_to(values):
        return maximize(KeyAsArgument(0.0), jr.PRNGKey(1), values)

    assert_is_exact(jax.jit(fit_to)(VALUES))
    with pytest.raises(jc.InputError, match="cannot be differentiated"):
        jax.jit(jax.grad(lambda values: fit_to(values).model.mean))(VALUES)


@pytest.mark.slow
def test_a_gradient_that_misses_a_discrete_draw_is_not_trusted():
    with pytest.warns(jc.ConvergenceWarning, match="discrete draw"):
        fit = maximize(Discrete(0.1), VALUES)
    assert fit.status == Status.STALLED
    with pytest.raises(jc.FitError, match="not finite"):
        maximize(Discrete(0.1), jnp.asarray(VALUES).at[3].set(jnp.nan))
