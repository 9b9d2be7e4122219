"""From nothing to a closed loop, on benches that the controller is told nothing of."""

import numpy as np
import pytest

from bench import interruptions
from bench.live import DELAY, LiveBench, PlantOptics, stream_name
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.start import calibrated
from tests.centroiding.frames import lattice

pytestmark = pytest.mark.slow


def error_on_sky(bench, rtc):
    bench.light = "lamp"
    rtc.flatten()
    rtc.close_loop()
    bench.light = "sky"
    bench.wait(60)
    return bench.wait(400)


def test_ten_lines_do_as_well_as_a_perfect_matrix_in_hcipy(tmp_path):
    pytest.importorskip("hcipy")
    from tests.rtc import hcipy_optics as made

    optics = made.HcipyOptics(frames=500)
    path = tmp_path / "my.toml"
    path.write_text(
        f"streams = {{slopes = '{stream_name()}', output = '{stream_name()}'}}\n"
        f"output.commands = {optics.sizes[0]}\noutput.stroke = 10.0\nloop.spin = 0.0\n"
        f"sensor = {{unit = 'pixel', plate_scale = {made.PLATE_SCALE}, wavelength = 600e-9, "
        "camera = {}}\ncontrol.closed = false\n"
    )
    with LiveBench(path, optics) as bench:
        rtc = bench.start()
        assert rtc.status()["needs"] == ["a reference", "an interaction matrix"]
        bench.light = "dark"
        rtc.take_dark()
        bench.light = "fibre"
        rtc.take_reference()
        bench.light = "lamp"
        matrix = rtc.measure_interaction()
        ours = error_on_sky(bench, rtc)

        status = rtc.status()
        assert status["loop"] == "closed"
        assert status["delay"] == pytest.approx(DELAY, abs=0.1)
        assert made.DEAD in status["dead"]
        bench.light = None  # HCIPy's optics are for one thread at a time.
        bench.kill()
        (feed,) = calibrated(ServeConfig.load(path), path).feeds
        perfect = optics.perfect_matrix(feed.slope_computer)
        assert np.linalg.norm(matrix - perfect) < 0.2 * np.linalg.norm(perfect)
        np.save(tmp_path / "perfect.npy", perfect)
        with path.open("a") as file:
            file.write(f"output.interaction = 'perfect.npy'\ncontrol.delay = {DELAY}\n")
        bench.light = "lamp"
        rtc = bench.start()
        assert rtc.status()["calibration"].keys() == {"dark", "reference"}
        best = error_on_sky(bench, rtc)
    print(f"{1e3 * ours:.1f} nm, and {1e3 * best:.1f} with a perfect matrix")
    assert ours < 1.03 * best
    assert ours < 0.3 * np.std(optics.sky, axis=1).mean()


def test_several_sensors_and_mirrors(tmp_path):
    path = tmp_path / "my.toml"
    stars = [f"stream = '{stream_name()}', direction = {d}" for d in ([9, 0], [-5, 8], [-5, -8])]
    stars[0] += ", sensor = {scale = 3.0, camera = {}}"
    mirrors = [f"stream = '{stream_name()}', commands = {n}, stroke = 40.0" for n in (69, 45)]
    path.write_text(
        "sensor = {subapertures = 8, pitch = 0.4}\nreconstructor = {r0 = 0.3, backend = 'numpy'}\n"
        "tomography = {heights = [0.0, 8e3], fractions = [0.7, 0.3]}\ncontrol.closed = false\n"
        f"stars = [{', '.join(f'{{{star}}}' for star in stars)}]\n"
        f"mirrors = [{', '.join(f'{{{mirror}}}' for mirror in mirrors)}]\n"
        "output.commands = 114\nloop = {spin = 0.0, join = 0.05}\n"
    )
    with LiveBench(path, PlantOptics(path)) as bench:
        rtc = bench.start()
        bench.light = "fibre"
        rtc.take_reference(30)
        bench.light = "lamp"
        assert rtc.measure_interaction(frames=1).shape[1] == 69 + 45
        assert 69 // 3 in rtc.status()["dead"]
        bench.light = "sky"
        bench.wait(3)
        uncorrected = bench.wait(50)
        rtc.close_loop()
        bench.wait(30)
        assert bench.wait(50) < 0.4 * uncorrected
        rtc.set_offset(zernikes=[0, 0, 0.5])
        frame = rtc.frame()
        assert [image is None for image in frame["images"]] == [False, True, True]
        assert rtc.status()["loop"] == "closed"
        assert bench.largest <= 40


def test_a_camera_behind_hexagons(tmp_path, cli):
    """The bench has them from a file. The controller finds them, and keeps them over a restart."""
    np.save(tmp_path / "centres.npy", 0.2 * lattice("hexagon", 5, 8).view(float).reshape(-1, 2))
    path = tmp_path / "my.toml"
    text = (
        f"streams = {{slopes = '{stream_name()}', output = '{stream_name()}'}}\n"
        "output = {commands = 97, stroke = 60.0}\nloop.spin = 0.0\ncontrol.closed = false\n"
        "reconstructor.backend = 'numpy'\nsensor.scale = 3.0\n"
    )
    path.write_text(text + "sensor.lenslets = 'centres.npy'\nsensor.camera.pitch = 8.0\n")
    optics = PlantOptics(path)
    path.write_text(text + "sensor.camera = {}\n")
    with LiveBench(path, optics) as bench:
        rtc = bench.start()
        bench.light = "fibre"
        rtc.take_reference(30)
        bench.light = "lamp"
        rtc.measure_interaction(frames=1)
        bench.kill()
        rtc = bench.start()
        assert rtc.status()["needs"] == []
        assert "magnified" in rtc.status()["registration"]
        bench.light = "sky"
        bench.wait(3)
        uncorrected = bench.wait(50)
        rtc.close_loop()
        bench.wait(30)
        assert bench.wait(50) < 0.4 * uncorrected
        rtc.set_offset(zernikes=[0, 0, 0.5])
        assert rtc.frame()["lenslets"][0].size == rtc.record(5).sensor.n_slopes
        cli("watch --save watch.png", path)
        assert rtc.status()["loop"] == "closed"


def test_nothing_is_lost_when_either_end_is_killed():
    operations = "take_reference", "measure_interaction"
    tried, worst, bench = interruptions.run(1, operations=operations)
    assert tried.total() == 6
    assert worst < 1.5
    assert bench.largest <= interruptions.STROKE
    assert bench.largest_change <= interruptions.MAX_CHANGE
