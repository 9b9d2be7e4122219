"""`frim-gpu serve`: the real-time controller. Status goes to stderr, and JSON to stdout at exit."""

import argparse
import json
import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from frim_gpu.rtc.assembly import actuators_of
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.console import Console, Extras, say_last
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.remote.listener import Listener
from frim_gpu.rtc.start import calibrated, store_of
from frim_gpu.support import checks
from frim_gpu.support.machine import require_streams

_SLOW = 3.0  # Seconds.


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
    if args.actuators:
        _print_actuators(calibrated(config, args.config))
        return
    # These need an extra, whose absence should be one line, and should not break --help.
    from frim_gpu.rtc.hardware import simulated_hardware
    from frim_gpu.rtc.server import Server

    with ExitStack() as outer, ExitStack() as stack:
        listener = args.config and stack.enter_context(closing(Listener(args.config)))
        extras: dict[str, Callable[[], str]] = {}
        stack.enter_context(_logging(lambda: {name: row() for name, row in extras.items()}))
        with _saying_if_slow("building the law; a first run compiles it, for about a minute"):
            pipeline = calibrated(config, args.config, args.simulate)
        server = Server(pipeline, args.config)
        outer.enter_context(_stopping_on_signals(server.stop))
        bench = None
        if args.simulate:  # The bench must not follow what has been measured on it.
            bare = Pipeline(config, pipeline.folder) if pipeline.calibrations else pipeline
            bench = stack.enter_context(simulated_hardware(bare))
            extras["simulated Strehl"] = lambda: f"{bench.strehl() or 0:.3f}"
        if listener:
            lighting = [bench.lighting] if bench else []
            server.listen(listener, store_of(config, args.config, args.simulate), *lighting)
        server.run(args.frames)
        stack.close()
        summary = server.summary() | ({"strehl": bench.strehl()} if bench else {})
        say_last(json.dumps(summary, indent=2))


@contextmanager
def _saying_if_slow(text: str) -> Iterator[None]:
    timer = threading.Timer(_SLOW, logging.getLogger("frim_gpu").info, [text])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _print_actuators(pipeline: Pipeline) -> None:
    if pipeline.needs:
        raise ValueError(f"the outputs have no positions without {' and '.join(pipeline.needs)}")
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
