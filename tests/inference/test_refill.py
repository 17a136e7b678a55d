"""A batch that refills gives each item its own answer, and wastes few steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcredit as jc
from jaxcredit.defaults._analyses.study import CASES
from jaxcredit.defaults._kernels.replicates import simulated_count_fit
from jaxcredit.defaults._model import filtering
from jaxcredit.defaults._model.records import CountArrays
from jaxcredit.inference import Positive, maximize, maximize_each, parameter
from jaxcredit.inference._kernels import devices
from jaxcredit.inference._kernels.refill import Iteration, run_to_end
from jaxcredit.panel._analyses.study import blank_panel
from jaxcredit.panel._kernels import event_search
from jaxcredit.panel._kernels.replicates import simulate_panel, simulated_detection
from jaxcredit.spreads._analyses.study import make_design
from jaxcredit.spreads._kernels.search import SpreadNullCurve


class Countdown(Iteration):
    """Adds up the numbers from the item down to 1."""

    def start(self, item):
        return None, (item, 0 * item)

    def step(self, inputs, state):
        left, total = state
        return left - 1, total + left

    def is_running(self, state):
        return state[0] > 0

    def finish(self, inputs, state):
        return state[1]


compiled_run = eqx.filter_jit(run_to_end)


@given(st.lists(st.integers(0, 40), min_size=150, max_size=150), st.sampled_from([3, 128]))
def test_every_item_takes_its_own_steps_and_no_slot_idles_while_one_waits(lengths, slots):
    lengths = np.array(lengths)
    progress = compiled_run(Countdown(), None, (lengths, 0 * lengths), slots)
    np.testing.assert_array_equal(progress.states[1], lengths * (lengths + 1) // 2)
    assert progress.useful_steps == lengths.sum()
    assert progress.all_steps <= lengths.sum() + slots * lengths.max()


@pytest.mark.parametrize("on_cpu", [True, False])
def test_the_driver_spreads_an_iteration_over_the_devices(on_cpu, monkeypatch):
    monkeypatch.setattr(devices, "on_cpu", lambda: on_cpu)
    lengths = np.random.default_rng(0).geometric(0.1, 601)
    totals = devices.map_batch(Countdown(), lengths, batch_size=devices.CoreBatchSize(4 if on_cpu else 1))
    np.testing.assert_array_equal(totals, lengths * (lengths + 1) // 2)


class Cauchy(eqx.Module):
    centre: jax.Array = parameter()
    scale: jax.Array = parameter(Positive())

    def log_likelihood_terms(self, values, shift):
        return jax.scipy.stats.cauchy.logpdf(values, self.centre + shift, self.scale)


SAMPLES = np.random.default_rng(0).standard_cauchy((21, 60)) * np.geomspace(0.1, 10, 21)[:, None]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "quasi-newton"},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"starts": 3, "batch_size": 4}, marks=pytest.mark.slow),
    ],
)
def test_each_data_set_gets_the_fit_that_it_would_get_alone(options):
    fits = maximize_each(Cauchy(0.0, 1.0), SAMPLES, common=[2.0], **options)
    assert fits.converged.all()
    assert (fits.starts_at_best == options.get("starts", 1)).all()
    for row in (0, 9, 20):
        alone = maximize(Cauchy(0.0, 1.0), SAMPLES[row], 2.0)
        np.testing.assert_allclose(fits.params.loc[row], alone.params, atol=1e-3 * alone.std_errors.min())
        np.testing.assert_allclose(fits.std_errors.loc[row], alone.std_errors, rtol=1e-3)


class TwoPeaks(eqx.Module):
    place: jax.Array = parameter()

    def log_likelihood(self, height):
        return jnp.logaddexp(-((self.place + 3) ** 2), height - (self.place - 3) ** 2)


def test_the_best_start_wins_and_a_failure_is_counted():
    with pytest.warns(jc.ConvergenceWarning, match="1 of 4 fits"):
        fits = maximize_each(TwoPeaks(-2.0), [-1.0, 1.0, 0.0, np.nan], starts=[TwoPeaks(2.0)])
    np.testing.assert_allclose(fits.params["place"][:3], [-3, 3, -3], atol=1e-3)  # a tie goes to the first start
    assert fits.converged.tolist() == [True, True, True, False]


def test_data_sets_of_different_numbers_are_refused():
    with pytest.raises(jc.InputError, match="in common="):
        maximize_each(Cauchy(0.0, 1.0), SAMPLES, 2.0)


@pytest.mark.slow
def test_count_fits_in_slots_are_those_of_one_at_a_time():
    work = simulated_count_fit(jc.defaults.SwitchingCounts(*CASES[2]), 200)
    alone, together = (jc.inference.replicate(work, 128, batch_size=slots) for slots in (1, 32))
    np.testing.assert_allclose(together.outcomes["log_likelihood"], alone.outcomes["log_likelihood"], atol=1e-5)


@pytest.mark.slow
def test_forward_searches_in_slots_are_those_of_one_at_a_time():
    truth, data, schedule, added = make_design("vasicek", 1, 60, 0.0)
    work = SpreadNullCurve(schedule, truth, np.isnan(added), data.arrays().gaps)
    alone, together = (jc.inference.replicate(work, 64, batch_size=slots) for slots in (1, 8))
    assert np.isclose(together, alone, rtol=1e-3).all(axis=1).mean() > 0.85  # rounding can change a small subset


def test_count_series_side_by_side_have_their_own_likelihoods_and_gradients():
    rng = np.random.default_rng(0)
    model = jc.defaults.SwitchingCounts(
        *CASES[2],
        effects=[[0.1], [-0.2]],
        dispersion=[3.0, 9.0],
        later_contagion=[[0.05], [0.02]],
        later_lags=[3],
        switching=[[0.4]],
    )
    models = jax.tree.map(lambda field: np.stack([field] * 3), model)
    models = eqx.tree_at(lambda tree: tree.intercept, models, rng.uniform(size=(3, 2)))
    counts = np.where(rng.random((3, 30)) < 0.1, np.nan, rng.poisson(8, (3, 30)))
    arrays = CountArrays(counts, rng.normal(size=(3, 30, 1)), rng.uniform(0.5, 2, (3, 30)))

    def with_gradients(likelihoods):
        values, pull_back = jax.vjp(likelihoods, models)
        return jax.tree.leaves((values, pull_back(np.ones(3))))

    def one(model, arrays):
        return filtering.run_filter(model, arrays).log_likelihood.sum()

    together = jax.jit(lambda: with_gradients(lambda each: filtering.log_likelihoods(each, arrays, has_gaps=True)))()
    alone = jax.jit(lambda: with_gradients(lambda each: jax.vmap(one)(each, arrays)))()
    for found, expected in zip(together, alone, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("robust", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_panels_units_together_have_the_events_that_they_have_alone(robust):
    work = simulated_detection(blank_panel(15, 200, 10.0), 3.3, contaminated=True, robust=robust)
    panel = simulate_panel(jax.random.key(0), work.blank)
    arguments = (panel, work.specification, work.critical_value, 4, 8, work.factor_structure)
    alone, together = (event_search.search(*arguments, batch_size).events for batch_size in (1, 3))
    assert alone.slots.active.sum() > 10
    for found, expected in zip(jax.tree.leaves(together), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)
