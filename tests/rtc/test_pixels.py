"""A stream of pixels in the place of slopes."""

import tracemalloc

import numpy as np
import pyshmem
import pytest

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.health import Health
from frim_gpu.rtc.pipeline import FrameKind, Pipeline
from tests.centroiding.camera import MASK, camera, noisy
from tests.emulator import standin
from tests.rtc.rig import until

REFERENCE = camera(flux=1e4) + 100
CAMERA = {"reference": "ref.npy", "dark": 100, "threshold": 3}


def exposure(seed):
    random = np.random.default_rng(seed)
    shifts, flux = (
        random.normal(0, 0.3, (MASK.sum(), 2)) @ [1, 1j],
        random.lognormal(6, 1, MASK.sum()),
    )
    return noisy(camera(shifts=shifts, flux=flux * (np.arange(len(flux)) > 2)), seed).astype("u2")


def test_it_gives_the_commands_of_a_centroider_and_a_loop(bench):
    np.save(bench.path.parent / "ref.npy", REFERENCE)
    bench.configure(
        "sensor.scale = 3.0", "sensor.camera = {reference = 'ref.npy', dark = 100, threshold = 3}"
    ).thread()
    bench.producer = pyshmem.create(
        bench.slopes, shape=REFERENCE.shape, dtype=np.uint16, notify=True
    )
    spots, sensor = fg.Centroider.from_reference(REFERENCE, 100, 3), fg.ShackHartmann(MASK, 0.2)
    solver = fg.Reconstructor(sensor, fg.VonKarman(0.15, 25.0), 0.7, iterations=1)
    loop = PseudoOpenLoop(solver, Mirror.for_sensor(sensor))
    for image in map(exposure, range(4)):
        slopes, weights = spots.measure(image)
        assert np.allclose(bench.exchange(image), loop.step(3 * slopes, weights=weights), atol=1e-4)
    bench.exchange(image)
    until(lambda: bench.server.summary()["frames"] == 5)
    summary = bench.server.summary()
    assert summary["flux"] == {bench.slopes: pytest.approx(spots.flux.mean())}
    assert summary["repeated"] == 1
    assert summary["missing_slopes"] > 0


def test_cameras_and_slopes_mix(tmp_path):
    np.save(tmp_path / "ref.npy", REFERENCE)
    np.save(tmp_path / "quad.npy", np.ones((2, 2)))
    quad = {
        "subapertures": 1,
        "obscuration": 0.0,
        "pitch": 2.4,
        "camera": {"reference": "quad.npy", "pitch": 2},
    }
    stars = [
        {"stream": "a", "sensor": {"camera": CAMERA}, "direction": [5.0, 0.0]},
        {"stream": "b", "sensor": quad},
        {"stream": "c"},
    ]
    sensor = {"subapertures": 12, "obscuration": 0.3, "scale": 2.0}
    config = ServeConfig.parse(
        {"sensor": sensor, "stars": stars, "reconstructor": {"backend": "numpy"}}
    )
    pipeline, image = Pipeline(config, tmp_path), exposure(0)
    for feed, frame in zip(
        pipeline.feeds, (image, np.uint8([[1, 3], [1, 3]]), np.ones(2 * MASK.sum())), strict=True
    ):
        feed.accept(frame.shape, frame.dtype)[:] = frame.ravel()
    assert pipeline.process(0, [True] * 3) is FrameKind.SOUND
    expected = [
        *fg.Centroider.from_reference(REFERENCE, 100, 3).measure(image)[0],
        0.25,
        0,
        *np.ones(2 * MASK.sum()),
    ]
    assert np.allclose(pipeline.slopes, 2 * np.array(expected), atol=1e-4, equal_nan=True)
    assert Health(pipeline).status().rows()["counts in a spot"].endswith(", b 8")
    with pytest.raises(ValueError, match="2x2 real pixels"):
        pipeline.feeds[1].accept((2,), np.dtype("f4"))


def test_a_frame_of_pixels_allocates_no_array(tmp_path):
    np.save(tmp_path / "ref.npy", image := camera(np.ones((40, 40), bool), 6).astype("u2"))
    settings = {
        "sensor": {"scale": 3.0, "camera": {"reference": "ref.npy"}},
        "control": {"hold_repeats": False},
    }
    pipeline = Pipeline(ServeConfig.parse(settings), tmp_path)
    pipeline.feeds[0].accept(image.shape, image.dtype)[:] = np.roll(image, 1).ravel()
    tracemalloc.start()
    pipeline.process(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < pipeline.raw.nbytes / 4


@pytest.mark.parametrize(
    ("sensor", "saying"),
    [
        ({}, 'needs unit = "pixel"'),
        ({"scale": 2.0, "layout": "yx"}, "its own order"),
        ({"scale": 2.0, "mask": "mask.npy"}, "sensor.mask is not that of the reference"),
        ({"scale": 2.0, "camera": {"reference": "mask.npy"}}, "sensor.camera: the image shows no"),
        ({"scale": 2.0, "camera": CAMERA | {"rotation": 1.0}}, "needs the pitch"),
    ],
)
def test_a_camera_that_cannot_work_is_named(tmp_path, sensor, saying):
    np.save(tmp_path / "ref.npy", REFERENCE)
    np.save(tmp_path / "mask.npy", np.ones((12, 12)))
    with pytest.raises(ValueError, match=saying):
        Pipeline(ServeConfig.parse({"sensor": {"camera": CAMERA} | sensor}), tmp_path)


@pytest.mark.slow
@pytest.mark.emulated
@pytest.mark.parametrize("several", [False, True])
def test_on_a_gpu_pixels_go_up_and_commands_come_down_with_one_wait(several, tmp_path, monkeypatch):
    machine = standin.install(monkeypatch)
    np.save(tmp_path / "ref.npy", REFERENCE)
    tables = {"sensor": {"scale": 2.0, "camera": CAMERA}}
    if several:
        stars = [{"stream": name, "sensor": {"camera": CAMERA}} for name in "ab"]
        stars[0] |= {"height": 9e4, "direction": [5.0, 0.0]}
        tables = {"sensor": {"subapertures": 12, "obscuration": 0.3, "scale": 2.0}}
        tables["stars"] = [*stars, {"stream": "c"}]
    count = 3 if several else 1
    np.save(tmp_path / "weights.npy", np.linspace(0.5, 2, count * 2 * MASK.sum()))
    tables["control"] = {"weights": "weights.npy"}
    ours, plain = (
        Pipeline(ServeConfig.parse(tables | {"reconstructor": {"backend": name}}), tmp_path)
        for name in ("cuda", "numpy")
    )
    assert ours.feeds[0].slope_computer.backend == "cuda"
    kinds = []
    # The fourth frame is a repeat, the fifth lacks the second star, and the last is dark.
    for t, seed in enumerate([0, 1, 2, 2, 3, 4]):
        image = exposure(seed) * (t < 5)
        slopes = np.random.default_rng(seed).normal(size=2 * MASK.sum()) if t < 5 else np.nan
        frames = [image, np.roll(image, 1), np.broadcast_to(slopes, 2 * MASK.sum())][:count]
        machine.counts.clear()
        for pipeline in (ours, plain):
            for feed, frame in zip(pipeline.feeds, frames, strict=True):
                feed.accept(frame.shape, frame.dtype)[:] = frame.ravel()
            kinds.append(pipeline.process(0, [True, t != 4, True][:count]))
        assert machine.counts["to host"] == (t != 3)
        assert not machine.counts["synchronisations"]
        assert np.allclose(ours.output, plain.output, atol=2e-3)
        ours.prepare()
        plain.prepare()
    assert kinds[::2] == kinds[1::2]
    assert set(kinds) == set(FrameKind)
