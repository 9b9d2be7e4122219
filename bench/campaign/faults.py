"""What can go wrong in each part of a bench, and the bad nights on which nothing is wrong."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bench.campaign.benches import DELAY, FRAMES

PARTS = defaultdict(list)
"""For each part, the functions that draw one of its faults, given a bench and a generator."""


@dataclass
class Fault:
    """From `start` to `stop`, it changes the signal at one stage of `Bench.run`."""

    stage: str
    change: Callable  # Of the signal, and the frames since the start. None freezes the signal.
    passes: bool = False  # The loop must get over it by itself.
    causes: tuple = ()  # Those of `checks.CAUSES` that would be true of it.
    actuators: tuple = ()  # The few that it has hit,
    slopes: tuple = ()
    star: int | None = None  # or the one sensor.
    name: str = ""
    start: int = 0
    stop: int = FRAMES
    _first: np.ndarray | None = field(default=None, repr=False)

    def apply(self, stage, value, frame):
        if stage != self.stage or value is None or not self.start <= frame < self.stop:
            return value
        if self._first is None:
            self._first = np.copy(value)
        return self.change(value, frame - self.start, self._first)


def of(part, needs=lambda bench: True):
    def register(draw):
        PARTS[part].append((draw, needs))
        return draw

    return register


def _pixels(bench):
    return bench.has_pixels


def _stars(bench):
    return len(bench.slices) > 1


def _times(factor):
    return lambda value, *_: factor * value


def _plus(offset):
    return lambda value, *_: value + offset


def _frozen(where=True):
    return lambda value, t, first: np.where(where, first, value)


def _dice(random):
    """Return random numbers that are the same in each run of a draw."""
    seed = random.integers(2**32)
    return lambda t: np.random.default_rng([seed, t])


def _mask(length, chosen):
    mask = np.zeros(length, bool)
    mask[chosen] = True
    return mask


def _patch(bench, random, count):
    """Return some neighbouring actuators that the sensors see well."""
    columns = abs(bench.matrix)
    norms = np.linalg.norm(columns, axis=0)
    middle = random.choice(np.flatnonzero(norms > 0.8 * np.percentile(norms, 75)))
    return tuple(np.argsort(-(columns[:, middle] @ columns) / norms.clip(1e-9))[:count])


def _spots(bench, random, share):
    """Return the slopes of a side of the first sensor."""
    centres = np.argwhere(bench.plant.sensors[0].star.sensor.mask)
    along = centres @ random.normal(size=2)
    return tuple(np.flatnonzero(np.tile(along >= np.quantile(along, 1 - share), 2)))


def _one_sensor(bench, random):
    star = int(random.integers(len(bench.slices)))
    return star, _mask(len(bench.matrix), bench.slices[star])


@of("sky")
def worse_seeing(bench, random):
    factor = random.choice([3, 8]) ** (5 / 6)
    ramp = random.choice([1, 100])
    return Fault("seeing", lambda one, t, _: 1 + (factor - 1) * min((t + 1) / ramp, 1), True)


@of("sky")
def vibration(bench, random):
    size = random.uniform(1, 3) if bench.has_pixels else random.uniform(3, 20)
    step = 2 * np.pi * random.uniform(0.01, 0.15)
    shape = size * bench.tilt
    return Fault("aberration", lambda _, t, __: np.sin(step * t) * min(t / 50, 1) * shape, True)


@of("sky")
def aberration_at_closing(bench, random):
    slopes = np.nan_to_num(bench.exposures[-1].slopes)
    shape = np.linalg.lstsq(bench.matrix, slopes, rcond=0.03)[0]
    size = 2 if bench.has_pixels else random.uniform(3, 8)
    return Fault("aberration", _plus(size * shape), start=-1)


@of("light")
def shutter(bench, random):
    return Fault("flux", _times(0), True, ("noise",))


@of("light")
def cloud(bench, random):
    least = 10 ** random.uniform(-3, -1)
    return Fault("flux", lambda flux, t, _: flux * max(0.9**t, least), True, ("noise",))


@of("light")
def star_lost(bench, random):
    star, rows = _one_sensor(bench, random)
    return Fault("flux", _times(~rows), causes=("noise",), star=star)


@of("light")
def vignetting(bench, random):
    slopes = _spots(bench, random, random.uniform(0.1, 0.5))
    is_lit = ~_mask(len(bench.matrix), list(slopes))
    return Fault("flux", _times(is_lit), causes=("noise",), slopes=slopes, star=0)


@of("camera")
def frozen_camera(bench, random):
    star, rows = _one_sensor(bench, random)
    return Fault("slopes", _frozen(rows), random.random() < 0.5, ("frozen",), star=star)


@of("camera", _pixels)
def hot_pixels(bench, random):
    is_hot = _mask(np.prod(bench.detector.shape), random.integers(0, 5000, random.integers(1, 9)))
    is_hot = is_hot.reshape(bench.detector.shape)
    return Fault("image", lambda image, *_: np.where(is_hot, 30000, image), slopes=_all(bench))


@of("camera", _pixels)
def background(bench, random):
    counts = int(random.choice([-20, 3, 10, 100]))
    return Fault("image", _plus(counts), causes=("background", "noise"), slopes=_all(bench))


@of("camera", _pixels)
def interference(bench, random):
    dice = _dice(random)
    size = random.choice([5, 30])

    def stripes(image, t, _):
        return image + dice(t).normal(0, size, (len(image), 1)).astype(np.int16)

    return Fault("image", stripes, True, ("background", "noise"))


@of("camera", _pixels)
def cosmic_rays(bench, random):
    dice = _dice(random)
    return Fault(
        "image", lambda image, t, _: np.where(dice(t).random(image.shape) < 3e-4, 9000, image), True
    )


def _all(bench):
    return tuple(range(len(bench.matrix)))


@of("sensor")
def reversed_sensor(bench, random):
    star, rows = _one_sensor(bench, random)
    return Fault("slopes", _times(np.where(rows, -1, 1)), causes=("sign",), star=star)


@of("sensor")
def dead_sensor(bench, random):
    star, rows = _one_sensor(bench, random)
    return Fault("slopes", _times(~rows), causes=("frozen",), star=star)


@of("sensor")
def swapped_axes(bench, random):
    star, _ = _one_sensor(bench, random)
    order = np.arange(len(bench.matrix))
    part = bench.slices[star]
    order[part] = np.roll(order[part], len(order[part]) // 2)
    return Fault("slopes", lambda slopes, *_: slopes[order], star=star, slopes=tuple(order[part]))


@of("sensor")
def stuck_spots(bench, random):
    slopes = _spots(bench, random, random.uniform(0.02, 0.15))
    is_stuck = _mask(len(bench.matrix), list(slopes))
    value = random.uniform(1, 6)
    return Fault("slopes", lambda s, *_: np.where(is_stuck, value, s), slopes=slopes, star=0)


@of("sensor")
def quad_cells(bench, random):
    most = random.uniform(3, 6)
    return Fault("optics", lambda s, *_: most * np.tanh(s / most), True, slopes=_all(bench))


@of("stream")
def lost_frames(bench, random):
    dice = _dice(random)
    share = random.choice([0.1, 0.5, 1])
    return Fault("slopes", lambda slopes, t, _: None if dice(t).random() < share else slopes, True)


@of("stream")
def garbage(bench, random):
    dice = _dice(random)
    size = random.choice([10, 1e3, 1e30, np.inf])
    share = random.choice([0.05, 1])

    def spoil(slopes, t, _):
        is_bad = dice(t).random() < share
        return size * dice(t).standard_normal(len(slopes)) if is_bad else slopes

    return Fault("slopes", spoil, True, ("noise",))


@of("stream")
def other_delay(bench, random):
    delay = DELAY + int(random.choice([-1, 1, 2, 5]))
    return Fault("delay", lambda *_: delay, causes=("delay", "gain"))


@of("stream")
def other_unit(bench, random):
    factor = random.choice([1e-3, 0.1, 4, 30])
    return Fault("slopes", _times(factor), causes=("scale", "frozen"), slopes=_all(bench))


@of("stream")
def other_order(bench, random):
    order = np.roll(np.arange(len(bench.matrix)), random.choice([1, 3, 17]))
    return Fault("slopes", lambda slopes, *_: slopes[order], slopes=_all(bench))


@of("matrix")
def wrong_sign(bench, random):
    return Fault("mirror", _times(-1), causes=("sign",), start=-1)


@of("matrix")
def wrong_scale(bench, random):
    factor = random.choice([0.05, 0.3, 3, 10])
    return Fault("mirror", _times(factor), causes=("scale", "gain"), start=-1)


@of("matrix")
def wrong_columns(bench, random):
    count = bench.matrix.shape[1]
    order = [np.arange(count)[::-1], np.roll(np.arange(count), 1)][random.integers(2)]
    return Fault("mirror", lambda c, *_: c[order], actuators=tuple(range(count)), start=-1)


@of("mirror")
def mirror_off(bench, random):
    return Fault("mirror", _times(0))


@of("mirror")
def mirror_frozen(bench, random):
    return Fault("mirror", _frozen())


@of("mirror")
def other_gain(bench, random):
    factor = random.choice([-1, 0.1, 0.4, 2.5])
    return Fault("mirror", _times(factor), causes=("sign",) if factor < 0 else ("scale", "gain"))


@of("mirror")
def short_stroke(bench, random):
    share = random.uniform(0.1, 0.6)

    def clip(commands, t, first):
        most = share * abs(first).max()
        return commands.clip(-most, most)

    return Fault("mirror", clip, actuators=tuple(range(bench.matrix.shape[1])))


def _few(bench, random, change):
    actuators = _patch(bench, random, random.choice([1, 2, 4, 9]))
    is_hit = _mask(bench.matrix.shape[1], list(actuators))
    return Fault(
        "mirror",
        lambda commands, t, first: np.where(is_hit, change(commands, first), commands),
        actuators=actuators,
    )


@of("patch")
def dead_actuators(bench, random):
    return _few(bench, random, lambda commands, first: 0)


@of("patch")
def reversed_actuators(bench, random):
    return _few(bench, random, lambda commands, first: -commands)


@of("patch")
def stuck_actuators(bench, random):
    return _few(bench, random, lambda commands, first: abs(first).max())


@of("patch")
def actuators_at_their_rail(bench, random):
    factor = random.choice([2, 5, 15])
    return _few(bench, random, lambda commands, first: factor * abs(first).max())


@of("patch")
def dead_sector(bench, random):
    actuators = _patch(bench, random, bench.matrix.shape[1] // 5)
    is_alive = ~_mask(bench.matrix.shape[1], list(actuators))
    return Fault("mirror", _times(is_alive), actuators=actuators)


def draw_fault(bench, random, part):
    """Return one of a part, with its name and its frames."""
    choices = [draw for draw, needs in PARTS[part] if needs(bench)]
    draw = choices[random.integers(len(choices))]
    fault = draw(bench, random)
    fault.name = draw.__name__.replace("_", " ")
    fault.start = 0 if fault.start < 0 else int(random.integers(200, 300))
    if fault.passes:
        fault.stop = fault.start + int(random.integers(20, 200))
    return fault
