"""`serve`, `simulate` and the adapters describe one loop, which one builder makes."""

import re
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.adapters import Adapter
from frim_gpu.adapters.adapter import PackageSensor
from frim_gpu.control.description import OPTIONS
from frim_gpu.priors.frim import FractalFactor
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.simulation import Config
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.plant.mirror import DelayLine
from frim_gpu.simulation.telescope import build_plant
from frim_gpu.support.configuration import merged
from tests import oracles
from tests.control import benches

ROOT = Path(__file__).parents[1]
SMALL = {"telescope.diameter": 1.6, "sensor.subapertures": 8, "control.controllers": ["frim"]}
SENSOR = fg.ShackHartmann.annular(8, 0.14, 0.2)
MATRIX = benches.interaction(SENSOR, benches.actuators(SENSOR), 0.2)
RADIAN = 500e-9 / (2 * np.pi)  # In metres of optical path.


def rank(loop):
    return np.linalg.matrix_rank(loop.law.configuration.fit.matrix, rtol=1e-5)


# For each option: a value that is no front end's default, and whether a loop shows it.
CHANGES = {
    "prior": ("asap", lambda x: not isinstance(x.reconstructor.system[0].factor, FractalFactor)),
    "iterations": (5, lambda x: x.reconstructor.system[0].iterations == 5),
    "tracking": (True, attrgetter("reconstructor.tracking")),
    "backend": ("numpy", lambda x: x.reconstructor.backend == "numpy"),
    "threads": (2, lambda x: x.reconstructor._request[2] == 2),
    "model_error": (9.0, lambda x: np.min(x.reconstructor.noise) > 3),
    "gain": (0.33, lambda x: x.gain == 0.33),
    "leak": (0.2, lambda x: x.leak == 0.2),
    "delay": (3.5, lambda x: x.delay == 3.5),
    "stroke": (2.0, lambda x: x.stroke == pytest.approx(2, rel=1e-5)),
    "max_change": (0.5, lambda x: x.max_change == pytest.approx(0.5, rel=1e-5)),
    "closed": (False, lambda x: not x.closed),
    "feedback": (False, lambda x: not x.law.configuration.interaction.matrix.size),
    "predict": (True, lambda x: x.law.state.features.size),
    "max_slope": (7.0, lambda x: (x.law.state.limits == 7).all()),
    "guard": (False, lambda x: np.isinf(x.law.state.settings).sum() == 2),
    "dense": (True, lambda x: "it was asked for" in str(x.registration)),
    "truncation": (0.6, lambda x: rank(x) < 50),
    "r0": (0.4, lambda x: x.reconstructor.r0 == 0.4),
    "outer_scale": (0.5, lambda x: x.reconstructor.measurement.variances[0] < 3),
    "noise": (4.0, lambda x: np.min(x.reconstructor.noise) > 2),
    "vibration": (True, attrgetter("law.configuration.cancels")),
    "optical_gain": (0.6, lambda x: x.optical_gain == 0.6),
    "offload": (
        [50.0 * (k == 40) for k in range(MATRIX.shape[1])],
        attrgetter("law.configuration.offload"),
    ),
}


def simulated(options, _):
    changes = {"mirror.rotation": 1.0}
    for name, value in options.items():
        is_length = name in ("stroke", "max_change")
        changes[f"mirror.{name}" if is_length else f"control.{name}"] = (
            RADIAN * value if is_length else value
        )
    if "offload" in options:
        count = build_plant(Config().replace(SMALL | {"mirror.rotation": 1.0})).n_commands
        changes["control.offload"] = options["offload"][:count] + [0.0] * (count - MATRIX.shape[1])
    return build_controller("frim", build_plant(Config().replace(SMALL | changes)))


def served(options, folder):
    np.save(folder / "im.npy", -MATRIX)
    tables = {"sensor": {"subapertures": 8}, "output": {"interaction": "im.npy"}}
    for name, value in options.items():
        (table,) = (
            table
            for table in ("reconstructor", "control", "output")
            if name in ServeConfig.model_fields[table].annotation.model_fields
        )
        tables = merged(tables, {f"{table}.{name}": value})
    return Pipeline(ServeConfig.parse(tables), folder).controller


def read(slopes):
    return slopes, np.ones(len(slopes) // 2, bool)


CAMERA = PackageSensor(SENSOR.mask, 0.2, 500e-9, fg.Convention(), read)


def adapted(options, _):
    return Adapter(CAMERA, -MATRIX, **{"r0": 0.15} | options).loop


@pytest.mark.slow
@pytest.mark.parametrize("build", [simulated, served, adapted])
def test_each_option_takes_effect_under_its_one_name(build, tmp_path):
    assert CHANGES.keys() == OPTIONS | {"r0", "outer_scale", "noise"}
    plain = build({}, tmp_path)
    assert [name for name, (_, shows) in CHANGES.items() if shows(plain)] == []
    # Some would hide the effect of others, so they go in four groups.
    for names in (list(CHANGES)[k::4] for k in range(4)):
        loop = build({name: CHANGES[name][0] for name in names}, tmp_path)
        assert [name for name in names if not CHANGES[name][1](loop)] == []


@pytest.mark.parametrize("build", [simulated, served, adapted])
def test_an_automatic_noise_is_estimated_and_follows_the_gain(build, tmp_path):
    loop = build({"noise": "auto", "model_error": 0.0, "gain": 1.0, "closed": False}, tmp_path)
    sensor = loop.reconstructor.sensor
    frames = benches.blown(sensor, 0.02 * np.arange(30))
    frames += np.random.default_rng(0).normal(0, 1.3, frames.shape)

    def run(frames):
        for frame in frames:
            loop.step(frame)
            loop.prepare()
        return loop.reconstructor.noise

    assert run(np.nan * frames) == 0.5  # A closed shutter says nothing of the noise.
    assert run(frames) == pytest.approx(1.3, rel=0.1)
    loop.gain = 0.4
    assert run(frames[:1]) == pytest.approx(1.3 / 2, rel=0.1)


def test_an_option_that_cannot_apply_is_refused_by_name():
    layers = {"heights": [0], "fractions": [1]}
    laser = replace(CAMERA, star={"height": 9e4})
    with pytest.raises(ValueError, match="tracking is for one sensor"):
        Adapter([laser], -MATRIX, 0.15, tomography=layers, tracking=True)
    changes = {"stars": [{}], "control.tracking": True}
    with pytest.raises(ValueError, match="tracking is for one sensor"):
        build_controller("frim", build_plant(Config().replace(SMALL | changes)))
    with pytest.raises(ValueError, match="dense needs an interaction"):
        ServeConfig.parse({"output": {"dense": True}})
    with pytest.raises(TypeError, match="'gian' is not one of"):
        Adapter(CAMERA, -MATRIX, 0.15, gian=0.3)


LAYERS = [{"height": 0.0, "fraction": 0.7, "speed": 9.0}, {"height": 5e3, "fraction": 0.3}]
STARS = [(6.0, 0.0, 9e4), (-6.0, 0.0, 9e4), (0.0, 5.0, np.inf)]


def as_one_sensor():
    control = {"gain": "auto", "delay": 2.0, "predict": True, "leak": 0.001}
    solver = {"noise": 0.4, "model_error": 0.2, "iterations": 2, "tracking": True}
    ours = {"control": control | solver, "mirror": {"coupling": 0.25}}
    output = {"coupling": 0.25}
    return ours, {"control": control, "reconstructor": solver, "output": output}


def as_measured():
    ours = {"mirror": {"rotation": 8.0, "calibration_noise": 0.005}, "control.noise": 0.7}
    output = {"interaction": "im.npy", "truncation": 0.02}
    theirs = {"control": {"gain": 0.7, "delay": 2.0}, "reconstructor.iterations": 3}
    return ours, theirs | {"output": output}


def as_several_mirrors():
    ours, theirs = as_measured()
    ours = {
        "control.noise": 0.7,
        "control.directions": 2,
        "field": 4.0,
        "mirrors": [{}, {"height": 5e3}],
    }
    ours |= {"atmosphere.layers": LAYERS}
    ours["stars"] = [{"x": x, "y": y, "height": height} for x, y, height in STARS]
    theirs["output"] = {}
    theirs["stars"] = [
        {"stream": f"star-{k}", "direction": [x, y], "height": height}
        for k, (x, y, height) in enumerate(STARS)
    ]
    theirs["mirrors"] = [{"stream": "low"}, {"stream": "high", "height": 5e3}]
    square = [[x, y] for y in (-2.0, 2.0) for x in (-2.0, 2.0)]
    theirs["tomography"] = {"heights": [0.0, 5e3], "fractions": [0.7, 0.3], "directions": square}
    return ours, theirs


@pytest.mark.parametrize(
    "system", [as_one_sensor, as_measured, pytest.param(as_several_mirrors, marks=pytest.mark.slow)]
)
def test_one_system_gives_the_same_commands_in_simulate_and_in_serve(system, tmp_path):
    for_simulate, for_serve = system()
    plant = build_plant(Config().replace(SMALL).replace(for_simulate))
    np.save(tmp_path / "mask.npy", plant.sensor.mask)
    np.save(tmp_path / "im.npy", -plant.calibrate() @ np.eye(plant.n_commands))
    tables = merged({"sensor": {"mask": "mask.npy"}}, for_serve)
    pipeline = Pipeline(ServeConfig.parse(tables), tmp_path)
    loop = build_controller("frim", plant)
    mirror = DelayLine(loop.commands, 2)
    for exposure in plant.exposures():
        frames = plant.read(exposure, mirror.shown())
        mirror.send(loop.step(np.concatenate(frames)))
        for feed, frame in zip(pipeline.feeds, frames, strict=True):
            feed.buffer[:] = frame
        pipeline.process(0, [True] * len(frames))
        assert oracles.relative(pipeline.output, loop.commands) < 1e-5  # Rounding in float32.
        pipeline.prepare()
    assert loop.predicting == (system is as_one_sensor)


def sources(folder):
    return {path: path.read_text("utf-8") for path in (ROOT / folder).rglob("*.py")}


def test_nothing_outside_control_reaches_into_the_supervisor_or_builds_its_own_loop():
    inside = sources("frim_gpu/control")
    for path, text in (sources("frim_gpu") | sources("bench") | sources("examples")).items():
        assert path in inside or not re.search(r"\.supervis", text), path
    for folder in ("rtc", "simulation", "adapters"):
        for path, text in sources(f"frim_gpu/{folder}").items():
            assert not re.search(r"(PseudoOpenLoop|from_interaction)\(", text), path


def test_control_knows_the_solvers_only_by_its_own_protocol():
    for path, text in sources("frim_gpu/control").items():
        assert not re.search(r"import.*(Tomography|Reconstructor)|frim_gpu\.tomography", text), path
