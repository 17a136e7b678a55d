"""Run one cell of a paper's simulation study, here or on a Dask cluster."""

import argparse
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxcredit._base.errors import InputError
from jaxcredit.cli import _options
from jaxcredit.cli._output import publish

if TYPE_CHECKING:
    from jaxcredit.report._page import Page

# Each option's type, its meaning, and the studies that take it.
_CELL: dict[str, tuple[Any, str, tuple[str, ...]]] = {
    "case": (int, "the parameter set of the paper's Table 1 (default: 2; spreads: 1)", ("defaults", "spreads")),
    "length": (int, "dates in each series (default: 500, 60 and 280)", ("defaults", "spreads", "panel")),
    "model": (str, "vasicek or cir (default: vasicek)", ("spreads",)),
    "contamination": (float, "the size of the planted outliers (default: 0; panel: 10)", ("spreads", "panel")),
    "envelope_replicates": (int, "searches for the envelope (default: as many, 100 at least)", ("spreads",)),
    "units": (int, "units in each panel (default: 15)", ("panel",)),
    "critical_value": (
        lambda text: None if text == "auto" else float(text),
        "a number or auto (default: 4)",
        ("panel",),
    ),
}
_CONNECT_SECONDS = 15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", choices=["defaults", "spreads", "panel"], metavar="NAME", help="defaults, spreads or panel"
    )
    parser.add_argument("--replicates", type=int, default=1000, metavar="N", help="(default: 1000)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786")
    for name, (kind, meaning, studies) in _CELL.items():
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(
            flag, type=kind, default=argparse.SUPPRESS, metavar="X", help=f"{', '.join(studies)}: {meaning}"
        )
    _options.add_output(parser)


def run(options: argparse.Namespace) -> None:
    publish(analyse, options)


def analyse(options: argparse.Namespace) -> "Page":
    from jaxcredit.report._inference_pages import study_page

    cell = {name: getattr(options, name) for name in _CELL if name in options}
    for name in cell:
        if options.name not in _CELL[name][2]:
            raise InputError(f"--{name.replace('_', '-')} does not apply to the {options.name} study.")
    if options.name == "spreads":
        cell.setdefault("envelope_replicates", min(max(options.replicates, 100), 10_000))
    folder = _options.checkpoint_folder(options)
    with _cluster(options.scheduler) as executor:
        study = import_module(f"jaxcredit.{options.name}").study(
            replicates=options.replicates,
            seed=options.seed,
            executor=executor,
            checkpoint=folder,
            progress=not options.quiet,
            **cell,
        )
    page = study_page(study)
    page.scratch = [folder] if folder else []
    return page


@contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    from jaxcredit.io._table import log

    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {address}. Start one with `dask scheduler`.") from None
    with client:
        if not client.nthreads():
            log.info(f"Waiting for workers: start them with `dask worker {address}`")
        yield client.get_executor(pure=False)
