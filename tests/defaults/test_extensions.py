import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import jaxcredit as jc
from jaxcredit.defaults import SwitchingCounts, fit

STAY = [[0.9, 0.1], [0.2, 0.8]]


def test_lags_and_seasons_agree_with_poisson_regression():
    truth = SwitchingCounts(0.3, 0.0, 0.3, 1.0, later_contagion=[0.4], later_lags=[12], seasonal=[0.3, -0.2])
    counts = pd.Series(np.asarray(truth.simulate(jax.random.key(0), 400).counts))
    ours = fit(counts, regimes=1, lags=[1, 12], seasonal=12, harmonics=1, fixed={"persistence": 0}, starts=2)
    angles = 2 * np.pi * np.arange(400) / 12
    design = np.c_[np.ones(400), np.log1p(counts.shift(1)), np.log1p(counts.shift(12)), np.cos(angles), np.sin(angles)]
    theirs, names = (
        sm.Poisson(counts[12:], design[12:]).fit(disp=0),
        ["intercept", "contagion", "later_contagion", "seasonal[1]", "seasonal[2]"],
    )
    assert (ours.log_likelihood, ours.observations) == (pytest.approx(theirs.llf), 388)
    np.testing.assert_allclose([ours.params[names], ours.std_errors[names]], [theirs.params, theirs.bse], atol=1e-4)
    assert (abs(ours.params[names] - [0.3, 0.3, 0.4, 0.3, -0.2]) < 4 * ours.std_errors[names]).all()
    np.testing.assert_allclose(ours.decomposition().sum(axis=1)[12:], design[12:] @ theirs.params, atol=1e-4)
    ahead = theirs.predict(
        [1, np.log1p(counts[399]), np.log1p(counts[388]), np.cos(800 * np.pi / 12), np.sin(800 * np.pi / 12)]
    )
    assert ours.forecast(1)["mean"].item() == pytest.approx(ahead.item(), rel=1e-4)


def test_binomial_counts_agree_with_the_logit():
    rng = np.random.default_rng(1)
    firms, slump = rng.integers(30, 60, 200), rng.normal(size=200)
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
    assert ours.scores()["ranked"][0] == pytest.approx(
        ((masses.cumsum() - (np.arange(61) >= counts[0])) ** 2).sum(), rel=1e-3
    )
    counts[7] = 99
    with pytest.raises(jc.InputError, match=r"above the exposure on 7 \(first: 99 defaults"):
        fit(counts, regimes=1, distribution="binomial", exposure=firms)
    assert "above the exposure on 7" in " ".join(
        jc.defaults._data.counts.prepare(counts, None, firms).concerns()[0].args
    )


def test_the_beta_binomial_law_and_its_draws():
    model, firms = SwitchingCounts(-2.0, 0.0, 0.0, 1.0, dispersion=3.0, link="logit"), np.full(4000, 25)
    law, counts = (
        stats.betabinom(25, 3, 3 * np.exp(2)),
        np.asarray(model.simulate(jax.random.key(0), 4000, None, firms).counts),
    )
    np.testing.assert_allclose(model.log_likelihood_terms(counts, None, firms), law.logpmf(counts), atol=1e-7)
    seen, expected = np.bincount(np.minimum(counts, 9).astype(int)), 4000 * np.r_[law.pmf(np.arange(9)), law.sf(8)]
    assert stats.chisquare(seen, expected).pvalue > 1e-3


def test_transitions_that_follow_covariates_agree_with_enumeration():
    moves = np.array([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.3, 0.3, 0.4]])
    model = SwitchingCounts([0, 1, 2], [0] * 3, [0] * 3, moves, [0.1, 0.2, -0.1], switching=[0.8, -1.5])
    counts, slump = np.array([1, 4, 9, 0, 3]), np.array([0.5, -1, 2, 0.3, -0.4])
    odds = moves * np.exp(slump[:, None, None] * [0, 0.8, -1.5])
    chances, masses = (
        odds / odds.sum(axis=2, keepdims=True),
        stats.poisson.pmf(counts[:, None], np.exp(np.arange(3) + np.outer(slump, [0.1, 0.2, -0.1]))),
    )
    first, dates = np.asarray(model.stationary_distribution()), np.arange(5)
    total = sum(
        first[path[0]] * (chances[dates, path[:-1], path[1:]] * masses[dates, path[1:]]).prod()
        for path in itertools.product(range(3), repeat=6)
    )
    for each in (model, model._permuted(np.array([2, 0, 1]))):
        assert each.log_likelihood(counts, slump) == pytest.approx(np.log(total))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "options"),
    [
        ({"switching": [1.2]}, {"switching": True}),
        ({"link": "logit", "dispersion": [20.0, 20.0]}, {"distribution": "beta-binomial"}),
    ],
)
def test_each_extension_recovers_its_parameters(fields, options):
    slump, firms = np.sin(np.arange(1500) / 9), np.full(1500, 200) if "link" in fields else None
    truth = SwitchingCounts(
        [-3.0, -1.2] if "link" in fields else [0.2, 1.5], [0.1, 0.1], [0.2, 0.2], STAY, [0.2, -0.2], **fields
    )
    found = fit(
        np.asarray(truth.simulate(jax.random.key(2), 1500, slump, firms).counts),
        slump,
        exposure=firms,
        starts=12,
        **options,
    )
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(truth)])
    assert (abs(found.params - values) < 4 * found.std_errors).all()
