"""Judging a portfolio's value at risk out of sample.

The holdout is cut into stretches, and every name is fitted on the dates before each. A forecast is made on an origin,
from the quotes up to that date, and its outcome comes `steps` dates later. A name takes part on the origins on which it
is quoted.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Unpack

import jax
import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcredit._base import calendars
from jaxcredit._base.checks import key_from
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import InputError, listing
from jaxcredit._base.notes import warn
from jaxcredit._base.tenors import split_tenor
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit._curves import historical
from jaxcredit._curves.backtest import WINDOW, require_horizon_and_level
from jaxcredit._curves.historical import HISTORICAL_SIMULATION, History
from jaxcredit._curves.ticks import known_ticks
from jaxcredit.cds._analyses.fit_quotes import fit_market, window_rows, without_unquoted_maturities
from jaxcredit.cds._analyses.portfolio_names import (
    NameForecasts,
    QuotesByName,
    common_calendar,
    dates_of,
    interpolation_weights,
    market_of,
    naming,
    positions_and_recoveries,
)
from jaxcredit.cds._data.contracts import COARSE_INTERVAL, contract_dates, padded_contract
from jaxcredit.cds._data.market import Market, MarketOptions
from jaxcredit.cds._data.positions import PositionTable
from jaxcredit.cds._data.quote_arrays import frame_for
from jaxcredit.cds._kernels import scenarios
from jaxcredit.cds._kernels.dependence import correlation_root
from jaxcredit.cds._kernels.pricing import revaluation
from jaxcredit.cds._model.quote_model import QuoteModel
from jaxcredit.cds._results.portfolio_backtest import PortfolioBacktest
from jaxcredit.cds._results.quote_forecasts import QuoteForecaster, laws_over
from jaxcredit.inference.internal import FEWEST_HELD_OUT, holdout_row, stretches
from jaxcredit.numerics.padding import pad, padded_capacity

_MODEL = "portfolio model"
_GRID = scenarios.QuantileGrid(nodes=33, smallest_tail=1e-4)  # good to half a percent, for hundreds of origins
_IN_TAIL = 50  # scenarios beyond each origin's value at risk. Their noise averages out over the origins
_CORRELATION_DATES = 5  # between estimates of the correlations
_DAYS_IN_YEAR = 365.25


class _Contracts(NamedTuple):
    """Some contracts over one stretch. The dates are the whole portfolio's, from the window before the stretch."""

    notionals: Float[np.ndarray, " contract"]
    coupons: Float[np.ndarray, " contract"]  # NaN for each origin's par spread
    log_spreads: Float[np.ndarray, "date contract"]  # the last known
    is_quoted: Bool[np.ndarray, "date contract"]
    ticks: Float[np.ndarray, "date contract"]  # in logs
    scores: Float[np.ndarray, "date contract"]
    loss_given_default: Float[np.ndarray, " contract"]
    annuity_tables: Float[np.ndarray, "node contract"]
    quantiles: Float[np.ndarray, "origin node contract"]


@untraced(USE_METHODS)
@document_options(MarketOptions)
def portfolio_backtest(
    quotes: QuotesByName,
    positions: PositionTable,
    *,
    holdout_from: Hashable | PortfolioBacktest,
    refit_every: int | None = None,
    steps: int = 1,
    level: float = 0.99,
    seed: int = 0,
    window: int | None = WINDOW,
    defaulted: Mapping[Any, float] | None = None,
    **market: Unpack[MarketOptions],
) -> PortfolioBacktest:
    """Set what a portfolio would have lost against the value at risk of `portfolio_risk`, and against a rival's.

    The rival is joint filtered historical simulation: the names' past changes on the same dates, each at today's
    volatility. The positions keep their notionals, coupons and years to maturity, and are valued under a flat hazard
    rate. Every forecast uses earlier dates only, so the names are fitted again even if `quotes` holds fits.

    Args:
        quotes: A mapping from each name to its dated curves, or to its `QuoteFit`.
        positions: A table with one row a position: its `name`, its `notional`, which is positive for protection sold,
            its `maturity` as a tenor or a last day, and its `coupon` as a decimal.
        holdout_from: The first held-out date. Or an earlier `PortfolioBacktest`, to extend: its first date is kept,
            and so are its names' estimates, which spares a daily run the fits.
        refit_every: Fit every name again after this many dates. By default they are fitted once. A name joins at the
            first fit for which it has enough dates.
        steps: The horizon of the losses, in dates, up to 60.
        level: The confidence level of the value at risk.
        seed: Sets every random number.
        window: The number of latest dates that each fit uses; None for all.
        defaulted: The names that have defaulted, with their recoveries. They are left out.
        **market: Any of the following. A mapping from the names gives each its own value. A fit keeps its own.

    Returns:
        The `losses` and both forecasters' `value_at_risk` by date, and a `table()` with the breaches, the quantile
        losses and the Basel traffic light.

    Raises:
        InputError: If the dates before the holdout, or those in it, are too few.

    Examples:
        >>> import jax
        >>> import pandas as pd
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> model = jc.cds.QuoteModel(0.004, 0.3, -0.15, 0.07, 100.0, 0.015, persistence=0.99, correlation=0.8)
        >>> def curves(seed):
        ...     simulated = model.simulate(jax.random.key(seed), 500, [1, 5, 10], start=0.03, tick=1e-6).spreads
        ...     return pd.DataFrame(simulated, pd.bdate_range("2023-01-02", periods=500), ["1Y", "5Y", "10Y"])
        >>> quotes = {"A": curves(0), "B": curves(1)}
        >>> positions = {"name": ["A", "B"], "notional": [1e7, -5e6], "maturity": ["5Y", "3Y"], "coupon": [0.01, 0.01]}
        >>> result = jc.cds.portfolio_backtest(quotes, positions, holdout_from="2024-01", steps=5, roll=False)
        >>> list(result.table().index)
        ['portfolio model', 'filtered historical simulation']
    """
    require_horizon_and_level(steps, level, "steps")
    table, recoveries = positions_and_recoveries(quotes, positions, defaulted)
    markets = {name: market_of(name, quotes[name], market) for name in table["name"].unique() if name not in recoveries}
    if not markets:
        raise InputError("Every name has defaulted, so there is no risk to test.")
    calendar = common_calendar(markets)
    models: dict[Hashable, QuoteModel] = {}
    if isinstance(holdout_from, PortfolioBacktest):
        models = dict(holdout_from._models)
        holdout_from = holdout_from._holdout_from
    fewest_fitted = historical.BURN_IN + historical.FEWEST_CHANGES + steps
    split = holdout_row(pd.DataFrame({"any": 0.0}, calendar), holdout_from, fewest_fitted)
    if len(calendar) - split - steps + 1 < FEWEST_HELD_OUT:
        raise InputError(f"Losses over {steps} dates need a holdout of at least {FEWEST_HELD_OUT + steps - 1} dates.")

    rows = []
    joined: dict[Hashable, pd.Timestamp] = {}
    for stretch in stretches(split, len(calendar) - steps + 1, refit_every):
        first_row = max(stretch.start - (window or stretch.start), 0)
        dates = calendar[first_row : stretch.stop + steps - 1]
        origins = slice(stretch.start - 1 - first_row, stretch.stop - 1 - first_row)
        by_name = []
        for name, own in markets.items():
            fitted_rows = int((dates_of(own) < calendar[stretch.start]).sum())
            if (
                own.quoted.iloc[:fitted_rows].sum() < fewest_fitted
                or own.spreads.iloc[:fitted_rows].nunique().max() < 2
            ):
                continue
            with naming(name):
                is_kept = stretch.start == split and name in models
                forecasts, model = _forecasts(own, fitted_rows, dates[-1], steps, window, models.get(name), is_kept)
                by_name.append(_contracts(forecasts, table[table["name"] == name], dates, origins, calendar[-1]))
            joined.setdefault(name, calendar[stretch.start])
            if model is not None:
                models[name] = model
        if not by_name:
            raise InputError(
                f"No name has {fewest_fitted} dates of changing quotes before the holdout. Start it later."
            )
        rows += _losses_and_forecasts(by_name, dates, origins, steps, level, seed)

    outcome_dates = calendar[split + steps - 1 :].rename("date")
    by_date = pd.DataFrame(rows, outcome_dates, ["loss", _MODEL, HISTORICAL_SIMULATION])
    result = PortfolioBacktest(
        losses=by_date.pop("loss"),
        value_at_risk=by_date.rename_axis(columns="forecaster"),
        steps=steps,
        level=level,
        _holdout_from=calendar[split],
        _models=models if refit_every is None else {},
        _cautions=_cautions(list(markets), joined, calendar[split]),
    )
    warn(*result._concerns())
    return result


def _forecasts(
    market: Market,
    fitted_rows: int,
    last_date: pd.Timestamp,
    steps: int,
    window: int | None,
    last_model: QuoteModel | None,
    is_kept: bool,
) -> tuple[NameForecasts, QuoteModel | None]:
    """Fitted on the window before `fitted_rows`, and run on to `last_date`. Only one step needs a quote model."""
    training = window_rows(market, fitted_rows, window)
    market = without_unquoted_maturities(market, training)
    seen = market.at(slice(training.start, int((dates_of(market) <= last_date).sum())))
    fitted_rows -= training.start
    if steps > 1:
        return NameForecasts(seen, laws_over(seen, steps, fitted_rows, rolling=True), steps), None
    model = last_model if is_kept and last_model else fit_market(market.at(training), start=last_model).model
    forecaster = QuoteForecaster(model, seen, frame_for(market.at(training)), fitted_rows)
    return NameForecasts(seen, forecaster.laws_of_changes(steps, rolling=True), steps), model


def _contracts(
    forecasts: NameForecasts, positions: pd.DataFrame, dates: pd.DatetimeIndex, origins: slice, today: pd.Timestamp
) -> _Contracts:
    """One name's. The discount curve and the recovery are those of the eve of the stretch."""
    market = forecasts.market
    own_dates = dates_of(market)
    years = [_years_to(maturity, today) for maturity in positions["maturity"]]
    netted = positions.assign(years=years).groupby(["years", "coupon"], dropna=False)["notional"].sum().reset_index()
    weights = interpolation_weights(netted["years"].to_numpy(), market.tenors, np.ones(len(market.tenors), bool))

    rows = np.maximum(own_dates.searchsorted(dates, side="right") - 1, 0)  # the name's latest on each date
    is_quoted = (own_dates[rows] == dates) & market.quoted.to_numpy()[rows]
    log_spreads = (np.log(market.spreads.ffill().bfill().to_numpy()) @ weights.T)[rows]
    origin_rows = rows[origins]
    quantiles = forecasts.quantiles(slice(origin_rows[0], origin_rows[-1] + 1), weights, _GRID.levels)

    eve = origin_rows[0]
    recovery = float(market.recovery.iloc[eve])
    ends = [dates[origins.start] + pd.Timedelta(days=max(round(_DAYS_IN_YEAR * each), 2)) for each in netted["years"]]
    contracts = [padded_contract(contract_dates(dates[origins.start], end), COARSE_INTERVAL) for end in ends]
    return _Contracts(
        notionals=netted["notional"].to_numpy(),
        coupons=netted["coupon"].to_numpy(),
        log_spreads=log_spreads,
        is_quoted=np.broadcast_to(is_quoted[:, None], log_spreads.shape),
        ticks=known_ticks(market.spreads.to_numpy())[rows, None] * np.exp(-log_spreads),
        scores=forecasts.scores(weights).reindex(dates).to_numpy(),
        loss_given_default=np.full(len(netted), 1 - recovery),
        annuity_tables=np.column_stack(
            [revaluation.annuity_table(each, market.curve(eve), recovery) for each in contracts]
        ),
        quantiles=quantiles[origin_rows - eve].swapaxes(1, 2),
    )


def _years_to(maturity: Any, today: pd.Timestamp) -> float:
    days = contract_dates(today, maturity).days  # which checks it
    tenor = split_tenor(maturity)
    return days / _DAYS_IN_YEAR if tenor is None else tenor.years


def _losses_and_forecasts(
    by_name: list[_Contracts], dates: pd.DatetimeIndex, origins: slice, steps: int, level: float, seed: int
) -> list[tuple[float, float, float]]:
    """For each origin of a stretch: the loss that came, and the model's and the rival's value at risk."""
    book = jax.tree.map(lambda *fields: np.concatenate(fields, axis=-1), *by_name)
    name_numbers = np.repeat(np.arange(len(by_name)), [len(name.notionals) for name in by_name])
    history = History.of(pd.DataFrame(np.where(book.is_quoted, book.log_spreads, np.nan)), book.ticks, steps)
    tables = np.ascontiguousarray(book.annuity_tables.T)
    paths = round(_IN_TAIL / (1 - level))
    rows = []
    for number, origin in enumerate(range(origins.start, origins.stop)):
        if number % _CORRELATION_DATES == 0:
            root = correlation_root(book.scores[: origin - steps + 1], name_numbers)
            root = pad(root, 0.0, min(len(book.notionals), padded_capacity(len(dates))))  # one shape, one program
        notionals = book.notionals * book.is_quoted[origin]
        terms = revaluation.flat_terms(book.log_spreads[origin], book.coupons, book.loss_given_default, tables)
        forecast = scenarios.JointForecast(root, book.quantiles[number].T, np.array(_GRID.reach), terms)
        key = jr.fold_in(key_from(seed), dates[origin].toordinal())
        simulated = notionals @ np.asarray(scenarios.draw_unit_losses(key, forecast, paths))

        # What came is revalued with the rival's scenarios. A name with no change on one of their dates stands still.
        past = history.scenarios(origin)
        past = np.nan_to_num(past[np.isfinite(past).any(axis=1)])
        changes = np.vstack([book.log_spreads[origin + steps] - book.log_spreads[origin], past])
        padded = pad(changes, 0.0, padded_capacity(len(dates))).T
        loss, *past_losses = np.asarray(scenarios.portfolio_losses(notionals, terms, padded))[: len(changes)]
        rows.append((loss, np.quantile(simulated, level), np.quantile(past_losses, level)))
    return rows


def _cautions(names: list[Hashable], joined: dict[Hashable, pd.Timestamp], first_date: pd.Timestamp) -> tuple[str, ...]:
    cautions = []
    never = [name for name in names if name not in joined]
    if never:
        cautions.append(
            f"The portfolio's backtest leaves out {listing(never)}: too few dates before {calendars.iso(first_date)}. "
            "Start it later, or refit during it."
        )
    late = [f"{name} ({calendars.iso(date)})" for name, date in joined.items() if date > first_date]
    if late:
        cautions.append(f"These names join the portfolio's backtest late: {listing(late)}.")
    return tuple(cautions)
