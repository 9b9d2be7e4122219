"""Stars, and exact draws of what they see, written from the definitions alone."""

import numpy as np
from scipy import linalg

import frim_gpu as fg
from frim_gpu.tomography import GuideStar

ARCSECOND = np.radians(1 / 3600)
HEIGHTS = np.array([0, 0.5, 1, 2, 4, 8, 16]) * 1e3
FRACTIONS = np.array([0.456, 0.130, 0.044, 0.051, 0.117, 0.093, 0.111]) / 1.002
TURBULENCE = fg.VonKarman(0.16, 25.0)


def lasers(sensor, radius, noise, count=4, **options):
    turns = 2 * np.pi * np.arange(count) / count
    places = radius * np.column_stack([np.cos(turns), np.sin(turns)])
    return [GuideStar(sensor, place, 90e3, noise, **options) for place in places]


def centred(sensor, points):
    """x + iy in metres from the centre of a sensor's grid, for points in subapertures."""
    return sensor.pitch * (points - complex(*sensor.mask.shape[::-1]) / 2)


def node_points(sensor):
    return centred(sensor, np.argwhere(sensor.nodes) @ [1j, 1])


def edge_points(star, samples=3):
    """Points on the subapertures' edges, and the matrix to the differences of the edges' means."""
    sensor = star.sensor
    corners, along = np.argwhere(sensor.mask) @ [1j, 1], (np.arange(samples) + 0.5) / samples
    edges = np.array([1j * along, 1j * along + 1, along, along + 1j])
    points, index = np.unique(corners[:, None, None] + edges, return_inverse=True)
    means = np.eye(len(points))[index.reshape(-1, 4, samples)].mean(axis=2)
    points = centred(sensor, points) * np.exp(1j * np.radians(star.rotation)) + complex(*star.shift)
    return points, np.vstack([means[:, 1] - means[:, 0], means[:, 3] - means[:, 2]])


def on_layer(points, height, direction, star_height=np.inf):
    return points * (1 - height / star_height) + height * ARCSECOND * complex(*direction)


def slopes_of(star, layers):
    """The slopes of layers given as {height: function of x + iy}."""
    points, matrix = edge_points(star, 8)
    seen = (
        f(on_layer(points, h, star.direction, star.height)) * (h < star.height)
        for h, f in layers.items()
    )
    return matrix @ sum(seen)


class Sky:
    """The joint law of the stars' slopes and of the phase on axis, with no grid for the layers."""

    def __init__(self, stars, turbulence=TURBULENCE, heights=HEIGHTS, fractions=FRACTIONS):
        self.stars, self.sensor = stars, stars[0].sensor
        views = [(*edge_points(s), s.direction, s.height) for s in stars]
        views.append((nodes := node_points(self.sensor), np.eye(len(nodes)), (0, 0), np.inf))
        table = turbulence.covariance(np.arange(0.5, 300_000) * 1e-4)

        def block(first, second):
            total = 0
            for h, fraction in zip(heights, fractions, strict=True):
                ours, theirs = (on_layer(view[0], h, *view[2:]) for view in (first, second))
                total += fraction * table[(1e4 * abs(ours[:, None] - theirs)).astype(int)]
            return first[1] @ total @ second[1].T

        self.covariance = np.block([[block(a, b) for b in views] for a in views])
        self.count = len(self.covariance) - len(nodes)
        self.noise = linalg.block_diag(*map(noise_matrix, stars))

    def draw(self, frames):
        """Return noisy slopes, (T, Σ 2M), and the true phase at the nodes."""
        random, (power, modes) = np.random.default_rng(0), linalg.eigh(self.covariance)
        drawn = random.standard_normal((frames, len(power))) * np.sqrt(power.clip(0)) @ modes.T
        noise = random.standard_normal((frames, self.count)) @ linalg.cholesky(self.noise)
        return drawn[:, : self.count] + noise, drawn[:, self.count :]

    def estimate(self, slopes):
        """The exact one."""
        total = self.covariance[: self.count, : self.count] + self.noise + jitter(self.stars)
        return linalg.solve(total, slopes.T).T @ self.covariance[: self.count, self.count :]

    def error(self, found, truth):
        """The mean square, less piston, and less tip and tilt unless a natural star is there."""
        found = found if found.ndim == 2 else found[:, self.sensor.nodes]
        natural = any(np.isinf(star.height) for star in self.stars)
        planes = np.column_stack([np.ones(truth.shape[1]), self.sensor.points])
        basis = linalg.orth(planes[:, : 1 if natural else 3])
        return np.mean(((found - truth) - (found - truth) @ basis @ basis.T) ** 2)


def jitter(stars):
    """A huge variance for each laser's tip and tilt."""
    tilts = (np.kron(np.eye(2), np.ones([s.sensor.n_slopes // 2] * 2)) for s in stars)
    return linalg.block_diag(
        *(1e4 * np.isfinite(s.height) * t for s, t in zip(stars, tilts, strict=True))
    )


def noise_matrix(star):
    if star.noise.ndim < 3:
        return np.diag(np.broadcast_to(star.noise**2, star.sensor.n_slopes))
    return np.block([[np.diag(star.noise[:, i, j]) for j in (0, 1)] for i in (0, 1)])
