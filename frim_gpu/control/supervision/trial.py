"""Holding the mirror at some commands, and dithering it there to see how the slopes answer."""

import math
from typing import NamedTuple

import numpy as np

from frim_gpu.control.supervision.response import Response
from frim_gpu.law.plain import Law
from frim_gpu.support.checks import Array

LOOKS = 12, 24, 40, 64
"""The numbers of frames at which a trial is judged. The dither grows after each."""

_GROWTH = 1.6
_LARGE_SCALE = 10.0  # A mirror that seems stronger than this gets less dither, until a look.
_ROOM = 0.125  # The most of a command's bound that its own dither takes.
_SHARE = 0.2  # The most of a pattern that is dithered.
_ARRIVED = 1e-3  # Of a command's bound: what rounding may leave of the way to the start.
_MOST_ROWS = 256  # Past this, too many of the frames were dark, and the trial starts again.


class Record(NamedTuple):
    """A trial's frames. The commands and their D c are less those of the start."""

    slopes: Array  # (T, Σ 2M): the residual, or NaN.
    mirror: Array  # (T, Σ 2M): D c of the commands that each frame sent.
    commands: Array  # (T, A): those commands,
    dither: Array  # (T, A): and the part of them that is random from one actuator to the next.
    patterns: Array  # (P, Σ 2M): D times each pattern of commands that is under suspicion.
    origin: Array  # (Σ 2M,): D c of the start itself.
    tripped: Array  # (Σ 2M,): D c of the commands at which the guard tripped.


class Trial:
    """It drives an open loop's `safe_commands`.

    Each command has a dither of its own, in proportion to its `spread`. Together they make slopes
    with an RMS of `size`. So does each of the (P, A) `patterns`, which should point to safety.
    """

    def __init__(
        self, law: Law, start: Array, tripped: Array, patterns: Array, spread: Array, size: float
    ) -> None:
        slopes_of = law.configuration.slopes_of
        self._random = np.random.default_rng(law.clock)
        lower = law.get(law.state.lower).astype(float)
        upper = law.get(law.state.upper).astype(float)
        self._bounds = (upper - lower) / 2
        self.start = start.clip(lower, upper)
        self._origin = slopes_of(self.start)
        self._tripped = slopes_of(tripped) - self._origin
        self._patterns = patterns
        self._pattern_slopes = slopes_of(patterns.T).T
        white = slopes_of(spread * self._signs(len(spread)))
        self._unit = spread / (np.sqrt(np.mean(white**2)) or 1)
        self._size = size
        self._caution = max(_apparent_scale(law) / _LARGE_SCALE, 1)
        self._dither = np.zeros(len(spread))
        self._rows: list[tuple[Array, ...]] = []
        self._earlier: Array | None = None
        self._past = law.mirror_slopes()
        self.frames = 0
        law.put(law.state.safe_commands, self.start)

    def advance(self, law: Law, assumed: Response) -> bool:
        """Take in the last frame, and set the next commands. Return whether a look is due."""
        slopes = self._residual(law, assumed)
        self._past = law.mirror_slopes()
        # Beside the first frames at full size, those of a far fainter dither would count for none.
        was_faint = self.frames == LOOKS[0] and self._caution > _LARGE_SCALE
        if self.frames == LOOKS[0]:
            self._caution = 1
        if was_faint or len(self._rows) >= _MOST_ROWS:
            self._rows.clear()
            self._dither = np.zeros_like(self._dither)
            self.frames = 0
            law.put(law.state.safe_commands, self.start)
        moves = law.get(law.state.commands) - self.start
        if not self._rows and (abs(moves) > _ARRIVED * self._bounds).any():
            return False
        self._rows.append((slopes, self._past[0] - self._origin, moves, self._dither))
        if not np.isfinite(slopes).any():  # In the dark the mirror holds.
            return False
        self._shake(law)
        if len(self._rows) <= len(assumed.taps) + 1:
            return False
        self.frames += 1
        if self.frames in LOOKS:
            self._size *= _GROWTH
        return self.frames in LOOKS

    def record(self) -> Record:
        """Return the frames so far."""
        columns = zip(*self._rows, strict=True)
        slopes, mirror, commands, dither = (np.array(column, np.float32) for column in columns)
        fixed = self._pattern_slopes, self._origin, self._tripped
        return Record(slopes, mirror, commands, dither, *fixed)

    def _residual(self, law: Law, assumed: Response) -> Array:
        """Undo the law's sum, since it keeps only the pseudo-open-loop slopes."""
        pol_slopes = law.get(law.state.pol_slopes).astype(float)
        slopes = pol_slopes - assumed.taps @ self._past[: len(assumed.taps)]
        if law.held or law.was_skipped():
            slopes.fill(math.nan)
        elif len(law.configuration.ngs_hold_frames) and self._earlier is not None:
            is_held = (pol_slopes == self._earlier) & (law.configuration.ngs_hold_frames > 0)
            slopes[is_held] = math.nan
        self._earlier = pol_slopes
        return slopes

    def _shake(self, law: Law) -> None:
        size = self._size / self._caution
        sizes = np.minimum(size * self._unit, _ROOM * self._bounds)
        self._dither = sizes * self._signs(len(sizes))
        steepest = abs(self._pattern_slopes).max(axis=1)
        shares = 4 * size / np.maximum(steepest, 4 * size / _SHARE)
        shares *= self._random.integers(2, size=len(shares))
        law.put(law.state.safe_commands, self.start + self._dither + shares @ self._patterns)

    def _signs(self, count: int) -> Array:
        return self._random.choice([-1.0, 1.0], count)


def _apparent_scale(law: Law) -> float:
    """Return the size of the last residuals over that of the mirror's slopes."""
    residual, _, mirror = abs(np.nan_to_num(law.recent_trace(8))).mean(axis=2).max(axis=0)
    return float(residual / mirror) if mirror else 1.0
