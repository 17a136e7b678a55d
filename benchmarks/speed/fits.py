"""Whole fits with standard errors beside statsmodels', on one core: `python -m benchmarks.speed.fits [model ...]`.

Both sides have the same model, data and start, and must reach the same maximum. statsmodels gets the quicker of its two
gradient optimisers that does so. Our cold time is the first fit of a process, with no cache on disk. The Nelson-Siegel
model is fitted to the Treasury yields in the folder that JAXCREDIT_DATA names.
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.signal import lfilter

import jaxcredit as jc
from benchmarks.speed.harness import isolated, timed
from benchmarks.speed.microtiming import best_seconds, use_one_core
from jaxcredit.inference import Interval, Positive, parameter

SAME_MAXIMUM = 1e-3  # in log-likelihood
DECAYS = 0.7308 * np.array([3, 5, 7, 10])  # Diebold and Li's rate, times the maturities in years
SLOPES = (1 - np.exp(-DECAYS)) / DECAYS
LOADINGS = np.column_stack([np.ones(4), SLOPES, SLOPES - np.exp(-DECAYS)])
FIRST_COVARIANCE = 10 * np.eye(3)
LOWER = np.tril_indices(3)


class ARMA(eqx.Module):
    ar: jax.Array = parameter(Interval(-1, 1))
    ma: jax.Array = parameter(Interval(-1, 1))
    variance: jax.Array = parameter(Positive())

    def log_likelihood_terms(self, values):
        impact = jnp.array([1.0, self.ma])
        shocks = self.variance * jnp.outer(impact, impact)
        stationary = shocks.at[0, 0].mul((1 + 2 * self.ar * self.ma + self.ma**2) / (1 - self.ar**2))
        system = jc.filters.LinearGaussian(0.0, stationary, [[self.ar, 1.0], [0.0, 0.0]], shocks, [1.0, 0.0], 0.0)
        return jc.filters.kalman_filter(system, values).log_likelihood_terms


class NelsonSiegel(eqx.Module):
    mean: jax.Array = parameter()
    transition: jax.Array = parameter()
    root: jax.Array = parameter()  # the lower triangle of the shocks' Cholesky factor
    noise: jax.Array = parameter(Positive())

    def log_likelihood_terms(self, yields):
        root = jnp.zeros((3, 3)).at[LOWER].set(self.root)
        drift = self.mean - self.transition @ self.mean
        system = jc.filters.LinearGaussian(
            self.mean, FIRST_COVARIANCE, self.transition, root @ root.T, LOADINGS, self.noise**2, drift
        )
        return jc.filters.kalman_filter(system, yields).log_likelihood_terms


class PeerNelsonSiegel(sm.tsa.statespace.MLEModel):
    def __init__(self, yields):
        super().__init__(yields, k_states=3, filter_univariate=True)
        self["design"] = LOADINGS
        self["selection"] = np.eye(3)

    def update(self, params, **options):
        mean, transition, lower, noise = np.split(super().update(params, **options), [3, 12, 18])
        root = np.zeros((3, 3), lower.dtype)
        root[LOWER] = lower
        self["transition"] = transition.reshape(3, 3)
        self["state_intercept"] = mean - transition.reshape(3, 3) @ mean
        self["state_cov"] = root @ root.T
        self["obs_cov"] = np.diag(noise**2)
        self.ssm.initialize_known(mean, FIRST_COVARIANCE.astype(mean.dtype))


def arma():
    values = lfilter([1, 0.3], [1, -0.6], np.random.default_rng(0).normal(size=1000))
    return ARMA, partial(sm.tsa.SARIMAX, order=(1, 0, 1)), [0.1, 0.1, 1.0], values


def nelson_siegel():
    yields = pd.read_csv(Path(os.environ["JAXCREDIT_DATA"], "spreads/treasury-yields-percent.csv"), index_col=0)
    start = [np.array([6.0, -2, 0]), 0.9 * np.eye(3), np.array([0.3, 0, 0.3, 0, 0, 0.5]), np.full(4, 0.1)]
    return NelsonSiegel, PeerNelsonSiegel, start, yields.to_numpy()


PROBLEMS = {"arma": arma, "nelson-siegel": nelson_siegel}


def measure(name):
    """Our cold and warm seconds, and the peer's."""
    use_one_core()
    warnings.simplefilter("ignore")
    model, peer_model, start, data = PROBLEMS[name]()

    def ours():
        fit = jc.inference.maximize(model(*start), data)
        return fit.log_likelihood, fit.std_errors

    def peer(method):
        fit = peer_model(data).fit(
            np.hstack([np.ravel(each) for each in start]), method=method, maxiter=500, disp=False
        )
        return fit.llf, fit.bse

    cold, (maximum, _) = timed(ours)
    peers = {method: partial(peer, method) for method in ("bfgs", "lbfgs")}
    peers = {method: call for method, call in peers.items() if abs(call()[0] - maximum) < SAME_MAXIMUM}
    seconds = best_seconds(peers | {"ours": ours}, turns=5)
    warm = seconds.pop("ours")
    return cold, warm, min(seconds.values())


def main():
    print("| Model | Ours cold, s | Ours warm, s | statsmodels, s | Ratio |")
    for name in sys.argv[1:] or PROBLEMS:
        cold, warm, _, peer = isolated(measure, name, cores=[max(os.sched_getaffinity(0))])
        print(f"| {name} | {cold:.1f} | {warm:.3g} | {peer:.3g} | {peer / warm:.1f} |", flush=True)


if __name__ == "__main__":
    main()
