"""Mirrors and loops written out plainly, with none of the product's models."""

from collections import deque

import numpy as np
from scipy.special import erf

import frim_gpu as fg

TURBULENCE = fg.VonKarman(0.15)


def reconstructor(sensor, backend="numba", **options):
    return fg.Reconstructor(sensor, TURBULENCE, 0.7, None, backend, **{"iterations": 3, **options})


def actuators(sensor, degrees=0.0, shift=(0.0, 0.0), magnification=1.0, flipped=False):
    """The centres of a round mirror that overfills the pupil, numbered row by row."""
    n = len(sensor.mask)
    y, x = np.mgrid[: n + 3, : n + 3] - (n + 2) / 2
    z = (x + 1j * (-y if flipped else y))[np.hypot(x, y) < n / 2 + 1.3]
    z = sensor.pitch * (magnification * z * np.exp(1j * np.radians(degrees)) + n / 2 * (1 + 1j))
    return np.column_stack([z.real, z.imag]) + shift


def interaction(sensor, centres, pitch, coupling=0.3):
    """The gradients of Gaussian bumps, averaged over each subaperture in closed form."""
    width = pitch / np.sqrt(-np.log(coupling))
    corners = np.argwhere(sensor.mask)[:, None, ::-1] * sensor.pitch
    low, high = (corners - centres) / width, (corners + sensor.pitch - centres) / width
    rise = np.exp(-(high**2)) - np.exp(-(low**2))
    mean = np.sqrt(np.pi) / 2 * width / sensor.pitch * (erf(high) - erf(low))
    return np.vstack([rise[..., 0] * mean[..., 1], rise[..., 1] * mean[..., 0]])


def close(controller, matrix, slopes, delay=2):
    """Return each frame's residual slopes, given its uncorrected ones."""
    sent, residuals = deque([np.zeros(matrix.shape[1])] * delay, delay), []
    for frame in slopes:
        residuals.append(frame - matrix @ sent[0])
        sent.append(controller.step(residuals[-1]).copy())
    return np.array(residuals)


def variances(optics, frames, controller, scale=1.0):
    """Return each frame's residual variance on a simulated telescope, with two frames of delay."""
    sent, found = deque([controller.commands.copy()] * 2, 2), []
    for phase, errors in frames:
        residual = optics.correct(phase, sent[0])
        sent.append(controller.step(scale * (optics.slopes(residual) + errors)).copy())
        found.append(residual**2 @ optics.area)
    return np.array(found)
