"""The Strehl ratio of an 8 m against magnitude: our simulator's, and that of HCIPy's optics.

python -m bench.diffractive

HCIPy gives the turbulence, the mirror, the spots and the Strehl ratio. Their centres of gravity
go to the same controller as in `simulate`. Both have windows of four pixels, half a spot each.
"""

import math

import hcipy
import numpy as np

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop, loop_noise
from frim_gpu.simulation import Config, simulate
from frim_gpu.simulation.photometry import BANDS
from frim_gpu.simulation.settings import StarSettings
from frim_gpu.simulation.telescope import light_of

LENSLETS, DIAMETER, FRAMES, SETTLED = 16, 8.0, 400, 80
MAGNITUDES = 8, 11, 12, 13, 14, 15, 16
GAINS = 0.15, 0.3, 0.6
CONFIG = Config().replace(
    {
        "frames": FRAMES,
        "rate": 500.0,
        "sensor": {"subapertures": LENSLETS, "magnitude": 8.0, "read_noise": 0.5},
        "control.controllers": ["frim"],
    }
)
PITCH = DIAMETER / LENSLETS
WAVELENGTH = BANDS["R"].wavelength
RADIANS = 2 * np.pi / 500e-9  # Of a metre.
_SAMPLES, _BINNING = 24, 3  # Across a lenslet, and across a pixel.


class Optics:
    """Each lenslet is propagated on its own, as behind a field stop. Paths are in metres."""

    def __init__(self):
        light = light_of(CONFIG, StarSettings(), PITCH)
        self.pixel = light.pixel
        side = LENSLETS * _SAMPLES
        self.grid = grid = hcipy.make_pupil_grid(side, DIAMETER)
        self.pupil = hcipy.make_obstructed_circular_aperture(DIAMETER, 0.14)(grid)
        self.lit = self.pupil > 0
        fill = self.cells(self.pupil, np.ones((LENSLETS,) * 2, bool)).mean(axis=1)
        self.sensor = fg.ShackHartmann(fill.reshape(LENSLETS, -1) >= 0.5, PITCH)
        self.fill = fill[fill >= 0.5]

        angle = light.pixel / (RADIANS * PITCH)
        lenslet = hcipy.make_pupil_grid(_SAMPLES, PITCH)
        self.focal = hcipy.make_pupil_grid(4 * _BINNING, 4 * angle)
        lens = hcipy.FraunhoferPropagator(lenslet, self.focal)
        pokes = (
            hcipy.Wavefront(hcipy.Field(row, lenslet), WAVELENGTH) for row in np.eye(_SAMPLES**2)
        )
        self.transform = np.array([lens(poke).electric_field for poke in pokes], np.complex64)
        self.unit = self.focal.weights / (lenslet.weights * _SAMPLES**2)

        self.mirror = Mirror.for_sensor(self.sensor)
        places = hcipy.UnstructuredCoords(list((self.mirror.centres - DIAMETER / 2).T))
        width = PITCH / math.sqrt(-2 * math.log(CONFIG.mirror.coupling))
        pokes = hcipy.make_gaussian_pokes(grid, hcipy.CartesianGrid(places), width, cutoff=4.5)
        self.shapes = pokes.transformation_matrix.tocsr()

    def cells(self, field, mask):
        blocks = np.asarray(field).reshape(LENSLETS, _SAMPLES, LENSLETS, _SAMPLES)
        return blocks.swapaxes(1, 2)[mask].reshape(mask.sum(), -1)

    def sky(self):
        strength = hcipy.Cn_squared_from_fried_parameter(CONFIG.r0, 500e-9)
        layers = []
        for k, layer in enumerate(CONFIG.atmosphere.layers):
            wind = layer.speed * np.exp(1j * np.radians(layer.direction))
            arguments = layer.fraction * strength, 25, [wind.real, wind.imag]
            layers.append(hcipy.InfiniteAtmosphericLayer(self.grid, *arguments, seed=k))
        air = hcipy.MultiLayerAtmosphere(layers)
        for frame in range(FRAMES):
            air.evolve_until(frame / CONFIG.rate)
            yield np.asarray(air.phase_for(1.0) / (2 * np.pi), np.float32)

    def spots(self, path):
        """Return each pixel's share of a whole subaperture's light."""
        phase = (2 * np.pi / WAVELENGTH * path).astype(np.float32)
        field = self.cells(self.lit * (np.cos(phase) + 1j * np.sin(phase)), self.sensor.mask)
        power = self.unit * abs(field @ self.transform) ** 2
        return power.reshape(-1, 4, _BINNING, 4, _BINNING).sum(axis=(2, 4))

    def slopes(self, spots, flux):
        """Divide by the mean flux and not by the frame's, as is best for a faint star."""
        offsets = np.arange(4) - 1.5
        moments = np.array([spots.sum(axis=1) @ offsets, spots.sum(axis=2) @ offsets])
        return self.pixel * (moments / flux).ravel()


def close(optics, sky, flux, magnitude, gain):
    """Return the Strehl ratio of HCIPy's bench."""
    light = light_of(CONFIG.replace({"sensor.magnitude": magnitude}), StarSettings(), PITCH)
    noise = np.tile(light.slope_noise(light.photons * optics.fill), 2)
    assumed = loop_noise(optics.sensor, fg.VonKarman(CONFIG.r0), noise, gain)
    rec = fg.Reconstructor(optics.sensor, fg.VonKarman(CONFIG.r0), assumed, iterations=3)
    loop = PseudoOpenLoop(rec, optics.mirror, gain=gain, delay=2)
    random = np.random.default_rng(0)
    sent = [loop.commands.copy()] * 2
    ratios = []
    for path in sky:
        left = path - optics.shapes @ sent[-2] / RADIANS
        image = random.normal(random.poisson(light.photons * optics.spots(left)), light.read_noise)
        sent.append(loop.step(optics.slopes(image, light.photons * flux)).copy())
        phase = (2 * np.pi / CONFIG.wavelength * left[optics.lit]).astype(np.float32)
        ratios.append(np.cos(phase).mean() ** 2 + np.sin(phase).mean() ** 2)
    return float(np.mean(ratios[SETTLED:]))


def calibrate(optics, sky):
    """Return each window's share of the light, times the gain of the spots that the loop leaves."""
    flat = optics.spots(0 * sky[0]).sum(axis=(1, 2))
    tilt = 0.3 * (optics.grid.x + optics.grid.y) / (PITCH * RADIANS)
    shapes = optics.shapes[optics.lit]
    inverse = np.linalg.pinv((shapes.T @ shapes).toarray(), rtol=1e-6)
    left = [path - optics.shapes @ (inverse @ (shapes.T @ path[optics.lit])) for path in sky[::40]]
    changes = [optics.spots(path + tilt) - optics.spots(path - tilt) for path in left]
    return flat * np.median(optics.slopes(np.mean(changes, axis=0), flat)) / 0.6


def ours(magnitude, gain, images):
    changes = {"sensor.magnitude": magnitude, "control.gain": gain, "sensor.images": images}
    return np.nan_to_num(simulate(CONFIG.replace(changes)).strehl)


def main():
    optics = Optics()
    sky = list(optics.sky())
    flux = calibrate(optics, sky)
    print("magnitude  HCIPy  slopes  images")
    for magnitude in map(float, MAGNITUDES):
        theirs = max(close(optics, sky, flux, magnitude, gain) for gain in GAINS)
        best = [max(ours(magnitude, gain, images) for gain in GAINS) for images in (False, True)]
        print(f"{magnitude:9g}  {theirs:.3f}   {best[0]:.3f}   {best[1]:.3f}", flush=True)


if __name__ == "__main__":
    main()
