"""A modulated pyramid by Fourier optics, whose pupils interfere. It owes nothing to the filter."""

import numpy as np
from scipy import fft

SAMPLES = 4  # Across a subaperture.


class Optics:
    """The pupils are `gap` subapertures apart, plus `shifts` of each in x and y."""

    def __init__(self, n=16, modulation=3.0, gap=4, shifts=((0, 0),) * 4, obscuration=0.2):
        self.n = n
        self.side = side = 2 * (n + gap)
        y, x = (np.indices([side * SAMPLES] * 2) + 0.5) / SAMPLES - side / 2
        radius = 2 * np.hypot(x, y) / n
        self.pupil = (radius <= 1) & (radius >= obscuration)
        self.places = (x + 1j * y)[self.pupil]
        inner = slice(side // 2 - n // 2, side // 2 + n // 2)
        self.lit = self.binned(self.pupil)[inner, inner] / SAMPLES**2
        quadrants = np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]])
        moves = quadrants * (n + gap) / 2 + shifts
        self.centres = (side - 1) / 2 + moves

        # The tip lies between the four middle samples of the focal plane.
        k = fft.fftfreq(side * SAMPLES, 1 / SAMPLES) + 0.5 / side
        faces = moves[(k > 0) + 2 * (k[:, None] > 0)]
        self._prism = np.exp(-2j * np.pi * (faces[..., 0] * k + faces[..., 1] * k[:, None]))
        self._prism = self._prism.astype(np.complex64)
        steps = max(4 * int(np.ceil(1.6 * modulation)), 1)  # They are about λ / D apart.
        tilts = modulation / n * np.exp(2j * np.pi * (np.arange(steps) + 0.5) / steps)
        tilts -= 0.5 / side * (1 + 1j)
        self._tilts = np.exp(2j * np.pi * (tilts[:, None].conj() * self.places).real)

    def binned(self, image):
        return image.reshape(self.side, SAMPLES, self.side, SAMPLES).sum(axis=(1, 3))

    def image(self, phase=0.0, photons=1000.0):
        """Return the mean counts, given the radians at the `places` and a subaperture's photons."""
        fields = np.zeros((len(self._tilts), *self.pupil.shape), np.complex64)
        fields[:, self.pupil] = self._tilts * np.exp(1j * phase)
        light = abs(fft.ifft2(fft.fft2(fields) * self._prism)) ** 2
        return photons / SAMPLES**2 * self.binned(light.mean(axis=0))

    def bumps(self, degrees=4.0):
        """Return the (samples, A) Gaussian influences of a turned mirror."""
        y, x = np.indices((self.n + 3,) * 2) - self.n / 2 - 1
        centres = (x + 1j * y)[np.hypot(x, y) < self.n / 2 + 0.8] * np.exp(1j * np.radians(degrees))
        return 0.3 ** (abs(self.places[:, None] - centres) ** 2)


def wind(places, frames, r0=1.0, speed=0.05, seed=0):
    """Return (frames, samples) radians of Kolmogorov waves. Lengths are in subapertures."""
    random = np.random.default_rng(seed)
    edges = np.geomspace(0.01, 1, 41)
    sizes = np.repeat(np.sqrt(edges[1:] * edges[:-1]), 12)
    variances = np.repeat(-np.diff(edges ** (-5 / 3)), 12) * 0.0229 * 2 * np.pi * 0.6 / 12
    waves = 2 * np.pi * sizes * np.exp(2j * np.pi * random.random(len(sizes)))
    amplitudes = np.sqrt(2 * variances) * r0 ** (-5 / 6) * np.exp(7j * random.random(len(sizes)))
    motion = np.exp(-1j * speed * np.outer(np.arange(frames), waves.real))
    return (amplitudes * motion @ np.exp(1j * (waves[:, None].conj() * places).real)).real
