"""`Fit.influence` against closed forms, and against refits without each observation."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from toy_models import Categories, Normal, fit_normal

import jaxcredit as jc
from jaxcredit.inference import Covariance, Interval, Positive, maximize, parameter

DATES = pd.period_range("2001-01", periods=120, freq="M", name="month")
VALUES = pd.Series(np.random.default_rng(0).normal(1.0, 2.0, len(DATES)), DATES)
START = Normal(0.0, 1.0)


class Total(eqx.Module):
    mean: jax.Array = parameter()
    scale: jax.Array = parameter(Positive())

    def log_likelihood(self, values):
        return stats.norm.logpdf(values, self.mean, self.scale).sum()


class Autoregression(eqx.Module):
    slope: jax.Array = parameter()

    def log_likelihood_terms(self, values):
        return stats.norm.logpdf(values[1:], self.slope * values[:-1])


class TotalAutoregression(Autoregression):
    def log_likelihood(self, values):
        return self.log_likelihood_terms(values).sum()


def assert_tracks(influence, changes, *, error):
    """Within `error` of the changes, by the root mean square and for each parameter."""
    misses = np.linalg.norm(np.asarray(influence) - changes, axis=0) / np.linalg.norm(changes, axis=0)
    assert (misses < error).all(), misses


@pytest.mark.parametrize("kind", [Normal, Total])
def test_influence_has_its_closed_form_by_date_and_survives_a_file(kind, tmp_path):
    fit = maximize(kind(0.0, 1.0), VALUES)
    errors, scale = VALUES - VALUES.mean(), VALUES.std(ddof=0)
    expected = pd.DataFrame({"mean": errors, "scale": (errors**2 - scale**2) / (2 * scale)}) / len(VALUES)
    pd.testing.assert_frame_equal(fit.influence(), expected.rename_axis(columns="parameter"), atol=1e-6)

    jc.save(fit, tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(jc.load(tmp_path / "fit.npz", models=[kind]).influence(), fit.influence())
    assert jax.jit(lambda whole: whole.params["mean"])(fit) == fit.params["mean"]


def test_influence_tracks_refits_without_each_observation():
    fit = maximize(START, VALUES)
    samples = np.stack([np.delete(VALUES.to_numpy(), row) for row in range(len(VALUES))])
    refits = jax.vmap(lambda sample: maximize(START, sample))(samples)
    assert_tracks(fit.influence(), (fit.params - refits.params).to_numpy(), error=0.03)
    np.testing.assert_allclose(refits.influence()[0], maximize(START, samples[0]).influence(), atol=1e-9)


def test_fixed_and_bounded_estimates_have_none_and_undefined_ones_are_nan():
    assert (maximize(START, VALUES, fixed=["scale"]).influence() == 0).all().tolist() == [False, True]
    with pytest.warns(jc.BoundaryWarning):
        bounded = maximize(START, VALUES, constraints={"mean": Interval(-1, 0.5)})
    assert (bounded.influence() == 0).all().tolist() == [True, False]
    with pytest.warns(jc.ConvergenceWarning, match="did not converge"):
        assert maximize(START, VALUES, max_steps=2).influence().isna().all(axis=None)


def test_a_likelihood_that_takes_the_first_date_as_given_has_the_later_dates():
    assert maximize(Autoregression(0.0), VALUES).influence().index.equals(DATES[1:])
    assert maximize(Autoregression(0.0), VALUES.to_numpy()).influence().index[0] == 1


def test_a_total_whose_rows_cannot_be_left_out_asks_for_terms():
    for fit in (maximize(TotalAutoregression(0.0), VALUES), maximize(Categories([0.3, 0.3, 0.4]), [5.0, 7.0, 9.0])):
        with pytest.raises(jc.InputError, match="log_likelihood_terms"):
            fit.influence()
        assert "influence" not in jc.report.Report(fit).summary()


def test_replicates_keep_no_influence_but_can_use_it():
    with pytest.raises(jc.InputError, match="inside the replicated function"):
        jc.inference.replicate(fit_normal, 2, 30).influence()
    totals = jc.inference.replicate(lambda key: fit_normal(key, 30).influence()["mean"].sum(), 2)
    np.testing.assert_allclose(totals, 0, atol=1e-4)


def test_a_report_names_the_date_that_drives_an_estimate(tmp_path):
    spoilt = VALUES.mask(DATES == "2008-09", 30.0)
    jc.report.write(maximize(START, spoilt), tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["influence"]["parameter"] == "scale"
    assert summary["influence"]["dates"][0]["date"].startswith("2008-09")
    assert "2008-09" in summary["findings"][-1]
    assert pd.read_csv(tmp_path / "influence.csv").columns.tolist() == ["date", "mean", "scale"]


@pytest.mark.slow
def test_a_total_with_a_symmetric_matrix_agrees_with_its_terms():
    class Terms(eqx.Module):
        covariance: jax.Array = parameter(Covariance())

        def log_likelihood_terms(self, values):
            return stats.multivariate_normal.logpdf(values, jnp.zeros(2), self.covariance)

    class Summed(Terms):
        def log_likelihood(self, values):
            return self.log_likelihood_terms(values).sum()

    pairs = VALUES.to_numpy().reshape(-1, 2)
    expected = maximize(Terms(np.eye(2)), pairs).influence()
    pd.testing.assert_frame_equal(maximize(Summed(np.eye(2)), pairs).influence(), expected, atol=1e-5)


@pytest.mark.slow
def test_an_arfima_has_influence_by_date_though_its_terms_are_by_frequency():
    series = pd.Series(np.array(jc.panel.ARFIMA(0.5).simulate(jax.random.key(0), len(DATES))), DATES)
    fit = maximize(jc.panel.ARFIMA(0.1), series, fixed=["d"])
    rows = range(0, len(DATES), 6)
    refits = [maximize(fit.model, series.mask(np.arange(len(DATES)) == row), fixed=["d"]).params for row in rows]
    changes = (fit.params - pd.DataFrame(refits))[["ar", "sigma"]]
    assert_tracks(fit.influence().iloc[rows][["ar", "sigma"]], changes.to_numpy(), error=0.1)
