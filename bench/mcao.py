"""MORFEO's set-up and control frame, beside the dense product from its slopes to its commands.

python -m bench.mcao [memory] [speed] [accuracy]
"""

import sys

import numpy as np

from bench.tomography import FRACTIONS, HEIGHTS, NOISE, TURBULENCE, set_up
from frim_gpu import ShackHartmann
from frim_gpu.benchmark.timing import Contender, alternating, race
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.simulation import Config
from frim_gpu.tomography import GuideStar, Tomography
from tests.tomography import test_mcao

FRAMES = 16  # In a timed call, so that it has the bias integrator's share.


def morfeo(iterations=1):
    config = Config.preset("morfeo")
    sensor, low = ShackHartmann.annular(68, 0.28, 39 / 68), ShackHartmann([[1]], 39.0)
    stars = [
        GuideStar(low, (s.x, s.y), noise=NOISE, pupil=sensor.mask)
        if s.subapertures
        else GuideStar(sensor, (s.x, s.y), s.height, NOISE, rotation=s.rotation)
        for s in config.stars
    ]
    options = {"directions": config.square(3), "backend": "numba", "threads": 2}
    solver = Tomography(stars, TURBULENCE, HEIGHTS, FRACTIONS, iterations, **options)
    mirrors = [Mirror.for_field(sensor, own.height, 55, own.pitch) for own in config.mirrors]
    return PseudoOpenLoop(solver, mirrors, gain=0.7, delay=2)


def closed(loop):
    """Return a call that runs some frames, with the model in the place of the mirrors."""
    law, random = loop.law, np.random.default_rng(0)
    problem = loop.reconstructor.measurement.problem
    still = problem.sensing @ problem.recursion.colour(random.normal(size=problem.size))
    sky = (still + random.normal(0, NOISE, (FRAMES, len(still)))).astype(np.float32)
    slopes = np.empty_like(sky[0])

    def frames():
        for frame in sky:
            loop.step(np.subtract(frame, law.state.mirror[(law.clock - 2) % 3], out=slopes))
            loop.prepare()

    return frames, sky


def memory():
    set_up("MORFEO", morfeo)


def speed():
    loops = {count: morfeo(count) for count in (1, 2, 3)}
    dense = np.full((len(loops[1].commands), len(loops[1].open_loop_slopes)), 1e-6, np.float32)
    print(f"{dense.shape[1]} slopes to {dense.shape[0]} commands, on two cores")
    field = [
        Contender("dense product", alternating(dense.dot, closed(loops[1])[1][:2]), 0, settle=0.2)
    ]
    field += [Contender(f"{n} iterations", closed(loop)[0], 0) for n, loop in loops.items()]
    first, *rows = race(field, 3.0, rounds=5)
    print(f"  {first['name']:16}{first['median_us']:8.0f} us")
    for row, loop in zip(rows, loops.values(), strict=True):
        assert loop.closed
        assert not loop.notice
        each = row["median_us"] / FRAMES
        print(f"  {row['name']:16}{each:8.0f} us {first['median_us'] / each:5.1f}x")


def accuracy():
    """Print our variance over the field, over that of the exact dense loop."""
    for name in test_mcao.STARS:
        loops = (
            test_mcao.loop_of(name),
            test_mcao.measured(name),
            test_mcao.measured(name, dense=True),
        )
        ratios = (test_mcao.error(name, loop.step) / test_mcao.exact(name) for loop in loops)
        print("{:8} described {:.2f}, measured {:.2f}, dense fit {:.2f}".format(name, *ratios))


if __name__ == "__main__":
    parts = {"memory": memory, "speed": speed, "accuracy": accuracy}
    for name in sys.argv[1:] or parts:
        parts[name]()
