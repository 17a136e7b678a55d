"""Noises at and near zero, in a dynamic Nelson-Siegel model of Treasury yields."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.inference import Positive, maximize, parameter


class NelsonSiegel(eqx.Module):
    mean: jax.Array = parameter()
    transition: jax.Array = parameter()
    root: jax.Array = parameter()  # the lower triangle of the shocks' Cholesky factor
    noise: jax.Array = parameter(Positive())

    def log_likelihood_terms(self, yields):
        decays = 0.7308 * np.array([3, 5, 7, 10])  # Diebold and Li's rate, times the maturities in years
        slopes = (1 - np.exp(-decays)) / decays
        loadings = np.column_stack([np.ones(4), slopes, slopes - np.exp(-decays)])
        root = jnp.zeros((3, 3)).at[np.tril_indices(3)].set(self.root)
        drift = self.mean - self.transition @ self.mean
        system = jc.filters.LinearGaussian(
            self.mean, 10 * np.eye(3), self.transition, root @ root.T, loadings, self.noise**2, drift
        )
        return jc.filters.kalman_filter(system, yields).log_likelihood_terms


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.BoundaryWarning")
def test_nelson_siegel_has_the_same_noises_on_their_bound_from_any_start(data):
    yields = pd.read_csv(data / "spreads/treasury-yields-percent.csv", index_col=0).to_numpy()

    def fit_from(noise, yields):
        root = np.array([0.3, 0, 0.3, 0, 0, 0.5])
        return maximize(NelsonSiegel(np.array([6.0, -2, 0]), 0.9 * np.eye(3), root, np.full(4, noise)), yields)

    fits = [fit_from(noise, yields) for noise in (0.01, 0.1, 0.3, 1.0, 3.0)]
    for fit in fits:
        assert fit.log_likelihood == pytest.approx(fits[0].log_likelihood, abs=1e-5)
        assert fit.flags[fit.flags != ""].to_dict() == {"noise[1]": "on bound", "noise[4]": "on bound"}

    def noise_at(scale):
        return fit_from(0.3, scale * yields).model.noise

    slope = np.asarray(jax.jit(jax.jacfwd(noise_at))(1.0))
    by_refits = (noise_at(1.01) - noise_at(0.99)) / 0.02
    np.testing.assert_array_equal(slope[[0, 3]], 0)
    np.testing.assert_allclose(slope[1:3], by_refits[1:3], rtol=0.01)
