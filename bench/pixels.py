"""From pixels: the centroider against pyRTC's, and what the weights gain under scintillation."""

import sys
import time
from functools import partial
from itertools import product

import numpy as np

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.simulation import Config
from frim_gpu.simulation.photometry import PIXEL
from frim_gpu.simulation.plant.detector import DARK, Detector
from frim_gpu.simulation.telescope import build_plant

PITCH, FRAMES = 8, 400


def speed():
    """80 × 80 spots of 6 × 6 pixels. pyRTC's kernel is timed alone, with no dark and no mask."""
    from pyrtc.slopes_process import compute_slopes_shwfs_optim_numba as theirs

    n, side = 80, 6
    line = np.exp(-0.5 * (np.arange(side) - 2.5) ** 2)
    spots = 100 * np.tile(np.outer(line, line), (n, n))
    slopes, zeros = np.zeros((2, 2 * n, n), np.float32)
    ramp, limits = np.tile(np.arange(side, dtype="f4") - 2.5, (side, 1)), np.float32([3.5, side])
    ours = fg.Centroider(spots.shape, np.ones((n, n)), side, threshold=3.5, backend="numba")
    for dtype in ("uint16", "int32", "float32"):
        image = np.random.default_rng(0).poisson(spots + 1).astype(dtype)
        calls = (
            lambda image=image: theirs(image, slopes, zeros, *limits, ramp, 0, 0, side),
            lambda image=image: ours.measure(image),
        )
        assert np.allclose(calls[0]().ravel(), calls[1]()[0], atol=1e-4)
        times = np.zeros((1000, 2))
        for row, k in np.ndindex(times.shape):
            start = time.perf_counter()
            calls[k]()
            times[row, k] = time.perf_counter() - start
        pyrtc, frim = 1e6 * np.median(times, axis=0)
        print(f"{dtype}: pyRTC {pyrtc:.0f} us, frim-gpu {frim:.0f} us, {pyrtc / frim:.2f} times")


def telescope(index, photons, **changes):
    """24 × 24 subapertures as wide as r0, and a centroider on the images of their spots."""
    seeing = {"r0": 0.2, "scintillation": index}
    sensor = {"subapertures": 24, "photons": photons, "read_noise": 1.0}
    system = {"telescope.diameter": 4.8, "atmosphere": seeing, "sensor": sensor, "frames": FRAMES}
    plant = build_plant(Config().replace(system | changes))
    (sensor,) = plant.sensors
    sensor.detector = Detector.behind(plant.sensor, PITCH, sensor.spots.photons, 1.0)
    centroider = fg.Centroider.from_reference(sensor.detector.reference(), DARK, 4.0)

    def measure(image):
        slopes, weights = centroider.measure(image)
        return PIXEL * slopes, weights

    return plant, measure


def compare(name, errors):
    """`errors(index, photons)` yields each setting's variance with no weights, and with them."""
    for photons in (300, 50):
        for index in (0.0, 0.3, 1.0):
            fixed, weighted = np.min(list(errors(index, photons)), axis=0)
            found = f"{fixed:.3f} rad^2 at best, weighted {weighted:.3f}: {weighted / fixed:.2f}"
            print(f"{name}, {photons} photons, index {index}: {found}", flush=True)


def single():
    """The error at the nodes, from the Fried model's slopes and from true, aliased gradients."""

    def errors(is_aliased, index, photons):
        plant, measure = telescope(index, photons, frames=64, rate=1.0)
        sensor = plant.sensor
        truth = np.array([*plant.sky.phases()])[:, ::4, ::4]
        exact = [exposure.slopes for exposure in plant.exposures()]
        images = map(
            plant.sensors[0].image, exact if is_aliased else sensor.slopes(truth), range(64)
        )
        slopes, weights = np.swapaxes([*map(measure, images)], 0, 1)
        for noise in (0.15, 0.25, 0.4, 0.6, 0.9, 1.3):
            rec = fg.Reconstructor(sensor, plant.sky.turbulence, noise)
            found = (rec.reconstruct(slopes, weights=own) - truth for own in (None, weights))
            yield [error[:, sensor.nodes].var(axis=1).mean() for error in found]

    compare("single frames", partial(errors, False))
    compare("single frames with aliasing", partial(errors, True))


def loop():
    """The whole residual of a loop with two frames of delay, with the fitting error."""

    def errors(index, photons):
        plant, measure = telescope(index, photons)
        exposures = list(plant.exposures())

        def run(noise, gain, is_weighted):
            rec = fg.Reconstructor(plant.sensor, plant.sky.turbulence, noise, iterations=3)
            law = PseudoOpenLoop(rec, Mirror.for_sensor(plant.sensor), gain=gain, delay=2)
            commands, variances = [law.commands.copy()] * 2, []
            for exposure in exposures:
                left = plant.residual(exposure, commands[-2])
                slopes, weights = measure(*plant.read(exposure, commands[-2]))
                commands.append(law.step(slopes, weights=weights if is_weighted else None).copy())
                variances.append(left**2 @ plant.area)
            return np.mean(variances[50:])

        for noise, gain in product((0.3, 0.5, 0.8), (0.35, 0.6, 0.9)):
            yield [run(noise, gain, is_weighted) for is_weighted in (False, True)]

    compare("closed loop", errors)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["speed", "single", "loop"]:
        globals()[name]()
