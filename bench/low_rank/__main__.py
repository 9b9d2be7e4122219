"""Time us, the dense product and the tile low-rank one, each with the threads that suit it."""

import sys
import time

import numpy as np
from scipy import linalg

import frim_gpu as fg
from bench import tomography
from bench.low_rank.product import LowRankProduct, TiledMatrix
from frim_gpu.benchmark.cases import variant
from frim_gpu.benchmark.timing import Contender, alternating, race
from frim_gpu.simulation import Atmosphere, Layer
from frim_gpu.simulation.covariances import covariance
from frim_gpu.support.machine import usable_cores
from frim_gpu.support.matrices import scatter
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.system.layered.whitening import whitening

FRAMES, JUDGED = 160, slice(80, None, 4)
TILES = (64, 128), (64, 256), (128, 256), (128, 512)
ALLOWED = 1.01  # The peer's RMS error over the dense product's, if ours is less than that.


def one_sensor():
    """80 x 80, with r0 of a subaperture, 1 rad of noise, and a wind of 0.05 of one a frame."""
    sensor = fg.ShackHartmann.annular(80, 0.14)
    turbulence = fg.VonKarman(1.0, 50.0)
    air = Atmosphere(turbulence, sensor.nodes.shape, 1.0, [Layer(speed=0.05, direction=30)])
    screens = np.array([air.phase(t) for t in range(FRAMES)])
    slopes = np.random.default_rng(0).normal(sensor.slopes(screens)).astype(np.float32)
    solver = fg.Reconstructor(sensor, turbulence, 1.0, iterations=1)
    fried = sensor.matrix[:, sensor.nodes.ravel()]
    points = sensor.points @ [1, 1j]
    distances, places = np.unique(abs(points[:, None] - points), return_inverse=True)
    cross = fried @ turbulence.covariance(distances)[places]
    matrix = minimum_variance(fried @ cross.T, cross)
    compare(solver, 1, matrix, slopes, screens[:, sensor.nodes], np.ones((len(points), 1)))


def six_lasers():
    """Of 40 x 40, as in `bench.tomography`. The error is without tip and tilt."""
    solver = tomography.ours(40, 6, 34.0 * 40 / 74, 39.0 * 40 / 74)
    slopes, truth = tomography.in_the_wind(solver, FRAMES)
    grid = solver.sensor.grid
    beams = solver.measurement.beams
    ones = np.ones(solver.n_slopes)
    root = whitening(beams, ones / tomography.NOISE**2, 0 * ones[::2], ones, np.dtype(float))
    air = tomography.TURBULENCE, solver.heights, solver.fractions
    seen = [(beam, beam.gradients) for beam in beams]
    wanted = [(Beam(grid, np.zeros(2)), scatter(grid.nodes).T.tocsr())]
    total = root @ (root @ covariance(seen, seen, *air)).T
    matrix = (root.T @ minimum_variance(total, root @ covariance(seen, wanted, *air)).T).T
    compare(solver, 3, matrix, slopes, truth, np.insert(grid.points, 0, 1, axis=1))


def minimum_variance(total, cross):
    """Return the exact matrix for white noise of 1, given the covariances without it."""
    total[np.diag_indices_from(total)] += 1
    return linalg.cho_solve(linalg.cho_factor(total, overwrite_a=True), cross).T


def compare(solver, iterations, matrix, slopes, truth, unjudged):
    """The `unjudged` modes are left out of the error, and of the matrix, which helps the peer."""
    sensor = solver.sensor
    modes = linalg.orth(unjudged)
    matrix = np.ascontiguousarray(matrix - modes @ (modes.T @ matrix), np.float32)

    def error(phases):
        left = np.array(phases) - truth[JUDGED]
        return np.sqrt(np.mean((left - left @ modes @ modes.T) ** 2))

    def error_of(product):
        return error([product(frame).copy() for frame in slopes[JUDGED]])

    exact = error_of(matrix.dot)
    pair = slopes[-2:]
    field = [Contender("dense product", alternating(matrix.dot, pair), exact, settle=0.2)]
    counts = sorted({1, usable_cores()})
    for threads in counts:
        rec = variant(solver, "numba", iterations, threads)
        ours = error([rec.step(frame)[sensor.nodes] for frame in slopes][JUDGED])
        step = alternating(rec.step, pair, rec.step(pair[0]))
        field.append(Contender(f"frim-gpu, {threads} threads", step, ours, settle=0.01))

    # All the sensors' slopes at one place of the pupil go in the same patch.
    centres = sensor.grid.cell_centres
    places = np.tile(centres, (matrix.shape[1] // len(centres), 1))
    for shape in TILES:
        start = time.perf_counter()
        tiled = TiledMatrix(matrix, sensor.points, places, shape)
        seconds = time.perf_counter() - start
        threshold = highest_threshold(tiled, error_of, max(ours, ALLOWED * exact))
        for threads in counts:
            product = LowRankProduct(tiled, threshold, threads)
            name = f"tiles of {shape[0]} x {shape[1]}, {threads} threads"
            facts = {"note": f"{product.compression:.1f} times smaller, cut in {seconds:.0f} s"}
            call = alternating(product, pair)
            field.append(Contender(name, call, error_of(product), facts=facts, settle=0.01))
    print(f"{matrix.shape[1]} slopes to {matrix.shape[0]} nodes: median, and RMS error over exact")
    for row in race(field, 1.0, rounds=10):
        figures = f"{row['median_us']:7.0f} us {row['error_rad2'] / exact:6.3f}"
        print(f"  {row['name']:32}{figures}  {row.get('note', '')}", flush=True)


def highest_threshold(tiled, error_of, most):
    """Return the one that just keeps the error under `most`, by bisection."""
    low = 1e-4
    high = tiled.values.max()
    for _ in range(10):
        middle = np.sqrt(low * high)
        if error_of(LowRankProduct(tiled, middle, 1)) > most:
            high = middle
        else:
            low = middle
    return low


if __name__ == "__main__":
    parts = {"sensor": one_sensor, "lasers": six_lasers}
    for name in sys.argv[1:] or parts:
        parts[name]()
