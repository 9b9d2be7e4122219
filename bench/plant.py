"""A small telescope, replayed, which is quick enough to close millions of frames on."""

from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np

from frim_gpu import ShackHartmann
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.simulated_plant import plant_for

SUBAPERTURES, PERIOD, NOISE = 8, 400, 0.2
SENSOR = ShackHartmann.annular(SUBAPERTURES, 0.14, 0.2)


@cache
def recorded():
    """Return the slopes of `serve --simulate`, forward and then backward, and its matrix."""
    tables = {"sensor": {"subapertures": SUBAPERTURES}, "reconstructor": {"backend": "numpy"}}
    plant = plant_for(Pipeline(ServeConfig.parse(tables), Path()))
    air = [exposure.slopes for exposure in islice(plant.exposures(), PERIOD // 2)]
    return np.array(air + air[::-1], "f4"), plant.interaction.toarray()


class Replay:
    """Turbulence that repeats after `PERIOD` frames, seen through the mirror of `serve`."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.air, self.matrix = recorded()

    def residual(self, frame, commands):
        """The slopes that the mirror leaves, without noise."""
        return self.air[frame % PERIOD] - self.matrix @ commands

    def noise(self, *shape):
        return NOISE * self.random.standard_normal((*shape, SENSOR.n_slopes), "f4")
