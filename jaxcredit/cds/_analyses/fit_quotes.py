"""Fitting the quote model."""

import dataclasses
from typing import Unpack

import numpy as np

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_whole
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import listing
from jaxcredit._base.notes import warn
from jaxcredit._base.tenors import tenor_name
from jaxcredit._base.transformations import USE_MAXIMIZE, untraced
from jaxcredit._curves.backtest import WINDOW, window_before
from jaxcredit._curves.error_model import PRIORS
from jaxcredit.cds._data.market import Market, MarketOptions, QuoteTable
from jaxcredit.cds._data.preparation import FEWEST_DATES, prepare, require_enough_to_fit
from jaxcredit.cds._data.quote_arrays import frame_for, padded, quote_dates
from jaxcredit.cds._kernels.filtering import quote_filter
from jaxcredit.cds._model.quote_model import QuoteModel
from jaxcredit.cds._model.quote_steps import QuoteDate
from jaxcredit.cds._results.quote_fit import QuoteFit
from jaxcredit.inference.internal import maximize_with_prior
from jaxcredit.inference.internal_kernels import Fixed, Objective, map_parameters, require_fixed_values

# Weak priors: each one's centre, and a value one standard deviation off. The fit starts at the centres.
_PRIORS = PRIORS | {
    "kappa_p": (0.2, 1.0),
    "kappa_q": (-0.1, 0.3),
    "alpha": (60.0, 400.0),
    "tilt": (-0.5, 0.0),
    "skew": (0.05, 0.25),
}
_VAGUE = (
    10.0  # the factor that is one standard deviation off, for the three parameters whose centres come from the data
)
_TOLERANCE = 0.2  # of the log-likelihood, which is well within a standard error

# Those three centres need only the right order of magnitude. The ranges keep odd data from giving absurd ones.
_USUAL_MOVE = 0.02  # a day, in logs, if the quotes show none
_MOVE_RANGE = (1e-3, 0.3)
_SIGMA_PER_MOVE = 1.5  # a mean absolute move is smaller than a standard deviation
_SIGMA_RANGE = (5e-3, 0.5)
_NOISE_PER_MOVE = 0.6  # the errors make only a part of each move
_REVERSION_YEARS = 5  # one over the centre of κᴾ, so that μ / κᴾ is the typical intensity
_MU_RANGE = (1e-5, 0.5)


@untraced(USE_MAXIMIZE)
@document_options(MarketOptions)
def fit_quotes(
    spreads: QuoteTable, *, window: int | None = WINDOW, fixed: Fixed = (), **market: Unpack[MarketOptions]
) -> QuoteFit:
    """Fit the `QuoteModel`, for forecasts and risk that start from today's quotes.

    It maximises the likelihood under weak priors, by scoring with each date's exact gradient.

    Args:
        spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing.
        window: The number of latest dates with quotes to use, since ways of quoting change over the years. It is at
            least 20, or None for all.
        fixed: Parameters to hold, with their values. A value of 0 turns an extension off, as `{"momentum": 0}` does.
        **market: Any of the following.

    Returns:
        The estimates with their standard errors, and the quotes. Its methods include `forecast`, `risk` and `update`.

    Raises:
        InputError: If fewer than 20 dates have quotes, or if the quotes never change.

    Examples:
        >>> import jax
        >>> import pandas as pd
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> truth = jc.cds.QuoteModel(0.004, 0.3, -0.15, 0.07, 100.0, 0.015, persistence=0.99, correlation=0.8)
        >>> simulated = truth.simulate(jax.random.key(0), 300, [1, 5, 10], start=0.03, tick=1e-6).spreads
        >>> spreads = pd.DataFrame(simulated, pd.bdate_range("2023-01-02", periods=300), ["1Y", "5Y", "10Y"])
        >>> fit = jc.cds.fit_quotes(spreads, rate=0.03, recovery=0.4, roll=False)
        >>> low, high = fit.forecast(levels=[0.01, 0.99]).loc[5.0]
        >>> print(low < spreads["5Y"].iloc[-1] < high)
        True
        >>> risk = fit.risk(10_000_000, "5Y", coupon=0.01)
        >>> print(0 < risk.value_at_risk < risk.expected_shortfall)
        True
    """
    result = fit_market(latest_window(prepare(spreads, market), window), fixed)
    warn(*result._concerns())
    return result


def latest_window(market: Market, window: int | None) -> Market:
    """The dates that a fit uses, at the maturities that are quoted on them."""
    rows = window_rows(market, len(market.spreads), window)
    return without_unquoted_maturities(market, rows).at(rows)


def fit_market(market: Market, fixed: Fixed = (), start: QuoteModel | None = None) -> QuoteFit:
    """On all the market's dates. The caller issues the fit's warnings."""
    return estimate(market, padded(quote_dates(market, frame_for(market), ahead=0)), fixed, start)


def window_rows(market: Market, stop: int, window: int | None) -> slice:
    if window is not None:
        require_whole(window, "window", FEWEST_DATES)
    return window_before(market.spreads, stop, window)


def without_unquoted_maturities(market: Market, rows: slice) -> Market:
    """Leave out, with a caution, the maturities that have no quote on the rows to fit."""
    window = market.spreads.iloc[rows]
    unquoted = window.isna().all()
    if not unquoted.any():
        return market
    tenors = listing(map(tenor_name, window.columns[unquoted]))
    caution = f"The quote model leaves out {tenors}: no quote from {calendars.span(window.index[0], window.index[-1])}."
    return dataclasses.replace(market, spreads=market.spreads.loc[:, ~unquoted]).with_caution(caution)


def estimate(market: Market, dates: QuoteDate, fixed: Fixed, start: QuoteModel | None = None) -> QuoteFit:
    """`dates` holds the market's rows, padded."""
    require_enough_to_fit(market)
    priors = _PRIORS | {name: (centre, _VAGUE * centre) for name, centre in _centres_from_data(market).items()}
    prior_centre = QuoteModel(**{name: centre for name, (centre, _) in priors.items()})
    one_std_dev_off = QuoteModel(**{name: value for name, (_, value) in priors.items()})

    held = fixed if require_fixed_values(fixed) else ()
    parameter_map, guess = map_parameters(prior_centre if start is None else start, held)
    guess = QuoteModel(**vars(guess))  # the constructor checks the values that are held
    frame = frame_for(market)
    fit = maximize_with_prior(
        Objective(parameter_map, guess, (frame, dates), quote_filter.log_likelihood_terms),
        market.spreads.index,
        int(market.quoted.sum()) - 1,  # the observations: the first date only starts the filter
        prior=(prior_centre, one_std_dev_off),
        tolerance=_TOLERANCE,
    )
    return fit._extended(
        QuoteFit, fitted_through=market.spreads.index[-1], _market=market, _highest=float(frame.highest)
    )


def _centres_from_data(market: Market) -> dict[str, float]:
    """From the typical intensity h, and the mean move of the longer half of the log quotes, about σ √(Δ / h)."""
    intensity = float(market.rough_intensities.stack().median())
    moves = np.log(market.spreads.ffill()).diff().abs().iloc[:, len(market.tenors) // 2 :]
    move = float(np.clip(np.nan_to_num(moves.stack().mean(), nan=_USUAL_MOVE), *_MOVE_RANGE))
    return {
        "mu": float(np.clip(intensity / _REVERSION_YEARS, *_MU_RANGE)),
        "sigma": float(np.clip(move * np.sqrt(intensity / market.dt) * _SIGMA_PER_MOVE, *_SIGMA_RANGE)),
        "noise": move * _NOISE_PER_MOVE,
    }
