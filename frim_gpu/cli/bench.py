"""`frim-gpu bench`: this machine's speed, beside the peers or for a file of `serve`."""

import argparse
import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from frim_gpu import backends
from frim_gpu.benchmark import survey
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.support import checks, plots
from frim_gpu.support.files import atomic_write
from frim_gpu.support.machine import require_streams


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", nargs="?", type=Path, metavar="CONFIG.toml", help="time this loop of `serve`")
    add("--rate", type=float, metavar="HZ", help="of its cameras (default: 1 / loop.deadline)")
    add("--sizes", type=int, nargs="+", metavar="N", help="with no file (default: 16 to 512)")
    add("--backend", choices=backends.NAMES, help="only this one (default: all that work)")
    add("--seconds", type=float, metavar="S", help="for each row (default: 0.2, or 5 with a file)")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("-o", "--output", metavar="FILE", help="write the JSON to a file as well")
    add("--plot", metavar="PNG", help="draw the results")


def run(args: argparse.Namespace) -> None:
    if args.config and args.sizes:
        raise ValueError("--sizes has no use, since the file gives the size")
    if args.rate is not None and not args.config:
        raise ValueError("--rate needs a CONFIG.toml")
    with ExitStack() as stack:
        file = stack.enter_context(atomic_write(args.output)) if args.output else None
        figure = stack.enter_context(plots.figure(args.plot, 13, 5)) if args.plot else None
        names = [args.backend] if args.backend else list(backends.NAMES)
        report, display = _size(args, names) if args.config else _survey(args, names)
        text = json.dumps(report, indent=2)
        print(text if args.json else display.table(report))
        if file is not None:
            file.write(text.encode())
        if figure is not None:
            display.draw(figure, report)


def _survey(args: argparse.Namespace, names: list[str]) -> tuple[dict[str, Any], Any]:
    sizes = [checks.integer("a size", n, 4, 1024) for n in args.sizes or survey.SIZES]
    seconds = checks.positive("seconds", 0.2 if args.seconds is None else args.seconds)
    return survey.survey(sizes, names, seconds), survey


def _size(args: argparse.Namespace, names: list[str]) -> tuple[dict[str, Any], Any]:
    require_streams("bench with a file")
    config = ServeConfig.load(args.config)
    rate = checks.number(
        "rate", 1 / config.loop.deadline if args.rate is None else args.rate, 1, 1e5
    )
    seconds = checks.number("seconds", 5 if args.seconds is None else args.seconds, 2 / rate, 3600)
    # These need an extra, whose absence should be one line, and should not break --help.
    from frim_gpu.benchmark import sizing, sizing_report

    return sizing.size(config, args.config, rate, names, seconds), sizing_report
