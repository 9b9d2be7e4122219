"""Any real matrix gives a stable loop, and what is not one is refused by its cause."""

import numpy as np
import pytest
from scipy import sparse

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.control.fit.stability import StabilityCheck
from tests import oracles
from tests.control import benches

pytestmark = pytest.mark.filterwarnings("error")

SENSOR = fg.ShackHartmann.annular(10, 0.0, 0.2)
ZONAL = benches.interaction(SENSOR, benches.actuators(SENSOR), 0.2)
MODAL = SENSOR.matrix @ np.linalg.pinv(fg.zernike_matrix(SENSOR, 20))
TIP_TILT = np.repeat(np.eye(2), SENSOR.n_slopes // 2, axis=0)


def build(matrix, sensor=SENSOR, **options):
    rec = benches.reconstructor(sensor, iterations=1)
    return PseudoOpenLoop.from_interaction(rec, matrix, **options)


def is_linear_in_size(loop):
    law = loop.law.configuration
    return all(sparse.issparse(o.matrix) for o in (law.fit, law.interaction, law.bias_projector))


@pytest.mark.parametrize(
    ("seed", "large", "frames"),
    [(seed, False, 2000) for seed in (1, 4, 5, 8)]
    + [pytest.param(seed, False, 16_000, marks=pytest.mark.slow) for seed in range(10)]
    + [pytest.param(seed, False, 16_000, marks=pytest.mark.exhaustive) for seed in range(10, 30)]
    + [pytest.param(seed, True, 16_000, marks=pytest.mark.slow) for seed in (0, 1)]
    + [pytest.param(seed, True, 16_000, marks=pytest.mark.exhaustive) for seed in (5, 9, 19, 34)],
)
def test_on_any_bench_under_3_percent_of_a_static_aberration_is_left(seed, large, frames):
    sensor, true, measured, commands, kind = benches.drawn(seed, large)
    loop = build(measured, sensor)
    assert is_linear_in_size(loop) == large
    for plant in (true, measured)[: 1 + bool(kind["noise"] and not large)]:
        loop.reset()
        assert benches.left_after(frames, loop, plant, commands) < 0.03, kind


@pytest.mark.slow
def test_the_check_is_what_keeps_a_large_local_law_stable(monkeypatch):
    sensor, true, _, commands, kind = benches.drawn(0, large=True)
    assert (kind["rings"], kind["profile"]) == (0, "skirts")
    assert benches.left_after(1000, build(true, sensor, gain=1.0), true, commands) < 0.05
    monkeypatch.setattr(StabilityCheck, "made_stable", lambda _, law: law)
    assert benches.left_after(1000, build(true, sensor, gain=1.0, guard=False), true, commands) > 1
    monkeypatch.setattr(
        StabilityCheck, "made_stable", lambda _, law: None if law.interaction.on_surface else law
    )
    with pytest.warns(UserWarning, match="dense, because no local fit is both good and stable"):
        assert not is_linear_in_size(build(true, sensor))


@pytest.mark.slow
def test_a_large_mirror_with_no_guard_ring_stays_local_and_leaves_tilt_to_its_tip_tilt_mirror():
    sensor = fg.ShackHartmann.annular(52, pitch=0.2)
    heights = Mirror.for_sensor(sensor, rings=0).matrix(sensor.points)
    tilts = np.repeat(np.eye(2), sensor.n_slopes // 2, axis=0)
    matrix = sparse.hstack([50 * tilts, sensor.matrix[:, sensor.nodes.ravel()] @ heights], "csr")
    loop = build(matrix, sensor)
    assert is_linear_in_size(loop)
    assert "0 dead or unseen, 2 modal" in str(loop.registration)
    benches.close(loop, matrix, [tilts @ [5.0, -2.0]] * 100)
    assert loop.commands[:2] == pytest.approx([0.1, -0.04], rel=0.02)
    assert abs(heights @ loop.commands[2:]).max() < 1  # The tilt is 130 rad at the rim.


@pytest.mark.parametrize(
    ("matrix", "units"),
    [
        (np.hstack([ZONAL, TIP_TILT]), np.append(np.full(ZONAL.shape[1], 1e-7), [1e3, 1e-12])),
        (MODAL, 10 ** np.linspace(-5, 5, 20)),
    ],
    ids=["tip-tilt mirror", "modes"],
)
@pytest.mark.parametrize("truncation", [None, 0.05])
def test_the_units_of_the_columns_change_nothing(matrix, units, truncation):
    frames = benches.blown(SENSOR, 0.05 * np.arange(100))
    plain, scaled = (
        benches.close(build(m, dense=True, truncation=truncation), m, frames)
        for m in (matrix, matrix * units)
    )
    assert np.allclose(plain, scaled, atol=1e-3)


def test_an_actuator_beyond_the_rim_is_not_taken_for_one_in_a_small_unit():
    matrix = benches.interaction(SENSOR, Mirror.for_sensor(SENSOR).centres, 0.2)
    loop, screen = build(matrix, dense=True), oracles.fourier_screens(SENSOR, 0.15, 1)[0]
    benches.close(loop, matrix, [SENSOR.slopes(screen)] * 300)
    assert abs(loop.commands).max() < 2 * abs(screen - screen.mean())[SENSOR.nodes].max()


def test_the_dense_fit_follows_the_matrixs_noise_unless_it_is_given_a_truncation():
    broad = benches.interaction(SENSOR, benches.actuators(SENSOR), 0.2, coupling=0.6)
    white = np.random.default_rng(0).standard_normal(broad.shape)

    def spectrum(noise, **options):
        law = build(broad + noise * white, dense=True, **options).law.configuration
        return np.linalg.svd(law.fit.matrix, compute_uv=False)

    assert spectrum(0.02)[0] < 0.3 * spectrum(0)[0]
    kept = [np.sum((s := spectrum(0, truncation=t)) > 1e-9 * s[0]) for t in (0.02, 0.2)]
    assert kept[1] < 0.7 * kept[0]


def test_a_tip_tilt_mirror_takes_the_tilt_of_the_phase_and_not_its_mean_slope():
    coma = np.linalg.pinv(fg.zernike_matrix(SENSOR, 9))[:, 6]
    slopes = SENSOR.matrix @ coma * 10
    loop = build(TIP_TILT, gain=1.0, feedback=False)
    commands = [loop.step(slopes) for _ in range(20)][-1]
    assert abs(commands).max() < 0.25 * abs(slopes.reshape(2, -1).mean(axis=1)).max()


def test_the_loop_keeps_its_own_copy_of_the_matrix():
    matrix, frames = ZONAL.astype(np.float32), benches.blown(SENSOR, 0.05 * np.arange(20))
    for backend in ("numpy", "numba"):
        recs = (benches.reconstructor(SENSOR, backend) for _ in "ab")
        given = matrix.copy(order="K"), matrix
        loops = [
            PseudoOpenLoop.from_interaction(r, m, dense=True)
            for r, m in zip(recs, given, strict=True)
        ]
        given[0][:] = 0
        assert np.array_equal(*(benches.close(loop, matrix, frames) for loop in loops))


def interleaved(matrix):
    return matrix[np.arange(len(matrix)).reshape(2, -1).T.ravel()]


NOISE = np.random.default_rng(0).standard_normal(ZONAL.shape)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (ZONAL.T, "must have shape"),
        (ZONAL * 0, "all zeros"),
        (ZONAL * np.nan, "finite"),
        (1e-9 * NOISE, "noise alone"),
        (NOISE[:, :3], "noise alone"),
        (interleaved(ZONAL + 0.01 * NOISE), "layout='interleaved'"),
        (interleaved(MODAL), "layout='interleaved'"),
        (np.roll(ZONAL, len(ZONAL) // 2, axis=0), "its rows fit layout"),
        (np.random.default_rng(0).permutation(ZONAL), "another mask or layout"),
        (np.broadcast_to(ZONAL[:, :1], (len(ZONAL), 30_000)), "size limit of 4096"),
    ],
    ids=range(10),
)
def test_what_cannot_be_an_interaction_matrix_is_refused_by_its_cause(matrix, message):
    with pytest.raises(ValueError, match=message):
        build(matrix, dense=True)


def test_a_dense_fit_past_its_size_limit_is_refused(monkeypatch):
    monkeypatch.setattr("frim_gpu.control.fit.dense.MAX_ENTRIES", MODAL.size - 1)
    with pytest.raises(ValueError, match="dense fit, and is past its size limit"):
        build(MODAL)


def test_only_a_large_dense_law_warns(monkeypatch):
    assert not build(MODAL).registration.local
    monkeypatch.setattr("frim_gpu.control.calibration.matrix.SMALL", 0)
    with pytest.warns(UserWarning, match="dense, because the commands are modes"):
        build(MODAL)
    build(MODAL, dense=True)
