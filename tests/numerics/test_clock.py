import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxcredit.numerics import random
from jaxcredit.numerics.special import log_scaled_bessel_k1
from jaxcredit.processes import _clock

KEYS = jax.random.split(jax.random.key(0), 20_000)
LEVEL = 1e-4  # for each of some thirty tests


def draws(sampler, *parameters):
    return np.asarray(_draws(sampler, *map(float, parameters)))


_draws = jax.jit(lambda sampler, *parameters: jax.vmap(lambda key: sampler(key, *parameters))(KEYS), static_argnums=0)


def test_bessel_k1_and_its_derivative():
    x = np.geomspace(1e-8, 1e9, 2001)
    value, slope = jax.jvp(log_scaled_bessel_k1, (x,), (np.ones_like(x),))
    np.testing.assert_allclose(value, np.log(special.k1e(x)), atol=1e-12)
    np.testing.assert_allclose(x * slope, x * (1 - special.k0e(x) / special.k1e(x)) - 1, atol=1e-6)


@pytest.mark.parametrize("root", [1e-4, 0.01, 0.1, 1.0, 3.0, 30.0, 1e4])
def test_generalized_inverse_gaussian(root):
    a, b = np.full(20_000, 7.0), np.full(20_000, root**2 / 7)
    found = np.asarray(jax.jit(random.generalized_inverse_gaussian)(KEYS[0], a, b)) * 7 / root
    expected = stats.geninvgauss.rvs(-1, root, size=20_000, random_state=0)
    assert stats.ks_2samp(found, expected).pvalue > LEVEL


@pytest.mark.parametrize("freedom", [0.06, 1.0, 70.0, 7e4])
@pytest.mark.parametrize("noncentrality", [0.01, 50.0, 1e4, 1e8])
def test_noncentral_chisquare(freedom, noncentrality):
    found = draws(random.noncentral_chisquare, freedom, noncentrality)
    assert stats.ks_2samp(found, stats.ncx2.rvs(freedom, noncentrality, size=20_000, random_state=0)).pvalue > LEVEL


@pytest.mark.parametrize("shape", [1e-9, 0.03, 1e3])
def test_inverse_gaussian(shape):
    assert (
        stats.kstest(draws(random.inverse_gaussian, 1, shape), stats.invgauss(1 / shape, scale=shape).cdf).pvalue
        > LEVEL
    )


@pytest.mark.parametrize("mean", [3.0, -9.0, -200.0])
def test_positive_normal(mean):
    assert stats.kstest(draws(random.positive_normal, mean, 1), stats.truncnorm(-mean, np.inf, mean).cdf).pvalue > LEVEL


@pytest.mark.parametrize("change", [-0.02, 0.0, 1e-4, 0.003])
def test_a_step_on_the_clock_integrates_the_clock_out(change):
    law = stats.invgauss(1 / (7 * 0.004), scale=7 * 0.004**2)

    def joint(log_time):
        time = np.exp(log_time)
        return stats.norm.pdf(change, -0.01 * time, np.sqrt(1e-3 * time)) * law.pdf(time) * time

    expected = np.log(integrate.quad(joint, -16, 4, limit=200)[0])
    assert _clock.step_log_density(change, -0.01, 1e-3, 0.004, 7.0) == pytest.approx(expected, abs=1e-7)
    limit = stats.norm.logpdf(change, -0.01 * 0.004, np.sqrt(1e-3 * 0.004))
    assert _clock.step_log_density(change, -0.01, 1e-3, 0.004, 1e13) == pytest.approx(limit, abs=1e-5)
