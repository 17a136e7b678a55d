import jax
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc

DATES = pd.bdate_range("2024-01-01", periods=60)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sigma"), [("Vasicek", 0.01), ("CIR", 0.06)])
def test_the_posterior_recovers_parameters_and_factors(name, sigma):
    truth = getattr(jc.spreads, name)(0.03, 0.6, sigma, -0.2, [3e-4] * 3, [1, 5, 10])
    draw = truth.simulate(jax.random.key(0), 60)
    spreads = pd.DataFrame(np.array(draw.spreads), DATES, [1, 5, 10])
    spreads.iloc[20, 0] = 0.5
    posterior = jc.spreads.sample(spreads, model=name.lower(), exclude=DATES[20:21], shared=["noise"], chains=2)
    assert (abs(posterior.params - np.hstack(jax.tree.leaves(truth)[:5])) < 3.5 * posterior.std_errors).all()
    factor = posterior.to_arviz().states["factor"].sel(factor_1=1)
    assert list(factor.date.to_index()) == list(DATES)
    assert (
        abs(factor.mean(["chain", "draw"]) - np.asarray(draw.factors[:, 0])) < 4 * factor.std(["chain", "draw"])
    ).all()


@pytest.mark.slow
def test_the_posterior_of_one_parameter_is_that_of_a_grid():
    truth = jc.spreads.Vasicek(0.03, 0.6, 0.01, -0.2, [3e-4] * 2, [1, 5])
    spreads = truth.simulate(jax.random.key(0), 14).spreads
    fixed = {"theta": 0.03, "kappa": 0.6, "sigma": 0.01, "risk_premium": -0.2}
    posterior = jc.spreads.sample(spreads, maturities=[1, 5], fixed=fixed, shared=["noise"], chains=2, warmup=300)
    noises = np.geomspace(5e-5, 3e-3, 200)
    logs = jax.vmap(lambda s: jc.spreads.Vasicek(**fixed, noise=[s, s], maturities=[1, 5]).log_likelihood(spreads))(
        noises
    )
    weights = np.exp(logs - logs.max() - (np.log(noises / 5e-4) / 2) ** 2 / 2)
    error = (posterior.std_errors / np.sqrt(posterior.ess))["noise[1]"]
    assert abs(posterior.params["noise[1]"] - np.average(noises, weights=weights)) < 4 * error
