"""Small linear algebra, padding, the Poisson sampler and the stationary distribution."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcredit.numerics.linalg import gauss_jordan
from jaxcredit.numerics.padding import padded_length
from jaxcredit.numerics.random import poisson
from jaxcredit.processes._markov import stationary_distribution

seeds = st.integers(0, 2**31)


@given(seeds)
def test_elimination_solves_and_gives_the_determinant(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(5, 8))
    matrix = root @ root.T
    rhs = rng.normal(size=(5, 2))
    solution, pivots = jax.jit(gauss_jordan)(matrix, rhs)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, rhs), rtol=1e-8)
    assert np.prod(pivots) == pytest.approx(np.linalg.det(matrix))


@given(st.integers(1, 10**6))
def test_padding_is_small_and_stable(length):
    padded = padded_length(length)
    assert length <= padded <= max(length * 1.125, length + 15)
    assert padded_length(padded) == padded


@pytest.mark.parametrize("rate", [0.02, 3.0, 59.0, 61.0, 5e3, 1e8, 1e12])
def test_poisson_draws_follow_the_law(rate):
    keys = jax.random.split(jax.random.key(1), 40_000)
    draws = np.asarray(jax.jit(jax.vmap(poisson, (0, None)))(keys, rate))
    law = stats.poisson(rate)
    # Spreading each count over its own step of the distribution function makes true draws uniform.
    uniforms = law.cdf(draws - 1) + np.random.default_rng(0).random(len(draws)) * law.pmf(draws)
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3


@given(seeds)
def test_stationary_distribution_is_invariant(seed):
    transition = np.random.default_rng(seed).dirichlet(np.full(4, 0.3), 4)
    delta = np.asarray(jax.jit(stationary_distribution)(transition))
    np.testing.assert_allclose(delta @ transition, delta, atol=1e-14)
    assert delta.sum() == pytest.approx(1)


def test_stationary_distribution_with_an_absorbing_state():
    np.testing.assert_allclose(stationary_distribution(np.array([[0.9, 0.1], [0.0, 1.0]])), [0, 1])
