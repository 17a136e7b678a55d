"""Derivatives through `maximize`, against closed forms and against refits."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import stats
from toy_models import Categories, Normal

import jaxcredit as jc
from jaxcredit.inference import Interval, Positive, maximize, parameter

VALUES = np.random.default_rng(0).normal(3.0, 2.0, 10)
MODES = [jax.jacfwd, jax.jacrev]


class Groups(eqx.Module):
    """Normal values in two groups, with a penalty on the means."""

    means: jax.Array = parameter()
    scales: jax.Array = parameter(Positive())
    trend: jax.Array = parameter()
    penalty: jax.Array

    def log_likelihood_terms(self, values, groups, law):
        assert law == "normal"
        density = stats.norm.logpdf(values - self.trend * np.arange(40), self.means[groups], self.scales[groups])
        return density - self.penalty * (self.means**2).sum()


class Regression(eqx.Module):
    slopes: jax.Array = parameter()

    def log_likelihood_terms(self, values, design):
        return stats.norm.logpdf(values, design @ self.slopes)


class Component(eqx.Module):
    """A known unit variance, plus a noise raised to `power`: 1 for a variance, and 2 for a standard deviation."""

    mean: jax.Array = parameter()
    noise: jax.Array = parameter(Positive())
    power: jax.Array

    def log_likelihood_terms(self, values):
        return stats.norm.logpdf(values, self.mean, jnp.sqrt(1 + self.noise**self.power))


def by_refits(function, point, step=2e-3):
    """The Jacobian by differences of the fourth order, whose step can be far longer than the optimiser's error."""

    def central(length):
        moves = length * np.eye(len(point))
        return np.stack([function(point + move) - function(point - move) for move in moves], axis=-1) / (2 * length)

    return (4 * central(step) - central(2 * step)) / 3


def normal_estimates(values, **options):
    model = maximize(Normal(0.0, 1.0), values, **options).model
    return jnp.stack([model.mean, model.scale])


def closed_form(values):
    return jnp.stack([values.mean(), values.std()])


@pytest.mark.parametrize("mode", MODES)
def test_the_estimates_have_the_derivatives_of_the_closed_form(mode):
    np.testing.assert_allclose(mode(normal_estimates)(VALUES), mode(closed_form)(VALUES), atol=1e-5)


def test_a_list_of_numbers_can_be_differentiated():
    gradient = jax.grad(lambda values: maximize(Normal(0.0, 1.0), values).params["mean"])(VALUES.tolist())
    np.testing.assert_allclose(gradient, 0.1, atol=1e-5)


@pytest.mark.slow
def test_a_start_at_the_maximum_changes_nothing_and_has_no_derivative():
    def fitted_mean(start, values):
        return maximize(start, values, starts=[start]).model.mean

    in_start, in_values = jax.grad(fitted_mean, (0, 1))(Normal(VALUES.mean(), VALUES.std()), VALUES)
    assert in_start.mean == in_start.scale == 0
    np.testing.assert_allclose(in_values, 0.1, atol=1e-12)


def everything(inputs):
    """All that is continuous on a fit, from a shift in one value, a fixed value and an undeclared field."""
    shift, trend, penalty = inputs
    values = jnp.asarray(np.random.default_rng(1).standard_t(4, 40) + 1).at[3].add(shift)
    model = Groups([0.0, 0.0], [1.0, 1.0], 1.0, penalty)
    options = {"fixed": {"trend": trend}, "shared": ["scales"], "starts": 3, "tolerance": 1e-13}
    fit = maximize(model, values, np.arange(40) % 2, "normal", **options)
    scalars = [fit.params["means[2]"], fit.params["trend"], fit.std_errors["scales[1]"], fit.log_likelihood, fit.bic]
    scalars.append(fit.conf_int(kind="sandwich")["upper"]["means[1]"])
    covariances = fit.cov_params("outer_product")[0, :3]
    return jnp.concatenate([jnp.stack(scalars), fit.model.scales, covariances, fit.start_log_likelihoods])


INPUTS = np.array([0.5, 0.01, 0.02])


@pytest.mark.slow
def test_everything_on_a_fit_matches_refits():
    expected = by_refits(jax.jit(everything), INPUTS)
    for mode in MODES:
        np.testing.assert_allclose(jax.jit(mode(everything))(INPUTS), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_second_derivatives_and_standard_errors_at_a_repeated_eigenvalue():
    def fitted(values):
        fit = maximize(Normal(0.0, 1.0), values)  # its information is diagonal, so both scaled eigenvalues are 1
        return jnp.stack([fit.model.scale, fit.std_errors["mean"], fit.log_likelihood])

    def exact(values):
        return jnp.stack([values.std(), values.std() / 10**0.5, -10 * jnp.log(values.std())])

    np.testing.assert_allclose(jax.jit(jax.hessian(fitted))(VALUES), jax.jit(jax.hessian(exact))(VALUES), atol=1e-4)


@pytest.mark.slow
def test_every_order_of_transformations_agrees():
    def estimates(values):
        return normal_estimates(values, optimizer=optax.lbfgs(), starts=2)

    batch = np.stack([VALUES, VALUES**2])
    expected = jax.vmap(jax.jacfwd(closed_form))(batch)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(estimates)))(batch), expected, atol=1e-4)
    of_total = jax.jacrev(lambda rows: jax.jit(jax.vmap(estimates))(rows).sum(axis=0))(batch)
    np.testing.assert_allclose(of_total.swapaxes(0, 1), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_a_value_that_the_likelihood_closes_over_is_differentiated(wrap):
    def ridge_estimate(penalty):
        class Ridge(eqx.Module):
            mean: jax.Array = parameter()

            def log_likelihood(self, values):
                return -((values - self.mean) ** 2).sum() - penalty * self.mean**2

        return maximize(Ridge(0.0), VALUES).model.mean

    assert jax.grad(wrap(ridge_estimate))(2.0) == pytest.approx(-VALUES.sum() / 12**2, rel=1e-4)


@pytest.mark.parametrize("mode", MODES)
def test_a_failed_fit_has_no_derivative_and_spoils_no_other(mode):
    def estimates(values):
        fit = maximize(Normal(0.0, 1.0), values)
        return jnp.stack([fit.model.mean, fit.std_errors["mean"], fit.log_likelihood])

    batch = np.stack([VALUES, np.r_[np.inf, VALUES[1:]]])
    sound, not_finite = jax.jit(jax.vmap(mode(estimates)))(batch)
    np.testing.assert_allclose(sound[0], 0.1, atol=1e-5)
    assert np.isnan(not_finite).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_a_start_that_fails_has_no_derivative_and_spoils_no_other(mode):
    assert np.isnan(mode(normal_estimates)(VALUES, max_steps=2)).all()

    def ends(values):
        return maximize(Normal(0.0, 1.0), values, starts=[Normal(0.0, 1e-200)]).start_log_likelihoods

    sound, failed = jax.jit(mode(ends))(VALUES)
    np.testing.assert_allclose(sound, (VALUES.mean() - VALUES) / VALUES.var(), atol=1e-4)
    assert np.isnan(failed).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_an_estimate_on_a_bound_stays_there(mode):
    constraints = {"mean": Interval(-1, 1)}
    mean, scale = jax.jit(mode(lambda values: normal_estimates(values, constraints=constraints)))(VALUES)
    assert (mean == 0).all()
    np.testing.assert_allclose(scale, (VALUES - 1) / 10 / np.sqrt(np.mean((VALUES - 1) ** 2)), atol=1e-5)

    def shares(held):
        fixed = {"probabilities[1]": held}
        return maximize(Categories([0.25] * 4), [5.0, 0.0, 30.0, 10.0], fixed=fixed).model.probabilities

    np.testing.assert_allclose(jax.jit(mode(shares))(0.2), [1, 0, -0.75, -0.25], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_only_the_unidentified_estimates_have_no_derivative(mode):
    trend = np.arange(10.0)
    design = np.c_[np.ones(10), trend, trend]
    jacobian = jax.jit(mode(lambda values: maximize(Regression([0.0] * 3), values, design).model.slopes))(VALUES)
    np.testing.assert_allclose(jacobian[0], np.linalg.pinv(design[:, :2])[0], atol=1e-8)
    assert np.isnan(jacobian[1:]).all()


@pytest.mark.parametrize("power", [1.0, 2.0])
@pytest.mark.parametrize("start", [1e-30, 1e-3, 1.0, 50.0])
def test_a_positive_noise_at_zero_is_on_its_bound(power, start):
    model = Component(0.0, start, np.array(power))
    with pytest.warns(jc.BoundaryWarning, match="noise"):
        fit = maximize(model, VALUES / 4)
    assert list(fit.flags) == ["", "on bound"]
    assert fit.std_errors["mean"] == pytest.approx(10**-0.5, rel=1e-5)


@pytest.mark.parametrize("power", [1.0, 2.0])
@pytest.mark.parametrize("start", [1e-59, 1e-30, 1e-12])
def test_a_noise_that_is_stranded_near_zero_is_lifted_to_its_maximum(power, start):
    fit = maximize(Component(0.0, start, np.array(power)), VALUES)
    assert fit.converged
    assert fit.params["noise"] ** power == pytest.approx(VALUES.var() - 1, rel=1e-3)


def test_a_noise_that_starts_too_low_to_be_lifted_is_not_on_its_bound():
    assert list(maximize(Component(0.0, 1e-80, np.array(2.0)), VALUES).flags) == ["", "unidentified"]


@pytest.mark.parametrize("power", [1.0, 2.0])
def test_a_small_positive_noise_is_not_on_its_bound(power):
    fit = maximize(Component(0.0, 1.0, np.array(power)), VALUES / VALUES.std() * 1.02**0.5)
    assert list(fit.flags) == ["", ""]
    assert fit.params["noise"] ** power == pytest.approx(0.02, rel=0.01)


@pytest.mark.slow
def test_a_positive_noise_at_zero_has_a_zero_derivative():
    model = jax.jacfwd(lambda values: maximize(Component(0.0, 1.0, np.array(2.0)), values).model)(VALUES / 4)
    assert (model.noise == 0).all()
    np.testing.assert_allclose(model.mean, 0.1, atol=1e-6)
