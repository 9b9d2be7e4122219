"""`frim-gpu serve`: the real-time controller. Status goes to stderr, and JSON to stdout at exit."""

import argparse
import json
import logging
import signal
from contextlib import ExitStack
from pathlib import Path

from frim_gpu.rtc.config import Config
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.support import checks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "config",
        nargs="?",
        type=Path,
        metavar="CONFIG.toml",
        help="edit it to change a running loop",
    )
    add("--simulate", action="store_true", help="start a simulated sensor and mirror as well")
    add("--frames", type=int, metavar="N", help="stop after this many")


def run(args: argparse.Namespace) -> None:
    # These need an extra, whose absence should be one line, and should not break --help.
    from frim_gpu.rtc.hardware import simulated_hardware
    from frim_gpu.rtc.server import Server

    if args.config is None and not args.simulate:
        raise ValueError("serve needs a CONFIG.toml, or --simulate")
    if args.frames is not None:
        checks.integer("frames", args.frames, high=2**63)
    config = Config.load(args.config) if args.config else Config()
    pipeline = Pipeline(config, args.config.parent if args.config else Path())
    server = Server(pipeline, args.config)
    with ExitStack() as stack:
        logger, handler = logging.getLogger("frim_gpu"), logging.StreamHandler()
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        stack.callback(logger.removeHandler, handler)
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: server.stop()))
        strehl = args.simulate and stack.enter_context(simulated_hardware(config, pipeline.sensor))
        server.run(args.frames)
    print(json.dumps(server.summary() | ({"strehl": strehl()} if strehl else {}), indent=2))
