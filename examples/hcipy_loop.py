"""Close the loop in HCIPy, on its atmosphere, its mirror and its diffractive sensor.

frim-gpu's controller runs beside HCIPy's usual one, an integrator on a Tikhonov inverse.
"""

import hcipy
import numpy as np

import frim_gpu as fg
from frim_gpu.control import PseudoOpenLoop, loop_noise

DIAMETER, LENSLETS, PIXELS = 4.0, 12, 12  # Metres; across the pupil; across a lenslet.
SENSING, SCIENCE, R0 = 0.7e-6, 2.2e-6, 0.3  # Metres. R0 is at the sensing wavelength.
PHOTONS, FRAMES, RATE = 30, 200, 1000  # Per lenslet and frame; in all; per second.
PITCH, BEAM = DIAMETER / LENSLETS, 5e-3

grid = hcipy.make_pupil_grid(LENSLETS * PIXELS, DIAMETER)
aperture = hcipy.make_circular_aperture(DIAMETER)(grid)
sensor = fg.ShackHartmann.from_pupil(aperture.shaped, LENSLETS, threshold=0.5, pitch=PITCH)

# HCIPy's square sensor centres lenslets on the pupil's edge, so lay them out here.
magnifier, small = hcipy.Magnifier(BEAM / DIAMETER), grid.scaled(BEAM / DIAMETER)
lenslets = hcipy.MicroLensArray(small, hcipy.make_pupil_grid(LENSLETS, BEAM), 0.035)
optics = hcipy.ShackHartmannWavefrontSensorOptics(small, lenslets)
centroider = hcipy.ShackHartmannWavefrontSensorEstimator(
    optics.mla_grid, lenslets.mla_index, sensor.mask.ravel()
)
influences = hcipy.make_gaussian_influence_functions(grid, LENSLETS + 3, PITCH, crosstalk=0.3)
mirror = hcipy.DeformableMirror(influences)
to_surface = -SENSING / (4 * np.pi)  # From a phase to the reflection that cancels it.


def centroids(wavefront, random=None):
    image = optics(magnifier(wavefront)).power
    if random is not None:
        counts = random.poisson(image * PHOTONS * sensor.mask.sum() / image.sum())
        image = hcipy.Field(counts + 1e-9, image.grid)
    return centroider.estimate([image]).ravel()


def light(phase=0.0):
    return hcipy.Wavefront(aperture * np.exp(1j * phase), SENSING)


# A known tilt, of one radian across a subaperture, gives the scale of the centroids.
reference = centroids(light())
tilted = centroids(light(grid.x / PITCH)) - reference
scale = 1 / np.median(tilted[: sensor.n_slopes // 2])
shapes = influences.transformation_matrix.toarray()
interaction = np.column_stack(
    [scale * (centroids(light(0.1 * shape)) - reference) / 0.1 for shape in shapes.T]
)

turbulence, lit = fg.VonKarman(R0, 25.0), aperture > 0
noise = loop_noise(sensor, turbulence, noise=0.5, gain=0.7)
rec = fg.Reconstructor(sensor, turbulence, noise, iterations=3)
controller = PseudoOpenLoop.from_interaction(rec, interaction, gain=0.7, delay=1)
print(controller.registration)
tikhonov, integral = hcipy.inverse_tikhonov(interaction, 3e-2), np.zeros(shapes.shape[1])


def integrator(slopes):
    integral[:] = 0.999 * integral + 0.4 * tikhonov @ slopes
    return integral


def strehl(control):
    strength = hcipy.Cn_squared_from_fried_parameter(R0, SENSING)
    layer = hcipy.InfiniteAtmosphericLayer(grid, strength, 25.0, [10.0, 3.0], seed=1)
    random, ratios = np.random.default_rng(2), []
    mirror.flatten()
    for frame in range(FRAMES):
        layer.t = frame / RATE
        residual = layer.phase_for(SCIENCE) + mirror.phase_for(SCIENCE)
        ratios.append(abs(np.exp(1j * residual[lit]).mean()) ** 2)
        slopes = scale * (centroids(mirror(layer(light())), random) - reference)
        mirror.actuators = to_surface * control(slopes).astype(float)
    return float(ratios[0]), float(np.mean(ratios[50:]))


uncorrected, ours = strehl(controller.step)
_, theirs = strehl(integrator)
print(f"Strehl at {SCIENCE * 1e6:g} µm")
print(f"uncorrected {uncorrected:.3f}\nfrim-gpu    {ours:.3f}\nTikhonov    {theirs:.3f}")
