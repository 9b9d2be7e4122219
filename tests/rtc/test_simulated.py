"""`serve --simulate` closes the loop on any file that `serve` accepts."""

import json
from itertools import islice

import numpy as np
import pyshmem
import pytest

import frim_gpu as fg
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.hardware import SimulatedBench
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.simulation.plant.mirror import DelayLine
from frim_gpu.support.configuration import merged
from tests.centroiding.camera import MASK, camera
from tests.centroiding.frames import lattice, light
from tests.control import benches
from tests.rtc.rig import SENSOR
from tests.tomography import field

ZONAL = benches.interaction(SENSOR, benches.actuators(SENSOR, 10, (0.03, 0.0)), 0.2)
LARGE = fg.ShackHartmann.annular(22, 0.14, 0.2)
TILTS = np.repeat(np.eye(2), LARGE.n_slopes // 2, axis=0)
TIP_TILT = {"subapertures": 1, "obscuration": 0.0, "pitch": 1.6}
STARS = [
    {"stream": "a", "direction": [5.0, 0.0], "height": 9e4, "rotation": 20.0},
    {"stream": "b", "direction": [-5.0, 0.0], "height": 9e4, "shift": [0.05, 0.0]},
    {"stream": "c", "direction": [0.0, 5.0], "sensor": {"subapertures": 6, "pitch": 0.27}},
    {"stream": "d", "sensor": TIP_TILT},
]
HEXAGONS = lattice("hexagon", 4.5, 10)
LAYERS = {"heights": [0.0, 4e3, 9e3], "fractions": [0.8, 0.2, 0.0]}
PIXELS = {"unit": "pixel", "plate_scale": 0.5, "wavelength": 6e-7}
slow = pytest.mark.slow
SYSTEMS = {
    "defaults": {},
    "a long delay": {"control.delay": 3.5},
    "all automatic": {"control": {"delay": "auto", "gain": "auto"}, "reconstructor.noise": "auto"},
    "other units": {
        "sensor": {"convention": "soapy", "layout": "interleaved", "flip": "y", **PIXELS},
        "sensor.reference": "reference.npy",
        "output": {"unit": "um", "scale": -0.5},
    },
    "a bench's lenslets": {"sensor.pitch": 3e-4, "reconstructor.r0": 2e-4},
    "an oblong mask": {"sensor.mask": "oblong.npy"},
    "a phase": {"output.kind": "phase"},
    "a phase with feedback": {"output.kind": "phase", "control": {"feedback": True, "gain": 0.5}},
    "no feedback": {"control.feedback": False},
    "modes": {"output": {"kind": "modes", "matrix": "zernikes.npy"}},
    "a matrix": {"output.interaction": "zonal.npy"},
    "a matrix of modes": {"output": {"kind": "modes", "interaction": "modal.npy"}},
    "a large matrix with a tip-tilt mirror": pytest.param(
        {"sensor.subapertures": 22, "output.interaction": "large.npy"}, marks=slow
    ),
    "pixels": {"sensor": {"camera": {"reference": "spots.npy"}, "flip": "x", **PIXELS}},
    "turned pixels": {"sensor": {"camera": {"reference": "turned.npy"}, "scale": 3.0}},
    "quad cells": {"sensor": {"camera": {"reference": "quad.npy", "pitch": 2.0}, "scale": 12.0}},
    "hexagons": pytest.param({"sensor": {"lenslets": "hexagons.npy"}}, marks=slow),
    "hexagons in pixels": pytest.param(
        {"sensor": {"camera": {"reference": "hexagonal.npy"}, **PIXELS}}, marks=slow
    ),
    "stars": pytest.param({"stars": STARS, "tomography": LAYERS}, marks=slow),
    "mirrors": pytest.param(
        {
            "stars": STARS,
            "tomography": LAYERS | {"directions": [[-3.0, 0.0], [3.0, 0.0]]},
            "mirrors": [{"stream": "e"}, {"stream": "f", "height": 4e3, "pitch": 0.3}],
        },
        marks=slow,
    ),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    zernikes = fg.zernike_matrix(SENSOR, 35)
    arrays = {
        "reference": np.random.default_rng(0).normal(size=SENSOR.n_slopes),
        "oblong": np.ones((5, 9), bool),
        "zernikes": zernikes,
        "zonal": -ZONAL,
        "modal": -SENSOR.matrix @ np.linalg.pinv(zernikes),
        "large": -np.hstack([TILTS, benches.interaction(LARGE, benches.actuators(LARGE, 5), 0.2)]),
        "spots": camera(flux=1e4) + 100,
        "turned": camera(flux=1.0, turn=12),
        "hexagons": 0.2 * HEXAGONS.view(float).reshape(-1, 2) + 3,
        "hexagonal": light(12 * HEXAGONS, (130, 130), sigma=1.0) + 100,
        "quad": np.full((16, 16), 500.0),
    }
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    return folder


def left_of_the_turbulence(pipeline, frames):
    """Run the two ends in turn, with no streams. Return the last residual, over the phase."""
    bench = SimulatedBench.of(pipeline)
    mirror = DelayLine(np.zeros(bench.plant.n_commands), bench.delay)
    for exposure in islice(bench.plant.exposures(), frames):
        for feed, frame in zip(pipeline.feeds, bench.frames(exposure, mirror.shown()), strict=True):
            if not exposure.number:
                feed.target = feed.accept(frame.shape, frame.dtype)
            feed.target[:] = frame.ravel()
        pipeline.process(0, [True] * len(pipeline.feeds))
        mirror.send(pipeline.output / bench.output_scale)
        pipeline.prepare()
    assert pipeline.controller.closed
    return bench.plant.residual(exposure, mirror.shown()).std() / exposure.phase.std()


@pytest.mark.parametrize("changes", SYSTEMS.values(), ids=SYSTEMS)
def test_the_loop_closes(changes, folder):
    size = {} if "lenslets" in changes.get("sensor", {}) else {"sensor": {"subapertures": 8}}
    config = ServeConfig.parse(merged(size, changes))
    pipeline = Pipeline(config, folder)
    assert left_of_the_turbulence(pipeline, 330 if pipeline.controller.probing else 40) < 0.4


def test_a_pupil_that_is_too_large_to_simulate_is_refused(bench, cli, monkeypatch):
    monkeypatch.setattr("frim_gpu.rtc.simulated_plant.MAX_SAMPLES", 31)
    cli.refuses("serve --simulate", bench.configure().path, saying="--simulate: 32 samples")


@slow
def test_lasers_pixels_and_a_matrix_of_two_mirrors_between_two_processes(bench, cli):
    lenslets = fg.ShackHartmann(MASK, 0.5)
    stars = field.five_stars(lenslets, 12, height=9e4)[:4] + field.five_stars(lenslets, 12)[4:]
    mirrors = [field.disc_mirror(lenslets, 0.5, 0), field.disc_mirror(lenslets, 0.7, 9e3)]
    np.save(bench.path.parent / "im.npy", -field.Bench(stars, mirrors, [(0, 0)]).matrix / 6)
    np.save(bench.path.parent / "spots.npy", camera(flux=1e4) + 100)
    names = [f"{bench.slopes}-{k}" for k in range(7)]
    lines = [
        "sensor = {pitch = 0.5, scale = 6.0, camera = {reference = 'spots.npy'}}",
        "reconstructor = {r0 = 0.4, iterations = 3}",
        "control.delay = 2.0",
        "tomography = {heights = [0.0, 9e3], fractions = [0.7, 0.3]}",
        "output.interaction = 'im.npy'",
    ]
    for name, star in zip(names, stars, strict=False):
        lines += ["[[stars]]", f"stream = '{name}'", f"direction = {star.direction.tolist()}"]
        lines += [f"height = {star.height}", f"rotation = {star.rotation}"]
        lines += [f"shift = {star.shift.tolist()}"]
    for name, mirror in zip(names[5:], mirrors, strict=True):
        lines += ["[[mirrors]]", f"stream = '{name}'", f"commands = {len(mirror.alive)}"]
    bench.path.write_text("\n".join(lines))
    summary = json.loads(cli("serve --simulate --frames 150", bench.path))
    assert summary["strehl"] > 0.8
    assert summary["faults"] == summary["skipped"] == 0
    assert not set(names) & set(pyshmem.list_streams())
