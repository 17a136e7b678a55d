"""The `jaxcredit` command. Its modules import JAX only once a command runs, so that `--help` is quick."""

import argparse
import gc
import os
import signal
import sys
from collections.abc import Sequence

import jaxcredit as jc
from jaxcredit.cli import cds, defaults, demo, panel, spreads, study
from jaxcredit.cli._options import StoreOnce

_COMMANDS = (demo, defaults, spreads, cds, panel, study)
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # imports and tracing make millions, nearly all of which stay alive


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcredit",
        description="Credit-risk time series on JAX.",
        epilog="Exit status: 0 done, 2 bad input or usage, 1 no usable fit.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxcredit {jc.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        command.register("action", None, StoreOnce)
        module.add_arguments(command)
        command.set_defaults(run=module.run, given=[])
    return parser


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    options = build_parser().parse_args(arguments)
    try:
        options.run(options)
    except jc.JaxcreditError as error:
        print(f"jaxcredit: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, jc.InputError) else 1
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        print("jaxcredit: interrupted; earlier results are unchanged.", file=sys.stderr)
        return 128 + signal.SIGINT
    except Exception as error:
        if os.environ.get("JAXCREDIT_DEBUG"):
            raise
        detail = next(iter(str(error).splitlines()), "")
        print(
            f"jaxcredit: unexpected {type(error).__name__}: {detail}\nSet JAXCREDIT_DEBUG=1 for details to report.",
            file=sys.stderr,
        )
        return 1
    return 0


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a narrow console must not stop a run over a name
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = run()
    gc.freeze()  # nothing is left that is worth collecting on the way out
    if status == 128 + signal.SIGINT:
        os._exit(status)  # a normal exit would wait for the running kernel
    sys.exit(status)
