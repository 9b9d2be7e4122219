"""Finding a mirror's response with the loop open, from small random shapes."""

import numpy as np

from frim_gpu.control.supervision.response import LONGEST, Response, find_response
from frim_gpu.control.supervision.shapes import smooth_commands
from frim_gpu.law.plain import Law
from frim_gpu.support.checks import Array

MOST_FRAMES = 288
"""The longest that a probe takes, unless the sensor changes under it."""

_SHAPES, _WIDTH = 16, 2.0  # And the σ of their smoothing, in subapertures.
_FIRST, _LARGEST, _DOUBLING = 0.02, 0.7, 10  # Radians of RMS slope by the matrix; and frames.
_ROOM = 0.25  # The most of each command's stroke that is used.
_PRECISE = 0.01  # A relative error of the scale.
_FLIPS = 0.3  # The chance that a shape changes its sign. A slow mirror needs some to stand.
_LATEST, _CHANGED = 5, 3.0  # Frames, and the factor on their slopes that shows another sensor.


class Probe:
    """It starts faint and stops when it knows enough, in case the matrix is far too small.

    Attributes
    ----------
    response : Response or None
        Once it has ended. None if the mirror did not answer.
    """

    def __init__(self, law: Law, nodes: Array) -> None:
        self._random = np.random.default_rng(0)
        shapes = smooth_commands(law.configuration, nodes, _SHAPES, _WIDTH, self._random)
        self._shapes = shapes / np.sqrt(_SHAPES)
        self._signs = self._random.choice([-1, 1], _SHAPES)
        self.start = law.get(law.state.safe_commands).copy()
        self.response: Response | None = None
        self._begin(law)

    def _begin(self, law: Law) -> None:
        self._slopes, _, self._mirror = ([row] for row in law.last_trace())
        self._mirror[0] = np.nan_to_num(self._mirror[0])
        self._sizes = [_FIRST]
        self._frames = 0
        self._dark_frames = 0

    def advance(self, law: Law, strokes: Array) -> bool:
        """Take in the last frame, and set the next shape. Return whether the probe has ended."""
        slopes, _, mirror = law.last_trace()
        is_lit = np.isfinite(slopes).any()
        self._dark_frames = 0 if is_lit else self._dark_frames + 1
        if self._dark_frames <= 2 * LONGEST:  # By then the mirror has long stood still.
            self._slopes.append(slopes)
            self._mirror.append(self._mirror[-1] if law.was_skipped() else mirror)
            self._sizes.append(self._size)
        if not is_lit:
            return False
        self._frames += 1
        if self._frames % LONGEST == 0 and self._frames > 2 * LONGEST and self._has_ended():
            if not (self.response and self._has_sensor_changed()):
                law.put(law.state.safe_commands, self.start)
                return True
            self._begin(law)
        self._signs[self._random.random(_SHAPES) < _FLIPS] *= -1
        shape = self._size * self._shapes @ self._signs
        is_alive = strokes > 0
        shape /= np.max(abs(shape[is_alive]) / (_ROOM * strokes[is_alive]), initial=1)
        law.put(law.state.safe_commands, self.start + shape)
        return False

    @property
    def _size(self) -> float:
        return min(_FIRST * 2 ** (self._frames / _DOUBLING), _LARGEST)

    def _changes(self) -> Array:
        with np.errstate(invalid="ignore"):
            return np.diff(self._slopes, axis=0, prepend=np.nan)

    def _has_sensor_changed(self) -> bool:
        """Whether the slopes have outgrown the shapes, so that the scale is no longer theirs."""
        changes = np.ma.masked_invalid(self._changes())
        relative = (abs(changes).mean(axis=1) / self._sizes).compressed()
        return bool(np.median(relative[-_LATEST:]) > _CHANGED * np.median(relative))

    def _has_ended(self) -> bool:
        self.response = response = find_response(self._changes(), np.array(self._mirror))
        is_precise = response is not None and response.error < _PRECISE * abs(response.scale)
        return is_precise or self._frames >= MOST_FRAMES
