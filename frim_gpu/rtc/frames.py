"""The feeds' latest data as one frame for the controller, put together on the host or on a GPU."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from frim_gpu.backends.cuda.device import Device
from frim_gpu.backends.windows import HEAVIEST, PIXELS
from frim_gpu.control import PseudoOpenLoop
from frim_gpu.rtc.feed import Feed
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import MAX_WEIGHT


class HostFrame:
    """The feeds write to their `slices` of `raw`. Their pixels are centroided on a `backend`."""

    def __init__(
        self, feeds: Sequence[Feed], raw: Array, slices: Sequence[slice], backend: str
    ) -> None:
        self._feeds = feeds
        self._raw: Any = raw
        self._has_pixels = any(feed.slope_computer for feed in feeds)
        self._stated_weights: Any = None
        self._flux_weights: Any = np.ones(len(raw), np.float32)
        self._both_weights: Any = np.ones(len(raw), np.float32)
        self._multiply: Any = np.multiply
        for feed, part in zip(feeds, slices, strict=True):
            feed.attach(raw[part], self._flux_weights[part], is_alone=len(feeds) == 1)
            if feed.slope_computer:
                feed.slope_computer.move_to(backend)
                self._compile(feed)

    def weigh(self, weights: Array | None) -> None:
        """Take up the user's (Σ 2M,) weights, which multiply those of the flux."""
        self._stated_weights = weights
        if weights is not None and self._has_pixels:
            self._stated_weights = np.minimum(weights, 0.999 * MAX_WEIGHT / HEAVIEST)

    def admit(self, present: Sequence[bool], hold_repeats: bool) -> bool:
        """Take in the feeds that are `present`, and return whether any had a new frame."""
        is_new = False
        for feed, has_come in zip(self._feeds, present, strict=True):
            is_new |= feed.admit(has_come, hold_repeats)
        return is_new

    def hand_to(self, controller: PseudoOpenLoop) -> None:
        """Run a step, and leave its results on the host."""
        controller.step(self._raw, weights=self._weights())

    def remember(self) -> None:
        """Keep what was admitted, to compare the next with."""
        for feed in self._feeds:
            feed.remember()

    def copy_weights(self, out: Array) -> None:
        """Copy those of the last frame to the host."""
        weights = self._weights()
        out[:] = 1 if weights is None else weights

    def _compile(self, feed: Feed) -> None:
        """A camera may come with any type of pixel, and must not wait then."""
        assert feed.slope_computer
        feed.allocate = np.empty
        for dtype in PIXELS:
            feed.slope_computer.measure(np.zeros(feed.slope_computer.shape, dtype))

    def _weights(self) -> Any:
        if not self._has_pixels:
            return self._stated_weights
        if self._stated_weights is None:
            return self._flux_weights
        self._multiply(self._stated_weights, self._flux_weights, self._both_weights)
        return self._both_weights


class GpuFrame(HostFrame):
    """Pixels go up and commands come down, with one wait."""

    def __init__(self, feeds: Sequence[Feed], raw: Array, slices: Sequence[slice]) -> None:
        self._device = device = Device(None)
        super().__init__(feeds, raw, slices, "cuda")
        self._cupy = cupy = device.cupy
        self._multiply = cupy.multiply
        self._images: dict[tuple[Feed, np.dtype], Any] = {}
        self._last_images = {feed: bytearray() for feed in feeds}
        with device:
            self._raw = cupy.zeros(len(raw), np.float32)
            self._flux_weights = cupy.asarray(self._flux_weights)
            self._both_weights = cupy.empty(len(raw), np.float32)
            self._parts = [(self._raw[part], self._flux_weights[part]) for part in slices]
            self._staged = [device.pinned(raw[part].shape, np.float32) for part in slices]
        self._host_parts = [raw[part] for part in slices]

    def weigh(self, weights: Array | None) -> None:
        super().weigh(weights)
        if weights is not None:
            with self._device:
                self._stated_weights = self._cupy.asarray(self._stated_weights)

    def admit(self, present: Sequence[bool], hold_repeats: bool) -> bool:
        with self._device as stream:
            for k, (feed, has_come) in enumerate(zip(self._feeds, present, strict=True)):
                if feed.slope_computer:
                    is_repeat = has_come and self._last_images[feed] == feed.image.data.cast("B")
                    feed.is_new = has_come and not (hold_repeats and is_repeat)
                else:
                    feed.admit(has_come, hold_repeats)
                if feed.slope_computer and feed.is_new:
                    self._centroid(feed, stream, *self._parts[k])
                elif not feed.slope_computer or len(self._feeds) > 1:
                    np.copyto(
                        self._staged[k], np.nan if feed.slope_computer else self._host_parts[k]
                    )
                    self._parts[k][0].set(self._staged[k], stream=stream)
        return any(feed.is_new for feed in self._feeds)

    def hand_to(self, controller: PseudoOpenLoop) -> None:
        with self._device:
            super().hand_to(controller)
        controller.law.fetch()

    def remember(self) -> None:
        for feed in self._feeds:
            if not feed.slope_computer:
                feed.remember()
            elif feed.is_new:
                self._last_images[feed][:] = feed.image.data.cast("B")

    def copy_weights(self, out: Array) -> None:
        with self._device as stream:
            out[:] = self._weights().get(stream=stream)

    def _compile(self, feed: Feed) -> None:
        super()._compile(feed)
        feed.allocate = self._device.pinned

    def _centroid(self, feed: Feed, stream: Any, slopes: Any, weights: Any) -> None:
        assert feed.slope_computer
        cupy = self._cupy
        key = feed, feed.image.dtype
        if key not in self._images:
            self._images[key] = cupy.empty(feed.image.shape, feed.image.dtype)
        self._images[key].set(feed.image, stream=stream)
        measured = feed.slope_computer.measure(self._images[key])
        if len(self._feeds) == 1:
            self._raw, self._flux_weights = measured
            return
        cupy.copyto(slopes, measured[0])
        cupy.copyto(weights, measured[1])
        cupy.copyto(weights, 1, where=cupy.isnan(slopes))  # The loop may keep a dark spot's slopes.
