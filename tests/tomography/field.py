"""A multi-conjugate bench and its exact dense loop, written from the definitions alone.

The layers are sums of plane waves, so any ray is exact, and there is no grid.
"""

from functools import cached_property, partial

import numpy as np
from scipy import linalg

import frim_gpu as fg
from frim_gpu.control import Influence, Mirror
from frim_gpu.tomography import GuideStar, Tomography
from tests.tomography import sky
from tests.tomography.sky import TURBULENCE, edge_points, on_layer

PROFILE = [0.0, 4e3, 10e3], [0.6, 0.25, 0.15]
WINDS = 0.010, 0.015j, -0.02 + 0.008j  # x + iy, in metres a frame.


def five_stars(sensor, radius=18, noise=0.7, height=np.inf):
    places = [(radius, 0), (0, radius), (-radius, 0), (0, -radius), (0, 0)]
    turns = zip(places, [0, 6, 14, -6, 30], [0, 0.1, 0, -0.1, 0], strict=True)
    return [GuideStar(sensor, p, height, noise, rotation=r, shift=(x, 0)) for p, r, x in turns]


def lasers_and_tip_tilt(sensor, noise=0.7, faint=0.7):
    low = fg.ShackHartmann([[1]], sensor.pitch * len(sensor.mask))
    places = (22, 8), (-18, 15), (-4, -23)
    return five_stars(sensor, 18, noise, 90e3) + [GuideStar(low, p, noise=faint) for p in places]


def square(half):
    return [(x, y) for y in (-half, 0, half) for x in (-half, 0, half)]


def disc_mirror(sensor, pitch, height, radius=21, turn=0.0):
    """Actuators on a square lattice, row by row, that cover a field at a height."""
    half = sensor.pitch * len(sensor.mask) / 2
    reach = half + height * radius * sky.ARCSECOND + 1.2 * pitch
    axis = pitch * np.arange(-(reach // pitch), reach // pitch + 1)
    z = (axis + 1j * axis[:, None]).ravel()
    z = z[abs(z) <= reach] * np.exp(1j * np.radians(turn)) + half * (1 + 1j)
    return Mirror(np.column_stack([z.real, z.imag]), Influence(pitch), height=height)


class Bench:
    """Slopes, and the phase over the field at three points across each subaperture."""

    def __init__(self, stars, mirrors, directions, profile=PROFILE):
        self.stars, self.mirrors, self.directions = stars, mirrors, directions
        self.sensor, self.profile = stars[0].sensor, profile
        cells = np.argwhere(self.sensor.mask.repeat(3, 0).repeat(3, 1)) @ [1j, 1]
        points = sky.centred(self.sensor, (cells + 0.5 + 0.5j) / 3)
        self._views = [
            (*edge_points(s, round(6 * s.sensor.pitch)), s.direction, s.height) for s in stars
        ]
        self._science = [(points, None, direction, np.inf) for direction in directions]
        centre = self.sensor.pitch * complex(*self.sensor.mask.shape[::-1]) / 2
        parts = [
            self.see(
                {
                    m.height: lambda z, m=m: m.influence(
                        abs(z[:, None] + centre - m.centres @ [1, 1j])
                    )
                }
            )
            for m in mirrors
        ]
        self.matrix, self.shapes = (np.hstack(each) for each in zip(*parts, strict=True))

    def tomography(self, backend="numpy", iterations=3, **options):
        return Tomography(
            self.stars,
            TURBULENCE,
            *self.profile,
            iterations,
            directions=self.directions,
            backend=backend,
            **options,
        )

    def turbulence(self, frames, seed=0, waves=700):
        """Return the slopes and the phases of some frames, with no noise."""
        random, slopes, phases = np.random.default_rng(seed), 0, 0
        for height, share, wind in zip(*self.profile, WINDS, strict=False):
            edges = np.geomspace(2e-3, 6, waves + 1)  # Cycles a metre.
            f = np.sqrt(edges[1:] * edges[:-1])
            density = 0.0229 * TURBULENCE.r0 ** (-5 / 3) * (f**2 + 25.0**-2) ** (-11 / 6)
            sizes = np.sqrt(2 * share * density * np.pi * np.diff(edges**2))
            k = 2 * np.pi * f * np.exp(2j * np.pi * (0.382 * np.arange(waves) + random.random()))
            angles = (k * wind).real[:, None] * np.arange(frames) + 7 * random.random((waves, 1))
            seen = self.see({height: lambda z, k=k: np.exp(1j * (z[:, None] * k).real)})
            times = (sizes[:, None] * np.exp(1j * angles)).astype(np.complex64)
            parts = [(a.astype(np.complex64) @ times).real.T for a in seen]
            slopes, phases = slopes + parts[0], phases + parts[1]
        return slopes, phases

    def run(self, step, slopes, phases, delay=2, sense=lambda t, frame: frame):
        """Close a loop. Return the variance over the field in each frame, and the commands."""
        random, noise = np.random.default_rng(1), np.sqrt(self._noise.diagonal())
        commands = [np.zeros(self.matrix.shape[1])] * delay
        for t, frame in enumerate(slopes):
            measured = frame - self.matrix @ commands[-delay] + random.normal(0, noise)
            commands.append(np.array(step(sense(t, measured)), float))
        commands = np.array(commands[:-delay])
        if phases is None:
            return None, commands
        return np.mean((phases - commands @ self.shapes.T) ** 2, axis=1), commands

    def dense_loop(self, gain=0.7, delay=2):
        """Return the `step` of a pseudo-open loop on the exact minimum-variance matrix."""
        past = [np.zeros(self.matrix.shape[1])] * delay

        def step(slopes):
            wanted = self._exact @ (slopes + self.matrix @ past[-delay])
            past.append(past[-1] + gain * (wanted - past[-1]))
            return past[-1]

        return step

    def see(self, screens):
        """Return the slopes and the phases, less piston, of {height: function of x + iy}."""

        def along(points, matrix, *source):
            phase = sum(
                f(on_layer(points, h, *source)) * (h < source[1]) for h, f in screens.items()
            )
            return phase - phase.mean(axis=0) if matrix is None else matrix @ phase

        return [
            np.vstack([along(*view) for view in views]) for views in (self._views, self._science)
        ]

    @cached_property
    def _noise(self):
        return linalg.block_diag(*map(sky.noise_matrix, self.stars))

    @cached_property
    def _exact(self):
        table = TURBULENCE.covariance(np.arange(0.5, 300_000) * 1e-4)

        def covariance(z, others, share):
            return share * table[(1e4 * abs(z[:, None] - others)).astype(int)]

        columns = []
        for points, matrix, *source in self._views:
            screens = {
                h: partial(covariance, others=on_layer(points, h, *source), share=share)
                for h, share in zip(*self.profile, strict=True)
            }
            columns.append([part @ matrix.T for part in self.see(screens)])
        slopes, phases = (np.hstack(each) for each in zip(*columns, strict=True))
        total = slopes + self._noise + sky.jitter(self.stars)
        normal = self.shapes.T @ self.shapes
        normal += 1e-6 * normal.diagonal().max() * np.eye(len(normal))
        return linalg.solve(normal, linalg.solve(total, phases.T @ self.shapes).T)
