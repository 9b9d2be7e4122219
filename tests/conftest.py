import os
from pathlib import Path

import pytest
from hypothesis import settings

from frim_gpu.cli import main

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(params=["numpy", "numba"])
def backend(request):
    return request.param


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
