"""The control law, on every back end against NumPy's."""

import copy
import importlib
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import frim_gpu as fg
from frim_gpu.backends.numba.products import runs, segments, windows
from frim_gpu.backends.numba.products.tables import SEGMENTS
from frim_gpu.backends.products import dense_product, product
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.control.supervision.predictor import Learner
from frim_gpu.law.state import State
from tests.conftest import choose
from tests.control import benches
from tests.emulator import standin

SENSOR = fg.ShackHartmann.annular(7, 0.0, 0.2)
MATRIX = benches.interaction(SENSOR, benches.actuators(SENSOR, 20, (0.03, 0.0)), 0.2)
MATRIX[:, 30] = 0  # A dead actuator, so that the piston is chosen too.
MATRIX = np.column_stack([MATRIX, np.argwhere(SENSOR.mask).T[::-1].ravel() - 3.0])  # And a focus.
PLACES = ["numba", pytest.param("emulated-tile", marks=[pytest.mark.emulated, pytest.mark.slow])]
PLACES.append(pytest.param("cuda-tile", marks=pytest.mark.gpu))


@given(st.integers(4, 21), st.integers(4, 21), st.integers(1, 70), st.integers(0, 99))
def test_each_layout_of_a_product(height, width, count, seed):
    random = np.random.default_rng(seed)
    grids = np.zeros((count, height, width), np.float32)
    for grid in grids[seed % 2 :]:
        y, x = random.integers(height - 3), random.integers(width - 3)
        grid[y : y + 4, x : x + 4] = random.normal(size=(4, 4))
    local = sparse.csr_array(grids.reshape(count, -1))
    fried = fg.ShackHartmann(np.ones((height + 6, width + 12))).matrix  # Short rows are gathered.
    scattered = sparse.random_array((count, height), density=0.3, rng=random)
    assert runs.lay_out(fried)
    assert windows.lay_out(local.T.tocsr(), width) or not local.nnz
    for matrix in (local, local.T, fried, fried.T, scattered):
        x, out = (random.normal(size=length).astype(np.float32) for length in matrix.shape[::-1])
        pickle.loads(pickle.dumps(product(matrix, x.dtype, width)))(x, out)
        assert np.allclose(out, matrix @ x, atol=1e-3)


def banded_rows(height, width, random):
    """Each row has a few runs of neighbouring columns, and the last reaches the last column."""
    firsts = random.integers(width - 10, size=(height, 3, 1))
    firsts[-1] = width - 11
    values = random.normal(size=(height, 3, 11)) * (random.random((height, 1, 1)) > 0.1)
    rows = np.arange(height).repeat(33)
    columns = np.ravel(firsts + np.arange(11))
    matrix = sparse.csr_array((values.ravel(), (rows, columns)), (height, width), np.float32)
    matrix.eliminate_zeros()
    return matrix


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_segments_keep_every_row_and_column_in_any_unit(unit):
    random = np.random.default_rng(0)
    matrix = banded_rows(2501, 700, random)
    x = random.normal(size=700).astype(np.float32)
    expected = matrix @ x
    out = np.zeros_like(expected)
    rows, columns = (np.where(random.random(n) < 0.3, unit, 1).astype("f4") for n in matrix.shape)
    assert segments.lay_out((matrix * columns).tocsr()).layout == SEGMENTS
    product(matrix * columns, x.dtype, 1)(x / columns, out)
    assert np.allclose(out, expected, atol=1e-3)
    product(matrix * rows[:, None], x.dtype, 1)(x, out)
    assert np.allclose(out / rows, expected, atol=1e-3)


@given(st.integers(1, 9), st.integers(1, 37), st.integers(1, 37))
def test_the_dense_product(depth, rows, columns):
    random = np.random.default_rng(0)
    a, b = (random.standard_normal((depth, n), np.float32) for n in (rows, columns))
    for right, upper in ((b, False), (a, True)):
        out = np.ones((rows, right.shape[1]), np.float32)
        dense_product()(a, right, out, upper)
        error = out - 1 - a.T @ right
        assert abs(np.triu(error) if upper else error).max() < 1e-4


def eventful_frames(count):
    random = np.random.default_rng(0)
    frames = random.normal(0, 0.5, (count, SENSOR.n_slopes)) + random.normal(size=SENSOR.n_slopes)
    frames[3], frames[5, ::7], frames[8, 11], frames[10] = np.nan, np.inf, 1e4, frames[10] + 90
    return frames


SMALL = {"local": 0, "dense": 2**18, "described": 0}
LAWS = [("local", "float32"), ("dense", "float32"), ("described", "float32")]


def build(law, backend, dtype="float32", **options):
    rec = benches.reconstructor(SENSOR, backend, dtype=dtype, iterations=2)
    if law == "described":
        return PseudoOpenLoop(rec, Mirror.for_sensor(SENSOR), **options)
    return PseudoOpenLoop.from_interaction(rec, MATRIX, dense=law == "dense", **options)


@pytest.mark.parametrize(
    ("law", "dtype"), [*LAWS, pytest.param("local", "float64", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("place", PLACES)
def test_a_loop_agrees_with_numpys(place, law, dtype, monkeypatch):
    def learn(self, sample, gain):
        """A stencil that is in use at once, and depends on the samples."""
        self.active, self.limit = True, 0.5
        means = np.nan_to_num(sample).reshape(-1, len(self.coefficients) + 1).mean(axis=0)
        self.coefficients = 0.01 * np.tanh(means[:-1] + 1)
        return True

    monkeypatch.setattr(Learner, "learn", learn)
    monkeypatch.setattr("frim_gpu.control.calibration.matrix.SMALL", SMALL[law])
    backend = choose(place, monkeypatch)
    xp = importlib.import_module("cupy") if backend == "cuda" else np
    options = {"delay": 1.5, "leak": 0.02, "stroke": 3.0, "max_change": 1.0, "predict": True}
    ours, plain = (build(law, name, dtype, **options) for name in (backend, "numpy"))
    assert len(plain.law.configuration.fit.right) == 2 * (law == "local")
    weights = np.linspace(0, 2, SENSOR.n_slopes)
    mirror = benches.Delay(plain.commands, 1.5)
    for t, sky in enumerate(eventful_frames(100)):
        frame = sky - plain.law.configuration.slopes_of(mirror.shown())
        library = np if t in (0, 20) else xp  # The commands are where the slopes were.
        given = [frame, weights if t % 5 == 0 else None]
        moved = [None if a is None else library.asarray(a) for a in given]
        commands = ours.step(moved[0], weights=moved[1])
        assert isinstance(commands, library.ndarray)
        expected = plain.step(given[0], weights=given[1])
        mirror.send(expected)
        found = commands if library is np else commands.get()
        assert np.allclose(found, expected, atol=3e-3 if dtype == "float32" else 1e-8), t
        assert ours.held == plain.held == (t == 3)
        for controller in (ours, plain):
            controller.skip(t == 12)
    for name in ("bias", "safe_commands", "status"):
        found, expected = (c.law.save()[0][State._fields.index(name)] for c in (ours, plain))
        assert abs(found - expected).max() < 0.01 * abs(expected).max()


@pytest.mark.parametrize("place", PLACES)
def test_a_probe_and_a_runaway_agree_with_numpys(place, monkeypatch):
    backend = choose(place, monkeypatch)
    xp = importlib.import_module("cupy") if backend == "cuda" else np
    outcomes = []
    for name, library in ((backend, xp), ("numpy", np)):
        loop = build("dense", name, delay="auto", gain="auto")
        sent, closed = [np.zeros(MATRIX.shape[1])] * 3, []
        with pytest.warns(UserWarning, match="wrong sign"):  # noqa: PT031
            for t, sky in enumerate(benches.blown(SENSOR, 0.01 * np.arange(150))):
                slopes = (sky - 2 * MATRIX @ sent[-3]) * (1 if t < 95 else -1)
                commands = loop.step(library.asarray(slopes))
                sent.append(commands.copy() if library is np else commands.get())
                closed.append(loop.closed)
        assert (loop.delay, loop.scale) == pytest.approx((3, 2), rel=0.02)
        outcomes.append((closed, sent))
    assert outcomes[0][0] == outcomes[1][0]
    assert np.allclose(outcomes[0][1], outcomes[1][1], rtol=0.01, atol=0.02)


@pytest.mark.slow
@pytest.mark.emulated
def test_a_frame_on_a_gpu_is_two_launches_and_compiles_nothing(monkeypatch):
    machine = standin.install(monkeypatch)
    rec = benches.reconstructor(SENSOR, "cuda", iterations=1, tracking=True)
    controller = PseudoOpenLoop.from_interaction(rec, MATRIX)
    controller.gain, controller.leak = np.float64(0.5), 0  # Any kind of number will do.
    sky = benches.blown(SENSOR, 0.01 * np.arange(61)).astype(np.float32)
    sent, machine.stream = [np.zeros(MATRIX.shape[1])] * 2, standin.Stream(7)
    for library, transfers in ((standin, {}), (np, {"to device": 1, "to host": 1})):
        for t, frame in enumerate(sky):
            slopes = library.asarray(frame - MATRIX @ sent[-2], np.float32)
            machine.counts.clear()
            machine.launches.clear()
            commands = controller.step(slopes)
            controller.prepare()
            controller.skip(t == 59)
            if controller.law.clock > 1:  # The guard waits for the first frame, and then the 126th.
                assert machine.counts == transfers  # No allocation, compilation or other wait.
            assert [launch.stream for launch in machine.launches] == [7] * (2 + (t == 59))
            sent.append(commands.copy() if library is np else commands.get())
        assert (sky[-1] - MATRIX @ sent[-1]).std() < 0.2 * sky.std()
    assert np.array_equal(pickle.loads(pickle.dumps(controller)).commands, commands)


@pytest.mark.slow
@pytest.mark.emulated
def test_a_faulty_law_is_refused_and_a_sound_one_leaves_the_solver_as_it_was(monkeypatch):
    machine = standin.install(monkeypatch)
    rec, frames = benches.reconstructor(SENSOR, "cuda"), eventful_frames(11)
    rec.step(frames[0])
    twin = copy.copy(rec)
    PseudoOpenLoop(rec)
    assert np.array_equal(rec.step(frames[1]), twin.step(frames[1]))
    machine.edit = lambda code: code.replace("value + bias[i]", "value - bias[i]")
    with pytest.raises(fg.BackendUnavailableError, match="control law differs from NumPy"):
        PseudoOpenLoop(copy.copy(rec))
