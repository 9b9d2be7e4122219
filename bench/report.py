"""The time and the memory of `frim-gpu report`, on a long recording of 40 x 40.

python -m bench.report FOLDER [FRAMES]

A million frames take 36 GB in that folder, until it ends.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from frim_gpu.telemetry import read_recording
from tests.telemetry import nights

_REPEAT = 2500  # Frames.


def main(folder, frames="1000000"):
    with tempfile.TemporaryDirectory(dir=folder) as name:
        path = Path(name, "night.rec")
        nights.simulated(path, _REPEAT, {}, {"sensor.subapertures": 40})
        rows = np.array(read_recording(path).frames)
        with path.open("ab") as file:
            for _ in range(int(frames) // _REPEAT - 1):
                rows["frame"] += _REPEAT
                rows["time"] += _REPEAT / nights.RATE
                rows.tofile(file)
        del rows
        start = time.perf_counter()
        command = [sys.executable, "-m", "frim_gpu", "report", path, "-o", Path(name, "a.html")]
        subprocess.run(command, check=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
        print(f"{time.perf_counter() - start:.0f} s, and {peak:.0f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
