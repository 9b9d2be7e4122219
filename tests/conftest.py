import functools
import importlib
import os
from pathlib import Path

import pytest
from hypothesis import settings

from frim_gpu import BackendUnavailableError
from frim_gpu.backends.cuda.device import Device
from frim_gpu.cli import main
from tests.emulator import standin

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


TEAMS = ("block", "grid")
GPUS = [f"cuda-{team}" for team in TEAMS] + [
    pytest.param(f"emulated-{team}", marks=pytest.mark.emulated) for team in TEAMS
]


@functools.cache
def why_no_gpu():
    try:
        Device(None)
    except BackendUnavailableError as error:
        return str(error)


def choose(name, monkeypatch):
    where, _, team = name.partition("-")
    if where == "emulated":
        standin.install(monkeypatch)
    if where == "cuda" and why_no_gpu():
        pytest.skip(why_no_gpu())
    if team == "grid":
        monkeypatch.setattr("frim_gpu.backends.cuda.backend.BLOCK_NODES", 0)
    return "cuda" if team else where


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


class Command:
    """Runs `frim-gpu` in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *arguments):
        status = self._run(arguments)
        assert status == 0, self.err
        return self.out

    def refuses(self, *arguments, saying):
        status = self._run(arguments)
        assert status != 0
        assert len(self.err.splitlines()) == 1, self.err
        assert saying in self.err

    def _run(self, arguments):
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
