import copy
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.simulation import Config
from frim_gpu.tomography import GuideStar, Tomography, elongated_noise
from tests.conftest import choose
from tests.tomography import sky
from tests.tomography.sky import TURBULENCE, lasers

SENSOR = fg.ShackHartmann.annular(8, 0.2, 0.5)
WIDE = fg.ShackHartmann(np.arange(5 * 16).reshape(5, 16) % 7 > 0, 0.5)
PROFILE = [0.0, 3e3, 12e3], [0.5, 0.3, 0.2]
STREAKS = elongated_noise(SENSOR, 0.5, (2, 0), 2e4, spot=0.5)
STARS = [
    GuideStar(SENSOR, (9, 2), 90e3, STREAKS, rotation=20, shift=(0.1, -0.3)),
    GuideStar(WIDE, (-7, 6), 90e3, 0.7, ignore_focus=True),
    GuideStar(SENSOR, (0, -11), 10e3, np.linspace(0.4, 0.9, SENSOR.n_slopes)),
    GuideStar(fg.ShackHartmann([[1]], 4.0), (5, -9), noise=0.6, pupil=SENSOR.mask),
]
ENDS = np.cumsum([star.sensor.n_slopes for star in STARS])
SLOPES = np.random.default_rng(0).normal(size=(3, ENDS[-1]))
COMPILED = [
    pytest.param("numba", marks=pytest.mark.slow),
    pytest.param("cuda", marks=pytest.mark.gpu),
]
COMPILED.append(pytest.param("emulated", marks=[pytest.mark.emulated, pytest.mark.slow]))


@pytest.fixture(params=COMPILED)
def compiled(request, monkeypatch):
    return choose(request.param + "-tile" * (request.param != "numba"), monkeypatch)


@pytest.fixture(params=["numpy", *COMPILED])
def backend(request, monkeypatch):
    return choose(request.param + "-tile" * (request.param not in ("numpy", "numba")), monkeypatch)


def build(backend="numpy", iterations=None, stars=STARS, profile=PROFILE, **options):
    return Tomography(stars, TURBULENCE, *profile, iterations, backend=backend, **options)


def test_it_converges_to_dense_algebra_with_missing_slopes_and_weights(backend):
    ours = build(backend)
    problem, slopes = ours._problem, SLOPES[0].copy()
    slopes[[3, 60, 61, 110]] = np.nan
    weights = np.repeat([2.0, 1.0, 0.3, 1.0], np.diff(ENDS, prepend=0))
    noise = linalg.block_diag(*map(sky.noise_matrix, STARS)) / weights
    unseen = []
    for star in STARS:
        centres = np.argwhere(star.sensor.mask)[:, ::-1]
        modes = np.column_stack([np.repeat(np.eye(2), len(centres), 0), centres.T.ravel()])
        unseen.append(modes[:, : 2 * np.isfinite(star.height) + star.ignore_focus])
    seen = np.isfinite(slopes)
    keep = linalg.null_space(linalg.block_diag(*unseen)[seen].T).T
    colour = problem.recursion.colour(np.eye(problem.size))
    sense = keep @ (problem.sensing @ colour)[seen]
    total = sense @ sense.T + keep @ noise[seen][:, seen] @ keep.T
    expected = problem.read_out(colour @ sense.T @ linalg.solve(total, keep @ slopes[seen]))
    assert np.allclose(ours.reconstruct(slopes, weights=weights), expected, atol=2e-3)


@pytest.mark.parametrize("oversampling", [1, 2])
def test_a_known_layer_is_found_where_the_rays_meet_it(backend, oversampling):
    def ripple(z):
        return 3 * np.sin(0.9 * z.real + 0.3) * np.cos(0.6 * z.imag) + z.real

    natural = GuideStar(fg.ShackHartmann.annular(8, 0, 0.8), (4, -3), noise=0.1, rotation=-100)
    first, second, third = lasers(fg.ShackHartmann.annular(12, 0, 0.5), 12, 0.1, count=3)
    moved = replace(second, shift=(0.4, 0)), replace(third, rotation=33, shift=(-0.2, 0.3))
    stars = [first, *moved, natural]
    slopes = np.concatenate([sky.slopes_of(star, {1e4: ripple}) for star in stars])
    directions = [(0, 0), (8, -5)]
    options = {"stars": stars, "profile": ([1e4], [1]), "directions": directions, "sensor": SENSOR}
    ours = build(backend, 60, oversampling=oversampling, **options)
    phases = ours.reconstruct(slopes)
    for phase, direction in zip(phases, directions, strict=True):
        truth = ripple(sky.on_layer(sky.node_points(SENSOR), 1e4, direction))
        assert np.allclose(phase[SENSOR.nodes], truth - truth.mean(), atol=0.25 / oversampling)
    (layer,) = ours.layers
    z = layer.x + 1j * layer.y[:, None]
    assert np.std((layer.phase - ripple(z))[abs(z) < 2]) < 0.1 / oversampling
    mean = build(backend, 60, oversampling=oversampling, average=True, **options).reconstruct(
        slopes
    )
    assert np.allclose(mean, phases.mean(axis=0), atol=0.02)


def test_a_low_laser_does_not_see_what_lies_above_it(backend):
    layers = {
        0: lambda z: np.sin(z.real),
        6990: lambda z: z.imag,
        1e4: lambda z: 3 * np.cos(z.imag),
    }
    stars = [GuideStar(WIDE, height=7e3, noise=0.02), GuideStar(SENSOR, noise=0.02)]
    ours = build(backend, 100, stars, (list(layers), [1, 0.01, 1]), sensor=SENSOR)
    ours.reconstruct(np.concatenate([sky.slopes_of(star, layers) for star in stars]))
    ground = ours.layers[0]
    z = ground.x + 1j * ground.y[:, None]
    seen = (abs(z.imag) < 1) & (abs(z) < 2)
    planes = np.column_stack([np.ones(seen.sum()), z.real[seen], z.imag[seen]])
    left = linalg.null_space(planes.T).T @ (ground.phase - layers[0](z))[seen]
    assert left.std() < 0.04


def test_a_lasers_tilt_is_ignored_and_its_focus_if_asked(backend):
    ours, moved = build(backend, 5), SLOPES[0].copy()
    moved[: ENDS[0] // 2] += 500
    moved[ENDS[0] : ENDS[1]] += 30 * np.argwhere(WIDE.mask)[:, ::-1].T.ravel()
    assert np.allclose(ours.reconstruct(moved), ours.reconstruct(SLOPES[0]), atol=2e-3)
    moved[-1] += 5
    assert not np.allclose(ours.reconstruct(moved), ours.reconstruct(SLOPES[0]), atol=0.5)


def test_changes_between_frames_equal_a_rebuild(backend):
    ours, fractions = build(backend), [0.1, 0.0, 0.9]
    noise = [0.4, elongated_noise(WIDE, 0.5), 1.0, [0.3, 2.0]]
    ours.step(SLOPES[1])
    ours.update(r0=0.25, noise=noise, fractions=fractions)
    for wrong in ({"fractions": [1, 1]}, {"noise": [1, 1]}, {"r0": 1, "noise": -1}):
        with pytest.raises(ValueError, match=r"fractions|noise"):
            ours.update(**wrong)
    stars = [replace(star, noise=own) for star, own in zip(STARS, noise, strict=True)]
    new = Tomography(
        stars[:2] + stars[3:], fg.VonKarman(0.25), PROFILE[0], fractions, backend=backend
    )
    dropped = SLOPES[0].copy()
    dropped[ENDS[1] : ENDS[2]] = np.nan
    expected = new.reconstruct(dropped[np.isfinite(dropped)])
    assert np.allclose(ours.step(dropped), expected, atol=0.05 * expected.std())
    assert np.nanmax(abs(ours.layers[1].phase)) < 1e-4
    assert not ours.step(dropped * np.nan).any()
    assert np.isnan(ours.report.residual)
    assert np.allclose(ours.step(dropped), expected, atol=0.05 * expected.std())
    assert ours.report.iterations < 3


def test_the_coarse_solve_lowers_the_cost_after_any_change():
    pair = build(iterations=2), build(iterations=2, coarse=False)
    for change in ({}, {"noise": [0.05, 1, 1, 1]}, {"noise": 0.5, "fractions": [0.01, 0, 1]}):
        costs = []
        for ours in pair:
            ours.update(**change)
            ours.reconstruct(SLOPES[0])
            problem, tuning, u = ours._problem, ours._tuning, ours._backend.solution()
            misfit = problem.sensing @ problem.recursion.colour(u) - SLOPES[0]
            misfit = problem.whitening(tuning, np.ones(len(misfit))) @ misfit
            costs.append(misfit @ misfit + tuning.ridge * tuning.stiffness @ u**2)
        assert costs[0] < costs[1]


@pytest.mark.parametrize("prior", [fg.FRiM(), fg.ASAP()], ids=["frim", "asap"])
def test_each_back_end_takes_numpys_steps_whatever_the_threads(compiled, prior):
    options = {"prior": prior, "directions": [(0, 0), (7, 3)]}
    plain, ours = build("numpy", 3, **options), build(compiled, 3, **options)
    threaded = pickle.loads(pickle.dumps(build(compiled, 3, threads=3, **options)))
    weights = np.random.default_rng(1).choice([0, 0.5, 2], ENDS[-1])
    for t, frame in enumerate([*(SLOPES[0] + 0.2 * SLOPES), 1e8 * SLOPES[1], SLOPES[2]]):
        given = weights if t % 2 else None
        expected, found, shared = (x.step(frame, weights=given) for x in (plain, ours, threaded))
        assert np.allclose(found, expected, atol=1e-3 * expected.std())
        assert np.array_equal(found, shared)
        for solver in (plain, ours, threaded):
            solver.update(fractions=[1, t, 2])
    for found, expected in zip(ours.layers, plain.layers, strict=True):
        assert np.allclose(found.phase, expected.phase, atol=1e-2, equal_nan=True)
    assert np.array_equal(copy.copy(ours).step(SLOPES[0]), ours.step(SLOPES[0]))
    assert np.allclose(ours.reconstruct(SLOPES), plain.reconstruct(SLOPES), atol=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_each_back_end_agrees_on_any_geometry(compiled, seed):
    random, stars = np.random.default_rng(seed), []
    for _ in range(random.integers(1, 4)):
        mask = random.random(random.choice([1, 2, 3, 7, 15, 16, 17], 2)) < 0.8
        mask[0, 0] = True
        sensor = fg.ShackHartmann(mask, random.choice([0.5, 0.5, 0.7]))
        star = GuideStar(sensor, random.normal(0, 15, 2), random.choice([9e4, 9e4, 2.1e4, np.inf]))
        moved = replace(
            star, rotation=random.uniform(-180, 180), shift=random.uniform(-0.4, 0.4, 2)
        )
        stars.append(moved if random.random() < 0.5 else star)
    heights = random.choice([0, 1e3, 7e3, 2e4], random.integers(1, 4))
    options = {"stars": stars, "profile": (heights, heights + 1e3), "sensor": SENSOR}
    plain, ours = (build(name, 2, **options) for name in ("numpy", compiled))
    slopes = random.normal(size=ours.n_slopes)
    assert np.allclose(ours.reconstruct(slopes), plain.reconstruct(slopes), atol=0.02)


@pytest.mark.slow
def test_a_step_allocates_no_array():
    ours = build("numba", 2, lasers(fg.ShackHartmann.annular(24, 0, 0.5), 10, 0.5))
    slopes, weights = np.random.default_rng(0).random((2, ours.n_slopes), np.float32)
    out = ours.step(slopes, weights=weights)
    tracemalloc.start()
    for given in (None, weights):
        ours.step(slopes, out, weights=given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < out.nbytes


def test_a_spot_is_stretched_away_from_the_launch_telescope():
    noise = elongated_noise(fg.ShackHartmann([[1]], 0.5), 0.3, (-12, -16), 10e3, 90e3, spot=1.25)
    variances, axes = np.linalg.eigh(noise[0])
    length = np.degrees(np.arctan(20 / 85e3) - np.arctan(20 / 95e3)) * 3600
    assert variances == pytest.approx([0.09, 0.09 * (1 + (length / 1.25) ** 2)], rel=0.01)
    assert abs(axes[:, 1]) == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build(stars=[]), "no stars"),
        (lambda: build(stars=[SENSOR]), "GuideStar"),
        (lambda: build(profile=([11e3, 25e3], [1, 1])), "not below the laser"),
        (lambda: build(stars=[GuideStar(SENSOR, height=90)]), "heights are in metres"),
        (lambda: GuideStar(SENSOR, shift=(0, 100)), "within the sensor's width"),
        (lambda: GuideStar(SENSOR, rotation=np.nan), "rotation"),
        (
            lambda: build(directions=(3000, 0), profile=([1e6], [1]), stars=[GuideStar(SENSOR)]),
            "foot",
        ),
        (lambda: build(profile=([-1], [1])), "heights"),
        (lambda: build(profile=([0, 1], [0, 0])), "not all 0"),
        (lambda: build().step(SLOPES[0, 1:]), "slopes must have shape"),
        (lambda: GuideStar(SENSOR, (1, 2, 3)), "pairs of x and y"),
        (lambda: GuideStar(SENSOR, height=np.nan), "height"),
        (lambda: GuideStar(SENSOR, ignore_focus=True), "for a laser"),
        (lambda: GuideStar(SENSOR, noise=np.ones((SENSOR.n_slopes // 2, 2, 2))), "definite"),
        (lambda: build(stars=[GuideStar(SENSOR, pupil=np.eye(8))]), "dark"),
        (lambda: build().step(np.ones(3)), "one star after another, each x then y"),
        (lambda: PseudoOpenLoop(build(directions=[(0, 0)])), "one direction"),
        (lambda: Config().replace({"stars": [{"subapertures": 7}]}), "must divide"),
        (lambda: Config.preset("kapa").replace({"stars": [{"height": 90.0}]}), "are in metres"),
        (lambda: Config.preset("kapa").replace({"sensor.subapertures": 74}), "size limit"),
    ],
)
def test_what_is_impossible_is_named(make, message):
    with pytest.raises((ValueError, TypeError, fg.BackendUnavailableError), match=message):
        make()


def test_a_loop_believes_a_tilt_on_each_sensor_and_warns_of_a_matrix_of_the_wrong_sign(backend):
    stars = [GuideStar(SENSOR, (x, y), noise=0.5) for x in (-4, 4) for y in (-4, 4)]
    mirror, tomography = Mirror.for_sensor(SENSOR), build(backend, 3, stars)
    loop, slopes = PseudoOpenLoop(tomography, mirror), np.repeat([300.0, 0], SENSOR.n_slopes // 2)
    loop.step(np.append(np.tile(slopes, 4)[:-1], 300))
    assert np.flatnonzero(np.isnan(loop.open_loop_slopes)).tolist() == [4 * len(slopes) - 1]
    matrix = np.tile(SENSOR.matrix[:, SENSOR.nodes.ravel()].toarray(), (4, 1))
    matrix = matrix @ mirror.matrix(SENSOR.points)
    with pytest.warns(UserWarning, match="disagree"):
        PseudoOpenLoop(tomography, mirror, interaction=-matrix)
