"""Images of spots, which owe nothing to the package."""

import numpy as np
from scipy.special import erf

import frim_gpu as fg

MASK = fg.ShackHartmann.annular(12, 0.3).mask


def camera(mask=MASK, pitch=9.37, turn=0.0, shifts=0.0, flux=1e3, width=1.0, second=1j):
    """Gaussian spots, integrated over the pixels. Shifts are x + iy along the lattice's axes."""
    rows, columns = (np.argwhere(mask) - np.subtract(mask.shape, 1) / 2).T
    side = int(1.2 * pitch * len(mask)) + 8
    z = (pitch * (columns + second * rows) + shifts) * np.exp(1j * np.radians(turn))
    z += side / 2 * (1 + 1j)

    def profile(centres):
        return np.diff(erf((np.arange(side + 1) - 0.5 - centres[:, None]) / width / 2**0.5)) / 2

    return (flux * profile(z.imag).T) @ profile(z.real)


def noisy(image, seed=0, dark=100.0):
    random = np.random.default_rng(seed)
    return random.poisson(image) + random.normal(dark, 1, image.shape)
