import fcntl
import functools
import importlib
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from frim_gpu import BackendUnavailableError
from frim_gpu.backends.cuda.device import Device
from frim_gpu.backends.cuda.driver import find_driver
from frim_gpu.cli import main
from tests.emulator import standin

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


# How a small sensor is spread over the GPU: as one tile, a block for each tile, or two blocks.
SPREADS = {"tile": None, "tiles": 16, "patches": 2}
GPUS = [
    pytest.param(f"{where}-{spread}", marks=mark)
    for where, mark in [("cuda", pytest.mark.gpu), ("emulated", pytest.mark.emulated)]
    for spread in SPREADS
]
# These go first. Each compiles other kernels than its neighbour, so two workers share that work.
COMPILING = "test_array_types.py", "test_backends.py", "test_coarse.py", "test_manual.py"


@functools.cache
def why_no_gpu():
    try:
        Device(None)
    except BackendUnavailableError as error:
        return str(error)


def pytest_report_header():
    return f"GPU: {find_driver() or 'none, so the CUDA kernels run only on the emulator'}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Solving for w is rare, and would have Numba compile its solver twice more."""
    places = {name: k - len(COMPILING) for k, name in enumerate(COMPILING)}
    items.sort(key=lambda item: places.get(item.path.name, 0))
    for item in items:
        params = item.callspec.params if hasattr(item, "callspec") else {}
        if (params.get("backend"), params.get("unknowns")) == ("numba", "w"):
            item.add_marker(pytest.mark.slow)


def require_gpu():
    if why_no_gpu() and find_driver():
        pytest.fail(f"there is a GPU ({find_driver()}), but {why_no_gpu()}", pytrace=False)
    if why_no_gpu():
        pytest.skip(why_no_gpu())


def spread_over(blocks, monkeypatch):
    """Cut even a small sensor into tiles, for a GPU that holds this many blocks."""
    monkeypatch.setattr("frim_gpu.backends.cuda.plan.SHAPES", [(4, 6)])
    monkeypatch.setattr("frim_gpu.backends.cuda.backend.BATCH_UNKNOWNS", 0)
    resident = Device.resident_blocks
    monkeypatch.setattr(Device, "resident_blocks", lambda *args: min(resident(*args), blocks))


def choose(name, monkeypatch):
    where, _, spread = name.partition("-")
    if where == "emulated":
        standin.install(monkeypatch, multiProcessorCount=8)
    if where == "cuda":
        require_gpu()
    if SPREADS.get(spread):
        spread_over(SPREADS[spread], monkeypatch)
    return "cuda" if spread else where


@pytest.fixture(params=["numpy", "numba", *GPUS])
def backend(request, monkeypatch):
    """The name of each back end. "cuda" is a real GPU if there is one, and the emulator too."""
    return choose(request.param, monkeypatch)


@pytest.fixture(params=GPUS)
def cupy(request, monkeypatch):
    choose(request.param, monkeypatch)
    return importlib.import_module("cupy")


@pytest.fixture(scope="session")
def data():
    if "FRIM_GPU_DATA" not in os.environ:
        pytest.skip("FRIM_GPU_DATA does not name the folder of real data")
    return Path(os.environ["FRIM_GPU_DATA"]).resolve()


@pytest.fixture
def default_streams():
    """Only one test at a time may run `serve` on the streams that it takes by default."""
    with open(Path(tempfile.gettempdir(), "frim-gpu-test-streams.lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


class Command:
    """Runs `frim-gpu` in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *arguments):
        status = self.status(arguments)
        assert status == 0, self.err
        return self.out

    def refuses(self, *arguments, saying):
        status = self.status(arguments)
        assert status != 0
        assert len(self.err.splitlines()) == 1, self.err
        assert saying in self.err

    def status(self, arguments):
        self._capsys.readouterr()
        try:
            status = main([word for a in arguments for word in _words(a)])
        except SystemExit as stop:
            status = stop.code
        self.out, self.err = self._capsys.readouterr()
        return status


def _words(argument):
    return argument.split() if isinstance(argument, str) else [str(argument)]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
