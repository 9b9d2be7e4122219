"""Lenslets at any places: their operator, their estimate, their statistics and their loop."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import frim_gpu as fg
from frim_gpu.control import Influence, Mirror, PseudoOpenLoop
from frim_gpu.telemetry import calibrate
from frim_gpu.tomography import GuideStar, Tomography
from tests import oracles
from tests.backends.test_general_sensor import PLACES
from tests.centroiding.frames import lattice
from tests.conftest import choose
from tests.control import benches

PITCH, MIDDLE = 0.2, 3.1 - 0.7j


def xy(z):
    return np.stack([z.real, z.imag], axis=-1)


class Optics:
    """True mean gradients, by a sum over each lenslet's area and not along its edges."""

    def __init__(self, radius, shape="hexagon", turn=7.0, jitter=0.0):
        random = np.random.default_rng(0)
        z = random.permutation(lattice(shape, radius, turn))
        self.centres = MIDDLE + PITCH * (z + jitter * random.normal(size=(len(z), 2)) @ [1, 1j])
        self.sensor = fg.LensletArray(xy(self.centres), PITCH, shape)
        edges = {"hexagon": 6, "square": 4}[shape]
        corners = (
            np.exp(2j * np.pi * (np.arange(edges + 1) + 0.5) / edges) / 2 / np.cos(np.pi / edges)
        )
        thirds = np.array([(1, 1), (4, 1), (1, 4), (2, 2)]) / 6  # Each sector's four triangles.
        within = thirds @ np.array([corners[:-1], corners[1:]])
        self.within = PITCH * within.ravel() * np.exp(1j * np.radians(turn))

    def slopes(self, phase, step=1e-3 * PITCH):
        """Of a function from (...,) places to (..., T) values."""
        z = self.centres[:, None] + self.within
        rises = ((phase(z + way) - phase(z - way)).mean(axis=1) for way in (step, 1j * step))
        return np.concatenate(list(rises)) * PITCH / (2 * step)

    def waves(self, r0, count, seed=0):
        """Return a function for Kolmogorov screens, each a sum of plane waves."""
        random = np.random.default_rng(seed)
        low, high = 0.02, 3 / PITCH
        f = np.geomspace(low, high, 400)
        power = 0.0229 * r0 ** (-5 / 3) * f ** (-5 / 3) * 2 * np.pi * np.log(f[1] / f[0])
        k = 2 * np.pi * f * np.exp(2j * np.pi * 0.382 * np.arange(len(f)))
        sizes = np.sqrt(power)[:, None] * (random.normal(size=(len(f), count, 2)) @ [1, 1j])

        def screens(z, moves=0):
            """One screen may be blown along x by several distances."""
            blown = sizes * np.exp(-1j * k.real[:, None] * moves)
            return (np.exp(1j * (z[..., None] * k.conj()).real) @ blown).real

        return screens


@pytest.mark.parametrize(("shape", "turn"), [("hexagon", 0), ("hexagon", 30), ("square", 20)])
def test_a_slope_is_the_mean_gradient_in_the_frame_of_the_centres(shape, turn):
    optics = Optics(4, shape, turn)
    sensor = optics.sensor
    points = sensor.points @ [1, 1j]
    for phase, most in [(lambda z: (3 - 2j) * z, 1e-9), (lambda z: (z - MIDDLE) ** 3, 0.01)]:
        ours = sensor.slopes(oracles.on_grid(sensor, phase(points).real))
        assert oracles.relative(ours, optics.slopes(lambda z, f=phase: f(z).real)) < most
    assert (
        np.arange(len(optics.centres))
        == sensor.owners(xy(optics.centres[:, None] + optics.within).reshape(-1, 2))
        .reshape(len(optics.centres), -1)
        .T
    ).all()


def error_ratio(optics, prior, noise):
    """Return our error variance over that of the exact estimate, by dense algebra."""
    sensor = optics.sensor
    offsets, weights = sensor.outline(5)
    edges = xy((optics.centres[:, None] + offsets).ravel())
    sums = np.vstack(
        [np.kron(np.eye(len(optics.centres)), w) for w in (weights.real, weights.imag)]
    )
    turbulence = fg.Kolmogorov(PITCH)

    def covariance(a, b):
        return turbulence.structure(cdist(a, b)) / -2

    is_lit = sensor.owners(sensor.points) >= 0
    points = sensor.points[is_lit]
    level = np.eye(len(points)) - 1 / len(points)
    own = level @ covariance(points, points) @ level
    cross = level @ covariance(points, edges) @ sums.T
    total = sums @ covariance(edges, edges) @ sums.T + noise**2 * np.eye(sensor.n_slopes)
    rec = fg.Reconstructor(sensor, turbulence, noise, prior, "numpy", "float64")
    ours = level @ rec.control_matrix()[sensor.nodes.ravel()][is_lit]
    exact = np.linalg.solve(total, cross.T).T
    errors = (np.trace(own - 2 * r @ cross.T + r @ total @ r.T) for r in (ours, exact))
    return next(errors) / next(errors)


@pytest.mark.parametrize("noise", [0.3, 1.0])
def test_the_error_is_near_that_of_the_exact_estimate(noise):
    assert 1 <= error_ratio(Optics(4.5), None, noise) < 1.1


@pytest.mark.parametrize("place", PLACES)
def test_every_back_end_gives_the_phase_and_closes_a_described_loop(place, monkeypatch):
    optics = Optics(4, jitter=0.08)
    sensor = pickle.loads(pickle.dumps(optics.sensor))
    air = optics.waves(0.15, 1)
    slopes = optics.slopes(air)[:, 0]
    rec = fg.Reconstructor(sensor, fg.Kolmogorov(0.15), 0.3, backend=choose(place, monkeypatch))
    is_lit = sensor.owners(sensor.points) >= 0
    points = sensor.points[is_lit]
    truth = air(points @ [1, 1j])[:, 0]
    # The fitting error of a pitch is about 0.3 (pitch / r0)^(5/3), which is 0.5 rad².
    assert np.var(rec.reconstruct(slopes)[sensor.nodes][is_lit] - truth) < 0.5

    mirror = Mirror.for_sensor(sensor)
    matrix = optics.slopes(lambda z: mirror.influence(abs(z[..., None] - mirror.centres @ [1, 1j])))
    loop = PseudoOpenLoop(rec, mirror, delay=2)
    benches.close(loop, matrix, np.tile(slopes, (12, 1)))
    assert np.var(mirror.surface(loop.commands, points) - truth) < 0.7


@pytest.mark.parametrize("noise", [0.2, 1.5])
def test_the_noise_and_r0_are_found(noise):
    optics = Optics(6)
    slopes = optics.slopes(optics.waves(0.15, 60)).T
    found = calibrate(optics.sensor, np.random.default_rng(1).normal(slopes, noise))
    assert found.r0 == pytest.approx(0.15, rel=0.1)
    assert found.noise == pytest.approx(noise, rel=0.1, abs=0.1)


def test_zernike_modes_are_on_the_circle_of_the_lenslets():
    optics = Optics(7)
    focus = lambda z: 3**0.5 * (2 * abs((z - MIDDLE) / (7 * PITCH)) ** 2 - 1)  # noqa: E731
    rec = fg.Reconstructor(optics.sensor, fg.Kolmogorov(PITCH), 0.01, backend="numpy")
    modes = fg.zernike_matrix(optics.sensor, 9) @ rec.reconstruct(optics.slopes(focus)).ravel()
    assert modes == pytest.approx(np.eye(9)[2], abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("place", PLACES[:3])
@pytest.mark.parametrize("actuators", ["square", "hexagon"])
def test_a_measured_matrix_gives_a_local_law_as_good_as_an_integrator(
    actuators, place, monkeypatch
):
    optics = Optics(12)
    sensor = optics.sensor
    random = np.random.default_rng(2)
    centres = MIDDLE + 0.05 + 1.1 * PITCH * lattice(actuators, 12, -4)
    influence = Influence(1.1 * PITCH)
    gains = random.lognormal(0, 0.1, len(centres))
    gains[100] = 0

    def surfaces(z):
        return gains * influence(abs(z[..., None] - centres))

    matrix = optics.slopes(surfaces)
    measured = matrix + random.normal(0, 0.003 * matrix.max(), matrix.shape)
    rec = fg.Reconstructor(
        sensor, fg.Kolmogorov(0.15), 0.5, iterations=3, backend=choose(place, monkeypatch)
    )
    loop = PseudoOpenLoop.from_interaction(rec, measured, gain=0.7, delay=2)
    report = loop.registration
    assert report.local, str(report)
    assert sparse.issparse(loop.law.configuration.fit.matrix)
    assert not report.alive[100]
    inner = report.alive & (abs(centres - MIDDLE) < 11 * PITCH)
    assert abs(report.centres @ [1, 1j] - centres)[inner].max() < 0.03 * PITCH
    assert report.gains[inner] == pytest.approx(gains[inner], rel=0.05)
    assert report.magnification == pytest.approx(1.1, rel=0.02)

    air = optics.waves(0.15, 1)
    points = sensor.points[sensor.owners(sensor.points) >= 0] @ [1, 1j]
    moves = 0.01 * np.arange(8 if "emulated" in place else 60)
    frames = optics.slopes(lambda z: air(z, moves)).T
    inverse = np.linalg.pinv(measured, rtol=0.05)
    state = np.zeros(len(centres))

    def integrator(slopes):
        state[:] += 0.5 * inverse @ slopes
        return state

    truths = air(points, moves).T
    shapes = surfaces(points)

    def error(step):
        sent = [np.zeros(len(centres))] * 2
        left = []
        for truth, frame in zip(truths, frames, strict=True):
            left.append(np.var(truth - shapes @ sent[-2]))
            sent.append(step(random.normal(frame - matrix @ sent[-2], 0.5)).copy())
        return np.mean(left[len(left) // 2 :])

    ours, theirs = error(loop.step), error(integrator)
    assert ours < 1.05 * theirs


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 2],), r"shape \(M, 2\)"),
        (([[0, 0], [0, np.nan]],), "finite"),
        (([[0, 0], [0, 0], [0, 1]],), "distinct"),
        (([[0, 0], [0, 3e-4]],), "overlap"),
        (([[0, 0], [0, 1], [0, 1e9]],), "size limit"),
        (([[0, 0]], 1.0, "round"), "shape"),
    ],
)
def test_what_is_impossible_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fg.LensletArray(*arguments)


def test_tomography_refuses_it():
    sensor = Optics(3).sensor
    with pytest.raises(ValueError, match=r"tomography needs .* not <LensletArray"):
        GuideStar(sensor)
    star = GuideStar(fg.ShackHartmann.annular(4))
    with pytest.raises(ValueError, match="tomography needs"):
        Tomography([star], fg.VonKarman(0.15), [0.0], [1.0], sensor=sensor)
