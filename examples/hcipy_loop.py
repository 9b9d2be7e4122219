"""Close the loop in HCIPy, with frim-gpu and with an integrator on HCIPy's Tikhonov inverse."""

import hcipy
import numpy as np

from frim_gpu.adapters import from_hcipy

DIAMETER, LENSLETS, BEAM = 4.0, 12, 5e-3  # Metres; across the pupil; metres at the lenslets.
WAVELENGTH, R0 = 700e-9, 0.2  # Metres. R0 is at 500 nm.
PHOTONS, FRAMES, RATE = 30, 150, 1000  # Per lenslet and frame; in all; per second.

grid = hcipy.make_pupil_grid(LENSLETS * 10, DIAMETER)
aperture = hcipy.make_circular_aperture(DIAMETER)(grid)
flat = hcipy.Wavefront(aperture, WAVELENGTH)
small = grid.scaled(BEAM / DIAMETER)
lenslets = hcipy.MicroLensArray(small, hcipy.make_pupil_grid(LENSLETS, BEAM), 0.035)
sensor = hcipy.ShackHartmannWavefrontSensorOptics(small, lenslets)
optics = hcipy.OpticalSystem([hcipy.Magnifier(BEAM / DIAMETER), sensor])
lit = hcipy.subsample_field(aperture, 10) > 0.5
estimator = hcipy.ShackHartmannWavefrontSensorEstimator(sensor.mla_grid, sensor.mla_index, lit)
shapes = hcipy.make_gaussian_influence_functions(grid, LENSLETS + 3, DIAMETER / LENSLETS, 0.3)
mirror = hcipy.DeformableMirror(shapes)


def slopes_of(image):
    return estimator.estimate([image + 1e-10]).ravel()


def response(actuators):
    mirror.actuators = actuators
    return slopes_of(optics(mirror(flat)).power)


reference = response(np.zeros(len(shapes)))
matrix = np.array([response(poke) - reference for poke in 5e-9 * np.eye(len(shapes))]).T / 5e-9
air = hcipy.InfiniteAtmosphericLayer(
    grid, hcipy.Cn_squared_from_fried_parameter(R0, 500e-9), 25.0, [10.0, 3.0], seed=1
)
screens = [air.evolve_until(frame / RATE) or air.phase_for(WAVELENGTH) for frame in range(FRAMES)]


def residual(control):
    """Run the loop, and return its RMS wavefront error in nanometres."""
    random = np.random.default_rng(2)
    variances = []
    mirror.flatten()
    for screen in screens:
        variances.append(np.var((screen + mirror.phase_for(WAVELENGTH))[aperture > 0]))
        image = optics(mirror(hcipy.Wavefront(aperture * np.exp(1j * screen), WAVELENGTH))).power
        image[:] = random.poisson(image * PHOTONS * lit.sum() / image.sum())
        mirror.actuators = control(image)
    return float(np.sqrt(np.mean(variances[50:])) * WAVELENGTH * 1e9 / (2 * np.pi))


def integrator(gain):
    inverse = hcipy.inverse_tikhonov(matrix, 0.1)
    return lambda image: 0.999 * mirror.actuators - gain * inverse @ (slopes_of(image) - reference)


controller = from_hcipy(optics, estimator, flat, matrix, r0=R0)
ours = residual(controller.step), controller.loop.gain
theirs = min((residual(integrator(gain)), gain) for gain in (0.2, 0.3, 0.45))
print("frim-gpu: {:.1f} nm at gain {:.2g}\nintegrator: {:.1f} nm at gain {}".format(*ours, *theirs))
