"""How a real mirror answers its commands: the sign, the scale and the delay.

With m = D c the slopes that the model expects, the residual is s[t] = sky − Σ h[j] m[t − j]. The
impulse response h is fitted to the changes from frame to frame, which hold little of the sky. The
commands must be a dither, which owes nothing to the sky.

A shaking image moves all the slopes together, so the errors count each frame as one sample.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from frim_gpu.support.checks import Array

LONGEST = 16
"""The longest delay that can be found, in frames."""

_LAGS = LONGEST + 4  # A delay just past the last lag would pass for a response of the other sign.
_LEAST_FRAMES = 8
_WORTH, _CERTAIN = 3.5, 6.7  # In standard errors: one more lag, and the whole response.


class Response(NamedTuple):
    """The true mirror over its matrix."""

    taps: Array  # h, from a lag of one frame to the last that matters.
    error: float  # Of their sum.

    @classmethod
    def assumed(cls, scale: float, delay: float) -> "Response":
        """Return the response that a loop expects."""
        lags = np.arange(1, math.ceil(delay) + 1)
        return cls(scale * np.maximum(1 - abs(lags - delay), 0), 0.0)

    @property
    def scale(self) -> float:
        """Of a command that stands, with its sign."""
        return float(self.taps.sum())

    @property
    def delay(self) -> float:
        """The mean, in frames."""
        return max(float(self.taps @ np.arange(1, len(self.taps) + 1)) / self.scale, 1.0)

    @property
    def is_in_range(self) -> bool:
        """Whether the delay is one that can be found."""
        return len(self.taps) < _LAGS and self.delay < LONGEST + 0.5

    def of(self, series: Array) -> Array:
        """Return the answer to a (T, ...) series that was zero before."""
        answer = np.zeros_like(series)
        for lag in np.flatnonzero(self.taps) + 1:
            answer[lag:] += float(self.taps[lag - 1]) * series[:-lag]
        return answer


def find_response(changes: Array, mirror: Array) -> Response | None:
    """Return the response, unless chance could explain it.

    `changes` has (T, K) slopes, each less the frame before, or NaN. `mirror` has their D c.
    """
    moments = _moments(changes, mirror)
    if len(moments) < _LEAST_FRAMES:
        return None
    first = _main_lag(moments)
    first, stop = _widen(moments, first, first + 1)
    h, covariance = _fit(moments, first, stop)
    error = math.sqrt(max(covariance.sum(), 0))
    if _ratio(h.sum(), error) < _CERTAIN:
        return None
    return Response(np.append(np.zeros(first), h), error)


def is_stable(gain: float, assumed: Response, true: Response) -> bool:
    """Whether every mode dies away, with a margin."""
    return growth(gain, assumed, true) < 1 - 0.03 * gain


def growth(gain: float, assumed: Response, true: Response) -> float:
    """Return the factor by which a mode that the solver estimates in full grows in a frame.

    A weak answer may be a sensor's saturation, which passes, so it is taken at its full size.
    """
    polynomial = np.zeros(1 + max(len(assumed.taps), len(true.taps)))
    polynomial[:2] = 1, gain - 1
    polynomial[1 : 1 + len(assumed.taps)] -= gain * assumed.taps / assumed.scale
    polynomial[1 : 1 + len(true.taps)] += gain * true.taps / min(assumed.scale, true.scale, key=abs)
    return float(abs(np.roots(polynomial)).max())


def _moments(changes: Array, mirror: Array) -> Array:
    """Return each usable frame's normal equations, with the slopes in the last place."""
    moves = np.diff(mirror.astype(float), axis=0, prepend=mirror[:1])
    past = np.vstack([np.zeros((_LAGS, moves.shape[1])), moves[:-1]])
    lagged = sliding_window_view(past, _LAGS, axis=0)[..., ::-1]
    values = np.concatenate([lagged, -changes[..., None]], axis=2)
    values[~np.isfinite(changes)] = 0
    moments = values.mT @ values
    moments = moments[moments[:, -1, -1] > 0]
    # A glitch must not outweigh the other frames.
    power = moments[:, -1, -1]
    usual = np.median(power) if len(power) else 0
    return moments / np.maximum(power, 2 * usual)[:, None, None]


def _fit(moments: Array, first: int, stop: int) -> tuple[Array, Array]:
    """Return h at some lags, and its covariance by the scatter of the frames."""
    normals = moments[:, first:stop, first:stop]
    rights = moments[:, first:stop, -1]
    frames = np.count_nonzero(normals[:, -1, -1])
    spare = frames - (stop - first)
    if spare < _LEAST_FRAMES // 2:
        return np.zeros(stop - first), np.eye(stop - first)
    inverse = np.linalg.pinv(normals.sum(axis=0), hermitian=True)
    h = inverse @ rights.sum(axis=0)
    shares = (rights - normals @ h) @ inverse
    rounding = (1e-4 * abs(h).max()) ** 2 * np.eye(len(h))
    # Successive changes share a frame, so they count for less than two. Few frames are less sure.
    return h, 1.5 * (frames / spare + 8 / spare) * shares.T @ shares + rounding


def _main_lag(moments: Array) -> int:
    """Return the surest lag, or a neighbour that answers more.

    The changes of a dither correlate by −½ with the next. So a true lag's neighbours seem to answer
    with half its size and the opposite sign, and in few frames one of them may seem the surer.
    """
    single = [_fit(moments, lag, lag + 1) for lag in range(_LAGS)]
    surest = int(np.argmax([_ratio(h[0], np.sqrt(covariance[0, 0])) for h, covariance in single]))
    near = range(max(surest - 1, 0), min(surest + 2, _LAGS))
    return max(near, key=lambda lag: abs(single[lag][0][0]))


def _widen(moments: Array, first: int, stop: int) -> tuple[int, int]:
    """Take in the neighbouring lags that matter. A mirror that rings may leave a gap of one."""
    while True:
        for earlier, later in ((0, 1), (1, 0), (0, 2)):
            if first - earlier < 0 or stop + later > _LAGS:
                continue
            h, covariance = _fit(moments, first - earlier, stop + later)
            end = 0 if earlier else -1
            if _ratio(h[end], np.sqrt(covariance[end, end])) > _WORTH:
                first -= earlier
                stop += later
                break
        else:
            return first, stop


def _ratio(value: float, error: float) -> float:
    return abs(value) / error if error else 0.0
