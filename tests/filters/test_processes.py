import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import jaxcredit as jc
from jaxcredit.processes import CIR, InverseGaussianClock, MarkovChain, Vasicek

KEY, COUNT = jax.random.key(0), 20_000


def test_survival_is_quantlibs_bond_price():
    peers = {Vasicek: ql.Vasicek(0.02, 0.5, 0.03, 0.1), CIR: ql.CoxIngersollRoss(0.02, 0.03, 0.5, 0.1)}
    for kind, peer in peers.items():
        assert kind(0.03, 0.5, 0.1).survival(7, 0.02) == pytest.approx(peer.discountBond(0, 7, 0.02))
        slope = jax.jit(jax.grad(lambda start, kind=kind: kind(0.03, 0.5, 0.1).survival(7, start)))(0.02)
        assert slope == pytest.approx((peer.discountBond(0, 7, 0.020001) - peer.discountBond(0, 7, 0.019999)) / 2e-6)


@pytest.mark.parametrize("kind", [Vasicek, CIR])
def test_paths_have_the_stated_moments(kind):
    process, keys = kind(0.03, 0.5, 0.1), jax.random.split(KEY, COUNT)
    shift, decay, variance, slope = process.step(1.0)
    for start, mean, spread in (
        (0.1, shift + decay * 0.1, variance + slope * 0.1),
        (None, 0.03, process.stationary_variance()),
    ):
        ends = np.asarray(jax.vmap(lambda key, start=start: process.simulate(key, 4, [0.25, 0, 0.75], start))(keys))[
            :, -1
        ]
        assert abs(ends.mean() - mean) < 4 * stats.sem(ends)
        assert abs(ends.var() - spread) < 4 * stats.sem((ends - mean) ** 2)


def test_the_clock_is_inverse_gaussian():
    clock, law = InverseGaussianClock(8.0), stats.invgauss(0.5 / 2, scale=2)
    assert stats.kstest(clock.draw(KEY, np.full(COUNT, 0.5)), law.cdf).pvalue > 1e-3
    np.testing.assert_allclose(clock.log_density([-1, 0.1, 2], 0.5), law.logpdf([-1, 0.1, 2]))
    times, weights = clock.quadrature(0.5)
    assert weights @ jnp.exp(-times) == pytest.approx(law.expect(lambda x: np.exp(-x)))


def test_a_chain_moves_as_its_matrix_says():
    chain = MarkovChain([[0.9, 0.1], [0.3, 0.7]])
    path = np.asarray(chain.simulate(KEY, COUNT, start=1))
    np.testing.assert_allclose(
        [chain.stationary_distribution(), chain.expected_durations()], [[0.75, 0.25], [10, 10 / 3]]
    )
    assert path[0] == 1
    assert stats.binomtest(int((path[:-1] > path[1:]).sum()), int(path[:-1].sum()), 0.3).pvalue > 1e-3


@pytest.mark.parametrize(
    "make", [lambda: CIR(-1, 1, 1), lambda: CIR(1, 1, 1).draw(KEY, -1, 1), lambda: MarkovChain([[0.5, 0.6], [0, 1]])]
)
def test_bad_input_is_refused(make):
    with pytest.raises(jc.InputError):
        make()
