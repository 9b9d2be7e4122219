"""The plant that a file of `serve` describes, for `--simulate`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np
from scipy import sparse

from frim_gpu.backends.windows import pixels_of
from frim_gpu.centroiding.centroider import Centroider
from frim_gpu.control import Influence, Mirror
from frim_gpu.control.calibration.registration import layouts_in
from frim_gpu.control.estimator import EXACT, exact_estimate
from frim_gpu.lenslet_array import LensletArray
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.feed import Feed
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.simulation.atmosphere import MAX_OUTER_SCALE
from frim_gpu.simulation.config import MAX_SAMPLES, Config
from frim_gpu.simulation.photometry import Light
from frim_gpu.simulation.plant.detector import Detector
from frim_gpu.simulation.plant.mirror import SimulatedMirror
from frim_gpu.simulation.plant.plant import Plant
from frim_gpu.simulation.plant.sensor import OnAxis, SimulatedSensor
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import scatter
from frim_gpu.tomography import GuideStar
from frim_gpu.units import ARCSECOND

_SAMPLES = 4  # Of the phase, across the finest subaperture.
_USUAL_PITCH = 0.2  # Metres. The wind crosses a smaller subaperture no sooner than this one.
_PHOTONS = 1000.0  # In a camera's usual spot.
_PIXELS = 8  # Across a lenslet, for a camera that has no reference.
_TURN, _SHIFT, _UNEVEN = math.radians(4), 0.25 - 0.15j, 0.08  # The shift is in subapertures.


def plant_for(pipeline: Pipeline) -> Plant:
    """Return a plant whose pupil is the whole subapertures of the phase's grid."""
    if any(feed.is_pyramid for feed in pipeline.feeds):
        raise ValueError("the simulated bench has no pyramid; serve one from HCIPy or OOPAO")
    sensor = pipeline.sensor
    finest = min(feed.sensor.pitch for feed in pipeline.feeds)
    samples = max(_SAMPLES, math.ceil(_SAMPLES * sensor.pitch / finest - 1e-9))
    samples = math.ceil(samples * sensor.grid.pitch / sensor.pitch)
    if isinstance(sensor, LensletArray):  # Its edges cut through the samples.
        samples *= 2
    if (side := samples * max(sensor.grid.mask.shape)) > MAX_SAMPLES:
        raise ValueError(
            f"{side} samples across the pupil are past the size limit of {MAX_SAMPLES}"
        )
    pupil = sensor.grid.refined(samples)
    config = _conditions(pipeline.config, sensor.pitch)
    stars: Sequence[GuideStar | OnAxis] = pipeline.assembly.suite.stars or [OnAxis(sensor)]
    sensors = [SimulatedSensor(config, pupil, star, k, Light()) for k, star in enumerate(stars)]
    for simulated, feed in zip(sensors, pipeline.feeds, strict=True):
        simulated.detector = detector_for(feed)
    return Plant(config, pupil, sensor, sensors, _mirrors(pipeline), pipeline.assembly.interaction)


def _conditions(config: ServeConfig, pitch: float) -> Config:
    """Take the turbulence that the controller expects, in the winds of a default simulation."""
    default = Config()
    layers = [layer.model_dump() for layer in default.atmosphere.layers]
    if config.stars:
        profile = zip(config.tomography.heights, config.tomography.fractions, cycle(layers))
        layers = [wind | {"height": h, "fraction": max(share, 1e-30)} for h, share, wind in profile]
    for layer in layers:
        layer["speed"] *= min(pitch / _USUAL_PITCH, 1)
    return default.replace(
        {
            "frames": 10**7,
            "atmosphere.r0": config.reconstructor.r0,
            "atmosphere.outer_scale": min(config.reconstructor.outer_scale, MAX_OUTER_SCALE),
            "atmosphere.layers": layers,
            "control.controllers": ["frim"],
            "control.feedback": config.feedback,
        }
    )


def _mirrors(pipeline: Pipeline) -> list[SimulatedMirror]:
    """Return mirrors that do what the controller takes its commands to do."""
    assembly = pipeline.assembly
    grid = pipeline.sensor.grid
    if pipeline.needs:
        return _unknown_mirrors(pipeline)
    if assembly.mirrors:
        return SimulatedMirror.in_turn(assembly.mirrors)
    if pipeline.config.output.kind == "phase":
        return [SimulatedMirror.of_shapes(grid, sparse.eye_array(grid.nodes.size, format="csr"))]
    if assembly.interaction is not None:
        return _measured_mirrors(pipeline, assembly.interaction)
    assert assembly.fit is not None
    shapes = np.linalg.pinv(assembly.fit[:, grid.nodes.ravel()], rtol=1e-6)
    return [SimulatedMirror.of_shapes(grid, scatter(grid.nodes) @ shapes)]


def _unknown_mirrors(pipeline: Pipeline) -> list[SimulatedMirror]:
    """Return discs of actuators that are out of place, and uneven. The first has a dead one."""
    config = pipeline.config
    grid = pipeline.sensor.grid
    sizes = pipeline.mirror.sizes
    heights = np.linspace(0, max(config.tomography.heights), len(sizes))
    field = ARCSECOND * max((math.hypot(*star.direction) for star in config.stars), default=0)
    mirrors = []
    for count, height in zip(sizes, heights, strict=True):
        line = np.arange(-math.isqrt(count), math.isqrt(count) + 1)
        lattice = np.ravel(line + 1j * line[:, None])
        lattice = lattice[np.sort(np.argsort(abs(lattice), kind="stable")[:count])]
        radius = grid.sides.max() / 2 + height * field
        pitch = radius / max(abs(lattice).max() - 0.7, 1)
        places = (
            pitch * lattice * np.exp(1j * _TURN)
            + _SHIFT * pipeline.sensor.pitch
            + complex(*grid.centre)
        )
        mirrors.append(
            Mirror(np.column_stack([places.real, places.imag]), Influence(pitch), height)
        )
    gains = np.random.default_rng(0).lognormal(0, _UNEVEN, sum(sizes))
    if sizes[0] >= 50:
        gains[sizes[0] // 3] = 0
    # At most half of the stroke then makes the largest phase that the turbulence has.
    largest = 2 * (grid.sides.max() / config.reconstructor.r0) ** (5 / 6)
    strokes = pipeline.mirror.strokes / abs(config.output_scale)
    return SimulatedMirror.in_turn(mirrors, gains * np.maximum(2 * largest / strokes, 1))


def _measured_mirrors(pipeline: Pipeline, interaction: Array) -> list[SimulatedMirror]:
    """Return the actuators that a matrix shows, and its other columns as shapes in the pupil."""
    report = pipeline.controller.registration
    count = interaction.shape[1]
    commands = sparse.eye_array(count, format="csr")
    is_modal = report.alive.copy() if report else np.ones(count, bool)
    mirrors = []
    first = 0
    for layout in layouts_in(report) if report else ():
        live = first + np.flatnonzero(layout.alive)
        actuators = Mirror(layout.centres[layout.alive], layout.influence)
        gains = sparse.diags_array(layout.gains[layout.alive]) @ commands[live]
        mirrors.append(SimulatedMirror(actuators.matrix, gains, layout.height, actuators))
        is_modal[live] = False
        first += len(layout.alive)
    if is_modal.any():
        model = pipeline.controller.reconstructor.measurement
        reconstruct = exact_estimate(model, EXACT)
        shapes = np.column_stack([reconstruct(column) for column in interaction[:, is_modal].T])
        if mirrors:  # They are then a few among many commands.
            shapes = sparse.csr_array(shapes)
        mirrors.append(SimulatedMirror.of_shapes(model.grid, shapes @ commands[is_modal]))
    return mirrors


def detector_for(feed: Feed) -> Detector | None:
    """Return a camera whose flat wavefront looks like the feed's reference image, if it has one."""
    if feed.is_bare:
        photons = np.full(feed.sensor.n_slopes // 2, _PHOTONS)
        return replace(Detector.behind(feed.sensor, _PIXELS, photons, 1.0), scale=feed.factor)
    if not isinstance(feed.slope_computer, Centroider):
        return None
    windows = feed.slope_computer.windows
    pixels = pixels_of(windows.corners, windows.side, windows.shape[1])
    light = np.nan_to_num(feed.camera["reference"].ravel()[pixels] - windows.dark) * windows.gain
    light[light < windows.threshold] = 0
    flux = light.sum(axis=(1, 2))
    width = math.sqrt(np.median(flux / light.max(axis=(1, 2))) / (2 * math.pi))
    counts = flux.mean() / _PHOTONS  # Of an electron.

    dark = np.full(math.prod(windows.shape), np.median(windows.dark))
    dark[pixels] = windows.dark
    response = np.ones(len(dark))
    response[pixels] = 1 / np.where(windows.gain > 0, windows.gain, 1)
    offsets = windows.axis * ([1, 1j] @ feed.reference.reshape(2, -1))
    return Detector(
        windows.shape,
        feed.slope_computer.positions + np.column_stack([offsets.real, offsets.imag]),
        photons=flux / counts,
        read_noise=min(windows.threshold / 3 / counts, 1.0),
        scale=feed.factor,
        axis=windows.axis,
        width=min(width, windows.side / 5),  # A quad cell then has a gain of 1.
        dark=dark.reshape(windows.shape),
        gain=counts * response.reshape(windows.shape),
        dtype=np.float32,
    )
