"""Regime, particle and nonlinear systems, the laws of their observations, and simulation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from own_models import ByParticles, Factor, LogIntensity, NoisyAutoregression, SharedRegime, SwitchingMean
from scipy import stats

import jaxcredit as jc
from jaxcredit.filters import Binomial, Normal, Poisson, RegimeSwitching, StudentT, hamilton_filter
from jaxcredit.inference import Simplex, parameter
from jaxcredit.statespace import fit
from jaxcredit.statespace._kernels.scoring import objective_of

KEY = jax.random.key(0)
TRANSITION = np.array([[0.9, 0.1], [0.3, 0.7]])


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (lambda: Normal([0.0, 2.0], 1.5), stats.norm([0.0, 2.0], 1.5)),
        (lambda: StudentT([5.0, 9.0], 1.0, 2.0), stats.t([5.0, 9.0], 1.0, 2.0)),
        (lambda: Poisson([0.3, 40.0]), stats.poisson([0.3, 40.0])),
        (lambda: Binomial([3.0, 500.0], [0.4, 0.01]), stats.binom([3, 500], [0.4, 0.01])),
    ],
)
def test_a_law_is_scipys(law, peer):
    law = law()
    values = np.array([-1.0, 0.0, 0.5, 1.0, 3.0, 4.0, 38.0])[:, None] * np.ones(2)
    log_density = peer.logpmf if law.is_discrete else peer.logpdf
    log_probabilities, below = jax.jit(lambda: (law.log_prob(values), law.cdf(values)))()
    np.testing.assert_allclose(log_probabilities, log_density(values), rtol=1e-10)
    np.testing.assert_allclose(below, peer.cdf(values), atol=1e-12)
    np.testing.assert_allclose([law.mean, law.variance], np.broadcast_to(peer.stats(), (2, 2)))
    draws = np.asarray(jax.jit(jax.vmap(law.sample))(jax.random.split(KEY, 20_000)))
    for value in np.quantile(draws, [0.1, 0.5, 0.9], axis=0):
        np.testing.assert_allclose((draws <= value).mean(axis=0), peer.cdf(value), atol=0.012)


def test_a_probability_of_zero_has_a_finite_derivative():
    slope = jax.grad(lambda probability: Binomial(10.0, probability).log_prob(0.0))(0.0)
    assert slope == -10


def test_an_observation_skips_missing_cells_and_may_be_numpyros():
    counts = np.array([[1.0, 4.0], [np.nan, 9.0], [np.nan, np.nan], [0.0, 2.0]])
    rates = jnp.array([[1.0, 3.0], [2.0, 8.0]])
    by_hand = np.nansum(stats.poisson.logpmf(counts[:, None], rates), axis=-1)
    expected = hamilton_filter(RegimeSwitching(TRANSITION), by_hand).log_likelihood
    for law in (Poisson, dist.Poisson):

        def log_likelihood(rates, law=law):
            system = RegimeSwitching(TRANSITION, observation=lambda regime: law(rates[regime]))
            return hamilton_filter(system, counts).log_likelihood

        value, gradient = jax.jit(jax.value_and_grad(log_likelihood))(rates)
        assert value == pytest.approx(expected)
        assert np.isfinite(gradient).all()


class DiffuseLoading(jc.statespace.Model):
    """The diffuse date's term depends on the parameter too."""

    loading: jax.Array = parameter()

    def system(self):
        return jc.filters.LinearGaussian(None, None, 1.0, 1.0, self.loading, 0.5, start="diffuse")


@pytest.mark.parametrize("model", [DiffuseLoading(0.7), NoisyAutoregression(0.8, 1.0)], ids=["diffuse", "known"])
def test_fisher_scoring_has_the_likelihoods_value_and_gradient(model):
    objective = objective_of(model, np.array([0.3, np.nan, 1.1, 0.2]), None)
    point = objective.parameter_map.encode(model)
    evaluation, (terms, scores) = jax.jit(lambda point: (objective.evaluate(point), objective.scores(point)))(point)
    np.testing.assert_allclose([evaluation.value, *evaluation.gradient], [terms.sum(), *scores.sum(axis=1)])


class RegimeEcho(jc.statespace.Model):
    """The mean depends on the regime before too, and the chain on a covariate."""

    means: jax.Array = parameter()

    def system(self, stay):
        transition = jnp.where(jnp.eye(2), stay[:, None, None], 1 - stay[:, None, None])

        def observation(regimes, _):
            return Normal(self.means[regimes[0]] + 0.5 * regimes[1], 1.0)

        return RegimeSwitching(transition, observation=observation, lags=1)


@pytest.mark.slow
def test_a_forecast_with_lags_and_a_varying_chain_sums_over_all_paths():
    stay = np.array([0.8, 0.6, 0.9, 0.7, 0.95, 0.2])
    values = np.array([0.1, 2.5, 2.2, -0.3])
    result = fit(RegimeEcho([0.0, 2.0]), values, covariates=stay[:4], starts=1)
    paths = np.array(list(itertools.product([0, 1], repeat=7)))  # from the date before the first
    means = np.asarray(result.model.means)[paths[:, 1:]] + 0.5 * paths[:, :-1]
    weights = np.where(paths[:, 1:] == paths[:, :-1], stay, 1 - stay).prod(axis=1)
    weights *= stats.norm.pdf(values, means[:, :4]).prod(axis=1)
    expected = weights @ means[:, 4:] / weights.sum()
    np.testing.assert_allclose(result.forecast(2, covariates=stay[4:])["mean"], expected)
    draws = result.forecast_paths(2, paths=40_000, covariates=stay[4:])
    np.testing.assert_allclose(draws.groupby("date").mean(), expected, atol=0.03)


class OnlyDensity(jc.statespace.Model):
    transition: jax.Array = parameter(Simplex())
    means: jax.Array = parameter()

    def system(self):
        return RegimeSwitching(self.transition, lambda value: norm.logpdf(value, self.means))


@pytest.mark.slow
def test_a_bare_log_density_gets_a_fit_and_states_and_is_told_what_to_add():
    with_law = SwitchingMean(TRANSITION, [0.0, 3.0], [1.0, 1.0])
    values = np.array(with_law.simulate(KEY, 80).observations)
    values[[0, 30]] = np.nan
    result = fit(OnlyDensity(TRANSITION, [0.0, 2.0]), values)
    expected = fit(with_law, values, fixed=["variances"])
    assert (result.observations, result.log_likelihood) == (78, pytest.approx(expected.log_likelihood))
    np.testing.assert_allclose(result.states(), expected.states(), atol=1e-4)
    for verb in (
        result.forecast,
        result.residuals,
        lambda: result.model.simulate(KEY, 5),
        lambda: jc.statespace.study(result.model, 50),
        lambda: jc.statespace.backtest(result.model, values, holdout_from=40),
    ):
        with pytest.raises(jc.InputError, match="Give it observation="):
            verb()


@pytest.mark.slow
def test_count_quantiles_and_joint_paths_agree():
    truth = SharedRegime(TRANSITION, [-2.5, -1.8], 0.6)
    firms = pd.DataFrame({"BB": 400.0, "B": 150.0}, pd.RangeIndex(1981, 2083, name="year"))
    counts = pd.DataFrame(truth.simulate(KEY, 100, firms[:100]).observations, firms.index[:100], firms.columns)
    result = fit(truth, counts, covariates=firms)
    forecast = result.forecast(2, alpha=0.2, covariates=firms[["B", "BB"]])  # joined by year and by name
    paths = result.forecast_paths(2, paths=50_000, covariates=firms)
    for (year, rating), row in forecast.iterrows():
        draws = paths.xs(year, level="date")[rating]
        assert (draws.mean(), draws.std()) == pytest.approx((row["mean"], row["std_dev"]), rel=0.02)
        assert (draws < row["upper"]).mean() - 0.005 < 0.9 <= (draws <= row["upper"]).mean() + 0.005
    assert paths.corr().iloc[0, 1] > 0.5  # through the regime that they share


@pytest.mark.slow
def test_a_particle_system_gives_the_kalman_filters_answers(tmp_path):
    values = np.array(NoisyAutoregression(0.8, 1.0).simulate(KEY, 60).observations)
    values[20] = np.nan
    result = fit(ByParticles(0.3, 2.0), values)
    exact = fit(NoisyAutoregression(0.3, 2.0), values)
    assert isinstance(result, jc.inference.ParticleFit)
    assert (abs(result.params - exact.params) < 4 * result.monte_carlo_errors + 0.02 * exact.std_errors).all()
    assert result.observations == 59

    def assert_near(ours, theirs):
        assert np.sqrt(np.nanmean(np.square(np.asarray(ours) - np.asarray(theirs)))) < 0.08

    for kind in ("predicted", "filtered", "smoothed"):
        assert_near(result.states(kind), exact.states(kind))
        assert_near(result.state_errors(kind), exact.state_errors(kind))
        assert_near(result.predictions(kind), exact.predictions(kind))
    assert_near(result.residuals("standardized"), exact.residuals("standardized"))
    assert_near(result.forecast(3) / 2, exact.forecast(3) / 2)
    assert_near(result.forecast_paths(3).groupby("date").std(), exact.forecast(3)["std_dev"])
    jc.save(result, tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(jc.load(tmp_path / "fit.npz", models=[ByParticles]).states(), result.states())

    options = {"holdout_from": 40, "horizon": 3, "rivals": exact.model}
    backtest = jc.statespace.backtest(result.model, values, **options)
    for each in (backtest, backtest.at_horizon):
        np.testing.assert_allclose(*each.log_scores.T.to_numpy(), rtol=0.1)  # a score in a tail rests on few particles


@pytest.mark.slow
def test_a_nonlinear_system_is_the_extended_filter():
    truth = LogIntensity(0.0, 0.02, 0.01)
    values = truth.simulate(KEY, 300).observations
    result = fit(LogIntensity(0.5, 0.1, 0.1), values)
    system = result.model.system()
    assert (abs(result.params - [0.0, 0.02, 0.01]) < 3 * result.std_errors).all()
    assert result.log_likelihood == pytest.approx(jc.filters.extended_kalman_filter(system, values).log_likelihood)
    np.testing.assert_allclose(result.states(), jc.filters.extended_kalman_smoother(system, values).smoothed)
    assert result.forecast(60)["mean"].iloc[-1] == pytest.approx(np.exp(result.params["mean"]), rel=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        Factor(0.7, [1.0, 0.5], [0.3, 0.5]),
        SwitchingMean(TRANSITION, [0.0, 3.0], [1.0, 2.0]),
        pytest.param(ByParticles(0.8, 1.0), marks=pytest.mark.slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_simulated_histories_have_the_law_of_the_likelihood(model):
    """The score at the truth has the mean zero only if they do."""
    judge = NoisyAutoregression(0.8, 1.0) if isinstance(model, ByParticles) else model
    vector_map = jc.inference.VectorMap(judge)

    def score(key):
        values = model.simulate(key, 4).observations
        return jax.grad(lambda vector: vector_map.to_model(vector).log_likelihood(values))(vector_map.to_vector(judge))

    scores = np.asarray(jax.jit(jax.vmap(score))(jax.random.split(KEY, 20_000)))
    assert (abs(scores.mean(axis=0)) < 4 * stats.sem(scores)).all()
