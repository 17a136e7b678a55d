"""Forecast CDS quotes and a position's risk, backtest them, and estimate the default intensity behind them."""

import argparse
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._book import run_for_names, updated
from jaxcredit.cli._output import optional

_RATE, _RECOVERY = 0.03, 0.4
_LONGEST_HOLDOUT, _FEWEST_TO_BACKTEST = 500, 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _options.add_files(parser, "par spreads by date and maturity")
    discounting = parser.add_mutually_exclusive_group()
    discounting.add_argument("--rate", type=_options.decimal, metavar="R", help=f"a flat rate (default: {_RATE})")
    _options.add_second_file(
        parser, "curve", "Svensson parameters, zero yields or discount factors by date", column=True, among=discounting
    )
    add(
        "--curve-units",
        choices=["bp", "percent", "decimal", "factor"],
        help="of zero yields, unless the cells or headers say; factor for discount factors",
    )
    add(
        "--recovery", metavar="R", help=f"a share, or a column of FILE (default: its recovery column, else {_RECOVERY})"
    )
    _options.add_curve_reading(parser, "price")
    add("--no-roll", action="store_true", help="contracts end exactly after their tenor, not on the standard dates")
    add(
        "--coupon",
        type=_options.share,
        metavar="C",
        help="FILE holds points upfront, or index prices, at this coupon: 100bp, 5%% or 0.01",
    )
    _options.add_holdout(
        parser,
        "fit before this date, and judge forecasts from it on (default: the quote model alone is judged, on the last "
        "quarter of the dates, up to 500)",
    )
    add(
        "--window",
        type=int,
        default=1250,
        metavar="N",
        help="the latest dates that the quote model fits (default: 1250)",
    )
    add("--horizon", type=int, default=1, metavar="N", help="dates ahead, for forecasts and risk (default: 1)")
    add(
        "--update",
        type=Path,
        metavar="FILE",
        help="add FILE's later dates and corrections to an earlier fit, with no refit",
    )
    add = parser.add_argument_group("the position").add_argument
    add(
        "--notional",
        type=float,
        default=1e7,
        metavar="N",
        help="protection sold, or bought if negative (default: 10000000)",
    )
    add("--tenor", metavar="T", help="a tenor such as 5Y, or its last day (default: the quoted one nearest 5Y)")
    add("--position-coupon", type=_options.share, metavar="C", help="(default: --coupon, or else today's par spread)")
    add("--level", type=_options.share, default=0.99, metavar="P", help="of its value at risk (default: 0.99)")
    add = (group := parser.add_argument_group("the posterior of the paper's model")).add_argument
    add("--no-posterior", action="store_true", help="leave it out, which saves minutes")
    _options.add_second_file(group, "short-rate", "a series to correlate innovations with (default: the curve's)")
    add("--sampler", choices=["guided", "paper"], default="guided", help="(default: guided)")
    add("--chains", type=int, default=4, metavar="N", help="(default: 4)")
    add("--draws", type=int, metavar="N", help="kept from each chain (default: until the diagnostics pass)")
    add("--warmup", type=int, default=800, metavar="N", help="(default: 800)")
    add("--particles", type=int, default=20_000, metavar="N", help="(default: 20000)")
    _options.add_analysis(parser)


def run(options: argparse.Namespace) -> None:
    run_for_names(analyse, options, curves=True)


def analyse(options: argparse.Namespace) -> "jc.report.Report":
    _options.require_range(options.particles, "--particles", 100, 10**7)
    _options.require_range(options.horizon, "--horizon", 1, 2500)
    if not (0 < options.level < 1 and 0 < abs(options.notional) < float("inf")):
        raise jc.InputError("--level must lie between 0 and 1, and --notional must not be zero.")
    options.holdout_from = _options.date(options, options.holdout_from)
    options.tenor = _options.date(options, options.tenor)
    _name_unused(options)
    shade = _options.shaded_periods(options)
    if options.update is not None:
        earlier = _saved_fit(options)
        spreads, market = _read(options, updating=True)
        fit = updated(options, earlier, spreads, rate=market["rate"], recovery=market["recovery"])
        results, forecast = _onward(options, fit)
        return jc.report.Report(results[0], beside=[earlier, *results[1:]], shade=shade, forecast=forecast)

    (spreads, market), short_rate, results, forecast = _read(options), _short_rate(options), [], None
    with nullcontext() if options.no_posterior else optional(options, "The quote model", jc.FitError):
        results, forecast = _quote_model(options, spreads, market | {"window": options.window})
    if not options.no_posterior:
        results = _posteriors(options, spreads, market | {"short_rate": short_rate}) + results
    return jc.report.Report(results[0], beside=results[1:], shade=shade, forecast=forecast)


def _name_unused(options: argparse.Namespace) -> None:
    sampling = "short_rate short_rate_where sampler chains draws warmup particles"
    if options.curve is None:
        _options.name_unused(options, "curve_units curve_where curve_column", "there is no --curve")
    if options.update is not None:
        _options.name_unused(options, f"window no_roll {sampling}", "an update keeps the saved fit's settings")
    elif options.no_posterior:
        _options.name_unused(options, sampling, "--no-posterior leaves out the posterior")
    elif options.holdout_from is None:
        _options.name_unused(options, "particles", "there is no --holdout-from")


def _quote_model(options: argparse.Namespace, spreads: Any, market: dict[str, Any]) -> tuple[list[Any], Any]:
    backtest = partial(jc.cds.backtest, spreads, refit_every=options.refit_every, **market)
    judged = None if options.holdout_from is None else backtest(holdout_from=options.holdout_from)
    results, forecast = _onward(options, jc.cds.fit_quotes(spreads, **market))
    if judged is None:
        with optional(options, "The backtest"):
            if len(dates := spreads.dropna(how="all").index) < _FEWEST_TO_BACKTEST:
                raise jc.InputError(f"It needs {_FEWEST_TO_BACKTEST} dates.")
            judged = backtest(holdout_from=dates[-min(len(dates) // 4, _LONGEST_HOLDOUT)])
    return [*results, judged], forecast


def _onward(options: argparse.Namespace, fit: Any) -> tuple[list[Any], Any]:
    """The fit and the position's risk, and the forecast."""
    return [fit, _risk(options, fit)], fit.forecast(sorted({1, options.horizon}), seed=options.seed)


def _risk(options: argparse.Namespace, fit: Any) -> Any:
    tenor = options.tenor or min(fit.spreads.iloc[-1].dropna().index, key=lambda years: abs(years - 5))
    coupon = options.coupon if options.position_coupon is None else options.position_coupon
    with optional(options, "The position") if options.tenor is None else nullcontext():
        return fit.risk(options.notional, tenor, coupon, steps=options.horizon, level=options.level, seed=options.seed)
    return None


def _posteriors(options: argparse.Namespace, spreads: Any, market: dict[str, Any]) -> list[Any]:
    sampling = {name: getattr(options, name) for name in ("sampler", "chains", "draws", "warmup", "seed")}
    sampling, folder = sampling | {"progress": not options.quiet, **market}, options.checkpoint
    if options.holdout_from is None:
        return [
            jc.cds.sample(spreads, model=name, checkpoint=folder and folder / f"{name}.npz", **sampling)
            for name in ("time-changed", "cir")
        ]
    comparison = jc.cds.compare_forecasts(
        spreads, holdout_from=options.holdout_from, particles=options.particles, checkpoint=folder, **sampling
    )
    return [*comparison.posteriors, comparison]


def _saved_fit(options: argparse.Namespace) -> Any:
    if options.holdout_from or options.refit_every:
        raise jc.InputError("--update fits nothing, so it takes no --holdout-from or --refit-every.")
    saved, beside = jc.load(options.update), options.update.with_name("quotes.npz")
    if isinstance(saved, jc.cds.IntensityPosterior) and beside.exists():
        options.notes.note(
            f"{options.update.name} is the paper's posterior, so the update goes into {beside.name} beside it"
        )
        saved = jc.load(beside)
    if not isinstance(saved, jc.cds.QuoteFit):
        raise jc.InputError(
            f"{options.update} is no fit of the quote model. Use the quotes.npz of `jaxcredit cds --out`."
        )
    if options.coupon not in (None, saved.coupon):
        raise jc.InputError("--coupon differs from the saved fit's. New quotes must be of the same kind as its own.")
    options.coupon = saved.coupon
    return saved


def _read(options: argparse.Namespace, updating: bool = False) -> tuple[Any, dict[str, Any]]:
    """In an update, a rate or a recovery that nothing gives is None."""
    reading, chosen = _options.read_options(options), {"units": options.units, "maturities": options.maturities}
    spreads = jc.io.read_curves(options.file, options.column, upfronts=options.coupon is not None, **chosen, **reading)
    try:
        recovery: Any = _options.decimal(options.recovery or "")
    except ValueError:
        recovery = jc.io.read_recoveries(options.file, options.recovery, **reading)
    recovery = _RECOVERY if recovery is None and not updating else recovery
    rate = _RATE if options.rate is None and not updating else options.rate
    if isinstance(recovery, float):
        options.notes.note(f"The recovery is {recovery:.0%} on every date")
    if options.curve is not None:
        rate = jc.io.read_discount_curves(
            options.curve,
            units=options.curve_units,
            column=options.curve_column,
            **_options.second_file(options, "curve"),
        )
    elif rate is not None:
        options.notes.note(f"The discount rate is {rate:.2%} on every date")
    if options.coupon is not None:
        options.notes.note(f"The upfronts are converted to quoted spreads at a coupon of {1e4 * options.coupon:g} bp")
    return spreads, {"rate": rate, "recovery": recovery, "roll": not options.no_roll, "coupon": options.coupon}


def _short_rate(options: argparse.Namespace) -> Any:
    if options.short_rate is None:
        return None
    table = jc.io.read_columns(options.short_rate, **_options.second_file(options, "short_rate"))
    if table.shape[1] != 1:
        raise jc.InputError(
            f"{options.short_rate.name} must have one column of numbers, not {table.shape[1]}. Choose it with "
            "--short-rate-where column=NAME."
        )
    return table.iloc[:, 0]
