"""Run one cell of a paper's simulation study, here or on a Dask cluster."""

import argparse
from typing import Any

import jaxcredit as jc
from jaxcredit.cli import _options
from jaxcredit.cli._book import cluster
from jaxcredit.cli._output import publish

_STUDIES = ("defaults", "spreads", "cds", "panel")
# Each option's type, its meaning, and the studies that take it.
_CELL: dict[str, tuple[Any, str, tuple[str, ...]]] = {
    "case": (int, "one of the paper's parameter sets (default: 1; defaults: 2)", ("defaults", "spreads", "cds")),
    "length": (int, "dates in each series (default: 500, 60, 250 and 280)", _STUDIES),
    "model": (str, "vasicek or cir; time-changed or cir (default: the first)", ("spreads", "cds")),
    "contamination": (float, "the size of the planted outliers (default: 0; panel: 10)", ("spreads", "panel")),
    "envelope_replicates": (int, "searches for the envelope (default: as many, 100 at least)", ("spreads",)),
    "errors": (str, "paper or robust; spreads also auto (default: paper)", ("spreads", "panel")),
    "units": (int, "units in each panel (default: 15)", ("panel",)),
    "critical_value": (
        lambda text: None if text == "auto" else float(text),
        "a number or auto (default: 4)",
        ("panel",),
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=_STUDIES, metavar="NAME", help="defaults, spreads, cds or panel")
    parser.add_argument("--replicates", type=int, metavar="N", help="(default: 1000; cds: 50)")
    _options.add_scheduler(parser)
    for name, (kind, meaning, studies) in _CELL.items():
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(
            flag, type=kind, default=argparse.SUPPRESS, metavar="X", help=f"{', '.join(studies)}: {meaning}"
        )
    _options.add_output(parser)


def run(options: argparse.Namespace) -> None:
    publish(analyse, options)


def analyse(options: argparse.Namespace) -> "jc.report.Report":

    cell = {name: getattr(options, name) for name in _CELL if name in options}
    for name in cell:
        if options.name not in _CELL[name][2]:
            raise jc.InputError(f"--{name.replace('_', '-')} does not apply to the {options.name} study.")
    if options.replicates is not None:
        cell["replicates"] = options.replicates
        if options.name == "spreads":
            cell.setdefault("envelope_replicates", min(max(options.replicates, 100), 10_000))
    with cluster(options.scheduler, options.notes) as executor:
        study = getattr(jc, options.name).study(
            seed=options.seed,
            executor=executor,
            checkpoint=options.checkpoint,
            progress=not options.quiet,
            **cell,
        )
    return jc.report.Report(study)
