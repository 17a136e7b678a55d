import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxcredit as jc
from jaxcredit.inference._model.parameter_map import map_parameters
from jaxcredit.processes import _cir, _vasicek
from jaxcredit.spreads import CIR, Vasicek

MATURITIES = [1.0, 3.0, 7.0]
TWO_FACTORS = Vasicek([0.02, 0.01], [0.2, 3.0], [0.01, 0.02], [-0.1, 0.2], [1e-3, 1e-4, 2e-3], MATURITIES)
MANY_MATURITIES = Vasicek([0.02, 0.01], [0.2, 3.0], [0.01, 0.02], [-0.1, 0.2], [1e-3, 2e-3] * 5, np.arange(1, 11))


@pytest.mark.parametrize("model", [TWO_FACTORS, MANY_MATURITIES], ids=["written out", "looped"])
@given(seed=st.integers(0, 2**31))
def test_filter_and_smoother_match_a_dense_gaussian(model, seed):
    rng = np.random.default_rng(seed)
    width = len(model.maturities)
    gaps = rng.uniform(0.002, 0.2, 11)
    subset = rng.random(12) < 0.8
    spreads = np.where(rng.random((12, width)) < 0.2, np.nan, model.simulate(jax.random.key(seed), 12, gaps).spreads)
    kappa = np.asarray(model.kappa)
    sigma = np.asarray(model.sigma)
    years = np.array(model.maturities)[:, None]
    times = np.r_[0, gaps.cumsum()]
    loadings = (1 - np.exp(-kappa * years)) / kappa / years
    autocovariance = sigma**2 / (2 * kappa) * np.exp(-kappa * abs(times - times[:, None])[..., None])
    used = (~np.isnan(spreads) & subset[:, None]).ravel()
    without_noise = np.einsum("stj,mj,nj->smtn", autocovariance, loadings, loadings).reshape(12 * width, -1)
    joint = (without_noise + np.diag(np.tile(model.noise, 12) ** 2))[used][:, used]
    centred = (spreads - np.asarray(model.spread_curve())).ravel()[used]
    cross = np.einsum("stj,nj->sjtn", autocovariance, loadings).reshape(12, 2, -1)[..., used]

    dense = stats.multivariate_normal(cov=joint).logpdf(centred)
    assert model.log_likelihood(spreads, gaps, subset) == pytest.approx(dense, abs=1e-7)
    smoothed = model.smooth(spreads, gaps, subset)
    np.testing.assert_allclose(smoothed.smoothed, model.theta + cross @ np.linalg.solve(joint, centred), atol=1e-10)
    covariance = np.diag(autocovariance[0, 0]) - cross @ np.linalg.inv(joint) @ cross.transpose(0, 2, 1)
    np.testing.assert_allclose(smoothed.smoothed_covariance, covariance, atol=1e-12)


def test_log_likelihood_on_spanish_spreads(data):
    spreads = pd.read_csv(data / "spreads/spain-cds-bp.csv", index_col=0).loc["2010-01-01":"2010-04-30"] / 1e4
    model = Vasicek(0.015, 0.2, 0.012, -0.1, [0.0005] * 5, [1, 2, 3, 4, 5])
    assert f"{model.log_likelihood(spreads):.6f}" == "2612.481987"


@pytest.mark.parametrize("years", [0.02, 1.0, 10.0, 30.0])
def test_bond_prices_match_quantlib(years):
    def price(model):
        return np.exp(-years * float(model.spread_curve([0.02], [years])[0]))

    # QuantLib's market price of risk has the opposite sign.
    expected = ql.Vasicek(0.02, 0.6, 0.03, 0.01, 0.3).discountBond(0, years, 0.02)
    assert price(Vasicek(0.03, 0.6, 0.01, -0.3, 1e-3, 1)) == pytest.approx(expected, rel=1e-11)
    expected = ql.CoxIngersollRoss(0.02, 0.6 * 0.03 / 0.4, 0.4, 0.1).discountBond(0, years, 0.02)
    assert price(CIR(0.03, 0.6, 0.1, -0.2, 1e-3, 1)) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("kappa", [-2.0, -0.3, 0.0, 1e-7, 0.5])
@pytest.mark.parametrize("sigma", [1e-6, 0.3])
def test_bonds_solve_their_riccati_equations_where_the_usual_formulas_cancel(kappa, sigma):
    def solved(slopes):
        return integrate.solve_ivp(lambda _, y: slopes(y[1]), (0, 5), [0, 0], rtol=1e-12, atol=1e-14).y[:, -1]

    expected = solved(lambda b: [-0.01 * b, 1 - kappa * b - sigma**2 * b**2 / 2])
    np.testing.assert_allclose(_cir.bond(5.0, 0.01, kappa, sigma), expected, rtol=1e-8)
    if kappa >= 0:
        expected = solved(lambda b: [-0.01 * b + sigma**2 * b**2 / 2, 1 - kappa * b])
        np.testing.assert_allclose(_vasicek.bond(5.0, 0.01, kappa, sigma), expected, rtol=1e-8)


@pytest.mark.slow
def test_cir_parameters_are_recovered_from_a_long_exact_simulation():
    truth = CIR(0.03, 0.8, 0.1, -0.4, [3e-4, 2e-4, 3e-4], MATURITIES)
    spreads = truth.simulate(jax.random.key(0), 3000, 1 / 52).spreads
    fit = jc.spreads.fit(spreads, model="cir", maturities=MATURITIES, dt=1 / 52, starts=4)
    assert fit.converged
    assert (abs(fit.params - [0.03, 0.8, 0.1, -0.4, 3e-4, 2e-4, 3e-4]) < 4 * fit.table()["sandwich_error"]).all()
    assert fit.std_errors["sigma"] < 0.002

    state = fit.factors("filtered").iloc[-1].to_numpy()
    keys = jax.random.split(jax.random.key(1), 4000)
    paths = np.asarray(jax.vmap(lambda key: fit.model.simulate(key, 27, 1 / 52, state).spreads[-1])(keys))
    forecast = fit.forecast(26).tail(3)
    assert (abs(forecast["mean"] - paths.mean(axis=0)) < 4 * paths.std(axis=0) / 4000**0.5).all()
    np.testing.assert_allclose((forecast["upper"] - forecast["mean"]) / 1.96, paths.std(axis=0), rtol=4 / 8000**0.5)


def test_a_negative_cir_factor_is_floored_and_counted():
    filtered = CIR(0.01, 0.5, 0.2, 0.0, 1e-5, 1.0).filter([0.01, -0.005, 0.01])
    assert list(filtered.floored) == [False, True, False]
    assert filtered.filtered[1, 0] == 0


def test_fixed_values_keep_their_labels_when_factors_are_ordered():
    swapped = Vasicek([0.01, 0.02], [3.0, 0.2], [0.02, 0.01], [0.2, -0.1], TWO_FACTORS.noise, MATURITIES)
    for fixed, expected in (([], TWO_FACTORS), (["noise"], TWO_FACTORS), (["kappa"], swapped)):
        np.testing.assert_array_equal(
            map_parameters(swapped, fixed)[0].relabelled(swapped, swapped.relabel()).theta, expected.theta
        )


def test_gradients_through_a_simulation_are_finite_and_leave_the_maturities_alone():
    slopes = jax.grad(lambda model: model.simulate(jax.random.key(0), 5).spreads.sum())(TWO_FACTORS)
    assert np.isfinite(np.concatenate(jax.tree.leaves(slopes))).all()
    assert not slopes.maturities.any()


@pytest.mark.parametrize("name", ["Vasicek", "CIR"])
def test_the_covariance_form_that_fits_use_agrees_with_the_public_filter(name):
    model = getattr(jc.spreads, name)([0.01, 0.002], [0.3, 4.0], [0.05, 0.1], [-0.2, 0.1], [3e-4] * 3, [1, 5, 10])
    spreads = np.array(model.simulate(jax.random.key(0), 30, 1 / 12).spreads)
    spreads[5, 1] = spreads[9] = np.nan
    plain = model._run(*model._checked(spreads, 1 / 12, None))
    public = model.filter(spreads, 1 / 12)
    np.testing.assert_allclose(plain.filtered, public.filtered, atol=1e-12)
    np.testing.assert_allclose(plain.predicted_covariance, public.predicted_covariance, rtol=1e-8)
