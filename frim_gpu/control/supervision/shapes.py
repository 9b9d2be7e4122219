"""Random commands, such as turbulence would ask for."""

import numpy as np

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
    commands = configuration.fit @ estimates
    return commands / (np.sqrt(np.mean(configuration.slopes_of(commands) ** 2)) or 1)
