"""The `frim-gpu` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from importlib import import_module
from typing import Any, NoReturn

from frim_gpu import __version__

_COMMANDS = {
    "reconstruct": "turn a file of slopes into phases",
    "simulate": "close the loop on a simulated telescope",
    "calibrate": "estimate the noise and r0 from a file of slopes",
    "report": "sum up a recorded run, in figures or on one page",
    "serve": "run the real-time controller on shared-memory streams",
    "ctl": "calibrate and drive a running serve",
    "watch": "show a running serve in a window",
    "bench": "measure latency and throughput on this machine",
    "doctor": "show which back ends work here, and why not",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # No abbreviations: a new flag would break the scripts that relied on one.
        super().__init__(allow_abbrev=False, **kwargs)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that -1e-3 is a value.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"frim-gpu: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Bad input ends in one line on stderr."""
    # SIGTERM unwinds like Ctrl-C, so that partial files are removed.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        return _run(_parse(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except ImportError as error:  # An interrupted import of a compiled module can end this way.
        _say("error", error)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="frim-gpu", description="Real-time wavefront reconstruction.")
    parser.add_argument("--version", action="version", version=f"frim-gpu {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name in argv[:1]:  # A command imports only what it needs.
            module = import_module(f"frim_gpu.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv)


def _run(arguments: argparse.Namespace) -> int:
    from frim_gpu.backends.protocol import BackendUnavailableError

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return int(arguments.run(arguments) or 0)
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError as error:
        _say("error", f"out of memory. {error}")
    except (ValueError, TypeError, BrokenExecutor, BackendUnavailableError) as error:
        _say("error", error)
    return 1


def _say(kind: str, message: object) -> None:
    print(f"frim-gpu: {kind}:", *str(message).split(), file=sys.stderr)
