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


def blown(sensor, distances):
    """The slopes of a sum of waves, moved along x by each distance, in subapertures."""
    random, (y, x) = np.random.default_rng(0), np.indices(sensor.nodes.shape)
    waves = random.normal(0, 0.6, (2, 40))
    start = x[..., None] * waves[0] + y[..., None] * waves[1] + random.uniform(0, 7, 40)
    return sensor.slopes(np.array([np.sin(start - d * waves[0]).sum(axis=-1) for d in distances]))


class Delay:
    """The commands that a mirror shows, some frames after they were sent."""

    def __init__(self, commands, frames):
        self._sent = deque([np.array(commands)] * (int(frames) + 1), int(frames) + 1)
        self._fraction = frames % 1

    def send(self, commands):
        self._sent.append(commands.copy())

    def shown(self):
        return self._sent[1] + self._fraction * (self._sent[0] - self._sent[1])


def close(controller, matrix, slopes, delay=2):
    """Return each frame's residual slopes, given its uncorrected ones."""
    mirror, residuals = Delay(controller.commands, delay), []
    for frame in slopes:
        residuals.append(frame - matrix @ mirror.shown())
        mirror.send(controller.step(residuals[-1]))
    return np.array(residuals)


def variances(plant, exposures, controller, scale=1.0, delay=2):
    """Return each frame's residual variance on a simulated telescope."""
    mirror = Delay(controller.commands, delay)
    series = []
    for exposure in exposures:
        commands = mirror.shown()
        mirror.send(controller.step(scale * plant.slopes(exposure, commands)))
        series.append(plant.residual(exposure, commands) ** 2 @ plant.area)
    return np.array(series)


PROFILES = {
    "narrow": lambda r: 0.15 ** (r**2),
    "usual": lambda r: 0.3 ** (r**2),
    "broad": lambda r: 0.5 ** (r**2),
    "skirts": lambda r: 1 / (1 + 1.5 * r**2),
    "cusp": lambda r: (1 + 2.4 * r) * np.exp(-2.4 * r),
}


def averaged(sensor, surface):
    """The mean gradients of surfaces, given their heights at (..., 1) complex places."""
    rows, columns = np.nonzero(sensor.mask)
    corners, along = (columns + 1j * rows)[:, None], (np.arange(4) + 0.5) / 4

    def edge(offsets):
        return sum(surface(corners + offset) for offset in offsets) / len(offsets)

    return np.vstack([edge(1 + 1j * along) - edge(1j * along), edge(along + 1j) - edge(along)])


def drawn(seed, large=False):
    """Return a sensor, its true and its measured matrix, commands of a usual size, and the kind."""
    random = np.random.default_rng(seed)
    kind = {
        name: options[random.integers(len(options))]
        for name, options in {
            "n": [24, 28, 32] if large else [7, 9, 12, 14],
            "profile": list(PROFILES),
            "pitch": [1.0, 1.0, 1.05, 1.3] + [2.0] * (not large),
            "rings": [0.0, 0.6, 1.5],
            "modes": [False, False, False, not large],
            "tip-tilt": [0, 0, 1e-3, 20],
            "mean removed": [False, False, True],
            "noise": [0, 0.001, 0.005],
        }.items()
    }
    n = kind["n"]
    sensor, middle = fg.ShackHartmann.annular(n, random.choice([0, 0.15]), 0.2), n / 2 * (1 + 1j)
    y, x = np.mgrid[-n : n + 1, -n : n + 1] + n % 2 / 2
    places = (x + 1j * y)[np.hypot(x, y) <= n / 2 / kind["pitch"] + kind["rings"]]
    places *= kind["pitch"] * np.exp(1j * random.uniform(-0.1, 0.1))
    places += middle + random.uniform(-0.3, 0.3, 2) @ [1, 1j]
    profile = PROFILES[kind["profile"]]
    true = averaged(sensor, lambda z: profile(abs(z - places) / kind["pitch"]))
    true *= random.lognormal(0, 0.1, len(places))
    if kind["modes"]:  # The smoothest, as a Karhunen-Loève basis has them.
        covariance = -(abs(places - places[:, None]) ** (5 / 3))
        centring = np.eye(len(places)) - 1 / len(places)
        true = true @ np.linalg.eigh(centring @ covariance @ centring)[1][:, len(places) // 2 :]
    if kind["mean removed"]:
        axes = true.reshape(2, -1, true.shape[1])
        axes -= axes.mean(axis=1, keepdims=True)
    errors = np.full(true.shape[1], kind["noise"] * abs(true).max())
    units = 10 ** random.uniform(-2, 2, true.shape[1]) if kind["modes"] else np.ones(len(errors))
    if kind["tip-tilt"] and not kind["mean removed"]:
        true = np.hstack([true, np.repeat(np.eye(2), len(true) // 2, axis=0)])
        errors = np.append(errors, [kind["noise"]] * 2)
        units = np.append(units, [kind["tip-tilt"]] * 2)
    units *= 10 ** random.uniform(-6, 6)
    commands = random.normal(size=len(units))
    commands *= 2 / (true @ commands).std() / units
    return (
        sensor,
        true * units,
        (true + random.normal(0, errors, true.shape)) * units,
        commands,
        kind,
    )


def left_after(frames, controller, matrix, commands, delay=2):
    """Return the share that is left of the slopes of some static commands."""
    plant, sent = matrix.astype(np.float32), deque([0 * controller.commands] * delay, delay)
    static = (matrix @ commands).astype(np.float32)
    for _ in range(frames):
        residual = static - plant @ sent[0]
        sent.append(controller.step(residual).copy())
    return np.linalg.norm(residual) / np.linalg.norm(static)
