"""What one core of this machine could do at best."""

import os
import platform
import re
import timeit
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from frim_gpu import __version__
from frim_gpu.backends.cuda.driver import find_driver

# For each node and iteration in float32. The paper counts the operations. The Numba passes make
# 19 loads and stores, over 8 arrays.
_OPERATIONS = 34
_BYTES = 19 * 4
_ARRAYS = 8


def describe() -> dict[str, Any]:
    """Return the processor, its number of cores, and the GPU if there is one."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = model[1] if model else platform.machine()
    driver = find_driver()
    return {"cpu": cpu, "cores": os.cpu_count(), "gpu": str(driver) if driver else None}


def limit(nodes: int, iterations: int) -> dict[str, Any]:
    """Estimate a solve from zero, from the measured bandwidth and arithmetic rate."""
    # Below this length, NumPy's overhead would be measured, and not the cache.
    length = max(_ARRAYS * nodes // 2, 2**16)
    raw = np.ones(2 * length + 32, np.float32)
    a, b = raw[-raw.ctypes.data % 64 // 4 :][: 2 * (length // 16 * 16)].reshape(2, -1)
    bandwidth = 3 * a.nbytes / min(timeit.repeat(lambda: np.add(a, b, out=a), number=1, repeat=100))
    square = np.ones((512, 512), np.float32)
    with threadpool_limits(1):
        rate = 2 * 512**3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=10))
    passes = iterations + 1  # The first residual is one more.
    seconds = passes * nodes * max(_BYTES / bandwidth, _OPERATIONS / rate)
    facts = {"estimated": True, "gb_per_s": bandwidth / 1e9, "gflop_per_s": rate / 1e9}
    return {"name": "limit of one core, from zero to 5%", "median_us": seconds * 1e6, **facts}


def environment() -> list[str]:
    """Describe the machine and the packages, with nothing that identifies a user."""
    packages = {dist.name.lower(): dist.version for dist in metadata.distributions() if dist.name}
    for_gpu = sorted(name for name in packages if name.startswith(("cupy", "nvidia-cuda-nvrtc")))
    versions = (
        f"{name} {packages[name]}" if name in packages else f"no {name}"
        for name in ["numpy", "scipy", "numba", *(for_gpu or ["cupy"])]
    )
    return [
        f"frim-gpu {__version__}, Python {platform.python_version()}",
        f"{platform.system()} {platform.machine()}, {find_driver() or 'no NVIDIA GPU'}",
        ", ".join(versions),
    ]
