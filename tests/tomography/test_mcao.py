"""Several mirrors, on a bench whose atmosphere and rays owe nothing to the solver."""

import copy
import pickle
import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.control import Influence, Mirror, PseudoOpenLoop
from frim_gpu.control.mirror_model import described
from frim_gpu.control.supervision.predictor import Learner
from frim_gpu.tomography import GuideStar, Tomography
from tests.oracles import relative
from tests.tomography import field, sky
from tests.tomography.test_tomography import compiled  # noqa: F401

SENSOR = fg.ShackHartmann.annular(10, 0, 0.5)
STARS = {
    "natural": field.five_stars(SENSOR),
    "lasers": field.lasers_and_tip_tilt(SENSOR),
    "faint": field.lasers_and_tip_tilt(SENSOR, faint=6.0),
}
LASER_SLOPES = 5 * SENSOR.n_slopes
slow = pytest.mark.slow


def two_mirrors(sensor=SENSOR):
    return [
        field.disc_mirror(sensor, 0.5, 0, turn=3),
        field.disc_mirror(sensor, 0.7, 9e3, turn=-10),
    ]


@cache
def bench(name):
    return field.Bench(STARS[name], two_mirrors(), field.square(12))


@cache
def wind(name):
    return bench(name).turbulence(500)


@cache
def exact(name):
    return error(name, bench(name).dense_loop())


def error(name, step, settled=50, **options):
    return bench(name).run(step, *wind(name), **options)[0][settled:].mean()


def loop_of(name, **options):
    options = {"gain": 0.7, "delay": 2} | options
    return PseudoOpenLoop(bench(name).tomography("numba"), two_mirrors(), **options)


def measured(name, matrix=None, noise=0.02, **options):
    matrix = bench(name).matrix if matrix is None else matrix
    errors = np.random.default_rng(0).normal(
        0, noise * abs(matrix[:LASER_SLOPES, 2:]).max(), matrix.shape
    )
    return PseudoOpenLoop.from_interaction(
        bench(name).tomography("numba"), matrix + errors, **options
    )


def small(backend, **options):
    sensor = fg.ShackHartmann.annular(6, 0, 0.5)
    stars = field.lasers_and_tip_tilt(sensor)[1:]
    stars[0] = replace(stars[0], height=8e3)  # Below the upper mirror.
    own = field.Bench(stars, two_mirrors(sensor), [(0, 0), (9, 4), (-6, 7)])
    return own, PseudoOpenLoop(own.tomography(backend, **options), own.mirrors, gain=0.7, delay=2)


def test_the_model_of_the_mirrors_is_what_the_stars_see():
    own, loop = small("numpy")
    modelled = loop.law.configuration.interaction.matrix
    assert abs(modelled - own.matrix).max() < 0.03 * abs(own.matrix).max()
    assert not own.matrix[: own.stars[0].sensor.n_slopes, -5:].any()


@slow
@pytest.mark.parametrize("name", STARS)
def test_the_field_is_within_a_tenth_of_the_exact_dense_loop(name):
    assert error(name, loop_of(name).step) < 1.1 * exact(name)


@slow
@pytest.mark.parametrize("name", ["natural", "lasers"])
def test_a_noisy_matrix_alone_gives_the_mirrors_and_is_within_a_fifth(name):
    matrix = bench(name).matrix * np.repeat([2.0, -0.5], [121, 113])
    matrix[:, 60] = matrix[:, 118:127] = 0
    loop = measured(name, matrix, 0.005)
    for found, mirror, turn, gain in zip(
        loop.registration.mirrors, two_mirrors(), (3, -10), (2, -0.5), strict=True
    ):
        assert found.height == pytest.approx(mirror.height, abs=150)
        assert found.shift == pytest.approx((0, 0), abs=0.02)
        assert found.rotation == pytest.approx(turn, abs=0.3)
        assert found.influence.pitch == pytest.approx(mirror.influence.pitch, rel=0.01)
        assert np.nanmedian(abs(found.centres - mirror.centres)) < 0.02
        assert np.median(found.gains[found.alive]) == pytest.approx(gain, rel=0.03)
    assert not loop.registration.alive[60]
    assert "121 commands, 4 dead or unseen (60, 118, 119, 120)" in str(loop.registration)
    assert error(name, measured(name).step) < 1.2 * exact(name)


@slow
@pytest.mark.filterwarnings("error")
def test_two_lasers_are_enough_to_give_the_heights():
    """Opposite shifts of their sensors would explain any height."""
    stars = [GuideStar(SENSOR, (15, 0), 90e3, rotation=6.0), GuideStar(SENSOR, (-15, 0), 90e3)]
    stars.append(GuideStar(fg.ShackHartmann([[1]], 5.0), pupil=SENSOR.mask))
    solver = Tomography(stars, fg.VonKarman(0.15), [0, 9e3], [7, 3], backend="numpy")
    mirrors = [Mirror.for_field(SENSOR, 0, 15), Mirror.for_field(SENSOR, 9e3, 15, pitch=0.8)]
    matrix = described(solver.measurement, mirrors, None, True, None).slopes().toarray()
    found = PseudoOpenLoop.from_interaction(solver, matrix).registration.mirrors
    assert [mirror.height for mirror in found] == pytest.approx([0, 9e3], abs=150)


@slow
@pytest.mark.parametrize("told", [{"rotation": 9}, {"rotation": -84}, {"shift": (0.1, 0.2)}])
def test_a_sensor_that_is_not_as_it_was_told_is_named(told):
    wrong = copy.copy(bench("lasers"))
    wrong.stars = [wrong.stars[0], replace(wrong.stars[1], **told), *wrong.stars[2:]]
    with pytest.warns(
        UserWarning, match=r"star 1 .* rotation=(6\.0|5\.9)\d, shift=\(0\.(10|09)"
    ) as said:
        loop = PseudoOpenLoop.from_interaction(wrong.tomography("numba"), wrong.matrix)
    assert len(said) == 1
    assert loop.registration.mirrors[1].height == pytest.approx(9e3, abs=150)


@slow
@pytest.mark.parametrize("name", ["natural", "lasers"])
def test_a_tip_tilt_mirror_beside_the_others_keeps_the_fit_local(name):
    own = copy.copy(bench(name))
    slopes, shapes = own.see({0.0: lambda z: np.column_stack([z.real, z.imag])})
    own.matrix, own.shapes = np.hstack([slopes, own.matrix]), np.hstack([shapes, own.shapes])
    seen = own.matrix.copy()
    seen[: LASER_SLOPES * (name == "lasers"), :2] = 0  # Their software takes the mean away.
    loop = measured(name, seen, 0.005)
    assert "2 modal" in str(loop.registration)
    assert own.run(loop.step, *wind(name))[0][50:].mean() < 1.2 * exact(name)


@slow
@pytest.mark.parametrize("name", STARS)
def test_the_guard_leaves_a_healthy_field_alone(name):
    matrix = bench(name).matrix
    guarded, free = (loop_of(name, interaction=matrix, guard=guard) for guard in (True, False))
    assert error(name, guarded.step) == error(name, free.step)


@slow
@pytest.mark.filterwarnings("error")
def test_the_constructor_takes_the_true_matrix_and_warns_of_its_opposite():
    matrix = bench("lasers").matrix
    assert error("lasers", loop_of("lasers", interaction=matrix).step) < 1.1 * exact("lasers")
    with pytest.warns(UserWarning, match="disagree|would not be stable") as said:
        loop_of("lasers", interaction=-matrix)
    assert "disagree" in str(said[0].message)


@slow
def test_modes_get_the_dense_fit():
    own = copy.copy(bench("natural"))
    modes = np.linalg.qr(np.random.default_rng(0).normal(size=(234, 234)))[0]
    own.matrix, own.shapes = own.matrix @ modes, own.shapes @ modes
    loop = measured("natural", own.matrix, 0.002)
    assert "the commands are modes" in str(loop.registration)
    assert own.run(loop.step, *wind("natural"))[0][50:].mean() < 1.2 * exact("natural")


@slow
@pytest.mark.parametrize("exposing", [False, True])
def test_faint_stars_at_a_fifth_of_the_rate_hold_the_tilt_and_the_plate_scale(exposing):
    recent, jitter = [], np.random.default_rng(2)

    def sense(t, frame):
        frame[:LASER_SLOPES] += jitter.normal(3, 3, 10).repeat(SENSOR.n_slopes // 2)
        recent.append(frame[LASER_SLOPES:].copy())
        read = np.mean(recent[-5:], axis=0) if exposing else recent[-1]
        frame[LASER_SLOPES:] = np.nan if t % 5 else read
        return frame

    def blind(_, frame):
        return np.where(np.arange(len(frame)) < LASER_SLOPES, frame, np.nan)

    assert error("faint", loop_of("faint").step, sense=sense) < 1.4 * exact("faint")
    assert error("faint", loop_of("faint").step, sense=blind) > 5 * exact("faint")


def test_a_kept_slope_expires_and_never_makes_a_frame_usable():
    own, loop = small("numpy", iterations=1)
    frame = np.ones(len(own.matrix))
    loop.step(frame)
    assert np.array_equal(loop.step(frame * np.nan).copy(), loop.step(frame * np.nan))
    assert loop.held
    frame[-6:] = np.nan
    loop.gain, kept = 0, []
    for _ in range(100):
        loop.step(frame)
        kept.append(loop.open_loop_slopes[-1] == 1)
    assert kept == [True] * (16 * 6 - 2) + [False] * 6


@pytest.mark.exhaustive
@slow
def test_20000_frames_with_dropouts_leave_the_commands_bounded():
    own, random = bench("lasers"), np.random.default_rng(3)
    # The wind goes to and fro, so that the commands have no reason to grow.
    slopes, phases = (np.vstack([part, part[::-1]]) for part in wind("lasers"))

    def sense(t, frame):
        frame[random.random(len(frame)) < 0.05] = np.nan
        frame[t // 100 % 9 * SENSOR.n_slopes :][: SENSOR.n_slopes] = np.nan  # One star in turn.
        return frame * (np.nan if random.random() < 0.02 else 1)

    loop = loop_of("lasers")
    commands = own.run(loop.step, np.tile(slopes, (20, 1)), None, sense=sense)[1]
    early, late = commands[1000:3000], commands[-2000:]
    assert abs(late).max() < 1.2 * abs(early).max()
    assert np.mean((phases - late[-1000:] @ own.shapes.T) ** 2) < 1.2 * np.mean(
        (phases - early[-1000:] @ own.shapes.T) ** 2
    )
    assert loop.closed


@slow
@pytest.mark.parametrize(("name", "left"), [("natural", 0.01), ("faint", 0.06)])
def test_a_static_plate_scale_and_tilt_are_removed(name, left):
    own, loop = bench(name), loop_of(name)
    z = np.concatenate([mirror.centres @ [1, 1j] - 2.5 - 2.5j for mirror in own.mirrors])
    aberration = (z * z).real * np.repeat([-0.24, 0.3], [121, 113]) + z.real
    offsets = 5.0 * (np.arange(len(own.matrix)) < LASER_SLOPES * (name == "faint"))
    offsets[7] = np.nan  # A dead spot among large tilts of the lasers.
    past = [0 * aberration] * 2
    for _ in range(4000):
        past = [past[1], loop.step(own.matrix @ (aberration - past[0]) + offsets).copy()]
    assert np.std(own.shapes @ (past[1] - aberration)) < left * np.std(own.shapes @ aberration)


@slow
def test_a_focus_that_the_lasers_ignore_stays_off_the_mirrors():
    stars = [replace(s, ignore_focus=True) if s.height < np.inf else s for s in STARS["lasers"]]
    own = field.Bench(stars, two_mirrors(), field.square(12))
    loop = PseudoOpenLoop(own.tomography("numba"), two_mirrors(), gain=0.7, delay=2)
    offsets = np.zeros(len(own.matrix))
    offsets[:LASER_SLOPES] = np.tile(np.argwhere(SENSOR.mask).T[::-1].ravel() - 4.5, 5)
    past = [0 * loop.commands] * 2
    for _ in range(1000):
        past = [past[1], loop.step(offsets - own.matrix @ past[0]).copy()]
    assert np.std(own.matrix @ past[1]) < 0.02 * offsets.std()


@slow
def test_the_guard_stops_a_wrong_sign_and_the_probe_finds_it():
    own = copy.copy(bench("lasers"))
    own.matrix, own.shapes = -own.matrix, -own.shapes
    loop = loop_of("lasers")
    with pytest.warns(UserWarning, match="wrong sign"):
        own.run(loop.step, *(part[:100] for part in wind("lasers")))
    loop = loop_of("lasers", gain="auto", delay="auto")
    errors = own.run(loop.step, *wind("lasers"), delay=3)[0]
    assert (loop.delay, loop.scale) == pytest.approx((3, -1), abs=0.1)
    best = bench("lasers").run(loop_of("lasers", gain=1.0, delay=3).step, *wind("lasers"), delay=3)[
        0
    ]
    assert errors[-100:].mean() < 1.05 * best[-100:].mean()


@slow
def test_the_others_take_over_from_a_dead_actuator():
    own = bench("natural")
    mirrors = two_mirrors()
    loop = PseudoOpenLoop(own.tomography("numba"), mirrors, gain=0.7, delay=2)
    own.run(loop.step, *(part[:20] for part in wind("natural")))
    mirrors[1].disable(56)
    loop.reset()
    errors, commands = own.run(loop.step, *wind("natural"))
    assert not commands[:, 121 + 56].any()
    assert errors[50:].mean() < 1.2 * exact("natural")


def test_each_back_end_gives_numpys_commands_whatever_the_threads(compiled):  # noqa: F811
    (own, plain), (_, ours) = small("numpy"), small(compiled)
    threaded = pickle.loads(pickle.dumps(small(compiled, threads=2)[1]))
    slopes = own.turbulence(6, waves=100)[0]
    slopes[1::2, -6:] = slopes[3] = np.nan
    for frame in slopes:
        assert relative(ours.step(frame), plain.step(frame)) < 1e-3
        assert np.array_equal(threaded.step(frame), ours.commands)
    assert ours.phase.shape == (3, 7, 7)


def test_the_phase_is_made_on_demand_and_then_follows_every_step(compiled):  # noqa: F811
    own, ours = small(compiled)
    plain = small("numpy")[1]
    frames = own.turbulence(4)[0]
    for loop in (ours, plain):
        for frame in frames[:2]:
            loop.step(frame)
        loop.reconstructor.reconstruct(frames[3])
    assert not ours.law.results.phase.any()
    phase = ours.phase
    assert relative(phase, plain.phase) < 1e-3
    for loop in (ours, plain):
        loop.step(frames[2])
    assert relative(phase, plain.phase) < 1e-3


@slow
def test_each_back_end_lifts_a_prediction_to_the_layers_as_numpy_does(compiled, monkeypatch):  # noqa: F811
    def learn(self, sample, gain):
        """A stencil that is in use at once."""
        self.active = True
        self.limit = 2.0
        self.coefficients = np.linspace(-0.1, 0.1, len(self.coefficients))
        return True

    monkeypatch.setattr(Learner, "learn", learn)
    system = small("numpy")[0]
    system.directions = [(3, 0)]
    ours, plain, without = (
        PseudoOpenLoop(system.tomography(backend), system.mirrors, predict=predict)
        for backend, predict in [(compiled, True), ("numpy", True), ("numpy", False)]
    )
    for frame in system.turbulence(5, waves=100)[0]:
        assert relative(ours.step(frame), plain.step(frame)) < 1e-3
        without.step(frame)
    assert relative(without.commands, plain.commands) > 0.01


@slow
def test_a_frame_allocates_no_array():
    loop, frame = loop_of("lasers"), np.zeros(LASER_SLOPES + 6, np.float32)
    loop.step(frame)
    loop.prepare()  # The first frame gives the guard its level.
    tracemalloc.start()
    for _ in range(100):
        loop.step(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frame.nbytes / 2


@slow
def test_the_operators_grow_like_the_pupil():
    def entries_per_slope(n):
        sensor = fg.ShackHartmann.annular(n, 0, 0.5)
        mirrors = [Mirror.for_field(sensor, h, 20, pitch) for h, pitch in [(0, 0.5), (9e3, 1)]]
        own = copy.copy(bench("natural"))
        own.stars = field.five_stars(sensor)
        c = PseudoOpenLoop(own.tomography(coarse=False), mirrors).law.configuration
        stages = [s for o in (c.reading, c.fit, c.shapes, c.interaction) for s in o.stages]
        return sum(s.matrix.size + s.left.size + s.right.size for s in stages) / n**2

    assert entries_per_slope(48) < 1.1 * entries_per_slope(24)


@pytest.mark.parametrize("n", [9, 10])
def test_a_mirror_for_a_field_covers_its_light_and_little_more(n):
    sensor = fg.ShackHartmann.annular(n, 0, 0.5)
    mirror = Mirror.for_field(sensor, 10e3, 30, 0.8)
    radii = np.hypot(*(mirror.centres - n / 4).T)
    light = n / 4 + 10e3 * 30 * sky.ARCSECOND
    assert light + 0.8 < radii.max() < light + 2.2 * 0.8
    assert len(radii) > np.pi * (light / 0.8 + 1) ** 2
    ground = Mirror.for_field(sensor, 0, 30, rings=0)
    assert np.allclose(ground.centres, sensor.points)


ASIDE = Mirror([[500.0, 0], [501, 0]], Influence(1.0), 5e3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda t, m: PseudoOpenLoop(t, m, predict=True), "prediction is for one direction"),
        (lambda t, m: PseudoOpenLoop(t), "needs a Mirror"),
        (lambda t, m: PseudoOpenLoop(t, [m[0], np.eye(2)]), "Mirror objects alone"),
        (lambda t, m: PseudoOpenLoop(t, [m[0], ASIDE]), "no science direction passes"),
        (lambda t, m: PseudoOpenLoop(t, m * 9), "number of mirrors"),
        (
            lambda t, m: PseudoOpenLoop(
                fg.Reconstructor(SENSOR, sky.TURBULENCE, 1, None, "numpy"), m
            ),
            "Tomography",
        ),
        (lambda t, m: PseudoOpenLoop.from_interaction(t, np.ones((3, 3))), "must have shape"),
        (lambda t, m: PseudoOpenLoop.from_interaction(t, np.zeros((t.n_slopes, 9))), "star 0"),
        (lambda t, m: Mirror.for_field(SENSOR, 1e5, 3000, 0.1), "size limit"),
        (lambda t, m: Mirror(m[0].centres, m[0].influence, np.nan), "height"),
    ],
)
def test_what_is_impossible_is_named(make, message):
    sensor = fg.ShackHartmann.annular(5, 0, 0.5)
    stars = [GuideStar(sensor, (x, 0)) for x in (-9, 9)]
    tomography = Tomography(
        stars, sky.TURBULENCE, [0], [1], directions=[(0, 0), (5, 5)], backend="numpy"
    )
    with pytest.raises((ValueError, TypeError), match=message):
        make(tomography, two_mirrors(sensor))
