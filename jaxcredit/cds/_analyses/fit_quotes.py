"""Fitting the quote model, and judging its forecasts out of sample."""

import dataclasses
from typing import Any, Unpack

import numpy as np

from jaxcredit._base import calendars
from jaxcredit._base.checks import require_whole
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.notes import warn
from jaxcredit._base.tenors import tenor_name
from jaxcredit._curves.backtest import RANDOM_WALK, WINDOW, in_logs, random_walk, window_before
from jaxcredit._curves.error_model import PRIORS
from jaxcredit.cds._data.market import Market, MarketOptions
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._data.quote_arrays import frame_for, padded, quote_dates
from jaxcredit.cds._kernels.filtering import quote_filter
from jaxcredit.cds._model.quote_model import QuoteModel
from jaxcredit.cds._model.quote_steps import QuoteDate
from jaxcredit.cds._results.quote_fit import QuoteFit
from jaxcredit.inference import Backtest
from jaxcredit.inference.internal import Forecasts, holdout_row, maximize_with_prior, run_backtest
from jaxcredit.inference.internal_kernels import Fixed, Objective, map_parameters, require_fixed_values

FEWEST_DATES = 20

_PRIORS = PRIORS | {
    "kappa_p": (0.2, 1.0),
    "kappa_q": (-0.1, 0.3),
    "alpha": (60.0, 400.0),
    "tilt": (-0.5, 0.0),
    "skew": (0.05, 0.25),
}
_VAGUE = 10.0  # the factor that is one deviation off, for the three parameters that start from the data


def fit_quotes(
    spreads: Any, *, window: int | None = WINDOW, fixed: Fixed = (), **market: Unpack[MarketOptions]
) -> QuoteFit:
    """Fit the `QuoteModel`, for forecasts and risk that start from today's quotes.

    It maximises the likelihood under weak priors, by scoring with each date's autodiff gradient.

    Args:
        spreads: As for `sample`, and so is `market`.
        window: The number of latest dates to use, since ways of quoting change over the years; None for all.
        fixed: Parameters to hold. A value of 0 turns an extension off, as in `{"momentum": 0}`.
    """
    data = prepare(spreads, market)
    data = _quoted_in(data, _rows(data, len(data.spreads), window))
    data = data.part(_rows(data, len(data.spreads), window))
    result = estimate(data, padded(quote_dates(data, frame_for(data), 0)), fixed)
    warn(*result._concerns())
    return result


def backtest(
    spreads: Any,
    *,
    holdout_from: Any,
    refit_every: int | None = None,
    window: int | None = WINDOW,
    fixed: Fixed = (),
    **market: Unpack[MarketOptions],
) -> Backtest:
    """Forecast each held-out date's quotes from those before it, by the quote model and by a tuned random walk.

    Args:
        spreads: All the quotes, in and out of sample. As for `sample`, and so is `market`.
        holdout_from: The first held-out date; without dates, its label in the index (the row number of an array).
        refit_every: Fit both again after this many dates. By default they are fitted once, before the holdout.
        window: As for `fit_quotes`, and so is `fixed`. The rival is tuned on the same dates.
    """
    data = prepare(spreads, market)
    split = holdout_row(data.spreads, holdout_from, FEWEST_DATES)
    data = _quoted_in(data, _rows(data, split, window))
    dates, fits = quote_dates(data, frame_for(data), 0), list[QuoteFit]()

    def by_model(stretch: slice) -> Forecasts:
        rows = _rows(data, stretch.start, window)
        fits.append(fit := estimate(data.part(rows), padded(dates, rows), fixed, fits[-1].model if fits else None))
        whole, held_out = (
            padded(dates, slice(rows.start, stretch.stop)),
            slice(stretch.start - rows.start, stretch.stop - rows.start),
        )
        found = quote_filter.outlooks(fit.model, fit._frame, whole, held_out)
        return in_logs(found.log_likelihood, quote_filter.laws(fit.model, found), dates.log_quotes[stretch])

    forecasters = {"quote model": by_model, RANDOM_WALK: random_walk(data.spreads, window)}
    result = run_backtest(data.spreads, split, refit_every, forecasters, data.cautions)
    if failed := sum(not fit.converged for fit in fits):
        caution = f"{failed} of the backtest's {len(fits)} fits did not converge. Their forecasts count as they are."
        result = dataclasses.replace(result, _cautions=(*data.cautions, caution))
    warn(*result._concerns())
    return result


def _rows(market: Market, stop: int, window: int | None) -> slice:
    if window is not None:
        require_whole(window, "window", FEWEST_DATES)
    return window_before(market.spreads, stop, window)


def _quoted_in(market: Market, rows: slice) -> Market:
    """Without the maturities that have no quote on the dates to fit."""
    if not (unknown := market.spreads.iloc[rows].isna().all()).any():
        return market
    dates = calendars.span(*market.spreads.index[rows][[0, -1]])
    left_out = f"The quote model leaves out {listing(map(tenor_name, unknown.index[unknown]))}: no quote from {dates}."
    return dataclasses.replace(market, spreads=market.spreads.loc[:, ~unknown]).cautioned(left_out)


def estimate(market: Market, dates: QuoteDate, fixed: Fixed, start: QuoteModel | None = None) -> QuoteFit:
    quoted, frame = market.spreads.dropna(how="all"), frame_for(market)
    if len(quoted) < FEWEST_DATES:
        raise InputError(
            f"Too few dates: {len(quoted)} have quotes, and {FEWEST_DATES} is the least. Widen the window."
        )
    if (quoted.nunique() <= 1).all():
        raise InputError("The spreads are constant, so they show no volatility. Widen the window.")
    guess = _from_data(market)
    centre, off = (
        QuoteModel(
            **{name: value * _VAGUE**side for name, value in guess.items()},
            **{name: pair[side] for name, pair in _PRIORS.items()},
        )
        for side in (0, 1)
    )
    parameter_map, model = map_parameters(start or centre, fixed if require_fixed_values(fixed) else ())
    objective = Objective(parameter_map, QuoteModel(**vars(model)), (frame, dates), quote_filter.terms)
    fit = maximize_with_prior(objective, len(market.spreads), len(quoted) - 1, prior=(centre, off), tolerance=0.2)
    return fit._extended(
        QuoteFit, fitted_through=market.spreads.index[-1], _market=market, _highest=float(frame.highest)
    )


def _from_data(market: Market) -> dict[str, float]:
    level = float(market.spreads.div(1 - market.recovery, axis=0).stack().median())
    changes = np.log(market.spreads.ffill()).diff().abs().iloc[:, market.spreads.shape[1] // 2 :]
    move = float(np.clip(np.nan_to_num(changes.stack().mean(), nan=0.02), 1e-3, 0.3))
    sigma = np.clip(move * np.sqrt(level / market.dt) * 1.5, 5e-3, 0.5)
    return {"mu": float(np.clip(level / 5, 1e-5, 0.5)), "sigma": float(sigma), "noise": move * 0.6}
