"""The total of a book of CDS names: the risk of the positions in `--positions`, and its backtest."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._book import Total, updatable_file
from jaxcredit.cli._output import optional

if TYPE_CHECKING:
    import pandas as pd

# One name's whole history, and the options of its market, from the command's options with that name as their `file`.
ReadName = Callable[[argparse.Namespace], "tuple[pd.DataFrame, Any]"]

LONGEST_BACKTESTED = 60  # dates ahead: the library's limit, repeated since the parser is built without importing it

# The backtest that nobody asked for by date holds out the last quarter of the dates, up to two years of them.
LONGEST_HOLDOUT = 500
_HOLDOUT_SHARE = 0.25
_FEWEST_TO_BACKTEST = 40  # so that it has 10 to test


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a portfolio", "With a book of names, these add the risk of all the positions.")
    _options.add_second_file(
        group,
        "positions",
        "a table with the columns name, notional (positive for protection sold), maturity and coupon",
    )
    group.add_argument(
        "--defaulted",
        type=_name_and_recovery,
        action="append",
        default=[],
        metavar="NAME=RECOVERY",
        help="a name that has defaulted, and its final recovery, as in ACME=20%%. Repeat the option for further names",
    )


def _name_and_recovery(text: str) -> tuple[str, float]:
    name, _, recovery = text.rpartition("=")
    try:
        if name and 0 <= _options.decimal(recovery) <= 1:
            return name.strip(), _options.decimal(recovery)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a name and a recovery from 0 to 1, such as ACME=0.2")


def default_holdout(dates: "pd.Index") -> Any:
    """The first date of the backtest that nobody asked for by date."""
    if len(dates) < _FEWEST_TO_BACKTEST:
        raise jc.InputError(f"It needs {_FEWEST_TO_BACKTEST} dates.")
    return dates[-min(int(_HOLDOUT_SHARE * len(dates)), LONGEST_HOLDOUT)]


def prepare_total(read_name: ReadName, options: argparse.Namespace, sources: dict[str, Any]) -> Total:
    """Read and check the positions, before any name is fitted."""
    _options.require_range(options.horizon, "With --positions, --horizon", 1, LONGEST_BACKTESTED)
    if not 0.5 < options.level < 1:
        raise jc.InputError("With --positions, --level must lie between 0.5 and 1.")
    quoted = [name.casefold() for name in sources]
    names = [*sources, *(name for name in dict(options.defaulted) if name.casefold() not in quoted)]
    positions = jc.io.read_positions(options.positions, names=names, **_options.second_file(options, "positions"))
    return partial(_report, read_name, sources, positions)


def _report(
    read_name: ReadName,
    sources: dict[str, Any],
    positions: "pd.DataFrame",
    folders: dict[str, Path],
    options: argparse.Namespace,
) -> "jc.report.Report":
    """`folders` are those of the names that finished."""
    saved = {name: jc.load(updatable_file(folder)) for name, folder in folders.items()}
    fits = {name: fit for name, fit in saved.items() if isinstance(fit, jc.cds.QuoteFit)}
    defaulted = dict(options.defaulted)
    has_defaulted = positions["name"].str.casefold().isin([name.casefold() for name in defaulted])
    is_counted = positions["name"].isin(fits) | has_defaulted
    if not positions["name"].isin(fits).any():
        raise jc.InputError("Every name that has a position failed, so the portfolio has no total.")

    settings = {"steps": options.horizon, "level": options.level, "seed": options.seed, "defaulted": defaulted}
    counted = positions[is_counted]
    risk = jc.cds.portfolio_risk(fits, counted, window=options.window, **settings)
    backtest = None
    with optional(options, "The portfolio's backtest"):
        held = {name: fits[name] for name in counted["name"].unique() if name in fits}
        quotes, terms = _backtest_inputs(read_name, sources, held, options)
        backtest = jc.cds.portfolio_backtest(
            quotes, counted, refit_every=options.refit_every, window=options.window, **settings, **terms
        )

    report = jc.report.Report(risk, beside=[backtest], shade=_options.shaded_periods(options))
    if not is_counted.all():
        incomplete = _incomplete(positions[~is_counted])
        report.findings.insert(0, incomplete)
        report.warnings.insert(0, incomplete)
    return report


def _backtest_inputs(
    read_name: ReadName, sources: dict[str, Any], fits: "dict[str, jc.cds.QuoteFit]", options: argparse.Namespace
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The backtest's quotes, and its `holdout_from` with any options of the market."""
    if options.holdout_from is not None:  # it may be before the window that a fit keeps, so the files are read again
        read = {}
        for name in fits:
            with jc.report.Notes() as notes:  # kept back, since the name's own report has them
                read[name] = read_name(argparse.Namespace(**vars(options) | {"file": sources[name], "notes": notes}))
        _, any_market = next(iter(read.values()))
        by_name = {option: {name: market[option] for name, (_, market) in read.items()} for option in any_market}
        holdout_from = _options.date(options, options.holdout_from)
        return {name: quotes for name, (quotes, _) in read.items()}, {"holdout_from": holdout_from, **by_name}

    longest = max((fit.spreads.dropna(how="all").index for fit in fits.values()), key=len)
    earlier_file = options.update and options.update / "total" / "backtest.npz"
    if earlier_file and earlier_file.exists():
        earlier = jc.load(earlier_file)
        if earlier.losses.index[0] > longest[len(longest) // 2]:  # else the saved fits hold too little before it
            return fits, {"holdout_from": earlier}
    return fits, {"holdout_from": default_holdout(longest)}


def _incomplete(left_out: "pd.DataFrame") -> str:
    return (
        f"This total is incomplete. It leaves out the positions in {', '.join(left_out['name'].unique())}, whose "
        f"analysis failed. Their notionals come to {left_out['notional'].abs().sum():,.0f}, bought and sold."
    )
