"""What both the plots and the pages read from the results of a user's model."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError
from jaxcredit.inference import Posterior
from jaxcredit.inference.internal import state_paths
from jaxcredit.statespace import StateSpaceFit
from jaxcredit.statespace.internal import StateKind, by_series, has_regimes

_BAND_ERRORS = 2  # standard errors on each side
_BAND_QUANTILES = [0.025, 0.975]  # of a posterior's draws


class Band(NamedTuple):
    """Three tables by date, with one column a state or a series."""

    mean: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame


class StateBand(NamedTuple):
    band: Band
    are_regimes: bool  # if so, the numbers are probabilities
    label: str  # what the band holds; empty if it has no width


def fitted_states(fit: StateSpaceFit, kind: StateKind) -> StateBand:
    mean = fit.states(kind)
    if has_regimes(fit):
        return StateBand(Band(mean, mean, mean), are_regimes=True, label="")
    half_width = _BAND_ERRORS * fit.state_errors(kind)
    return StateBand(Band(mean, mean - half_width, mean + half_width), are_regimes=False, label="± 2 standard errors")


def sampled_states(posterior: Posterior) -> StateBand | None:
    """None for a posterior that has no states, as from `jc.inference.sample`."""
    paths = state_paths(posterior)
    if paths is None:
        return None
    ((name, by_chain),) = paths.values.items()
    are_regimes = name == "probability"
    draws = by_chain.reshape(by_chain.shape[0] * by_chain.shape[1], len(paths.dates), -1).astype(float)
    noun = "regime" if are_regimes else "state"
    names = posterior.model.state_names
    if len(names) != draws.shape[-1]:
        names = [f"{noun} {number + 1}" for number in range(draws.shape[-1])]
    numbers = (draws.mean(axis=0), *np.quantile(draws, _BAND_QUANTILES, axis=0))
    band = Band(*(pd.DataFrame(values, paths.dates, list(names)) for values in numbers))
    return StateBand(band, are_regimes, label="95% of the draws")


def forecast_band(fit: StateSpaceFit, forecast: pd.DataFrame) -> Band:
    """A table from the fit's `forecast`, with one column a series. Any other table is refused."""
    series = by_series(fit.data).columns
    is_table = isinstance(forecast, pd.DataFrame) and set(Band._fields) <= set(forecast.columns) and len(forecast) > 0
    if is_table:
        dates = forecast.index.get_level_values(0).unique()
        expected = dates if isinstance(fit.data, pd.Series) else pd.MultiIndex.from_product([dates, series])
        if forecast.index.equals(expected) and dates.equals(calendars.following(fit.data.index, len(dates))):
            by_date = (forecast[field].to_numpy().reshape(len(dates), -1) for field in Band._fields)
            return Band(*(pd.DataFrame(values, dates, series) for values in by_date))
    raise InputError("forecast must be a table from this fit's forecast(), with every series, from its first date on.")


def continues(index: pd.Index, future: pd.Index) -> bool:
    """Whether a forecast's labels carry on the data's. Otherwise they only number its steps."""
    return calendars.is_dated(future) or pd.api.types.is_integer_dtype(index)
