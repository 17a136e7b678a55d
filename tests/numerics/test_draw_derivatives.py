"""The derivatives of draws by rejection, and of densities at the edge of their range, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcredit as jc
from jaxcredit._curves import curve_filter
from jaxcredit.numerics import random, student
from jaxcredit.numerics.bayes import bayes_rule

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 20_000)


def assert_unbiased(by_key, exact):
    errors = stats.sem(by_key)
    assert (abs(np.mean(by_key, axis=0) - exact) < 4 * errors).all()
    assert (errors < 0.05 * abs(exact)).all()


@jax.jit
def chisquare_slopes(parameters, rate):
    def discounted(parameters, key):
        return jnp.exp(-rate * random.noncentral_chisquare(key, *parameters))

    return jax.vmap(jax.grad(discounted), (None, 0))(parameters, KEYS)


@pytest.mark.slow
@pytest.mark.parametrize("parameters", [(0.3, 0.5), (6.0, 0.0), (4.0, 900.0)])
def test_a_noncentral_chisquare_has_the_slopes_of_its_laplace_transform(parameters):
    rate = 1 / sum(parameters)

    def transform(parameters):
        degrees_of_freedom, noncentrality = parameters
        return jnp.exp(-noncentrality * rate / (1 + 2 * rate)) * (1 + 2 * rate) ** (-degrees_of_freedom / 2)

    assert_unbiased(chisquare_slopes(np.array(parameters), rate), jax.grad(transform)(np.array(parameters)))


def test_second_derivatives_are_refused_inside_a_loop_too():
    with pytest.raises(jc.InputError, match="no second derivative"):
        jax.eval_shape(jax.hessian(lambda alpha: jc.processes.InverseGaussianClock(alpha).draw(KEY, 1.0)), 2.0)
    process = jc.processes.CIR(0.03, 0.5, 0.1)
    with pytest.raises(jc.InputError, match="no second derivative"):
        jax.eval_shape(jax.hessian(lambda start: process.draw(KEY, start, 1.0)), 0.02)
    with pytest.raises(jc.InputError, match="no second derivative"):
        jax.eval_shape(jax.hessian(lambda start: process.simulate(KEY, 4, 1.0, start)[-1]), 0.02)


@jax.jit
@jax.value_and_grad
def inverse_gaussian_and_slopes(parameters):
    return random.inverse_gaussian(KEY, *parameters)


@pytest.mark.parametrize(("mean", "shape"), [(0.004, 1e-4), (2.0, 3.0), (1.0, 400.0)])
def test_an_inverse_gaussian_draw_moves_as_its_quantile_does(mean, shape):
    draw, gradient = inverse_gaussian_and_slopes(np.array([mean, shape]))
    level = stats.invgauss.cdf(draw, mean / shape, scale=shape)
    nearby = np.array([0.999, 1.001])
    by_mean = stats.invgauss.ppf(level, mean * nearby / shape, scale=shape)
    by_shape = stats.invgauss.ppf(level, mean / (shape * nearby), scale=shape * nearby)
    slopes = [(by_mean[1] - by_mean[0]) / (0.002 * mean), (by_shape[1] - by_shape[0]) / (0.002 * shape)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-4)


def test_a_clock_that_is_off_has_the_calendars_derivatives():
    slopes = jax.jit(jax.grad(lambda alpha, time: jc.processes.InverseGaussianClock(alpha).draw(KEY, time), (0, 1)))
    np.testing.assert_array_equal(slopes(np.inf, 0.5), [0, 1])


@pytest.mark.slow
def test_the_errors_draws_have_the_slopes_of_their_variance_in_the_tail_and_from_no_white_noise():
    def drawn(tail, white, key):
        model = jc.spreads.RobustVasicek(0.02, 0.5, 0.01, 0.0, 2.0, 5.0, tail=tail, white=white)
        constants = model._error_constants()
        return curve_filter.draw_errors(key, constants, jnp.zeros(1), model._initial_state(constants))

    slope = jax.grad(lambda tail, key: drawn(tail, 1.0, key).mixing_variable)
    by_key = jax.jit(jax.vmap(slope, (None, 0)))(0.1, KEYS)
    assert_unbiased(by_key, 2 / (1 - 2 * 0.1) ** 2)  # the mixing variable has the mean 1 / (1 − 2 · tail)

    noise = jax.jit(jax.value_and_grad(lambda white: drawn(0.1, white, KEY).white_noise[0]))
    assert noise(0.0)[1] == pytest.approx(float(noise(1.0)[0]))


@pytest.mark.parametrize("nu", [0.5, 7.0, 49.0, 51.0, 1e3])
def test_students_constants(nu):
    k = np.arange(8)
    expected = special.gammaln((nu + k) / 2) - special.gammaln(nu / 2) - k / 2 * np.log(nu * np.pi)
    np.testing.assert_allclose(jax.jit(student.log_constants, static_argnums=1)(nu, 7), expected, atol=1e-11)


def test_students_constants_keep_their_derivatives_at_the_normal_law():
    def constants(tail):
        return student.log_constants(student.degrees_of_freedom(tail), 4)

    # By Stirling's series they are k (k − 2) tail / 4 − k (k − 1) (k − 2) tail² / 12 above the normal law's.
    k = np.arange(5)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(constants))(0.0), k * (k - 2) / 4, atol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.hessian(constants))(0.0), -k * (k - 1) * (k - 2) / 6, atol=1e-5)


def test_bayes_rule_has_a_hessian_at_a_prior_of_zero():
    def log_likelihood(prior):
        return bayes_rule(jnp.stack([prior, 1 - prior]), np.log([3.0, 1.0]) - 2000)[0]  # log(1 + 2 prior) − 2000

    assert jax.jit(jax.hessian(log_likelihood))(0.0) == pytest.approx(-4)
