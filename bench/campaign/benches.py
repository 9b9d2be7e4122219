"""Small simulated telescopes, and a loop run on one of them while some faults are at work."""

import copy
import logging
from dataclasses import replace
from functools import cache, cached_property
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from frim_gpu import Centroider
from frim_gpu.simulation import Config
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.photometry import PIXEL
from frim_gpu.simulation.plant.detector import Detector
from frim_gpu.simulation.telescope import build_plant
from frim_gpu.support.matrices import as_dense

FRAMES, DELAY = 900, 2
STARTS = 0, 150, 300  # Of a run, in the sky's frames.
PIXELS = 6  # Across a lenslet.

_LAYERS = [
    {"fraction": 0.7, "speed": 9.0, "direction": 10.0, "height": 0.0},
    {"fraction": 0.3, "speed": 16.0, "direction": 120.0, "height": 6e3},
]
_RING = (9, 0), (-4.5, 7.8), (-4.5, -7.8)
_LASERS = [{"x": x, "y": y, "height": 90e3, "width": 0.0} for x, y in _RING]
_NATURAL = [
    {"x": x, "y": y, "subapertures": 1, "photons": 8e4} for x, y in [(8, 5), (-8, 5), (0, -9)]
]
_MOVED = {"rotation": 7.0, "shift_x": 0.06, "gain_spread": 0.1, "calibration_noise": 0.002}


def _system(subapertures, r0=0.2, photons=1500.0, **tables):
    return {
        "control.controllers": ["frim"],
        "frames": FRAMES + max(STARTS),
        "telescope.diameter": 0.4 * subapertures,
        "atmosphere": {"r0": r0, "outer_scale": 15.0, "layers": _LAYERS},
        "sensor": {"subapertures": subapertures, "photons": photons, "delay": DELAY},
        **tables,
    }


SYSTEMS = {
    "described": _system(10),
    "measured": _system(12, mirror=_MOVED),
    "local law": _system(22, mirror=_MOVED),
    "pixels": _system(10, r0=0.4, photons=300.0, mirror={"calibration_noise": 0.001}),
    "lasers": _system(8, stars=[*_LASERS, {"subapertures": 2, "photons": 2e4}]),
    "two mirrors": _system(
        8,
        stars=_LASERS + _NATURAL,
        field=6.0,
        mirrors=[{"height": 0.0}, {"height": 6e3, "pitch": 0.55}],
        mirror={"calibration_noise": 0.001},
    ),
}
CONTROLS = {
    "gain 0.4": {"gain": 0.4},
    "gain 0.7": {"gain": 0.7},
    "automatic": {"gain": "auto", "delay": "auto"},
    "predicting": {"gain": "auto", "predict": True},
}


class Run(NamedTuple):
    """What a controller did."""

    peaks: np.ndarray  # Each frame's largest command,
    errors: np.ndarray  # and its RMS phase on axis.
    messages: list
    is_closed: bool  # In the end.
    is_missing: bool  # Whether it then holds, or shows that slopes are missing.


class Bench:
    """One of the `SYSTEMS`."""

    def __init__(self, name, backend):
        self.name = name
        self.config = Config().replace(SYSTEMS[name] | {"control.backend": backend})
        self.plant = build_plant(self.config)
        self.exposures = list(islice(self.plant.exposures(), self.config.frames))
        self.matrix = as_dense(self.plant.interaction)
        ends = np.cumsum([0] + [len(sensor.dead) for sensor in self.plant.sensors])
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.has_pixels = name == "pixels"
        self._controllers = {}
        if self.has_pixels:
            sensor = self.plant.sensors[0]
            mask = sensor.star.sensor.mask
            self.detector = Detector.behind(sensor.star.sensor, PIXELS, sensor.spots.photons, 1.0)
            lamp = replace(self.detector, photons=50 * self.detector.photons)
            image = lamp.expose(np.zeros(len(self.matrix)), 1.0, np.random.default_rng(0))
            self._centroider = Centroider.from_reference(image)
            assert np.array_equal(self._centroider.mask, mask)

    @cached_property
    def tilt(self):
        """The commands that make a slope of 1 rad along x."""
        pitches = [sensor.star.sensor.pitch for sensor in self.plant.sensors]
        slopes = np.zeros(len(self.matrix))
        for part, pitch in zip(self.slices, pitches, strict=True):
            slopes[part.start : (part.start + part.stop) // 2] = pitch / pitches[0]
        return np.linalg.lstsq(self.matrix, slopes, rcond=0.01)[0]

    def controller(self, control, guard):
        """Return a new one of `CONTROLS`, or the "integrator"."""
        if (control, guard) not in self._controllers:
            name = "least-squares" if control == "integrator" else "frim"
            settings = CONTROLS.get(control, {"integrator_leak": 0.01})
            config = self.config.replace({"control": settings | {"guard": guard}})
            self._controllers[control, guard] = build_controller(name, self.plant, config)
        return copy.deepcopy(self._controllers[control, guard])

    def run(self, control, start, faults, guard=True):
        """Close a loop, and let each fault change the signal at its own stage."""
        controller = self.controller(control, guard)
        is_ours = control != "integrator"
        messages = []
        centroider = copy.deepcopy(self._centroider) if self.has_pixels else None
        if centroider:
            centroider.background.report = messages.append
        if is_ours:
            controller.report_to(
                lambda level, text: messages.append(text) if level >= logging.WARNING else None
            )
        faults = copy.deepcopy(faults)
        random = np.random.default_rng(start)
        sent = [np.zeros(self.matrix.shape[1])] * 8
        peaks = np.zeros(FRAMES)
        errors = np.zeros(FRAMES)
        for t, exposure in enumerate(self.exposures[start : start + FRAMES]):

            def stage(name, value, t=t):
                for fault in faults:
                    value = fault.apply(name, value, t)
                return value

            seeing = float(stage("seeing", 1))
            shown = stage("mirror", sent[-stage("delay", DELAY)]) - stage("aberration", 0)
            slopes = stage("optics", seeing * exposure.slopes - self.matrix @ shown)
            flux = stage("flux", np.ones(len(slopes)))
            weights = None
            if centroider:
                image = self.detector.expose(slopes, flux[: len(flux) // 2], random)
                pixels, weights = centroider.measure(stage("image", image))
                slopes = PIXEL * pixels
            else:
                slopes = _centroids(slopes, exposure.noise, flux, random)
            slopes = stage("slopes", slopes)
            if slopes is None:
                if is_ours:
                    controller.skip(1)
            elif is_ours:
                controller.step(slopes, weights=weights)
                controller.prepare()
            else:
                controller.step(slopes)
            sent = [*sent[1:], np.array(controller.commands, float)]
            peaks[t] = np.nan_to_num(abs(sent[-1]).max(), nan=np.inf, posinf=np.inf)
            if t % 5 == 0:
                error = self.plant.residual(exposure._replace(phase=seeing * exposure.phase), shown)
                errors[t : t + 5] = error.std()
        is_closed = controller.closed if is_ours else True
        if is_ours:  # A probe that finds a weak mirror has corrected the unit of its commands.
            peaks *= min(abs(controller.scale), 1)
        is_missing = is_ours and (controller.held or np.isnan(controller.open_loop_slopes).any())
        return Run(peaks, errors, messages, is_closed, is_missing)


def _centroids(slopes, noise, flux, random):
    """Another program's, which gives a place in the window even when it has only read noise."""
    if flux.min() >= 1:
        return slopes + noise
    anywhere = random.uniform(-2 * PIXEL, 2 * PIXEL, len(slopes))
    return np.where(flux > 0, slopes + noise / np.sqrt(flux.clip(1e-9)), anywhere)


@cache
def bench_of(name, backend):
    return Bench(name, backend)
