"""Dense algebra that shares no code with the product's operators."""

import numpy as np
from scipy.spatial.distance import cdist

import frim_gpu as fg


def fried(sensor):
    """S from the pupil's nodes to the slopes, written out from Eq. 11."""
    column = np.cumsum(sensor.nodes).reshape(sensor.nodes.shape) - 1
    cells = np.argwhere(sensor.mask)
    matrix = np.zeros((2, len(cells), sensor.nodes.sum()))
    for k, (y, x) in enumerate(cells):
        for dy in (0, 1):
            for dx in (0, 1):
                matrix[:, k, column[y + dy, x + dx]] = dx - 0.5, dy - 0.5
    return matrix.reshape(2 * len(cells), -1)


def covariance(points, turbulence):
    distance = cdist(points, points)
    unique, inverse = np.unique(distance, return_inverse=True)
    if isinstance(turbulence, fg.Kolmogorov):
        structure = 6.88 * (unique / turbulence.r0) ** (5 / 3)
        return (structure[-1] - structure / 2)[inverse]
    return turbulence.covariance(unique)[inverse]


def dense(operator):
    return operator @ np.eye(operator.shape[1])


def prior_covariance(factor, sensor):
    """K Kᵀ at the pupil's nodes."""
    rows = dense(factor.K)[cdist(sensor.points, factor.points).argmin(axis=1)]
    return rows @ rows.T


def on_grid(sensor, values):
    phase = np.zeros((*values.shape[:-1], *sensor.nodes.shape))
    phase[..., sensor.nodes] = values - values.mean(axis=-1, keepdims=True)
    return phase


def minimum_variance(sensor, prior, noise, slopes):
    """Eq. 5, leaving out the slopes whose noise is infinite."""
    noise = np.broadcast_to(noise, sensor.n_slopes)
    seen = np.isfinite(noise)
    s = fried(sensor)[seen]
    gain = np.linalg.solve(s @ prior @ s.T + np.diag(noise[seen] ** 2), s @ prior)
    return on_grid(sensor, slopes[..., seen] @ gain)


def exact_screens(sensor, prior, count, seed=0):
    white = np.random.default_rng(seed).standard_normal((count, len(prior)))
    return on_grid(sensor, white @ np.linalg.cholesky(prior).T)


def fourier_screens(sensor, r0, count, seed=0):
    """Kolmogorov screens of any size: random plane waves, log-spaced in frequency."""
    random = np.random.default_rng(seed)
    y, x = (np.arange(n) * sensor.pitch for n in sensor.nodes.shape)
    edges = np.geomspace(1e-4 / x[-1], 4 / sensor.pitch, 3001)
    power = 0.0229 * 2 * np.pi * r0 ** (-5 / 3) * -np.diff(edges ** (-5 / 3)) * 3 / 5
    screens = []
    for _ in range(count):
        k = 2 * np.pi * edges[1:] * np.exp(2j * np.pi * random.random(power.size))
        amplitude = np.sqrt(power) * ([1, 1j] @ random.standard_normal((2, power.size)))
        waves = (np.exp(1j * np.outer(y, k.imag)) * amplitude) @ np.exp(1j * np.outer(k.real, x))
        screens.append(waves.real[sensor.nodes])
    return on_grid(sensor, np.array(screens))


def measure(sensor, screens, noise, seed=1):
    slopes = sensor.slopes(screens)
    return slopes + noise * np.random.default_rng(seed).standard_normal(slopes.shape)


def error(sensor, phase, truth):
    return np.mean((phase - truth)[..., sensor.nodes].var(axis=-1))


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def spider(n):
    mask = fg.ShackHartmann.annular(n, 0.3).mask.copy()
    mask[n // 2] = mask[:, n // 3] = False
    return mask


MASKS = {
    "even": fg.ShackHartmann.annular(8, 0.3).mask,
    "odd": fg.ShackHartmann.annular(11, 0.3).mask,
    "wide": np.random.default_rng(0).random((3, 37)) < 0.85,
    "tall": np.ones((10, 4), bool),
    "spider": spider(14),
    "single": np.ones((1, 1), bool),
}
