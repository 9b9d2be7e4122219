"""What happens on a machine with a GPU, against a driver made here."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from frim_gpu.backends.cuda import driver
from frim_gpu.benchmark import machine
from frim_gpu.benchmark.cases import available, set_up
from frim_gpu.benchmark.workload import Workload
from tests import conftest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the library has Linux's name")

LIBRARY = """
#include <cstring>
extern "C" {
int cuInit(int) { return STATUS; }
int cuDriverGetVersion(int* v) { *v = VERSION; return 0; }
int cuDeviceGetCount(int* n) { *n = 1; return 0; }
int cuDeviceGet(int* d, int i) { *d = i; return 0; }
int cuDeviceGetName(char* name, int, int) { strcpy(name, "Mock"); return 0; }
int cuDeviceGetAttribute(int* v, int key, int) { *v = key == 75 ? SM / 10 : SM % 10; return 0; }
}
"""


@pytest.mark.parametrize(
    ("status", "version", "capability", "extra"),
    [
        (0, 13010, 90, "toolkit13"),
        (0, 12040, 90, "toolkit12"),
        (0, 13000, 70, "toolkit12"),  # A V100, which CUDA 13 has dropped.
        (100, 13000, 90, "nvrtc"),  # A driver with no device.
    ],
)
def test_make_installs_the_cupy_that_suits_the_driver(tmp_path, status, version, capability, extra):
    flags = [f"-DSTATUS={status}", f"-DVERSION={version}", f"-DSM={capability}"]
    command = ["g++", "-shared", "-fPIC", *flags, "-xc++", "-", "-o", tmp_path / "libcuda.so.1"]
    subprocess.run(command, input=LIBRARY, text=True, check=True)
    planned = subprocess.check_output(
        ["make", "--dry-run", "--always-make", "demo", "test", f"PYTHON={sys.executable}"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"LD_LIBRARY_PATH": str(tmp_path)},
        text=True,
    )
    extras = [name for name in ("toolkit12", "toolkit13", "nvrtc") if f'".[{name}]"' in planned]
    assert extras == [extra]


@pytest.fixture
def unusable_gpu(monkeypatch):
    found = driver.Driver((12, 4), [("Mock", (7, 0))])
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(conftest, "why_no_gpu", lambda: "CuPy is missing")
    for module in ("cli.doctor.diagnostics", "benchmark.cases", "benchmark.machine"):
        monkeypatch.setattr(f"frim_gpu.{module}.find_driver", lambda: found)
    monkeypatch.setattr(conftest, "find_driver", lambda: found)


def test_a_gpu_that_cannot_be_used_is_never_passed_over_in_silence(unusable_gpu, cli):
    assert cli.status(["doctor"]) == 1
    assert "Mock (sm_70), driver for CUDA 12.4" in cli.out
    assert "needs the 'cuda12' extra" in cli.out
    with pytest.raises(pytest.fail.Exception, match="there is a GPU"):
        conftest.require_gpu()
    with pytest.warns(UserWarning, match="no rows for cuda: CuPy cannot be imported"):
        assert available(set_up(Workload(4, frames=1), "frim")[0], ["cuda", "numpy"]) == ["numpy"]
    assert "Mock" in machine.describe()["gpu"]
