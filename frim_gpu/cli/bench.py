"""`frim-gpu bench`: latency, throughput, set-up and memory on this machine, beside the peers."""

import argparse
import json
from contextlib import ExitStack

from frim_gpu import backends
from frim_gpu.benchmark import survey
from frim_gpu.support import checks, plots
from frim_gpu.support.files import atomic_write


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--sizes", type=int, nargs="+", default=survey.SIZES, metavar="N", help="default: 16 to 512"
    )
    add("--backend", choices=backends.NAMES, help="only this one (default: all that work)")
    add("--seconds", type=float, default=0.2, metavar="S", help="of timing for each row")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("-o", "--output", metavar="FILE", help="write the JSON to a file as well")
    add("--plot", metavar="PNG", help="draw latency and error against size")


def run(args: argparse.Namespace) -> None:
    sizes = [checks.integer("a size", n, 4, 1024) for n in args.sizes]
    seconds = checks.positive("seconds", args.seconds)
    with ExitStack() as stack:
        file = stack.enter_context(atomic_write(args.output)) if args.output else None
        figure = stack.enter_context(plots.figure(args.plot, 13, 5)) if args.plot else None
        report = survey.survey(sizes, [args.backend] if args.backend else backends.NAMES, seconds)
        text = json.dumps(report, indent=2)
        print(text if args.json else survey.table(report))
        if file is not None:
            file.write(text.encode())
        if figure is not None:
            survey.draw(figure, report)
