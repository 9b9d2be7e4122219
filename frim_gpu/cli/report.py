"""`frim-gpu report`: the figures of a recorded run, as text, JSON or one page."""

import argparse
import json
import warnings
from contextlib import ExitStack

from frim_gpu.cli import inputs
from frim_gpu.support import plots
from frim_gpu.support.files import atomic_write
from frim_gpu.telemetry.dataset import Dataset
from frim_gpu.telemetry.export import export_aot
from frim_gpu.telemetry.night import page
from frim_gpu.telemetry.night.figures import study
from frim_gpu.telemetry.night.summary import summarise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="HTML", help="write one page, with its plots inside")
    add("--json", action="store_true", help="print the figures as JSON")
    add("--aot", metavar="FITS", help="export a recording as an AOT file")
    add("--rate", type=float, metavar="HZ", help="frames per second, in place of the file's times")
    inputs.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    inputs.protect(args, [args.output, args.aot])
    if args.residual:
        raise ValueError("--residual has no use, since a report reads both kinds of slopes")
    if args.aot:
        export_aot(args.slopes, args.aot)
        if not (args.output or args.json):
            return

    def opener(open_loop: bool, stack: ExitStack) -> Dataset:
        if open_loop:
            dataset = inputs.load(args, stack)
            inputs.advise(dataset)
            return dataset
        with warnings.catch_warnings(action="ignore"):  # They have been given once.
            return inputs.load(argparse.Namespace(**vars(args) | {"residual": True}), stack)

    with ExitStack() as stack:
        if args.output:  # A bad path or a missing Matplotlib shows before the long part.
            plots.new_figure(1, 1)
            file = stack.enter_context(atomic_write(args.output))
        night = study(opener, args.sensor, args.rate, progress=True)
        if args.output:
            file.write(page.page_of(night).encode(errors="replace"))
    summary = summarise(night)
    if args.json:
        print(json.dumps(summary, indent=2))
        return
    for name, value in page.headline(summary).items():
        print(f"{name}: {value}")
    for mode, frequency, size, left in page.line_rows(summary):
        print(f"line in {mode} at {frequency}: {size}; left in closed loop: {left}")
    print(f"faults: {len(summary['faults'])}", *night.notes, sep="\n")
