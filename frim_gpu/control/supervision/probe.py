"""Finding a mirror's response with the loop open, from small random shapes."""

import numpy as np
from scipy import ndimage

from frim_gpu.control.supervision.response import LONGEST, Regression, Response
from frim_gpu.law.plain import Law
from frim_gpu.support.checks import Array

MOST_FRAMES = 288
"""The longest that a probe takes."""

_SHAPES, _WIDTH = 16, 2.0  # And the σ of their smoothing, in subapertures.
_FIRST, _LARGEST, _DOUBLING = 0.02, 0.7, 10  # Radians of RMS slope by the matrix; and frames.
_ROOM = 0.25  # The most of the stroke that is used.
_PRECISE, _ANSWERED = 0.01, 0.15  # Relative errors of the scale.


class Probe:
    """It starts faint and stops when it knows enough, in case the matrix is far too small."""

    def __init__(self, law: Law, nodes: Array) -> None:
        c = law.configuration
        self._random = np.random.default_rng(0)
        if c.recursion and c.has_reading:  # Layers of their middle scales alone.
            white = self._random.standard_normal((c.recursion.levels[-1], _SHAPES))
            white[: len(white) // 64] = white[len(white) // 4 :] = 0
            shapes = c.fit @ (c.reading @ c.recursion.colour(white))
        else:
            white = self._random.standard_normal((*nodes.shape, _SHAPES))
            phases = ndimage.gaussian_filter(white, _WIDTH, axes=(0, 1))
            phases = (phases - phases[nodes].mean(axis=0)) * nodes[..., None]
            shapes = c.fit @ phases.reshape(nodes.size, -1)
        slopes = c.interaction.apply(c.shapes @ shapes if c.on_surface else shapes, shapes)
        self._shapes = shapes / (np.sqrt(_SHAPES * np.mean(slopes**2)) or 1)
        self.start = law.get(law.state.safe_commands).copy()
        self._regression = Regression(_last_row(law))
        self._frames = 0

    def advance(self, law: Law, stroke: float) -> Response | None:
        """Take in the last frame, and set the next shape. At the end, return the response."""
        self._regression.add(row := _last_row(law))
        if not np.isfinite(row[0]).any():
            return None
        self._frames += 1
        if self._frames % LONGEST == 0 and self._frames > 2 * LONGEST:
            response = self._regression.response()
            if response.error < _PRECISE * abs(response.scale) or self._frames >= MOST_FRAMES:
                law.put(law.state.safe_commands, self.start)
                return response
        size = min(_FIRST * 2 ** (self._frames / _DOUBLING), _LARGEST)
        shape = size * self._shapes @ self._random.choice([-1, 1], _SHAPES)
        shape /= max(abs(shape).max() / (_ROOM * stroke), 1)
        law.put(law.state.safe_commands, self.start + shape)
        return None


def has_answered(response: Response) -> bool:
    """Whether a probe's result is good enough to close a loop on."""
    return response.error < _ANSWERED * abs(response.scale)


def _last_row(law: Law) -> Array:
    return law.get(law.state.trace[(law.clock - 1) % len(law.state.trace)])
