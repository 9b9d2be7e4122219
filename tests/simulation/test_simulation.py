import json
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import frim_gpu as fg
from frim_gpu.control import Mirror
from frim_gpu.simulation import Config, simulate, sweep, sweeps
from frim_gpu.simulation.config import load_with_sweep
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.telescope import build_plant, draw_mirrors
from frim_gpu.support.matrices import as_dense

EXAMPLES = Path(__file__).parents[2] / "examples"
SMALL = Config().replace(
    {
        "telescope.diameter": 3.2,
        "sensor.subapertures": 16,
        "atmosphere.outer_scale": 12.0,
        "frames": 250,
    }
)
TINY = """
frames = 20
telescope.diameter = 1.2
atmosphere.outer_scale = 3
[sensor]
subapertures = 6
"""
RADIAN = 500 / (2 * np.pi)  # In nanometres.


def test_slopes_are_averaged_gradients_even_where_partly_lit():
    plant = build_plant(SMALL.replace({"telescope": {"spiders": 3, "spider_width": 0.08}}))
    y, x = np.argwhere(plant.pupil.nodes).T / 4
    gradients = plant.sensors[0].gradients
    assert np.allclose((gradients @ (2 * x - y)).reshape(2, -1).T, [2, -1], atol=1e-5)
    assert plant.sensors[0].noise.max() > 1.3 * plant.sensors[0].noise.min()
    # One cycle over a subaperture is invisible at the nodes, and averages to nothing as well.
    full = plant.sensors[0].noise < 1.000001 * plant.sensors[0].noise.min()
    assert np.allclose((gradients @ np.sin(2 * np.pi * x))[full], 0, atol=1e-5)
    # Here the Fried model would give cos(π / 2) = 0. The trapezoid rule gives 0.60 for 2 / π.
    aliased = (gradients @ (x * np.sin(np.pi * y)))[: full.size // 2][full[: full.size // 2]]
    assert np.allclose(abs(aliased), 2 / np.pi, atol=0.04)


def test_a_static_noiseless_loop_leaves_the_fitting_and_aliasing_errors():
    """Rigaut, Véran & Lai (1998): 0.232 and 0.073 (d / r0)^(5/3). The tolerance is 15%."""
    static = {"frames": 30, "atmosphere.layers": [{}], "control.controllers": ["frim"]}
    static |= {"sensor.photons": np.inf, "sensor.delay": 0, "control.iterations": 30}
    runs = [simulate(SMALL.replace({**static, "seed": seed})) for seed in range(6)]
    variance = np.mean([(run.controllers["frim"].residual_nm / RADIAN) ** 2 for run in runs])
    assert variance == pytest.approx((0.232 + 0.073) * (0.2 / 0.15) ** (5 / 3), rel=0.15)


@pytest.mark.slow
def test_three_iterations_are_within_a_point_of_the_dense_loop():
    result = simulate(SMALL)
    ours = result.controllers["frim"]
    assert ours.strehl == pytest.approx(result.controllers["minimum-variance"].strehl, abs=0.01)
    assert ours.strehl == pytest.approx(
        np.exp(-((2 * np.pi * ours.residual_nm / 1650) ** 2)), abs=0.005
    )
    assert ours.psf.max() == pytest.approx(ours.strehl, abs=0.005)


@pytest.mark.slow
def test_at_low_flux_it_beats_the_integrator_at_its_best_gain():
    faint = SMALL.replace({"sensor.photons": 1.5, "frames": 500, "control.gain": 0.15})

    def strehl(name, **control):
        return simulate(faint.replace({"control": {"controllers": [name], **control}})).strehl

    theirs = [strehl("least-squares", integrator_gain=gain) for gain in (0.05, 0.09, 0.13, 0.2)]
    assert max(theirs) > max(theirs[0], theirs[-1])  # The best gain is within the scan.
    assert strehl("frim") > max(theirs) + 0.01


@pytest.mark.slow
def test_20000_frames_with_dropouts_show_no_drift_or_waffle():
    changes = {"sensor": {"dropout": 0.05, "delay": 1}, "atmosphere.layers": [{"direction": 20.0}]}
    plant = build_plant(SMALL.replace({"frames": 20_000, **changes}))
    controller = build_controller("frim", plant)
    checker = (-1) ** np.rint(
        Mirror.for_sensor(plant.sensor).centres.sum(axis=1) / plant.sensor.pitch
    )
    series = []
    for exposure in plant.exposures():
        residual = plant.residual(exposure, controller.commands)
        commands = controller.step(plant.slopes(exposure, controller.commands))
        series.append([residual**2 @ plant.area, np.mean(checker * commands), commands.mean()])
    early, late = np.sqrt(np.mean(np.square(series[100:]).reshape(2, -1, 3), axis=1))
    assert late[0] == pytest.approx(early[0], rel=0.05)
    assert (late[1:] < 1.25 * early[1:]).all()


@pytest.mark.slow
def test_saved_frames_are_the_truth_and_replace_only_their_own_kind(cli, tmp_path):
    small = "frames = 5\nsensor = {subapertures = 12, photons = inf}\ntelescope.diameter = 2.4"
    (tmp_path / "a.toml").write_text(small + "\ncontrol.controllers = ['least-squares']")
    for _ in range(2):
        cli("simulate a.toml --save out")
    cli("reconstruct out/slopes.fits --mask out/mask.fits --pitch 0.2 --r0 0.15 -o phase.fits")
    phase, truth = fits.getdata("phase.fits"), fits.getdata("out/truth.fits")
    assert np.std(phase - truth) < 0.2 * truth.std()
    fits.writeto("mask.fits", np.ones((2, 2)))
    cli.refuses("simulate a.toml --save .", saying="would be overwritten")


@pytest.mark.slow
def test_wind_shake_is_tip_and_tilt_of_the_given_size():
    calm = {"atmosphere.r0": 1e4, "rate": 10.0, "frames": 800, "sensor.subapertures": 4}
    plant = build_plant(SMALL.replace({**calm, "telescope.shake": 200e-9}))
    phases = np.array([exposure.phase for exposure in plant.exposures()])
    assert np.sqrt(np.mean(phases**2 @ plant.area)) * RADIAN == pytest.approx(
        200 * np.sqrt(2), rel=0.15
    )
    assert np.ptp((plant.sensors[0].gradients @ phases[9]).reshape(2, -1), axis=1).max() < 0.01


def test_the_command_is_seeded_and_draws(cli):
    Path("a.toml").write_text(TINY + "dead = 0.1\ndropout = 0.1", "utf-16")
    first = json.loads(cli("simulate a.toml --json --plot a.png"))
    assert first == json.loads(cli("simulate a.toml --json"))
    assert 0.7 < first["strehl"] < 1
    assert Path("a.png").stat().st_size > 10_000
    assert f"{first['strehl']:.3f}" in cli("simulate a.toml")


@pytest.mark.slow
def test_divergence_is_reported(cli):
    Path("a.toml").write_text(TINY.replace("20", "300") + "[control]\nintegrator_gain = 3")
    summary = json.loads(cli("simulate a.toml --json"))
    assert summary["controllers"]["least-squares"] == {
        "strehl": None,
        "residual_nm": None,
        "diverged": True,
    }
    assert not summary["diverged"]
    assert "diverged" in cli("simulate a.toml --plot a.png")


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ("[sensor]\nphotnos = 3", "unknown key 'sensor.photnos'; did you mean 'sensor.photons'?"),
        ("r0 = 0.1", "did you mean 'atmosphere.r0'?"),
        ("[atmosphere]\nr0 = -1", "atmosphere.r0 should be greater"),
        ("[atmosphere]\nr0 = nan", "atmosphere.r0 should be"),
        ("[sensor]\nphotons = nan", "sensor.photons should be"),
        ("[[atmosphere.layers]]\nspeed = 'fast'", "atmosphere.layers.0.speed"),
        ("sensor.oversampling = 2", "sensor.oversampling"),
        ("sensor.subapertures = 9999", "size limit"),
        ("sensor.subapertures = 200", "control.controllers"),
        ("mirror.profile = 'flat'", "mirror.profile"),
        ("preset = 'tmt'", "preset must be one of"),
        ("sensor = 3", "sensor should be a table"),
        ("frames = ", "a.toml"),
        ("[sweep]\nsede = [1]", "did you mean 'seed'?"),
        ("[sweep]\nseed = 1", "sweep.seed must be a list"),
    ],
)
def test_a_bad_file_is_named(cli, text, saying):
    Path("a.toml").write_text(text)
    cli.refuses("simulate a.toml", saying=saying)


def test_the_shipped_files_and_presets_are_valid():
    assert Config.load(EXAMPLES / "system.toml") == Config()
    assert Config.preset("elt").sensor.subapertures == 80


def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch):
    (tmp_path / "a.toml").write_text(TINY)
    config, journal = Config.load(tmp_path / "a.toml"), tmp_path / "journal"
    grid = {"sensor.photons": [5, np.inf], "seed": np.arange(2)}
    with ThreadPoolExecutor(1) as executor:
        expected = sweep(config, grid, executor, journal)
        journal.write_bytes(journal.read_bytes()[:-50])
        runs = []
        monkeypatch.setattr(sweeps, "simulate", lambda c: runs.append(c) or simulate(c))
        for _ in range(2):
            assert sweep(config, grid, executor, journal) == expected
        with pytest.raises(ValueError, match="not a sweep journal"):
            sweep(config, grid, executor, tmp_path / "a.toml")
    assert len(runs) == 1
    assert (tmp_path / "a.toml").read_text() == TINY
    assert expected[2]["parameters"] == {"sensor.photons": np.inf, "seed": 0}
    assert expected[2]["strehl"] > expected[0]["strehl"]


@pytest.mark.slow
def test_processes_and_a_dask_cluster_agree(cli):
    from distributed import LocalCluster

    Path("a.toml").write_text(TINY + "[sweep]\nseed = [1, 2]")
    local = json.loads(cli("simulate a.toml --json --workers 2"))
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        remote = json.loads(
            cli("simulate a.toml --json --journal b --dask", cluster.scheduler_address)
        )
    assert [run["strehl"] for run in remote] == pytest.approx(
        [run["strehl"] for run in local], abs=1e-4
    )
    assert local[0]["strehl"] != local[1]["strehl"]
    assert Path("a.sweep.jsonl").exists()


def test_a_failed_run_leaves_the_others_and_is_tried_again_later(cli):
    Path("a.toml").write_text(
        TINY + "[sweep]\ntelescope.spiders = [64, 0]\ntelescope.spider_width = [9.0]"
    )
    config, grid = load_with_sweep("a.toml", "vlt")
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="1 of 2 runs failed"):
        failed, finished = sweep(config, grid, pool, "journal")
    assert "spider_width leaves no pupil" in failed["error"]
    assert finished["strehl"] > 0
    assert len(Path("journal").read_text().splitlines()) == 2


def test_progress_stays_out_of_a_redirected_stderr(cli):
    Path("a.toml").write_text(TINY)
    cli("simulate a.toml")
    assert not cli.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "saying"),
    [
        ("empty", "has no workers"),
        ("version", f"has frim-gpu {fg.__version__}, and this is 9"),
        ("workers", "lost its workers"),
        ("scheduler", "lost its scheduler"),
    ],
)
def test_a_cluster_that_fails_gives_one_line(cli, monkeypatch, fault, saying):
    import dask
    from distributed import LocalCluster

    monkeypatch.setattr("frim_gpu.simulation.executors.TIMEOUT", 2.0)
    if fault == "version":
        monkeypatch.setattr("frim_gpu.simulation.executors.__version__", "9")
    Path("a.toml").write_text(TINY + "[sweep]\nseed = [1, 2, 3]")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    workers, stopped = int(fault != "empty"), threading.Event()
    # Without this, closing a cluster that has lost its scheduler takes half a minute.
    hasty = dask.config.set({"distributed.comm.timeouts.connect": "3s"})
    options |= {"n_workers": workers, "threads_per_worker": 1, "processes": False}
    with hasty, LocalCluster(**options) as cluster:

        def sabotage(_):
            victim = cluster.scheduler if fault == "scheduler" else cluster.workers[0]
            cluster.loop.add_callback(victim.close)
            stopped.wait(60)

        monkeypatch.setattr(sweeps, "simulate", sabotage)
        try:
            cli.refuses("simulate a.toml --dask", cluster.scheduler_address, saying=saying)
        finally:
            stopped.set()


def multi_conjugate(**changes):
    lasers = [{"x": x, "y": y, "height": 9e4} for x in (-18.0, 18.0) for y in (-18.0, 18.0)]
    lasers[1] |= {"rotation": 14.0, "shift_x": 0.1}
    places = (20.0, 0.0), (-12.0, 17.0), (-9.0, -20.0)
    natural = [{"x": x, "y": y, "subapertures": 1, "magnitude": 10.0} for x, y in places]
    layers = [{"fraction": 0.5, "speed": 8.0}, {"fraction": 0.5, "speed": 15.0, "height": 9e3}]
    system = {"frames": 60, "field": 15.0, "stars": lasers + natural, "atmosphere.layers": layers}
    system |= {
        "telescope.diameter": 4.0,
        "sensor": {"subapertures": 10, "photons": 1000.0},
        "control.controllers": ["frim"],
    }
    return Config().replace(system | {"mirrors": [{}, {"height": 9e3, "pitch": 0.5}]} | changes)


@pytest.mark.slow
def test_a_mirror_at_the_height_of_a_layer_widens_the_field(cli):
    both = multi_conjugate(**{"control.controllers": ["frim", "least-squares"]})
    result = simulate(both)
    ours, classic = (own.field_map for own in result.controllers.values())
    ground = simulate(multi_conjugate(mirrors=[{}])).controllers["frim"].field_map
    bench = {"mirror.rotation": 5.0, "mirror.calibration_noise": 0.01}
    measured = simulate(multi_conjugate(**bench)).controllers["frim"].field_map
    assert ours.shape == (5, 5)
    assert ours[2, 2] == pytest.approx(result.strehl, abs=0.01)
    assert ours.min() > ground.max()  # Its worst direction beats one mirror's best.
    assert ours.min() > 0.9 * ours.max()
    assert ours.mean() > 2 * ground.mean()
    assert ground.mean() < classic.mean() < ours.mean()
    assert measured.mean() > 0.97 * ours.mean()
    assert result.summary()["controllers"]["frim"]["field_map"] == ours.tolist()
    Path("small.toml").write_text("frames = 10\nsensor.subapertures = 8\ntelescope.diameter = 1.6")
    assert "over the whole field" in cli("simulate small.toml --preset mavis --plot field.png")


def test_the_stars_and_the_field_see_the_same_mirrors():
    plant = build_plant(multi_conjugate())
    commands = np.random.default_rng(0).normal(size=plant.n_commands)
    direction = np.array([9.0, -14.0])
    points = plant.pupil.points
    exact = [
        mirror.matrix(points + mirror.height * np.radians(direction / 3600)) - mirror.matrix(points)
        for mirror in draw_mirrors(plant.config, plant.sensor)
    ]
    exact = np.hstack([as_dense(matrix) for matrix in exact]) @ commands
    assert np.allclose(plant.beyond_axis(commands, direction[None])[0], exact, atol=0.01)
    x, y = points.T / plant.sensor.pitch
    slopes = plant.sensors[1].gradients @ (2 * x + y)
    turned = (2 + 1j) * np.exp(-1j * np.radians(14))
    assert np.allclose(slopes.reshape(2, -1).T, [turned.real, turned.imag], atol=1e-4)


@pytest.mark.parametrize("name", ["mavis", "morfeo"])
def test_the_multi_conjugate_presets_refuse_what_cannot_drive_them(name):
    with pytest.raises(ValueError, match='"minimum-variance" needs one mirror'):
        Config.preset(name).replace({"control.controllers": ["minimum-variance"]})


@pytest.mark.slow
def test_scintillation_has_its_index_and_weights_lower_the_error():
    changes = {"telescope.diameter": 3.2, "sensor.subapertures": 16, "sensor.photons": 5}
    config = Config().replace(
        changes | {"atmosphere.scintillation": 1.0, "control.controllers": ["frim"]}
    )
    flux = np.array([build_plant(config).sensors[0].spots.flux(frame) for frame in (0, 1)])
    assert np.corrcoef(flux)[0, 1] > 0.95
    spots = build_plant(config).sensors[0].spots
    flux = np.array([spots.flux(37 * frame) for frame in range(500)])
    assert (flux.mean(), flux.var()) == pytest.approx((1, 1), rel=0.06)
    weighted, fixed = (simulate(config.replace({"control.weights": own})) for own in (True, False))
    assert weighted.summary()["residual_nm"] < 0.9 * fixed.summary()["residual_nm"]
