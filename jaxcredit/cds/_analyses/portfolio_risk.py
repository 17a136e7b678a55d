"""A portfolio's value and risk today."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.checks import key_from, require_whole
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import InputError, JaxcreditError, listing
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import note, warn
from jaxcredit._base.tenors import benchmark_maturity
from jaxcredit._base.transformations import USE_METHODS, untraced
from jaxcredit._curves.backtest import WINDOW, require_horizon_and_level
from jaxcredit.cds._analyses.fit_quotes import fit_market, latest_window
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
from jaxcredit.cds._data.contracts import ContractDates, contract_dates
from jaxcredit.cds._data.market import Market, MarketOptions, QuoteTable
from jaxcredit.cds._data.positions import PositionTable
from jaxcredit.cds._data.preparation import require_enough_to_fit
from jaxcredit.cds._kernels import scenarios
from jaxcredit.cds._kernels.dependence import correlation_root
from jaxcredit.cds._kernels.pricing.revaluation import Terms
from jaxcredit.cds._results.hazard_curve import Valuation
from jaxcredit.cds._results.portfolio_risk import PortfolioRisk
from jaxcredit.cds._results.position_risk import curves_for_contracts, terms_of
from jaxcredit.cds._results.quote_fit import QuoteFit
from jaxcredit.cds._results.quote_forecasts import laws_over
from jaxcredit.inference.internal_kernels import on_host

_GRID = scenarios.QuantileGrid(nodes=257, smallest_tail=1e-7)
_FEWEST_IN_TAIL = 10  # scenarios
_BYTES_A_LOSS = 40  # for each contract and scenario, with the draws behind it
_FEWEST_WINDOWS = 25  # that do not overlap. With fewer, a correlation's standard error is over 0.2
_MOST_NAMED = 12


class _NameToday(NamedTuple):
    """A name's distinct contracts, for a notional of one sold. The last is its benchmark, at par."""

    valuations: list[Valuation]
    terms: list[Terms]
    quantiles: np.ndarray  # by contract and node
    scores: pd.DataFrame  # by origin and contract
    contract_by_position: np.ndarray
    cautions: list[str]


class _Request(NamedTuple):
    date: pd.Timestamp
    steps: int
    level: float
    paths: int
    seed: int


@untraced(USE_METHODS)
@document_options(MarketOptions)
def portfolio_risk(
    quotes: QuotesByName,
    positions: PositionTable,
    *,
    steps: int = 1,
    level: float = 0.99,
    paths: int = 20_000,
    seed: int = 0,
    window: int | None = WINDOW,
    defaulted: Mapping[Any, float] | None = None,
    **market: Unpack[MarketOptions],
) -> PortfolioRisk:
    """Value a portfolio of CDS positions, and say what it can lose from a move of all the quotes together.

    Each contract's spread has the forecast that `QuoteFit.risk` gives it. A Student's t copula joins them, with
    correlations from the names' past changes over the same horizon. Every position is revalued in every scenario. The
    losses leave out default, coupons and the ageing of the contracts; `jumps_to_default` has the cost of a default.

    Args:
        quotes: A mapping from each name to its dated curves, as `fit_quotes` takes them, or to its `QuoteFit`. Names
            may start late and miss dates. One whose quotes end early is valued at its last, with a warning. Curves
            are fitted here, which at one step takes some seconds a name.
        positions: A table with one row a position, such as `jc.io.read_positions` gives. `name` is a key of `quotes`.
            `notional` is positive for protection sold, and may be zero for a trade that you only consider. `maturity`
            is a tenor such as 5 or "5Y", or the contract's last day. `coupon` is a decimal a year, or missing for
            today's par spread.
        steps: The horizon of the losses, in dates, up to 60.
        level: The confidence level of the value at risk.
        paths: How many scenarios to draw.
        seed: Sets every random number.
        window: The number of latest dates that a name's forecast and the correlations use; None for all.
        defaulted: The final recovery of each name that has defaulted, such as `{"ACME": 0.2}`. Its positions are
            worth their settlement, and carry no further risk. It needs no quotes.
        **market: Any of the following. A mapping from the names gives each its own value. A fit keeps its own.

    Returns:
        The `value`, `value_at_risk` and `expected_shortfall`, with each position's `contributions`, the `cs01` by
        name and maturity, and the `jumps_to_default`. Its `hedge` finds the trades that lower the shortfall most.

    Raises:
        InputError: If a position's name has no quotes, or too few. Any error says which name it is about.

    Examples:
        >>> import jax
        >>> import pandas as pd
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> model = jc.cds.QuoteModel(0.004, 0.3, -0.15, 0.07, 100.0, 0.015, persistence=0.99, correlation=0.8)
        >>> def curves(seed):
        ...     simulated = model.simulate(jax.random.key(seed), 500, [1, 5, 10], start=0.03, tick=1e-6).spreads
        ...     return pd.DataFrame(simulated, pd.bdate_range("2023-01-02", periods=500), ["1Y", "5Y", "10Y"])
        >>> positions = {"name": ["A", "B"], "notional": [1e7, -5e6], "maturity": ["5Y", "3Y"], "coupon": [0.01, 0.01]}
        >>> risk = jc.cds.portfolio_risk({"A": curves(0), "B": curves(1)}, positions, steps=10, roll=False)
        >>> print(0 < risk.value_at_risk < risk.expected_shortfall)
        True
        >>> print(round(risk.contributions["expected_shortfall"].sum() / risk.expected_shortfall, 6))
        1.0
    """
    require_horizon_and_level(steps, level, "steps")
    require_whole(paths, "paths", int(np.ceil(round(_FEWEST_IN_TAIL / (1 - level), 6))))
    table, recoveries = positions_and_recoveries(quotes, positions, defaulted)
    require_memory(
        _BYTES_A_LOSS * paths * (len(table.drop_duplicates(["name", "maturity", "coupon"])) + len(quotes)),
        "This portfolio",
        "fewer paths",
    )
    if market and all(isinstance(given, QuoteFit) for given in quotes.values()):
        note(f"{listing(market)}: not used, since each fit keeps its own market")

    cautions: list[str] = []
    markets = {}
    names = {}
    held = table["name"].unique().tolist()
    for name in [*held, *(name for name in quotes if name not in held)]:
        if name in recoveries:
            continue
        try:
            markets[name] = market_of(name, quotes[name], market)
            with naming(name):
                forecasts, fit_cautions = _forecasts(markets[name], quotes[name], steps, window)
                names[name] = _name_today(forecasts, table[table["name"] == name])
            cautions += [f"{name}: {text}" for text in fit_cautions]
        except JaxcreditError as error:
            if name in held:
                raise
            markets.pop(name, None)
            cautions.append(f"{name} has no position, and cannot be used as a hedge. {error}")
    if not names:
        raise InputError("Every name has defaulted, so there is no risk to measure.")

    calendar = common_calendar(markets)
    cautions += [f"{name}: {text}" for name, today in names.items() for text in dict.fromkeys(today.cautions)]
    cautions += _history_cautions({name: markets[name] for name in held if name in markets}, calendar[-1], steps)
    forecast = _joint_forecast(names, calendar[:-steps][-(window or 0) :])
    request = _Request(date=calendar[-1], steps=steps, level=level, paths=paths, seed=seed)
    result = _assemble(table, names, recoveries, forecast, request, tuple(cautions))
    warn(*result._concerns())
    return result


def _forecasts(
    market: Market, given: QuoteTable | QuoteFit, steps: int, window: int | None
) -> tuple[NameForecasts, Sequence[str]]:
    """Those that `QuoteFit.risk` uses, and the warnings of a new fit. Beyond one date they need no quote model."""
    if isinstance(given, QuoteFit):
        return _of_fit(given, steps), ()
    market = latest_window(market, window)
    require_enough_to_fit(market)
    if steps > 1:
        laws = laws_over(market, steps, len(market.spreads), rolling=False)
        return NameForecasts(market, laws, steps), market.cautions
    fit = fit_market(market)
    return _of_fit(fit, steps), fit.warnings


def _of_fit(fit: QuoteFit, steps: int) -> NameForecasts:
    return NameForecasts(fit._market, fit._forecaster.laws_of_changes(steps, rolling=False), steps)


def _name_today(forecasts: NameForecasts, positions: pd.DataFrame) -> _NameToday:
    market = forecasts.market
    trade_date = dates_of(market)[-1]
    last_quotes = market.spreads.iloc[-1:]

    def dates_to(maturity: Any) -> ContractDates:
        return contract_dates(trade_date, maturity, market.roll)

    def contract_of(maturity: Any, coupon: float) -> tuple[ContractDates, float | None]:
        return dates_to(maturity), None if np.isnan(coupon) else coupon

    by_position = list(map(contract_of, positions["maturity"], positions["coupon"]))
    benchmark = contract_of(benchmark_maturity(last_quotes.dropna(axis=1)), np.nan)
    contracts = [*(contract for contract in dict.fromkeys(by_position) if contract != benchmark), benchmark]

    curves = curves_for_contracts(market, [dates.end for dates, _ in contracts])
    valuations = [curve._value(1.0, *contract) for (curve, _), contract in zip(curves, contracts, strict=True)]
    weights = interpolation_weights(
        np.array([dates.days for dates, _ in contracts]),
        np.array([dates_to(tenor).days for tenor in market.tenors]),
        is_used=last_quotes.notna().to_numpy()[0],
    )
    return _NameToday(
        valuations=valuations,
        terms=[terms_of(curve, valuation) for (curve, _), valuation in zip(curves, valuations, strict=True)],
        quantiles=forecasts.quantiles(slice(-1, None), weights, _GRID.levels)[0],
        scores=forecasts.scores(weights),
        contract_by_position=np.array([contracts.index(contract) for contract in by_position], int),
        cautions=[caution for _, caution in curves if caution],
    )


def _history_cautions(markets: dict[Hashable, Market], last_date: pd.Timestamp, steps: int) -> list[str]:
    cautions = []
    ends = {name: dates_of(market)[-1] for name, market in markets.items()}
    stale = [f"{name} ({calendars.iso(end)})" for name, end in ends.items() if end < last_date]
    if stale:
        cautions.append(
            f"The quotes of {listing(stale, _MOST_NAMED)} end before {calendars.iso(last_date)}. Those positions are "
            "in the total at their last quotes, without any move since. If a name has defaulted, give its recovery."
        )
    short = [name for name, market in markets.items() if market.quoted.sum() < _FEWEST_WINDOWS * steps]
    if short:
        cautions.append(
            f"There are under {_FEWEST_WINDOWS * steps} dates of quotes for {listing(short, _MOST_NAMED)}, so the "
            "correlations are rough, and a hedge may look better than it is."
        )
    return cautions


def _joint_forecast(names: dict[Hashable, _NameToday], origins: pd.DatetimeIndex) -> scenarios.JointForecast:
    """`origins` are the dates whose changes the correlations use."""
    if len(origins) < 2:
        raise InputError("The quotes span too few dates to show how the names move together. Use fewer steps.")
    scores = np.hstack([today.scores.reindex(origins) for today in names.values()])
    name_numbers = np.repeat(np.arange(len(names)), [len(today.terms) for today in names.values()])
    terms = [terms for today in names.values() for terms in today.terms]
    return scenarios.JointForecast(
        root=correlation_root(scores, name_numbers),
        quantiles=np.vstack([today.quantiles for today in names.values()]),
        reach=np.array(_GRID.reach),
        terms=jax.tree.map(lambda *fields: np.stack(fields), *terms),
    )


def _assemble(
    positions: pd.DataFrame,
    names: dict[Hashable, _NameToday],
    recoveries: dict[Hashable, float],
    forecast: scenarios.JointForecast,
    request: _Request,
    cautions: tuple[str, ...],
) -> PortfolioRisk:
    """Draw the scenarios, and label the figures. A position in a defaulted name has the contract −1."""
    contracts = np.full(len(positions), -1)
    first_contracts = np.cumsum([0, *(len(today.terms) for today in names.values())])
    for (name, today), first in zip(names.items(), first_contracts, strict=False):
        contracts[positions["name"] == name] = first + today.contract_by_position
    is_live = contracts >= 0
    notionals = positions["notional"].to_numpy()
    by_contract = np.bincount(contracts[is_live], notionals[is_live], minlength=first_contracts[-1])
    unit_losses = scenarios.draw_unit_losses(key_from(request.seed), forecast, request.paths)
    tail = on_host(scenarios.tail_risk(by_contract, unit_losses, request.level))

    valuations = [valuation for today in names.values() for valuation in today.valuations]
    fields = ["maturity", "coupon", "par_spread", "value", "jump_to_default"]
    unit = pd.DataFrame([[getattr(valuation, field) for field in fields] for valuation in valuations], columns=fields)
    unit["marginal_shortfall"] = tail.marginal
    unit_cs01 = pd.DataFrame([valuation.cs01 for valuation in valuations]).fillna(0.0).reset_index(drop=True)
    own = unit.reindex(contracts).set_axis(positions.index)
    cs01 = unit_cs01.reindex(contracts, fill_value=0.0).mul(notionals, axis=0).sort_index(axis=1)
    settlements = positions["name"].map(lambda name: recoveries.get(name, np.nan)).to_numpy(float) - 1
    contributions = positions[["name", "notional"]].assign(
        maturity=own["maturity"].to_numpy(),
        coupon=own["coupon"].to_numpy(),
        par_spread=own["par_spread"].to_numpy(),
        value=notionals * np.where(is_live, own["value"], settlements),
        cs01=cs01.sum(axis=1).to_numpy(),
        jump_to_default=notionals * np.where(is_live, own["jump_to_default"], 0.0),
        marginal_shortfall=np.where(is_live, own["marginal_shortfall"], 0.0),
    )
    contributions["expected_shortfall"] = notionals * contributions["marginal_shortfall"]

    by_name = positions["name"].to_numpy()
    benchmarks = first_contracts[1:] - 1
    return PortfolioRisk(
        date=request.date,
        steps=request.steps,
        level=request.level,
        value=float(contributions["value"].sum()),
        value_at_risk=float(np.quantile(tail.losses, request.level)),
        expected_shortfall=float(tail.expected_shortfall),
        contributions=contributions,
        cs01=cs01.groupby(by_name, sort=False).sum().rename_axis(index="name", columns="maturity"),
        marginal_risk=unit.loc[benchmarks, ["maturity", "par_spread", "marginal_shortfall"]].set_axis(
            pd.Index(names, name="name")
        ),
        losses=tail.losses,
        _forecast=forecast,
        _contracts=contracts,
        _benchmarks=benchmarks,
        _seed=request.seed,
        _cautions=cautions,
    )
