"""Pseudo-open-loop control (POLC) in plain NumPy. Numba and CUDA run the same frame, compiled.

With s the residual slopes, R the solver, and D, F and P as in `law/operators.py`:

    w = R (s + D c[delay frames ago])
    c = clip((1 − leak) c + gain (F (w + a) + b − c))

The prior shrinks a static aberration as it does turbulence, and this alone would leave that part
for ever. So the bias integrator b slowly descends the gradient of the mean squared slopes: it
gains P times their mean. Turbulence pushes b to and fro, and is given little weight, since
the prior is right about it.

The aliasing a is zero unless the law has an operator for it: see `control/fit/aliasing.py`.

Lasers bring two more rules. Their slopes are summed as differences, in which their jitter cancels.
And a natural star that is read less often keeps its last pseudo-open-loop slopes, since without
them the estimate would lose its tilt and its plate scale.

The vibration canceller and the offload both move the commands by a feedforward, which the rest of
the law leaves standing: see `law/resonators.py` and `control/supervision/offload.py`.

Nothing here is checked. A frame is *held* when it had no usable slope.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.law.guard import guard
from frim_gpu.law.operators import Configuration
from frim_gpu.law.resonators import FIELDS, HISTORY, LINES, MODES, resonate
from frim_gpu.law.state import (
    RATES,
    SETTINGS,
    STATUS,
    STENCIL,
    TRACE,
    allocate,
    record,
    split_results,
)
from frim_gpu.support.checks import Array

Solve = Callable[[Array, Array | None, Array], bool]
"""`solve(slopes, weights, phase)` writes a frame's phase, and returns whether it was usable."""

Saved = tuple[list[Array], int, Array]
"""A law's state, its clock, and what it shares with the host."""

ALARM, HELD = range(2)
"""The places of a law's flags."""

LARGEST_TILT = 100.0
"""The largest tilt of the whole pupil that is believed, over the limit on a lone slope."""

LEAST_TRUST = 0.01
"""The guard passes over a slope with less weight than this."""

PERIOD = 16
"""The frames whose slopes are summed for each move of the bias."""

DEALIASING_PERIOD = 2
"""The frames whose slopes are summed for each estimate of the aliasing."""

WAIT, RAMP = 3 * PERIOD, 12 * PERIOD
"""The frames for a loop to close, since its first large slopes are not static, and for the bias
integrator to reach its full rate, since at first any gradient looks steady."""

RECENT, UNSTEADY = 0.1, 0.04
"""The rate of the bias gradient's running means, and the weight of one that keeps changing sign."""


def bias_rates(settings: Any, age: float) -> tuple[float, float]:
    """Return what a move keeps of the bias, and what it takes of a steady gradient."""
    lag = settings.delay + 1 / settings.gain
    rate = settings.bias_gain / (2 * lag + PERIOD) * min((age - WAIT) / RAMP, 1.0) ** 2
    return (1 - settings.leak) ** PERIOD * (1 - settings.bias_leak * rate * PERIOD), rate


class Law:
    """The state of a loop, and its frames.

    Attributes
    ----------
    state : State
    results : Results
        Where the last frame's slopes were: on the host, or on a GPU.
    reference, factor : (Σ 2M,) or (0,) ndarray
        Those of the `Conversion`, which may be `put` again.
    settings : dict
        The host's copy of them.
    clock : int
        The frames so far, with those that were skipped.
    flags : (2,) ndarray
        `ALARM` is set when the guard trips, or a command meets its envelope.
        The host can always use it without waiting, as it can the next two.
    tuning : (MODES, LINES, FIELDS) ndarray
        Of the resonators.
    history : (HISTORY, 2, MODES) ndarray
        A ring of what was cancelled in each frame, and of the estimate's low modes.
    """

    def __init__(
        self,
        configuration: Configuration,
        dtype: np.dtype,
        solve: Solve | None = None,
        solution: Callable[[], Array] | None = None,
        last_phase: Callable[[], Array] | None = None,
    ) -> None:
        """A compiled law has its solver built in. A reading needs the `solution`'s unknowns.

        Given a way to find the `last_phase`, it writes none that neither it nor anyone else reads.
        """
        self._last_phase = last_phase
        needs_phase = not configuration.has_reading or configuration.extension.shape[0] > 0
        self.writes_phase = needs_phase or last_phase is None
        self.configuration = configuration
        self.dtype = dtype
        self._solve = solve
        self._solution = solution
        self.settings: dict[str, float] = {}
        self.clock = 0
        frames = HISTORY if configuration.cancels else 0
        self._shared = self._host_zeros(2 + MODES * (LINES * FIELDS + 2 * frames))
        self.flags, tuning, history = np.split(self._shared, [2, 2 + MODES * LINES * FIELDS])
        self.tuning = tuning.reshape(MODES, LINES, FIELDS)
        self.history = history.reshape(frames, 2, MODES)
        self.state, self._block = allocate(configuration, self._zeros, dtype)
        self.results = split_results(self._block, configuration)
        self.reference = self._zeros(configuration.conversion.reference.shape, dtype)
        self.put(self.reference, configuration.conversion.reference)
        self.factor = self._zeros(configuration.conversion.factor.shape, dtype)
        self.put(self.factor, configuration.conversion.factor)

    @np.errstate(over="ignore", invalid="ignore")
    def step(self, slopes: Array, weights: Array | None) -> None:
        """Turn a frame into commands. `weights` may be None."""
        assert self._solve
        s = self.state
        c = self.configuration
        scale = self.configuration.conversion.scale
        self._form(self._convert(slopes), weights)
        self.flags[HELD] = not self._solve(s.pol_slopes, weights, self.results.phase)
        if c.has_reading and c.recursion and self._solution:
            s.estimate[:] = 0 if self.held else c.reading @ c.recursion.colour(self._solution())
        self._command()
        s.output[:] = (s.commands + s.origin)[: len(scale)] * scale

    def prepare(self) -> None:
        """Do what did not need to be done before the commands were out."""
        with np.errstate(over="ignore", invalid="ignore"):
            self._prepare()
        self.clock += 1

    def skip(self) -> None:
        """Let a frame pass with no slopes, and with the commands as they were."""
        s = self.state
        depth = int(self._settings.delay) + 1
        s.mirror[self.clock % depth] = s.mirror[(self.clock - 1) % depth]
        for ring in (s.trace, s.samples, s.features):
            ring[self.clock % len(ring)] = np.nan
        if self.configuration.cancels:
            self._cancel(has_moved=False)
        self.clock += 1

    @property
    def held(self) -> bool:
        """Whether the last frame had no usable slope."""
        return bool(self.flags[HELD])

    def phase(self) -> Array:
        """Return the `results`' phase, which every later frame will then write."""
        if self._last_phase and not self.writes_phase:
            self.writes_phase = True
            self.put(self.state.phase, 0 if self.held else self._last_phase().ravel())
            self.publish()
        return self.results.phase

    def copy_sky_slopes(self, out: Array) -> None:
        """Copy the last prepared frame's pseudo-open-loop slopes, with any cancelled vibration."""
        out[:] = self.results.pol_slopes
        if self.configuration.cancels:
            lag, fraction = divmod(self.settings["delay"], 1)
            newer, older = self.history[(self.clock - int(lag) - np.array([1, 2])) % HISTORY, 0]
            out += self._cancelled_slopes @ np.nan_to_num(newer + fraction * (older - newer))

    def mirror_slopes(self) -> Array:
        """Return D c of the last frames, as far back as the delay, from the newest on."""
        depth = int(self.settings["delay"]) + 1
        return self.get(self.state.mirror[:depth])[(self.clock - 1 - np.arange(depth)) % depth]

    def last_mirror_slopes(self) -> Array:
        """Return the newest of those alone, until the next frame."""
        return self.get(self.state.mirror[(self.clock - 1) % (int(self.settings["delay"]) + 1)])

    def change(self, **settings: float) -> None:
        """Set some of the `SETTINGS`."""
        self.settings |= settings
        self.put(self.state.settings, record(SETTINGS, self.settings))

    def status(self) -> Any:
        """Return the `STATUS` record on the host, until the next frame."""
        return self.get(self.state.status).view(STATUS)[0]

    def last_trace(self) -> Array:
        """Return a copy of the last frame's row of the `trace`."""
        return self.get(self.state.trace[(self.clock - 1) % TRACE]).copy()

    def recent_trace(self, frames: int) -> Array:
        """Return the last rows of the `trace`, from the oldest on, with NaN for infinity."""
        rows = self.get(self.state.trace)[np.arange(self.clock - frames, self.clock) % TRACE]
        return np.where(np.isinf(rows), np.nan, rows).astype(float)

    def was_skipped(self) -> bool:
        """Whether the last frame was."""
        return bool(np.isnan(self.last_trace()[2]).all())

    def demand(self) -> Array:
        """Return the commands that the last estimate alone asks for, once it is prepared for."""
        s = self.state
        start = self.settings["fit_warm_start"]
        scale = self.settings["scale"]
        target = self.get(s.estimate) - start * scale * self.get(s.surface)
        commands = self.configuration.fit @ target / scale + start * self.get(s.own_commands)
        offload = self.configuration.offload
        return offload.on_both(commands) if offload else commands

    def save(self) -> Saved:
        """Return a copy, on the host, of all that it remembers."""
        return [self.get(array).copy() for array in self.state], self.clock, self._shared.copy()

    def load(self, saved: Saved) -> None:
        """Go on from what a law of the same sizes saved."""
        arrays, self.clock, shared = saved
        for target, values in zip(self.state, arrays, strict=True):
            self.put(target, values)
        self._shared[:] = shared  # A GPU has been waited for by now.
        self.settings = dict(zip(SETTINGS.names or (), arrays[0].tolist(), strict=True))
        self.publish()

    def put(self, target: Array, values: ArrayLike) -> None:
        """Copy from the host."""
        np.copyto(target, values)

    def get(self, source: Array) -> Array:
        """Return an array's values on the host, until the next frame. A GPU is waited for."""
        return source

    def publish(self) -> None:
        """Bring `results` up to date after a `put`. On the host they are the state itself."""

    def fetch(self) -> None:
        """Bring the results of a frame on a GPU to the host, as if it had been there."""

    def _zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return np.zeros(shape, dtype)

    def _host_zeros(self, length: int) -> Array:
        return np.zeros(length)

    @cached_property
    def _cancelled_slopes(self) -> Array:
        return self.configuration.slopes_of(self.configuration.low_modes.commands.T)

    @property
    def _settings(self) -> Any:
        return self.state.settings.view(SETTINGS)[0]

    @property
    def _status(self) -> Any:
        return self.state.status.view(STATUS)[0]

    def _convert(self, raw: Array) -> Array:
        source, partner, *_ = self.configuration.conversion
        if not len(self.factor):
            return raw
        ordered = raw[source] if len(source) else raw
        self.state.slopes[:] = (ordered - self.reference) * self.factor
        if len(partner):
            self.state.slopes[(ordered == 0) & (raw[partner] == 0) & (partner >= 0)] = np.nan
        return self.state.slopes

    def _form(self, slopes: Array, weights: Array | None) -> None:
        """Form the pseudo-open-loop slopes, with NaN for an outlier, and run the guard.

        An outlier is past its limit both with and without the mirror's slope, unless two of three
        distant slopes agree with it, as they do in a tilt.
        """
        s = self.state
        settings = self._settings
        status = self._status
        lag = int(settings.delay)
        fraction = settings.delay % 1
        newer, older = (s.mirror[(self.clock - lag - k) % (lag + 1)] for k in (0, 1))
        pol_slopes = slopes + settings.scale * (newer + fraction * (older - newer))
        agreeing = (abs(slopes[self.configuration.distant] - slopes) < s.limits).sum(axis=0)
        tilted = (agreeing >= 2) & (abs(slopes) < LARGEST_TILT * s.limits)
        sound = (abs(slopes) <= s.limits) | (abs(pol_slopes) <= s.limits) | tilted
        s.pol_slopes[:] = np.where(sound, pol_slopes, np.nan)
        shares = 1 if weights is None else np.minimum(weights, 1)
        if len(s.held_ngs_slopes):
            self._follow_stars(slopes, shares * np.ones(len(slopes)))
        else:
            most = settings.largest_offset
            s.total[:] += np.where(sound, shares * slopes.clip(-most, most), 0)

        seen = s.trace[self.clock % len(s.trace), :2]
        seen[:] = self.configuration.watch(
            np.where(shares * s.trust > LEAST_TRUST, [slopes, pol_slopes], np.nan)
        )
        status.keep = 0
        status.age = status.age + 1 if status.closed and settings.gain else 0
        if status.closed and (present := np.isfinite(seen[0])).any():
            limits = s.limits[self.configuration.watched[0]]
            energies = np.mean(seen.clip(-limits, limits)[:, present] ** 2, axis=1)
            swing = s.trace[(self.clock - 1) % TRACE, 2] - s.trace[(self.clock - 2) % TRACE, 2]
            if guard(status, settings, energies[0], energies[1], np.mean(swing**2)):
                status.closed = 0
                self.flags[ALARM] = 1

    def _follow_stars(self, slopes: Array, shares: Array) -> None:
        s = self.state
        c = self.configuration
        is_laser = c.jitter_reference >= 0
        fresh = np.isfinite(s.pol_slopes)
        offsets = slopes - np.where(is_laser, slopes[c.jitter_reference], 0)
        shares = np.where(is_laser, np.minimum(shares, shares[c.jitter_reference]), shares)
        terms = shares * offsets.clip(-self._settings.largest_offset, self._settings.largest_offset)
        s.total[:] += np.where(abs(offsets) <= s.limits, terms, 0)
        stale = ~fresh & (s.ngs_frames_left > 0) & np.isfinite(slopes[c.lgs_check_indices]).any()
        np.copyto(s.held_ngs_slopes, s.pol_slopes, where=fresh & (c.ngs_hold_frames > 0))
        counted_down = np.maximum(s.ngs_frames_left - 1, 0)
        s.ngs_frames_left[:] = np.where(fresh, c.ngs_hold_frames, counted_down)
        s.pol_slopes[stale] = s.held_ngs_slopes[stale]

    def _command(self) -> None:
        """Fit the mirror to the estimate or, in an open loop, move toward the safe commands."""
        s = self.state
        settings = self._settings
        if self._status.keep:
            s.safe_commands[:] = s.candidate
            s.candidate[:] = s.commands
        s.planes[0] = self.configuration.extension @ s.phase
        if not self._status.closed:
            move = s.safe_commands - s.commands
        elif self.held:
            move = np.zeros_like(s.commands)
            self._status.age = max(self._status.age - 1, 0)
        else:
            move = settings.gain * (self._fit() - s.commands) - settings.leak * s.commands
            if s.feedforward.size:
                lost = settings.leak + settings.gain * (1 - settings.fit_warm_start)
                move += lost * s.feedforward[0] + s.feedforward[1]
        move = np.where(np.isfinite(move), move, 0).clip(-settings.max_change, settings.max_change)
        s.commands[:] = (s.commands + move).clip(s.lower, s.upper)
        if (abs(s.commands) >= s.envelope).any():
            self.flags[ALARM] = 1

    def _fit(self) -> Array:
        """Return F (w + a) + b: the commands that this frame's estimate asks for."""
        s = self.state
        settings = self._settings
        s.target[:] = s.estimate - settings.fit_warm_start * settings.scale * s.surface
        if len(s.aliasing):
            s.target[:] += s.aliasing
        if (limit := settings.max_prediction) and settings.gain:
            # This moves the output of the loop's filter by the correction.
            correction = (s.carried + self._correlate(0, 1)).clip(-limit, limit)
            lead = s.correction + (correction - s.correction) / min(settings.gain, 1)
            s.target[:] += self.configuration.lifting @ lead if len(s.lead) else lead
            s.correction[:] = correction
        fitted = (self.configuration.fit @ s.target + s.bias) / settings.scale
        return fitted + settings.fit_warm_start * s.commands

    def _prepare(self) -> None:
        s = self.state
        c = self.configuration
        settings = self._settings
        status = self._status
        rings = s.mirror[: int(settings.delay) + 1], s.trace, s.samples, s.features
        mirror, trace, samples, features = (ring[self.clock % len(ring)] for ring in rings)
        if c.cancels:
            self._cancel(has_moved=not self.held)
        s.surface[:] = c.shapes @ s.own_commands
        source = s.surface if c.on_surface else s.own_commands
        mirror[:] = c.interaction.apply(source, s.own_commands)
        trace[2] = self.configuration.watch(mirror)
        samples[:] = c.sampling @ s.estimate
        features[:] = c.features @ s.planes.ravel()
        if not self.held:
            for share, mean in zip(RATES, s.planes[1:], strict=True):
                mean += max(share * min(settings.gain, 1), 1 / (self.clock + 1)) * (
                    s.planes[0] - mean
                )
        if settings.max_prediction:
            s.carried[:] = self._correlate(1, len(s.planes))
        if self.held:  # Nothing is learned in the dark.
            return
        if len(s.aliasing) and status.age % DEALIASING_PERIOD == 0:
            self._estimate_aliasing()
        if status.age % PERIOD == 0:
            if settings.bias_gain and status.age > WAIT:
                self._move_bias()
            s.total.fill(0)
            s.earlier_total.fill(0)

    def _cancel(self, has_moved: bool) -> None:
        s = self.state
        modes = self.configuration.low_modes
        is_closed = bool(self._status.closed and self._settings.gain)
        row = self.history[self.clock % HISTORY]
        states = s.oscillators, s.cancelled, s.cancelling
        resonate(s.estimate, modes, is_closed, has_moved, self.tuning, *states, row)
        amounts = np.array([s.cancelled[0], s.cancelling - s.cancelled[0]])
        moves = amounts @ modes.commands / self._settings.scale
        s.own_commands[:] = s.commands - moves[0]
        s.feedforward[:] = s.offloading + moves

    def _estimate_aliasing(self) -> None:
        s = self.state
        recent = (s.total - s.earlier_total) * s.trust
        s.aliasing[:] = self._settings.dealiasing_gain * (self.configuration.dealiasing @ recent)
        s.earlier_total[:] = s.total

    def _move_bias(self) -> None:
        s = self.state
        c = self.configuration
        bias_gradient = c.bias_projector @ (s.total * s.trust)
        bias_gradient = c.fit @ bias_gradient if c.through_fit else bias_gradient
        bias_gradient[(s.commands <= s.lower) | (s.commands >= s.upper)] = 0
        s.gradient_mean[:] += RECENT * (s.sizes * bias_gradient - s.gradient_mean)
        s.gradient_size[:] += RECENT * (s.sizes * abs(bias_gradient) - s.gradient_size)
        steadiness = abs(s.gradient_mean).sum() / (s.gradient_size.sum() or 1)
        decay, rate = bias_rates(self._settings, self._status.age)
        s.bias[:] = (
            decay * s.bias + rate * (UNSTEADY + (1 - UNSTEADY) * steadiness**4) * bias_gradient
        )

    def _correlate(self, first: int, stop: int) -> Array:
        """Return Σ taps ⋆ planes over some of the planes, on the phase's grid."""
        rows, columns = self.configuration.shape[-2:]
        taps = self.state.taps.reshape(-1, STENCIL, STENCIL)[first:stop]
        planes = self.state.planes.reshape(-1, rows + STENCIL - 1, columns + STENCIL - 1)[first:]
        terms = (
            t * planes[p, y : y + rows, x : x + columns] for (p, y, x), t in np.ndenumerate(taps)
        )
        return np.ravel(sum(terms))
