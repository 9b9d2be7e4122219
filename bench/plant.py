"""A small telescope that is quick enough to close millions of frames on."""

import numpy as np

import frim_gpu as fg
from frim_gpu.control import Mirror

SUBAPERTURES, PERIOD, NOISE = 8, 400, 0.2
SENSOR = fg.ShackHartmann.annular(SUBAPERTURES, 0.14, 0.2)


class Plant:
    """Turbulence that repeats after `PERIOD` frames, seen through the mirror of `serve`."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        screens = fg.ASAP().sample(SENSOR, fg.VonKarman(0.15, 5.0), 2, seed)
        turn = 2 * np.pi * np.arange(PERIOD) / PERIOD
        air = np.column_stack([np.cos(turn), np.sin(turn)]) @ SENSOR.slopes(screens)
        heights = Mirror.for_sensor(SENSOR).matrix(SENSOR.points)
        matrix = SENSOR.matrix[:, np.flatnonzero(SENSOR.nodes)] @ heights
        self.air = air.astype("f4")
        self.matrix = (matrix @ np.eye(matrix.shape[1])).astype("f4")

    def residual(self, frame, commands):
        """The slopes that the mirror leaves, without noise."""
        return self.air[frame % PERIOD] - self.matrix @ commands

    def noise(self, *shape):
        return NOISE * self.random.standard_normal((*shape, SENSOR.n_slopes), "f4")
