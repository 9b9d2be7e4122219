"""The time of a simulated step and the peak memory, for each preset with our controller alone.

python -m bench.simulator [PRESET ...]

A step's time has its share of the error budget and of the images. Each preset runs in a process of
its own, so run it twice if the compiler's cache is empty.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

from frim_gpu.simulation import Config, loop, presets


def measure(name):
    starts = []

    def timed(steps, *_, **__):
        starts.append(time.perf_counter())
        return steps

    loop.tqdm = timed  # Its last bar starts with the first frame.
    config = Config.preset(name).replace({"control.controllers": ["frim"]})
    with threadpool_limits(1):
        error = loop.simulate(config).summary()["residual_nm"]
    step = 1e3 * (time.perf_counter() - starts[-1]) / config.frames
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"{name}: {step:.1f} ms a step, {peak:.0f} MB, {error:.1f} nm"


if __name__ == "__main__":
    for name in sys.argv[1:] or presets.PRESETS:
        with ProcessPoolExecutor(1) as pool:
            print(pool.submit(measure, name).result(), flush=True)
