"""Recordings of nights whose truth is known, made by `serve`'s own pipeline and recorder."""

import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.recording import PipelineRecorder
from frim_gpu.rtc.simulated_plant import plant_for
from frim_gpu.simulation.photometry import Light
from frim_gpu.simulation.plant.plant import Plant
from frim_gpu.simulation.plant.sensor import SimulatedSensor

RATE, WAVELENGTH = 1000, 500e-9
START = 1.8e9  # Unix seconds.


class Truth(NamedTuple):
    r0: float
    coherence_time: float
    residual: float


def record(path, pipeline, frames, see, delay=2):
    """Close the loop. `see(t, shown)` fills the raw slopes, or returns False to drop a frame."""
    sent = [pipeline.output.copy()] * delay
    skipped = 0
    with closing(PipelineRecorder(pipeline, Path(path))) as recorder:
        for t in range(frames):
            if see(t, sent[-delay]) is False:
                skipped += 1
            else:
                kind = pipeline.process(skipped)
                pipeline.prepare()
                skipped = 0
                while not recorder.record(pipeline, kind, t + 1, START + t / RATE):
                    time.sleep(0.01)
            sent = [*sent[-delay:], pipeline.output.copy()]


def pipeline_of(folder=Path(), **tables):
    base = {"sensor": {"subapertures": 10, "wavelength": WAVELENGTH}, "control": {"delay": 2}}
    return Pipeline(ServeConfig.parse(base).replaced(tables), folder)


def simulated(path, frames, sky, tables=(), spoil=lambda t, slopes, pipeline: slopes, settled=50):
    """Record a night under the plant's sky, with these keys of a simulation and of `serve`."""
    pipeline = pipeline_of(**dict(tables))
    usual = plant_for(pipeline)
    config = usual.config.replace(sky)
    sensors = [SimulatedSensor(config, usual.pupil, s.star, 0, Light()) for s in usual.sensors]
    plant = Plant(config, usual.pupil, usual.sensor, sensors, usual.mirrors)
    exposures = plant.exposures()
    variances = []

    def see(t, shown):
        exposure = next(exposures)
        variances.append(plant.residual(exposure, shown) ** 2 @ plant.area)
        if (slopes := spoil(t, plant.slopes(exposure, shown), pipeline)) is None:
            return False
        pipeline.raw[:] = slopes
        return True

    record(path, pipeline, frames, see)
    layers = config.atmosphere.layers
    speed = np.average([k.speed ** (5 / 3) for k in layers], weights=[k.fraction for k in layers])
    r0 = config.atmosphere.r0
    return Truth(r0, 0.314 * r0 / speed**0.6, float(np.sqrt(np.mean(variances[settled:]))))


def from_hcipy(path, frames, r0=0.14, lines=((38.0, 70e-9), (131.0, 25e-9)), seed=3):
    """Record two of HCIPy's layers and a shaking tip, through a mirror of its own, as measured."""
    import hcipy

    n, pixels, pitch = 12, 8, 0.2
    grid = hcipy.make_pupil_grid(n * pixels + 1, (n * pixels + 1) * pitch / pixels)
    mask = pipeline_of(**{"sensor.subapertures": n}).sensor.mask
    lit = np.flatnonzero(np.pad(mask.repeat(pixels, 0).repeat(pixels, 1), (0, 1)))
    edge = np.r_[0.5, np.ones(pixels - 1), 0.5] / pixels

    def slopes_of(phase):
        image = np.asarray(phase).reshape(grid.shape)
        cells = np.lib.stride_tricks.sliding_window_view(image, (pixels + 1,) * 2)
        cells = cells[::pixels, ::pixels][mask]
        return np.append(
            (cells[..., -1] - cells[..., 0]) @ edge, (cells[:, -1] - cells[:, 0]) @ edge
        )

    square = hcipy.make_pupil_grid(n + 1, (n + 1) * pitch)
    actuators = square.subset(hcipy.make_circular_aperture((n + 1.5) * pitch)).rotated(0.03)
    shapes = np.array(hcipy.make_gaussian_pokes(grid, actuators, 0.65 * pitch))
    matrix = np.column_stack([slopes_of(shape) for shape in shapes])
    np.save(Path(path).with_name("matrix.npy"), -matrix)
    tables = {"sensor.subapertures": n, "output.interaction": "matrix.npy", "reconstructor.r0": r0}
    pipeline = pipeline_of(Path(path).parent, **tables)

    strength = hcipy.Cn_squared_from_fried_parameter(r0, WAVELENGTH)
    winds = {0.7: np.array([7.0, 3.0]), 0.3: np.array([-10.0, 18.0])}
    layers = [
        hcipy.InfiniteAtmosphericLayer(grid, share * strength, 25, wind, seed=seed + k)
        for k, (share, wind) in enumerate(winds.items())
    ]
    tip = 2 * np.pi / WAVELENGTH * np.sqrt(2) * grid.x / grid.x[lit].std()
    random = np.random.default_rng(seed)
    variances = []

    def see(t, shown):
        phase = tip * sum(rms * np.sin(2 * np.pi * hertz * t / RATE) for hertz, rms in lines)
        for layer in layers:
            layer.evolve_until(t / RATE)
            phase = phase + layer.phase_for(WAVELENGTH)
        phase = phase - shown @ shapes
        variances.append(phase[lit].var())
        pipeline.raw[:] = random.normal(slopes_of(phase), 0.3)

    record(path, pipeline, frames, see)
    speed = sum(share * np.hypot(*wind) ** (5 / 3) for share, wind in winds.items()) ** 0.6
    return Truth(r0, 0.314 * r0 / speed, float(np.sqrt(np.mean(variances[50:]))))
