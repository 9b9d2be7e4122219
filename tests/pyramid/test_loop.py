"""Pyramids in a closed loop: on a bad day, in `serve`, and in the other packages."""

import gc
import warnings
from functools import cache

import numpy as np
import pytest

import frim_gpu as fg
from bench import pyramid as packages
from bench.live import DELAY, LiveBench, stream_name
from frim_gpu.adapters import from_hcipy
from frim_gpu.control import PseudoOpenLoop
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.remote import offsets
from tests.control.benches import Delay
from tests.emulator import standin
from tests.pyramid.optics import Optics, wind

pytestmark = pytest.mark.slow

SHIFTS = (0.3, -0.2), (-0.4, 0.0), (0.1, 0.4), (0.4, -0.3)
ONSET, FRAMES = 250, 700


@cache
def calibrated(modulation=3.0):
    optics = Optics(16, modulation, 4, SHIFTS)
    shapes = optics.bumps()
    reference = 100 + (optics if modulation else Optics(16, 8.0, 4, SHIFTS)).image()
    with warnings.catch_warnings(action="ignore"):
        pyramid = fg.Pyramid.from_reference(reference, modulation, dark=100.0)
    flat = pyramid.measure(100 + optics.image())[0].copy()
    pokes = [pyramid.measure(100 + optics.image(0.05 * shape))[0] - flat for shape in shapes.T]
    return optics, shapes, pyramid, np.transpose(pokes) / 0.05, wind(optics.places, FRAMES + 300)


def run(fault=None, photons=200, modulation=3.0, frames=FRAMES, **options):
    """Return the loop, each frame's residual variance, the largest command, and the messages.

    From the `ONSET` on, a fault may change the sky, the mirror's commands and the image.
    """
    optics, shapes, pyramid, matrix, sky = calibrated(modulation)
    solver = fg.Reconstructor(pyramid.sensor(0.2), fg.VonKarman(0.2), 0.35, iterations=3)
    options = {"gain": "auto", "optical_gain": "auto"} | options
    loop = PseudoOpenLoop.from_interaction(solver, matrix, **options)
    messages = []
    loop.report_to(lambda _, text: messages.append(text))
    mirror = Delay(loop.commands, 2)
    random = np.random.default_rng(0)
    variances, largest, memory = [], 0.0, {}
    for frame in range(frames):
        state = {"sky": sky[frame], "shown": mirror.shown(), "light": photons, "pixels": 100.0}
        if fault and frame >= ONSET:
            fault(state, frame - ONSET, memory)
        phase = state["sky"] - shapes @ state["shown"]
        counts = random.poisson(optics.image(phase, state["light"]))
        slopes, weights = pyramid.measure(counts + random.normal(state["pixels"], 1, counts.shape))
        mirror.send(loop.step(slopes, weights=weights))
        variances.append(phase.var())
        largest = max(largest, abs(loop.commands).max())
    return loop, np.array(variances), largest, messages


@cache
def healthy(photons=200):
    _, variances, largest, messages = run(photons=photons)
    assert not messages
    assert variances[-200:].mean() < 0.05 * calibrated()[-1].var(axis=1).mean()
    return variances[-200:].mean(), largest


def stopped(state, age, memory):
    state["shown"] = memory.setdefault("shown", state["shown"])


def reversed_mirror(state, age, memory):
    state["shown"] = -state["shown"]


def dead_actuator(state, age, memory):
    state["shown"] = state["shown"] * (np.arange(len(state["shown"])) != 70)


def shutter(state, age, memory):
    state["light"] *= age > 150


def hot_pixel(state, age, memory):
    state["pixels"] = np.full((40, 40), 100.0)
    state["pixels"][6, 11] = 3e4


def storm(state, age, memory):
    state["sky"] = state["sky"] * np.interp(age, [0, 30, 200, 230], [1, 5.7, 5.7, 1])


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (stopped, "do not answer the mirror"),
        (reversed_mirror, "ran away"),
        pytest.param(dead_actuator, None, marks=pytest.mark.exhaustive),
    ],
)
def test_a_fault_of_the_mirror_keeps_the_commands_within_the_promise(fault, cause):
    loop, _, largest, messages = run(fault)
    assert largest < 5 * healthy()[1]
    assert cause is None or any(cause in text for text in messages)
    assert bool(loop.fault) == (fault is reversed_mirror)
    assert not any("slope " in text or "slopes left out" in text for text in messages)


@pytest.mark.parametrize(
    ("fault", "photons"),
    [
        (shutter, 200),
        (storm, 200),
        pytest.param(hot_pixel, 200, marks=pytest.mark.exhaustive),
        pytest.param(storm, 10, marks=pytest.mark.exhaustive),
    ],
)
def test_the_loop_outlasts_the_dark_a_hot_pixel_and_seeing_eight_times_worse(fault, photons):
    loop, variances, _, messages = run(fault, photons, frames=FRAMES + 300)
    assert loop.closed, messages
    assert not loop.notice
    assert variances[-100:].mean() < 1.3 * healthy(photons)[0]


def test_the_probe_finds_the_delay_while_the_sky_saturates_the_pyramid():
    loop, variances, _, _ = run(delay="auto")
    assert loop.delay == pytest.approx(2, abs=0.15)
    assert loop.scale == 1
    assert variances[-200:].mean() < 1.1 * healthy()[0]


def test_with_no_modulation_the_dense_law_closes_the_loop():
    _, variances, largest, _ = run(modulation=0.0, dense=True)
    assert np.median(variances[-400:]) < 2 * healthy()[0]
    assert largest < 5 * healthy()[1]
    with pytest.raises(ValueError, match="take it with a wide one"):
        fg.Pyramid.from_reference(calibrated(0.0)[0].image(), 0)


class Served:
    """As `PlantOptics`, in radians."""

    def __init__(self):
        self.optics, self.shapes, _, _, self.sky = calibrated()
        self.sizes = [self.shapes.shape[1]]
        self.random = np.random.default_rng(0)
        self.clock = 0

    def __call__(self, light, commands):
        self.clock = self.clock + 1 if light == "sky" else 0
        phase = self.shapes @ commands * (light != "fibre")
        if light == "sky":
            phase += self.sky[min(self.clock, len(self.sky) - 1)]
        mean = self.optics.image(phase, {"dark": 0, "sky": 200}.get(light, 2e4))
        image = self.random.poisson(mean) + self.random.normal(100, 1, mean.shape)
        return [image.round().astype(np.uint16)], phase.std()


def test_serve_calibrates_one_from_nothing_and_keeps_that_over_a_restart(tmp_path, cli):
    optics = Served()
    path = tmp_path / "my.toml"
    path.write_text(
        f"streams = {{slopes = '{stream_name()}', output = '{stream_name()}'}}\n"
        f"output = {{commands = {optics.sizes[0]}, stroke = 30.0}}\nloop.spin = 0.0\n"
        "sensor = {modulation = 3.0, camera = {}}\ncontrol = {closed = false, gain = 'auto'}\n"
        "reconstructor = {r0 = 0.2, noise = 0.35, iterations = 3}\n"
    )
    with LiveBench(path, optics) as bench:
        rtc = bench.start()
        bench.light = "fibre"
        with pytest.raises(ValueError, match="shows pupils; close the shutter"):
            rtc.take_dark(10)
        bench.light = "dark"
        rtc.take_dark(20)
        with pytest.raises(ValueError, match="four pupils"):
            rtc.take_reference(10)
        bench.light = "fibre"
        rtc.take_reference(20)
        bench.light = "lamp"
        matrix = rtc.measure_interaction(frames=1)
        bench.light = "fibre"
        rtc.take_reference(20)  # The matrix outlives that.
        bench.kill()
        rtc = bench.start()
        assert not rtc.status()["needs"]
        assert rtc.status()["delay"] == pytest.approx(DELAY, abs=0.1)
        bench.light = "sky"
        rtc.close_loop()
        bench.wait(300)
        assert bench.wait(200) ** 2 < 1.15 * healthy()[0]
        assert rtc.status()["loop"] == "closed"
        assert 0.5 < rtc.status()["optical_gain"] < 0.95
    assert np.linalg.norm(matrix) == pytest.approx(np.linalg.norm(calibrated()[3]), rel=0.1)
    assert "centroids" in cli("bench", path, "--rate 200 --seconds 0.3 --backend numba --json")
    cli.refuses("serve", path, "--simulate --frames 5", saying="has no pyramid")


@pytest.mark.emulated
def test_serve_takes_its_pixels_on_a_gpu_and_an_offset_follows_the_gain(tmp_path, monkeypatch):
    standin.install(monkeypatch)
    optics, shapes, _, matrix, _ = calibrated()
    np.save(tmp_path / "flat.npy", 100 + optics.image())
    np.save(tmp_path / "im.npy", matrix)
    tables = {
        "sensor": {"modulation": 3.0, "camera": {"reference": "flat.npy", "dark": 100.0}},
        "output": {"interaction": "im.npy"},
        "control": {"optical_gain": 0.5},
    }
    shape = 0.02 * np.random.default_rng(0).normal(size=shapes.shape[1])
    image = 100 + optics.image(0.5 * shapes @ shape)  # As a gain of a half would show it.

    def slopes_on(name):
        pipeline = Pipeline(
            ServeConfig.parse(tables | {"reconstructor": {"backend": name}}), tmp_path
        )
        (feed,) = pipeline.feeds
        assert feed.slope_computer.backend == name
        pipeline.displace(offsets.of_commands(pipeline, shape))
        feed.accept(image.shape, np.dtype("f4"))[:] = image.ravel()
        pipeline.process(0)
        return pipeline.slopes.copy()

    slopes = [slopes_on(name) for name in ("cuda", "numpy")]
    gc.collect()  # While the emulator is there to free its memory.
    assert np.allclose(*slopes, atol=1e-4)
    assert slopes[0].std() < 0.1 * np.std(matrix @ shape)


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ({}, "needs sensor.camera"),
        ({"camera": {"threshold": 3.0}}, "camera.threshold has no use with a pyramid"),
        ({"camera": {}, "unit": "nm", "wavelength": 6e-7}, "unit has no use with a pyramid"),
    ],
)
def test_serve_refuses_keys_that_a_pyramid_has_no_use_for(sensor, message):
    with pytest.raises(ValueError, match=message):
        ServeConfig.parse({"sensor": {"modulation": 3.0} | sensor})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "processing",
    ["slopesMaps_incidence_flux", pytest.param("fullFrame", marks=pytest.mark.exhaustive)],
)
def test_oopao(processing):
    pytest.importorskip("OOPAO")
    bench = packages.Oopao(16, 3, processing=processing)
    before = bench.wfs.cam.frame.copy()
    controller = bench.controller()
    assert np.array_equal(bench.wfs.cam.frame, before)
    registration = controller.loop.registration
    assert registration.rotation == pytest.approx(packages.TURN, abs=0.5)
    heights = -registration.gains[registration.alive]  # A command adds to the phase.
    assert abs(np.median(heights)) == pytest.approx(2 * np.pi / bench.wavelength, rel=0.15)
    theirs = bench.error(bench.integrator(0.9, 0.75), 250, range(140, 300), 100, ours=False)[0]
    assert bench.error(controller.step, 250, range(300), 100)[0] < 1.08 * theirs < 90


@pytest.mark.filterwarnings("ignore")
def test_hcipy_by_its_whole_image_and_by_its_estimator():
    hcipy = pytest.importorskip("hcipy")
    bench = packages.Hcipy(16, 3)
    theirs = bench.error(bench.integrator(0.75, 0.75), 250, range(240, 400), 100, ours=False)[0]
    controller = bench.controller(predict=True)
    assert bench.error(controller.step, 250, range(400), 100)[0] < theirs < 90

    def image(path):
        wavefront = bench.flat.copy()
        wavefront.electric_field[bench.pupil.ravel()] *= np.exp(
            2j * np.pi * path / bench.wavelength
        )
        return sum(part.power for part in bench.pyramid(wavefront))

    estimator = hcipy.PyramidWavefrontSensorEstimator(bench.flat.intensity)
    pokes = 1e-9 * bench.shapes[:, ::6].T
    flat = np.ravel(estimator.estimate(image(0.0)))
    matrix = (
        np.transpose([np.ravel(estimator.estimate(image(poke))) - flat for poke in pokes]) / 1e-9
    )
    fine = from_hcipy(bench.pyramid, estimator, bench.flat, matrix, 0.15, gain=1.0, noise=0.01)
    assert fine.pyramid.modulation == pytest.approx(3)
    assert fine.loop.reconstructor.sensor.pitch == pytest.approx(0.1)
    assert fine.step(image(10 * pokes[20]))[20] == pytest.approx(-1e-8, rel=0.3)
    with pytest.raises(ValueError, match="give the pyramid's modulation"):
        from_hcipy(bench.optics, None, bench.flat, bench.matrix, 0.15)
