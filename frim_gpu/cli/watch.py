"""`frim-gpu watch`: a running `serve`, in a window or in one picture."""

import argparse
import os
import time
from pathlib import Path

from frim_gpu.rtc import Client, connect
from frim_gpu.rtc.remote.display import SIZE, Display
from frim_gpu.support import plots

_STARTING = 3.0  # Seconds to wait for a `serve` that has only just been started.
_PAUSE = 0.1  # Seconds between two looks.
_REST = 4  # The time between two pictures, over that of drawing one, which disturbs the caches.
_LOOKS, _BETWEEN = 40, 0.025  # For the residual of a saved picture, and the seconds between them.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG.toml", help="the file that serve runs")
    add("--save", metavar="PNG", help="write one picture, with no display")
    add("--sensor", type=int, default=0, metavar="K", help="of several, from 0 (default: 0)")


def run(args: argparse.Namespace) -> None:
    if not args.save:
        _show(connect(args.config, _STARTING), args.sensor)
        return
    with plots.figure(args.save, *SIZE) as figure:
        client = connect(args.config, _STARTING)
        display = Display(figure, args.sensor)
        for _ in range(_LOOKS):
            display.note(frame := client.frame())
            time.sleep(_BETWEEN)
        display.draw(frame, client.status())


def _show(client: Client, sensor: int) -> None:
    """Draw until the window is closed. If `serve` stops, wait for it to start again."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("watch needs Matplotlib: install frim-gpu's 'plot' extra") from error
    figure = pyplot.figure("frim-gpu watch", SIZE, layout="constrained")
    if not figure.canvas.required_interactive_framework:
        raise ValueError("there is no display to open a window on; --save writes a picture")
    os.nice(19)  # Drawing must never take a core from the loop or from its camera.
    display = Display(figure, sensor)
    pyplot.show(block=False)
    due = 0.0
    while pyplot.fignum_exists(figure.number):
        start = time.process_time()
        is_due = time.monotonic() >= due
        try:
            display.note(frame := client.frame())
            if is_due:
                display.draw(frame, client.status())
        except ConnectionError as error:
            figure.suptitle(str(error), parse_math=False)
        if is_due:
            figure.canvas.draw()
            due = time.monotonic() + _REST * (time.process_time() - start)
        figure.canvas.start_event_loop(_PAUSE)
