import numpy as np
import pytest
from scipy import stats

from jaxcredit.numerics import forecast_tests
from jaxcredit.numerics.student import StudentMixture


def test_the_breach_tests_are_likelihood_ratios():
    breaches = np.random.default_rng(0).random(500) < np.where(np.arange(500) < 50, 0.4, 0.01)
    counts = np.bincount(breaches)
    assert forecast_tests.kupiec(breaches, 0.04) == pytest.approx(
        stats.power_divergence(counts, [480, 20], lambda_=0).pvalue
    )
    pairs = stats.contingency.crosstab(breaches[:-1], breaches[1:]).count
    assert forecast_tests.christoffersen(breaches) == pytest.approx(stats.chi2_contingency(pairs, False, 0).pvalue)
    assert forecast_tests.christoffersen(np.zeros(50, bool)) == 1


def test_the_pinball_loss_weighs_each_side_by_its_level():
    assert forecast_tests.pinball_losses(
        np.array([0.0, 3.0]), np.ones((2, 1)), np.array([0.9])
    ).mean() == pytest.approx((0.1 + 1.8) / 2)


@pytest.mark.parametrize("tail", [0.0, 0.3, 1.0])
def test_a_mixtures_quantiles_invert_its_distribution(tail):
    rng = np.random.default_rng(0)
    levels = np.array([0.001, 0.3, 0.5, 0.999])
    weights = rng.dirichlet(np.ones(4), 20)
    locations = rng.normal(size=(20, 4))
    scales = rng.lognormal(size=(20, 4))
    quantiles = StudentMixture(weights, locations, scales, tail).quantiles(levels)
    by_component = stats.t.cdf(quantiles[..., None], 1 / max(tail, 1e-9), locations[:, None], scales[:, None])
    cdf = (weights[:, None] * by_component).sum(axis=-1)
    np.testing.assert_allclose(cdf, np.tile(levels, (20, 1)), atol=5e-6)
