"""`fit` under transformations, `update`, `sample` and `study`, and what they say of bad input."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from own_models import ByParticles, Factor, Level, NoisyAutoregression, SwitchingMean, TrendWithRegressor

import jaxcredit as jc
from jaxcredit.filters import LinearGaussian, Normal, RegimeSwitching
from jaxcredit.inference import Positive, parameter
from jaxcredit.statespace import Model, fit, sample, study
from jaxcredit.statespace._data.series import prepare

KEY = jax.random.key(0)
DATES = pd.period_range("2010-01", periods=120, freq="M")
DATA = pd.Series(Level(1.0, 0.3).simulate(KEY, 120).observations, DATES, name="y")


@pytest.fixture(scope="module")
def level():
    return fit(Level(1.0, 1.0), DATA)


def test_the_order_of_the_rows_and_skipped_months_do_not_matter(level):
    pd.testing.assert_series_equal(fit(Level(1.0, 1.0), DATA[::-1]).params, level.params)
    with pytest.warns(jc.DataWarning, match="skip 2010-06-01"):
        skipping = fit(Level(1.0, 1.0), DATA.drop(DATES[5]))
    pd.testing.assert_series_equal(skipping.params, fit(Level(1.0, 1.0), DATA, exclude=["2010-06"]).params)
    assert skipping.influence().index.equals(DATES)


@pytest.mark.parametrize("scale", [1e-4, 1e3])
def test_plain_starting_values_serve_in_any_units(level, scale):
    centred = DATA - DATA.iloc[0]
    np.testing.assert_allclose(fit(Level(1.0, 1.0), scale * centred).params / scale**2, level.params, rtol=0.02)


def test_an_update_adds_dates_and_keeps_the_estimates(level):
    later = pd.Series([1.0, 2.0], pd.period_range("2020-01", periods=2, freq="M")) + DATA.iloc[-1]
    whole = jc.filters.kalman_filter(level.model.system(), pd.concat([DATA, later]))
    for new in (later, later.to_numpy(), pd.concat([DATA[-3:], later])):
        updated = level.update(new)
        pd.testing.assert_series_equal(updated.params, level.params)
        assert updated.forecast(1).loc["2020-03", "mean"] == pytest.approx(whole.filtered[-1, 0])
    assert "updated to 2020-02-01" in updated.summary()
    assert len(level.data) == 120
    for new, message in [
        (DATA[-3:], "must add dates after 2019-12-01"),
        (pd.concat([DATA[-1:] + 1, later]), "change the values of 2019-12-01"),
        (np.ones((2, 2)), "must have the columns y"),
        ([np.inf], "must be finite"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            level.update(new)


def test_covariates_are_joined_by_month_and_fill_a_gap_if_they_can():
    month_ends = pd.Series(np.arange(122.0), pd.date_range("2010-01", periods=122, freq="ME"))
    for data in (DATA, DATA.to_timestamp()):
        with pytest.warns(jc.DataWarning, match="count as missing"):
            joined = prepare(data.drop(data.index[5]), month_ends)
        np.testing.assert_array_equal(joined.covariate_arrays(), np.arange(120))
    with pytest.warns(jc.DataWarning, match="skip 2020-01-01"):
        updated = joined.with_new_rows(pd.Series([1.0], pd.to_datetime(["2020-02-01"])), month_ends)
    np.testing.assert_array_equal(updated.covariate_arrays(), np.arange(122))
    with pytest.warns(jc.DataWarning, match="the gap is closed"):
        assert len(prepare(DATA.drop(DATES[5]), np.ones(119)).table) == 119


class Penalised(Level):
    def log_likelihood(self, data):
        return super().log_likelihood(data) - 1e4 * (self.drift - 0.5) ** 2


@pytest.mark.slow
def test_a_subclasss_own_likelihood_is_fitted():
    assert fit(Penalised(1.0, 1.0), DATA).params["drift"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_a_fit_is_differentiated_in_its_data(level):
    gradient = jax.grad(lambda values: fit(Level(1.0, 1.0), values).model.noise)(DATA.to_numpy())
    step = 0.05 * (np.arange(120) == 40)
    above, below = (fit(Level(1.0, 1.0), DATA + sign * step).params["noise"] for sign in (1, -1))
    assert gradient[40] == pytest.approx((above - below) / 0.1, rel=0.02)


class WithPrior(NoisyAutoregression):
    def log_prior(self):
        return -self.noise


class ParticlesWithPrior(ByParticles):
    def log_prior(self):
        return -self.noise


@pytest.mark.slow
@pytest.mark.parametrize("kind", [WithPrior, ParticlesWithPrior])
def test_the_posterior_and_its_states_are_those_of_a_grid(kind):
    values = NoisyAutoregression(0.8, 1.0).simulate(KEY, 20).observations
    noises = np.linspace(0.005, 8, 800)

    def at(noise):
        model = WithPrior(0.8, noise)
        return model.log_likelihood(values) + model.log_prior(), jc.filters.kalman_smoother(model.system(), values)[0]

    log_weights, states = jax.vmap(at)(noises)
    weights = np.asarray(jax.nn.softmax(log_weights))
    posterior = sample(kind(0.8, 1.0), values, fixed=["persistence"], chains=2, draws=1500, warmup=400)
    error = posterior.std_errors["noise"] / posterior.ess["noise"] ** 0.5
    assert abs(posterior.params["noise"] - weights @ noises) < 4 * error
    paths = posterior.to_arviz()["states"]["state"]
    np.testing.assert_allclose(paths.mean(["chain", "draw"])[:, 0], weights @ states[..., 0], atol=0.25)


@pytest.mark.slow
def test_intervals_cover_and_a_replicate_depends_only_on_its_number(tmp_path):
    result = study(Factor(0.7, [1.0, 0.5, -0.8], [0.3, 0.5, 0.4]), length=400, replicates=2000)
    table = result.table()
    assert result.failed == 0
    assert table["coverage"].between(0.92, 0.97).all()
    np.testing.assert_allclose(table["mean_error"], table["std_dev"], rtol=0.07)
    with ThreadPoolExecutor(1) as executor:
        few = study(Factor(0.7, [1.0, 0.5, -0.8], [0.3, 0.5, 0.4]), 400, replicates=64, executor=executor)
    np.testing.assert_allclose(few.estimates, result.estimates[:64], rtol=1e-6)
    jc.save(result, tmp_path / "study.npz")
    pd.testing.assert_frame_equal(jc.load(tmp_path / "study.npz").table(), table)


@pytest.mark.slow
def test_a_study_of_regimes_keeps_their_order():
    table = study(SwitchingMean([[0.9, 0.1], [0.2, 0.8]], [0.0, 3.0], [1.0, 2.0]), 500, replicates=200).table()
    assert (table["bias"].abs() < 0.4 * table["std_dev"]).all()


@pytest.mark.slow
def test_a_study_says_when_its_coverage_leaves_out_many_estimates():
    with pytest.warns(jc.BoundaryWarning, match="had no interval: drift"):
        result = study(Level(1.0, 1e-5), 50, replicates=64)
    assert result.table().loc["drift", "intervals"] < 50


def model_with(system):
    class Mine(Model):
        scale: jax.Array = parameter(Positive())

    Mine.system = system
    return Mine(1.0)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (lambda self: None, "Mine.system must return a LinearGaussian"),
        (lambda self: LinearGaussian(0, 1, jnp.eye(3), self.scale, [1, 1], 1), "transition needs"),
        (lambda self: LinearGaussian(0, 1, 1, self.scale, jnp.ones((2, 1)), 1), "one for each row of loadings"),
        (lambda self: LinearGaussian(0, 1, 1, self.scale, jnp.ones((7, 1, 1)), 1), "loadings varies over 7 dates"),
        (lambda self: LinearGaussian(0, 1, 1, np.sqrt(self.scale), 1, 1), "Use jax.numpy"),
        (lambda self: LinearGaussian(0, 1, 1, 1 if self.scale > 0 else 2, 1, 1), "jnp.where in place of if"),
        (lambda self: LinearGaussian(0, 1, 1, -self.scale, 1, 1), "state_covariance must be"),
        (lambda self, covariates: None, "so give covariates="),
        (lambda self: RegimeSwitching([[1.0]]), "needs an observation"),
        (lambda self: RegimeSwitching([[1.0]], observation=lambda regime: self.scale), "must return a law"),
        (lambda self: RegimeSwitching([[1.0]], observation=lambda regime: Normal([0, 1], 1)), r"law of shape \(2,\)"),
    ],
)
def test_a_mistake_in_a_system_is_named(system, message):
    with pytest.raises(jc.InputError, match=message):
        fit(model_with(system), DATA)


def test_a_mistake_in_a_call_is_named():
    trend = TrendWithRegressor(1.0, [1.0, 1.0])
    for model, data, options, message in [
        (Level, DATA, {}, "not the class Level itself"),
        (DATA, Level(1.0, 1.0), {}, "Give the model first"),
        (Level(1.0, 1.0), DATA.to_timestamp().reset_index(), {}, r"Use set_index\('index'\)"),
        (Model(), DATA, {}, "needs a method system"),
        (Level(1.0, 1.0), DATA, {"covariates": DATA}, "takes no covariates"),
        (Level(1.0, 1.0), DATA * np.nan, {}, "no value in y"),
        (Level(1.0, 1.0), DATA, {"exclude": ["1999-01"]}, "Cannot exclude 1999-01"),
        (Level(1.0, 1.0), Level(1.0, 1.0).simulate(KEY, 120), {}, "pass its observations"),
        (trend, DATA, {"covariates": DATA[:-1]}, "no row for 2019-12-01"),
        (trend, DATA, {"covariates": DATA.shift()}, "lack a value on 2010-01-01"),
        (trend, DATA, {"covariates": np.ones(5)}, "one row for each of 120 dates"),
        (trend, DATA[::-1], {"covariates": np.ones(120)}, "not in date order"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            fit(model, data, **options)
