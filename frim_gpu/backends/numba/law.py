"""The frame of `law/plain.py`, compiled. That file says what each part does."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numba
import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.pinning import Pinned, call, unpin
from frim_gpu.backends.numba.products import Product, apply, unpin_team
from frim_gpu.backends.numba.simd import (
    LANES,
    Vector,
    blend,
    clip,
    inline,
    kernel,
    load_first,
    store_first,
    where_within,
)
from frim_gpu.backends.numba.stencil import correlate
from frim_gpu.backends.numba.team import WorkerPool, banded
from frim_gpu.law import guard, plain, resonators
from frim_gpu.law.operators import OPERATORS, Configuration, Conversion, Operator
from frim_gpu.law.plain import (
    ALARM,
    DEALIASING_PERIOD,
    HELD,
    LARGEST_TILT,
    LEAST_TRUST,
    PERIOD,
    RECENT,
    UNSTEADY,
    WAIT,
    Law,
)
from frim_gpu.law.resonators import HISTORY, LowModes
from frim_gpu.law.state import RATES, SETTINGS, STATUS, State
from frim_gpu.support.checks import Array

_GRAIN = 2**14  # Of a blend that threads share.

_guard, _bias_rates = kernel(guard.guard), kernel(plain.bias_rates)
_resonate = kernel(resonators.resonate)


class Frame(NamedTuple):
    """All that the kernels take. It has the address of each operator's `Product`."""

    state: State
    flags: Array
    tuning: Array
    history: Array
    low_modes: LowModes
    outcome: Array  # The solver's.
    layers: Array  # Its w.
    grid: Array  # The phase.
    sums: Array  # `total`, unless there are lasers, which have their own rule.
    planes: Array  # Flat.
    on_surface: bool
    through_fit: bool
    distant: Array
    watched: Array
    jitter_reference: Array  # In whole vectors. That of a natural star is the slope itself.
    ngs_indices: Array
    ngs_hold_frames: Array
    lgs_check_indices: Array
    conversion: Conversion
    has_reading: bool
    reading: int
    lifting: int
    fit: int
    shapes: int
    interaction: int
    bias_projector: int
    dealiasing: int
    sampling: int
    extension: int
    features: int


class NumbaLaw(Law):
    """The law on the host, with no allocation. `warm_step` returns the solver's addresses.

    The `reading` takes the solver's `layers` where they lie.
    """

    def __init__(
        self,
        configuration: Configuration,
        warm_step: Callable[[], tuple[int, int, int, int]],
        pool: WorkerPool,
        outcome: Array,
        layers: Array,
        reading: Operator,
        last_phase: Callable[[], Array],
    ) -> None:
        dtype = layers.dtype
        super().__init__(configuration, dtype, last_phase=last_phase)
        c = replace(configuration, reading=reading)
        s = self.state
        self._warm_step = warm_step
        self._pool = pool
        width = None if c.has_reading else c.shape[-1]
        self._products = [Product(getattr(c, name), dtype, width) for name in OPERATORS]
        ngs_indices = np.flatnonzero(c.jitter_reference < 0)
        references = np.pad(c.jitter_reference, (0, -len(c.jitter_reference) % LANES))
        references[ngs_indices] = ngs_indices
        names = "distant", "watched", "ngs_hold_frames", "lgs_check_indices"
        tables = {name: getattr(c, name) for name in names}
        tables |= {"jitter_reference": references, "ngs_indices": ngs_indices}
        indices: Any = {name: np.array(t, np.int32, order="C") for name, t in tables.items()}
        products: Any = {n: p.address for n, p in zip(OPERATORS, self._products, strict=True)}
        kinds: Any = np.uint32, np.int32, dtype, dtype, dtype
        conversion = Conversion(*map(np.array, c.conversion, kinds))
        low_kinds: Any = np.uint32, dtype, dtype
        frame = Frame(
            s._replace(settings=s.settings.view(SETTINGS), status=s.status.view(STATUS)),
            self.flags,
            self.tuning,
            self.history,
            LowModes(*map(np.ascontiguousarray, c.low_modes, low_kinds)),
            outcome,
            layers,
            s.phase.reshape(-1, c.shape[-1]),
            np.zeros_like(s.total) if len(references) else s.total,
            s.planes.ravel(),
            c.on_surface,
            c.through_fit,
            conversion=conversion._replace(reference=self.reference, factor=self.factor),
            has_reading=c.has_reading,
            **indices,
            **products,
        )
        self._frame = Pinned(frame)
        self._no_weights = np.empty(0, dtype)
        # Compile now, and keep the entry points, so that no frame pays for dispatch.
        first = self._frame.kind, numba.intp
        given = numba.typeof(self._no_weights).copy(readonly=True)
        self._stepper = step.compile((*first, given, given, numba.boolean, *[numba.intp] * 4))
        self._preparer = prepare.compile((*first, numba.intp))

    def step(self, slopes: Array, weights: Array | None) -> None:
        given = self._no_weights if weights is None else weights
        solver = self._warm_step()
        self._stepper(self._frame.address, self.clock, slopes, given, self.writes_phase, *solver)

    def prepare(self) -> None:
        self._preparer(self._frame.address, self.clock, self._pool.team.address)
        self.clock += 1

    def _zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return simd.zeros(int(np.prod(shape)), dtype).reshape(shape)


@simd.cached
def step(
    pinned: Any,
    clock: int,
    raw: Array,
    weights: Array,
    writes_phase: bool,
    solve: int,
    team: int,
    system: int,
    work: int,
) -> None:
    """`weights` is empty if there are none."""
    frame = unpin(pinned)
    s = frame.state
    if len(s.slopes):
        _convert(frame.conversion, raw, s.slopes)
    _form(pinned, clock, s.slopes if len(s.slopes) else raw, weights)
    phase = frame.grid if writes_phase else frame.grid[:0]
    call(solve, team, system, work, True, s.pol_slopes, weights, phase, frame.outcome)
    frame.flags[HELD] = not np.isfinite(frame.outcome[0, 1])
    if frame.has_reading:
        _apply(team, frame.reading, frame.layers, s.estimate)
        if frame.flags[HELD]:
            simd.fill(s.estimate, 0.0)
    _command(pinned, team)
    scale = frame.conversion.scale
    for i in range(len(scale)):
        s.output[i] = (s.commands[i] + s.origin[i]) * scale[i]


@inline
def _convert(conversion: Conversion, raw: Array, slopes: Array) -> None:
    source, partner, reference, factor, _ = conversion
    for i in range(len(source)):
        slopes[i] = (raw[source[i]] - reference[i]) * factor[i]
    for i in range(0 if len(source) else len(slopes)):
        slopes[i] = (raw[i] - reference[i]) * factor[i]
    for i, other in enumerate(partner):
        if (raw[source[i]] if len(source) else raw[i]) == 0 and other >= 0 and raw[other] == 0:
            slopes[i] = np.nan


@inline
def _form(pinned: Any, clock: int, slopes: Array, weights: Array) -> None:
    frame = unpin(pinned)
    s = frame.state
    settings = s.settings[0]
    status = s.status[0]
    lag = int(settings.delay)
    fraction = settings.delay % 1
    newer = s.mirror[(clock - lag) % (lag + 1)]
    older = s.mirror[clock % (lag + 1)] if fraction else newer
    shares = settings.scale * (1 - fraction), settings.scale * fraction
    arguments = (
        slopes,
        weights,
        newer,
        older,
        shares,
        (settings.least_limit, settings.largest_offset),
        s.pol_slopes,
        frame.sums,
    )
    # Masks cost as much as the arithmetic, so this runs on whole vectors and then on the rest.
    whole = len(slopes) // LANES * LANES
    doubts = _form_some(*arguments, whole, len(slopes) - whole)
    for i in range(0, whole, LANES):
        doubts += _form_some(*arguments, i, LANES)

    seen = s.trace[clock % len(s.trace)]
    residual = 0.0
    open_loop = 0.0
    count = 0
    for k in range(frame.watched.shape[1]):
        index = frame.watched[0, k]
        other = frame.watched[1, k]
        first = _watch(slopes, index, other)
        second = _watch(s.pol_slopes, index, other)
        if not (
            _trusted(s.trust, weights, index) and (other < 0 or _trusted(s.trust, weights, other))
        ):
            first = second = np.nan
        seen[0, k] = first
        seen[1, k] = second
        if np.isfinite(first):
            residual += min(abs(first), s.limits[index]) ** 2
            open_loop += min(abs(second), s.limits[index]) ** 2
            count += 1
    if simd.total(doubts):
        _review(pinned, slopes, weights)
    if len(s.held_ngs_slopes):
        _follow_stars(pinned, slopes, weights)
    status.keep = 0
    status.age = status.age + 1 if status.closed and settings.gain else 0
    last = s.trace[(clock - 1) % len(s.trace), 2]
    before = s.trace[(clock - 2) % len(s.trace), 2]
    swing = simd.zero(last)
    for k in range(0, len(last), LANES):
        change = load_first(last, k, len(last) - k) - load_first(before, k, len(last) - k)
        swing += change * change
    energies = residual / count, open_loop / count, simd.total(swing) / len(last)
    if status.closed and count and _guard(status, settings, *energies):
        status.closed = 0
        frame.flags[ALARM] = 1


@inline
def _form_some(
    slopes: Array,
    weights: Array,
    newer: Array,
    older: Array,
    shares: tuple[float, float],
    limits: tuple[float, float],
    pol_slopes: Array,
    total: Array,
    i: int,
    count: int,
) -> Vector:
    """Leave those past the limit out of `total`, and return 1 for each of them."""
    limit, largest_offset = limits
    slope = load_first(slopes, i, count)
    zero = simd.zero(total)
    added = shares[0] * load_first(newer, i, count) + shares[1] * load_first(older, i, count)
    store_first(pol_slopes, i, count, slope + added)
    offset = where_within(slope, limit, clip(slope, zero + largest_offset))
    if len(weights):
        offset = offset * clip(load_first(weights, i, count), zero + 1)
    store_first(total, i, count, load_first(total, i, count) + offset)
    return 1 - where_within(slope, limit, zero + 1)


@kernel
def _review(pinned: Any, slopes: Array, weights: Array) -> None:
    """Decide on each slope that is past the least limit."""
    s = unpin(pinned).state
    distant = unpin(pinned).distant
    least = slopes.dtype.type(s.settings[0].least_limit)
    most = s.settings[0].largest_offset
    for i, slope in enumerate(slopes):
        if abs(slope) <= least:
            continue
        limit = s.limits[i]
        agreeing = 0
        if abs(slope) < LARGEST_TILT * limit:
            for k in range(3):
                agreeing += abs(slopes[distant[k, i]] - slope) < limit
        if abs(slope) <= limit or abs(s.pol_slopes[i]) <= limit or agreeing >= 2:
            share = min(weights[i], 1) if len(weights) else 1
            unpin(pinned).sums[i] += share * max(-most, min(slope, most))
        else:
            s.pol_slopes[i] = np.nan


@kernel
def _follow_stars(pinned: Any, slopes: Array, weights: Array) -> None:
    frame = unpin(pinned)
    s = frame.state
    zero = simd.zero(slopes)
    most = s.settings[0].largest_offset
    for i in range(0, len(slopes), LANES):  # A natural star's slopes add nothing here.
        count = len(slopes) - i
        offsets = load_first(slopes, i, count) - simd.gather(frame.jitter_reference, i, slopes)
        terms = clip(offsets, zero + most)
        if len(weights):
            shares = clip(simd.gather(frame.jitter_reference, i, weights), zero + 1)
            terms = terms * clip(load_first(weights, i, count), shares)
        sizes = simd.maximum(offsets, zero - offsets)
        terms = simd.where_at_least(load_first(s.limits, i, count), sizes, terms)
        store_first(s.total, i, count, load_first(s.total, i, count) + terms)
    is_lit = False
    for i in frame.lgs_check_indices:
        is_lit |= np.isfinite(slopes[i])
    for i in frame.ngs_indices:
        if abs(slopes[i]) <= s.limits[i]:
            share = min(weights[i], 1) if len(weights) else 1
            s.total[i] += share * max(-most, min(slopes[i], most))
        if np.isfinite(s.pol_slopes[i]):
            s.held_ngs_slopes[i] = s.pol_slopes[i]
            s.ngs_frames_left[i] = frame.ngs_hold_frames[i]
        elif s.ngs_frames_left[i]:
            s.pol_slopes[i] = s.held_ngs_slopes[i] if is_lit else np.nan
            s.ngs_frames_left[i] -= 1


@inline
def _watch(slopes: Array, index: int, other: int) -> float:
    return slopes[index] if other < 0 else slopes[index] - slopes[other]


@inline
def _trusted(trust: Array, weights: Array, i: int) -> bool:
    return trust[i] * (min(weights[i], 1) if len(weights) else 1) > LEAST_TRUST


@inline
def _command(pinned: Any, team: int) -> None:
    frame = unpin(pinned)
    s = frame.state
    settings = s.settings[0]
    status = s.status[0]
    if status.keep:
        blend(s.safe_commands, 0.0, s.safe_commands, 1.0, s.candidate)
        blend(s.candidate, 0.0, s.safe_commands, 1.0, s.commands)
    _apply(team, frame.extension, s.phase, s.planes[0])
    if not status.closed:
        _integrate(pinned, -1.0, 1.0, s.safe_commands, 0.0, False)
    elif frame.flags[HELD]:
        _integrate(pinned, 0.0, 0.0, s.safe_commands, 0.0, False)
        status.age = max(status.age - 1, 0)
    else:
        share = settings.fit_warm_start * settings.scale
        _subtract(unpin_team(s.target, team), len(s.target), _GRAIN, pinned, share)
        if len(s.aliasing):
            blend(s.target, 1.0, s.target, 1.0, s.aliasing)
        if settings.max_prediction and settings.gain:
            _predict(pinned, team)
        _apply(team, frame.fit, s.target, s.fitted)
        lost = settings.leak + settings.gain * (1 - settings.fit_warm_start)
        gain = settings.gain / settings.scale
        _integrate(pinned, -lost, gain, s.fitted, gain, s.feedforward.size > 0)


@banded
def _subtract(start: int, stop: int, pinned: Any, share: float) -> None:
    """Set the target to the estimate, less a share of the mirror's surface."""
    s = unpin(pinned).state
    blend(s.target[start:stop], 1.0, s.estimate[start:stop], -share, s.surface[start:stop])


@inline
def _predict(pinned: Any, team: int) -> None:
    """Add the lead to the target: in place, unless it must first be lifted to the estimate."""
    frame = unpin(pinned)
    s = frame.state
    settings = s.settings[0]
    share = 1 / min(settings.gain, 1.0)
    lead = s.target
    if len(s.lead):
        lead = s.lead
        simd.fill(lead, 0.0)
    blend(lead, 1.0, lead, 1 - share, s.correction)
    correlate(pinned, (0, 1), True, settings.max_prediction, s.correction)
    blend(lead, 1.0, lead, share, s.correction)
    if len(s.lead):
        _apply(team, frame.lifting, lead, s.offset)
        blend(s.target, 1.0, s.target, 1.0, s.offset)


@kernel
def _integrate(
    pinned: Any, retained: float, gain: float, wanted: Array, biased: float, is_fed: bool
) -> None:
    """Move the commands by retained × commands + gain × wanted + biased × bias, within limits."""
    s = unpin(pinned).state
    change = simd.zero(wanted) + s.settings[0].max_change
    beyond = simd.zero(wanted)
    anchor = s.feedforward[0]
    shift = s.feedforward[1]
    for i in range(0, len(wanted), LANES):
        count = len(wanted) - i
        old = load_first(s.commands, i, count)
        move = (
            retained * old
            + gain * load_first(wanted, i, count)
            + biased * load_first(s.bias, i, count)
        )
        if is_fed:
            move = move - retained * load_first(anchor, i, count)
            move += load_first(shift, i, count)
        move = where_within(move, np.finfo(wanted.dtype).max, clip(move, change))
        asked = old + move
        commands = simd.maximum(asked, load_first(s.lower, i, count))
        commands = simd.minimum(commands, load_first(s.upper, i, count))
        store_first(s.commands, i, count, commands)
        beyond += (asked - commands) * (asked - commands)
    # The envelope is read only when a bound has been met, which is seldom.
    if simd.total(beyond) > 0:
        for i, command in enumerate(s.commands):
            if abs(command) >= s.envelope[i]:
                unpin(pinned).flags[ALARM] = 1


@simd.cached
def prepare(pinned: Any, clock: int, team: int) -> None:
    frame = unpin(pinned)
    s = frame.state
    settings = s.settings[0]
    status = s.status[0]
    mirror = s.mirror[clock % (int(settings.delay) + 1)]
    trace = s.trace[clock % len(s.trace), 2]
    if len(frame.history):
        _cancel(pinned, clock)
    _apply(team, frame.shapes, s.own_commands, s.surface)
    source = s.surface if frame.on_surface else s.own_commands
    apply(team, frame.interaction, source, s.own_commands, mirror)
    for k in range(len(trace)):
        trace[k] = _watch(mirror, frame.watched[0, k], frame.watched[1, k])
    _apply(team, frame.sampling, s.estimate, s.samples[clock % len(s.samples)])
    _apply(team, frame.features, frame.planes, s.features[clock % len(s.features)])
    if not frame.flags[HELD]:
        for k in range(len(RATES)):
            rate = max(RATES[k] * min(settings.gain, 1.0), 1 / (clock + 1))
            blend(s.planes[k + 1], 1 - rate, s.planes[k + 1], rate, s.planes[0])
    if settings.max_prediction:
        correlate(pinned, (1, len(s.planes)), False, np.inf, s.carried)
    if frame.flags[HELD]:
        return
    if len(s.aliasing) and status.age % DEALIASING_PERIOD == 0:
        _estimate_aliasing(pinned, team)
    if status.age % PERIOD == 0:
        if settings.bias_gain and status.age > WAIT:
            _move_bias(pinned, team)
        simd.fill(s.total, 0.0)
        simd.fill(s.earlier_total, 0.0)


@kernel
def _cancel(pinned: Any, clock: int) -> None:
    frame = unpin(pinned)
    s = frame.state
    modes = frame.low_modes
    is_closed = s.status[0].closed != 0 and s.settings[0].gain != 0
    has_moved = not frame.flags[HELD]
    row = frame.history[clock % HISTORY]
    states = s.oscillators, s.cancelled, s.cancelling
    _resonate(s.estimate, modes, is_closed, has_moved, frame.tuning, *states, row)
    unit = simd.zero(s.commands) + 1 / s.settings[0].scale
    now = unit * s.cancelled[0, 0], unit * s.cancelled[0, 1], unit * s.cancelled[0, 2]
    later = unit * s.cancelling[0], unit * s.cancelling[1], unit * s.cancelling[2]
    for i in range(0, len(s.commands), LANES):
        count = len(s.commands) - i
        tip = load_first(modes.commands[0], i, count)
        tilt = load_first(modes.commands[1], i, count)
        focus = load_first(modes.commands[2], i, count)
        anchor = now[0] * tip + now[1] * tilt + now[2] * focus
        shift = later[0] * tip + later[1] * tilt + later[2] * focus - anchor
        store_first(s.own_commands, i, count, load_first(s.commands, i, count) - anchor)
        store_first(s.feedforward[0], i, count, load_first(s.offloading[0], i, count) + anchor)
        store_first(s.feedforward[1], i, count, load_first(s.offloading[1], i, count) + shift)


@kernel
def _estimate_aliasing(pinned: Any, team: int) -> None:
    frame = unpin(pinned)
    s = frame.state
    recent = s.earlier_total
    gain = recent.dtype.type(s.settings[0].dealiasing_gain)
    for i in range(len(recent)):
        recent[i] = gain * (s.total[i] - recent[i]) * s.trust[i]
    _apply(team, frame.dealiasing, recent, s.aliasing)
    blend(s.earlier_total, 1.0, s.total, 0.0, s.total)


@kernel
def _move_bias(pinned: Any, team: int) -> None:
    frame = unpin(pinned)
    s = frame.state
    for i in range(len(s.total)):
        s.total[i] *= s.trust[i]
    _apply(team, frame.bias_projector, s.total, s.target if frame.through_fit else s.fitted)
    if frame.through_fit:
        _apply(team, frame.fit, s.target, s.fitted)
    bias_gradient = s.fitted
    steady = 0.0
    whole = 0.0
    for i in range(len(bias_gradient)):
        bias_gradient[i] = bias_gradient[i] if s.lower[i] < s.commands[i] < s.upper[i] else 0
        s.gradient_mean[i] += RECENT * (s.sizes[i] * bias_gradient[i] - s.gradient_mean[i])
        s.gradient_size[i] += RECENT * (s.sizes[i] * abs(bias_gradient[i]) - s.gradient_size[i])
        steady = steady + abs(s.gradient_mean[i])
        whole = whole + s.gradient_size[i]
    decay, rate = _bias_rates(s.settings[0], s.status[0].age)
    rate *= UNSTEADY + (1 - UNSTEADY) * (steady / whole if whole else 0.0) ** 4
    blend(s.bias, decay, s.bias, rate, bias_gradient)


@inline
def _apply(team: int, product: int, x: Array, out: Array) -> None:
    apply(team, product, x, x, out)
