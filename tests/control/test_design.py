"""The route from a mirror to its law: the least-squares fit, the aliasing, and the check."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize

import frim_gpu as fg
from frim_gpu.control import Influence, Mirror, PseudoOpenLoop
from frim_gpu.control.fit import aliasing, bias
from frim_gpu.control.fit.stability import StabilityCheck
from frim_gpu.law.operators import Operator
from frim_gpu.tomography import GuideStar, Tomography
from tests.control import benches
from tests.tomography import field, sky


def waves(points):
    """A phase that the nodes sample well, at points in subapertures."""
    random = np.random.default_rng(0)
    return np.sin(points @ random.normal(0, 0.6, (2, 20)) + random.uniform(0, 7, 20)).sum(axis=-1)


def errors(sensor, mirror, commands):
    """Return the variance that some commands leave of `waves`, and the least for ones no larger."""
    points = (np.argwhere(sensor.mask.repeat(3, 0).repeat(3, 1))[:, ::-1] + 0.5) / 3
    shapes = mirror.influence(np.linalg.norm(points[:, None] - mirror.centres, axis=-1))
    basis = (shapes - shapes.mean(axis=0))[:, mirror.alive]
    normal = linalg.cholesky(basis.T @ basis + 1e-9 * np.eye(basis.shape[1]))
    wanted = linalg.solve_triangular(normal, basis.T @ waves(points), trans="T")
    stroke = abs(commands).max()
    best = basis @ optimize.lsq_linear(normal, wanted, (-stroke, stroke), tol=1e-4).x
    return np.var(shapes @ commands - waves(points)), np.var(best - waves(points))


def fitted(sensor, mirror, frames=60):
    """Return a loop that has seen `waves` with no feedback, and their slopes."""
    rec = fg.Reconstructor(sensor, fg.Kolmogorov(1.0), 0.03, backend="numba")
    slopes = sensor.slopes(waves(np.moveaxis(np.indices(sensor.nodes.shape)[::-1], 0, -1)))
    loop = PseudoOpenLoop(rec, mirror, feedback=False)
    for _ in range(frames):
        loop.step(slopes)
    return loop, slopes


def coarse(sensor, pitch):
    axis = np.arange(-pitch, len(sensor.mask) + 2 * pitch, pitch) + 0.3
    places = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    is_near = np.hypot(*(places - len(sensor.mask) / 2).T) < len(sensor.mask) / 2 + 1.5 * pitch
    return Mirror(places[is_near], Influence(pitch))


@pytest.mark.parametrize(
    ("n", "pitch", "excess"), [(14, 3.0, 1.1), (40, 2.3, 1.2)], ids=["exact fit", "local fit"]
)
def test_a_coarse_mirror_is_fitted_by_least_squares_and_not_at_its_actuators(n, pitch, excess):
    sensor = fg.ShackHartmann.annular(n)
    mirror = coarse(sensor, pitch)
    ours, least = errors(sensor, mirror, fitted(sensor, mirror)[0].commands)
    assert ours < excess * least
    assert errors(sensor, mirror, mirror.fit(waves(mirror.centres)))[0] > 1.3 * least


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "profile", "coupling"),
    [(10, "gaussian", 0.3), (24, "gaussian", 0.3), (24, "gaussian", 0.5), (24, "matern-3/2", 0.3)],
)
def test_a_mirror_of_any_width_takes_nearly_the_shape_of_the_phase(n, profile, coupling):
    sensor = fg.ShackHartmann.annular(n)
    mirror = Mirror.for_sensor(sensor, profile, coupling)
    loop, slopes = fitted(sensor, mirror)
    ours, least = errors(sensor, mirror, loop.commands)
    assert ours < least + 0.03  # A tenth of the fitting error, where the pitch is r0.
    loop.update(gain=1.95)  # As with an exact fit, any gain below 2 settles.
    before, after = [loop.step(slopes).copy() for _ in range(500)][-2:]
    assert np.allclose(before, after, atol=0.01)


@pytest.mark.parametrize("n", [10, 20], ids=["exact fit", "local fit"])
def test_the_others_take_over_from_an_actuator_that_dies_in_the_loop(n):
    sensor = fg.ShackHartmann.annular(n)
    mirror = Mirror.for_sensor(sensor)
    loop, slopes = fitted(sensor, mirror)
    untouched = loop.commands.copy()
    is_inner = np.hypot(*(mirror.centres - n / 2).T) < n / 3
    mirror.disable(dead := int(np.argmax(abs(untouched) * is_inner)))
    for _ in range(40):
        commands = loop.step(slopes)
    ours, least = errors(sensor, mirror, commands)
    assert commands[dead] == 0
    assert ours < least + 0.03 < errors(sensor, mirror, untouched * mirror.alive)[0]


def test_the_aliasing_of_fried_slopes_is_zero():
    sensor = fg.ShackHartmann(np.random.default_rng(0).random((9, 12)) > 0.1)
    slopes = sensor.slopes(np.random.default_rng(1).normal(size=sensor.nodes.shape))
    assert abs(aliasing.dealiasing(sensor.grid) @ slopes).max() < 1e-12
    assert abs(aliasing.dealiasing(sensor.grid) @ slopes[::-1]).max() > 0.01


@pytest.mark.slow
def test_in_the_pupil_it_is_within_1_percent_of_a_fit_to_layers_of_half_the_pitch(monkeypatch):
    """On 24 × 24 with a pitch of 2.7 r0, under plane waves whose gradients are averaged."""
    sensor = fg.ShackHartmann.annular(24, 0.14, 2.7 * sky.TURBULENCE.r0)
    mirror = Mirror.for_sensor(sensor)
    star = GuideStar(sensor, noise=0.1)
    bench = field.Bench([star], [mirror], [(0, 0)], ([0.0, 1.0, 2.0], [0.6, 0.25, 0.15]))
    air = bench.turbulence(300)
    noise = np.sqrt(0.1 * 2.7 ** (5 / 3))  # As `simulate` assumes.

    def rms(solver):
        loop = PseudoOpenLoop(solver, mirror, gain=0.7, delay=2)
        return np.sqrt(bench.run(loop.step, *air)[0][50:].mean())

    rec = fg.Reconstructor(sensor, sky.TURBULENCE, noise, iterations=3)
    stars = [replace(star, noise=noise)]
    ours = rms(rec)
    assert ours < 1.01 * rms(Tomography(stars, sky.TURBULENCE, [0], [1], 3, directions=[(0, 0)]))
    for share in (0, 2):
        monkeypatch.setattr(aliasing, "WEIGHT", share * 0.11)
        assert rms(rec) > 1.01 * ours


def laws():
    sensor = fg.ShackHartmann.annular(6, 0, 0.5)
    mirrors = [field.disc_mirror(sensor, 0.5, 0), field.disc_mirror(sensor, 0.7, 9e3)]
    wide = field.Bench(field.five_stars(sensor), mirrors, [(0, 0), (9, 4)])
    rec = benches.reconstructor(sensor, "numpy")
    matrix = benches.interaction(sensor, benches.actuators(sensor), 0.5)
    return {
        "phase": lambda: PseudoOpenLoop(rec),
        "described": lambda: PseudoOpenLoop(rec, mirrors[0]),
        "measured": lambda: PseudoOpenLoop.from_interaction(rec, matrix),
        "field": lambda: PseudoOpenLoop(wide.tomography(), mirrors),
        "measured field": lambda: PseudoOpenLoop.from_interaction(wide.tomography(), wide.matrix),
    }


@pytest.mark.parametrize(
    "name",
    [
        "phase",
        "described",
        "measured",
        "field",
        pytest.param("measured field", marks=pytest.mark.slow),
    ],
)
def test_every_law_ends_with_the_stability_check(name, monkeypatch):
    radii = []
    growth = StabilityCheck.growth
    monkeypatch.setattr(
        StabilityCheck, "growth", lambda *given: radii.append(growth(*given)) or radii[-1]
    )
    laws()[name]()
    assert len(radii) == 2
    assert 0.9 < max(radii) < 1


def test_a_fit_over_a_field_whose_bias_would_run_away_goes_without_it(monkeypatch):
    downhill = bias.over_mirrors

    def uphill(*given):
        operator = downhill(*given)
        return Operator(-operator.matrix, -operator.left, operator.right)

    monkeypatch.setattr(bias, "over_mirrors", uphill)
    with pytest.warns(UserWarning, match="would not be stable with its bias integrator"):
        assert laws()["field"]().law.configuration.bias_leak is None
