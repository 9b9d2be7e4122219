"""Tomography's set-up, speed and error, beside pyTomoAO and dense algebra.

python -m bench.tomography [kapa] [elt] [sizes] [accuracy]
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import linalg

import frim_gpu as fg
from frim_gpu.benchmark.cases import variant
from frim_gpu.benchmark.timing import Contender, alternating, race
from frim_gpu.simulation import Atmosphere, Config, Layer
from frim_gpu.tomography import GuideStar, Tomography
from tests.tomography import sky

HEIGHTS = [0, 500, 1000, 2000, 4000, 8000, 16000]
FRACTIONS = [0.456, 0.130, 0.044, 0.051, 0.117, 0.093, 0.111]
JUDGED = slice(-21, None, 4)  # Of the frames, once the steps have caught up.
TURBULENCE, NOISE = fg.VonKarman(0.155), 0.7


def ours(n, lasers, radius, diameter, **options):
    sensor = fg.ShackHartmann.annular(n, 0.28 if lasers == 6 else 0.0, diameter / n)
    angles = 2 * np.pi * np.arange(lasers) / lasers
    stars = [
        GuideStar(sensor, radius * np.array([np.cos(a), np.sin(a)]), 90e3, NOISE) for a in angles
    ]
    return Tomography(stars, TURBULENCE, HEIGHTS, FRACTIONS, 3, **options)


def theirs():
    from pyTomoAO import example_config, tomographicReconstructor

    tomographicReconstructor(example_config("kapa"), force_cpu=True).build_reconstructor(alpha=0.01)


def _measure(build, *arguments):
    start = time.perf_counter()
    build(*arguments)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def set_up(label, *call):
    """Time it in a new process. The first of two runs fills the compiler's cache."""
    for _ in range(2):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak = pool.submit(_measure, *call).result()
    print(f"{label}: set-up in {seconds:.1f} s; the whole process peaks at {peak:.0f} MB")


def in_the_wind(solver, frames=60):
    """Return noisy slopes at 1 kHz, of screens that no prior drew, and the true phase on axis."""
    sensor, random = solver.sensor, np.random.default_rng(0)
    layers = [Layer(**layer.model_dump()) for layer in Config.preset("kapa").atmosphere.layers]
    fine = 2 * np.array(sensor.mask.shape)
    air = Atmosphere(TURBULENCE, tuple(fine + 1), sensor.pitch / 2, layers)
    gradients = sensor.grid.averaged_gradients(np.ones(fine))
    slopes, truth = [], []
    for t in np.arange(frames) / 1e3:
        views = [air.phase(t, star.direction, star.height) for star in solver.stars]
        slopes.append(np.concatenate([gradients @ view.ravel() for view in views]))
        truth.append(air.phase(t)[::2, ::2][sensor.nodes])
    return (slopes + random.normal(0, NOISE, np.shape(slopes))).astype(np.float32), np.array(truth)


def fewest_iterations(solver, slopes, truth):
    """Return how many a frame stay within 15% of the converged variance, less tip and tilt."""
    planes = linalg.orth(np.column_stack([np.ones(truth.shape[1]), solver.sensor.points]))
    converged = variant(solver, "numba", 200)

    def error(phases):
        left = np.array(phases)[:, solver.sensor.nodes] - truth[JUDGED]
        return np.mean((left - left @ planes @ planes.T) ** 2)

    best = error(converged.reconstruct(slopes[JUDGED]))
    for count in range(1, 10):
        stepper = variant(solver, "numba", count)
        if (ratio := error([stepper.step(frame) for frame in slopes][JUDGED]) / best) < 1.15:
            break
    return count, ratio


def speed(n, lasers, radius, diameter):
    solver = ours(n, lasers, radius, diameter)
    slopes, truth = in_the_wind(solver)
    count, excess = fewest_iterations(solver, slopes, truth)
    one, two = (variant(solver, "numba", count, threads) for threads in (1, 2))
    frames, out = slopes[-2:], one.step(slopes[0])
    dense = np.full((solver.sensor.nodes.sum(), solver.n_slopes), 1e-6, np.float32)
    field = [
        Contender("dense product", alternating(dense.dot, frames), 0, settle=0.2),
        Contender("one thread", alternating(one.step, frames, out), 0),
        Contender("two threads", alternating(two.step, frames, out), 0),
    ]
    rows = race(field, 1.5, rounds=5)
    assert one.report.iterations == two.report.iterations == count
    print(f"{lasers} lasers of {n} x {n}, {solver.n_slopes} slopes:", end=" ")
    print(f"{count} iterations a frame leave {excess:.2f} times the converged error")
    for row in rows:
        ratio = rows[0]["median_us"] / row["median_us"]
        print(f"  {row['name']:16}{row['median_us']:8.0f} us {ratio:5.1f}x", flush=True)


def kapa():
    set_up("KAPA, ours", ours, 20, 4, 7.6, 10.0)
    set_up("KAPA, pyTomoAO", theirs)
    speed(20, 4, 7.6, 10.0)


def elt():
    set_up("ELT", ours, 74, 6, 34.0, 39.0)
    speed(74, 6, 34.0, 39.0)


def sizes():
    for n in (24, 32, 40):
        speed(n, 6, 34.0 * n / 74, 39.0 * n / 74)


def accuracy():
    """Print our error variance over that of the exact estimate, on frames of the exact law."""
    sensor = fg.ShackHartmann.annular(14, 0.2, 0.5)
    for radius, noise in [(7.6, 0.5), (17.5, 1.0)]:
        stars = sky.lasers(sensor, radius, noise)
        truth = sky.Sky(stars)
        slopes, phase = truth.draw(256)
        exact = truth.error(truth.estimate(slopes), phase)
        for iterations in (3, 10, None):
            solver = Tomography(stars, sky.TURBULENCE, sky.HEIGHTS, sky.FRACTIONS, iterations)
            ratio = truth.error(solver.reconstruct(slopes), phase) / exact
            print(f"{radius} arcsec, {noise} rad, {iterations or 'all'} iterations: {ratio:.2f}")


if __name__ == "__main__":
    parts = {"kapa": kapa, "elt": elt, "sizes": sizes, "accuracy": accuracy}
    for name in sys.argv[1:] or parts:
        parts[name]()
