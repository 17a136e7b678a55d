"""The `jaxcredit` command.

Each command is a module with two functions: `add_arguments(parser)` and `run(options)`. Its docstring is the line that
`--help` shows. `_options` holds the options that commands share, `_output` runs one analysis and prints it, and `_book`
runs one for each of many names.

These modules use the public API alone. They import JAX only once a command runs, so that `--help` is quick.
"""

import argparse
import gc
import os
import signal
import sys
from collections.abc import Sequence

import jaxcredit as jc
from jaxcredit.cli import cds, defaults, demo, panel, spreads, study
from jaxcredit.cli._options import StoreOnce

_COMMANDS = {"demo": demo, "defaults": defaults, "spreads": spreads, "cds": cds, "panel": panel, "study": study}

# Exit statuses.
_DONE = 0
_FAILED = 1
_BAD_INPUT = 2  # argparse's own for bad usage
_INTERRUPTED = 128 + signal.SIGINT  # the shell's convention

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # imports and tracing make millions, nearly all of which stay alive


def build_parser() -> argparse.ArgumentParser:
    """The parser of a whole command line. Its result's `run` is the chosen command's function."""
    parser = argparse.ArgumentParser(
        prog="jaxcredit",
        description="Credit-risk time series on JAX. `jaxcredit COMMAND --help` describes a command's options.",
        epilog="Exit status: 0 when done, 2 for bad input or usage, 1 for any other failure, such as no usable fit.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxcredit {jc.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        command.register("action", None, StoreOnce)  # the action of every option that names none
        module.add_arguments(command)
        command.set_defaults(run=module.run, given=[])
    return parser


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's own, and return its exit status."""
    options = build_parser().parse_args(arguments)
    try:
        options.run(options)
    except jc.JaxcreditError as error:
        print(f"jaxcredit: error: {error}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, jc.InputError) else _FAILED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        _discard_further_output()
    except KeyboardInterrupt:
        print("jaxcredit: interrupted; earlier results are unchanged.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("JAXCREDIT_DEBUG"):
            raise
        first_line, _, _ = str(error).partition("\n")
        print(f"jaxcredit: unexpected {type(error).__name__}: {first_line}", file=sys.stderr)
        print("Set JAXCREDIT_DEBUG=1 and run it again to see the traceback.", file=sys.stderr)
        return _FAILED
    return _DONE


def _discard_further_output() -> None:
    """Python flushes standard output as it exits, and on a closed pipe that would fail again."""
    null_device = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null_device, sys.stdout.fileno())


def main() -> None:
    """Run this process's command line, and end the process."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the console cannot encode must not stop the run
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = run()
    gc.freeze()  # nothing is left that is worth collecting on the way out
    if status == _INTERRUPTED:
        os._exit(status)  # a normal exit would wait for the running kernel
    sys.exit(status)
