"""The joint-distribution test of Geweke (2004): alternating a sweep with fresh data must leave the prior as it is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

from jaxcredit.cds import Priors
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._data.tabulation import tabulate_market
from jaxcredit.cds._kernels.sampling import gibbs
from jaxcredit.cds._kernels.sampling.chain_runs import SAMPLERS
from jaxcredit.cds._kernels.sampling.gaussian_paths import GaussianKernels
from jaxcredit.inference import replicate

# Low intensities, so that paths cross zero; and few quotes, so that the chain forgets its start.
PRIORS = Priors(
    mu=(0.002, 0.3), kappa_p=(1.0, 2.0), kappa_q=(-0.3, 0.2), sigma=(0.2, 0.3), alpha=(10.0, 0.7), noise=(6.0, 0.5)
)
CHAINS = 1500
SWEEPS = 25
LENGTH = 7


class PriorDraws(NamedTuple):
    point: np.ndarray
    kappa_p: np.ndarray
    noise: np.ndarray


def draw_from_priors(size, count=50_000):
    rng = np.random.default_rng(0)
    point = rng.normal([np.log(0.002), -0.3, np.log(0.2), np.log(10)], [0.3, 0.2, 0.3, 0.7], (count, 4))
    kappa_p = stats.truncnorm.rvs(-0.5, np.inf, 1, 2, count, random_state=rng)
    return PriorDraws(point[:, :size], kappa_p, noise=np.sqrt(0.5 / rng.gamma(6, size=count)))


def with_new_quotes(key, state, quotes):
    observed = quotes.dates.observed
    errors = jnp.where(observed, state.noise * jr.normal(key, observed.shape), 0.0)
    log_quotes = quotes.log_spreads(state.coefficients, state.path) + errors
    return state._replace(errors=errors), quotes._replace(dates=quotes.dates._replace(log_quotes=log_quotes))


def features(state):
    steps = jnp.diff(state.path[:LENGTH])
    path = [state.path[0], state.path[LENGTH - 1], (steps**2).sum(), state.elapsed[3], (state.errors**2).sum()]
    return jnp.array([*state.point, state.kappa_p, state.noise, *path])


def chain(key, prior_draws, quotes, tuning, sweep):
    """The features of a state from the prior, and of the state some sweeps later."""
    row_key, start_key, path_key, quote_key, sweep_key = jr.split(key, 5)
    row = jr.randint(row_key, (), 0, len(prior_draws.point))
    point, kappa_p, noise = jax.tree.map(lambda draws: draws[row], prior_draws)
    model = gibbs.model_at(point, kappa_p, noise)
    start = quotes.start_mean + jnp.sqrt(quotes.start_variance) * jr.normal(start_key)
    path, elapsed = model._draw_path(path_key, quotes.length, start, quotes.dt)
    coefficients = quotes.tabulate(model, gibbs.has_alpha(point))
    state = gibbs.ChainState(point, kappa_p, noise, path=path, elapsed=elapsed, coefficients=coefficients, errors=None)
    first, _ = with_new_quotes(quote_key, state, quotes)

    def step(state, key):
        state, fresh = with_new_quotes(key, state, quotes)
        return sweep(jr.fold_in(key, 1), state, fresh, tuning, PRIORS).state, None

    last, _ = jax.lax.scan(step, first, jr.split(sweep_key, SWEEPS))
    return features(first), features(last)


@pytest.mark.parametrize(
    ("sampler", "size"),
    [("guided", 4), *(pytest.param(*case, marks=pytest.mark.slow) for case in [("guided", 3), ("paper", 4)])],
)
def test_a_sweep_keeps_the_joint_distribution(sampler, size):
    spreads = np.full((LENGTH, 2), 0.001)
    spreads[2] = np.nan
    spreads[4, 0] = np.nan
    quotes = tabulate_market(prepare(spreads, {"maturities": [1, 5]}))
    prior_draws = draw_from_priors(size)
    precision = 3e5 * quotes.dates.observed.any(axis=0)
    tuning = gibbs.SamplerTuning(
        walk_factor=np.diag([0.2, 0.15, 0.2, 0.5][:size]),
        point=prior_draws.point.mean(axis=0),
        path_mean=np.full(quotes.length, 0.002),
        path_std_dev=np.full(quotes.length, 0.0015),
        kernels=GaussianKernels(precision=precision, weighted_mean=0.002 * precision),
        kernel_slopes=np.outer([-1e-3, 1e-3, 0, 0][:size], precision),
        cut_probability=np.full(quotes.length, 0.3),
        step_size=np.full(quotes.length, 0.3),
    )
    before, after = replicate(chain, 2 * CHAINS, prior_draws, quotes, tuning, SAMPLERS[sampler], batch_size=1)

    must_move = [0, size + 3]  # log mu, and the last intensity
    assert (before[:, must_move] != after[:, must_move]).mean(axis=0).min() > 0.9
    assert stats.ks_2samp(before[:CHAINS], after[CHAINS:]).pvalue.min() > 0.01 / before.shape[1]
    # The paired ranks are the sharper test of any drift.
    ranks_before, ranks_after = stats.rankdata(np.r_[before, after], axis=0).reshape(2, 2 * CHAINS, -1)
    shifts = ranks_after - ranks_before
    assert (abs(shifts.mean(axis=0)) <= 3.5 * shifts.std(axis=0) / np.sqrt(2 * CHAINS)).all()
