import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist, pdist

import frim_gpu as fg
from frim_gpu.control import Influence, Mirror, fekete_points, log_determinant
from frim_gpu.control.mirror import actuators
from frim_gpu.control.mirror.influence import PROFILES
from frim_gpu.control.mirror.interpolation import DenseFit, SparseFit
from tests import oracles

RANDOM = np.random.default_rng(0)
CENTRES = 0.5 * (np.argwhere(np.ones((22, 22))) + RANDOM.uniform(-0.1, 0.1, (484, 2)))
PHASE = RANDOM.normal(size=484)
POINTS = RANDOM.uniform(0, 10, (40, 2))


@pytest.fixture(params=[DenseFit, SparseFit])
def dm(request, monkeypatch):
    monkeypatch.setattr(actuators, "DENSE_ACTUATORS", 0 if request.param is SparseFit else 999)
    built = Mirror(CENTRES, Influence(0.5))
    assert isinstance(built._fit, request.param)
    return built


def dense_fit(dm, phase, used):
    commands = np.zeros(len(phase))
    gram = dm.influence(cdist(dm.centres[used], dm.centres[used]))
    commands[used] = np.linalg.solve(gram, phase[used])
    return commands


@pytest.mark.parametrize("profile", PROFILES)
def test_each_profile_has_its_coupling_gradient_and_fit(profile, monkeypatch):
    monkeypatch.setattr(actuators, "DENSE_ACTUATORS", 0)
    dm = Mirror(CENTRES, Influence(0.5, profile, 0.15))
    assert dm.influence([0, 0.5]) == pytest.approx([1, 0.15])
    commands = dm.fit(PHASE)
    assert oracles.relative(commands, dense_fit(dm, PHASE, dm.alive)) < 1e-5
    differences = [
        (dm.surface(commands, POINTS + h) - dm.surface(commands, POINTS - h)) / 2e-7
        for h in 1e-7 * np.eye(2)
    ]
    assert np.allclose(dm.gradient(commands, POINTS), np.transpose(differences), atol=1e-5)


def test_the_surface_is_scipys_interpolant(dm):
    epsilon = np.sqrt(-np.log(0.3)) / 0.5
    expected = RBFInterpolator(CENTRES, PHASE, kernel="gaussian", epsilon=epsilon, degree=-1)
    assert np.allclose(dm.surface(dm.fit(PHASE), POINTS), expected(POINTS), atol=1e-4)


def test_dead_added_and_missing_need_no_new_factorisation(dm, monkeypatch):
    monkeypatch.setattr("scipy.linalg.cholesky", None)
    monkeypatch.setattr(fg.ASAP, "factor", None)
    for actuator in (0, 200, 200, 483):
        dm.disable(actuator)
    dm.add([3.27, 4.74])
    phase = np.append(PHASE, 1.0)
    phase[[7, 8, 200]] = np.nan
    expected = dense_fit(dm, phase, dm.alive & np.isfinite(phase))
    assert np.count_nonzero(expected) == 480
    assert oracles.relative(dm.fit(phase), expected) < 1e-4
    with pytest.raises(ValueError, match="already an actuator"):
        dm.add(CENTRES[5])


def test_tracking_follows_a_moving_phase(dm):
    commands, track = np.zeros(484), dm.tracker(float)
    for t in range(10):
        phase = PHASE * np.cos(t / 50) + PHASE[::-1] * np.sin(t / 50)
        track(phase, commands)
    assert oracles.relative(commands, dm.fit(phase)) < 5e-3


def test_the_piston_is_a_dot_product(dm):
    expected = dm.surface(dm.fit(PHASE), POINTS).mean()
    assert dm.readout(POINTS) @ PHASE == pytest.approx(expected)


def test_log_determinant_and_its_gradient():
    influence, centres, step = (
        Influence(0.5, "matern-5/2"),
        CENTRES[:40],
        RANDOM.normal(size=(40, 2)),
    )
    value, gradient = log_determinant(centres, influence)
    assert value == pytest.approx(np.linalg.slogdet(influence(cdist(centres, centres)))[1])
    up, down = (log_determinant(centres + h * step, influence)[0] for h in (1e-6, -1e-6))
    assert (gradient * step).sum() == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_fekete_points_spread_over_the_pupil():
    triangle = fekete_points(3, 2.0, Influence(1.0))
    assert pdist(triangle) == pytest.approx([np.sqrt(3)] * 3, rel=1e-3)
    points = fekete_points(60, 8.0, Influence(1.0), obscuration=0.3)
    radius = np.linalg.norm(points - 4, axis=1)
    assert (radius.min(), radius.max()) == pytest.approx((1.2, 4))
    assert pdist(points).min() > 0.8


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Influence(1.0, "cubic"), "profile must be one of"),
        (lambda: Influence(1.0, coupling=1.0), "coupling"),
        (lambda: Mirror([[0, 0], [0, 0]], Influence(1.0)), "too close"),
        (lambda: Mirror([0, 1, 2], Influence(1.0)), r"shape \(P, 2\)"),
        (lambda: Mirror([[0, 0]], Influence(1.0)).fit([1, 2]), "must have shape"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
