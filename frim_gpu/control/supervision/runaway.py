"""After the guard has tripped: whether the loop was to blame, and why.

The mirror is going back to its last good commands. If the slopes then fall, and follow the mirror,
the loop had made them. If not, it was the sky. That move also shows the mirror's response.
"""

from typing import NamedTuple

import numpy as np

from frim_gpu.control.supervision.response import LONGEST, Regression, Response
from frim_gpu.law.plain import Law
from frim_gpu.law.state import STATUS
from frim_gpu.support.checks import Array

_JUDGED, _LATE = 4, 8  # Frames: those that are looked at, and how much longer than the delay.
_FALL = 0.6  # Of the energy at which the guard tripped.
_EXPLAINED, _ALIKE = 0.6, 0.15  # Squared correlations: with the mirror, and between frames.
_WRONG_SCALE, _WRONG_DELAY = 1.4, 0.4
_BACK = 1e-3  # Of the safe commands: what rounding may leave of the way back to them.


class Verdict(NamedTuple):
    """Whether the slopes fell, and the mirror's response if it explains them."""

    fell: bool
    response: Response | None = None


class RunawayCheck:
    """Follows the frames after a trip."""

    def __init__(self, law: Law) -> None:
        status = law.get(law.state.status).view(STATUS)[0]
        self._energy = min(status.residual, status.open_loop)
        trace, lit = _history(law)
        recent = np.nan_to_num(trace[lit, 1][-3:])
        overlaps = recent @ recent[-1]
        # A loop drives one pattern for many frames, and a burst of noise has a new one in each.
        self._is_noise = all(
            overlaps[:-1] ** 2 < _ALIKE * overlaps[-1] * np.sum(recent[:-1] ** 2, 1)
        )
        self._still = 0  # The frames with slopes since the mirror was back.

    def advance(self, law: Law, delay: float) -> Verdict | None:
        """Take in the last frame, and return the verdict once there is one."""
        if self._is_noise:
            return Verdict(False)
        s = law.state
        (trace, lit) = _history(law)
        commands, safe_commands, bounds, sizes = map(
            law.get, (s.commands, s.safe_commands, s.bounds, s.sizes)
        )
        safe_commands = safe_commands.clip(-bounds, bounds)
        if (
            abs(sizes * (commands - safe_commands)).max()
            <= _BACK * abs(sizes * safe_commands).max()
        ):
            self._still += lit[-1]
        if self._still < delay + _JUDGED:
            return None
        limits = law.get(s.limits)[law.configuration.watched[0]]
        squares = trace[lit, :2][-_JUDGED:].clip(-limits, limits) ** 2
        if np.nanmean(squares, axis=2).max(axis=0).min() > _FALL * self._energy:
            return None if self._still < delay + _JUDGED + _LATE else Verdict(False)
        regression = Regression(trace[0])
        for k, row in enumerate(trace[1:]):
            regression.add(row, counted=k >= LONGEST)
        response = regression.response()
        return Verdict(True, response if response.explained > _EXPLAINED else None)


def _history(law: Law) -> tuple[Array, Array]:
    """Return the trace from its oldest frame on, and which frames had slopes."""
    trace = np.roll(law.get(law.state.trace), -law.clock, axis=0).astype(float)
    trace[np.isinf(trace)] = np.nan
    return trace, np.isfinite(trace[:, 0]).any(axis=1)


def likely_cause(response: Response | None, scale: float, delay: float) -> str:
    """Say what is wrong with a loop that assumed this scale and this delay."""
    causes = []
    if response and response.scale * scale < 0:
        causes.append("the interaction matrix has the wrong sign")
    if response and (ratio := abs(response.scale / scale)) > _WRONG_SCALE:
        causes.append(f"the matrix's scale is {ratio:.2g} times too small")
    if response and abs(response.delay - delay) > _WRONG_DELAY:
        causes.append(f"the delay is about {response.delay:.1f} frames, and not {delay:.3g}")
    return ", and ".join(causes) or "the gain is too high, or the mirror is not as its matrix says"
