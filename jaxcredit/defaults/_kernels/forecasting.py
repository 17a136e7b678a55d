"""Simulating the coming counts from the filter's state on some date.

Each path draws that date's regime from its filtered probabilities, takes that regime's filtered mean of η, and then
follows the model exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.types import Array, Scalar
from jaxcredit.defaults._model import filtering, simulation
from jaxcredit.defaults._model.records import ByDate, CountArrays, Covariates, Simulated
from jaxcredit.defaults._model.signal_terms import SignalState
from jaxcredit.defaults._model.switching_counts import SwitchingCounts
from jaxcredit.filters.internal import RegimeFilterOutput
from jaxcredit.inference.internal_kernels import Coordinates, Objective
from jaxcredit.processes.internal import markov

ANY_REGIME = -1

Row = Int[Array, ""]


class ForecastOrigin(NamedTuple):
    """Where paths start. Both fields are arrays, so that another origin compiles nothing."""

    first_row: Row  # the first date to simulate
    last_regime: Int[Array, ""]  # on the date before, from zero; or ANY_REGIME, to draw it from the filter


class ParameterDraw(NamedTuple):
    number: Int[Array, ""]  # picks the draw's own random numbers
    point: Coordinates


class HorizonForecasts(NamedTuple):
    """Forecasts of one later count from each row."""

    log_scores: Float[Array, "*row"]  # the log probability of the count that came
    draws: Float[Array, "*row path"]


@cached_jit
def simulate_ahead(
    model: SwitchingCounts, key: PRNGKeyArray, arrays: CountArrays, origin: ForecastOrigin, steps: int, paths: int
) -> Simulated:
    """Paths of `steps` dates, with one row a path. The covariates and exposure in `arrays` must cover those dates."""
    output = filtering.run_filter(model, arrays)
    covariates = _rows_from(arrays.covariates, origin.first_row, steps)
    exposure = _rows_from(arrays.exposure, origin.first_row, steps)
    return _simulate_paths(model, key, output, origin, covariates, exposure, steps=steps, paths=paths)


def simulate_at_draw(
    draw: ParameterDraw,
    objective: Objective,
    key: PRNGKeyArray,
    arrays: CountArrays,
    origin: ForecastOrigin,
    steps: int,
    paths: int,
) -> Simulated:
    """The same for one draw of the parameters. The filter is run again under that draw."""
    return simulate_ahead(objective.decode(draw.point), jr.fold_in(key, draw.number), arrays, origin, steps, paths)


@cached_jit
def forecast_at_horizon(
    model: SwitchingCounts, key: PRNGKeyArray, arrays: CountArrays, start: Row, stop: Row, steps: int, paths: int
) -> HorizonForecasts:
    """For a backtest: from each row t with start ≤ t < stop, forecast the count on row t + steps − 1.

    The forecast uses the counts before row t. The covariates stay at their values on row t, since later ones are not
    known yet. The result has every row, with zeros outside the range, so that one program serves all ranges.
    """
    output = filtering.run_filter(model, arrays)

    def forecast_from(row: Row) -> HorizonForecasts:
        covariates = _held_at(arrays.covariates, row, steps)
        exposure = _rows_from(arrays.exposure, row, steps)
        origin = ForecastOrigin(first_row=row, last_regime=ANY_REGIME)
        simulated = _simulate_paths(
            model, jr.fold_in(key, row), output, origin, covariates, exposure, steps=steps, paths=paths
        )
        log_score = _log_score_of_last_date(model, simulated, arrays, row + steps - 1)
        return HorizonForecasts(log_score, simulated.counts[:, -1])

    def skip(_row: Row) -> HorizonForecasts:
        return HorizonForecasts(jnp.zeros(()), jnp.zeros(paths))

    def forecast_if_in_range(row: Row) -> HorizonForecasts:
        return lax.cond((row >= start) & (row < stop), forecast_from, skip, row)

    return lax.map(forecast_if_in_range, np.arange(len(arrays.counts)))


def _simulate_paths(
    model: SwitchingCounts,
    key: PRNGKeyArray,
    output: RegimeFilterOutput,
    origin: ForecastOrigin,
    covariates: Covariates | None,
    exposure: ByDate | None,
    *,
    steps: int,
    paths: int,
) -> Simulated:
    """Paths from the filter's state on the date before the origin. `covariates` and `exposure` cover the steps."""
    last_row = origin.first_row - 1
    regime_probabilities = jnp.exp(output.log_filtered[last_row]).sum(axis=0)
    signal_by_regime = (output.origin * output.signal).sum(axis=1)[last_row]  # averaged over the regime before

    def one_path(path_key: PRNGKeyArray) -> Simulated:
        regime_key, onward_key = jr.split(path_key)
        drawn_regime = markov.draw_state(jr.uniform(regime_key), regime_probabilities)
        regime = jnp.where(origin.last_regime == ANY_REGIME, drawn_regime, origin.last_regime)
        state = SignalState(signal_by_regime[regime], output.feedback[last_row])
        return simulation.simulate_onward(
            model, onward_key, regime, state, steps, covariates, exposure, first_row=origin.first_row
        )

    return jax.vmap(one_path)(jr.split(key, paths))


def _log_score_of_last_date(model: SwitchingCounts, simulated: Simulated, arrays: CountArrays, row: Row) -> Scalar:
    """The log of the mean, over the paths, of the probability that each one's last date gives to the count on `row`.

    Unlike the share of paths that drew this very count, that mean is not zero for a count far in the tail.
    """
    law = model._law
    count = arrays.counts[row]
    exposure = 1.0 if arrays.exposure is None else arrays.exposure[row]
    phi = None if model.dispersion is None else model.dispersion[simulated.regimes[:, -1]]
    signal = law.signal(simulated.intensity[:, -1] / exposure)
    log_constant = law.log_coefficient(count, exposure) + law.log_dispersion_term(count, phi)
    log_probabilities = log_constant + law.log_kernel(count, signal, law.offset(exposure), phi)
    log_probabilities = jnp.nan_to_num(log_probabilities, nan=-jnp.inf)  # a path that exploded gives no probability
    return jax.nn.logsumexp(log_probabilities, b=1 / len(log_probabilities))


def _rows_from(values: Array | None, row: Row, steps: int) -> Array | None:
    return None if values is None else lax.dynamic_slice_in_dim(values, row, steps)


def _held_at(covariates: Covariates | None, row: Row, steps: int) -> Covariates | None:
    return None if covariates is None else jnp.broadcast_to(covariates[row], (steps, covariates.shape[1]))
