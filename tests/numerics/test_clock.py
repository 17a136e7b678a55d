"""The special function and the samplers behind the time-changed CIR process, against SciPy."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxcredit.numerics import random
from jaxcredit.numerics.special import log_scaled_bessel_k1
from jaxcredit.processes import _clock

DRAWS = 20_000
KEYS = jax.random.split(jax.random.key(0), DRAWS)
LEVEL = 1e-4  # for each of some thirty tests


@partial(jax.jit, static_argnums=0)
def draw_for_each_key(sampler, *parameters):
    return jax.vmap(lambda key: sampler(key, *parameters))(KEYS)


def draws_from(sampler, *parameters):
    """Parameters are passed as floats, so that each sampler compiles once."""
    return np.asarray(draw_for_each_key(sampler, *map(float, parameters)))


def test_bessel_k1_and_its_derivative():
    x = np.geomspace(1e-8, 1e9, 2001)
    value, slope = jax.jvp(log_scaled_bessel_k1, (x,), (np.ones_like(x),))
    np.testing.assert_allclose(value, np.log(special.k1e(x)), atol=1e-12)
    np.testing.assert_allclose(x * slope, x * (1 - special.k0e(x) / special.k1e(x)) - 1, atol=1e-6)


@pytest.mark.parametrize("root_ab", [1e-4, 0.01, 0.1, 1.0, 3.0, 30.0, 1e4])
def test_generalized_inverse_gaussian(root_ab):
    a = np.full(DRAWS, 7.0)
    b = root_ab**2 / a
    draws = np.asarray(jax.jit(random.generalized_inverse_gaussian)(KEYS[0], a, b))
    expected = stats.geninvgauss.rvs(-1, root_ab, size=DRAWS, random_state=0)  # in units of √(b / a)
    assert stats.ks_2samp(draws * a / root_ab, expected).pvalue > LEVEL


@pytest.mark.parametrize("degrees_of_freedom", [0.06, 1.0, 70.0, 7e4])
@pytest.mark.parametrize("noncentrality", [0.01, 50.0, 1e4, 1e8])
def test_noncentral_chisquare(degrees_of_freedom, noncentrality):
    draws = draws_from(random.noncentral_chisquare, degrees_of_freedom, noncentrality)
    expected = stats.ncx2.rvs(degrees_of_freedom, noncentrality, size=DRAWS, random_state=0)
    assert stats.ks_2samp(draws, expected).pvalue > LEVEL


@pytest.mark.parametrize("shape", [1e-9, 0.03, 1e3])
def test_inverse_gaussian(shape):
    draws = draws_from(random.inverse_gaussian, 1, shape)
    assert stats.kstest(draws, stats.invgauss(1 / shape, scale=shape).cdf).pvalue > LEVEL


@pytest.mark.parametrize("mean", [3.0, -9.0, -200.0])
def test_positive_normal(mean):
    draws = draws_from(random.positive_normal, mean, 1)
    assert stats.kstest(draws, stats.truncnorm(-mean, np.inf, loc=mean).cdf).pvalue > LEVEL


@pytest.mark.parametrize("change", [-0.02, 0.0, 1e-4, 0.003])
def test_a_step_on_the_clock_integrates_the_clock_out(change):
    drift = -0.01
    variance = 1e-3
    time = 0.004
    alpha = 7.0
    clock = stats.invgauss(1 / (alpha * time), scale=alpha * time**2)

    def joint_density(log_elapsed):
        elapsed = np.exp(log_elapsed)
        return stats.norm.pdf(change, drift * elapsed, np.sqrt(variance * elapsed)) * clock.pdf(elapsed) * elapsed

    density, _ = integrate.quad(joint_density, -16, 4, limit=200)
    assert _clock.step_log_density(change, drift, variance, time, alpha) == pytest.approx(np.log(density), abs=1e-7)

    # At an enormous alpha the clock is the calendar.
    normal_limit = stats.norm.logpdf(change, drift * time, np.sqrt(variance * time))
    assert _clock.step_log_density(change, drift, variance, time, 1e13) == pytest.approx(normal_limit, abs=1e-5)
