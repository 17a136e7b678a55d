"""The public processes, against QuantLib, SciPy and their own stated moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import jaxcredit as jc
from jaxcredit.processes import CIR, InverseGaussianClock, MarkovChain, Vasicek

KEY = jax.random.key(0)
DRAWS = 20_000
THETA = 0.03
KAPPA = 0.5
SIGMA = 0.1


@pytest.mark.parametrize("kind", [Vasicek, CIR])
def test_survival_is_quantlibs_bond_price(kind):
    rate = 0.02
    years = 7
    peer = ql.Vasicek(rate, KAPPA, THETA, SIGMA) if kind is Vasicek else ql.CoxIngersollRoss(rate, THETA, KAPPA, SIGMA)

    def survival(start):
        return kind(THETA, KAPPA, SIGMA).survival(years, start)

    assert survival(rate) == pytest.approx(peer.discountBond(0, years, rate))
    peer_slope = (peer.discountBond(0, years, rate + 1e-6) - peer.discountBond(0, years, rate - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(survival))(rate) == pytest.approx(peer_slope)


@pytest.mark.parametrize("start", [0.1, None])
@pytest.mark.parametrize("kind", [Vasicek, CIR])
def test_paths_have_the_stated_moments(kind, start):
    process = kind(THETA, KAPPA, SIGMA)
    if start is None:
        mean = THETA
        variance = process.stationary_variance()
    else:
        step = process.step(1.0)
        mean = step.shift + step.decay * start
        variance = step.variance + step.variance_slope * start

    gaps = [0.25, 0, 0.75]
    paths = jax.vmap(lambda key: process.simulate(key, 4, gaps, start))(jax.random.split(KEY, DRAWS))
    ends = np.asarray(paths)[:, -1]
    assert abs(ends.mean() - mean) < 4 * stats.sem(ends)
    assert abs(ends.var() - variance) < 4 * stats.sem((ends - mean) ** 2)


def test_the_clock_is_inverse_gaussian():
    alpha = 8.0
    time = 0.5
    clock = InverseGaussianClock(alpha)
    shape = alpha * time**2
    law = stats.invgauss(time / shape, scale=shape)

    assert stats.kstest(clock.draw(KEY, np.full(DRAWS, time)), law.cdf).pvalue > 1e-3
    np.testing.assert_allclose(clock.log_density([-1, 0.1, 2], time), law.logpdf([-1, 0.1, 2]))
    times, weights = clock.quadrature(time)
    assert weights @ jnp.exp(-times) == pytest.approx(law.expect(lambda x: np.exp(-x)))


@pytest.mark.parametrize("states", [4, 5, 32])
def test_the_stationary_distribution_solves_its_equations_and_has_their_derivative(states):
    rng = np.random.default_rng(states)
    transition, other = rng.dirichlet(np.ones(states), (2, states))
    stationary = jax.jit(lambda *pair: jax.jvp(lambda matrix: MarkovChain(matrix).stationary_distribution(), *pair))
    shares, change = stationary((transition,), (other - transition,))
    np.testing.assert_allclose(shares @ transition, shares)
    np.testing.assert_allclose(change @ transition + shares @ (other - transition), change, atol=1e-14)
    np.testing.assert_allclose([shares.sum(), change.sum()], [1, 0], atol=1e-14)


def test_a_chain_moves_as_its_matrix_says():
    chain = MarkovChain([[0.9, 0.1], [0.3, 0.7]])
    np.testing.assert_allclose(chain.stationary_distribution(), [0.75, 0.25])
    np.testing.assert_allclose(chain.expected_durations(), [10, 10 / 3])

    path = np.asarray(chain.simulate(KEY, DRAWS, start=1))
    assert path[0] == 1
    after_state_1 = path[1:][path[:-1] == 1]
    exits = int((after_state_1 == 0).sum())
    assert stats.binomtest(exits, len(after_state_1), 0.3).pvalue > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CIR(-1, 1, 1), "theta must be positive"),
        (lambda: Vasicek(-1, 0, 1), "kappa must be positive"),
        (lambda: CIR(1, 1, 1).draw(KEY, -1, 1), "cannot start below zero"),
        (lambda: MarkovChain([[0.5, 0.6], [0, 1]]), "must sum to 1"),
        (lambda: MarkovChain(np.eye(2)).simulate(KEY, 5, start=2), "a state's number"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
