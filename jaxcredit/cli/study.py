"""Repeat one setting of a paper's simulation study, on this machine or on a Dask cluster."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._book import cluster
from jaxcredit.cli._output import publish

_STUDIES = ("defaults", "spreads", "cds", "panel")
# By default the envelope of the spreads study gets as many simulated searches as the study has replicates, within:
_FEWEST_ENVELOPE_REPLICATES = 100  # with fewer, its 5% line would rest on under five searches
_MOST_ENVELOPE_REPLICATES = 10_000  # more would cost time and hardly move that line


class _DesignOption(NamedTuple):
    """An option that sets part of a study's design. It is passed to the family's `study` under the same name."""

    type: Callable[[str], Any]
    metavar: str
    studies: tuple[str, ...]  # those that take it
    help: str


def critical_value(text: str) -> float | None:
    """A number, or "auto", for which the library's value is None."""
    return None if text == "auto" else float(text)


_DESIGN_OPTIONS = {
    "case": _DesignOption(
        type=int,
        metavar="N",
        studies=("defaults", "spreads", "cds"),
        help="which of the paper's parameter sets to simulate (default: 2 for the defaults study, otherwise 1)",
    ),
    "length": _DesignOption(
        type=int,
        metavar="N",
        studies=_STUDIES,
        help="the number of dates in each series (default, in that order: 500, 60, 250, 280)",
    ),
    "model": _DesignOption(
        type=str,
        metavar="MODEL",
        studies=("spreads", "cds"),
        help="vasicek (the default) or cir for spreads; time-changed (the default) or cir for cds",
    ),
    "contamination": _DesignOption(
        type=float,
        metavar="SIZE",
        studies=("spreads", "panel"),
        help="the size of the planted outliers: for spreads in standard deviations of the noise (default: 0), for "
        "panel in the series' own units (default: 10)",
    ),
    "envelope_replicates": _DesignOption(
        type=int,
        metavar="N",
        studies=("spreads",),
        help="how many searches on clean series set the alarm line (default: as many as --replicates, but from "
        f"{_FEWEST_ENVELOPE_REPLICATES} to {_MOST_ENVELOPE_REPLICATES})",
    ),
    "errors": _DesignOption(
        type=str,
        metavar="MODEL",
        studies=("spreads", "panel"),
        help="the model of the errors that the search assumes: paper (the default) or robust; for spreads also auto",
    ),
    "units": _DesignOption(
        type=int, metavar="N", studies=("panel",), help="the number of series in each panel (default: 15)"
    ),
    "critical_value": _DesignOption(
        type=critical_value,
        metavar="C|auto",
        studies=("panel",),
        help="the smallest |t| that counts as an event; auto calibrates it for each panel (default: 4)",
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=_STUDIES, metavar="NAME", help="the study: defaults, spreads, cds or panel")
    parser.add_argument(
        "--replicates", type=int, metavar="N", help="how many data sets to simulate (default: 1000, or 50 for cds)"
    )
    _options.add_scheduler(parser)
    design = parser.add_argument_group("the design", "Each option applies only to the studies in its brackets.")
    for name, option in _DESIGN_OPTIONS.items():
        design.add_argument(
            _options.flag_of(name),
            type=option.type,
            default=argparse.SUPPRESS,  # an option that is not given stays absent, so the study's own default applies
            metavar=option.metavar,
            help=f"[{', '.join(option.studies)}] {option.help}",
        )
    _options.add_output(parser)


def run(options: argparse.Namespace) -> None:
    publish(analyse, options)


def analyse(options: argparse.Namespace) -> "jc.report.Report":
    family = getattr(jc, options.name)
    design = _design(options)
    with cluster(options.scheduler, options.notes) as executor:
        study = family.study(
            seed=options.seed,
            executor=executor,
            checkpoint=options.checkpoint,
            progress=not options.quiet,
            **design,
        )
    return jc.report.Report(study)


def _design(options: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for the study that the user has set."""
    design = {name: getattr(options, name) for name in _DESIGN_OPTIONS if name in options}
    for name in design:
        if options.name not in _DESIGN_OPTIONS[name].studies:
            raise jc.InputError(f"{_options.flag_of(name)} does not apply to the {options.name} study.")
    if options.replicates is not None:
        design["replicates"] = options.replicates
        if options.name == "spreads":
            as_many = min(max(options.replicates, _FEWEST_ENVELOPE_REPLICATES), _MOST_ENVELOPE_REPLICATES)
            design.setdefault("envelope_replicates", as_many)
    return design
