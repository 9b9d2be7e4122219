"""`frim-gpu doctor`: a report to send. It fails if a back end is faulty, or a GPU is unusable."""

import argparse

from frim_gpu.benchmark.machine import environment
from frim_gpu.cli.doctor import diagnostics
from frim_gpu.support import checks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", type=int, metavar="N", help="the GPU to examine")


def run(args: argparse.Namespace) -> int:
    if args.device is not None:
        checks.integer("device", args.device, low=0)
    print(*environment(), sep="\n")
    faults = 0
    for line, faulty in diagnostics.examine(args.device):
        print(line, flush=True)
        faults += faulty
    return int(faults > 0)
