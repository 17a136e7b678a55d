"""Forecast CDS quotes and a position's risk, backtest them, and estimate the default intensity behind them."""

import argparse
import math
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

import jaxcredit as jc
from jaxcredit.cli import _options, _portfolio
from jaxcredit.cli._book import run_for_names, updated
from jaxcredit.cli._output import in_background, optional
from jaxcredit.cli._portfolio import LONGEST_BACKTESTED, LONGEST_HOLDOUT, default_holdout

if TYPE_CHECKING:  # `--help` must not wait for pandas or JAX
    import pandas as pd

# The library's defaults and limits, repeated here since the parser is built without importing it.
_RATE = 0.03
_RECOVERY = 0.4
_LONGEST_HORIZON = 2500
_FEWEST_PARTICLES = 100

_MOST_PARTICLES = 10**7  # some gigabytes
_MEDIAN = 0.5  # the one level that has no tail to test
_USUAL_TENOR = 5  # years: the contract that trades most

_SAMPLING_OPTIONS = "short_rate short_rate_where sampler chains draws warmup particles"


class _MarketArguments(TypedDict):
    rate: "float | pd.DataFrame"
    recovery: "float | pd.Series"
    roll: bool
    coupon: float | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_market_arguments(parser)
    _add_quote_model_arguments(parser)
    _add_position_arguments(parser)
    _portfolio.add_arguments(parser)
    _add_posterior_arguments(parser)
    _options.add_analysis(parser)


def _add_market_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_files(parser, "par spreads by date and maturity")
    discounting = parser.add_mutually_exclusive_group()
    discounting.add_argument(
        "--rate", type=_options.decimal, metavar="R", help=f"a flat discount rate, as a decimal (default: {_RATE})"
    )
    _options.add_second_file(
        parser, "curve", "Svensson parameters, zero yields or discount factors by date", column=True, among=discounting
    )
    parser.add_argument(
        "--curve-units",
        choices=["bp", "percent", "decimal", "factor"],
        help="the units of the curve's zero yields, unless its cells or headers say; factor for discount factors",
    )
    parser.add_argument(
        "--recovery",
        metavar="R",
        help="the share of the notional recovered on default, or the column of FILE that holds it (default: its "
        f"recovery column, or else {_RECOVERY})",
    )
    _options.add_curve_reading(parser, "price")
    parser.add_argument(
        "--no-roll", action="store_true", help="contracts end exactly after their tenor, not on the standard dates"
    )
    parser.add_argument(
        "--coupon",
        type=_options.share,
        metavar="C",
        help="FILE holds points upfront, or index prices, at this coupon: 100bp, 5%% or 0.01",
    )


def _add_quote_model_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_holdout(
        parser,
        "fit before this date, and judge forecasts from it on (default: the quote model alone is judged, on the last "
        f"quarter of the dates, up to {LONGEST_HOLDOUT})",
    )
    parser.add_argument(
        "--window",
        type=int,
        default=1250,
        metavar="N",
        help="how many of the latest dates the quote model is fitted on (default: 1250)",
    )
    parser.add_argument(
        "--horizon",
        type=int,
        default=1,
        metavar="N",
        help="dates ahead, for forecasts, risk and backtests (default: 1)",
    )
    parser.add_argument(
        "--update",
        type=Path,
        metavar="FILE",
        help="an earlier run's fit.npz, to which the quotes' later dates and corrections are added, with no refit",
    )


def _add_position_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the position")
    group.add_argument(
        "--notional",
        type=float,
        default=1e7,
        metavar="N",
        help="the amount of protection sold, or bought if negative (default: 10000000)",
    )
    group.add_argument(
        "--tenor",
        metavar="T",
        help="a tenor such as 5Y, or the contract's last day (default: the quoted one nearest 5Y)",
    )
    group.add_argument(
        "--position-coupon",
        type=_options.share,
        metavar="C",
        help="the contract's fixed coupon (default: --coupon, or else today's par spread)",
    )
    group.add_argument(
        "--level",
        type=_options.share,
        default=0.99,
        metavar="P",
        help="the confidence level of the value at risk (default: 0.99)",
    )


def _add_posterior_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the posterior of the paper's model")
    group.add_argument("--no-posterior", action="store_true", help="leave it out; it is the slowest part of a run")
    _options.add_second_file(
        group,
        "short-rate",
        "a short rate by date, to check that the intensity moves independently of it (default: the curve's)",
    )
    group.add_argument(
        "--sampler",
        choices=["guided", "paper"],
        default="guided",
        help="paper is the paper's own, much slower scheme for the same posterior (default: guided)",
    )
    group.add_argument("--chains", type=int, default=4, metavar="N", help="independent Markov chains (default: 4)")
    group.add_argument(
        "--draws", type=int, metavar="N", help="draws kept from each chain (default: until the diagnostics pass)"
    )
    group.add_argument(
        "--warmup", type=int, default=800, metavar="N", help="iterations spent on tuning each chain (default: 800)"
    )
    group.add_argument(
        "--particles",
        type=int,
        default=20_000,
        metavar="N",
        help="for the filter that judges the paper's models from --holdout-from on (default: 20000)",
    )


def run(options: argparse.Namespace) -> None:
    if options.positions is None and (options.positions_where or options.defaulted):
        raise jc.InputError("--positions-where and --defaulted belong to a portfolio. Add --positions.")
    prepare_total = None if options.positions is None else partial(_portfolio.prepare_total, _read_market)
    run_for_names(analyse, options, curves=True, prepare_total=prepare_total)


def analyse(options: argparse.Namespace) -> "jc.report.Report":
    _options.require_range(options.particles, "--particles", _FEWEST_PARTICLES, _MOST_PARTICLES)
    _options.require_range(options.horizon, "--horizon", 1, _LONGEST_HORIZON)
    if not (0 < options.level < 1 and 0 < abs(options.notional) < math.inf):
        raise jc.InputError("--level must lie between 0 and 1, and --notional must not be zero.")
    options.holdout_from = _options.date(options, options.holdout_from)
    options.tenor = _options.date(options, options.tenor)
    _name_unused(options)
    return _fit_report(options) if options.update is None else _update_report(options)


def _name_unused(options: argparse.Namespace) -> None:
    if options.curve is None:
        _options.warn_unused(options, "curve_units curve_where curve_column", "there is no --curve")
    if options.update is not None:
        _options.warn_unused(options, f"window no_roll {_SAMPLING_OPTIONS}", "an update keeps the saved fit's settings")
    elif options.no_posterior:
        _options.warn_unused(options, _SAMPLING_OPTIONS, "--no-posterior leaves out the posterior")
    elif options.holdout_from is None:
        _options.warn_unused(options, "particles", "there is no --holdout-from")


def _read_market(options: argparse.Namespace) -> "tuple[pd.DataFrame, _MarketArguments]":
    spreads = _read_quotes(options)
    recovery = _recovery(options, default=_RECOVERY)
    rate = _rate(options, default=_RATE)
    _note_conversion(options)
    return spreads, _MarketArguments(rate=rate, recovery=recovery, roll=not options.no_roll, coupon=options.coupon)


def _fit_report(options: argparse.Namespace) -> "jc.report.Report":
    shade = _options.shaded_periods(options)
    spreads, market = _read_market(options)
    short_rate = _short_rate(options)

    results: list[object] = []
    forecast = None
    # Beside a posterior, a quote model that cannot be fitted is only a warning.
    with nullcontext() if options.no_posterior else optional(options, "The quote model", jc.FitError):
        backtest = None
        if options.holdout_from is not None:  # first, so that a bad date is refused before any other work
            backtest = _backtest(options, spreads, market, options.holdout_from)
        fit = jc.cds.fit_quotes(spreads, window=options.window, **market)
        with in_background(partial(_risk, fit=fit), options) as risk:
            forecast = _forecast(options, fit)
            if backtest is None:
                backtest = _default_backtest(options, spreads, market)
            results = [fit, risk(), backtest]
    if not options.no_posterior:
        results = [*_posteriors(options, spreads, market, short_rate), *results]
    main_result, *beside = results
    return jc.report.Report(main_result, beside=beside, shade=shade, forecast=forecast)


def _update_report(options: argparse.Namespace) -> "jc.report.Report":
    shade = _options.shaded_periods(options)
    saved = _saved_fit(options)
    options.coupon = saved.coupon
    spreads = _read_quotes(options)
    recovery = _recovery(options, default=None)  # for None, the saved fit's last value holds
    rate = _rate(options, default=None)
    _note_conversion(options)
    fit = updated(options, saved, spreads, rate=rate, recovery=recovery)
    risk = _risk(options, fit)
    return jc.report.Report(fit, beside=[saved, risk], shade=shade, forecast=_forecast(options, fit))


def _backtest(
    options: argparse.Namespace, spreads: "pd.DataFrame", market: _MarketArguments, holdout_from: object
) -> "jc.inference.Backtest":
    """At the horizon and the level that the command prints, where those can be tested."""
    settings = _options.chosen(options, "refit_every window")
    if options.horizon <= LONGEST_BACKTESTED:  # beyond it, the forecast itself warns that nothing tests it
        settings["horizon"] = options.horizon
    if options.level != _MEDIAN:
        settings["level"] = max(options.level, 1 - options.level)  # both tails are judged
    return jc.cds.backtest(spreads, holdout_from=holdout_from, **settings, **market)


def _default_backtest(
    options: argparse.Namespace, spreads: "pd.DataFrame", market: _MarketArguments
) -> "jc.inference.Backtest | None":
    with optional(options, "The backtest"):
        return _backtest(options, spreads, market, default_holdout(spreads.dropna(how="all").index))
    return None


def _forecast(options: argparse.Namespace, fit: "jc.cds.QuoteFit") -> "pd.DataFrame":
    return fit.forecast(sorted({1, options.horizon}), seed=options.seed)


def _risk(options: argparse.Namespace, fit: "jc.cds.QuoteFit") -> "jc.cds.PositionRisk | None":
    """A position that cannot be valued is an error if the user named its tenor, and otherwise a warning."""
    quoted_tenors = fit.spreads.iloc[-1].dropna().index
    tenor = options.tenor or min(quoted_tenors, key=lambda years: abs(years - _USUAL_TENOR))
    coupon = options.coupon if options.position_coupon is None else options.position_coupon
    with optional(options, "The position") if options.tenor is None else nullcontext():
        return fit.risk(options.notional, tenor, coupon, steps=options.horizon, level=options.level, seed=options.seed)
    return None


def _posteriors(
    options: argparse.Namespace, spreads: "pd.DataFrame", market: _MarketArguments, short_rate: "pd.Series | None"
) -> "list[jc.cds.IntensityPosterior | jc.cds.ForecastComparison]":
    """Those of the time-changed model and of plain CIR. With a holdout, the comparison of their forecasts follows."""
    shared: dict[str, Any] = {
        **market,
        "short_rate": short_rate,
        "sampler": options.sampler,
        "chains": options.chains,
        "draws": options.draws,
        "warmup": options.warmup,
        "seed": options.seed,
        "progress": not options.quiet,
    }
    folder = options.checkpoint
    if options.holdout_from is not None:
        comparison = jc.cds.compare_forecasts(
            spreads, holdout_from=options.holdout_from, particles=options.particles, checkpoint=folder, **shared
        )
        return [*comparison.posteriors, comparison]

    def checkpoint(name: str) -> Path | None:
        return None if folder is None else folder / f"{name}.npz"

    return [
        jc.cds.sample(spreads, model="time-changed", checkpoint=checkpoint("time-changed"), **shared),
        jc.cds.sample(spreads, model="cir", checkpoint=checkpoint("cir"), **shared),
    ]


def _saved_fit(options: argparse.Namespace) -> "jc.cds.QuoteFit":
    if options.holdout_from or options.refit_every:
        raise jc.InputError("--update fits nothing, so it takes no --holdout-from or --refit-every.")
    saved = jc.load(options.update)
    quotes_file = options.update.with_name("quotes.npz")
    if isinstance(saved, jc.cds.IntensityPosterior) and quotes_file.exists():
        options.notes.note(
            f"{options.update.name} is the paper's posterior, so the update goes into {quotes_file.name} beside it"
        )
        saved = jc.load(quotes_file)
    if not isinstance(saved, jc.cds.QuoteFit):
        raise jc.InputError(
            f"{options.update} is no fit of the quote model. Use the quotes.npz of `jaxcredit cds --out`."
        )
    if options.coupon not in (None, saved.coupon):
        raise jc.InputError("--coupon differs from the saved fit's. New quotes must be of the same kind as its own.")
    return saved


def _read_quotes(options: argparse.Namespace) -> "pd.DataFrame":
    return jc.io.read_curves(
        options.file,
        options.column,
        upfronts=options.coupon is not None,
        units=options.units,
        maturities=options.maturities,
        **_options.read_options(options),
    )


def _recovery(options: argparse.Namespace, default: float | None) -> "float | pd.Series | None":
    """--recovery as a number; or else the column that it names, or the file's own."""
    recovery: float | pd.Series | None
    try:
        recovery = _options.decimal(options.recovery or "")
    except ValueError:
        recovery = jc.io.read_recoveries(options.file, options.recovery, **_options.read_options(options))
    if recovery is None:
        recovery = default
    if isinstance(recovery, float):
        options.notes.note(f"The recovery is {recovery:.0%} on every date")
    return recovery


def _rate(options: argparse.Namespace, default: float | None) -> "float | pd.DataFrame | None":
    if options.curve is not None:
        return jc.io.read_discount_curves(
            options.curve,
            units=options.curve_units,
            column=options.curve_column,
            **_options.second_file(options, "curve"),
        )
    rate = default if options.rate is None else options.rate
    if rate is not None:
        options.notes.note(f"The discount rate is {rate:.2%} on every date")
    return rate


def _note_conversion(options: argparse.Namespace) -> None:
    if options.coupon is not None:
        options.notes.note(f"The upfronts are converted to quoted spreads at a coupon of {1e4 * options.coupon:g} bp")


def _short_rate(options: argparse.Namespace) -> "pd.Series | None":
    if options.short_rate is None:
        return None
    table = jc.io.read_columns(options.short_rate, **_options.second_file(options, "short_rate"))
    if table.shape[1] != 1:
        raise jc.InputError(
            f"{options.short_rate.name} must have one column of numbers, not {table.shape[1]}. Choose it with "
            "--short-rate-where column=NAME."
        )
    return table.iloc[:, 0]
