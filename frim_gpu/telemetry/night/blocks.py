"""The figures of one block of frames, each from only the frames that suit it."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from frim_gpu.analysis.seeing import FewSlopesError, estimate
from frim_gpu.formats.recording import STATES
from frim_gpu.support.checks import Array
from frim_gpu.telemetry.dataset import Dataset
from frim_gpu.telemetry.night.low_modes import LowModeFit
from frim_gpu.telemetry.night.residual import ResidualMeter
from frim_gpu.telemetry.night.wind import wind_speed

CLOSED, OPEN, HELD = map(STATES.index, ("closed", "open", "held"))

_VALUES = 2**20  # In memory at a time.
_KEPT = 512  # Slopes, of which every frame is kept.
_FEWEST = 32  # Frames for a figure.
_RESIDUALS = 48  # Frames of a block that are reconstructed.
_WILD = 4.0  # A frame's power over the usual one.
_SETTLING = 20  # Frames after a loop closes.
_BURIED = 30.0  # The noise's variance over (pitch / r0)^(5/3), past which r0 is a guess.


class Block(NamedTuple):
    """The frames from `start` to `stop`. A figure that they cannot give is NaN."""

    start: int
    stop: int
    states: Array  # (T,)
    sky: Array  # (T, 3): the low modes in open loop, or NaN in a frame that does not suit,
    left: Array  # and the same in closed loop.
    r0: float
    noise: float
    speed: float  # Subapertures a frame.
    seen: float  # The variance of the residual phase that the sensor sees.


class BlockReader:
    """For the same frames in open loop, and as they were `measured`."""

    def __init__(self, sky: Dataset, measured: Dataset, is_laser: bool) -> None:
        self._sky = sky
        self._measured = measured
        self._is_laser = is_laser
        self._fit = LowModeFit(sky.sensor)
        self._kept = np.random.default_rng(0).permutation(sky.sensor.n_slopes)[:_KEPT]

    def read(self, start: int, stop: int, states: Array | None, numbers: Array) -> Block:
        """Study some frames, with their numbers. Unless `states` are given, the slopes tell."""
        step = max(1, _VALUES // self._sky.sensor.n_slopes)
        parts = [self._reduced(t, min(t + step, stop)) for t in range(start, stop, step)]
        sky, left, kept, mirror, present = map(np.concatenate, zip(*parts, strict=True))
        if states is None:
            states = self._states(mirror, present)
        is_sound = np.isin(states, (CLOSED, OPEN)) & (present > 0.5)
        is_sound &= ~_is_wild(kept, is_sound)
        is_closed = is_sound & _is_settled(states == CLOSED, is_first=start == 0)

        noise, r0 = self._seeing(start, is_sound)
        speed = seen = np.nan
        strength = (self._sky.sensor.pitch / r0) ** (5 / 3)
        if np.isfinite(r0):
            kept[~is_sound] = np.nan
            speed = wind_speed(on_clock(kept, numbers), strength, noise)
        if is_closed.sum() >= _FEWEST and np.isfinite(noise):
            seen = self._residual(start + np.flatnonzero(is_closed), noise)
        sky[~is_sound | self._sky.frames.is_residual] = np.nan
        left[~is_closed] = np.nan
        return Block(start, stop, states, sky, left, r0, noise, speed, seen)

    def _reduced(self, start: int, stop: int) -> tuple[Array, ...]:
        """Return all that is kept of some frames."""
        sky = self._sky.read(start, stop)
        measured = self._read_measured(start, stop)
        modes = self._fit(sky)
        kept = sky[:, self._kept] - np.nan_to_num(modes) @ self._fit.slopes[self._kept].T
        mirror = (sky - measured)[:, self._kept]
        is_present = np.isfinite(sky)
        usual = max(is_present.any(axis=0).sum(), 1)
        return modes, self._fit(measured), kept, mirror, is_present.sum(axis=1) / usual

    def _read_measured(self, start: int, stop: int) -> Array:
        first = self._sky.frames.first
        return self._measured.read(first + start, first + stop)

    def _states(self, mirror: Array, present: Array) -> Array:
        """A loop is closed while its mirror moves by more than the slopes' rounding."""
        moves = np.nan_to_num(abs(np.diff(mirror, axis=0, append=np.nan))).max(axis=1)
        moves[-1] = moves[-2:].max()
        rounding = 1e-5 * np.nan_to_num(abs(mirror)).max(axis=1)
        is_closed = (moves > rounding) | self._sky.frames.is_residual
        return np.select([present <= 0.5, is_closed], [HELD, CLOSED], OPEN).astype(np.uint8)

    def _seeing(self, first: int, is_sound: Array) -> tuple[float, float]:
        """Return the noise and r0."""

        def read(start: int, stop: int) -> Array:
            slopes = self._sky.read(first + start, first + stop)
            return np.where(is_sound[start:stop, None], slopes, np.nan)

        if is_sound.sum() >= _FEWEST:
            first += int(is_sound.argmax())
            is_sound = np.trim_zeros(is_sound)
            with suppress(FewSlopesError):
                noise, r0 = estimate(self._sky.sensor, read, len(is_sound))
                if r0 is None or self._sky.frames.is_residual:
                    return noise, np.nan
                is_buried = noise**2 > _BURIED * (self._sky.sensor.pitch / r0) ** (5 / 3)
                return noise, np.nan if is_buried else r0
        return np.nan, np.nan

    def _residual(self, frames: Array, noise: float) -> float:
        chosen = np.random.default_rng(0).permutation(frames)[:_RESIDUALS]
        slopes = np.vstack([self._read_measured(t, t + 1) for t in chosen.tolist()])
        if self._is_laser:
            slopes -= np.nan_to_num(self._fit(slopes)[:, :2]) @ self._fit.slopes[:, :2].T
        return self._meter(slopes, noise)

    @cached_property
    def _meter(self) -> ResidualMeter:
        return ResidualMeter(self._sky.sensor)


def on_clock(rows: Array, numbers: Array) -> Array:
    """Return a row for every tick, with NaN for a dropped frame. A long gap is shortened."""
    places = np.append(0, np.diff(numbers).clip(1, 2 * len(rows)).cumsum()).astype(int)
    rows = rows[places < 4 * len(rows)]
    spread = np.full((places[len(rows) - 1] + 1, *rows.shape[1:]), np.nan, rows.dtype)
    spread[places[: len(rows)]] = rows
    return spread


def _is_wild(slopes: Array, is_sound: Array) -> Array:
    """Find frames of noise alone, or of a mirror that is not where the law has it."""
    if not is_sound.any():
        return is_sound
    changes = np.diff(slopes, axis=0, prepend=slopes[1:2] if len(slopes) > 1 else slopes)
    is_wild = np.zeros(len(slopes), bool)
    for values in (slopes, changes):
        power = np.nansum(values**2, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
        is_wild |= power > _WILD * np.percentile(power[is_sound], 25) + 1e-30
    return is_wild


def _is_settled(is_closed: Array, is_first: bool) -> Array:
    times = np.arange(len(is_closed))
    before = -1 if is_first else -1 - _SETTLING
    last_open = np.maximum.accumulate(np.where(is_closed, before, times))
    return times - last_open > _SETTLING
