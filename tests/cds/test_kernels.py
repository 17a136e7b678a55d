"""The joint-distribution test: alternating a sweep with fresh data must leave the prior as it is."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

from jaxcredit.cds import Priors
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._data.tabulation import tabulate_market
from jaxcredit.cds._kernels.pricing import price_table
from jaxcredit.cds._kernels.sampling import gibbs
from jaxcredit.cds._kernels.sampling.chain_runs import SAMPLERS
from jaxcredit.cds._kernels.sampling.gaussian_paths import Kernels
from jaxcredit.inference import replicate

# Low intensities, so that paths cross zero; and few quotes, so that the chain forgets its start.
PRIORS = Priors((0.002, 0.3), (1.0, 2.0), (-0.3, 0.2), (0.2, 0.3), (10.0, 0.7), (6.0, 0.5))
CHAINS, SWEEPS, LENGTH = 1500, 25, 7


def with_new_quotes(key, state, quotes):
    errors = jnp.where(quotes.dates.seen, state.noise * jr.normal(key, quotes.dates.seen.shape), 0.0)
    logs = price_table.path_log_spreads(state.table, quotes, state.path) + errors
    return state._replace(errors=errors), quotes._replace(dates=quotes.dates._replace(log_spreads=logs))


def features(state):
    steps = jnp.diff(state.path[:LENGTH])
    path = [state.path[0], state.path[LENGTH - 1], (steps**2).sum(), state.elapsed[3], (state.errors**2).sum()]
    return jnp.array([*state.point, state.kappa_p, state.noise, *path])


def chain(key, point, kappa, noise, quotes, tuning, sweep):
    number_key, start_key, path_key, quote_key, sweep_key = jr.split(key, 5)
    row = jr.randint(number_key, (), 0, len(point))
    state = gibbs.State(point[row], kappa[row], noise[row], None, None, None, None)
    start = quotes.start[0] + jnp.sqrt(quotes.start[1]) * jr.normal(start_key)
    path, elapsed = state.model()._path(path_key, len(quotes.dates.live), start, quotes.dt)
    table = price_table.tabulate_model(state.model(), quotes, state.clocked)
    first, _ = with_new_quotes(quote_key, state._replace(path=path, elapsed=elapsed, table=table), quotes)

    def step(state, key):
        state, fresh = with_new_quotes(key, state, quotes)
        return sweep(jr.fold_in(key, 1), state, fresh, tuning, PRIORS)[0], None

    return features(first), features(jax.lax.scan(step, first, jr.split(sweep_key, SWEEPS))[0])


@pytest.mark.parametrize(
    ("sampler", "size"),
    [("guided", 4), *(pytest.param(*case, marks=pytest.mark.slow) for case in [("guided", 3), ("paper", 4)])],
)
def test_a_sweep_keeps_the_joint_distribution(sampler, size):
    spreads = np.full((LENGTH, 2), 0.001)
    spreads[2], spreads[4, 0] = np.nan, np.nan
    quotes = tabulate_market(prepare(spreads, {"maturities": [1, 5]}))
    rng, ones = np.random.default_rng(0), np.ones(len(quotes.dates.live))
    point = rng.normal([np.log(0.002), -0.3, np.log(0.2), np.log(10)], [0.3, 0.2, 0.3, 0.7], (50_000, 4))[:, :size]
    kappa = stats.truncnorm.rvs(-0.5, np.inf, 1, 2, 50_000, random_state=rng)
    noise = np.sqrt(0.5 / rng.gamma(6, size=50_000))
    precision = 3e5 * quotes.dates.seen.any(axis=0)
    tuning = gibbs.Tuning(
        np.diag([0.2, 0.15, 0.2, 0.5][:size]),
        point.mean(axis=0),
        0.002 * ones,
        0.0015 * ones,
        Kernels(precision, 0.002 * precision),
        np.outer([-1e-3, 1e-3, 0, 0][:size], precision),
        0.3 * ones,
        0.3 * ones,
    )
    before, after = replicate(chain, 2 * CHAINS, point, kappa, noise, quotes, tuning, SAMPLERS[sampler], batch_size=1)
    assert (before[:, [0, size + 3]] != after[:, [0, size + 3]]).mean(axis=0).min() > 0.9
    assert stats.ks_2samp(before[:CHAINS], after[CHAINS:]).pvalue.min() > 0.01 / before.shape[1]
    # The paired ranks are the sharper test of any drift.
    ranks = stats.rankdata(np.r_[before, after], axis=0).reshape(2, 2 * CHAINS, -1)
    shifts = ranks[1] - ranks[0]
    assert (abs(shifts.mean(axis=0)) <= 3.5 * shifts.std(axis=0) / np.sqrt(2 * CHAINS)).all()
