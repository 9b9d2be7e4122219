"""A diffractive Shack-Hartmann behind a misregistered mirror, which owes nothing to frim-gpu."""

import hcipy
import numpy as np

LENSLETS, PIXELS, PITCH, WAVELENGTH, R0 = 10, 8, 0.2, 600e-9, 0.17
_FOCAL = 0.4 * PITCH**2 / WAVELENGTH  # Metres, as if the lenslets were the subapertures' size.
PLATE_SCALE = np.degrees(PITCH / PIXELS / _FOCAL) * 3600
DEAD = 30


class HcipyOptics:
    """As `PlantOptics`, in micrometres. The sky starts again each time that it is shown."""

    def __init__(self, frames):
        self.random = np.random.default_rng(5)
        side = (LENSLETS + 2) * PIXELS
        grid = hcipy.make_pupil_grid(side, side * PITCH / PIXELS)
        self.pupil = hcipy.make_obstructed_circular_aperture(LENSLETS * PITCH, 0.2)(grid)
        self.lit = np.flatnonzero(self.pupil)
        centres = hcipy.make_pupil_grid(LENSLETS + 2, side * PITCH / PIXELS)
        lenslets = hcipy.MicroLensArray(grid, centres, _FOCAL)
        self.sensor = hcipy.ShackHartmannWavefrontSensorOptics(grid, lenslets)

        square = hcipy.make_pupil_grid(LENSLETS + 1, 0.98 * (LENSLETS + 1) * PITCH)
        disc = square.subset(hcipy.make_circular_aperture((LENSLETS + 1.5) * PITCH))
        actuators = disc.rotated(np.radians(-5)).shifted([0.03, 0.05])
        pokes = hcipy.make_gaussian_pokes(grid, actuators, 0.65 * PITCH)
        gains = self.random.uniform(0.85, 1.15, actuators.size)
        gains[DEAD] = 0
        self.shapes = gains * np.array([poke[self.lit] for poke in pokes]).T
        self.sizes = [actuators.size]

        self.static = np.asarray(0.15 * (grid.x**2 - grid.x * grid.y))[self.lit]
        strength = hcipy.Cn_squared_from_fried_parameter(R0, WAVELENGTH)
        air = hcipy.InfiniteAtmosphericLayer(grid, strength, 25, [8, 4], seed=2)
        self.sky = []
        for frame in range(frames):
            air.evolve_until(frame / 1000)
            self.sky.append(np.asarray(air.phase_for(1e-6))[self.lit] / (2 * np.pi))
        self.clock = 0
        self.bias = self.random.normal(200, 3, (side, side))

    def __call__(self, light, commands):
        path = self.static + self.shapes @ commands
        self.clock = self.clock + 1 if light == "sky" else 0
        if light == "sky":
            path += self.sky[min(self.clock, len(self.sky) - 1)]
        photons = 0 if light == "dark" else self.photons(0 * path if light == "fibre" else path)
        image = self.random.poisson(photons, self.bias.shape) + self.random.normal(self.bias, 1.5)
        return [image.round().astype(np.uint16)], path.std()

    def photons(self, path):
        field = self.pupil.astype(complex)
        field[self.lit] = np.exp(2e-6j * np.pi * path / WAVELENGTH)
        power = np.asarray(self.sensor(hcipy.Wavefront(field, WAVELENGTH)).power.shaped)
        return 1000 * len(self.lit) / PIXELS**2 * power / power.sum()

    def perfect_matrix(self, centroider):
        """Return the pixels that each command adds, by single pokes with no noise."""

        def slopes(path):
            image = (self.bias + self.photons(self.static + path)).astype(np.float32)
            return centroider.measure(image)[0].copy()

        return np.column_stack(
            [(slopes(0.05 * s) - slopes(-0.05 * s)) / 0.1 for s in self.shapes.T]
        )
