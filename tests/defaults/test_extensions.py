"""Lags, seasons, binomial counts and moving transitions, each against something independent."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import jaxcredit as jc
from jaxcredit.defaults import SwitchingCounts, fit
from jaxcredit.defaults._data.counts import prepare
from jaxcredit.defaults._data.plausibility import data_concerns


def test_lags_and_seasons_agree_with_poisson_regression():
    truth = SwitchingCounts(0.3, 0.0, 0.3, 1.0, later_contagion=[0.4], later_lags=[12], seasonal=[0.3, -0.2])
    counts = pd.Series(np.asarray(truth.simulate(jax.random.key(0), 400).counts))
    ours = fit(counts, regimes=1, lags=[1, 12], seasonal=12, harmonics=1, fixed={"persistence": 0}, starts=2)
    angles = 2 * np.pi * np.arange(400) / 12
    design = np.c_[np.ones(400), np.log1p(counts.shift(1)), np.log1p(counts.shift(12)), np.cos(angles), np.sin(angles)]
    theirs = sm.Poisson(counts[12:], design[12:]).fit(disp=0)
    names = ["intercept", "contagion", "later_contagion", "seasonal[1]", "seasonal[2]"]
    assert (ours.log_likelihood, ours.observations) == (pytest.approx(theirs.llf), 388)
    np.testing.assert_allclose([ours.params[names], ours.std_errors[names]], [theirs.params, theirs.bse], atol=1e-4)
    assert (abs(ours.params[names] - [0.3, 0.3, 0.4, 0.3, -0.2]) < 4 * ours.std_errors[names]).all()
    np.testing.assert_allclose(ours.decomposition().sum(axis=1)[12:], design[12:] @ theirs.params, atol=1e-4)
    next_angle = 2 * np.pi * 400 / 12
    ahead = theirs.predict([1, np.log1p(counts[399]), np.log1p(counts[388]), np.cos(next_angle), np.sin(next_angle)])
    assert ours.forecast(1)["mean"].item() == pytest.approx(ahead.item(), rel=1e-4)


def test_binomial_counts_agree_with_the_logit():
    rng = np.random.default_rng(1)
    firms = rng.integers(30, 60, 200)
    slump = rng.normal(size=200)
    counts = rng.binomial(firms, special.expit(0.5 * slump - 2))
    ours = fit(
        counts,
        slump,
        regimes=1,
        distribution="binomial",
        exposure=firms,
        fixed={"persistence": 0, "contagion": 0},
        starts=2,
    )
    theirs = sm.GLM(np.c_[counts, firms - counts], sm.add_constant(slump), sm.families.Binomial()).fit()
    assert ours.log_likelihood == pytest.approx(theirs.llf)
    np.testing.assert_allclose(ours.std_errors[["intercept", "effects"]], theirs.bse, rtol=1e-4)
    np.testing.assert_allclose(ours.predictions()["default_probability"], theirs.fittedvalues, rtol=1e-4)
    masses = stats.binom.pmf(np.arange(61), firms[0], theirs.fittedvalues[0])
    ranked = ((masses.cumsum() - (np.arange(61) >= counts[0])) ** 2).sum()
    assert ours.scores()["ranked"][0] == pytest.approx(ranked, rel=1e-3)

    counts[7] = 99
    with pytest.raises(jc.InputError, match=r"above the exposure on 7 \(first: 99 defaults"):
        fit(counts, regimes=1, distribution="binomial", exposure=firms)
    assert "above the exposure on 7" in str(data_concerns(prepare(counts, None, firms))[0])


def test_the_beta_binomial_law_and_its_draws():
    model = SwitchingCounts(-2.0, 0.0, 0.0, 1.0, dispersion=3.0, link="logit")
    firms = np.full(4000, 25)
    law = stats.betabinom(25, 3, 3 * np.exp(2))
    counts = np.asarray(model.simulate(jax.random.key(0), 4000, None, firms).counts)
    np.testing.assert_allclose(model.log_likelihood_terms(counts, None, firms), law.logpmf(counts), atol=1e-7)
    frequencies = np.bincount(np.minimum(counts, 9).astype(int))
    expected = 4000 * np.r_[law.pmf(np.arange(9)), law.sf(8)]
    assert stats.chisquare(frequencies, expected).pvalue > 1e-3


def test_transitions_that_follow_covariates_agree_with_enumeration():
    moves = np.array([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.3, 0.3, 0.4]])
    model = SwitchingCounts([0, 1, 2], [0] * 3, [0] * 3, moves, [0.1, 0.2, -0.1], switching=[0.8, -1.5])
    counts = np.array([1, 4, 9, 0, 3])
    slump = np.array([0.5, -1, 2, 0.3, -0.4])
    odds = moves * np.exp(slump[:, None, None] * [0, 0.8, -1.5])
    transitions = odds / odds.sum(axis=2, keepdims=True)
    masses = stats.poisson.pmf(counts[:, None], np.exp(np.arange(3) + np.outer(slump, [0.1, 0.2, -0.1])))
    stationary = np.asarray(model.stationary_distribution())
    dates = np.arange(5)
    total = sum(
        stationary[path[0]] * (transitions[dates, path[:-1], path[1:]] * masses[dates, path[1:]]).prod()
        for path in itertools.product(range(3), repeat=6)
    )
    for labelling in (model, model._permuted(np.array([2, 0, 1]))):
        assert labelling.log_likelihood(counts, slump) == pytest.approx(np.log(total))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "options"),
    [
        ({"switching": [1.2]}, {"switching": True}),
        ({"link": "logit", "dispersion": [20.0, 20.0]}, {"distribution": "beta-binomial"}),
    ],
)
def test_each_extension_recovers_its_parameters(fields, options):
    binomial = "link" in fields
    slump = np.sin(np.arange(1500) / 9)
    firms = np.full(1500, 200) if binomial else None
    truth = SwitchingCounts(
        intercept=[-3.0, -1.2] if binomial else [0.2, 1.5],
        persistence=[0.1, 0.1],
        contagion=[0.2, 0.2],
        transition=[[0.9, 0.1], [0.2, 0.8]],
        effects=[0.2, -0.2],
        **fields,
    )
    counts = np.asarray(truth.simulate(jax.random.key(2), 1500, slump, firms).counts)
    result = fit(counts, slump, exposure=firms, starts=12, **options)
    true_values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(truth)])
    assert (abs(result.params - true_values) < 4 * result.std_errors).all()
