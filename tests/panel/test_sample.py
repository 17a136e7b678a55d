import jax
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc


@pytest.mark.parametrize(
    "options",
    [{"slopes": "unit", "variances": "unit"}, pytest.param({"variances": "common", "d": 0.2}, marks=pytest.mark.slow)],
)
def test_the_posterior_agrees_with_the_fit_and_the_truth(options, tmp_path):
    rng = np.random.default_rng(0)
    process = jc.panel.ARFIMA(ar=0.0, d=0.2, sigma=0.01)
    market = pd.Series(rng.normal(size=300) * 100, name="market")
    series = pd.DataFrame(
        {unit: np.array(process.simulate(jax.random.key(unit), 300)) + 1e-4 * market for unit in range(3)}
    )
    series.iloc[100:110, 0] = np.nan
    fit = jc.panel.fit(series, market, order=(0, 0), **options)
    posterior = jc.panel.sample(series, market, order=(0, 0), chains=2, **options)
    assert posterior.converged
    assert list(posterior.params.index) == list(fit.params.index)
    assert not (abs(posterior.params - fit.params) > 0.3 * fit.std_errors).any()
    np.testing.assert_allclose(posterior.std_errors, fit.std_errors, rtol=0.15)
    assert (abs(posterior.params - 1e-4) < 3.5 * posterior.std_errors).filter(like="slope").all()
    jc.save(posterior, tmp_path / "posterior.npz")
    assert float(jc.load(tmp_path / "posterior.npz").model.sigma) == pytest.approx(0.01, rel=0.1)
