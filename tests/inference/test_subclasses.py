"""Whichever of its two likelihood methods a subclass overrides, that is the one fitted."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.scipy import stats
from toy_models import Normal

import jaxcredit as jc
from jaxcredit.inference import maximize, parameter
from jaxcredit.inference._kernels.likelihood import model_terms, model_total

VALUES = np.random.default_rng(0).normal(1.0, 1.0, 50)
PRECISION = 200.0  # of a penalty that pulls the mean toward zero, where the fits start and it has no slope
SHRUNK = VALUES.sum() / (len(VALUES) + PRECISION)


def penalty(model):
    return PRECISION * model.mean**2 / 2


class Penalized(Normal):
    def log_likelihood(self, values):
        return super().log_likelihood(values) - penalty(self)


class BothInOneClass(Normal):
    def log_likelihood_terms(self, values):
        return super().log_likelihood_terms(values)

    def log_likelihood(self, values):
        return self.log_likelihood_terms(values).sum() - penalty(self)


class ShiftedUnderPenalty(Penalized):
    def log_likelihood_terms(self, values):
        return super().log_likelihood_terms(values + 1)


class OnlyTotal(eqx.Module):
    mean: jax.Array = parameter()
    scale: jax.Array = parameter(jc.inference.Positive())

    def log_likelihood(self, values):
        return stats.norm.logpdf(values, self.mean, self.scale).sum()


class ShiftedTerms(OnlyTotal):
    def log_likelihood_terms(self, values):
        return stats.norm.logpdf(values + 1, self.mean, self.scale)


CASES = [
    (Penalized, VALUES, PRECISION),
    (BothInOneClass, VALUES, PRECISION),
    (ShiftedUnderPenalty, VALUES + 1, PRECISION),
    (ShiftedTerms, VALUES + 1, 0.0),
]


@pytest.mark.parametrize(("kind", "seen", "precision"), CASES)
def test_fits_and_samplers_see_the_same_likelihood(kind, seen, precision):
    model = kind(0.3, 1.0)
    expected = stats.norm.logpdf(seen, 0.3).sum() - precision * 0.3**2 / 2
    assert model_total(model, VALUES) == pytest.approx(expected)
    assert model_terms(model, VALUES).sum() == pytest.approx(expected)


@pytest.mark.parametrize("kind", [Penalized, BothInOneClass])
def test_a_penalty_moves_the_estimate_and_its_error(kind):
    fit = maximize(kind(0.0, 1.0), VALUES, fixed=["scale"])
    assert fit.params["mean"] == pytest.approx(SHRUNK, abs=1e-5)
    assert fit.std_errors["mean"] == pytest.approx((len(VALUES) + PRECISION) ** -0.5)
    assert fit.observations == len(VALUES)


@pytest.mark.slow
def test_a_penalty_counts_in_replicates_and_in_a_posterior():
    model = Penalized(0.0, 1.0)
    fits = jc.inference.replicate(lambda _: maximize(model, VALUES, fixed=["scale"]), 2)
    np.testing.assert_allclose(fits.params["mean"], SHRUNK, atol=1e-5)
    posterior = jc.inference.sample(model, VALUES, fixed=["scale"])
    assert posterior.params["mean"] == pytest.approx(SHRUNK, abs=0.01)


@pytest.mark.slow
def test_a_subclass_of_arfima_keeps_its_penalty():
    class Shrunk(jc.panel.ARFIMA):
        def log_likelihood(self, series):
            return super().log_likelihood(series) - 1e4 * (self.d - 0.3) ** 2

    fit = maximize(Shrunk(), VALUES)
    assert fit.params["d"] == pytest.approx(0.3, abs=0.01)
    assert fit.log_likelihood == pytest.approx(fit.model.log_likelihood(VALUES))


@pytest.mark.slow
def test_a_family_says_that_it_takes_only_the_values_of_a_subclass():
    class Own(jc.defaults.SwitchingCounts):
        def log_likelihood(self, counts):
            return super().log_likelihood(counts) - self.contagion.sum() ** 2

    counts = np.random.default_rng(0).poisson(3.0, 96)
    with pytest.warns(jc.DataWarning, match="jc.inference.maximize"):
        jc.defaults.fit(counts, regimes=1, fixed={"persistence": 0}, starts=[Own([1.0], [0.0], [0.0], [[1.0]])])
