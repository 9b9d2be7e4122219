"""Finding the narrow lines in tip, tilt and focus, and tuning a resonator to each that it helps.

Frequencies are in radians a frame, so nothing here needs the frame rate.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from frim_gpu.law.plain import Law
from frim_gpu.law.resonators import FIELDS, HISTORY, LINES, MODES, NAMES
from frim_gpu.support.checks import Array

PERIOD = 96
"""The frames between two looks, each of which is at one mode."""

_WINDOW = 512  # Frames.
_LAG = 16  # The newest frames, which a GPU may not have reached.
_BIN = 2 * math.pi / _WINDOW
_LOWEST, _HIGHEST = 5, _WINDOW // 2 - 5  # Bins.
_AROUND = 25  # Bins, whose median is the background.
_FOUND, _LOST = 30.0, 8.0  # A line's peak over that.
_FAINTEST = 1e-4  # Over the strongest line. Below it lie that one's side lobes.
_SAME = 2.5 * _BIN
_NARROWEST = 0.01  # The rate of a resonator whose line is only just found.
_FEEDTHROUGH = 0.4  # The most gain that a mode's resonators have together, far from their lines.
_ROOM = 2.5  # The most that a resonator grows to, over the line that it started on.
_HELPING, _HARMFUL = 0.7, 1.2  # The most of that line that may be left: in the end, and at first.
_SETTLING = 3  # Looks at a mode, until a window has only frames with the resonator at work.
_LONGEST_WAIT = 64  # Looks.
_QUIET = 4  # A mode with no line takes only one in so many of its turns.

_TAPER = np.hanning(_WINDOW + 1)[:-1]
_TAPER_POWER = _WINDOW * np.sum(_TAPER**2)


@dataclass
class TrackedLine:
    """A line that has been seen. It has a resonator while it has a `slot`."""

    frequency: float
    amplitude: float  # Radians, as it was with no resonator.
    clearance: float  # Its peak over the background.
    slot: int | None = None
    looks: int = 0  # Since it got its resonator, or lost it.
    failures: int = 0
    proven: float = 0.0  # Its frequency when no resonator could have misled.

    @property
    def wait(self) -> int:
        """The looks before it gets a resonator. Each round of three tries doubles them."""
        if not self.failures:
            return 1
        return min(_SETTLING * 2 ** (self.failures // 3), _LONGEST_WAIT)

    @property
    def turn(self) -> complex:
        """Each try turns the phase by a third, in case the mirror has more lag than is known."""
        return cmath.exp(2j * math.pi * self.failures / 3)


class VibrationTuner:
    """Looks at the history of a law, which it never waits for.

    Attributes
    ----------
    lines : list of list of TrackedLine
        For each mode.
    """

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self.lines: list[list[TrackedLine]] = [[] for _ in range(MODES)]

    def cancelled(self) -> list[tuple[str, float, float]]:
        """Return each line that has a resonator: its mode, cycles a frame, and radians RMS."""
        return [
            (name, line.frequency / (2 * math.pi), line.amplitude / math.sqrt(2))
            for name, lines in zip(NAMES, self.lines, strict=True)
            for line in lines
            if line.slot is not None
        ]

    def look(self, law: Law) -> None:
        """Follow the lines of the mode whose turn it is."""
        turn, mode = divmod(law.clock // PERIOD, MODES)
        if not self.lines[mode] and turn % _QUIET != 2:  # That is the first with a whole window.
            return
        if law.clock < _WINDOW + _LAG or (spectra := self._spectra(law, mode)) is None:
            return
        left, whole = spectra
        background = ndimage.median_filter(whole, _AROUND, mode="mirror")
        lines = self.lines[mode]
        taken = {line.slot for line in lines}  # One that is freed must first come to rest.
        lines[:] = [line for line in lines if _follow(line, left, whole, background)]
        lines.sort(key=lambda line: -line.amplitude)
        for k, line in reversed(list(enumerate(lines))):
            if any(abs(line.frequency - other.frequency) < _SAME for other in lines[:k]):
                del lines[k]
        is_recovering = any(line.failures and line.looks < _SETTLING for line in lines)
        for peak in [] if is_recovering else _peaks(whole, background).tolist():
            if all(abs(peak * _BIN - line.frequency) > _SAME for line in lines):
                lines.append(TrackedLine(*_measure(whole, background, peak)))
        free = [slot for slot in range(LINES) if slot not in taken]
        for line in lines:
            if line.slot is None and line.looks >= line.wait and line.clearance > _FOUND and free:
                line.slot = free.pop()
                line.looks = 0
        law.tuning[mode] = self._tuning([line for line in lines if line.slot is not None])

    def _spectra(self, law: Law, mode: int) -> Array | None:
        """Return the power of a mode's changes: as they are left, and with no cancelling."""
        lag = int(self._delay)
        fraction = self._delay % 1
        frames = np.arange(law.clock - _LAG - _WINDOW - lag - 2, law.clock - _LAG)
        cancelled, left = law.history[frames % HISTORY, :, mode].T
        left = left[lag + 1 :]
        seen = (1 - fraction) * cancelled[1:-lag] + fraction * cancelled[: -lag - 1]
        changes = np.diff([left, left + seen])
        is_known = np.isfinite(changes[1])
        if (share := is_known.mean()) < 0.5:
            return None
        changes[:, ~is_known] = 0
        return np.asarray(abs(fft.rfft(changes * (_TAPER / share))) ** 2)

    def _tuning(self, lines: list[TrackedLine]) -> Array:
        """A clearer line gets a quicker resonator, which follows its drift and its jitter."""
        rates = []
        for line in lines:
            gaps = [abs(line.frequency - other.frequency) for other in lines if other is not line]
            wanted = _NARROWEST * max(line.clearance / _FOUND, 1) ** 0.25
            rates.append(min(wanted, line.frequency / 4, min(gaps, default=math.inf) / 3))
        share = min(_FEEDTHROUGH / (2 * sum(rates) * (self._delay + 1.5) or 1), 1)
        fraction = self._delay % 1
        tuning = np.zeros((LINES, FIELDS))
        for line, rate in zip(lines, share * np.array(rates), strict=True):
            pole = cmath.exp(1j * line.frequency)
            # From a resonator's output, through the next commands, to the change that it is given.
            delay = pole ** -(1 + int(self._delay)) * (1 - fraction + fraction / pole)
            gain = 2 * rate * line.turn / (delay * (1 - 1 / pole))
            tuning[line.slot] = pole.real, pole.imag, gain.real, gain.imag, _ROOM * line.amplitude
        return tuning


def _peaks(power: Array, background: Array) -> Array:
    """Return the bins of the clear lines."""
    is_peak = (power > _FOUND * background) & (power == ndimage.maximum_filter1d(power, 5))
    peaks = np.flatnonzero(is_peak[_LOWEST:_HIGHEST]) + _LOWEST
    return peaks[power[peaks] > _FAINTEST * power[peaks].max(initial=0)]


def _measure(power: Array, background: Array, peak: int) -> tuple[float, float, float]:
    """Return a line's frequency, its amplitude and its clearance."""
    before, top, after = np.sqrt(power[peak - 1 : peak + 2]).tolist()
    offset = 2 * (after - before) / (before + 2 * top + after or 1)  # Exact for Hann's taper.
    clearance = top**2 / (float(background[peak]) or 1e-30)
    return (peak + offset) * _BIN, _amplitude(power, peak), clearance


def _amplitude(power: Array, peak: int) -> float:
    change = 2 * math.sin(peak * _BIN / 2)  # Of a unit amplitude, from one frame to the next.
    return 2 * math.sqrt(power[peak - 2 : peak + 3].sum() / _TAPER_POWER) / change


def _follow(line: TrackedLine, left: Array, whole: Array, background: Array) -> bool:
    """Take up a line's frequency, and judge its resonator. Return whether it is still there."""
    line.looks += 1
    if line.slot is None and line.failures and line.looks < _SETTLING:
        return True  # The window still has frames with its resonator at work.
    near = min(max(round(line.frequency / _BIN), _LOWEST), _HIGHEST)
    peak = near - 1 + int(whole[near - 1 : near + 2].argmax())
    frequency, amplitude, clearance = _measure(whole, background, peak)
    most = _HELPING if line.looks >= _SETTLING else _HARMFUL
    if line.slot is None:
        line.amplitude = amplitude
    elif _amplitude(left, peak) > most * line.amplitude:
        # A mirror that does not answer looks like a line that grows, so neither is followed.
        line.slot = None
        line.looks = 0
        line.failures += 1
        line.frequency = line.proven
        return True
    line.frequency = frequency
    line.clearance = clearance
    if line.slot is None or line.looks >= _SETTLING:
        line.proven = frequency
    return clearance >= _LOST
