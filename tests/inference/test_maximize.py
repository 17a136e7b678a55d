import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from toy_models import Categories, Normal

import jaxcredit as jc
from jaxcredit.inference import Interval, Status, maximize, parameter
from jaxcredit.inference._kernels import optimization
from jaxcredit.inference._kernels.damped_scoring import scoring_step
from jaxcredit.inference._kernels.objective import Objective
from jaxcredit.inference._model.parameter_map import map_parameters

VALUES = np.random.default_rng(0).normal(3.0, 2.0, 200)


class Regression(eqx.Module):
    slopes: jax.Array = parameter()

    def log_likelihood_terms(self, counts, design):
        return jax.scipy.stats.poisson.logpmf(counts, jnp.exp(design @ self.slopes))


class TwoMaxima(eqx.Module):
    place: jax.Array = parameter(Interval(-5, 5))

    def log_likelihood(self):
        return jnp.logaddexp(-2 * (self.place + 1) ** 2, 1 - 2 * (self.place - 3) ** 2)


def test_normal_fit_has_the_closed_form():
    fit = maximize(Normal(0.0, 1.0), VALUES)
    np.testing.assert_allclose(fit.params, [VALUES.mean(), VALUES.std()], rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors, VALUES.std() / np.sqrt([200, 400]), rtol=1e-5)
    assert fit.converged
    assert fit.bic == pytest.approx(2 * np.log(200) - 2 * fit.log_likelihood)
    assert fit.conf_int().loc["mean", "upper"] == pytest.approx(
        VALUES.mean() + 1.959964 * VALUES.std() / 200**0.5, 1e-5
    )


def test_covariances_match_statsmodels():
    rng = np.random.default_rng(1)
    design = np.c_[np.ones(300), rng.normal(size=300) * 1000]
    counts = rng.poisson(np.exp(design @ [1, 3e-4]) * rng.gamma(2, 0.5, 300)).astype(float)
    fit = maximize(Regression([0.0, 0.0]), counts, design)
    peer = sm.Poisson(counts, design)
    plain = peer.fit(disp=0)
    robust = peer.fit(disp=0, cov_type="HC0")
    scores = peer.score_obs(plain.params)
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-4)
    np.testing.assert_allclose(fit.cov_params(), plain.cov_params(), rtol=1e-4)
    np.testing.assert_allclose(fit.cov_params("sandwich"), robust.cov_params(), rtol=1e-4)
    np.testing.assert_allclose(fit.cov_params("outer_product"), np.linalg.inv(scores.T @ scores), rtol=1e-3)


def test_the_default_covariance_is_that_of_the_standard_errors_and_an_absent_kind_is_named():
    fit = maximize(Normal(0.0, 1.0), VALUES)
    np.testing.assert_array_equal(fit.cov_params(), fit.cov_params("hessian"))
    np.testing.assert_array_equal(fit.conf_int(), fit.conf_int(kind="hessian"))
    with pytest.raises(jc.InputError, match=r"no 'robust' covariance.*'hessian', 'outer_product', 'sandwich'"):
        fit.cov_params("robust")

    without_hessian = dataclasses.replace(fit, _covariances={"outer_product": fit._covariances["outer_product"]})
    np.testing.assert_array_equal(without_hessian.cov_params(), fit.cov_params("outer_product"))
    np.testing.assert_allclose(np.diag(without_hessian.cov_params()), without_hessian.std_errors**2)
    with pytest.raises(jc.InputError, match=r"no 'hessian' covariance, so kind must be one of 'outer_product'\.$"):
        without_hessian.conf_int(kind="hessian")


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)])
def test_optax_optimisers_reach_the_same_maximum(optimizer, monkeypatch):
    parameter_map, model = map_parameters(Normal(0.0, 1.0))
    objective = Objective(parameter_map, model, (VALUES,))
    # With one step of scoring allowed, which only looks at its start, all the work is the optimiser's.
    monkeypatch.setattr(
        optimization,
        "scoring_step",
        lambda *state, **options: scoring_step(*state, **options | {"max_steps": 1}),
    )
    result = optimization.optimize(parameter_map.encode(model), objective, optimizer=optimizer, max_steps=3000)
    fitted = objective.decode(result.point)
    np.testing.assert_allclose([fitted.mean, fitted.scale], [VALUES.mean(), VALUES.std()], rtol=1e-4)


def test_the_optimiser_that_is_given_chooses_the_maximum():
    assert maximize(TwoMaxima(-1.2), optimizer=optax.sgd(1e-2)).params["place"] == pytest.approx(-1, abs=1e-3)
    leap = optax.sgd(optax.piecewise_constant_schedule(1.0, {1: 1e-2}))
    assert maximize(TwoMaxima(-1.2), optimizer=leap).params["place"] == pytest.approx(3, abs=1e-3)


def test_a_total_alone_is_enough_and_a_simplex_reaches_its_edge():
    with pytest.warns(jc.BoundaryWarning, match=r"probabilities\[2\]"):
        fit = maximize(Categories([0.3, 0.3, 0.4]), [30.0, 0.0, 10.0])
    np.testing.assert_allclose(fit.params, [0.75, 0, 0.25], atol=1e-5)
    np.testing.assert_allclose(fit.std_errors, np.sqrt([0.75 * 0.25 / 40, np.nan, 0.75 * 0.25 / 40]), rtol=1e-4)
    with pytest.raises(jc.InputError, match="log_likelihood_terms"):
        fit.cov_params("sandwich")


def test_a_bound_is_flagged_after_an_optax_optimiser_too():
    fit = maximize(Categories([0.3, 0.3, 0.4]), [30.0, 0.0, 10.0], optimizer=optax.adam(0.1), max_steps=200)
    assert fit.steps > 200  # it never reaches a bound, so it uses all its steps
    assert list(fit.flags) == ["", "on bound", ""]


def test_fixed_entries_are_held_and_not_counted():
    fit = maximize(Categories([0.3, 0.3, 0.4]), [30.0, 5.0, 10.0], fixed={"probabilities[2]": 0.2})
    np.testing.assert_allclose(fit.params, [0.6, 0.2, 0.2], atol=1e-5)
    assert (fit.free_parameters, fit.flags["probabilities[2]"]) == (1, "fixed")
    with pytest.raises(jc.InputError, match=r"probabilities\[3\]"):
        maximize(Categories([0.3, 0.3, 0.4]), [30.0, 5.0, 10.0], fixed={"probabilities[4]": 0.2})


def test_a_ridge_is_flagged_and_leaves_other_errors_right():
    rng = np.random.default_rng(2)
    x = rng.normal(size=200)
    design = np.c_[np.ones(200), x, x]
    counts = rng.poisson(np.exp(1 + 0.3 * x)).astype(float)
    with pytest.warns(jc.IdentificationWarning):
        fit = maximize(Regression([0.0, 0.0, 0.0]), counts, design)
    assert list(fit.flags) == ["", "unidentified", "unidentified"]
    assert fit.std_errors.iloc[0] == pytest.approx(sm.Poisson(counts, design[:, :2]).fit(disp=0).bse[0], rel=1e-4)


def test_many_starts_find_the_higher_maximum():
    assert maximize(TwoMaxima(-1.2)).params["place"] == pytest.approx(-1, abs=1e-3)
    assert maximize(TwoMaxima(-1.2), starts=40).params["place"] == pytest.approx(3, abs=1e-3)


def test_failure_is_data_inside_compiled_code_and_an_error_outside():
    batch = np.stack([VALUES, np.r_[np.nan, VALUES[1:]]])
    fits = jax.jit(jax.vmap(lambda values: maximize(Normal(0.0, 1.0), values)))(batch)
    assert list(fits.status) == [Status.CONVERGED, Status.NOT_FINITE]
    with pytest.raises(jc.FitError, match="not finite"):
        maximize(Normal(0.0, 1.0), batch[1])
    with pytest.warns(jc.ConvergenceWarning, match="step limit"):
        assert not maximize(Normal(0.0, 1.0), VALUES, max_steps=2).converged
    with pytest.raises(jc.InputError, match="scale breaks its constraint"):
        maximize(Normal(0.0, -1.0), VALUES)


def test_a_start_whose_likelihood_is_lost_in_rounding_is_not_taken_for_a_maximum():
    with pytest.warns(jc.JaxcreditWarning):
        fit = maximize(Normal(0.0, 1e-9), np.arange(10.0))
    assert not fit.converged
