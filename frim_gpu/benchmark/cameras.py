"""A second process that writes a controller's input streams, at a steady rate."""

import multiprocessing
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from typing import Any

import numpy as np

from frim_gpu.benchmark.replay import turning
from frim_gpu.rtc import streams
from frim_gpu.rtc.feed import Feed
from frim_gpu.rtc.simulated_plant import detector_for
from frim_gpu.support.checks import Array

_SHIFT = 0.2  # RMS pixels.
_RIPPLE = 0.1  # Of a pyramid's pixels.
_SLOPE = 1.0  # RMS radians.


def frames_for(feed: Feed, random: np.random.Generator) -> Array:
    """Return some frames of a feed's stream: its raw slopes, or else its camera's pixels."""
    patterns = turning(*random.normal(size=(2, len(feed.source))))
    if feed.is_pyramid and feed.slope_computer:
        reference = feed.camera["reference"]
        ripples = turning(*random.normal(0, _RIPPLE, (2, reference.size)))
        return _as_counts(reference * (1 + ripples.reshape(-1, *reference.shape)))
    if detector := detector_for(feed):
        slopes = _SHIFT * feed.factor * patterns
        return _as_counts(np.array([detector.expose(frame, 1.0, random) for frame in slopes]))
    frames = np.empty_like(patterns)
    frames[:, feed.source] = feed.reference + _SLOPE * patterns / feed.factor
    return frames


def _as_counts(images: Array) -> Array:
    fits = images.min() >= 0 and 100 < images.max() < np.iinfo(np.uint16).max
    return images.astype(np.uint16) if fits else images.astype(np.float32)


@contextmanager
def playing(frames: dict[str, Array], output: str, rate: float) -> Iterator[None]:
    """For the block, write each stream's frames in turn, from when the `output` stream is there."""
    context = multiprocessing.get_context("spawn")
    is_ready = context.Event()
    process = context.Process(target=_play, args=(frames, output, rate, is_ready), daemon=True)
    process.start()
    try:
        while not is_ready.wait(0.1):
            if not process.is_alive():
                raise OSError("the process that plays the frames could not start")
        yield
    finally:
        process.terminate()
        process.join(2.0)
        process.kill()


def _play(frames: dict[str, Array], output: str, rate: float, is_ready: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The controller decides when to stop.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    parent = multiprocessing.parent_process()
    assert parent
    with ExitStack() as stack:
        cameras = [
            (stack.enter_context(streams.create_for(name, own[0])), own)
            for name, own in frames.items()
        ]
        is_ready.set()
        while parent.is_alive() and streams.generation(output) is None:
            time.sleep(0.01)
        time.sleep(0.2)  # For the controller's helpers to start.
        due = time.monotonic()
        for number in count():
            if number % 100 == 0 and not parent.is_alive():
                return
            time.sleep(max(due - time.monotonic(), 0))
            for camera, own in cameras:
                camera.write(own[number % len(own)], frame_id=number + 1)
            due = max(due + 1 / rate, time.monotonic() - 0.2 / rate)  # A camera makes no bursts.
