"""Random commands: such as turbulence would ask for, or such as make a good dither."""

import numpy as np
from scipy import ndimage

from frim_gpu.law.operators import Configuration
from frim_gpu.support.checks import Array


def random_commands(configuration: Configuration, nodes: Array, count: int) -> Array:
    """Return (A, count) fits to screens of the prior, whose slopes have an RMS of 1 rad."""
    random = np.random.default_rng(0)
    if configuration.recursion and configuration.has_reading:
        white = random.standard_normal((configuration.recursion.levels[-1], count))
        estimates = configuration.reading @ configuration.recursion.colour(white)
    else:
        y, x = (np.fft.fftfreq(length) for length in nodes.shape)
        spectrum = (y[:, None] ** 2 + x**2 + (2 * max(nodes.shape)) ** -2.0) ** (-11 / 12)
        white = random.standard_normal((count, *nodes.shape))
        phases = np.fft.ifft2(spectrum * np.fft.fft2(white)).real
        phases -= phases[:, nodes].mean(axis=1)[:, None, None]
        estimates = (phases * nodes).reshape(count, -1).T
    return _unit_fits(configuration, estimates)


def smooth_commands(
    configuration: Configuration,
    nodes: Array,
    count: int,
    width: float,
    random: np.random.Generator,
) -> Array:
    """Return the same for white noise that is smoothed by a σ of `width` subapertures."""
    if configuration.recursion and configuration.has_reading:  # Layers of their middle scales.
        white = random.standard_normal((configuration.recursion.levels[-1], count))
        white[: len(white) // 64] = white[len(white) // 4 :] = 0
        estimates = configuration.reading @ configuration.recursion.colour(white)
    else:
        white = random.standard_normal((*nodes.shape, count))
        phases = ndimage.gaussian_filter(white, width, axes=(0, 1))
        phases = (phases - phases[nodes].mean(axis=0)) * nodes[..., None]
        estimates = phases.reshape(nodes.size, -1)
    return _unit_fits(configuration, estimates)


def _unit_fits(configuration: Configuration, estimates: Array) -> Array:
    commands = configuration.fit @ estimates
    return commands / (np.sqrt(np.mean(configuration.slopes_of(commands) ** 2)) or 1)
