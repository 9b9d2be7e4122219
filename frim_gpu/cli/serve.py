"""`frim-gpu serve`: the real-time controller. Status goes to stderr, and JSON to stdout at exit."""

import argparse
import json
import logging
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from frim_gpu.rtc.assembly import actuators_of
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.console import Console, Extras, say_last
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.support import checks
from frim_gpu.support.machine import require_streams


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "config",
        nargs="?",
        type=Path,
        metavar="CONFIG.toml",
        help="edit it to change a running loop",
    )
    add("--simulate", action="store_true", help="simulate the sensors and mirrors as well")
    add("--frames", type=int, metavar="N", help="stop after this many")
    add("--actuators", action="store_true", help="only print each output's position, as CSV")


def run(args: argparse.Namespace) -> None:
    require_streams("serve")
    if args.config is None and not args.simulate:
        raise ValueError("serve needs a CONFIG.toml, or --simulate")
    if args.frames is not None:
        checks.integer("frames", args.frames, high=2**63)
    config = ServeConfig.load(args.config) if args.config else ServeConfig()
    folder = args.config.parent if args.config else Path()
    if args.actuators:
        _print_actuators(Pipeline(config, folder))
        return
    # These need an extra, whose absence should be one line, and should not break --help.
    from frim_gpu.rtc.hardware import simulated_hardware
    from frim_gpu.rtc.server import Server

    pipeline = Pipeline(config, folder)
    server = Server(pipeline, args.config)
    with _stopping_on_signals(server.stop):
        with ExitStack() as stack:
            hardware = args.simulate and simulated_hardware(pipeline)
            strehl = hardware and stack.enter_context(hardware)
            stack.enter_context(
                _logging(lambda: {"simulated Strehl": f"{strehl() or 0:.3f}"} if strehl else {})
            )
            server.run(args.frames)
        say_last(json.dumps(server.summary() | ({"strehl": strehl()} if strehl else {}), indent=2))


def _print_actuators(pipeline: Pipeline) -> None:
    places = actuators_of(pipeline.assembly)
    if places is None:
        report = pipeline.controller.registration
        raise ValueError(f"the outputs have no positions: {report or 'they are modes'}")
    columns = 3 if pipeline.config.mirrors else 2
    print(",".join(["index", "x_m", "y_m", "height_m"][: 1 + columns]))
    for index, place in enumerate(places[:, :columns]):
        print(index, *(f"{value:z.6g}" for value in place), sep=",")


@contextmanager
def _stopping_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As it is under nohup.
        numbers.append(signal.SIGHUP)
    with ExitStack() as stack:
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: stop()))
        yield


@contextmanager
def _logging(extras: Extras) -> Iterator[None]:
    """Send messages, and warnings from any thread, through a console that cannot block them."""
    logger = logging.getLogger("frim_gpu")
    with closing(Console(extras)) as console, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
        logger.setLevel(logging.INFO)
        logger.addHandler(console)
        try:
            yield
        finally:
            logger.removeHandler(console)
