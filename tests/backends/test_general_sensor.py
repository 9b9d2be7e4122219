"""A sensor whose operator is not Fried's is right on every back end, or else refused."""

from functools import cached_property

import numpy as np
import pytest
from scipy import sparse

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.grid import Grid, annulus
from frim_gpu.sensor import Sensor
from frim_gpu.telemetry import calibrate
from frim_gpu.tomography import GuideStar
from tests import oracles
from tests.conftest import choose
from tests.control import benches

TURBULENCE = fg.VonKarman(0.15)
PLACES = [
    "numpy",
    pytest.param("numba", marks=pytest.mark.slow),
    pytest.param("emulated-tile", marks=[pytest.mark.emulated, pytest.mark.slow]),
    pytest.param("cuda-tile", marks=pytest.mark.gpu),
]


class Turned(fg.ShackHartmann):
    """Its camera is turned by 30°, and each spot has its own gain."""

    @cached_property
    def matrix(self):
        count = self.n_slopes // 2
        gains = sparse.diags_array(np.linspace(0.5, 1.5, count))
        return sparse.kron([[0.866, 0.5], [-0.5, 0.866]], gains) @ super().matrix


class Wide(Sensor):
    """Half as many spots as cells, each of which takes the mean of two."""

    def __init__(self, n):
        self.grid = Grid(np.ones((n, n)), 0.2)
        self.pitch = 0.2
        self.n_slopes = n * n

    @cached_property
    def matrix(self):
        pairs = sparse.kron(sparse.eye_array(self.n_slopes), [[0.5, 0.5]])
        return pairs @ self.grid.fried_operator()


SENSORS = {
    "turned": Turned(annulus(9, 0.2), 0.2),
    "wide": Wide(8),
    "petals": Turned(oracles.spider(24), 0.2),
}


def dense_estimate(sensor, prior, slopes, noise):
    covariance = oracles.prior_covariance(prior.factor(sensor, TURBULENCE), sensor)
    seen = np.isfinite(slopes)
    matrix = sensor.matrix.toarray()[seen][:, sensor.nodes.ravel()]
    total = matrix @ covariance @ matrix.T + noise**2 * np.eye(len(matrix))
    return oracles.on_grid(sensor, covariance @ matrix.T @ np.linalg.solve(total, slopes[seen]))


@pytest.mark.parametrize("name", ["turned", "wide"])
@pytest.mark.parametrize("place", PLACES)
def test_it_gives_the_dense_estimate_with_its_own_matrix(place, name, monkeypatch):
    sensor = SENSORS[name]
    slopes = oracles.measure(sensor, oracles.fourier_screens(sensor, 0.15, 1)[0], 0.3)
    slopes[3] = np.nan
    rec = fg.Reconstructor(sensor, TURBULENCE, 0.3, backend=choose(place, monkeypatch))
    for noise in (0.3, 1.5):
        rec.update(noise=noise)
        expected = dense_estimate(sensor, fg.FRiM(), slopes, noise)
        assert oracles.relative(rec.reconstruct(slopes), expected) < 1e-3
        assert oracles.relative(rec.step(slopes), expected) < 1e-3


@pytest.mark.parametrize("name", SENSORS)
@pytest.mark.parametrize("place", PLACES[1:])
def test_a_few_iterations_and_a_loop_agree_with_numpys(place, name, monkeypatch):
    sensor = SENSORS[name]
    frames = benches.blown(sensor, 0.05 * np.arange(5))
    ours, plain = (
        benches.reconstructor(sensor, backend) for backend in (choose(place, monkeypatch), "numpy")
    )
    assert oracles.relative(ours.reconstruct(frames), plain.reconstruct(frames)) < 1e-3
    loops = [PseudoOpenLoop(rec, Mirror.for_sensor(sensor)) for rec in (ours, plain)]
    for frame in frames:
        assert oracles.relative(*(loop.step(frame) for loop in loops)) < 1e-3


@pytest.mark.parametrize("is_measured", [False, True])
def test_its_loop_closes(is_measured):
    sensor = SENSORS["turned"]
    mirror = Mirror.for_sensor(sensor)
    matrix = sensor.matrix[:, sensor.nodes.ravel()] @ mirror.matrix(sensor.points)
    rec = benches.reconstructor(sensor, "numpy")
    if is_measured:
        loop = PseudoOpenLoop.from_interaction(rec, matrix)
        assert "not in Fried geometry" in str(loop.registration)
    else:
        loop = PseudoOpenLoop(rec, mirror, delay=2)
    frames = benches.blown(sensor, 0.01 * np.arange(40))
    assert benches.close(loop, matrix, frames)[-1].std() < 0.2 * frames.std()


def test_a_matrix_that_is_changed_in_place_is_noticed():
    sensor = fg.ShackHartmann.annular(6)
    slopes = benches.blown(sensor, [0])[0]
    before = fg.Reconstructor(sensor, fg.Kolmogorov(1.0), 0.1, backend="numpy").reconstruct(slopes)
    sensor.matrix.data *= 2
    after = fg.Reconstructor(sensor, fg.Kolmogorov(1.0), 0.2, backend="numpy").reconstruct(
        2 * slopes
    )
    assert oracles.relative(after, before) < 1e-3


@pytest.mark.parametrize("option", [{"tracking": True}, {"unknowns": "w"}], ids=str)
def test_what_has_no_general_kernel_falls_to_numpy(option):
    rec = fg.Reconstructor(SENSORS["turned"], TURBULENCE, **option)
    assert rec.backend == "numpy"
    assert "only for a sensor in Fried geometry" in rec.skipped_backends["numba"]
    with pytest.raises(fg.BackendUnavailableError, match="Fried geometry"):
        fg.Reconstructor(SENSORS["turned"], TURBULENCE, backend="numba", **option)


def test_what_assumes_fried_geometry_refuses_it():
    sensor = SENSORS["turned"]
    with pytest.raises(ValueError, match="tomography needs a sensor in Fried geometry"):
        GuideStar(sensor)
    with pytest.raises(ValueError, match="calibrate needs a sensor in Fried geometry"):
        calibrate(sensor, np.ones(sensor.n_slopes))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda matrix: matrix[:-2], "a row for each"),
        (lambda matrix: matrix * np.nan, "finite"),
        (lambda matrix: matrix * 0, "not all zeros"),
        (lambda matrix: matrix.toarray() + 1, "outside its `nodes`"),
    ],
)
def test_a_matrix_that_cannot_be_the_sensors_is_refused(change, message):
    sensor = fg.ShackHartmann.annular(6)
    sensor.matrix = change(sensor.matrix)
    with pytest.raises(ValueError, match=message):
        fg.Reconstructor(sensor, TURBULENCE, backend="numpy")
